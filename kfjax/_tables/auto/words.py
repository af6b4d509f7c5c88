"""Says in words what "auto" found in a series: its heaviest model, its seasons and its shocks."""

import collections
from typing import Any

import numpy as np

from kfjax._auto.seasons import Periods, named_periods
from kfjax._calendar.dates import shown
from kfjax._calendar.frequency import Frequency, Ticks
from kfjax._tables.design import Design

_TRENDS = {"level": "level", "damped": "damped trend", "drift": "drift"}
_COUNTS = "negative binomial counts"
_MOST_NAMED = 3
# A seasonal autoregression is named if it predicts this share of the variance of a step's news.
_LEAST_SHARE = 0.2


def _model_words(name: str) -> str:
    """For a column of `TableFit.weights`, such as "drift_log"."""
    trend, *rest = name.removesuffix("_harmonics").split("_")
    scale = "".join(" of the log" if x == "log" else f" of the power {x[5:]}" for x in rest)
    return _TRENDS[trend] + scale if trend in _TRENDS else _COUNTS


def _has_drifting_season(params: dict[str, Any]) -> np.ndarray:
    memory = np.asarray(params["seasonal.seasonal_ar"])[:, 0].clip(0, 1 - 1e-12)
    news = sum(np.asarray(x) for name, x in params.items() if name.endswith("variance"))
    own = np.asarray(params["seasonal.variance"])
    return memory**2 * own > _LEAST_SHARE * news * (1 - memory**2)


def _season_words(periods: Periods, frequency: Frequency, kinds: np.ndarray) -> np.ndarray:
    """For each series and period, a kind is 0 for no season, 1 for one, and more if it closes."""
    known = {period: f"{name} " for name, period in named_periods(frequency).items()}

    def named(period: float, kind: int) -> str:
        steps = f"{round(period, 2):g} steps{', some always zero' * (kind > 1)}"
        return f"{known[period]}({steps})" if period in known else steps

    distinct, index = np.unique(kinds, axis=0, return_inverse=True)
    words = [
        " and ".join(named(*pair) for pair in zip(periods, own, strict=True) if pair[1]) or "none"
        for own in distinct.tolist()
    ]
    return np.array(words)[index.ravel()]


def described(
    design: Design,
    frequency: Frequency,
    weights: dict[str, np.ndarray],
    patterns: dict[str, np.ndarray] | None,
    params: dict[str, Any],
) -> dict[str, np.ndarray]:
    """Each series' heaviest model, whose estimates are `params`, and its weight and seasons."""
    shares, periods = np.array([*weights.values()]), design.periods
    heaviest, weight = shares.argmax(0), shares.max(0)
    if patterns is not None:
        powers = np.array([*(design.powers.index(x.power) for x in design.variants), 0])
        is_found = patterns["has_season"][np.arange(len(weight)), powers[heaviest]]
        ends = np.cumsum([x.phases for x in design.seasons.each(frequency)], dtype=int)
        closed = [x.any(1) for x in np.split(patterns["closed"], ends, 1)]
        closes = np.stack(closed, 1)[:, :-1]
    else:  # an earlier release's, whose long seasons are harmonics
        periods = tuple(sorted({*dict(design.waves), design.drifting or 0} - {0}))
        has_waves = np.char.endswith(list(weights), "harmonics")[heaviest, None]
        is_found, closes = has_waves.repeat(len(periods), 1), np.zeros((), bool)
    if design.drifting and periods:
        is_normal = heaviest < len(design.variants)
        is_found[is_normal, 0] = _has_drifting_season(params)[is_normal]
    models = np.array([_model_words(name) for name in weights])[heaviest]
    seasons = _season_words(periods, frequency, (is_found + 2 * closes) * (weight[:, None] > 0))
    return {"model": np.where(weight > 0, models, "none"), "weight": weight, "seasons": seasons}


def spans(ticks: Ticks, frequency: Frequency) -> str:
    """The first few runs of these times."""
    runs = np.split(ticks, np.flatnonzero(frequency.steps_between(ticks[:-1], ticks[1:]) > 1) + 1)
    dated, more = frequency.unit != "step", len(runs) - _MOST_NAMED
    words = [" to ".join(shown(x, dated) for x in np.unique(run[[0, -1]])) for run in runs]
    return ", ".join(words[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def tally(words: np.ndarray) -> str:
    """How many series have each, the commonest first."""
    counts = collections.Counter(words.tolist()).most_common()
    return "; ".join(f"{name} ({count:,} series)" for name, count in counts)
