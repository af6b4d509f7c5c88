"""Puts a table's rows on a regular grid of times, series by series."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._tables.dates import shown
from kfjax._tables.frequency import Frequency, Spacing, Ticks

MOST_STEPS = 10_000_000  # of one series, and of the gaps in a table that is nearly all gaps
_MOST_STEPS_PER_ROW = 100
_LAST_DATE = int(np.datetime64("9999-12-31", "us").astype(np.int64))


class Rows(NamedTuple):
    """A long table. Every name has at least one row."""

    names: list[Any]
    series: Ticks  # an index into `names`
    ticks: Ticks
    values: Float[np.ndarray, " rows"]
    dated: bool

    def in_order(self) -> "Rows":
        """The rows by series, then time."""
        change = np.diff(self.series)
        if ((change > 0) | ((change == 0) & (np.diff(self.ticks) >= 0))).all():
            return self
        order = np.lexsort((self.ticks, self.series))
        return self._replace(
            series=self.series[order], ticks=self.ticks[order], values=self.values[order]
        )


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
        raise ValueError(
            f"Series {name!r} has duplicate rows for {shown(time, rows.dated)} "
            f"({len(repeated):,} repeated in all). Drop or add up the duplicates; or, if a column "
            'tells the series apart, name it with id_col="NAME".'
        )


def _irregular(rows: Rows, row: int, frequency: Frequency) -> ValueError:
    time, where = shown(rows.ticks[row], rows.dated), "is not a weekday"
    if row and rows.series[row - 1] == rows.series[row]:
        earlier = shown(rows.ticks[row - 1], rows.dated)
        where = f"is not a whole number of steps of {frequency} after {earlier}"
    return ValueError(
        f"Series {rows.names[rows.series[row]]!r} has irregular spacing: {time} {where}. Correct "
        "or round the time (a month's trading day, to that month), or give the true step with "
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
    if (off_grid := frequency.later(first, anchors[series], positions) != ticks).any():
        raise _irregular(rows, int(off_grid.argmax()), frequency)

    seen = np.flatnonzero(~np.isnan(rows.values))
    offsets = np.searchsorted(seen, bounds)
    # A series with no values is one gap, at its last row.
    begins, ends, filled = bounds[1:] - 1, bounds[1:] - 1, np.diff(offsets) > 0
    begins[filled], ends[filled] = seen[offsets[:-1][filled]], seen[offsets[1:][filled] - 1]
    lengths = positions[ends] - positions[begins] + 1
    positions = (positions - positions[begins][series])[seen]
    panel = Panel(
        rows.names,
        frequency,
        ticks[begins],
        anchors,
        lengths,
        offsets,
        positions,
        rows.values[seen],
    )
    _check_size(panel, rows)
    return panel
