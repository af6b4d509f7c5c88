"""Reads a file once, and sorts its rows into chunks of whole series on disk.

Memory holds the ids, the distinct times and one chunk. The rows may come in any order.
"""

import pathlib
import re
import unicodedata
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kfjax._files import parquet
from kfjax._files.delimited import Delimited
from kfjax._files.numbers import NumberReader
from kfjax._files.options import ReadOptions
from kfjax._files.roles import TIME_NAMES, plain
from kfjax._files.source import Batch, Source
from kfjax._tables import dates
from kfjax._tables.frequency import Ticks
from kfjax._tables.panel import Rows

_RECORD = np.dtype([("series", np.int32), ("time", np.int32), ("value", np.float64)])
_BLOCK_ROWS = 2**21
MOST_DISTINCT = 20_000_000


def open_source(path: pathlib.Path, options: ReadOptions) -> Source:
    """The reader that suits a file's first bytes."""
    with path.open("rb") as file:
        is_parquet = file.read(len(parquet.MARK)) == parquet.MARK
    return parquet.Parquet(path, options) if is_parquet else Delimited(path, options)


class _Numbering:
    """Numbers the distinct ids or times as they appear."""

    def __init__(self, what: str, source: Source):
        self._what, self._source = what, source
        self.codes: dict[Any, int] = {}
        self.kind = pa.string()

    def _keys(self, distinct: pa.Array) -> list[Any]:
        if self._what == "time" and pa.types.is_temporal(distinct.type):
            self.kind = distinct.type
            unit = pa.timestamp("us", getattr(distinct.type, "tz", None))
            return distinct.cast(unit, safe=False).cast(pa.int64()).to_pylist()
        if pa.types.is_integer(distinct.type):
            self.kind = distinct.type
            return distinct.to_pylist()
        texts = pc.utf8_trim_whitespace(distinct.cast(pa.string())).to_pylist()
        return [unicodedata.normalize("NFC", text) for text in texts]

    def number(self, column: pa.Array, lines: np.ndarray) -> Ticks:
        encoded, codes = column.dictionary_encode(), self.codes
        keys = self._keys(encoded.dictionary)
        if column.null_count or "" in keys:
            rows = encoded.indices.fill_null(-1).to_numpy()
            empty = np.isin(rows, [-1, *(i for i, key in enumerate(keys) if key == "")])
            raise ValueError(
                f"{self._source.place(lines[empty.argmax()])} has no {self._what}. Fill it in, or "
                "remove the row if it is a total or a note."
            )
        found = np.array([codes.setdefault(key, len(codes)) for key in keys], np.int32)
        if len(codes) > MOST_DISTINCT:
            raise ValueError(
                f"{self._source.name} has over {MOST_DISTINCT:,} different {self._what}s, which "
                "is the limit for one run. Split it by series."
            )
        return found[encoded.indices.to_numpy()]


def _cell_place(source: Source, batch: Batch) -> Callable[[int], str]:
    def place(cell: int) -> str:
        column, row = divmod(cell, len(batch.lines))
        heading = source.header[source.roles.values[column]]
        return f"{source.place(batch.lines[row])}, column {heading!r}"

    return place


class Chunks:
    """A file's series, in order of id (or of column), in chunks of about `rows` rows."""

    def __init__(
        self,
        source: Source,
        options: ReadOptions,
        as_steps: bool,
        folder: pathlib.Path,
        rows: int,
        rows_added: int,
    ):
        self._folder, whole = folder, folder / "all.rows"
        ids, times = _Numbering("id", source), _Numbering("time", source)
        counts, first_lines = self._spill(source, options, ids, times, whole)
        heading = "" if source.roles.time is None else plain(source.header[source.roles.time])
        serial = None if as_steps else _spreadsheet_dates(heading, times)
        self.times = serial or _read_times(
            times, heading, options, as_steps, lambda i: source.place(first_lines[i])
        )
        names = list(ids.codes)
        order = np.arange(len(names))
        if source.roles.id is not None:
            order = np.array(sorted(range(len(names)), key=names.__getitem__))
        self.names = [names[i] for i in order.tolist()]
        # Each series also brings the rows of its forecast.
        sizes = counts[order] + rows_added
        chunk_of = np.unique((np.cumsum(sizes) - sizes) // rows, return_inverse=True)[1]
        self.bounds = np.searchsorted(chunk_of, np.arange(chunk_of[-1] + 2)).tolist()
        self._scatter(whole, np.argsort(order), chunk_of)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @staticmethod
    def _spill(
        source: Source, options: ReadOptions, ids: _Numbering, times: _Numbering, to: pathlib.Path
    ) -> tuple[Ticks, list[int]]:
        """Write every row as numbers. Returns each series' rows, and each time's first line."""
        numbers = NumberReader(
            options.decimal, source.delimiter, lambda: (x.values for x in source.batches())
        )
        headings = pa.array([source.header[i] for i in source.roles.values])
        counts = np.zeros(0, np.int64)
        first_lines: list[int] = []
        with to.open("wb") as file:
            for batch in source.batches():
                records: np.ndarray = np.empty((len(headings), len(batch.lines)), _RECORD)
                for field, known, column in (
                    ("series", ids, batch.ids),
                    ("time", times, batch.times),
                ):
                    if column is None:
                        records[field] = known.number(headings, np.ones(len(headings), int))[
                            :, None
                        ]
                    else:
                        records[field] = known.number(column, batch.lines)[None]
                if len(first_lines) < len(times.codes):
                    codes, cells = np.unique(records["time"], return_index=True)
                    cells = cells[codes >= len(first_lines)]
                    first_lines += batch.lines[cells % len(batch.lines)].tolist()
                records = records.ravel()
                if batch.values.type == pa.string():
                    records["value"] = numbers.read(batch.values, _cell_place(source, batch))
                else:
                    records["value"] = batch.values.to_numpy(zero_copy_only=False)
                counts = np.pad(counts, (0, len(ids.codes) - len(counts)))
                counts += np.bincount(records["series"], minlength=len(counts))
                file.write(records.data)
        return counts, first_lines

    def _path(self, chunk: int) -> pathlib.Path:
        return self._folder / f"{chunk}.rows"

    def _scatter(self, whole: pathlib.Path, rank: Ticks, chunk_of: Ticks) -> None:
        for chunk in range(len(self)):
            self._path(chunk).unlink(missing_ok=True)
        chunk_of = chunk_of.astype(np.min_scalar_type(len(self)))  # small keys sort fastest
        with whole.open("rb") as file:
            while len(records := np.fromfile(file, _RECORD, _BLOCK_ROWS)):
                records["series"] = rank[records["series"]]
                owners = chunk_of[records["series"]]
                records = records.take(np.argsort(owners, kind="stable"))
                parts = np.split(records, np.cumsum(np.bincount(owners))[:-1])
                for chunk, part in enumerate(parts):
                    if len(part):
                        with self._path(chunk).open("ab") as out:
                            out.write(part.data)
        whole.unlink()
        when = np.argsort(np.argsort(self.times.ticks))
        for chunk in range(len(self)):
            records = np.fromfile(self._path(chunk), _RECORD)
            key = records["series"].astype(np.int64) * len(when) + when[records["time"]]
            if (np.diff(key) < 0).any():
                records.take(np.argsort(key)).tofile(self._path(chunk))

    def rows(self, chunk: int) -> Rows:
        """One chunk's rows, in order."""
        records, (first, end) = (
            np.fromfile(self._path(chunk), _RECORD),
            self.bounds[chunk : chunk + 2],
        )
        series, ticks = records["series"] - first, self.times.ticks[records["time"]]
        return Rows(self.names[first:end], series, ticks, records["value"], self.times.dated)


def _spreadsheet_dates(heading: str, times: _Numbering) -> dates.Times | None:
    """Dates that lost their format: a column headed as dates, with numbers such as 45322."""
    if heading not in TIME_NAMES or times.kind != pa.string():
        return None
    if found := dates.from_serials(list(times.codes)):
        warnings.warn(
            f"The time {next(iter(times.codes))} was read as a spreadsheet's date, "
            f'{dates.shown(found.ticks[0], True)}. If it numbers a step, pass freq="1".',
            stacklevel=2,
        )
    return found


def _read_times(
    times: _Numbering,
    heading: str,
    options: ReadOptions,
    as_steps: bool,
    place: Callable[[int], str],
) -> dates.Times:
    keys = list(times.codes)
    if (
        "week" in heading
        and not as_steps
        and all(re.fullmatch(r"(19|20)\d{4}", str(x)) for x in keys)
    ):
        keys = [f"{str(x)[:4]}-W{str(x)[4:]}" for x in keys]
    if isinstance(keys[0], str):
        advice = 'Pass date_order="dmy" for day first, mdy for month first, or ymd.'
        return dates.from_texts(keys, options.date_order, as_steps, place, advice)
    if pa.types.is_integer(times.kind):
        return dates.from_integers(np.array(keys), as_steps)
    if zone := getattr(times.kind, "tz", None):
        clock = pc.local_timestamp(pa.array(keys, pa.timestamp("us", zone)))
        return dates.zoned(clock.cast(pa.int64()).to_numpy(), np.array(keys))
    return dates.Times(np.array(keys), True)
