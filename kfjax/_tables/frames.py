"""Reads and writes data frames of any library that narwhals knows."""

import contextlib
import dataclasses
import zoneinfo
from typing import Any

import narwhals as nw
import numpy as np

from kfjax._tables import dates
from kfjax._tables.columns import DEFAULT_COLUMNS, STATUS_NAMES, Columns, Long
from kfjax._tables.dates import Times
from kfjax._tables.frequency import Ticks
from kfjax._tables.panel import Rows

_LAST_NANOSECOND_TICK = (2**63 - 1) // 1000


def _frame(columns: list[tuple[str, Any]], library: Any) -> Any:
    names = [name for name, _ in columns]
    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise ValueError(f"The result has a column {repeated!r} of its own. Rename the table's.")
    made = []
    for name, values in columns:
        if isinstance(values, np.ndarray):
            values = nw.new_series(name, values, backend=library)
            values = values.fill_nan(None) if values.dtype.is_float() else values
        made.append(nw.maybe_reset_index(values.alias(name)))
    # nw.from_dict would drop the time zone of a pandas column.
    return made[0].to_frame().with_columns(made[1:]).to_native()


def _status_column(codes: Ticks, library: Any) -> Any:
    return nw.new_series("status", STATUS_NAMES, backend=library)[codes % len(STATUS_NAMES)]


def parameter_frame(ids: list[Any], columns: dict[str, Any], id_col: str, library: Any) -> Any:
    """The table of `TableFit.parameters`."""
    columns = columns | {"status": _status_column(columns["status"], library)}
    return _frame(
        [(id_col, nw.new_series(id_col, ids, backend=library)), *columns.items()], library
    )


@dataclasses.dataclass(frozen=True)
class Table:
    """A frame's rows, and what it takes to answer in the same types."""

    rows: Rows
    columns: tuple[str, str, str]
    library: Any
    ids: Any  # a column with each series' id
    time_type: Any
    utc: bool
    period: Any  # the frequency of pandas periods

    def _time_column(self, ticks: Ticks) -> Any:
        kind = self.time_type
        if not self.rows.dated:
            return ticks
        zone, utc = getattr(kind, "time_zone", None), self.utc
        if zone and not utc:
            with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, ValueError):  # a fixed offset
                ticks, utc = dates.instants_in(zoneinfo.ZoneInfo(zone), ticks), True
        times = nw.new_series("time", ticks.astype("M8[us]"), backend=self.library)
        if self.period is not None:
            return nw.from_native(times.to_native().dt.to_period(self.period), series_only=True)
        if kind == nw.Date:
            return times.cast(nw.Date)
        if utc:
            times = times.dt.replace_time_zone("UTC").dt.convert_time_zone(zone or "UTC")
        elif zone:
            times = times.dt.replace_time_zone(zone)
        fits = kind == nw.Datetime and (
            kind.time_unit != "ns" or ticks.max() < _LAST_NANOSECOND_TICK
        )
        return times.cast(kind) if fits and times.dtype != kind else times

    def answer(self, found: Long, data: np.ndarray | None = None) -> Any:
        """The results as a frame of this one's library."""
        id_col, time_col, value_col = self.columns
        columns = [(id_col, self.ids[found.series]), (time_col, self._time_column(found.ticks))]
        columns += [] if data is None else [(value_col, data)]
        status = _status_column(found.status[found.series], self.library)
        return _frame([*columns, *found.columns.items(), ("status", status)], self.library)


def _from_pandas(table: Any, columns: tuple[str, str, str], time_is_named: bool) -> Any:
    """The frame with its index among the columns, where that holds ids or times."""
    (id_col, time_col, value_col), index = columns, table.index
    # A frame's unnamed integers only label its rows, which may have been filtered or shuffled.
    holds_times = table.ndim == 1 or index.name is not None or index.dtype.kind != "i"
    if table.ndim == 1:
        table = table.to_frame(value_col if table.name is None or index.nlevels > 1 else table.name)
    if table.columns.nlevels > 1:
        raise ValueError("The columns have several levels. Give each series a single name.")
    if named := [x for x in index.names if x in (id_col, time_col) and x not in table.columns]:
        table = table.reset_index(named)
    has_times = time_col in table.columns or any(kind.kind == "M" for kind in table.dtypes)
    if time_is_named or has_times or not holds_times or index.nlevels - len(named) != 1:
        return table
    return table.rename_axis(time_col).reset_index()


def _labels(table: Any) -> list[Any]:
    """The names of the columns, and of a pandas index."""
    if _is_pandas(table):
        return [*getattr(table, "columns", ()), *table.index.names]
    frame = nw.from_native(table, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            f"The table must be a pandas, polars or pyarrow table; got {type(table).__name__}. "
            "Arrays go to kf.fit, and files to kf.tables.fit_file."
        )
    return frame.collect_schema().names()


def _is_pandas(table: Any) -> bool:
    return nw.dependencies.is_pandas_dataframe(table) or nw.dependencies.is_pandas_series(table)


def _distinct(column: Any) -> tuple[list[Any], Ticks]:
    """The sorted values of a column, and each row's index among them."""
    if not column.dtype.is_integer() and column.dtype != nw.String:
        column = column.cast(nw.String)
    values = column.unique().sort().to_list()
    codes = column.replace_strict(values, list(range(len(values))), return_dtype=nw.Int64)
    return values, codes.to_numpy().astype(np.int64)


def _times(column: Any, as_steps: bool) -> Times:
    kind = column.dtype

    def ticks(times: Any) -> Ticks:
        return times.to_numpy().astype("M8[us]").astype(np.int64)

    if kind == nw.Date:
        return Times(ticks(column.cast(nw.Datetime("us"))), True)
    if kind == nw.Datetime and kind.time_zone:
        clock, instants = column, column.dt.convert_time_zone("UTC")
        return dates.zoned(*(ticks(x.dt.replace_time_zone(None)) for x in (clock, instants)))
    if kind == nw.Datetime:
        return Times(ticks(column), True)
    if kind.is_integer():
        return dates.from_integers(column.to_numpy(), as_steps)
    texts, codes = _distinct(column)
    advice = "Convert the column to dates first, giving its format."
    found = dates.from_texts(texts, None, as_steps, lambda _: f"Column {column.name!r}", advice)
    return found._replace(ticks=found.ticks[codes])


def _values(column: Any, hint: str) -> np.ndarray:
    try:
        if not column.dtype.is_temporal():
            return column.cast(nw.Float64).to_numpy().astype(float)
    except Exception as error:  # each library has its own type of error for this
        raise TypeError(f"Column {column.name!r} must hold numbers. {hint}") from error
    raise TypeError(f"Column {column.name!r} must hold numbers, not {column.dtype}. {hint}")


def _column(frame: Any, name: str, argument: str, complete: bool = True) -> Any:
    if name not in frame.columns:
        raise ValueError(
            f"The table has no column {name!r}; it has {frame.columns[:20]}. Name the right one "
            f"with {argument}=."
        )
    column = frame.get_column(name)
    if complete and column.null_count():
        row = int(column.is_null().to_numpy().argmax())
        raise ValueError(f"Column {name!r} is empty in row {row}. Fill it in, or drop the row.")
    return column


def read_frame(table: Any, given: Columns, remembered: Columns, as_steps: bool) -> Table:
    """A long table if it has the id column, and otherwise a wide one.

    A column that is `given` must be there; one that a fit `remembered` is used if it is.
    """
    present = _labels(table)
    named = [b if a is None and b in present else a for a, b in zip(given, remembered, strict=True)]
    id_col, time_col, value_col = (
        b if a is None else a for a, b in zip(named, DEFAULT_COLUMNS, strict=True)
    )
    columns, period = (id_col, time_col, value_col), None
    if _is_pandas(table):
        table = _from_pandas(table, columns, named[1] is not None)
        if time_col in table.columns and str(table[time_col].dtype).startswith("period"):
            period = table[time_col].dt.freq
            table = table.assign(**{time_col: table[time_col].dt.to_timestamp()})
    frame = nw.from_native(table)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if not len(frame):
        raise ValueError("The table has no rows. Give at least one series.")
    library, time = frame.implementation, _column(frame, time_col, "time_col")
    times = _times(time, as_steps)
    if named[0] is not None or id_col in frame.columns:
        ids = _column(frame, id_col, "id_col")
        names, series = _distinct(ids)
        some_row = np.empty(len(names), np.int64)
        some_row[series] = np.arange(len(series))
        hint = "Write a missing value as null or NaN."
        values = _values(_column(frame, value_col, "value_col", complete=False), hint)
        ids, ticks = ids[some_row], times.ticks
    else:
        labels = [name for name in frame.columns if name not in (time_col, "__index_level_0__")]
        if named[2] is not None:
            labels = [_column(frame, value_col, "value_col", complete=False).name]
        if not labels:
            raise ValueError(f"The table has only the column {time_col!r}. Add the values.")
        hint = f"With no column {id_col!r}, each column is read as a series; see id_col=."
        values = np.concatenate([_values(frame.get_column(name), hint) for name in labels])
        names = labels if all(type(x) is int for x in labels) else list(map(str, labels))
        ids = nw.new_series(id_col, names, backend=library)
        series, ticks = (
            np.repeat(np.arange(len(names)), len(frame)),
            np.tile(times.ticks, len(names)),
        )
    rows = Rows(names, series, ticks, values, times.dated).in_order()
    return Table(rows, columns, library, ids, time.dtype, times.utc, period)
