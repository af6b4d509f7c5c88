"""Reads times that are written as text or as numbers. One form is chosen for a whole column."""

import contextlib
import datetime
import functools
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kfjax._calendar.clock import CONVERTIBLE, Clock
from kfjax._calendar.frequency import DAY, Ticks

ORDERS = ("dmy", "mdy", "ymd")
_EPOCH, _MICROSECOND = datetime.datetime(1970, 1, 1), datetime.timedelta(microseconds=1)
_WHOLE = re.compile(r"([+-]?\d{1,18})(?:[.,]0*)?")
_THREE_NUMBERS = re.compile(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d{1,4})\.?(?:(?:T|,? +)(\d.*))?")
_CLOCK = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d))?")
_YEAR = r"(?P<year>\d{4})"
_PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}(?:[-/]|[- ]?M)(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/.]{_YEAR}",
        rf"{_YEAR}[-/ ]?Q(?P<quarter>[1-4])",
        rf"Q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
        rf"{_YEAR}[- ]?W(?P<week>\d\d?)",
        r"(?P<name>[a-z]{3,9})\.?[-/ ]'?(?P<year>\d\d)",
    )
]


class Times(NamedTuple):
    """A column of times."""

    ticks: Ticks
    dated: bool
    utc: bool = False  # whether the ticks are instants, rather than what a clock showed
    instants: Ticks | None = None  # of times that came with a zone
    clock: Clock | None = None  # the local one, if the ticks are instants


def zoned(shown: Ticks, instants: Ticks, zone: str | None = None) -> Times:
    """Times with a zone. Days are held as the clock has `shown` them, and hours as instants."""
    if np.ptp(shown % DAY):
        return Times(instants, True, True, instants, Clock.of(zone, shown, instants))
    return Times(shown, True, False, instants)


def instants_in(zone: datetime.tzinfo, clock: Ticks, fold: int = 0) -> Ticks:
    """When a zone's clock shows these times; one that it skips moves on with the clock.

    With a `fold` of one, it is the second time that the clock shows them, if it goes back.
    """
    distinct, index = np.unique(clock, return_inverse=True)
    moments = np.clip(distinct.astype("M8[us]"), *CONVERTIBLE).tolist()
    offsets = [zone.utcoffset(moment.replace(fold=fold)) for moment in moments]
    return clock - np.array(offsets, "m8[us]").astype(np.int64)[index]


def shown(tick: int, dated: bool) -> str:
    """A time, for a message."""
    return str(np.datetime_as_string(np.datetime64(int(tick), "us"), "auto") if dated else tick)


def _ticks(moments: Sequence[datetime.datetime]) -> Ticks:
    return np.array([(x.replace(tzinfo=None) - _EPOCH) // _MICROSECOND for x in moments], np.int64)


def from_integers(numbers: Ticks, as_steps: bool) -> Times:
    """Numbered steps, unless all are dates such as 20240131, 202401, 202452 or 20244."""
    low, high = int(numbers.min()), int(numbers.max())
    forms: list[Callable[[int], datetime.datetime]] = []
    if 18_000_000 < low <= high < 22_000_000:
        forms = [lambda x: datetime.datetime(x // 10_000, x // 100 % 100, x % 100)]
    elif 180_000 < low <= high < 220_000:
        forms = [
            lambda x: datetime.datetime(x // 100, x % 100, 1),
            lambda x: datetime.datetime.fromisocalendar(x // 100, x % 100, 1),
        ]
    elif 18_000 < low < high - 4 and high < 22_000:
        forms = [lambda x: datetime.datetime(x // 10, 3 * (x % 10) - 2, 1)]
    for form in () if as_steps else forms:
        distinct, index = np.unique(numbers, return_inverse=True)
        with contextlib.suppress(ValueError):
            ticks = _ticks([form(x) for x in distinct.tolist()])[index]
            if form is not forms[0]:
                note = f'{high} was read as a year and a week. If it numbers a step, pass freq="1".'
                warnings.warn(note, stacklevel=2)
            return Times(ticks, True)
    if max(-low, high) >= 2**61:
        raise ValueError(f"The times reach {max(low, high, key=abs)}. Number them from zero.")
    return Times(numbers.astype(np.int64), False)


def from_serials(texts: Sequence[str], zero: datetime.datetime) -> Times | None:
    """The dates, if all the texts count 22,000 to 59,999 days from a spreadsheet's `zero`."""
    if not all(re.fullmatch(r"(2[2-9]|[3-5][0-9])[0-9]{3}([.,][0-9]*)?", text) for text in texts):
        return None
    days = np.array([float(text.replace(",", ".")) for text in texts]) - (_EPOCH - zero).days
    return Times(np.rint(days * 86_400).astype(np.int64) * 1_000_000, True)


def _year(digits: str) -> int:
    """A year of two digits is taken to be at most ten years ahead."""
    latest = datetime.date.today().year + 10
    return int(digits) if len(digits) > 2 else latest - (latest - int(digits)) % 100


def _in_words(text: str, default: datetime.datetime) -> datetime.datetime:
    from dateutil import parser

    class Calendar(parser.parserinfo):
        def convertyear(self, year: int, century_specified: bool = False) -> int:
            return year if century_specified else _year(str(year))

    with warnings.catch_warnings():
        warnings.simplefilter("error", parser.UnknownTimezoneWarning)
        try:
            return parser.parse(text, Calendar(), default=default)
        except (OverflowError, parser.UnknownTimezoneWarning) as error:
            raise ValueError(text) from error


def _period(parts: dict[str, Any]) -> datetime.datetime:
    year = _year(parts["year"])
    if "week" in parts:
        return datetime.datetime.fromisocalendar(year, int(parts["week"]), 1)
    if "name" in parts:
        return _in_words(f"1 {parts['name']} {year}", _EPOCH)
    month = int(parts["month"]) if "month" in parts else 3 * int(parts["quarter"]) - 2
    return datetime.datetime(year, month, 1)


@functools.lru_cache(maxsize=2**16)
def _day(first: str, second: str, third: str, order: str) -> datetime.datetime:
    parts = dict(zip("ymd" if len(first) == 4 else order, (first, second, third), strict=True))
    if len(parts["y"]) not in (2, 4):
        raise ValueError(parts["y"])
    return datetime.datetime(_year(parts["y"]), int(parts["m"]), int(parts["d"]))


@functools.lru_cache(maxsize=2**17)
def _clock(text: str) -> tuple[datetime.timedelta, datetime.tzinfo | None]:
    """The time since midnight, and any zone."""
    if found := _CLOCK.fullmatch(text):
        since = datetime.timedelta(
            0, 3600 * int(found[1]) + 60 * int(found[2]) + int(found[3] or 0)
        )
        if since > datetime.timedelta(1):
            raise ValueError(text)
        return since, None
    if not re.match(r"\d\d?(:\d\d| ?[ap]m)", text, re.IGNORECASE):
        raise ValueError(text)
    is_next_day = bool(re.match(r"24:00(?!:(?!00))", text))
    moment = _in_words("00" + text[2:] if is_next_day else text, _EPOCH)
    return moment.replace(tzinfo=None) - _EPOCH + datetime.timedelta(is_next_day), moment.tzinfo


def _moment(text: str, order: str) -> datetime.datetime:
    if found := _THREE_NUMBERS.fullmatch(text):
        first, _, second, third, clock = found.groups()
        if len(first) == 4:
            with contextlib.suppress(ValueError):
                return datetime.datetime.fromisoformat(text)
        day = _day(first, second, third, order)
        if not clock:
            return day
        since, zone = _clock(clock)
        return day + since if zone is None else (day + since).replace(tzinfo=zone)
    if found := re.fullmatch(r"(.*\d,?) 24:00(:00)?", text):
        return _moment(found[1].rstrip(","), order) + datetime.timedelta(1)
    for pattern in _PERIODS:
        if found := pattern.fullmatch(text):
            return _period(found.groupdict())
    if re.match(r"\d{8}T", text):
        return datetime.datetime.fromisoformat(text)
    # What is left must name its month, and give its own year.
    if not re.search(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", text, re.IGNORECASE):
        raise ValueError(text)
    moment = _in_words(text, datetime.datetime(4, 1, 1))
    if moment.year == 4:
        raise ValueError(text)
    return moment


def is_date(text: str) -> bool:
    """Whether this could be a date, other than one that is written as a bare number."""
    for order in ORDERS:
        with contextlib.suppress(ValueError):
            return bool(_moment(" ".join(text.split()), order))
    return False


def whole_numbers(texts: Sequence[str]) -> list[int] | None:
    """The texts' values, if all are whole numbers."""
    found = [_WHOLE.fullmatch(text.strip()) for text in texts]
    return [int(x[1]) for x in found if x] if all(found) else None


def is_time(text: str) -> bool:
    """Whether this could be a date or a step's number."""
    return bool(_WHOLE.fullmatch(text.strip())) or is_date(text)


def _likely_orders(texts: list[str]) -> tuple[str, ...]:
    # Far fewer days differ than times do.
    days = dict.fromkeys(text[:11] if text[10:11] == " " else text for text in texts)
    dates = [
        x for x in (_THREE_NUMBERS.fullmatch(day.strip()) for day in days) if x and len(x[1]) < 4
    ]
    if not dates:
        return ("ymd",)
    # A short year rarely comes first, unless with dashes or where that number changes least.
    if dates[0][2] == "-" or len({x[1] for x in dates}) < len({x[4] for x in dates}):
        return ("dmy", "ymd") if dates[0][2] == "." else ORDERS
    return ("dmy",) if dates[0][2] == "." else ORDERS[:2]  # no one puts the month first with points


def from_texts(
    texts: Sequence[str],
    order: str | None,
    as_steps: bool,
    place: Callable[[int], str],
    advice: str,
) -> Times:
    """The times of a column's distinct texts.

    `place` says where a text stands, and `advice` how to settle the order of day and month.
    """
    tidy = [" ".join(text.split()) for text in texts]
    whole = [bool(_WHOLE.fullmatch(text)) for text in tidy]
    if all(whole):
        return from_integers(np.array(whole_numbers(tidy)), as_steps)
    spans = [re.fullmatch(r"(\d{4})[-/](\d\d)", text) for text in tidy]
    if spans[1:] and all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in spans):
        return Times(np.array([int(text[:4]) for text in tidy]), False)  # fiscal years
    short = [_PERIODS[-1].fullmatch(text) for text in tidy]
    may_be_days = short[1:] and all(x and int(x["year"]) <= 31 for x in short)
    if may_be_days and len({x[:3] for x in tidy}) == 1:
        raise ValueError(
            f"{place(0)}: in {texts[0]!r} the number could be a day or a year. Write years with "
            "four digits."
        )
    readings, failures = [], []
    if 2 * sum(whole) > len(whole):
        failures.append(whole.index(False))
    for candidate in () if failures else (order,) if order else _likely_orders(tidy):
        moments: list[datetime.datetime] = []
        try:
            for text in tidy:
                moments.append(_moment(text, candidate))
            readings.append(moments)
        except ValueError:
            failures.append(len(moments))
    if not readings:
        bad = max(failures)
        fix = "Write dates as 2024-01-31, or number the steps with whole numbers."
        if is_date(tidy[bad]) and not any(whole):
            fix = f"All dates must have day and month in the same order. {advice}"
        raise ValueError(f"{place(bad)}: cannot read the time {texts[bad]!r}. {fix}")
    for index, (one, *others) in enumerate(zip(*readings, strict=True)):
        if other := next((x for x in others if x != one), None):
            raise ValueError(
                f"{place(index)}: the date {texts[index]!r} is ambiguous: it could be "
                f"{one:%d %B %Y} or {other:%d %B %Y}, and no other date shows which. {advice}"
            )
    offsets = [moment.utcoffset() for moment in readings[0]]
    known = [offset // _MICROSECOND for offset in offsets if offset is not None]
    if 0 < len(known) < len(offsets):
        bad = offsets.index(None)
        raise ValueError(
            f"{place(bad)}: {texts[bad]!r} has no time zone, though other times do. Give all of "
            "them one, or none."
        )
    clock = _ticks(readings[0])
    return zoned(clock, clock - np.array(known)) if known else Times(clock, True)
