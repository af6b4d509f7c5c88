"""Writes results as CSV and as pictures. An id is never a formula, and never a path."""

import dataclasses
import pathlib
import re
import textwrap
from collections.abc import Iterable
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from kfjax._calendar.dates import Times
from kfjax._calendar.frequency import DAY, Frequency, Ints, Ticks
from kfjax._files.running.findings import Finding
from kfjax._saving.atomic import replacing
from kfjax._tables.data.columns import DEFAULT_COLUMNS, STATUS_NAMES, Long, bound_names
from kfjax._tables.data.panel import Panel
from kfjax._tables.result import TableFit, parameter_columns, shocks_of
from kfjax.plot._canvas import draw_fan, recent_rows

_ID, _TIME, _VALUE = DEFAULT_COLUMNS
_OWN = (*DEFAULT_COLUMNS, "mean", "median", "std", "status", "model", "cutoff", "steps", "power")
_TITLE_WIDTH = 100
_FORMULA = re.compile(r"[=@\t\r]|[+-](?!\d+$)")


def _safe(texts: Iterable[Any]) -> pa.Array:
    """A leading apostrophe keeps a spreadsheet from running an id as a formula."""
    return pa.array([f"'{text}" if _FORMULA.match(text) else text for text in map(str, texts)])


def _label(name: Any) -> str:
    return "/".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _ids(names: list[Any], headings: list[str]) -> dict[str, pa.Array]:
    """The id in one column and, if it has several parts, in one for each as well."""
    parts = zip(headings, zip(*names, strict=True), strict=True) if headings[1:] else ()
    return {_ID: _safe(map(_label, names))} | {
        f"{x}_part" if x in _OWN else x: _safe(own) for x, own in parts
    }


def _statuses(codes: Ints) -> pa.Array:
    return pa.array(STATUS_NAMES).take(codes % len(STATUS_NAMES))


def time_type(times: Times, frequency: Frequency) -> pa.DataType:
    """The coarsest type that holds a file's times, and those that follow them."""
    if not times.dated:
        return pa.int64()
    step = frequency.size if frequency.unit == "microsecond" else DAY
    grain = int(np.gcd.reduce(times.ticks, initial=step))
    if grain % DAY == 0 and not times.utc:
        return pa.date32()
    return pa.timestamp("us" if grain % 1_000_000 else "s", "UTC" if times.utc else None)


@dataclasses.dataclass(frozen=True)
class Writer:
    """Writes the tables for one file's series."""

    id_headings: list[str]
    time_type: pa.DataType

    def _times(self, ticks: Ticks) -> pa.Array:
        is_dated = self.time_type != pa.int64()
        return pa.array(ticks.astype("M8[us]") if is_dated else ticks).cast(self.time_type)

    def by_series(
        self, file: BinaryIO, names: list[Any], series: Ints, columns: dict[str, Any], header: bool
    ) -> None:
        """A row for each of the `series`, with its ids."""
        ids = {name: x.take(series) for name, x in _ids(names, self.id_headings).items()}
        table = pa.table(
            {name: pa.array(x, from_pandas=True) for name, x in (ids | columns).items()}
        )
        pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=header))

    def forecasts(self, file: BinaryIO, names: list[Any], found: Long, header: bool) -> None:
        """A row for each series and step."""
        columns = {_TIME: self._times(found.ticks)}
        if found.cutoffs is not None:
            columns |= {"cutoff": self._times(found.cutoffs), _VALUE: found.values}
        columns |= found.columns | {"status": _statuses(found.status)}
        self.by_series(file, names, found.series, columns, header)

    def parameters(self, file: BinaryIO, fit: TableFit) -> None:
        """A row for each series."""
        columns = parameter_columns(fit)
        columns |= {"status": _statuses(columns["status"])}
        self.by_series(file, fit.ids, np.arange(len(fit.ids)), columns, True)

    def shocks(self, file: BinaryIO, fit: TableFit) -> None:
        """A row for each value that "auto" set aside, at its time by the local clock."""
        found, kind = shocks_of(fit), self.time_type
        local = (
            dataclasses.replace(self, time_type=pa.timestamp(kind.unit))
            if hasattr(kind, "tz")
            else self
        )
        columns = {_TIME: local._times(found.ticks), _VALUE: found.value, "usual": found.usual}
        self.by_series(file, fit.ids, found.series, columns, True)


def write_plot(
    folder: pathlib.Path,
    number: int,
    panel: Panel,
    series: int,
    found: Long,
    levels: tuple[float, ...],
    finding: Finding | None,
) -> None:
    """One series with its forecast, in a file named by its number and its id's plain letters."""
    from matplotlib.figure import Figure

    name, rows, length = _label(panel.names[series]), found.series == series, panel.lengths[series]
    positions = np.arange(max(length - recent_rows(int(rows.sum())), 0), length)
    own, columns = np.full_like(positions, series), {k: x[rows] for k, x in found.columns.items()}
    past, future = (
        x if panel.frequency.unit == "step" else x.astype("M8[us]")
        for x in (panel.times(own, positions), found.ticks[rows])
    )
    bands = {level: [columns[end] for end in bound_names(level)] for level in levels}
    centre = columns.get("median", columns["mean"])
    figure = Figure(figsize=(9, 4), layout="constrained")
    ax = figure.subplots()
    values = panel.values_at(own, positions)
    is_shock = np.isin(panel.local_times(own, positions), finding.shocks if finding else [])
    if is_shock.any():
        ax.plot(past[is_shock], values[is_shock], "x", color="C3", label="shock", zorder=3)
    draw_fan(ax, past, values, future, centre, bands)
    words = textwrap.wrap(finding.words, _TITLE_WIDTH) if finding else []
    ax.set_title("\n".join([name[:80], *words]), parse_math=False, fontsize="medium")
    slug = re.sub(r"[^A-Za-z0-9]+", "-", name)[:40].strip("-") or "series"
    folder.mkdir(exist_ok=True)
    with replacing(folder / f"{number:04}-{slug}.png") as file:
        figure.savefig(file, format="png")
