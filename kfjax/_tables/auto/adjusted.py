"""A piece as the models of "auto" see it: `_auto/adjusting`, on the series of each length."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax._auto import running
from kfjax._auto.adjusting.history import History, Method
from kfjax._auto.adjusting.patterns import Adjusted
from kfjax._auto.seasons import steps_at
from kfjax._batch.sizes import rounded
from kfjax._calendar.frequency import Ints
from kfjax._tables.data.panel import Panel
from kfjax._tables.design import Design, steps_of
from kfjax._tables.pieces import SHORTEST, Piece
from kfjax._tables.transforms import transformed


def method_of(design: Design, panel: Panel) -> Method:
    """The design, in the terms of `_auto`."""
    transforms = [functools.partial(transformed, power=power) for power in design.powers]
    seasons = design.seasons
    return Method(seasons, seasons.each(panel.frequency), transforms, design.powers[0] == 1)


def by_length(
    work: Callable[[History, Ints], Any], design: Design, panel: Panel, piece: Piece, ahead: int
) -> Any:
    """The arrays that `work` gives for the series at some places, joined and padded with zeros."""
    y, x = panel.padded(*piece)[..., 0], design.matrix(panel, piece, ahead)
    x = np.zeros((len(y), piece.length + ahead, 0)) if x is None else x
    exposure = design.exposures(panel, piece, ahead)
    exposure = np.ones(x.shape[:2]) if exposure is None else exposure[..., 0]
    rates = running.ratio(y, exposure[:, : piece.length], np.nan)
    steps = steps_at(panel.times(*steps_of(panel, piece, ahead)), panel.frequency)
    lengths, whole = panel.lengths[piece.members], None
    for length in np.unique(lengths)[::-1].tolist():
        places = np.flatnonzero(lengths == length)
        own = np.ix_(places, np.r_[:length, piece.length : piece.length + ahead])
        with np.errstate(all="ignore"):  # a series that has no log, say, is all NaN
            found = work(History(rates[places, :length], exposure[own], steps[own], x[own]), places)
        if whole is None:
            whole = jax.tree.map(lambda x: np.zeros((piece.size, *x.shape[1:]), x.dtype), found)
        for to, part in zip(jax.tree.leaves(whole), jax.tree.leaves(found), strict=True):
            to[(places, *map(slice, part.shape[1:]))] = part
    return whole


class Window(NamedTuple):
    """The steps of each series that its models run over. Closed ones at either end are left out."""

    y: np.ndarray  # (series, rows, 1), with NaN after each series
    rows: Ints  # the step of each row
    ends: Ints  # the step after the last value

    @classmethod
    def of(cls, y: np.ndarray, lengths: Ints, recent: int | None) -> "Window":
        """The `recent` values; or with None, every step from the first."""
        steps = np.arange(y.shape[1])
        lengths = np.pad(lengths, (0, len(y) - len(lengths)))
        y = np.where(steps < lengths[:, None], y, np.nan)
        kept = running.is_recent(y, recent or len(steps))
        starts, ends = kept.argmax(1) * (recent is not None), ((steps + 1) * kept).max(1)
        length = max(rounded(len(steps) if recent is None else (ends - starts).max()), SHORTEST)
        rows = starts[:, None] + np.arange(length)
        own = np.take_along_axis(y, np.minimum(rows, steps[-1]), 1)
        own = np.where(rows < ends[:, None], own, np.nan)
        own[np.isinf(y).any(1), 0] = np.inf  # however old, so that the series gets its status
        return cls(own[..., None], np.minimum(rows, steps[-1]), ends)

    def past(self, x: np.ndarray, later: int = 0) -> np.ndarray:
        """The rows of an array with steps on its second axis, and so many after the last value."""
        steps = np.hstack([self.rows, self.ends[:, None] + np.arange(later)])
        return x[np.arange(len(x))[:, None], np.minimum(steps, x.shape[1] - 1)]

    def data(self, design: Design, adjusted: Adjusted, power: float) -> np.ndarray:
        """What the models of one transform are given."""
        offsets = self.past(adjusted.offsets[:, design.powers.index(power)])
        return transformed(self.y, power) - offsets[..., None]


def recent_values(design: Design) -> int:
    """How many the models see. A regressor may have shown its effect long ago, so then all."""
    return np.iinfo(int).max if design.labels or not design.recent else design.recent
