"""Reads a file's distinct times, and places those of a clock in a time zone."""

import re
import warnings
import zoneinfo
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kfjax._calendar import dates
from kfjax._calendar.clock import Clock
from kfjax._calendar.frequency import DAY
from kfjax._files.reading.headings import TIME_NAMES, plain
from kfjax._files.reading.numbering import Numbering
from kfjax._files.reading.options import ReadOptions
from kfjax._files.reading.source import Source
from kfjax._files.reading.time_parts import composed
from kfjax._tables.data.rows import Rows

_TENTH = 100_000  # of a second


def _spreadsheet_dates(heading: str, times: Numbering, source: Source) -> dates.Times | None:
    """Dates that lost their format: a column headed as dates, with numbers such as 45322."""
    if heading not in TIME_NAMES or times.kind != pa.string():
        return None
    if found := dates.from_serials(list(times.codes), source.serial_zero):
        warnings.warn(
            f"The time {next(iter(times.codes))} was read as a spreadsheet's date, "
            f'{dates.shown(found.ticks[0], True)}. If it numbers a step, pass freq="1".',
            stacklevel=2,
        )
    return found


def _without_drift(times: dates.Times, drift: int) -> dates.Times:
    """A spreadsheet adds up times as floats, so round ones may be off by milliseconds."""
    if not (drift and times.dated):
        return times
    steps, rounded = np.diff(np.unique(times.ticks)), (times.ticks + _TENTH // 2) // _TENTH * _TENTH
    is_near = np.abs(rounded - times.ticks).max() <= drift
    if not (is_near and (steps % _TENTH).any()):
        return times
    # Short steps that are even, such as 1.001 s, are meant.
    shortest = 2 * drift if np.gcd.reduce(steps) <= drift else 50 * _TENTH
    return times._replace(ticks=rounded) if steps.max() > shortest else times


def read_times(
    times: Numbering,
    source: Source,
    options: ReadOptions,
    as_steps: bool,
    place: Callable[[int], str],
) -> dates.Times:
    """The distinct times, in the order of their codes. `place` says where each first stands."""
    roles, keys = source.roles, list(times.codes)
    heading = plain(source.header[roles.times[0]]) if roles.times and not roles.parts else ""
    if not roles.times and roles.headings != "times":
        return dates.Times(np.array(keys), False)
    if not as_steps and (serial := _spreadsheet_dates(heading, times, source)):
        return serial
    if roles.parts:
        keys = [composed(roles.parts, key) for key in keys]
    may_be_weeks = "week" in heading and not as_steps
    if may_be_weeks and all(re.fullmatch(r"(19|20)\d{4}", str(x)) for x in keys):
        keys = [f"{str(x)[:4]}-W{str(x)[4:]}" for x in keys]
    if isinstance(keys[0], str):
        advice = 'Pass date_order="dmy" for day first, mdy for month first, or ymd.'
        found = dates.from_texts(keys, options.date_order, as_steps, place, advice)
        return _without_drift(found, source.time_drift)
    if pa.types.is_integer(times.kind):
        return dates.from_integers(np.array(keys), as_steps)
    if zone := getattr(times.kind, "tz", None):
        clock = pc.local_timestamp(pa.array(keys, pa.timestamp("us", zone)))
        return dates.zoned(clock.cast(pa.int64()).to_numpy(), np.array(keys), zone)
    return dates.Times(np.array(keys), True)


def local_days(times: dates.Times, name: str) -> dates.Times:
    """Times that have a zone, by this zone's clock if that shows one time of day for them all."""
    if times.instants is None or not (times.utc or times.ticks[0] % DAY):  # plain days stay so
        return times
    zone = zoneinfo.ZoneInfo(name)
    clock = times.instants + Clock(zone).offset(times.instants)
    days = clock - clock % DAY + (clock % DAY).min()
    # Where a clock change skips that time of day, as some do midnight, it comes an hour later.
    is_daily = (days == clock) | (dates.instants_in(zone, days) == times.instants)
    return times._replace(ticks=days, utc=False, clock=None) if is_daily.all() else times


def in_zone(rows: Rows, zone: str, is_newest_first: bool) -> Rows:
    """The rows at the instants that a zone's clock showed their times.

    When the clock goes back, the file's order tells the two rows of a time apart.
    """
    first, second = (
        dates.instants_in(zoneinfo.ZoneInfo(zone), rows.ticks, fold) for fold in (0, 1)
    )
    repeated = rows.is_repeated()
    is_second = np.r_[repeated, False] if is_newest_first else np.r_[False, repeated]
    return rows._replace(ticks=np.where(is_second, np.maximum(first, second), first)).in_order()
