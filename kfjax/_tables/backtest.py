"""Forecasts from rolling origins, scored beside the seasonal naive forecast."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kfjax._auto.seasons import periods_of
from kfjax._auto.text import Auto
from kfjax._calendar.frequency import Ints
from kfjax._model.status import Status
from kfjax._model.terms import free_leaves
from kfjax._tables.data.columns import Long
from kfjax._tables.data.local import local_rows
from kfjax._tables.data.panel import Panel, ragged
from kfjax._tables.design import Design
from kfjax._tables.fitting import fit_panel
from kfjax._tables.forecasting import forecast_panel
from kfjax._tables.result import TableModel
from kfjax._tables.scores import NAIVE, losses, mean_by, seasonal_naive
from kfjax._verbs.arguments import positive_count


@dataclasses.dataclass(frozen=True, eq=False)
class BacktestResult:
    """What `tables.backtest` returns: two tables of the given one's library.

    Attributes:
        forecasts: A row for each series, origin and step: the id, the time, the "cutoff" (the
            last time that the forecast saw), the actual value, the columns of
            `tables.forecast`, the "seasonal_naive" forecast, and the "status".
        scores: Two rows for each series, whose "model" is "model" or "seasonal_naive", with the
            "mase", "smape" (in percent), "pinball" loss, "coverage_95" and so on (as shares), and
            the number of values "scored".
    """

    forecasts: Any
    scores: Any


@dataclasses.dataclass(frozen=True)
class Windows:
    """Where the origins are."""

    count: int
    stride: int | None
    refit: bool

    def __post_init__(self) -> None:
        positive_count(self.count, "windows")
        positive_count(1 if self.stride is None else self.stride, "stride")

    def past(self, panel: Panel, steps: int, window: int) -> Panel:
        """The panel as it was at the origin of one window of so many `steps`."""
        return panel.upto(
            panel.lengths - steps - (self.count - 1 - window) * (self.stride or steps)
        )


class Backtest(NamedTuple):
    """A panel's forecasts and scores."""

    forecasts: Long
    scored: Ints  # the series of each row of the scores
    scores: dict[str, np.ndarray]
    status: Ints  # of each series: its last that is not OK


def check_long_enough(longest: int, steps: int) -> None:
    """Refuse a table in which no series has a value before its last window."""
    if longest <= steps:
        raise ValueError(
            f"The longest series has {longest:,} steps, which leaves none to forecast the last "
            f"{steps:,} from. Ask for a shorter horizon."
        )


def backtest_panel(
    model: TableModel,
    panel: Panel,
    design: Design,
    steps: int,
    windows: Windows,
    levels: tuple[float, ...],
    chunk_rows: int,
    report: Callable[[int], None],
    options: dict[str, Any],
) -> Backtest:
    """Each series' last window ends at its last value. One with no value before it is left out."""
    count, form, fitted = len(panel.names), options.get("form", "auto"), model
    learns = isinstance(model, Auto) or bool(free_leaves(model)) or design != Design()
    periods = periods_of(panel.frequency, model.periods if isinstance(model, Auto) else None)
    period, status, parts = round(periods[0]) if periods else 1, np.zeros(count, int), []
    for window in range(windows.count):
        past = windows.past(panel, steps, window)
        if learns and (windows.refit or not window):
            advanced = lambda done, window=window: report((window * count + done) // windows.count)  # noqa: E731
            fitted = fit_panel(model, past, design, chunk_rows, advanced, options)
        found = forecast_panel(fitted, past, steps, levels, form, chunk_rows)
        series, ahead = ragged(np.full(count, steps))
        local, horizon, rows = local_rows(past, steps, period > 1)
        naive, scale = seasonal_naive(local, period, horizon, levels)
        naive, scale = {name: x[rows] for name, x in naive.items()}, scale[rows]
        exists = np.diff(past.offsets) > 0
        latest = found.status[::steps]
        status = np.where(exists & (latest != Status.OK), latest, status)
        labels = {
            "series": series,
            "ticks": found.ticks,
            "cutoffs": past.times(series, past.lengths[series] - 1),
            "actual": panel.values_at(series, past.lengths[series] + ahead),
            "scale": scale,
            "status": found.status,
        }
        tables = labels, found.columns, naive
        parts.append([{k: x[exists[series]] for k, x in own.items()} for own in tables])
    report(count)
    order = np.argsort(np.concatenate([part[0]["series"] for part in parts]), kind="stable")
    labels, columns, naive = (
        {name: np.concatenate([x[name] for x in own])[order] for name in own[0]}
        for own in zip(*parts, strict=True)
    )
    series = labels["series"]
    # Both are scored on the same values.
    actual = np.where(np.isnan(columns["mean"]), np.nan, labels["actual"])
    both = [losses(own, actual, labels["scale"], levels) for own in (columns, naive)]
    scores = {"model": np.tile(["model", NAIVE], count)}
    scores |= {
        name: np.stack([mean_by(series, x[name], count) for x in both], 1).ravel()
        for name in both[0]
    }
    scores["scored"] = np.bincount(series[~np.isnan(actual)], minlength=count).repeat(2)
    status = np.where(np.bincount(series, minlength=count) > 0, status, Status.TOO_FEW_OBSERVATIONS)
    columns[NAIVE] = naive["mean"]
    forecasts = Long(
        series, labels["ticks"], columns, labels["status"], labels["actual"], labels["cutoffs"]
    )
    return Backtest(forecasts, np.arange(count).repeat(2), scores, status)
