"""The seasons that a frequency implies."""

from typing import NamedTuple

from kfjax._auto.text import Auto
from kfjax._calendar.frequency import DAY, Frequency

_YEAR = 365.25


def periods_of(frequency: Frequency) -> list[float]:
    """The day, the week and the year in steps, where they are seasons; the shortest first."""
    if frequency.unit == "step":
        return []
    size = frequency.size
    if frequency.unit == "microsecond":
        spans = [DAY / size, 7 * DAY / size, _YEAR * DAY / size]
    else:
        spans = [12 / size] if frequency.unit == "month" else [5 / size, _YEAR * 5 / 7 / size]
    return [span for span in spans if span >= 2]


def has_weather(frequency: Frequency) -> bool:
    """Whether the steps are short enough for departures that last a while and then fade."""
    return frequency.unit in ("microsecond", "weekday")


_LONGEST_IN_THE_STATE = 31
_HARMONICS, _HARMONICS_OF_A_SECOND_SEASON = 8, 4
LEAST_CYCLES = 1.5  # of data, for a season of harmonics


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
