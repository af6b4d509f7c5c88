"""The seasons that a frequency implies."""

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
