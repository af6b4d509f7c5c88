"""Reads a file once, and sorts its rows into chunks of whole series on disk.

Memory holds the ids, the distinct times and one chunk. The rows may come in any order.
"""

import pathlib
import zoneinfo
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kfjax._calendar.clock import Clock
from kfjax._calendar.frequency import DAY, Ints
from kfjax._files.reading import parquet, workbook
from kfjax._files.reading.delimited import Delimited
from kfjax._files.reading.headings import as_time, holds_text, plain
from kfjax._files.reading.numbering import Numbering
from kfjax._files.reading.numbers import NumberReader, as_text
from kfjax._files.reading.options import ReadOptions
from kfjax._files.reading.source import Batch, Source
from kfjax._files.reading.times import in_zone, local_days, read_times
from kfjax._tables.data.columns import DEFAULT_COLUMNS
from kfjax._tables.data.regressors import Column, Regressors
from kfjax._tables.data.rows import Rows, check_filled, note_similar_ids

_FIELDS = [("series", np.int32), ("time", np.int32), ("value", np.float64)]
_BLOCK_ROWS = 2**21


def open_source(path: pathlib.Path, options: ReadOptions) -> Source:
    """The reader that suits a file's first bytes."""
    with path.open("rb") as file:
        mark = file.read(4)
    readers = {parquet.MARK: parquet.Parquet, workbook.MARK: workbook.Workbook}
    return readers.get(mark, Delimited)(path, options)  # type: ignore[abstract]


class _Spiller:
    """Writes every row of a file as numbers."""

    def __init__(self, source: Source, options: ReadOptions):
        self.source, roles = source, source.roles
        self.ids, self.times = Numbering("id", source), Numbering("time", source)
        known = set(map(plain, options.categories))
        self.categories = {
            i: Numbering("category", source)
            for i in roles.regressors
            if plain(source.header[i]) in known or holds_text(source.sample[i])
        }
        self.record = np.dtype([*_FIELDS, ("regressors", np.float64, (len(roles.regressors),))])
        self.counts, self.first_lines = np.zeros(0, np.int64), list[int]()
        self._numbers = NumberReader(
            options.decimal, source.delimiter, options.missing_codes, self._numeric
        )

    def _numeric(self) -> Iterator[list[pa.Array]]:
        """All the columns that are to be read as numbers."""
        for batch in self.source.batches():
            yield batch.values
            columns = zip(self.source.roles.regressors, batch.regressors, strict=True)
            yield from ([x] for i, x in columns if i not in self.categories)

    def _read(
        self, columns: list[pa.Array], places: Sequence[int], lines: np.ndarray
    ) -> np.ndarray:
        def place(cell: int) -> str:
            column, row = divmod(cell, len(lines))
            return f"{self.source.place(lines[row])}, column {self.source.header[places[column]]!r}"

        if not places or places[0] not in self.categories:
            return self._numbers.read(columns, place)
        cells = pc.utf8_trim_whitespace(as_text(columns[0]).cast(pa.string()))
        cells = self._numbers.without_missing(cells)
        filled = np.flatnonzero(
            pc.not_equal(cells, "").fill_null(False).to_numpy(zero_copy_only=False)
        )
        values = np.full(len(lines), np.nan)
        values[filled] = self.categories[places[0]].number([cells.take(filled)], lines[filled])
        return values

    def _records(self, batch: Batch, done: int) -> np.ndarray:
        roles, lines = self.source.roles, batch.lines
        names = [self.source.header[i] for i in roles.values]
        records = np.empty((max(len(names), 1), len(lines)), self.record)
        if batch.ids:
            records["series"] = self.ids.number(batch.ids, lines)[None]
        else:
            ids = pa.array(names if roles.headings == "ids" else [DEFAULT_COLUMNS[2]])
            records["series"] = self.ids.number([ids], np.ones(len(ids), int))[:, None]
        if roles.headings != "times":
            numbered = [pa.array(done + 1 + np.arange(len(lines)))]
            records["time"] = self.times.number(batch.times or numbered, lines)[None]
        for own, name in zip(records, names, strict=True) if roles.headings == "times" else ():
            heading = pa.repeat(as_time(name), len(lines) if batch.times else 1)
            own["time"] = self.times.number([*batch.times, heading], lines)
        for j, (i, cells) in enumerate(zip(roles.regressors, batch.regressors, strict=True)):
            records["regressors"][..., j] = self._read([cells], [i], lines)[None]
        flat = records.ravel()
        flat["value"] = self._read(batch.values, roles.values, lines)
        return flat

    def write(self, to: pathlib.Path) -> None:
        """Write the rows, and note each series' `counts` of them and each time's first line."""
        done, roles = 0, self.source.roles
        is_filled = np.zeros(len(roles.values), bool)
        with to.open("wb") as file:
            for batch in self.source.batches():
                records = self._records(batch, done)
                if len(self.first_lines) < len(self.times.codes):
                    codes, cells = np.unique(records["time"], return_index=True)
                    cells = cells[codes >= len(self.first_lines)]
                    self.first_lines += batch.lines[cells % len(batch.lines)].tolist()
                self.counts = np.pad(self.counts, (0, len(self.ids.codes) - len(self.counts)))
                self.counts += np.bincount(records["series"], minlength=len(self.counts))
                file.write(records.tobytes())
                done += len(batch.lines)
                is_filled |= ~np.isnan(records["value"]).reshape(-1, len(batch.lines)).all(1)
        names = [self.source.header[i] for i in roles.values]
        check_filled(names, is_filled, roles.headings == "ids", needs_some=True)


class Chunks:
    """A file's series, in order of id (or of column), in chunks of about `rows` rows.

    A future's times are read `as_instants` if its table's are, since a few rows cannot show that.
    """

    def __init__(
        self,
        source: Source,
        options: ReadOptions,
        as_steps: bool,
        folder: pathlib.Path,
        rows: int,
        rows_added: int,
        as_instants: bool = False,
    ):
        self._folder, self._prefix = folder, "future-" * options.is_future
        whole, read = folder / "all.rows", _Spiller(source, options)
        read.write(whole)
        self._record, ids, counts = read.record, read.ids, read.counts
        times = read_times(
            read.times, source, options, as_steps, lambda i: source.place(read.first_lines[i])
        )
        self._zone = None
        if times.instants is not None and as_instants:
            times = times._replace(ticks=times.instants, utc=True)
        elif times.instants is not None and options.timezone:
            times = local_days(times, options.timezone)
        elif options.timezone and times.dated and (as_instants or np.ptp(times.ticks % DAY)):
            self._zone, times = options.timezone, times._replace(utc=True)
        if options.timezone and times.utc:
            times = times._replace(clock=Clock(zoneinfo.ZoneInfo(options.timezone)))
        self.times = times
        self.regressors: tuple[Column, ...] = tuple(
            (source.header[i], tuple(read.categories[i].codes) if i in read.categories else None)
            for i in source.roles.regressors
        )
        names = list(ids.codes)
        order = np.arange(len(names))
        if source.roles.ids:
            order = np.array(sorted(range(len(names)), key=names.__getitem__))
        self.names = [names[i] for i in order.tolist()]
        if not options.is_future:
            note_similar_ids(self.names)
        # Each series also brings the rows of its forecast.
        sizes = counts[order] + rows_added
        chunk_of = np.unique((np.cumsum(sizes) - sizes) // rows, return_inverse=True)[1]
        self.bounds = np.searchsorted(chunk_of, np.arange(chunk_of[-1] + 2)).tolist()
        self._scatter(whole, np.argsort(order), chunk_of)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def _path(self, chunk: int) -> pathlib.Path:
        return self._folder / f"{self._prefix}{chunk}.rows"

    def _scatter(self, whole: pathlib.Path, rank: Ints, chunk_of: Ints) -> None:
        for chunk in range(len(self)):
            self._path(chunk).unlink(missing_ok=True)
        chunk_of = chunk_of.astype(np.min_scalar_type(len(self)))  # small keys sort fastest
        with whole.open("rb") as file:
            while len(records := np.fromfile(file, self._record, _BLOCK_ROWS)):
                records["series"] = rank[records["series"]]
                owners = chunk_of[records["series"]]
                records = records.take(np.argsort(owners, kind="stable"))
                parts = np.split(records, np.cumsum(np.bincount(owners))[:-1])
                for chunk, part in enumerate(parts):
                    if len(part):
                        with self._path(chunk).open("ab") as out:
                            out.write(part.tobytes())
        whole.unlink()
        when = np.argsort(np.argsort(self.times.ticks))
        for chunk in range(len(self)):
            records = np.fromfile(self._path(chunk), self._record)
            key = records["series"].astype(np.int64) * len(when) + when[records["time"]]
            if (np.diff(key) < 0).any():
                records.take(np.argsort(key, kind="stable")).tofile(self._path(chunk))

    def rows(self, chunk: int) -> Rows:
        """One chunk's rows, in order."""
        records = np.fromfile(self._path(chunk), self._record)
        first, end = self.bounds[chunk : chunk + 2]
        series, ticks = records["series"] - first, self.times.ticks[records["time"]]
        x = Regressors(self.regressors, records["regressors"]) if self.regressors else None
        names, dated = self.names[first:end], self.times.dated
        rows = Rows(names, series, ticks, records["value"], dated, x, self.times.clock)
        if self._zone is None:
            return rows
        is_newest_first = np.sign(np.diff(self.times.ticks)).sum() < 0
        return in_zone(rows, self._zone, is_newest_first)
