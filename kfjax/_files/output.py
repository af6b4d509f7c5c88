"""Writes results as CSV and as pictures. An id is never a formula, and never a path."""

import pathlib
import re
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from kfjax import plot
from kfjax._model.protocol import AnyModel
from kfjax._saving.atomic import replacing
from kfjax._tables.columns import DEFAULT_COLUMNS, STATUS_NAMES, Long
from kfjax._tables.dates import Times
from kfjax._tables.frequency import DAY, Frequency, Ticks
from kfjax._tables.panel import Panel
from kfjax._tables.pieces import pieces
from kfjax._tables.result import TableFit, parameter_columns

_ID, _TIME, _ = DEFAULT_COLUMNS
_FORMULA = re.compile(r"[=@\t\r]|[+-](?!\d+$)")


def _ids(names: list[Any]) -> pa.Array:
    """A leading apostrophe keeps a spreadsheet from running an id as a formula."""
    return pa.array([f"'{text}" if _FORMULA.match(text) else text for text in map(str, names)])


def _statuses(codes: Ticks) -> pa.Array:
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


def _write(file: BinaryIO, columns: dict[str, Any], header: bool) -> None:
    table = pa.table({name: pa.array(x, from_pandas=True) for name, x in columns.items()})
    pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=header))


def write_forecasts(
    file: BinaryIO, names: list[Any], found: Long, kind: pa.DataType, header: bool
) -> None:
    """A row for each series and step."""
    times = pa.array(found.ticks if kind == pa.int64() else found.ticks.astype("M8[us]"))
    columns = {_ID: _ids(names).take(found.series), _TIME: times.cast(kind), **found.columns}
    _write(file, columns | {"status": _statuses(found.status[found.series])}, header)


def write_parameters(file: BinaryIO, fit: TableFit) -> None:
    """A row for each series."""
    columns = parameter_columns(fit)
    _write(file, {_ID: _ids(fit.ids), **columns, "status": _statuses(columns["status"])}, True)


def write_plot(
    folder: pathlib.Path,
    number: int,
    model: AnyModel,
    panel: Panel,
    series: int,
    steps: int,
    levels: tuple[float, ...],
) -> None:
    """One series with its forecast, in a file named by its number and its id's plain letters."""
    from matplotlib.figure import Figure

    name, members = str(panel.names[series]), np.array([series])
    length = pieces(panel.lengths[members], False)[0].length
    # The padding is not drawn, so it repeats the last label.
    ticks = panel.times(
        members, np.arange(length + steps).clip(max=panel.lengths[series] + steps - 1)
    )
    time = ticks if panel.frequency.unit == "step" else ticks.astype("M8[us]")
    figure = Figure(figsize=(9, 4), layout="constrained")
    ax, y = figure.subplots(), panel.padded(members, 1, length)[0]
    plot.forecast(model, y, steps, levels=levels, origin="last_observed", time=time, ax=ax)
    ax.set_title(name[:80], parse_math=False)
    slug = re.sub(r"[^A-Za-z0-9]+", "-", name)[:40].strip("-") or "series"
    folder.mkdir(exist_ok=True)
    with replacing(folder / f"{number:04}-{slug}.png") as file:
        figure.savefig(file, format="png")
