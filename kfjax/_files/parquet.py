"""Reads Parquet in batches, however large its row groups are."""

import contextlib
import json
import pathlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from kfjax._files.options import ReadOptions
from kfjax._files.roles import find_roles
from kfjax._files.source import BATCH_CELLS, SAMPLE_ROWS, Batch, Source

MARK = b"PAR1"
_PERIODS = {"Y-DEC": ("Y", 1), "Q-DEC": ("M", 3), "M": ("M", 1), "D": ("D", 1), "h": ("h", 1)}


def _decoded(column: pa.Array) -> pa.Array:
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    is_text = pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type)
    return column.cast(pa.string()) if is_text else column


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
            first = next(self._whole(file, SAMPLE_ROWS, None), None)
        if first is None:
            raise ValueError(f"{self.name} has no rows.")
        self._names = first.schema.names
        self.header = [name.strip() for name in self._names]
        sample = [["" if x is None else str(x) for x in c.to_pylist()] for c in first.columns]
        self.roles = find_roles(self.header, sample, options)
        self._has_text = any(_decoded(first[i]).type == pa.string() for i in self.roles.values)
        for i in self.roles.values:
            if pa.types.is_temporal(kind := first[i].type) or pa.types.is_nested(kind):
                raise ValueError(
                    f"{self.name}: column {self.header[i]!r} must hold numbers, not {kind}. Name "
                    'the columns with id_col="NAME" and value_col="NAME".'
                )

    @contextlib.contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        try:
            with pq.ParquetFile(self._path, buffer_size=2**16, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise ValueError(
                f"{self.name} cannot be read as Parquet ({error}). Write or copy it again."
            ) from error

    def _whole(self, file: pq.ParquetFile, size: int, used: list[str] | None) -> Iterator[Any]:
        """Batches with what pandas stored in its own way made into plain columns."""
        done = 0
        for batch in file.iter_batches(size, columns=used, use_threads=False):
            rows = np.arange(done, done := done + len(batch))
            columns = {str(x["name"]): x["start"] + x["step"] * rows for x in self._ranges}
            stored = map(_from_periods, batch.columns, batch.schema)
            yield pa.record_batch([*columns.values(), *stored], [*columns, *batch.schema.names])

    def batches(self) -> Iterator[Batch]:
        kind, done = pa.string() if self._has_text else pa.float64(), 0
        used = [self._names[i] for i in (*self.roles[:2], *self.roles.values) if i is not None]
        size = max(BATCH_CELLS // len(self.roles.values), 64)
        with self._opened() as file:
            for batch in self._whole(file, size, used):
                ids, times = (
                    None if i is None else _decoded(batch[self._names[i]]) for i in self.roles[:2]
                )
                columns = [batch[self._names[i]].cast(kind, safe=False) for i in self.roles.values]
                lines = np.arange(done + 1, (done := done + len(batch)) + 1)
                yield Batch(ids, times, pa.concat_arrays(columns), lines)
