"""Puts a table's rows on a regular grid of times, series by series."""

import dataclasses
import re
import unicodedata
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._calendar.dates import shown
from kfjax._calendar.frequency import TRADING_DAYS, Frequency, Spacing, Ticks
from kfjax._tables.data.regressors import Column, Regressors, recoded

MOST_STEPS = 10_000_000  # of one series, and of the gaps in a table that is nearly all gaps
_MOST_STEPS_PER_ROW = 100
_LAST_DATE = int(np.datetime64("9999-12-31", "us").astype(np.int64))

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


def _listed(items: list[Any]) -> str:
    more = f" and {len(items) - _MOST_NAMED:,} more" * (len(items) > _MOST_NAMED)
    return ", ".join(map(repr, items[:_MOST_NAMED])) + more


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
            f"are kept apart: {_listed([x[:_MOST_NAMED] for x in groups.values()])}. If they are "
            "one series, spell them alike.",
            stacklevel=2,
        )


def check_filled(
    columns: list[Any], is_filled: np.ndarray, are_series: bool, needs_some: bool
) -> None:
    """Name the empty columns of values; in an error, if all are and the caller `needs_some`."""
    if not (empty := [name for name, x in zip(columns, is_filled, strict=True) if not x]):
        return
    subject = f"Columns {_listed(empty)} have" if empty[1:] else f"Column {empty[0]!r} has"
    fact = f"{subject} no values: every cell is empty or marked as missing."
    if needs_some and len(empty) == len(columns):
        raise ValueError(f'{fact} Fill in the values, or name their column with value_col="NAME".')
    if are_series:
        warnings.warn(f"{fact} Such a series gets no forecast.", stacklevel=2)


class Rows(NamedTuple):
    """A long table. Every name has at least one row."""

    names: list[Any]
    series: Ticks  # an index into `names`
    ticks: Ticks
    values: Float[np.ndarray, " rows"]
    dated: bool
    regressors: Regressors | None = None

    def taken(self, order: Ticks) -> "Rows":
        """Some of the rows."""
        x = self.regressors and self.regressors._replace(values=self.regressors.values[order])
        return Rows(
            self.names, self.series[order], self.ticks[order], self.values[order], self.dated, x
        )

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
        _check_duplicates(future)
        if is_shared:
            series = np.arange(len(self.names)).repeat(len(future.ticks))
            future = future.taken(np.tile(np.arange(len(future.ticks)), len(self.names)))
        else:
            places = {key_of(name): place for place, name in enumerate(self.names)}
            series = np.array([places.get(key_of(name), -1) for name in future.names])[
                future.series
            ]
        last, seen = np.full(len(self.names), np.iinfo(np.int64).min), ~np.isnan(self.values)
        last[self.series[seen]] = self.ticks[seen]
        future = future._replace(series=series).taken(
            np.flatnonzero((series >= 0) & (future.ticks > last[series]))
        )
        assert future.regressors is not None
        x = self.regressors._replace(
            values=np.vstack([self.regressors.values, future.regressors.values])
        )
        series, ticks = np.r_[self.series, future.series], np.r_[self.ticks, future.ticks]
        both = Rows(
            self.names,
            series,
            ticks,
            np.r_[self.values, np.full(len(future.ticks), np.nan)],
            self.dated,
            x,
        ).in_order()
        # Where the table has a row too, the future's comes second, and counts.
        is_replaced = (
            (np.diff(both.series) == 0)
            & (np.diff(both.ticks) == 0)
            & (both.ticks > last[both.series])[1:]
        )
        return both.taken(np.flatnonzero(~np.append(is_replaced, False)))


@dataclasses.dataclass(frozen=True)
class Panel:
    """Series that each run from their first observed value to their last."""

    names: list[Any]
    frequency: Frequency
    origins: Ticks
    anchors: Ticks
    lengths: Ticks
    # The observed values of series i are entries offsets[i] to offsets[i + 1].
    offsets: Ticks
    positions: Ticks
    values: Float[np.ndarray, " observed"]
    # The regressors of every row, and the `_key` of each, in order.
    regressors: Regressors | None = None
    keys: Ticks | None = None

    @property
    def owners(self) -> Ticks:
        """The series of each observed value."""
        return np.repeat(np.arange(len(self.names)), np.diff(self.offsets))

    def values_at(self, series: Ticks, positions: Ticks) -> np.ndarray:
        """NaN where none was observed."""
        return _looked_up(_key(self.owners, self.positions), self.values, _key(series, positions))

    def regressors_at(self, series: Ticks, positions: Ticks) -> np.ndarray:
        """On a last axis; NaN where they are missing."""
        if self.regressors is None or self.keys is None:
            return np.zeros((*positions.shape, 0))
        return _looked_up(self.keys, self.regressors.values, _key(series, positions))

    def upto(self, lengths: Ticks) -> "Panel":
        """The panel as it was when each series had at most that many steps."""
        kept = self.positions < lengths[self.owners]
        offsets, positions = np.r_[0, np.cumsum(kept)][self.offsets], self.positions[kept]
        ends = np.where(np.diff(offsets) > 0, np.r_[0, positions][offsets[1:]] + 1, 1)
        return dataclasses.replace(
            self, lengths=ends, offsets=offsets, positions=positions, values=self.values[kept]
        )

    def _place(self, series: int, position: int) -> tuple[str, str]:
        (time,) = self.times(np.array([series]), np.array([position]))
        return repr(self.names[series]), shown(time, self.frequency.unit != "step")

    def check_regressors(self, steps: int) -> None:
        """Refuse a missing regressor beside an observed value, or in the `steps` after the last."""
        if self.regressors is None:
            return
        owner, ahead = ragged(steps * (np.diff(self.offsets) > 0))
        for series, positions, fix in (
            (self.owners, self.positions, "Fill it in, or leave out the row."),
            (
                owner,
                self.lengths[owner] + ahead,
                'A forecast needs it: add the row to future="TABLE".',
            ),
        ):
            if len(bad := np.argwhere(~np.isfinite(self.regressors_at(series, positions)))):
                name, time = self._place(series[bad[0, 0]], positions[bad[0, 0]])
                column = self.regressors.columns[bad[0, 1]][0]
                raise ValueError(
                    f"Series {name} has no value of the regressor {column!r} for {time} "
                    f"({len(bad):,} missing in all). {fix}"
                )

    def check_positive(self, powers: np.ndarray | float) -> None:
        """Refuse a value that a Box-Cox transform with its series' power cannot take."""
        if np.all(powers == 1):
            return
        own = np.broadcast_to(powers, len(self.names))[self.owners]
        if (bad := (own != 1) & ((self.values < 0) | ((own == 0) & (self.values == 0)))).any():
            name, time = self._place(self.owners[bad.argmax()], self.positions[bad.argmax()])
            raise ValueError(
                f"Series {name} is {self.values[bad.argmax()]:g} at {time}, which its transform "
                'cannot take. Fit these rows with transform="auto", which leaves it as it is.'
            )

    def times(self, series: Ticks, positions: Ticks) -> Ticks:
        """The time of each step."""
        return self.frequency.later(self.origins[series], self.anchors[series], positions)

    def padded(self, members: Ticks, size: int, length: int) -> Float[np.ndarray, "size length 1"]:
        """These series as a batch, with NaN for gaps, after their ends and in spare places."""
        owner, within = ragged(np.diff(self.offsets)[members])
        entries = self.offsets[members][owner] + within
        y = np.full((size, length, 1), np.nan)
        y[owner, self.positions[entries], 0] = self.values[entries]
        return y

    def check_horizon(self, steps: int) -> None:
        """Refuse a forecast whose times could not be written down."""
        last = self.times(np.arange(len(self.names)), self.lengths - 1).max(keepdims=True)
        end = np.array([2**62 if self.frequency.unit == "step" else _LAST_DATE])
        if steps > MOST_STEPS or steps > self.frequency.steps_between(last, end)[0]:
            raise ValueError(
                f"A horizon of {steps:,} steps of {self.frequency} is too long: the limits "
                f"are {MOST_STEPS:,} steps and the year 9999. Ask for fewer steps."
            )


def _key(series: Ticks, positions: Ticks) -> Ticks:
    """A number that sorts as the pair does."""
    return (series.astype(np.int64) << 32) + np.clip(positions + 1, 0, 2**32 - 1)


def _looked_up(keys: Ticks, values: np.ndarray, wanted: Ticks) -> np.ndarray:
    places = np.searchsorted(keys, wanted)
    padded = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
    return padded[np.where(np.append(keys, -1)[places] == wanted, places, -1)]


def ragged(counts: Ticks) -> tuple[Ticks, Ticks]:
    """For runs of these lengths laid end to end, each entry's run and its place in that run."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def _check_kind(rows: Rows, frequency: Frequency) -> None:
    if rows.dated == (frequency.unit == "step"):
        kinds = ("dates", "numbered steps") if rows.dated else ("numbered steps", "dates")
        raise ValueError(
            f"The table's times are {kinds[0]}, but the frequency {frequency} is for {kinds[1]}. "
            "Give times of that kind, or another frequency."
        )


def _check_duplicates(rows: Rows) -> None:
    repeated = np.flatnonzero((np.diff(rows.series) == 0) & (np.diff(rows.ticks) == 0))
    if len(repeated):
        name, time = rows.names[rows.series[repeated[0]]], rows.ticks[repeated[0]]
        raise DuplicateRowsError(
            f"Series {name!r} has duplicate rows for {shown(time, rows.dated)} "
            f"({len(repeated):,} repeated in all).",
            int(time),
        )


def _irregular(rows: Rows, row: int, frequency: Frequency) -> ValueError:
    time, where = shown(rows.ticks[row], rows.dated), "is not a weekday"
    if row and rows.series[row - 1] == rows.series[row]:
        earlier = shown(rows.ticks[row - 1], rows.dated)
        where = f"is not a whole number of steps of {frequency} after {earlier}"
    return ValueError(
        f"Series {rows.names[rows.series[row]]!r} has irregular spacing: {time} {where}. Correct "
        "or round the time, or give the true step with "
        'freq="STEP". kf.ContinuousModel takes times that are truly irregular.'
    )


def _check_size(panel: Panel, rows: Rows) -> None:
    longest, total = int(panel.lengths.argmax()), panel.lengths.sum(dtype=float)
    allowed = max(MOST_STEPS, _MOST_STEPS_PER_ROW * len(rows.ticks))
    if panel.lengths[longest] > MOST_STEPS or total > allowed:
        length = panel.lengths[longest]
        first, last = panel.times(np.array([longest] * 2), np.array([0, length - 1]))
        raise ValueError(
            f"Series {panel.names[longest]!r} runs from {shown(first, rows.dated)} to "
            f"{shown(last, rows.dated)}, which is {length:,} steps of {panel.frequency}. The "
            f"limits are {MOST_STEPS:,} for a series and {allowed:,} for these rows, which make "
            f"{total:,.0f}. Look for a mistyped time, or use a longer step."
        )


def inferred_frequency(chunks: Iterable[Rows], dated: bool) -> Frequency:
    """The step of a table whose chunks each have their rows in order."""
    spacing = Spacing(dated)
    for rows in chunks:
        spacing.add(rows.series, rows.ticks)
    return spacing.frequency()


def on_grid(rows: Rows, frequency: Frequency | None) -> Panel:
    """The panel of rows that are in order. The frequency is inferred if it is not given."""
    _check_duplicates(rows)
    if frequency is None:
        frequency = inferred_frequency([rows], rows.dated)
    _check_kind(rows, frequency)
    series, ticks, every = rows.series, rows.ticks, np.arange(len(rows.names) + 1)
    bounds = np.searchsorted(series, every)
    anchors, first = frequency.anchors(ticks, bounds[:-1]), ticks[bounds[:-1]][series]
    positions = frequency.steps_between(first, ticks)
    off_grid = frequency.later(first, anchors[series], positions) != ticks
    if (is_trading := np.isin(anchors, TRADING_DAYS)).any():  # a holiday may have moved the day
        is_new = np.r_[True, (np.diff(series) != 0) | (np.diff(positions) > 0)]
        off_grid &= ~(is_trading[series] & is_new & frequency.is_whole_steps(first, ticks))
    if off_grid.any():
        raise _irregular(rows, int(off_grid.argmax()), frequency)

    seen = np.flatnonzero(~np.isnan(rows.values))
    offsets = np.searchsorted(seen, bounds)
    # A series with no values is one gap, at its last row.
    begins, ends, filled = bounds[1:] - 1, bounds[1:] - 1, np.diff(offsets) > 0
    begins[filled], ends[filled] = seen[offsets[:-1][filled]], seen[offsets[1:][filled] - 1]
    lengths = positions[ends] - positions[begins] + 1
    positions = positions - positions[begins][series]
    panel = Panel(
        rows.names,
        frequency,
        ticks[begins],
        anchors,
        lengths,
        offsets,
        positions[seen],
        rows.values[seen],
        rows.regressors,
        rows.regressors and _key(series, positions),
    )
    _check_size(panel, rows)
    return panel
