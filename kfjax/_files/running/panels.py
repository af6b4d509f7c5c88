"""A file's chunks as panels: on their grid of times, with any future rows of the regressors."""

import dataclasses
import pathlib

import numpy as np

from kfjax._calendar.frequency import DAY
from kfjax._files.reading import duplicates
from kfjax._files.reading.options import ReadOptions
from kfjax._files.reading.source import Source
from kfjax._files.running import output
from kfjax._files.running.spill import Chunks, open_source
from kfjax._tables.arguments import check_overlap, frequency_for
from kfjax._tables.data.columns import Columns
from kfjax._tables.data.panel import MOST_STEPS, Panel, inferred_frequency, on_grid
from kfjax._tables.data.regressors import to_remember
from kfjax._tables.data.rows import DuplicateRowsError, Rows
from kfjax._tables.result import TableModel, design_of


class Panels:
    """Reads a file, and gives a `Panel` for each chunk. The future's rows are all in memory."""

    def __init__(
        self,
        model: TableModel,
        source: Source,
        future: pathlib.Path | None,
        options: ReadOptions,
        folder: pathlib.Path,
        rows: int,
        steps: int,
    ):
        frequency = frequency_for(model, options.freq)
        self._source, self._as_steps = source, frequency is not None and frequency.unit == "step"
        self.chunks = chunks = Chunks(
            source, options, self._as_steps, folder, rows, min(steps, MOST_STEPS)
        )
        check_overlap(model, chunks.names)
        self.known = design_of(model).columns or to_remember(chunks.regressors)
        ids = [source.header[i] for i in source.roles.ids]
        named = tuple(ids) if ids[1:] else ids[0] if options.id_col else None
        self.columns: Columns = named, options.time_col, options.value_col
        self.frequency = frequency or inferred_frequency(
            map(chunks.rows, range(len(chunks))), chunks.times.dated
        )
        self.writer = output.Writer(ids, output.time_type(chunks.times, self.frequency))
        self._future = None if future is None else self._read_future(future, options, ids, folder)

    def _read_future(
        self, path: pathlib.Path, options: ReadOptions, ids: list[str], folder: pathlib.Path
    ) -> tuple[Rows, bool]:
        if not self.known:
            raise ValueError(
                f'{path.name} is to give the later rows of regressors="NAME", but there are none.'
            )
        own = dataclasses.replace(
            options,
            **dict.fromkeys(("id_col", "time_col", "value_col", "header_line", "sheet")),
            remembered=(tuple(ids) or None, options.time_col or options.remembered[1], None),
            categories=tuple(name for name, labels in self.known if labels),
            is_future=True,
        )
        source = open_source(path, own)
        rows = Chunks(source, own, self._as_steps, folder, 2**62, 0, self.chunks.times.utc).rows(0)
        return rows.recoded(self.known), not source.roles.ids

    def panel(self, index: int, count: int | None = None) -> Panel:
        """One chunk, or that many of its first series."""
        rows = self.chunks.rows(index).recoded(self.known)
        if count is not None:
            rows = rows.taken(np.flatnonzero(rows.series < count))._replace(
                names=rows.names[:count]
            )
        rows = rows if self._future is None else rows.with_future(*self._future)
        try:
            return on_grid(rows, self.frequency)
        except DuplicateRowsError as error:
            raise duplicates.explained(error, self._source, self.chunks.times) from None
        except ValueError as error:
            times = self.chunks.times
            if not times.utc or len(np.unique(times.ticks % DAY)) > 2:
                raise
            raise ValueError(
                f"{error} If these are local days that were stored as UTC, name their zone, such "
                'as timezone="Europe/Paris".'
            ) from None
