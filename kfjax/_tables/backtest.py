"""Forecasts from rolling origins, scored beside the seasonal naive forecast."""

import dataclasses
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from kfjax._auto.seasons import periods_of
from kfjax._auto.text import Auto
from kfjax._calendar.frequency import Ticks
from kfjax._model.status import Status
from kfjax._model.terms import free_leaves
from kfjax._tables.data.columns import Long, percent
from kfjax._tables.data.panel import Panel, ragged
from kfjax._tables.design import Design
from kfjax._tables.fitting import fit_panel
from kfjax._tables.forecasting import forecast_panel
from kfjax._tables.result import TableModel
from kfjax._verbs.arguments import positive_count

NAIVE = "seasonal_naive"
_Columns = dict[str, np.ndarray]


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


class Backtest(NamedTuple):
    """A panel's forecasts, whose statuses are by row, and its scores."""

    forecasts: Long
    cutoffs: Ticks
    actual: np.ndarray
    scored: Ticks  # each row's series
    scores: _Columns
    status: Ticks  # of each series: its last that is not OK


def check_long_enough(longest: int, steps: int) -> None:
    """Refuse a table in which no series has a value before its last window."""
    if longest <= steps:
        raise ValueError(
            f"The longest series has {longest:,} steps, which leaves none to forecast the last "
            f"{steps:,} from. Ask for a shorter horizon."
        )


def _mean_by(series: Ticks, values: np.ndarray, count: int) -> np.ndarray:
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.bincount(series[seen], values[seen], count) / np.bincount(
            series[seen], minlength=count
        )


def _naive(
    past: Panel, period: int, steps: int, levels: tuple[float, ...]
) -> tuple[_Columns, np.ndarray]:
    """The last value of each season, or the last of all; and the mean size of its past errors."""
    count, owners = len(past.names), past.owners

    def changes(lags: Ticks) -> np.ndarray:
        return past.values - past.values_at(owners, past.positions - lags[owners])

    lags = np.full(count, period)
    lags = np.where(np.isnan(_mean_by(owners, changes(lags), count)), 1, lags)
    errors, (series, ahead) = changes(lags), ragged(np.full(count, steps))
    seasons, lag, end = ahead // lags[series] + 1, lags[series], past.lengths[series]
    mean = past.values_at(series, end + ahead - seasons * lag)
    while (missing := np.isnan(mean) & (end + ahead - (seasons + 1) * lag >= 0)).any():
        seasons = seasons + missing
        mean = past.values_at(series, end + ahead - seasons * lag)
    mean = np.where(np.isnan(mean), past.values_at(series, end - 1), mean)
    std = np.sqrt(seasons * _mean_by(owners, errors**2, count)[series])
    columns = {"mean": mean}
    for level in levels:
        half = NormalDist().inv_cdf((1 + level) / 2) * std
        columns |= {f"lower_{percent(level)}": mean - half, f"upper_{percent(level)}": mean + half}
    return columns, _mean_by(owners, np.abs(errors), count)[series]


def _losses(
    columns: _Columns, actual: np.ndarray, scale: np.ndarray, levels: tuple[float, ...]
) -> _Columns:
    point = columns.get("median", columns["mean"])
    error, quantiles, covered = np.abs(actual - point), [(0.5, point)], {}
    for level in levels:
        lower, upper = (columns[f"{side}_{percent(level)}"] for side in ("lower", "upper"))
        quantiles += [((1 - level) / 2, lower), ((1 + level) / 2, upper)]
        is_inside = (lower <= actual) & (actual <= upper)
        covered[f"coverage_{percent(level)}"] = np.where(
            np.isnan(actual + lower), np.nan, is_inside
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        mase = error / np.where(scale > 0, scale, np.nan)
        smape = np.where(error == 0, 0, 200 * error / (np.abs(actual) + np.abs(point)))
    pinball = np.mean(
        [np.maximum(p * (actual - q), (p - 1) * (actual - q)) for p, q in quantiles], 0
    )
    return {"mase": mase, "smape": smape, "pinball": pinball, **covered}


def score_totals(scores: _Columns) -> _Columns:
    """For each score, its sum over the series and their count; each for the two forecasts."""
    pairs = {k: x.reshape(-1, 2) for k, x in scores.items() if k not in ("model", "scored")}
    return {k: np.stack([np.nansum(x, 0), (~np.isnan(x)).sum(0)]) for k, x in pairs.items()}


def mean_scores(totals: list[_Columns]) -> dict[str, dict[str, float]]:
    """By forecast and by score, the mean over the series of several chunks' `score_totals`."""
    with np.errstate(invalid="ignore"):
        means = {k: np.divide(*np.sum([own[k] for own in totals], 0)) for k in totals[0]}
    return {
        name: {k: float(x[i]) for k, x in means.items()} for i, name in enumerate(("model", NAIVE))
    }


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
    periods = (
        model.periods
        if isinstance(model, Auto) and model.periods is not None
        else periods_of(panel.frequency)
    )
    period, status, parts = round(periods[0]) if periods else 1, np.zeros(count, int), []
    for window in range(windows.count):
        past = panel.upto(
            panel.lengths - steps - (windows.count - 1 - window) * (windows.stride or steps)
        )
        if learns and (windows.refit or not window):
            advanced = lambda done, window=window: report((window * count + done) // windows.count)  # noqa: E731
            fitted = fit_panel(model, past, design, chunk_rows, advanced, options)
        found = forecast_panel(fitted, past, steps, levels, form, chunk_rows)
        series, ahead = ragged(np.full(count, steps))
        naive, scale = _naive(past, period, steps, levels)
        exists = np.diff(past.offsets) > 0
        status = np.where(exists & (found.status != Status.OK), found.status, status)
        labels = {
            "series": series,
            "ticks": found.ticks,
            "cutoffs": past.times(series, past.lengths[series] - 1),
            "actual": panel.values_at(series, past.lengths[series] + ahead),
            "scale": scale,
            "status": found.status[series],
        }
        parts.append(
            [
                {k: x[exists[series]] for k, x in own.items()}
                for own in (labels, found.columns, naive)
            ]
        )
    report(count)
    order = np.argsort(np.concatenate([part[0]["series"] for part in parts]), kind="stable")
    labels, columns, naive = (
        {name: np.concatenate([x[name] for x in own])[order] for name in own[0]}
        for own in zip(*parts, strict=True)
    )
    series = labels["series"]
    # Both are scored on the same values.
    actual = np.where(np.isnan(columns["mean"]), np.nan, labels["actual"])
    both = [_losses(own, actual, labels["scale"], levels) for own in (columns, naive)]
    scores = {"model": np.tile(["model", NAIVE], count)}
    scores |= {
        name: np.stack([_mean_by(series, x[name], count) for x in both], 1).ravel()
        for name in both[0]
    }
    scores["scored"] = np.bincount(series[~np.isnan(actual)], minlength=count).repeat(2)
    status = np.where(np.bincount(series, minlength=count) > 0, status, Status.TOO_FEW_OBSERVATIONS)
    forecasts = Long(
        series, labels["ticks"], columns | {NAIVE: naive["mean"]}, labels["status"], True
    )
    return Backtest(
        forecasts, labels["cutoffs"], labels["actual"], np.arange(count).repeat(2), scores, status
    )
