"""Reads and writes data frames of any library that narwhals knows."""

import contextlib
import dataclasses
import zoneinfo
from typing import Any

import narwhals as nw
import numpy as np

from kfjax._calendar import dates
from kfjax._calendar.dates import Times
from kfjax._calendar.frequency import Ints, Ticks
from kfjax._tables.data.columns import DEFAULT_COLUMNS, STATUS_NAMES, Columns, Long
from kfjax._tables.data.regressors import Column, Regressors, as_names
from kfjax._tables.data.rows import Rows, check_filled, note_similar_ids

_LAST_NANOSECOND_TICK = (2**63 - 1) // 1000


def _frame(columns: list[tuple[str, Any]], library: Any) -> Any:
    names = [name for name, _ in columns]
    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise ValueError(f"The result has a column {repeated!r} of its own. Rename the table's.")
    made = []
    for name, values in columns:
        if isinstance(values, np.ndarray):
            values = nw.new_series(
                name, values.tolist() if values.dtype.kind == "U" else values, backend=library
            )
            values = values.fill_nan(None) if values.dtype.is_float() else values
        made.append(nw.maybe_reset_index(values.alias(name)))
    # nw.from_dict would drop the time zone of a pandas column.
    return made[0].to_frame().with_columns(made[1:]).to_native()


def _status_column(codes: Ints, library: Any) -> Any:
    return nw.new_series("status", STATUS_NAMES, backend=library)[codes % len(STATUS_NAMES)]


def parameter_frame(
    ids: list[Any], columns: dict[str, Any], id_col: Any, library: Any, series: Ints | None
) -> Any:
    """A table of a `TableFit`, with a row for each of the `series`; by default, for all."""
    if "status" in columns:
        columns = columns | {"status": _status_column(columns["status"], library)}
    parts = list(zip(*ids, strict=True)) if isinstance(ids[0], tuple) else [ids]
    names = as_names(id_col)
    if len(names) != len(parts):
        names = tuple(f"{names[0]}_{i + 1}" for i in range(len(parts)))
    made = [
        (name, nw.new_series(name, list(x), backend=library))
        for name, x in zip(names, parts, strict=True)
    ]
    made = made if series is None else [(name, x[series]) for name, x in made]
    return _frame([*made, *columns.items()], library)


@dataclasses.dataclass(frozen=True)
class Table:
    """A frame's rows, and what it takes to answer in the same types."""

    rows: Rows
    columns: tuple[tuple[str, ...], str, str]
    library: Any
    ids: list[Any]  # for each id column, that of each series
    is_wide: bool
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

    def by_series(self, series: Ints, columns: list[tuple[str, Any]]) -> Any:
        """A frame of this one's library, with the ids of these series before the columns."""
        ids = [(name, x[series]) for name, x in zip(self.columns[0], self.ids, strict=True)]
        return _frame([*ids, *columns], self.library)

    def answer(self, found: Long) -> Any:
        """The results as a frame of this one's library."""
        _, time_col, value_col = self.columns
        columns = [(time_col, self._time_column(found.ticks))]
        columns += [] if found.cutoffs is None else [("cutoff", self._time_column(found.cutoffs))]
        columns += [] if found.values is None else [(value_col, found.values)]
        status = _status_column(found.status, self.library)
        return self.by_series(found.series, [*columns, *found.columns.items(), ("status", status)])


def _from_pandas(table: Any, columns: tuple[tuple[str, ...], str, str], time_is_named: bool) -> Any:
    """The frame with its index among the columns, where that holds ids or times."""
    (id_col, time_col, value_col), index = columns, table.index
    # A frame's unnamed integers only label its rows, which may have been filtered or shuffled.
    holds_times = table.ndim == 1 or index.name is not None or index.dtype.kind != "i"
    if table.ndim == 1:
        table = table.to_frame(value_col if table.name is None or index.nlevels > 1 else table.name)
    if table.columns.nlevels > 1:
        raise ValueError("The columns have several levels. Give each series a single name.")
    if named := [x for x in index.names if x in (*id_col, time_col) and x not in table.columns]:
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


def _distinct(column: Any) -> tuple[list[Any], Ints]:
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
        shown, instants = (ticks(x.dt.replace_time_zone(None)) for x in (clock, instants))
        return dates.zoned(shown, instants, kind.time_zone)
    if kind == nw.Datetime:
        return Times(ticks(column), True)
    if kind.is_integer():
        return dates.from_integers(column.to_numpy(), as_steps)
    texts, codes = _distinct(column)
    advice = "Convert the column to dates first, giving its format."
    found = dates.from_texts(texts, None, as_steps, lambda _: f"Column {column.name!r}", advice)
    return found._replace(ticks=found.ticks[codes], instants=None)


def _values(column: Any, hint: str) -> np.ndarray:
    if column.null_count() == len(column) or (column.dtype == nw.String and (column == "").all()):
        return np.full(len(column), np.nan)  # with no values, its type is an accident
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


def _regressor(column: Any) -> tuple[Column, np.ndarray]:
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return (column.name, None), _values(column, "")
    missing, values = column.is_null().to_numpy(), np.full(len(column), np.nan)
    labels, values[~missing] = _distinct(column.drop_nulls()) if not missing.all() else ([], 0)
    return (column.name, tuple(map(str, labels))), values


def _long_ids(frame: Any, id_cols: tuple[str, ...]) -> tuple[list[Any], Ints, list[Any]]:
    """Each series' id, each row's series, and the id columns with a row for each series."""
    columns = [_column(frame, name, "id_col") for name in id_cols]
    labels, codes = zip(*map(_distinct, columns), strict=True)
    series = codes[0]
    for own in codes[1:]:
        series = np.unique(series * (own.max() + 1) + own, return_inverse=True)[1]
    some_row = np.empty(series.max() + 1, np.int64)
    some_row[series] = np.arange(len(series))
    parts = [[x[i] for i in own[some_row].tolist()] for x, own in zip(labels, codes, strict=True)]
    names = list(zip(*parts, strict=True)) if parts[1:] else parts[0]
    return names, series, [x[some_row] for x in columns]


def read_frame(
    table: Any,
    given: Columns,
    remembered: Columns,
    as_steps: bool,
    regressors: tuple[str, ...] = (),
    has_values: bool = True,
) -> Table:
    """A long table if it has the id column, and otherwise a wide one.

    A column that is `given` must be there; one that a fit `remembered` is used if it is. A table
    of future regressors has no values.
    """
    present = _labels(table)
    named: list[Any] = [
        b if a is None and all(x in present for x in as_names(b)) else a
        for a, b in zip(given, remembered, strict=True)
    ]
    id_col, time_col, value_col = (
        b if a is None else a for a, b in zip(named, DEFAULT_COLUMNS, strict=True)
    )
    columns, period = (as_names(id_col), time_col, value_col), None
    if _is_pandas(table):
        table = _from_pandas(table, columns, named[1] is not None)
        if time_col in table.columns and str(table[time_col].dtype).startswith("period"):
            period = table[time_col].dt.freq
            table = table.assign(**{time_col: table[time_col].dt.to_timestamp()})
    frame = nw.from_native(table)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if not len(frame):
        raise ValueError("The table has no rows. Give at least one series.")
    if clash := {*columns[0], time_col, value_col}.intersection(regressors):
        raise ValueError(
            f"Column {clash.pop()!r} cannot be a regressor too. Leave it out of regressors=."
        )
    library, time = frame.implementation, _column(frame, time_col, "time_col")
    times, values = _times(time, as_steps), np.full(len(frame), np.nan)
    is_wide = named[0] is None and id_col not in frame.columns
    if not is_wide:
        names, series, ids = _long_ids(frame, columns[0])
        if has_values:
            hint = "Write a missing value as null or NaN."
            values = _values(_column(frame, value_col, "value_col", complete=False), hint)
    else:
        others = (time_col, "__index_level_0__", *regressors)
        labels = (
            [name for name in frame.columns if name not in others] if has_values else ["future"]
        )
        if named[2] is not None and has_values:
            labels = [_column(frame, value_col, "value_col", complete=False).name]
        if not labels:
            raise ValueError(f"The table has only the column {time_col!r}. Add the values.")
        if has_values:
            hint = f"With no column {id_col!r}, each column is read as a series; see id_col=."
            values = np.concatenate([_values(frame.get_column(name), hint) for name in labels])
        names = labels if all(type(x) is int for x in labels) else list(map(str, labels))
        ids = [nw.new_series(id_col, names, backend=library)]
        series = np.repeat(np.arange(len(names)), len(frame))
    if has_values:
        value_cols = labels if is_wide else [value_col]
        is_filled = ~np.isnan(values).reshape(len(value_cols), -1).all(1)
        check_filled(value_cols, is_filled, are_series=True, needs_some=False)
        note_similar_ids(names)
    copies, x = len(series) // len(frame), None
    if regressors:
        read = [
            _regressor(_column(frame, name, "regressors", complete=False)) for name in regressors
        ]
        x = Regressors(
            tuple(a for a, _ in read), np.tile(np.stack([b for _, b in read], 1), (copies, 1))
        )
    rows = Rows(names, series, np.tile(times.ticks, copies), values, times.dated, x, times.clock)
    return Table(rows.in_order(), columns, library, ids, is_wide, time.dtype, times.utc, period)
