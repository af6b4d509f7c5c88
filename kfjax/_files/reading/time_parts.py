"""Times that are spread over several columns, such as a year and a month, or a date and an hour."""

import datetime
import re
from collections.abc import Sequence

# From the longest down. A quarter, a month and a week are ways to divide the year.
PARTS = ("year", "quarter", "month", "week", "day", "hour", "minute")
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)


def is_clock(cell: str) -> bool:
    """Whether this is a time of day alone."""
    return bool(_CLOCK.fullmatch(cell.strip()))


def is_day(cell: str) -> bool:
    """Whether a date has no time of day."""
    return ":" not in _without_midnight(cell)


def _without_midnight(cell: str) -> str:
    return re.sub(r"[ T]00:00:00(\.0*)?$", "", cell.strip())


def of_year(cell: str) -> tuple[str, int] | None:
    """The month or quarter, and its number, that a text such as "Mar", "M03" or "Q1" names."""
    text = cell.strip().rstrip(".").lower()
    if found := re.fullmatch(r"q(?:tr)? ?0?([1-4])|m(0?[1-9]|1[0-2])", text):
        return ("quarter", int(found[1])) if found[1] else ("month", int(found[2]))
    names = [i for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(text)]
    return ("month", names[0]) if len(text) >= 3 and names else None


def _number(cell: str) -> int:
    named = of_year(cell)
    return named[1] if named else int(re.sub(r"^[Ww]|[.,]0*$", "", cell.strip()))


def composed(kinds: Sequence[str], cells: Sequence[object]) -> str:
    """One text for a time whose parts are of these `kinds`: of `PARTS`, "date" or "clock"."""
    texts = dict(zip(kinds, map(str, cells), strict=True))
    try:
        parts = {kind: _number(x) for kind, x in texts.items() if kind in PARTS}
        if "date" in texts:
            day = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _without_midnight(texts["date"]))
        elif "week" in parts:
            day = str(datetime.date.fromisocalendar(parts["year"], parts["week"], 1))
        else:
            month = parts["month"] if "month" in parts else 3 * parts["quarter"] - 2
            day = str(datetime.date(parts["year"], month, parts.get("day", 1)))
    except (ValueError, OverflowError):
        return " / ".join(texts.values())  # which is then refused as a time, with its line
    if "hour" in parts:
        return f"{day} {parts['hour']:02}:{parts.get('minute', 0):02}"
    return f"{day} {texts['clock']}" if "clock" in texts else day
