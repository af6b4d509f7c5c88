"""Decides which of a file's columns hold the ids, the times and the values."""

import re
import warnings
from typing import NamedTuple

from kfjax._files.numbers import count_numbers
from kfjax._files.options import ReadOptions
from kfjax._tables.dates import is_date, is_time

# The likeliest first.
_ID_NAMES = ("unique_id", "id", "series_id", "series", "item_id")
TIME_NAMES = ("ds", "date", "datetime", "timestamp", "time", "period")
_PARTS_OF_DATES = ("day", "week", "month", "quarter", "year")
_VAGUE_TIME_NAMES = (*_PARTS_OF_DATES, "step", "t")
_VALUE_NAMES = ("y", "value")


class Roles(NamedTuple):
    """Column numbers. Ids or times that have no column are the headings of the values."""

    id: int | None
    time: int | None
    values: list[int]

    def describe(self, header: list[str]) -> str:
        """The layout, in words."""
        if self.time is None:
            return f"a row for each series, with ids in {header[self.id or 0]!r}"
        if self.id is None:
            return f"a column for each series, with times in {header[self.time]!r}"
        chosen = (header[i] for i in (self.id, self.time, self.values[0]))
        return "ids in {!r}, times in {!r}, values in {!r}".format(*chosen)


def plain(name: str) -> str:
    """A heading without its case and spacing."""
    return re.sub(r"[\s_-]+", "", name).casefold()


def _is_index(name: str) -> bool:
    """Whether this is the unnamed index that pandas and R write."""
    return not name or bool(re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", name))


def _find(header: list[str], names: tuple[str, ...], taken: list[int | None]) -> int | None:
    for name in names:
        found = [i for i, x in enumerate(header) if plain(x) == plain(name) and i not in taken]
        exact = [i for i in found if header[i] == name]
        if len(found) > 1 and len(exact) != 1:
            raise ValueError(f"Several columns are named {name!r}. Rename all but one.")
        if found:
            return (exact or found)[0]
    return None


def _missing(header: list[str], what: str, argument: str) -> ValueError:
    listed = ", ".join(map(repr, header[:12])) + (", ..." if len(header) > 12 else "")
    return ValueError(f'{what} among {listed}. Name the column with {argument}="NAME".')


def _named(header: list[str], options: ReadOptions) -> list[int | None]:
    """The columns that the user chose."""
    chosen: list[int | None] = []
    for argument, earlier in zip(
        ("id_col", "time_col", "value_col"), options.remembered, strict=True
    ):
        name = getattr(options, argument)
        wanted = earlier if name is None else name
        chosen.append(None if wanted is None else _find(header, (wanted,), chosen))
        if name is not None and chosen[-1] is None:
            raise _missing(header, f"There is no column {name!r} left", argument)
    return chosen


def _holds_text(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    is_code = any(re.fullmatch(r"\s*0\d+\s*", cell) for cell in filled)  # such as 007
    return is_code or 2 * count_numbers(filled) < len(filled)


def _first(*choices: int | None) -> int | None:
    return next((choice for choice in choices if choice is not None), None)


def find_roles(header: list[str], sample: list[list[str]], options: ReadOptions) -> Roles:
    """The roles, from the user's choices, the headings, and the first rows of each column."""
    id_, time, value = _named(header, options)
    time = _first(time, _find(header, TIME_NAMES, [id_, value]))
    if id_ is None:
        id_ = _find(header, _ID_NAMES, [time, value])

    def rest() -> list[int]:
        return [i for i, name in enumerate(header) if i not in (id_, time) and not _is_index(name)]

    if time is None:
        others = [i for i in rest() if i or id_ is not None]
        across = [i for i in others if is_time(header[i]) or not _holds_text(sample[i])]
        # Headings that are bare numbers may be years, or ids.
        has_names = (
            id_ is not None
            or not is_time(sample[0][0])
            or any(is_date(header[i]) for i in across[-1:])
        )
        if len(across) > 1 and has_names and all(is_time(header[i]) for i in across):
            return Roles(id_ or 0, None, across)
        free = [i for i in range(len(header)) if i not in (id_, value)]
        time = _first(
            next((i for i in free if is_date(sample[i][0])), None),
            _find(header, _VAGUE_TIME_NAMES, [id_, value]),
            next((i for i in free[:1] if is_time(sample[i][0])), None),
        )
        if time is None:
            raise _missing(header, "No column of times was found", "time_col")
    texts = [i for i in rest() if i != value and _holds_text(sample[i])]
    numbers = [i for i in rest() if i not in texts]
    if id_ is None and texts and (len(numbers) == 1 or value is not None):
        # Where no time comes twice, a column that varies may be only a remark on one series.
        repeats = len(set(sample[time])) < len(sample[time])
        likely = [i for i in texts if repeats or len(set(sample[i])) == 1]
        if len(likely) == 1 and (len(texts) == 1 or not repeats):
            (id_,) = likely
        elif repeats or value is None:
            raise ValueError(
                f"It is not clear which of {[header[i] for i in texts[:10]]} holds the ids. Name "
                'it with id_col="NAME"; or, for a single series, pass value_col="NAME".'
            )
    if id_ is not None and value is None:
        candidates = numbers or texts
        only = candidates[0] if len(candidates) == 1 else None
        value = _first(_find(header, _VALUE_NAMES, [id_, time]), only)
    if value is None and (id_ is not None or not rest()):
        raise _missing(header, "It is not clear which column holds the values", "value_col")
    if value is not None:
        return Roles(id_, time, [value])

    if parts := [header[i] for i in numbers if plain(header[i]) in _PARTS_OF_DATES]:
        raise ValueError(
            f"Column {parts[0]!r} looks like part of a date, not a series. Put the whole time in "
            'one column and remove the others, or pick the series with value_col="NAME".'
        )
    seen: set[str] = set()
    for i, name in enumerate(header):
        if i and i != time and not name and any(cell.strip() for cell in sample[i]):
            raise ValueError(f"Column {i + 1} has values but no heading. Give the series a name.")
        if name in seen and not _is_index(name):
            raise ValueError(f"Two columns are named {name!r}. Give each series its own name.")
        seen.add(name)
    if texts and numbers:
        note = f"Columns of text were left out: {[header[i] for i in texts[:10]]}."
        warnings.warn(note, stacklevel=2)
    return Roles(None, time, numbers or texts)
