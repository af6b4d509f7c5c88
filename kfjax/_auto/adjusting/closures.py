"""Finds the times at which a series is always zero, such as Sundays or before its launch."""

import numpy as np
from jaxtyping import Bool

from kfjax._auto.cycles import Cells
from kfjax._auto.running import Flags, Series, ratio

_CHANCE = 0.01  # that zeros which fall at random close some phase
_COMMON, _AT_A_LOW_POINT = 0.03, 0.7
_FEWEST_SINCE_A_LAUNCH, _ZEROS_SINCE_A_LAUNCH = 3, 0.25
_LONG_CLOSED = 8  # cycles


def _by_phase(cells: Cells, flags: np.ndarray) -> np.ndarray:
    return cells.totals(1.0 * flags).sum(1)


def _latest_zeros(y: Series, cells: Cells) -> np.ndarray:
    """The zeros that come after every other value of their phase."""
    last, (series, steps) = np.full((len(y), cells.phases), -1), np.nonzero(abs(y) > 0)
    np.maximum.at(last, (series, cells.phase[series, steps]), steps)
    return (y == 0) & (np.arange(y.shape[1]) > cells.spread(last)[:, : y.shape[1]])


def closed_phases(y: Series, cells: Cells, width: float) -> Bool[np.ndarray, "series phases"]:
    """Those whose latest values are a run of zeros that is too long to be chance.

    The chance of a zero is the higher of the phase's own before the run, and that of the other
    phases during it. So neither sparse sales nor a product that has ended is closed.
    """
    latest, seen = _latest_zeros(y, cells), ~np.isnan(y)
    run = _by_phase(cells, latest) / width
    first, (series, steps) = np.full(run.shape, y.shape[1] - 1), np.nonzero(latest)
    np.minimum.at(first, (series, cells.phase[series, steps]), steps)
    is_open = seen & (cells.spread(run)[:, : y.shape[1]] < 2)
    zeros, values = (
        np.take_along_axis(np.cumsum(x[:, ::-1], 1)[:, ::-1], first, 1)
        for x in (is_open & (y == 0), is_open)
    )
    own = ratio(_by_phase(cells, (y == 0) & ~latest), _by_phase(cells, seen & ~latest))
    chance = np.maximum((zeros + 1) / (values + 1), own)
    # Where zeros are common, a season's low point has many more than its other phases.
    chance = np.where(zeros > _COMMON * values, np.maximum(chance, _AT_A_LOW_POINT), chance)
    return (run >= 2) & (cells.phases * chance**run < _CHANCE)


def closed_together(y: Series, is_set: np.ndarray) -> Bool[np.ndarray, "series regressors"]:
    """The regressors that have only gone with zero, as a shop's holidays have.

    Each has too few rows to rule out chance, the more so beside the zeros of the others.
    """
    is_set = is_set[:, : y.shape[1]] & ~np.isnan(y)[..., None]
    is_silent = is_set.any(1) & ~(is_set & (y != 0)[..., None]).any(1)
    is_any = (is_set & is_silent[:, None]).any(2)
    chance = (((y == 0) & ~is_any).sum(1) + 1) / ((~np.isnan(y) & ~is_any).sum(1) + 1)
    choices = is_set.any(1).sum(1) * np.log(2)  # of which regressors are silent
    is_sure = choices + is_any.sum(1) * np.log(chance) < np.log(_CHANCE)
    return is_silent & (is_sure & (is_silent.sum(1) > 1))[:, None]


def still_closed(y: Series, cells: Cells, closed: np.ndarray) -> Bool[np.ndarray, "series phases"]:
    """Those of a fit's `closed` phases whose latest value, if they have any, is zero."""
    is_silent = _by_phase(cells, ~np.isnan(y)) == 0
    return closed & (is_silent | (_by_phase(cells, _latest_zeros(y, cells)) > 0))


def before_opening(y: Series, cells: Cells, width: float) -> Flags:
    """The zeros of a phase, such as Sunday, that was long closed and has now been open a while."""
    cycle, phase = (x[:, : y.shape[1]][:, ::-1] for x in (cells.cycle, cells.phase))
    back = Cells(cycle, phase, cells.phases)
    earliest = _latest_zeros(y[:, ::-1], back)
    has_opened = closed_phases(y[:, ::-1], back, width)
    has_opened &= _by_phase(back, earliest) >= _LONG_CLOSED * width
    has_opened &= _by_phase(cells, abs(y) > 0) >= _FEWEST_SINCE_A_LAUNCH * width
    return (earliest & back.spread(has_opened))[:, ::-1]


def before_launch(y: Series) -> Flags:
    """The zeros that a series begins with, if it has had too few since for those to be chance."""
    is_before = ~np.logical_or.accumulate(abs(y) > 0, 1)
    run, zeros, values = (
        x.sum(1, keepdims=True)
        for x in (is_before & (y == 0), ~is_before & (y == 0), ~is_before & ~np.isnan(y))
    )
    chance = (zeros + 1) / (values + 1)
    is_steady = (values >= _FEWEST_SINCE_A_LAUNCH) & (chance <= _ZEROS_SINCE_A_LAUNCH)
    return is_before & (y == 0) & is_steady & (run > 2) & (chance**run < _CHANCE)


def after_end(y: Series) -> Flags:
    """The same at the other end, if the series has never come back from half as many."""
    is_after = before_launch(y[:, ::-1])[:, ::-1] & ~(y < 0).any(1, keepdims=True)
    zeros = np.cumsum((y == 0) & ~is_after, 1)
    earlier = zeros - np.maximum.accumulate(zeros * (y > 0), 1)
    return is_after & (is_after.sum(1) > 2 * earlier.max(1, initial=0))[:, None]
