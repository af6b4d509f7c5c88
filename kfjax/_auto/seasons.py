"""The seasons of "auto": which a table has, and how each enters the model.

A short season drifts, as a seasonal autoregression in the state. A long one is a fixed sum of
harmonics among the regressors.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._calendar.frequency import DAY, Frequency

Periods = tuple[float, ...]  # in steps, the shortest first
_YEAR = 365.25
_LONGEST_IN_THE_STATE = 31
_HARMONICS, _HARMONICS_OF_A_SECOND_SEASON = 8, 4
_LEAST_CYCLES = 1.5  # of data, for a season of harmonics


class Seasons(NamedTuple):
    """How "auto" treats a table's seasons. Saved fits have fields of these names."""

    drifting: int | None  # the period of the seasonal autoregression
    waves: tuple[tuple[float, int], ...]  # the period and the number of each harmonic
    has_weather: bool  # whether the steps are short enough for departures that last, then fade

    @property
    def labels(self) -> list[str]:
        """The names of the regressors, which are a cosine and a sine for each harmonic."""
        return [f"{f}({k}/{period:g})" for period, k in self.waves for f in ("cos", "sin")]

    def regressors(self, steps: np.ndarray) -> list[np.ndarray]:
        """Each harmonic's cosine and sine at these steps, on a last axis."""
        angles = (2 * np.pi * k * (steps % period) / period for period, k in self.waves)
        return [np.stack([np.cos(angle), np.sin(angle)], -1) for angle in angles]

    def usable(self, lengths: np.ndarray) -> Float[np.ndarray, "series labels"]:
        """One for the regressors that each series is long enough for, and zero for the rest."""
        periods = np.repeat([period for period, _ in self.waves], 2)
        return (lengths[:, None] >= _LEAST_CYCLES * periods[None]).astype(float)


def periods_of(frequency: Frequency, given: Periods | None) -> Periods:
    """Those `given`; or else the day, the week and the year, where they span two steps or more."""
    if given is not None or frequency.unit == "step":
        return given or ()
    size = frequency.size
    if frequency.unit == "microsecond":
        spans = [DAY / size, 7 * DAY / size, _YEAR * DAY / size]
    else:
        spans = [12 / size] if frequency.unit == "month" else [5 / size, _YEAR * 5 / 7 / size]
    return tuple(span for span in spans if span >= 2)


def seasons_for(frequency: Frequency, given: Periods | None, length: int) -> Seasons:
    """Those of a table that spans `length` steps."""
    periods = periods_of(frequency, given)
    is_short = bool(periods) and periods[0] == int(periods[0]) <= _LONGEST_IN_THE_STATE
    drifting, waves = int(periods[0]) if is_short else None, []
    for i, period in enumerate(periods):
        if (i or not is_short) and length >= _LEAST_CYCLES * period:
            is_far_longer = i and period > 20 * periods[i - 1]
            count = _HARMONICS_OF_A_SECOND_SEASON if is_far_longer else _HARMONICS
            harmonics = range(1, int(period / 2 - 1e-9) + 1)[: 2 * count]
            # A harmonic that a shorter season has is left to that one.
            new = [k for k in harmonics if all(k * x % period for x in periods[:i])]
            waves += [(period, k) for k in new[:count]]
    return Seasons(drifting, tuple(waves), frequency.unit in ("microsecond", "weekday"))
