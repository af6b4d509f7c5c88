"""Public holidays as regressors, from the holidays package."""

import re
from typing import Any

import numpy as np

from kfjax._calendar.frequency import DAY, Frequency, Ticks
from kfjax._optional import require

_ALL = "holidays"


def _years(ticks: Ticks) -> range:
    first, last = np.array([ticks.min(), ticks.max()], "M8[us]").astype("M8[Y]").astype(int) + 1970
    return range(max(int(first) - 1, 1), min(int(last) + 2, 9999))


def _calendar(place: str, years: range) -> Any:
    require("holidays", "holidays=")
    import holidays

    country, _, region = place.upper().partition("-")
    try:
        # A fixed language, since the names label the coefficients in saved fits.
        return holidays.country_holidays(country, region or None, years, language="en_US")
    except NotImplementedError:
        raise ValueError(
            f"{place!r} is not a place in the holidays package. Write a country's code, and any "
            'region\'s after it, as in holidays="US" or holidays="GB-ENG".'
        ) from None


def _days(place: str, ticks: Ticks, frequency: Frequency) -> dict[str, list[int]]:
    """Each holiday's days, days off in lieu too. For steps of months, all go under one name."""
    calendar, found = _calendar(place, _years(ticks)), {}  # type: ignore[var-annotated]
    for day in sorted(calendar):
        names = {re.sub(r" \(.*\)$", "", name) for name in calendar.get_list(day)}
        for name in [_ALL] if frequency.unit == "month" else sorted(names):
            found.setdefault(name, []).append(int(np.datetime64(day, "us").astype(np.int64)))
    return found


def holiday_names(place: str, ticks: Ticks, frequency: Frequency) -> tuple[str, ...]:
    """The names of the holidays in the years around these times."""
    if frequency.unit == "step":
        raise ValueError("Holidays need dates, but the table's times are numbered steps.")
    return tuple(sorted(_days(place, ticks, frequency)))


def holiday_counts(
    place: str, names: tuple[str, ...], begins: Ticks, ends: Ticks, frequency: Frequency
) -> np.ndarray:
    """For each step and name, on a last axis, how many such days it touches."""
    days, first = _days(place, np.stack([begins, ends]), frequency), begins - begins % DAY
    if frequency.unit == "month":  # whichever day of it the row is dated
        first, ends = (
            x.astype("M8[us]").astype("M8[M]").astype("M8[us]").astype(np.int64)
            for x in (begins, ends)
        )
    else:
        step = frequency.size if frequency.unit == "microsecond" else DAY
        ends = first + max(step // DAY, 1) * DAY
    own = [days.get(name, []) for name in names]
    return np.stack([np.searchsorted(x, ends) - np.searchsorted(x, first) for x in own], -1)
