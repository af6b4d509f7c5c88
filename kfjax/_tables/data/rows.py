"""A long table's rows as arrays, and the checks that need no grid of times."""

import re
import unicodedata
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._calendar.clock import Clock
from kfjax._calendar.dates import shown
from kfjax._calendar.frequency import Ints, Ticks
from kfjax._tables.data.regressors import Column, Regressors, recoded

_PADDING = re.compile(r"(?<![\d.,])0+(?=\d)")
_MOST_NAMED = 5


class DuplicateRowsError(ValueError):
    """A series has two rows for the time `tick`."""

    def __init__(self, fact: str, tick: int):
        super().__init__(
            f"{fact} Drop or add up the duplicates; or, if a column tells the series apart, name "
            'it with id_col="NAME".'
        )
        self.fact, self.tick = fact, tick


def key_of(name: Any) -> str | tuple[str, ...]:
    """An id as text, so that one from Parquet's integers is found in a CSV file."""
    return tuple(map(str, name)) if isinstance(name, tuple) else str(name)


def _loose(name: Any) -> Any:
    if isinstance(name, tuple):
        return tuple(map(_loose, name))
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    text = " ".join(text.split()).rstrip(" .\N{IDEOGRAPHIC FULL STOP}")
    return _PADDING.sub("", text) if "0" in text else text


def listed(items: list[Any], width: int | None = None) -> str:
    """The first few, each cut to `width` characters, for a message."""
    more = f" and {len(items) - _MOST_NAMED:,} more" * (len(items) > _MOST_NAMED)
    return ", ".join(repr(x)[:width] for x in items[:_MOST_NAMED]) + more


def note_similar_ids(names: list[Any]) -> None:
    """They may be one series that was typed in two ways, but only the user can know."""
    if isinstance(names[0], int):
        return
    # Hashes, since a second copy of millions of ids may not fit in memory.
    hashes = np.fromiter((hash(_loose(name)) for name in names), np.int64, len(names))
    _, index, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    groups: dict[int, list[Any]] = {}
    for i in np.flatnonzero(counts[index] > 1).tolist():
        groups.setdefault(index[i], []).append(names[i])
    if groups:
        warnings.warn(
            "Some ids differ only in case, width, spaces, leading zeros or a final point, and "
            f"are kept apart: {listed([x[:_MOST_NAMED] for x in groups.values()])}. If they are "
            "one series, spell them alike.",
            stacklevel=2,
        )


def check_filled(
    columns: list[Any], is_filled: np.ndarray, are_series: bool, needs_some: bool
) -> None:
    """Name the empty columns of values; in an error, if all are and the caller `needs_some`."""
    if not (empty := [name for name, x in zip(columns, is_filled, strict=True) if not x]):
        return
    subject = f"Columns {listed(empty)} have" if empty[1:] else f"Column {empty[0]!r} has"
    fact = f"{subject} no values: every cell is empty or marked as missing."
    if needs_some and len(empty) == len(columns):
        raise ValueError(f'{fact} Fill in the values, or name their column with value_col="NAME".')
    if are_series:
        warnings.warn(f"{fact} Such a series gets no forecast.", stacklevel=2)


class Rows(NamedTuple):
    """A long table. Every name has at least one row."""

    names: list[Any]
    series: Ints  # an index into `names`
    ticks: Ticks
    values: Float[np.ndarray, " rows"]
    dated: bool
    regressors: Regressors | None = None
    clock: Clock | None = None  # the local one, if the ticks are instants

    def taken(self, order: Ints) -> "Rows":
        """Some of the rows."""
        x = self.regressors and self.regressors._replace(values=self.regressors.values[order])
        series, ticks, values = self.series[order], self.ticks[order], self.values[order]
        return self._replace(series=series, ticks=ticks, values=values, regressors=x)

    def is_repeated(self) -> np.ndarray:
        """For each row but the last, whether the next has the same series and time."""
        return (np.diff(self.series) == 0) & (np.diff(self.ticks) == 0)

    def in_order(self) -> "Rows":
        """The rows by series, then time."""
        change = np.diff(self.series)
        if ((change > 0) | ((change == 0) & (np.diff(self.ticks) >= 0))).all():
            return self
        return self.taken(np.lexsort((self.ticks, self.series)))

    def recoded(self, known: tuple[Column, ...]) -> "Rows":
        """With the regressors in terms of a fit's columns."""
        return self._replace(regressors=self.regressors and recoded(self.regressors, known))

    def with_future(self, future: "Rows", is_shared: bool) -> "Rows":
        """With the regressors of the `future` rows after each series' last value.

        A future that `is_shared` has one series, which serves all.
        """
        assert self.regressors is not None and future.regressors is not None
        if future.dated != self.dated:
            raise ValueError(
                "The future's times must be dates, or numbered steps, as the table's are."
            )
        check_duplicates(future)
        if is_shared:
            series = np.arange(len(self.names)).repeat(len(future.ticks))
            future = future.taken(np.tile(np.arange(len(future.ticks)), len(self.names)))
        else:
            places = {key_of(name): place for place, name in enumerate(self.names)}
            found = np.array([places.get(key_of(name), -1) for name in future.names])
            series = found[future.series]
        last, seen = np.full(len(self.names), np.iinfo(np.int64).min), ~np.isnan(self.values)
        last[self.series[seen]] = self.ticks[seen]
        later = np.flatnonzero((series >= 0) & (future.ticks > last[series]))
        assert future.regressors is not None
        x = np.vstack([self.regressors.values, future.regressors.values[later]])
        both = self._replace(
            series=np.r_[self.series, series[later]],
            ticks=np.r_[self.ticks, future.ticks[later]],
            values=np.r_[self.values, np.full(len(later), np.nan)],
            regressors=self.regressors._replace(values=x),
        ).in_order()
        # Where the table has a row too, the future's comes second, and counts.
        is_replaced = both.is_repeated() & (both.ticks > last[both.series])[1:]
        return both.taken(np.flatnonzero(~np.append(is_replaced, False)))


def check_duplicates(rows: Rows) -> None:
    """Refuse rows, in order, of which two have the same series and time."""
    repeated = np.flatnonzero(rows.is_repeated())
    if len(repeated):
        name, time = rows.names[rows.series[repeated[0]]], rows.ticks[repeated[0]]
        raise DuplicateRowsError(
            f"Series {name!r} has duplicate rows for {shown(time, rows.dated)} "
            f"({len(repeated):,} repeated in all).",
            int(time),
        )
