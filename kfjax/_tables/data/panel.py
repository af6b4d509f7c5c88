"""Puts a table's rows on a regular grid of times, series by series."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from kfjax._calendar.clock import Clock
from kfjax._calendar.dates import shown
from kfjax._calendar.frequency import TRADING_DAYS, Frequency, Ints, Spacing, Ticks
from kfjax._tables.data.regressors import Regressors
from kfjax._tables.data.rows import Rows, check_duplicates

MOST_STEPS = 10_000_000  # of one series, and of the gaps in a table that is nearly all gaps
_MOST_STEPS_PER_ROW = 100
_LAST_DATE = int(np.datetime64("9999-12-31", "us").astype(np.int64))


@dataclasses.dataclass(frozen=True)
class Panel:
    """Series that each run from their first observed value to their last."""

    names: list[Any]
    frequency: Frequency
    origins: Ticks  # the time of each series' first step
    anchors: Ints  # see `Frequency.anchors`
    lengths: Ints  # in steps
    # The observed values of series i are entries offsets[i] to offsets[i + 1].
    offsets: Ints
    positions: Ints  # the step of each, counted from its origin
    values: Float[np.ndarray, " observed"]
    # The regressors of every row, and the `_key` of each, in order.
    regressors: Regressors | None = None
    keys: Ints | None = None
    clock: Clock | None = None  # the local one, if the times are instants

    @property
    def owners(self) -> Ints:
        """The series of each observed value."""
        return np.repeat(np.arange(len(self.names)), np.diff(self.offsets))

    def values_at(self, series: Ints, positions: Ints) -> np.ndarray:
        """NaN where none was observed."""
        return _looked_up(_key(self.owners, self.positions), self.values, _key(series, positions))

    def regressors_at(self, series: Ints, positions: Ints) -> np.ndarray:
        """On a last axis; NaN where they are missing."""
        if self.regressors is None or self.keys is None:
            return np.zeros((*positions.shape, 0))
        return _looked_up(self.keys, self.regressors.values, _key(series, positions))

    def constant_in(self, column: np.ndarray) -> list[Any]:
        """The series in which a column, with an entry for each observed value, never changes."""
        series = np.flatnonzero(np.diff(self.offsets))
        low, high = (x.reduceat(column, self.offsets[series]) for x in (np.minimum, np.maximum))
        return [self.names[i] for i in series[low == high].tolist()]

    def only(self, members: Ints) -> "Panel":
        """Some of the series, in their order."""
        places, x, keys = np.full(len(self.names), -1), self.regressors, self.keys
        places[members] = np.arange(len(members))
        if x is not None and keys is not None:
            series, positions = _pair(keys)
            kept = places[series] >= 0
            x, keys = x._replace(values=x.values[kept]), _key(places[series], positions)[kept]
        kept = places[self.owners] >= 0
        return Panel(
            [self.names[i] for i in members.tolist()],
            self.frequency,
            self.origins[members],
            self.anchors[members],
            self.lengths[members],
            np.r_[0, np.cumsum(np.diff(self.offsets)[members])],
            self.positions[kept],
            self.values[kept],
            x,
            keys,
            self.clock,
        )

    def upto(self, lengths: Ints) -> "Panel":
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
        future = self.lengths[owner] + ahead
        for series, positions, fix in (
            (self.owners, self.positions, "Fill it in, or leave out the row."),
            (owner, future, 'A forecast needs it: add the row to future="TABLE".'),
        ):
            if len(bad := np.argwhere(~np.isfinite(self.regressors_at(series, positions)))):
                name, time = self._place(series[bad[0, 0]], positions[bad[0, 0]])
                column = self.regressors.columns[bad[0, 1]][0]
                raise ValueError(
                    f"Series {name} has no value of the column {column!r} for {time} "
                    f"({len(bad):,} missing in all). {fix}"
                )

    def check_exposure(self) -> None:
        """Refuse a last regressor that is negative, or that is zero beside a count that is not."""
        assert self.regressors is not None and self.keys is not None
        (series, positions), exposure = _pair(self.keys), self.regressors.values[:, -1]
        counts = np.nan_to_num(self.values_at(series, positions))
        if (bad := (positions >= 0) & ((exposure < 0) | (exposure == 0) & (counts != 0))).any():
            name, time = self._place(series[bad.argmax()], positions[bad.argmax()])
            raise ValueError(
                f"Series {name} has the exposure {exposure[bad.argmax()]:g} at {time}. It must be "
                "positive, or zero beside a count of zero. Correct it, or leave out the row."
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

    def times(self, series: Ints, positions: Ints) -> Ticks:
        """The time of each step."""
        return self.frequency.later(self.origins[series], self.anchors[series], positions)

    def local_times(self, series: Ints, positions: Ints) -> Ticks:
        """What the local clock shows at each step."""
        times = self.times(series, positions)
        return times if self.clock is None else times + self.clock.offset(times)

    def clock_steps(self, series: Ints, positions: Ints) -> Ints:
        """The same steps, counted by the clock. It skips an hour in spring, and repeats one."""
        if self.clock is None or self.frequency.unit != "microsecond":
            return positions
        now, first = map(self.clock.offset, (self.times(series, positions), self.origins))
        moved = np.rint((now - first[series]) / self.frequency.size).astype(np.int64)
        return np.maximum(positions + moved, 0)

    def on_clock(self) -> "Panel":
        """The panel in `clock_steps`. A skipped step is a gap, and a repeated one is averaged."""
        if self.clock is None:
            return self
        every, owners, x = np.arange(len(self.names)), self.owners, self.regressors
        keys, values = _averaged(
            _key(owners, self.clock_steps(owners, self.positions)), self.values
        )
        (owners, positions), lengths = _pair(keys), np.ones_like(self.lengths)
        np.maximum.at(lengths, owners, positions + 1)
        if x is not None and self.keys is not None:
            series, steps = _pair(self.keys)
            # Categories cannot be averaged, so the first of two rows serves both.
            keys = _key(series, np.where(steps < 0, steps, self.clock_steps(series, steps)))
            keys, first = np.unique(keys, return_index=True)
            x = x._replace(values=x.values[first])
        offsets = np.searchsorted(owners, np.arange(len(every) + 1))
        grid = self.local_times(every, 0 * every), self.anchors, lengths, offsets, positions
        return Panel(self.names, self.frequency, *grid, values, x, x and keys)

    def span(self, steps: int) -> Ticks:
        """The first time of all, and the last of a forecast of so many `steps`."""
        ends = self.times(np.arange(len(self.names)), self.lengths - 1 + steps)
        return np.array([self.origins.min(), ends.max()])

    def padded(self, members: Ints, size: int, length: int) -> Float[np.ndarray, "size length 1"]:
        """These series as a batch, with NaN for gaps, after their ends and in spare places."""
        owner, within = ragged(np.diff(self.offsets)[members])
        entries = self.offsets[members][owner] + within
        y = np.full((size, length, 1), np.nan)
        y[owner, self.positions[entries], 0] = self.values[entries]
        return y

    def check_horizon(self, steps: int) -> None:
        """Refuse a forecast whose times could not be written down."""
        last = self.span(0)[1:]
        end = np.array([2**62 if self.frequency.unit == "step" else _LAST_DATE])
        if steps > MOST_STEPS or steps > self.frequency.steps_between(last, end)[0]:
            raise ValueError(
                f"A horizon of {steps:,} steps of {self.frequency} is too long: the limits "
                f"are {MOST_STEPS:,} steps and the year 9999. Ask for fewer steps."
            )


def _key(series: Ints, positions: Ints) -> Ints:
    """A number that sorts as the pair does."""
    return (series.astype(np.int64) << 32) + np.clip(positions + 1, 0, 2**32 - 1)


def _pair(keys: Ints) -> tuple[Ints, Ints]:
    return keys >> 32, (keys & (2**32 - 1)) - 1


def _averaged(keys: Ints, values: np.ndarray) -> tuple[Ints, np.ndarray]:
    """The distinct keys, and the mean of the values of each."""
    distinct, index, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return distinct, np.bincount(index, values) / counts


def _looked_up(keys: Ints, values: np.ndarray, wanted: Ints) -> np.ndarray:
    places = np.searchsorted(keys, wanted)
    padded = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
    return padded[np.where(np.append(keys, -1)[places] == wanted, places, -1)]


def ragged(counts: Ints) -> tuple[Ints, Ints]:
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
    check_duplicates(rows)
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
        rows.clock,
    )
    _check_size(panel, rows)
    return panel
