"""Public holidays as regressors, from the holidays package."""

import functools
import re
import warnings
from typing import Any

import numpy as np

from kfjax._calendar.frequency import DAY, Frequency, Ticks
from kfjax._optional import require

_ALL = "holidays"
Unseen = tuple[tuple[str, int], ...]  # holidays' names, and the next day of each


def _years(ticks: Ticks, margin: int) -> range:
    first, last = np.array([ticks.min(), ticks.max()], "M8[us]").astype("M8[Y]").astype(int) + 1970
    return range(max(int(first) - margin, 1), min(int(last) + margin + 1, 9999))


@functools.cache
def _codes(place: str) -> tuple[str, str | None]:
    """The country and any region, as the holidays package spells them."""
    require("holidays", "holidays=")
    import holidays

    country, _, region = place.partition("-")
    try:
        known = holidays.country_holidays(country.upper())
    except NotImplementedError:
        raise ValueError(
            f"{place!r} is not a place in the holidays package. Write a country's code, and any "
            'region\'s after it, as in holidays="US" or holidays="GB-ENG".'
        ) from None
    if not region:
        return country.upper(), None
    spelt = {x.casefold(): x for x in (*known.subdivisions, *known.subdivisions_aliases)}
    own = spelt.get(region.casefold(), region.upper())
    try:
        holidays.country_holidays(country.upper(), own)
    except NotImplementedError:
        regions = ", ".join(known.subdivisions) or "none"
        raise ValueError(
            f"{place!r} is not a place in the holidays package. The regions of {country.upper()} "
            f'are: {regions}. Correct the region, or write holidays="{country.upper()}".'
        ) from None
    return country.upper(), own


@functools.lru_cache(maxsize=1024)
def _calendar(place: str, year: int) -> tuple[Any, bool]:
    """One year's holidays, and whether the package knows them all."""
    codes = _codes(place)
    import holidays

    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        # A fixed language, since the names label the coefficients in saved fits.
        found = holidays.country_holidays(*codes, year, expand=False, language="en_US")
    return found, bool(found) and not any(x.category is UserWarning for x in doubts)


def note_uncovered(place: str, ticks: Ticks) -> None:
    """Warn of the years, from the first of these times to the last, that the calendar lacks."""
    if not (lacking := [x for x in _years(ticks, 0) if not _calendar(place, x)[1]]):
        return
    runs = np.split(lacking, np.flatnonzero(np.diff(lacking) > 1) + 1)
    years = " or ".join(f"{x[0]} to {x[-1]}" if len(x) > 1 else str(x[0]) for x in runs)
    warnings.warn(
        f"The holiday calendar of {place!r} does not cover {years}, so holidays then count as "
        'ordinary days. To mark them, give a column of your own in regressors="NAME".',
        stacklevel=2,
    )


def _days(place: str, ticks: Ticks, frequency: Frequency) -> dict[str, list[int]]:
    """Each holiday's days, days off in lieu too. For steps of months, all go under one name."""
    found: dict[str, list[int]] = {}
    for year in _years(ticks, 1):
        calendar = _calendar(place, year)[0]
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
    place: str, names: tuple[str, ...], times: Ticks, frequency: Frequency, dated: str
) -> np.ndarray:
    """For each step and name, on a last axis, how many such days it touches.

    `times` are by the local clock, and mark each step's "start" or its "end".
    """
    first, end = frequency.days_of(times, dated)
    days = _days(place, np.stack([first, end]), frequency)
    own = [days.get(name, []) for name in names]
    return np.stack([np.searchsorted(x, end) - np.searchsorted(x, first) for x in own], -1)


def unseen(place: str, ticks: Ticks, frequency: Frequency, dated: str) -> Unseen:
    """The holidays that none of these steps holds, if one of the next year's does."""
    ticks = np.unique(ticks)
    days = _days(place, ticks, frequency)
    is_seen = holiday_counts(place, tuple(days), ticks, frequency, dated).any(0)
    later = (ticks[-1] // DAY + np.arange(1, 367)).astype("M8[D]")
    later = later[np.is_busday(later) | (frequency.unit != "weekday")].astype(np.int64) * DAY
    coming = {name: np.intersect1d(days[name], later) for name in np.compress(~is_seen, [*days])}
    return tuple((str(name), int(own[0])) for name, own in coming.items() if len(own))


def note_unseen(holidays: Unseen, last: int) -> None:
    """Warn of those that a forecast reaches."""
    if names := [name for name, day in holidays if day <= last]:
        warnings.warn(
            "The forecast takes these holidays for ordinary days, since no fitted row held them: "
            f"{', '.join(names)}. Fit on a longer history, or mark all holidays in one column of "
            'regressors="NAME".',
            stacklevel=2,
        )
