"""The local clock of times that are held as instants."""

import contextlib
import datetime
import zoneinfo
from typing import NamedTuple

import numpy as np

from kfjax._calendar.frequency import DAY, Ticks

CONVERTIBLE = np.array(["0001-01-03", "9999-12-29"], "M8[us]")  # to any zone, as Python's times


def _offsets_in(zone: datetime.tzinfo, instants: Ticks) -> Ticks:
    distinct, index = np.unique(instants, return_inverse=True)
    moments = np.clip(distinct.astype("M8[us]"), *CONVERTIBLE).tolist()
    offsets = [x.replace(tzinfo=datetime.UTC).astimezone(zone).utcoffset() for x in moments]
    return np.array(offsets, "m8[us]").astype(np.int64)[index]


class Clock(NamedTuple):
    """A zone's clock; or, with no zone, one that keeps each offset from UTC until the next."""

    zone: zoneinfo.ZoneInfo | None
    changes: Ticks = np.zeros(1, np.int64)  # the first instant with each offset
    offsets: Ticks = np.zeros(1, np.int64)

    @classmethod
    def of(cls, name: str | None, shown: Ticks, instants: Ticks) -> "Clock":
        """That of the named zone, if there is one; or else one that has `shown` these times."""
        with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            return cls(zoneinfo.ZoneInfo(name or ""))
        distinct, first = np.unique(instants, return_index=True)
        offsets = shown[first] - distinct
        is_new = np.r_[True, np.diff(offsets) != 0]
        return cls(None, distinct[is_new], offsets[is_new])

    def offset(self, instants: Ticks) -> Ticks:
        """How far the clock is ahead of UTC."""
        if self.zone is None:
            return self.offsets[np.searchsorted(self.changes[1:], instants, side="right")]
        # A zone is slow to ask, so it is asked of single times only on the days when it changes.
        days = instants - instants % DAY
        found, later = (_offsets_in(self.zone, x) for x in (days, days + DAY))
        changes = found != later
        found[changes] = _offsets_in(self.zone, instants[changes])
        return found
