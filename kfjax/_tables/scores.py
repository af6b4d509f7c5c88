"""The scores of a backtest, and the seasonal naive forecast that they are set beside."""

from statistics import NormalDist

import numpy as np

from kfjax._calendar.frequency import Ints
from kfjax._tables.data.columns import bound_names, percent
from kfjax._tables.data.panel import Panel, ragged

NAIVE = "seasonal_naive"
_Columns = dict[str, np.ndarray]


def mean_by(series: Ints, values: np.ndarray, count: int) -> np.ndarray:
    """The mean of each series' values that are not NaN."""
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        counts = np.bincount(series[seen], minlength=count)
        return np.bincount(series[seen], values[seen], count) / counts


def seasonal_naive(
    past: Panel, period: int, steps: int, levels: tuple[float, ...]
) -> tuple[_Columns, np.ndarray]:
    """The last value of each season, or the last of all; and the mean size of its past errors."""
    count, owners = len(past.names), past.owners

    def changes(lags: Ints) -> np.ndarray:
        return past.values - past.values_at(owners, past.positions - lags[owners])

    lags = np.full(count, period)
    lags = np.where(np.isnan(mean_by(owners, changes(lags), count)), 1, lags)
    errors, (series, ahead) = changes(lags), ragged(np.full(count, steps))
    seasons, lag, end = ahead // lags[series] + 1, lags[series], past.lengths[series]
    mean = past.values_at(series, end + ahead - seasons * lag)
    while (missing := np.isnan(mean) & (end + ahead - (seasons + 1) * lag >= 0)).any():
        seasons = seasons + missing
        mean = past.values_at(series, end + ahead - seasons * lag)
    mean = np.where(np.isnan(mean), past.values_at(series, end - 1), mean)
    std = np.sqrt(seasons * mean_by(owners, errors**2, count)[series])
    columns = {"mean": mean}
    for level in levels:
        half = NormalDist().inv_cdf((1 + level) / 2) * std
        columns |= zip(bound_names(level), (mean - half, mean + half), strict=True)
    return columns, mean_by(owners, np.abs(errors), count)[series]


def losses(
    columns: _Columns, actual: np.ndarray, scale: np.ndarray, levels: tuple[float, ...]
) -> _Columns:
    """Each score, row by row. `scale` is the size of the naive forecast's past errors."""
    point = columns.get("median", columns["mean"])
    error, quantiles, covered = np.abs(actual - point), [(0.5, point)], {}
    for level in levels:
        lower, upper = (columns[name] for name in bound_names(level))
        quantiles += [((1 - level) / 2, lower), ((1 + level) / 2, upper)]
        inside = np.where(np.isnan(actual + lower), np.nan, (lower <= actual) & (actual <= upper))
        covered[f"coverage_{percent(level)}"] = inside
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
