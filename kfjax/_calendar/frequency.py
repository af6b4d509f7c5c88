"""The spacing of a table's times. A time is a tick: a whole number, or microseconds from 1970."""

import collections
import dataclasses
import re
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

Ints = Int[np.ndarray, "..."]  # counts, indices or codes
Ticks = Ints  # times
DAY = 86_400_000_000  # in ticks
# The anchors of series that are dated on each month's first weekday, or its last.
TRADING_DAYS = _FIRST_WEEKDAY, _LAST_WEEKDAY = 0, 32
_Unit = Literal["step", "microsecond", "weekday", "month"]
# From the longest down, within each unit.
_SUFFIXES: dict[str, tuple[_Unit, int]] = {
    "y": ("month", 12),
    "q": ("month", 3),
    "mo": ("month", 1),
    "b": ("weekday", 1),
    "w": ("microsecond", 7 * DAY),
    "d": ("microsecond", DAY),
    "h": ("microsecond", DAY // 24),
    "min": ("microsecond", 60_000_000),
    "s": ("microsecond", 1_000_000),
    "ms": ("microsecond", 1000),
    "us": ("microsecond", 1),
    "": ("step", 1),
}
_PANDAS = {"M": "mo", "MS": "mo", "ME": "mo", "QS": "q", "QE": "q", "YS": "y", "YE": "y"}


def _tabulated(function: Callable[[Ints], Ints], x: Ints) -> Ints:
    """Calendar arithmetic is slow, and a table's rows span few days."""
    if not x.size or np.ptp(x) > x.size:
        return function(x)
    return function(np.arange(low := x.min(), x.max() + 1))[x - low]


def _month_of(days: Ints) -> Ints:
    return _tabulated(lambda x: x.astype("M8[D]").astype("M8[M]").astype(np.int64), days)


def _first_day(months: Ints) -> Ints:
    return _tabulated(lambda x: x.astype("M8[M]").astype("M8[D]").astype(np.int64), months)


def _weekday(days: Ints) -> Ints:
    """From zero for Monday; 1970 began on a Thursday."""
    return (days + 3) % 7


def _calendar(ticks: Ticks) -> tuple[Ints, Ints, Bool[np.ndarray, "..."]]:
    """The month, the day of the month, and whether that is its last."""
    days = ticks // DAY
    months = _month_of(days)
    return months, days - _first_day(months) + 1, days + 1 == _first_day(months + 1)


def _trading_days(ticks: Ticks) -> tuple[Bool[np.ndarray, "..."], Bool[np.ndarray, "..."]]:
    """Whether each time is a weekday that could be its month's first, and its last."""
    days, (months, day, _) = ticks // DAY, _calendar(ticks)
    is_weekday = _weekday(days) < 5
    return is_weekday & (day <= 5), is_weekday & (_first_day(months + 1) - days <= 5)


class Frequency(NamedTuple):
    """One step of a table's series."""

    unit: _Unit
    size: int

    @classmethod
    def parse(cls, given: str | int) -> "Frequency":
        """Read a `freq` argument."""
        found = re.fullmatch(r"(\d{0,18}) ?([A-Za-z]*)(-[A-Z]{3})?", str(given).strip())
        if found and (found[1] or found[2]):
            unit, size = _SUFFIXES.get(_PANDAS.get(found[2], found[2].lower()), ("step", 0))
            size *= int(found[1] or 1)
            if 0 < size < (12_000 if unit in ("month", "weekday") else 2**60):
                return cls(unit, size)
        raise ValueError(
            f"{given!r} is not a frequency. Write a count and one of y, q, mo, w, d, b (weekdays), "
            'h, min, s, ms and us, such as freq="15min"; or a whole number for numbered steps.'
        )

    def __str__(self) -> str:
        return next(
            f"{self.size // size}{suffix}"
            for suffix, (unit, size) in _SUFFIXES.items()
            if unit == self.unit and self.size % size == 0
        )

    def _units(self, ticks: Ticks) -> Ints:
        if self.unit == "month":
            return _month_of(ticks // DAY)
        if self.unit == "weekday":
            week, day = np.divmod(ticks // DAY + 3, 7)  # as in `_weekday`
            return 5 * week + np.minimum(day, 4)
        return ticks

    def steps_between(self, origin: Ticks, ticks: Ticks) -> Ints:
        """Whole steps from `origin` to `ticks`."""
        return (self._units(ticks) - self._units(origin)) // self.size

    def is_whole_steps(self, origin: Ticks, ticks: Ticks) -> Bool[np.ndarray, "..."]:
        """Whether those steps leave none of the unit over."""
        return (self._units(ticks) - self._units(origin)) % self.size == 0

    def later(self, origin: Ticks, anchor: Ints, steps: Ints) -> Ticks:
        """The time `steps` after `origin`; a monthly one falls on day `anchor`, or the last."""
        units = self._units(origin) + steps * self.size
        if self.unit == "month":
            days = np.minimum(_first_day(units) + np.maximum(anchor, 1), _first_day(units + 1)) - 1
            weekday = _weekday(days)
            days = days - np.where(anchor == _LAST_WEEKDAY, np.maximum(weekday - 4, 0), 0)
            days = days + np.where((anchor == _FIRST_WEEKDAY) & (weekday > 4), 7 - weekday, 0)
        elif self.unit == "weekday":
            days = units // 5 * 7 + units % 5 - 3
        else:
            return units
        return days * DAY + origin % DAY

    def days_of(self, ticks: Ticks, dated: str) -> tuple[Ticks, Ticks]:
        """The midnights that begin and end the days of the steps with this "start" or "end"."""
        is_end = dated == "end"
        if self.unit == "month":  # whichever day of the month the row is dated
            months = self._units(ticks) - is_end * (self.size - 1)
            return _first_day(months) * DAY, _first_day(months + self.size) * DAY
        if self.unit == "microsecond" and self.size < DAY:
            first = (ticks - is_end * self.size) // DAY * DAY
            return first, first + DAY
        day = ticks // DAY * DAY
        if self.unit == "weekday":
            other = self.later(day, day, np.array(-1 if is_end else 1))
            first, last = (other + DAY, day) if is_end else (day, other - DAY)
            return (day, day + DAY) if self.size == 1 else (first, last + DAY)
        first = day - is_end * (self.size // DAY - 1) * DAY
        return first, first + self.size // DAY * DAY

    def likely_dating(self, ticks: Ticks) -> str:
        """The "end" for steps dated as a month or a week usually ends, and otherwise "start"."""
        if self.unit == "month":
            return "end" if (_calendar(ticks)[1] >= 25).all() else "start"
        is_weeks = self.unit == "microsecond" and self.size % (7 * DAY) == 0
        return "end" if is_weeks and (_weekday(ticks // DAY) >= 4).all() else "start"

    def anchors(self, ticks: Ticks, starts: Ints) -> Ints:
        """Each series' day of the month, which is 31 for month ends; or one of `TRADING_DAYS`."""
        if self.unit != "month":
            return np.ones(len(starts), np.int64)
        _, day, is_last = _calendar(ticks)
        latest = np.maximum.reduceat(np.where(is_last, 0, day), starts)
        anchors = np.where(
            is_last[starts], np.where(latest >= day[starts], latest, 31), day[starts]
        )
        own = np.repeat(anchors, np.diff(starts, append=len(ticks)))
        varies = np.logical_or.reduceat((day != own) & ~(is_last & (day < own)), starts)
        for anchor, flags in zip(
            TRADING_DAYS, _trading_days(ticks) if varies.any() else (), strict=False
        ):
            anchors = np.where(varies & np.logical_and.reduceat(flags, starts), anchor, anchors)
        return anchors


def _counted(values: Ints) -> dict[int, int]:
    found, counts = np.unique(values, return_counts=True)
    return dict(zip(found.tolist(), counts.tolist(), strict=True))


def _usual(counts: dict[int, int]) -> int:
    """The shortest interval that is common: a stray time must not set a finer step."""
    most = max(counts.values())
    return min(size for size, count in counts.items() if 2 * count > most)


@dataclasses.dataclass
class Spacing:
    """A tally of the intervals between neighbouring rows, which may be fed in chunks."""

    dated: bool
    ticks: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    months: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    has_weekends: bool = False

    def add(self, series: Ints, ticks: Ticks) -> None:
        """Count rows that are sorted by series, then time."""
        intervals = np.diff(ticks)
        counts = (np.diff(series) == 0) & (intervals > 0)
        self.ticks.update(_counted(intervals[counts]))
        if not self.dated:
            return
        self.has_weekends = self.has_weekends or bool((_weekday(ticks // DAY) > 4).any())
        counts &= (intervals >= 24 * DAY) & (intervals % DAY == 0)
        if counts.any():
            months, day, is_last = _calendar(ticks)
            change = np.diff(day)
            aligned = ((change >= 0) | is_last[1:]) & ((change <= 0) | is_last[:-1])
            aligned &= intervals >= 28 * DAY
            for flags in _trading_days(ticks):
                aligned |= flags[1:] & flags[:-1]
            self.months.update(_counted(np.diff(months)[counts & aligned]))

    def frequency(self) -> Frequency:
        """The step that the intervals suggest."""
        if not self.dated:
            return Frequency("step", _usual(self.ticks) if self.ticks else 1)
        if not self.ticks:
            raise ValueError(
                "No series has two times. If the wrong column was taken for the ids, name the "
                'right one with id_col="NAME"; otherwise give the spacing, such as freq="1mo".'
            )
        if 2 * self.months.total() > self.ticks.total():
            return Frequency("month", _usual(self.months))
        step = _usual(self.ticks)
        if step == DAY and not self.has_weekends and self.ticks[3 * DAY] >= 2:
            return Frequency("weekday", 1)
        return Frequency("microsecond", step)
