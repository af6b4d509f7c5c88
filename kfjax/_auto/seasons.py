"""The seasons of "auto": which a table has, and how each enters the model.

A season of a few months drifts, as a seasonal autoregression in the state. Any other would make
the state slow, so it is a profile that is taken out of the data first.
"""

from typing import NamedTuple

import numpy as np

from kfjax._auto.cycles import LEAST_CYCLES, MARCH_2000, Season
from kfjax._calendar.frequency import DAY, Frequency, Ticks

Periods = tuple[float, ...]  # in steps, the shortest first
_YEAR = 365.25
_LONGEST_IN_THE_STATE = 12
_FEWEST_RECENT = 256
_CYCLES_FOR_AN_ECHO = 8  # among the recent values
_FAR_LONGER, _FINE_PHASES, _LONGEST_FINE = 100, 24, 50


class Seasons(NamedTuple):
    """How "auto" treats a table's seasons. Saved fits have fields of these names."""

    periods: Periods  # those that the table is long enough for
    drifting: int | None  # the period of the seasonal autoregression, if that is the only season
    has_weather: bool  # whether the steps are short enough for departures that last, then fade
    recent: int  # how many of a series' last values show how it varies now

    @property
    def echoing(self) -> int:
        """The period of a profile whose latest cycles predict its next; or zero."""
        period = 0 if self.drifting else min(self.periods, default=0)
        return int(period) if not period % 1 and _CYCLES_FOR_AN_ECHO * period <= self.recent else 0

    def each(self, frequency: Frequency) -> list[Season]:
        """A year of hours has a phase for each day. A short, uneven period has several a step."""
        days = min(max(frequency.size // DAY, 1), 7) if frequency.unit == "microsecond" else 1

        def width(period: float) -> float:
            if period % 1 and period < (_LONGEST_IN_THE_STATE if days == 7 else _LONGEST_FINE):
                return period / max(_FINE_PHASES, 3 * int(period))
            return round(self.periods[0]) if period > _FAR_LONGER * self.periods[0] else 1

        year = _YEAR * 5 / 7 if (frequency.unit, frequency.size) == ("weekday", 1) else None
        return [
            Season(period, 5 / 7, 1, True)
            if period == year
            else Season(period, width(period), days)
            for period in self.periods
        ]


def periods_of(frequency: Frequency, given: Periods | None) -> Periods:
    """Those `given`; or else the day, the week and the year, where they span two steps or more."""
    if given is not None or frequency.unit == "step":
        return given or ()
    return tuple(span for span in named_periods(frequency).values() if span >= 2)


def named_periods(frequency: Frequency) -> dict[str, float]:
    """The steps of a day, a week and a year, where there are such."""
    size = frequency.size
    return {
        "microsecond": {
            "daily": DAY / size,
            "weekly": 7 * DAY / size,
            "yearly": _YEAR * DAY / size,
        },
        "weekday": {"weekly": 5 / size, "yearly": _YEAR * 5 / 7 / size},
        "month": {"yearly": 12 / size},
        "step": {},
    }[frequency.unit]


def seasons_for(frequency: Frequency, given: Periods | None, length: int) -> Seasons:
    """Those of a table that spans `length` steps."""
    periods, is_fine = periods_of(frequency, given), frequency.unit in ("microsecond", "weekday")
    is_short = len(periods) == 1 and periods[0] == int(periods[0]) <= _LONGEST_IN_THE_STATE
    drifting = int(periods[0]) if is_short and not is_fine else None
    return Seasons(
        tuple(period for period in periods if length >= LEAST_CYCLES * period),
        drifting,
        is_fine or (bool(periods) and not drifting),
        max(_FEWEST_RECENT, int(2 * max(periods[:2], default=0))),
    )


def steps_at(times: Ticks, frequency: Frequency) -> np.ndarray:
    """The steps from a fixed time. Those of several days keep their fraction, which is the day."""
    if frequency.unit != "microsecond":
        return frequency.steps_between(np.zeros(1, np.int64), times).astype(float)
    grain = min(frequency.size, DAY)
    return (times - MARCH_2000 * DAY) // grain / (frequency.size / grain)
