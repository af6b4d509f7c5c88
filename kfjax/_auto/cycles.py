"""A season as cycles of phases, so that each phase can be compared from one cycle to the next."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._auto.running import Series, ratio
from kfjax._calendar.frequency import Ints

LEAST_CYCLES = 1.5  # of data, to tell a season from what happened once
# With days counted from 1 March 2000, this offset puts each 29 February at a year's end.
_LEAP_OFFSET = 0.875
MARCH_2000, _THURSDAY = 11_017, 3  # in days from 1 January 1970; and the weekday of that
_LEAST_SPAN = 20


class Cells(NamedTuple):
    """The cycle and the phase of each step of each series."""

    cycle: Ints
    phase: Ints
    phases: int

    def totals(self, z: Series) -> Float[np.ndarray, "series cycles phases"]:
        """Of the values in each cell. `z` may stop before the last step."""
        cycle, phase = self.cycle[:, : z.shape[1]], self.phase[:, : z.shape[1]]
        shape = len(z), int(cycle.max()) + 1, self.phases
        cell = np.ravel_multi_index((np.arange(len(z))[:, None], cycle, phase), shape)
        return np.bincount(cell.ravel(), np.nan_to_num(z).ravel(), np.prod(shape)).reshape(shape)

    def means(self, z: Series) -> Float[np.ndarray, "series cycles phases"]:
        """NaN in a cell that has no value."""
        return ratio(self.totals(z), self.totals(1.0 - np.isnan(z)), np.nan)

    def spread(self, profile: np.ndarray) -> np.ndarray:
        """At each step, the entry for its phase."""
        return np.take_along_axis(profile, self.phase, 1)


class Season(NamedTuple):
    """A period that is not whole has several calendars, which say where its odd steps go."""

    period: float  # in steps
    width: float  # the steps of one phase
    days: int  # of one step, on any of which a cycle may begin
    is_by_date: bool = False  # a year of weekdays, whose phases are the dates, weekends too

    @property
    def phases(self) -> int:
        """The odd steps share the last of them."""
        return int(self._in_phases)

    @property
    def _in_phases(self) -> float:
        return round(self.period / self.width, 9)

    @property
    def span(self) -> int:
        """The steps over which a moving average has none of the season."""
        cycles = np.ceil(_LEAST_SPAN / self.period) if self.width < 1 else 1
        return round(cycles * self.period)

    @property
    def calendars(self) -> Float[np.ndarray, "calendars 2"]:
        """A period and an offset for each. The last has no odd steps, as 52 weeks have none."""
        period, offsets = self._in_phases, np.arange(self.days) + _LEAP_OFFSET
        uneven = [(period, offset / self.days) for offset in offsets if period != self.phases]
        return np.array([*uneven, (self.phases, 0)])

    def cells(self, steps: Series, calendar: Ints) -> Cells:
        """For steps that are counted from the same time in every table."""
        period, offset = self.calendars[calendar].T[..., None]
        if self.is_by_date:
            weeks, weekday = np.divmod(steps + _THURSDAY, 5)
            steps = 7 * weeks + weekday - _THURSDAY - MARCH_2000
        elif self.width != 1:
            steps = steps // self.width
        cycle, phase = np.divmod(steps + offset, period)
        cycle = (cycle - cycle[:, :1]).astype(int)
        return Cells(cycle, np.minimum(phase.astype(int), self.phases - 1), self.phases)
