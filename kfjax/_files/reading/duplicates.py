"""Finds the flags that would read a file in which a series has two rows for one time."""

import contextlib
import zoneinfo

import numpy as np

from kfjax._calendar import dates
from kfjax._files.reading.headings import holds_text, is_index
from kfjax._files.reading.roles import identifying, likeliest_value
from kfjax._files.reading.source import Source
from kfjax._tables.data.rows import DuplicateRowsError

# One for each common time at which clocks go back.
_ZONES = (
    *("America/New_York", "Europe/London", "Europe/Paris", "Europe/Athens"),
    *("Australia/Sydney", "America/Santiago", "America/Mexico_City", "America/Sao_Paulo"),
)


def _zone_that_repeats(tick: int) -> str | None:
    for name in _ZONES:
        with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, OverflowError):
            first, second = (
                dates.instants_in(zoneinfo.ZoneInfo(name), np.array([tick]), fold)
                for fold in (0, 1)
            )
            if first < second:
                return name
    return None


def _id_flags(source: Source) -> str | None:
    roles, header = source.roles, source.header
    spent = {*roles.times, *roles.regressors, *(roles.values if len(roles.values) == 1 else ())}
    left = tuple(i for i, name in enumerate(header) if i not in spent and not is_index(name))
    if roles.headings == "times" or not (
        ids := identifying(source.cross_section(roles.times, left), left)
    ):
        return None
    flags = f'id_col="{",".join(header[i] for i in ids)}"'
    numbers = [
        i for i in (*roles.values, *left) if i not in ids and not holds_text(source.sample[i])
    ]
    if len(set(numbers)) > 1:
        candidates = roles.values if len(roles.values) == 1 else numbers
        chosen = likeliest_value(header, source.sample, candidates)
        flags += f' value_col="{header[chosen]}"'
    return flags if numbers and ids != roles.ids else None


def explained(error: DuplicateRowsError, source: Source, times: dates.Times) -> ValueError:
    """The error with the likeliest way out, if the file shows one."""
    if flags := _id_flags(source):
        return ValueError(f"{error.fact} Other columns seem to tell the series apart: pass {flags}")
    if times.dated and not times.utc and (zone := _zone_that_repeats(error.tick)):
        return ValueError(
            f"{error.fact} That hour comes twice when the clocks go back from daylight saving "
            f'time. Name the time zone of this clock change, such as timezone="{zone}"'
        )
    return error
