"""Reads Parquet in batches, however large its row groups are."""

import contextlib
import json
import pathlib
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kfjax._files.reading.options import ReadOptions
from kfjax._files.reading.roles import Places
from kfjax._files.reading.source import BATCH_CELLS, SAMPLE_ROWS, Source

MARK = b"PAR1"
_PERIODS = {"Y-DEC": ("Y", 1), "Q-DEC": ("M", 3), "M": ("M", 1), "D": ("D", 1), "h": ("h", 1)}


def _each_distinct(text_of: Callable[[bytes], str], column: pa.Array) -> pa.Array:
    distinct = column.dictionary_encode()
    texts = list(map(text_of, distinct.dictionary.to_pylist()))
    return pa.array(texts, pa.string()).take(distinct.indices)


def _as_text(raw: bytes) -> str:
    with contextlib.suppress(UnicodeDecodeError):
        if (text := raw.decode()).isprintable():
            return text
    return str(uuid.UUID(bytes=raw)) if len(raw) == 16 else raw.hex()


def _decoded(column: pa.Array) -> pa.Array:
    """The column as text, numbers or dates. A duration is its seconds."""
    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        return _decoded(column.dictionary_decode())
    if getattr(kind, "extension_name", None) == "arrow.uuid":
        return _each_distinct(lambda raw: str(uuid.UUID(bytes=raw)), column.storage)
    if isinstance(column, pa.ExtensionArray):
        return _decoded(column.storage)
    if "binary" in str(kind) and not types.is_nested(kind):
        return _each_distinct(_as_text, column.cast(pa.binary()))
    if types.is_duration(kind):
        per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
        return pc.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), float(per_second))
    is_text = types.is_large_string(kind) or types.is_string_view(kind) or types.is_time(kind)
    return column.cast(pa.string()) if is_text else column


def _sampled(column: pa.Array) -> list[str]:
    if pa.types.is_timestamp(column.type):  # which Python's own type may not hold
        column = column.cast(pa.timestamp("s"), safe=False).cast(pa.string())
    elif pa.types.is_boolean(column.type):
        column = column.cast(pa.int8())
    return ["" if x is None else str(x) for x in column.to_pylist()]


def _from_periods(column: pa.Array, field: pa.Field) -> pa.Array:
    """pandas stores a period as its number, counted from 1970."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        column, stated = column.storage, field.type.__arrow_ext_serialize__()
    elif (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
        stated = field.metadata[b"ARROW:extension:metadata"]
    else:
        return column
    if (freq := json.loads(stated)["freq"]) not in _PERIODS:
        raise ValueError(
            f"Column {field.name!r} holds pandas periods of {freq}. Save it with to_timestamp()."
        )
    unit, size = _PERIODS[freq]
    times = (size * column.fill_null(0).to_numpy()).astype(f"M8[{unit}]").astype("M8[us]")
    return pa.array(times, mask=column.is_null().to_numpy(zero_copy_only=False))


class Parquet(Source):
    """A Parquet file."""

    line_word = "row"

    def __init__(self, path: pathlib.Path, options: ReadOptions):
        self._path, self.name = path, path.name
        with self._opened() as file:
            # pandas keeps an index such as range(1871, 1971) in the metadata alone.
            indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            self._ranges = [x for x in indexes if isinstance(x, dict) and x["name"] is not None]
            first = next(self._batches(file, SAMPLE_ROWS, None), None)
        if first is None:
            raise ValueError(f"{self.name} has no rows.")
        self._names = first.schema.names
        self.header = [name.strip() for name in self._names]
        self.sample = list(map(_sampled, first.columns))
        self._nested = {
            i for i, column in enumerate(first.columns) if pa.types.is_nested(column.type)
        }
        self.find_roles(options)
        roles = self.roles
        for i in (*roles.ids, *roles.times, *roles.regressors, *roles.values):
            if i in self._nested or (i in roles.values and pa.types.is_temporal(first[i].type)):
                wanted = "numbers" if i in roles.values else "one value a row"
                raise ValueError(
                    f"{self.name}: column {self.header[i]!r} must hold {wanted}, not "
                    f'{first[i].type}. Name the columns with id_col="NAME" and value_col="NAME".'
                )

    @contextlib.contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        try:
            # In nanoseconds, times before 1677 or after 2262 would wrap round.
            options = {"pre_buffer": False, "coerce_int96_timestamp_unit": "us"}
            with pq.ParquetFile(self._path, buffer_size=2**16, **options) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise ValueError(
                f"{self.name} cannot be read as Parquet ({error}). Write or copy it again."
            ) from error

    def _batches(self, file: pq.ParquetFile, size: int, used: list[str] | None) -> Iterator[Any]:
        """Batches with what pandas stored in its own way made into plain columns."""
        done = 0
        for batch in file.iter_batches(size, columns=used, use_threads=False):
            rows = np.arange(done, done := done + len(batch))
            columns = {str(x["name"]): x["start"] + x["step"] * rows for x in self._ranges}
            stored = map(_decoded, map(_from_periods, batch.columns, batch.schema))
            yield pa.record_batch([*columns.values(), *stored], [*columns, *batch.schema.names])

    def columns(
        self, places: Sequence[int], times: Places
    ) -> Iterator[tuple[list[pa.Array], np.ndarray]]:
        used, done = [self._names[i] for i in places], 0
        with self._opened() as file:
            for batch in self._batches(file, max(3 * BATCH_CELLS // max(len(used), 3), 64), used):
                lines = np.arange(done + 1, (done := done + len(batch)) + 1)
                empty, names = pa.nulls(len(batch)), self._names
                yield [empty if i in self._nested else batch[names[i]] for i in places], lines
