"""The verbs for data frames."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

from kfjax._model.protocol import AnyModel
from kfjax._optional import require
from kfjax._programs.progress import ProgressBar, Show
from kfjax._tables.arguments import check_overlap, checked_levels, checked_model, frequency_for
from kfjax._tables.backtest import BacktestResult, Windows, backtest_panel, check_long_enough
from kfjax._tables.data.columns import Columns
from kfjax._tables.data.panel import Panel, on_grid
from kfjax._tables.data.regressors import as_names, to_remember
from kfjax._tables.design import Design, Request
from kfjax._tables.fitting import fit_panel
from kfjax._tables.forecasting import forecast_panel, smooth_panel
from kfjax._tables.result import TableFit, TableModel, design_of, remembered_columns
from kfjax._tables.transforms import Transform
from kfjax._verbs.arguments import positive_count
from kfjax._verbs.call import FormName

_Ids = str | Sequence[str] | None


def _columns(id_col: _Ids, time_col: str | None, value_col: str | None) -> Columns:
    ids = as_names(id_col)
    return ids if ids[1:] else next(iter(ids), None), time_col, value_col


def _read(
    model: TableModel,
    table: Any,
    given: Columns,
    freq: str | int | None,
    regressors: _Ids = None,
    future: Any = None,
) -> tuple[Any, Panel]:
    require("tables", "kfjax.tables")
    from kfjax._tables.data.frames import read_frame

    frequency, known = frequency_for(model, freq), design_of(model).columns
    as_steps = frequency is not None and frequency.unit == "step"
    names = as_names(regressors) or tuple(name for name, _ in known)
    found = read_frame(table, given, remembered_columns(model), as_steps, names)
    check_overlap(model, found.rows.names)
    if found.rows.regressors is not None and not known:
        known = to_remember(found.rows.regressors.columns)
    rows = found.rows.recoded(known)
    if future is not None:
        if not names:
            raise ValueError(
                "future= gives the regressors' later rows, but the fit has no regressors."
            )
        ids = _columns(found.columns[0], found.columns[1], None)
        ahead = read_frame(future, (None, given[1], None), ids, as_steps, names, has_values=False)
        rows = rows.with_future(ahead.rows.recoded(known), ahead.is_wide)
    return found, on_grid(rows, frequency)


def _design(model: TableModel, request: Request, found: Any, panel: Panel, seen: Panel) -> Design:
    columns = () if panel.regressors is None else panel.regressors.columns
    design = Design.of(model, request, columns, found.rows.ticks, panel.frequency, [seen])
    design.check(panel)
    design.note_unvaried([seen])
    design.note_calendar(panel.span(0))
    return design


def fit(
    model: AnyModel | str,
    table: Any,
    *,
    id_col: _Ids = None,
    time_col: str | None = None,
    value_col: str | None = None,
    freq: str | int | None = None,
    transform: Transform = None,
    regressors: _Ids = None,
    holidays: str | None = None,
    dated: str = "auto",
    exposure: str | None = None,
    progress: Show = None,
    **options: Any,
) -> TableFit:
    """Fit a model to each series of a table.

    Args:
        model: "auto", which combines several; model text, such as "trend+seasonal(12)+noise"; or
            a model with one output and no per-step terms, usually a sum of components.
        table: A pandas, polars or pyarrow table. A long one has a row for each id and time,
            in any order. One with no id column is wide: a time column (or a pandas index),
            and a column for each series.
        id_col, time_col, value_col: By default "unique_id", "ds" and "y". The id may be a list
            of columns.
        freq: One step, such as "1mo", "1w", "1b" (weekdays) or "15min"; a whole number if the
            times are. By default, the usual interval between rows.
        transform: "log"; a Box-Cox power from 0 to 1; "box-cox", which picks each series' power;
            or "auto", which picks the log or none.
        regressors: The columns of numbers, yes and no, or categories that explain the values.
        holidays: A country or region, such as "US" or "GB-ENG", whose holidays do.
        dated: For holidays, whether a row's date is the "start" of its week, quarter or other
            step, or the "end". With "auto" the data decide, and a warning says which.
        exposure: For counts, the column that they are in proportion to, such as visitors or days
            open; for a binomial model, that of the trials. A forecast needs its future rows.
        progress: As for `kf.fit`.
        options: Passed to `kf.fit`: `method`, `pool`, `starts` and so on.

    Example:
        >>> import pandas as pd
        >>> from kfjax.components import Level, Noise
        >>> nile = pd.DataFrame({"ds": range(1871, 1971), "flow": kf.datasets.nile().ravel()})
        >>> fit = kf.tables.fit(Level() + Noise(), nile)
        >>> fit.parameters[["unique_id", "noise.variance", "status"]].round(-1).values.tolist()
        [['flow', 15100.0, 'OK']]
    """
    chosen, columns = checked_model(model, is_fitting=True), _columns(id_col, time_col, value_col)
    request = Request(transform, holidays, dated, exposure)
    found, panel = _read(chosen, table, columns, freq, as_names(regressors) + as_names(exposure))
    design = _design(chosen, request, found, panel, panel)
    with ProgressBar(len(panel.names), "series", progress) as bar:
        fitted = fit_panel(chosen, panel, design, 0, lambda done: bar.report(0, done), options)
    return dataclasses.replace(fitted, _columns=columns, _library=found.library.value)


def forecast(
    model: AnyModel | TableFit | str,
    table: Any,
    steps: int,
    *,
    levels: Sequence[float] = (0.8, 0.95),
    form: FormName = "auto",
    id_col: _Ids = None,
    time_col: str | None = None,
    value_col: str | None = None,
    freq: str | int | None = None,
    future: Any = None,
) -> Any:
    """Forecast the `steps` after each series' last observed value.

    Args:
        model: A `TableFit`, whose columns and frequency are then the defaults; or one model
            for all the series.
        table: The history to forecast from, which may be newer than the fit's.
        levels: The probabilities of the intervals.
        future: A table of the regressors and any exposure at the times to forecast. With no id
            column, it serves every series. Later rows of `table` with no value will do as well.

    Returns:
        A long table of the same library: id, time, "mean", "std", "lower_80", "upper_80" and
        so on, and "status". Where there is no forecast the numbers are missing. All are in the
        data's units. After a transform and under "auto" there is also a "median", which has the
        least absolute error; the means are what add up to totals.

    Example:
        >>> import pandas as pd
        >>> from kfjax.components import Level
        >>> walk = pd.Series([3.0, 5.0], pd.to_datetime(["2024-01-31", "2024-02-29"]))
        >>> row = kf.tables.forecast(Level(4.0), walk, 1).iloc[0]
        >>> str(row["ds"].date()), float(row["mean"]), float(row["std"])
        ('2024-03-31', 5.0, 2.0)
    """
    steps, probabilities = positive_count(steps, "steps"), checked_levels(levels)
    chosen, columns = checked_model(model, is_fitting=False), _columns(id_col, time_col, value_col)
    found, panel = _read(chosen, table, columns, freq, future=future)
    panel.check_horizon(steps)
    design_of(chosen).check_columns(panel, steps)
    design_of(chosen).note_calendar(panel.span(steps))
    return found.answer(forecast_panel(chosen, panel, steps, probabilities, form, 0))


def smooth(
    model: AnyModel | TableFit | str,
    table: Any,
    *,
    levels: Sequence[float] = (0.8, 0.95),
    form: FormName = "auto",
    id_col: _Ids = None,
    time_col: str | None = None,
    value_col: str | None = None,
    freq: str | int | None = None,
) -> Any:
    """The signal and the components of each series, given all its data.

    Arguments are as for `tables.forecast`.

    Returns:
        A long table with a row for every step from a series' first observed value to its
        last, gaps included: id, time and value; the "mean", "std" and intervals of the
        signal, which leaves out observation noise; each component's mean, on the scale of any
        transform (none under "auto"); and "status".

    Example:
        >>> import pandas as pd
        >>> from kfjax.components import Level
        >>> walk = pd.DataFrame({"ds": [1, 2, 4], "y": [0.0, 1.0, 5.0]})
        >>> kf.tables.smooth(Level(1.0), walk, freq=1)["mean"].round(6).tolist()
        [0.0, 1.0, 3.0, 5.0]
    """
    probabilities = checked_levels(levels)
    chosen, columns = checked_model(model, is_fitting=False), _columns(id_col, time_col, value_col)
    found, panel = _read(chosen, table, columns, freq)
    design_of(chosen).check_columns(panel, 0)
    return found.answer(smooth_panel(chosen, panel, probabilities, form))


def backtest(
    model: AnyModel | str,
    table: Any,
    steps: int,
    *,
    windows: int = 3,
    stride: int | None = None,
    refit: bool = True,
    levels: Sequence[float] = (0.8, 0.95),
    id_col: _Ids = None,
    time_col: str | None = None,
    value_col: str | None = None,
    freq: str | int | None = None,
    transform: Transform = None,
    regressors: _Ids = None,
    holidays: str | None = None,
    dated: str = "auto",
    exposure: str | None = None,
    progress: Show = None,
    **options: Any,
) -> BacktestResult:
    """Forecast each series' last rows from earlier origins, and score the forecasts.

    A forecast sees no value after its origin; it does see the regressors. Other arguments are as
    for `tables.fit` and `tables.forecast`.

    Args:
        steps: How far to forecast from each origin. The last window ends at the last value.
        windows: The number of origins.
        stride: The steps between origins; by default `steps`.
        refit: Fit at every origin. Otherwise the first origin's estimates serve the later ones.

    Example:
        >>> import pandas as pd
        >>> nile = pd.DataFrame({"ds": range(1871, 1971), "y": kf.datasets.nile().ravel()})
        >>> found = kf.tables.backtest("level+noise", nile, 5, windows=2)
        >>> found.forecasts["cutoff"].unique().tolist(), found.scores["model"].tolist()
        ([1960, 1965], ['model', 'seasonal_naive'])
    """
    steps, probabilities = positive_count(steps, "steps"), checked_levels(levels)
    chosen, origins = checked_model(model, is_fitting=True), Windows(windows, stride, bool(refit))
    columns = _columns(id_col, time_col, value_col)
    request = Request(transform, holidays, dated, exposure)
    found, panel = _read(chosen, table, columns, freq, as_names(regressors) + as_names(exposure))
    design = _design(chosen, request, found, panel, origins.past(panel, steps, 0))
    check_long_enough(int(panel.lengths.max()), steps)
    with ProgressBar(len(panel.names), "series", progress, "backtest") as bar:
        report = functools.partial(bar.report, 0)
        done = backtest_panel(
            chosen, panel, design, steps, origins, probabilities, 0, report, options
        )
    scores = found.by_series(done.scored, list(done.scores.items()))
    return BacktestResult(found.answer(done.forecasts), scores)
