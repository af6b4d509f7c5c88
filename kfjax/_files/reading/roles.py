"""Decides which of a file's columns hold the ids, the times, the values and the regressors."""

import collections
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from kfjax._calendar.dates import is_date, is_time, whole_numbers
from kfjax._files.reading import headings, time_parts
from kfjax._files.reading.headings import find, holds_text, not_found, plain
from kfjax._files.reading.options import ReadOptions
from kfjax._tables.data.regressors import as_names

_VAGUE_TIME_NAMES = ("day", "week", "month", "quarter", "year", "step", "t")
_MOST_ID_COLUMNS, _MOST_CANDIDATES = 4, 12
Places = tuple[int, ...]
# From the columns of the time and some others: those cells of every row at the first few times.
CrossSection = Callable[[Places, Places], list[tuple[str, ...]]]


class Roles(NamedTuple):
    """Column numbers. With no times in the columns or the headings, the rows are numbered."""

    ids: Places
    times: Places
    values: list[int]
    headings: Literal["ids", "times", "nothing"]  # what those of the values stand for
    regressors: Places = ()
    parts: tuple[str, ...] = ()  # what each of several `times` is, and then any such heading

    def describe(self, header: list[str], has_exposure: bool = False) -> str:
        """The layout, in words."""
        split = len(self.regressors) - has_exposure
        ids, times, values, regressors, exposure = (
            " and ".join(repr(header[i]) for i in own)
            for own in (*self[:3], self.regressors[:split], self.regressors[split:])
        )
        if self.headings == "times" and self.times:
            words = f"a row for each year in {times}, and a column for each {self.parts[-1]}"
            words += f", with ids in {ids}" * bool(ids)
        elif self.headings == "times":
            words = f"a row for each series, with ids in {ids}"
        elif self.headings == "ids":
            words = "a column for each series, " + (
                f"with times in {times}" if times else "numbered by row"
            )
        else:
            words = f"ids in {ids}, times in {times}, values in {values}"
        words += f", regressors in {regressors}" * bool(regressors)
        return words + f", exposures in {exposure}" * has_exposure


def _note(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def identifying(section: list[tuple[str, ...]], candidates: Places) -> Places | None:
    """The first, fewest columns that tell apart the rows of each time of a `CrossSection`.

    They must come again at other times, as ids do and measurements do not.
    """
    widest = max(collections.Counter(row[0] for row in section).values(), default=0)
    places = range(1, min(len(candidates), _MOST_CANDIDATES) + 1)
    for count in range(_MOST_ID_COLUMNS + 1):
        for chosen in itertools.combinations(places, count):
            keys = [tuple(row[i] for i in chosen) for row in section]
            distinct = {(row[0], key) for row, key in zip(section, keys, strict=True)}
            if (
                len(distinct) == len(keys)
                and all(map(all, keys))
                and len(set(keys)) <= 1.5 * widest
            ):
                return tuple(candidates[i - 1] for i in chosen)
    return None


class _Finder:
    """The choices so far, and the columns that are left."""

    def __init__(self, header: list[str], sample: list[list[str]], options: ReadOptions):
        self.header, self.taken = header, list[int | None]()
        gaps = set(options.missing_codes)
        self.sample = [["" if x.strip() in gaps else x for x in cells] for cells in sample]
        self.regressors = self._named(options.regressors, None, "regressors")
        self.regressors += self._named(options.exposure, None, "exposure")
        self.ids = self._named(options.id_col, options.remembered[0], "id_col")
        self.times = self._named(options.time_col, options.remembered[1], "time_col")
        self.values = self._named(options.value_col, options.remembered[2], "value_col")
        self.parts: tuple[str, ...] = ()

    def _named(
        self, given: str | Sequence[str] | None, earlier: str | Sequence[str] | None, argument: str
    ) -> Places:
        """The columns that the user chose now, which must be there, or for the fit."""
        names = as_names(earlier if given is None else given)
        if argument in ("id_col", "regressors") and len(names) == 1 and names[0] not in self.header:
            names = tuple(name.strip() for name in names[0].split(","))
        found = [find(self.header, (name,), self.taken) for name in names]
        if None in found and given is not None:
            raise not_found(
                self.header, f"There is no column {names[found.index(None)]!r} left", argument
            )
        return () if None in found else self.take(*found)

    def take(self, *places: int | None) -> Places:
        self.taken += places
        return tuple(i for i in places if i is not None)

    def by_name(self, names: tuple[str, ...]) -> int | None:
        return find(self.header, names, self.taken)

    @property
    def rest(self) -> list[int]:
        return [
            i
            for i, name in enumerate(self.header)
            if i not in self.taken and not headings.is_index(name)
        ]

    def repeats(self, places: Sequence[int]) -> bool:
        """Whether two of the first rows are the same in these columns."""
        rows = list(zip(*(self.sample[i] for i in places), strict=True))
        return len(set(rows)) < len(rows)

    def names(self, places: Sequence[int]) -> list[str]:
        return [self.header[i] for i in places[:10]]


def _by_rows(found: _Finder, section: CrossSection) -> Roles | None:
    """The layout with a row for each series, if the headings are times."""
    header, sample = list(map(headings.as_time, found.header)), found.sample
    others = [i for i in found.rest if i or found.ids]
    across = [i for i in others if is_time(header[i]) or not holds_text(sample[i])]
    # Headings that are bare numbers may be years, or ids.
    has_names = (
        found.ids or not is_time(sample[0][0]) or any(is_date(header[i]) for i in across[-1:])
    )
    if not (len(across) > 1 and has_names and all(is_time(header[i]) for i in across)):
        return None
    labels = tuple(range(across[0]))
    ids = found.ids or (len(labels) > 1 and identifying(section((), labels), labels)) or (0,)
    return Roles(ids, (), across, "times")


def _by_years(found: _Finder) -> Roles | None:
    """The layout with a row for each year, if the headings are its months or quarters."""
    within = {i: x[0] for i in found.rest if (x := time_parts.of_year(found.header[i]))}
    years = whole_numbers(found.sample[found.times[0]]) if len(found.times) == 1 else None
    is_whole = list(within.values()) in (["month"] * 12, ["quarter"] * 4)
    if not (is_whole and years and min(years) > 1000 and max(years) < 3000) or found.values:
        return None
    found.take(*within)
    ids = found.ids or found.take(*[i for i in found.rest if holds_text(found.sample[i])][:1])
    if found.rest:
        _note(f"Columns were left out: {found.names(found.rest)}.")
    return Roles(ids, found.times, list(within), "times", (), ("year", next(iter(within.values()))))


def _from_the_year_down(found: _Finder) -> dict[str, int]:
    """The columns of a time that begins with its year, if that is divided further."""
    year, sample = found.by_name(("year", "yr")), found.sample
    if year is None or not whole_numbers(sample[year]):
        return {}
    parts = {kind: found.by_name((kind,)) for kind in time_parts.PARTS[1:5]}
    if (period := found.by_name(("period",))) is not None and (
        named := time_parts.of_year(sample[period][0])
    ):
        parts[named[0]] = period
    usable = {
        kind: i
        for kind, i in parts.items()
        if i is not None and (whole_numbers(sample[i]) or time_parts.of_year(sample[i][0]))
    }
    for kinds in (("month", "day"), ("week",), ("month",), ("quarter",)):
        if usable.keys() >= set(kinds):
            return {"year": year} | {kind: usable[kind] for kind in kinds}
    return {}


def _time_of_day(found: _Finder, day: Places) -> dict[str, int]:
    """The columns that divide a day, if a series has several rows in one."""
    sample = found.sample
    parts = {
        kind: i
        for kind in ("hour", "minute")
        if (i := found.by_name((kind, f"{kind}ending"))) is not None and whole_numbers(sample[i])
    }
    clocks = [i for i in found.rest if all(map(time_parts.is_clock, sample[i]))]
    parts = {"clock": clocks[0]} if clocks else parts if "hour" in parts else {}
    labels = [i for i in found.rest if i not in parts.values() and holds_text(sample[i])]
    varies = any(len(set(sample[i])) > 1 for i in parts.values())
    is_split = found.repeats([*day, *found.ids, *labels]) and varies
    is_one_moment = (
        parts and not found.repeats([*found.ids, *labels]) and len(set(sample[day[-1]])) == 1
    )
    return parts if is_split or is_one_moment else {}


def _is_regular(found: _Finder, place: int) -> bool:
    """Whether a column of whole numbers could number the steps."""
    if (numbers := whole_numbers(found.sample[place])) is None:
        return False
    has_ids = found.ids or any(holds_text(found.sample[i]) for i in found.rest)
    steps = [b - a for a, b in itertools.pairwise(sorted(set(numbers)))]
    is_even = not steps or (
        2 * steps.count(min(steps)) > len(steps) and not any(x % min(steps) for x in steps)
    )
    return bool(has_ids) or (is_even and len(set(numbers)) == len(numbers))


def _find_times(found: _Finder) -> None:
    sample, free = found.sample, [i for i in range(len(found.header)) if i not in found.taken]
    parts: dict[str, int] = {}
    if not found.times:
        dated = next((i for i in free if is_date(sample[i][0])), None)
        parts = _from_the_year_down(found) if dated is None else {}
        first = next((i for i in free[:1] if _is_regular(found, i)), None)
        choices = [dated, found.by_name(_VAGUE_TIME_NAMES), first]
        found.times = found.take(
            *(list(parts.values()) or [i for i in choices if i is not None][:1])
        )
    cell = sample[found.times[0]][0] if found.times else ""
    is_day = is_date(cell) or bool(whole_numbers([cell]) and len(cell.strip()) == 8)
    ends_in_a_day = "day" in parts or (not parts and is_day and time_parts.is_day(cell))
    if ends_in_a_day and (finer := _time_of_day(found, found.times)):
        parts = (parts or {"date": found.times[0]}) | finer
        found.times += found.take(*finer.values())
    found.parts = tuple(parts)
    if parts or is_day:  # what else is named as a part of the time only repeats it
        rest = found.rest if len(found.rest) > 1 else []
        found.take(*(i for i in rest if plain(found.header[i]) in time_parts.PARTS))


def _counts_rows(found: _Finder, place: int) -> bool:
    numbers = whole_numbers(found.sample[place]) or []
    time = found.times[:1] or (found.rest or [place])[:1]
    is_count = len(numbers) > 2 and all(b == a + 1 for a, b in itertools.pairwise(numbers))
    return is_count and len(set(found.sample[time[0]])) > 1


def _text_ids(found: _Finder, texts: list[int], section: CrossSection) -> Places:
    """Where no time comes twice, a column that varies may be only a remark on one series."""
    repeats = found.repeats(found.times)
    likely = tuple(i for i in texts if repeats or len(set(found.sample[i])) == 1)
    if len(likely) < 2:
        return likely
    if (chosen := identifying(section(found.times, likely), likely)) is None:
        raise ValueError(
            f"It is not clear which of {found.names(texts)} holds the ids. Name it with "
            'id_col="NAME"; or, for a single series, pass value_col="NAME".'
        )
    return chosen or likely[:1]


def likeliest_value(header: list[str], sample: list[list[str]], places: Sequence[int]) -> int:
    """By its heading, or else the column that takes the most different values."""
    named = [i for i in places if plain(header[i]) in headings.VALUE_NAMES]
    return named[0] if named else max(places, key=lambda i: len(set(sample[i])))


def _wide(found: _Finder, numbers: list[int], texts: list[int]) -> Roles:
    header, seen = found.header, set()
    if parts := [header[i] for i in numbers if plain(header[i]) in time_parts.PARTS[:5]]:
        raise ValueError(
            f"Column {parts[0]!r} looks like part of a date, not a series. Put the whole time in "
            'one column and remove the others, or pick the series with value_col="NAME".'
        )
    for i, name in enumerate(header):
        is_unnamed = i and i not in found.times and not name
        if is_unnamed and any(cell.strip() for cell in found.sample[i]):
            raise ValueError(f"Column {i + 1} has values but no heading. Give the series a name.")
        if name in seen and not headings.is_index(name):
            raise ValueError(f"Two columns are named {name!r}. Give each series its own name.")
        seen.add(name)
    if texts and numbers:
        _note(
            f"Columns of text were left out: {found.names(texts)}. To use them, pass "
            f'regressors="{",".join(found.names(texts))}".'
        )
    others = [header[i] for i in numbers if plain(header[i]) not in headings.VALUE_NAMES]
    if 0 < len(others) < len(numbers) and not found.repeats(found.times):
        _note(
            f"Each column of numbers is forecast as a series. If the others explain the values, "
            f'pass regressors="{",".join(others[:10])}".'
        )
    if not found.times:
        _note(
            "No column of times was found, so the rows are numbered from 1. If there is one, "
            'pass time_col="NAME".'
        )
    return Roles((), found.times, numbers or texts, "ids", found.regressors, found.parts)


def find_roles(
    header: list[str], sample: list[list[str]], options: ReadOptions, section: CrossSection
) -> Roles:
    """The roles, from the user's choices, the headings, and the first rows of each column."""
    found = _Finder(header, sample, options)
    sample, time = found.sample, None if found.times else found.by_name(headings.TIME_NAMES)
    if time is not None and not (
        time_parts.is_clock(sample[time][0]) or time_parts.of_year(sample[time][0])
    ):
        found.times = found.take(time)
    if not found.ids and (place := found.by_name(headings.ID_NAMES)) is not None:
        found.ids = found.take(place)
        if _counts_rows(found, place) and not all(is_time(header[i]) for i in found.rest):
            _note(
                f"Column {header[place]!r} only counts the rows. If it holds ids, pass "
                f'id_col="{header[place]}".'
            )
            found.ids = ()
    if not found.times and (roles := _by_rows(found, section)):
        return _without_regressors(roles, found)
    _find_times(found)
    texts = [i for i in found.rest if holds_text(sample[i])]
    if not found.times and (found.ids or texts or time is not None or options.is_future):
        raise not_found(header, "No column of times was found", "time_col")
    if options.is_future:
        return Roles(found.ids, found.times, [], "nothing", found.regressors, found.parts)
    if roles := _by_years(found):
        return _without_regressors(roles, found)

    numbers, values = [i for i in found.rest if i not in texts], found.values
    if not values and (found.ids or (texts and found.repeats(found.times))):
        values = found.take(found.by_name(headings.VALUE_NAMES))
    ids = found.ids
    if not ids and texts and (len(numbers) == 1 or values):
        ids = _text_ids(found, [i for i in texts if i not in values], section)
    candidates = numbers or [i for i in texts if i not in ids]
    if not values and ids and len(candidates) == 1:
        values = (candidates[0],)
    if not values and (ids or not candidates):
        likeliest = header[likeliest_value(header, sample, candidates)] if candidates else "NAME"
        raise not_found(
            header, "It is not clear which column holds the values", "value_col", likeliest
        )
    if not values:
        return _wide(found, numbers, texts)
    return Roles(
        ids, found.times, list(values), "nothing" if ids else "ids", found.regressors, found.parts
    )


def _without_regressors(roles: Roles, found: _Finder) -> Roles:
    if found.regressors:
        raise ValueError("Regressors need a row for each time, but this file's headings are times.")
    return roles
