"""The model "auto": a few state-space models of each series, and their weights.

Each is a level, a slope with a fixed damping, a seasonal autoregression, and noise. Only the level
is diffuse, so their likelihoods can be compared, and a short series needs no model of its own.
They differ only in arrays, so they share a compiled program.
"""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._auto.seasons import has_weather, periods_of
from kfjax._calendar.frequency import Frequency
from kfjax.components import ARIMA, Component, Noise, Trend

# The constants were chosen on the last rows of the M3 competition's training data.
DAMPINGS = {"level": 0.0, "damped": 0.9, "drift": 0.9999}
# The powers of the likelihood that weigh the models of one trend, and the trends.
_WITHIN, _BETWEEN = 0.3, 0.1
# Estimates are taken as known, which leaves out about this many values' worth of variance.
_SPENT_ON_ESTIMATES = 10
TOL = 1e-6
_LONGEST_IN_THE_STATE = 31
_HARMONICS, _HARMONICS_OF_A_SECOND_SEASON = 8, 4
LEAST_CYCLES = 1.5  # of data, for a season of harmonics


@dataclasses.dataclass(frozen=True)
class Auto:
    """The seasons, in steps, if the user gave them."""

    periods: tuple[float, ...] | None = None

    @classmethod
    def parse(cls, text: str) -> "Auto | None":
        """From "auto" or, say, "auto(7, 365.25)"; None for any other text."""
        if not (found := re.fullmatch(r"auto(?:\(([\d.,]*)\))?", "".join(text.lower().split()))):
            return None
        try:
            periods = sorted({float(x) for x in (found[1] or "").split(",") if x})
        except ValueError:
            raise ValueError(f'Cannot read the model {text!r}. Write, say, "auto(12)".') from None
        return cls(tuple(x for x in periods if x >= 2) if periods else None)


class Wave(NamedTuple):
    """A sine and a cosine among the regressors."""

    period: float
    harmonic: int


class Seasons(NamedTuple):
    """How "auto" treats a table's seasons."""

    drifting: int | None  # the period of the seasonal autoregression
    waves: tuple[Wave, ...]
    has_weather: bool


def seasons_for(auto: Auto, frequency: Frequency, longest: int) -> Seasons:
    """A short season drifts. Longer ones are harmonics, if the table spans that many steps."""
    periods = list(periods_of(frequency) if auto.periods is None else auto.periods)
    is_short = bool(periods) and periods[0] == int(periods[0]) <= _LONGEST_IN_THE_STATE
    drifting, waves = int(periods[0]) if is_short else None, []
    for i, period in enumerate(periods):
        if (i or not is_short) and longest >= LEAST_CYCLES * period:
            count = (
                _HARMONICS_OF_A_SECOND_SEASON if i and period > 20 * periods[i - 1] else _HARMONICS
            )
            # A harmonic that a shorter season has is left to that one.
            new = [
                k
                for k in range(1, int(period / 2 - 1e-9) + 1)[: 2 * count]
                if all(k * x % period for x in periods[:i])
            ]
            waves += [Wave(period, k) for k in new[:count]]
    return Seasons(drifting, tuple(waves), has_weather(frequency))


def candidate(seasons: Seasons, damping: np.ndarray) -> Component:
    """The model, but for its regressors."""
    model: Component = Trend(damping=damping)
    if seasons.drifting:
        model += ARIMA((0, 0, 0), (1, 0, 0, seasons.drifting), name="seasonal")
    if seasons.has_weather:
        model += ARIMA((1, 0, 0), name="transient")
    return model + Noise()


def _shares(scores: np.ndarray, axis: int) -> np.ndarray:
    best = scores.max(axis, keepdims=True)
    weights = np.exp(scores - np.where(np.isfinite(best), best, 0))
    return weights / np.maximum(weights.sum(axis, keepdims=True), 1)


def weights_of(scores: Float[np.ndarray, "models series"]) -> Float[np.ndarray, "models series"]:
    """From log-likelihoods in the data's units, trend by trend; minus infinity is a failed fit.

    Weights in proportion to the likelihood would trust the sample too far.
    """
    scores = scores.reshape(len(DAMPINGS), -1, scores.shape[-1])
    within = _shares(_WITHIN * scores, 1)
    trends = np.where(within.any(1), (within * np.where(within > 0, scores, 0)).sum(1), -np.inf)
    return (within * _shares(_BETWEEN * trends, 0)[:, None]).reshape(-1, scores.shape[-1])


def widening(observed: np.ndarray) -> np.ndarray:
    """The factor on a forecast's standard deviation, for series of that many values."""
    return np.sqrt(1 + _SPENT_ON_ESTIMATES / np.maximum(observed, 1))
