"""What a column's heading and its first cells say of it."""

import re

from kfjax._files.reading.numbers import count_numbers

# The likeliest first.
ID_NAMES = ("unique_id", "id", "series_id", "series", "item_id")
TIME_NAMES = ("ds", "date", "datetime", "timestamp", "time", "period")
VALUE_NAMES = ("y", "value")


def plain(name: str) -> str:
    """A heading without its case and spacing."""
    return re.sub(r"[\s_-]+", "", name).casefold()


def as_time(heading: str) -> str:
    """A heading without the code that the World Bank adds, as in "2018 [YR2018]"."""
    return re.sub(r"\s*\[.*\]$", "", heading)


def is_index(name: str) -> bool:
    """Whether this is the unnamed index that pandas and R write."""
    return not name or bool(re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", name))


def find(header: list[str], names: tuple[str, ...], taken: list[int | None]) -> int | None:
    """The column that has the first of these names, among those not `taken`."""
    for name in names:
        found = [i for i, x in enumerate(header) if plain(x) == plain(name) and i not in taken]
        exact = [i for i in found if header[i] == name]
        if len(found) > 1 and len(exact) != 1:
            raise ValueError(f"Several columns are named {name!r}. Rename all but one.")
        if found:
            return (exact or found)[0]
    return None


def not_found(header: list[str], what: str, argument: str, likeliest: str = "NAME") -> ValueError:
    """The error for a column that the user must name."""
    listed = ", ".join(map(repr, header[:12])) + (", ..." if len(header) > 12 else "")
    return ValueError(f'{what} among {listed}. Name the column with {argument}="{likeliest}".')


def holds_text(cells: list[str]) -> bool:
    """Whether most are words, or any is a code such as 007."""
    filled = [cell for cell in cells if cell.strip()]
    is_code = any(re.fullmatch(r"\s*0\d+\s*", cell) for cell in filled)
    return is_code or 2 * count_numbers(filled) < len(filled)
