"""`tables.fit`, `tables.forecast` and `tables.smooth`."""

from collections.abc import Sequence
from typing import Any

from kfjax._model.protocol import AnyModel
from kfjax._optional import require
from kfjax._programs.progress import ProgressBar, Show
from kfjax._tables.columns import Columns
from kfjax._tables.fitting import check_for_tables, fit_panel
from kfjax._tables.laws import checked_levels, forecast_panel, smooth_panel
from kfjax._tables.panel import Panel, on_grid
from kfjax._tables.result import (
    TableFit,
    TableModel,
    check_overlap,
    frequency_for,
    remembered_columns,
)
from kfjax._verbs.arguments import positive_count
from kfjax._verbs.call import FormName


def _read(
    model: TableModel, table: Any, given: Columns, freq: str | int | None, is_fitting: bool = False
) -> tuple[Any, Panel]:
    require("tables", "kfjax.tables")
    from kfjax._tables.frames import read_frame

    check_for_tables(model, is_fitting)
    frequency = frequency_for(model, freq)
    as_steps = frequency is not None and frequency.unit == "step"
    found = read_frame(table, given, remembered_columns(model), as_steps)
    check_overlap(model, found.rows.names)
    return found, on_grid(found.rows, frequency)


def fit(
    model: AnyModel,
    table: Any,
    *,
    id_col: str | None = None,
    time_col: str | None = None,
    value_col: str | None = None,
    freq: str | int | None = None,
    progress: Show = None,
    **options: Any,
) -> TableFit:
    """Fit a model to each series of a table.

    Args:
        model: A model with one output and no per-step terms, usually a sum of components.
        table: A pandas, polars or pyarrow table. A long one has a row for each id and time,
            in any order. One with no id column is wide: a time column (or a pandas index),
            and a column for each series.
        id_col, time_col, value_col: By default "unique_id", "ds" and "y".
        freq: One step, such as "1mo", "1w", "1b" (weekdays) or "15min"; a whole number if the
            times are. By default, the usual interval between rows.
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
    columns = (id_col, time_col, value_col)
    found, panel = _read(model, table, columns, freq, is_fitting=True)
    with ProgressBar(len(panel.names), "series", progress) as bar:
        result = fit_panel(model, panel, False, lambda done: bar.report(0, done), options)
    return TableFit(panel.names, result, str(panel.frequency), columns, found.library.value)


def forecast(
    model: TableModel,
    table: Any,
    steps: int,
    *,
    levels: Sequence[float] = (0.8, 0.95),
    form: FormName = "auto",
    id_col: str | None = None,
    time_col: str | None = None,
    value_col: str | None = None,
    freq: str | int | None = None,
) -> Any:
    """Forecast the `steps` after each series' last observed value.

    Args:
        model: A `TableFit`, whose columns and frequency are then the defaults; or one model
            for all the series.
        table: The history to forecast from, which may be newer than the fit's.
        levels: The probabilities of the intervals.

    Returns:
        A long table of the same library: id, time, "mean", "std", "lower_80", "upper_80" and
        so on, and "status". Where there is no forecast the numbers are missing.

    Example:
        >>> import pandas as pd
        >>> from kfjax.components import Level
        >>> walk = pd.Series([3.0, 5.0], pd.to_datetime(["2024-01-31", "2024-02-29"]))
        >>> row = kf.tables.forecast(Level(4.0), walk, 1).iloc[0]
        >>> str(row["ds"].date()), float(row["mean"]), float(row["std"])
        ('2024-03-31', 5.0, 2.0)
    """
    steps, probabilities = positive_count(steps, "steps"), checked_levels(levels)
    found, panel = _read(model, table, (id_col, time_col, value_col), freq)
    return found.answer(forecast_panel(model, panel, steps, probabilities, form, False))


def smooth(
    model: TableModel,
    table: Any,
    *,
    levels: Sequence[float] = (0.8, 0.95),
    form: FormName = "auto",
    id_col: str | None = None,
    time_col: str | None = None,
    value_col: str | None = None,
    freq: str | int | None = None,
) -> Any:
    """The signal and the components of each series, given all its data.

    Arguments are as for `tables.forecast`.

    Returns:
        A long table with a row for every step from a series' first observed value to its
        last, gaps included: id, time and value; the "mean", "std" and intervals of the
        signal, which leaves out observation noise; each component's mean; and "status".

    Example:
        >>> import pandas as pd
        >>> from kfjax.components import Level
        >>> walk = pd.DataFrame({"ds": [1, 2, 4], "y": [0.0, 1.0, 5.0]})
        >>> kf.tables.smooth(Level(1.0), walk, freq=1)["mean"].round(6).tolist()
        [0.0, 1.0, 3.0, 5.0]
    """
    probabilities = checked_levels(levels)
    found, panel = _read(model, table, (id_col, time_col, value_col), freq)
    return found.answer(*smooth_panel(model, panel, probabilities, form))
