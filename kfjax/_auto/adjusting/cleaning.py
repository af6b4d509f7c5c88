"""Makes gaps of the closures and the shocks of a history."""

from typing import NamedTuple

import numpy as np

from kfjax._auto import running
from kfjax._auto.adjusting import profiles
from kfjax._auto.adjusting.closures import (
    after_end,
    before_launch,
    before_opening,
    closed_phases,
    closed_together,
    still_closed,
)
from kfjax._auto.adjusting.history import (
    History,
    Method,
    cells_of,
    explained_by,
    rough_effects,
    usable_seasons,
)
from kfjax._auto.adjusting.shocks import Risk, Scale, beyond_counts, find_shocks
from kfjax._auto.cycles import Cells
from kfjax._auto.running import Flags, Series
from kfjax._calendar.frequency import Ints

_SURE, _FEW_CYCLES = 4, (2.5, 6)  # cycles
_SUSPICION = 0.5  # of what makes a shock


class Cleaned(NamedTuple):
    """Series without their closures and shocks."""

    y: Series  # with gaps for both
    is_closed: Flags  # ahead too
    is_shock: Flags
    usual: Series  # at the shocks
    risk: Risk
    has_ended: np.ndarray  # in a run of zeros, which are among the closed steps


def robust_pass(
    history: History, method: Method, z: Series, known: Ints | None
) -> tuple[Series, Series, Ints]:
    """What regressors and median seasons explain of z; the part of that which has few cycles to
    go on; and each season's calendar.
    """
    explained, unsure = explained_by(history, rough_effects(z, history, method)), np.zeros(z.shape)
    calendars = np.zeros((len(z), len(method.each)), int) if known is None else known
    steps = history.steps[:, : history.length]
    for i, season in enumerate(usable_seasons(history, method)):
        detrended = profiles.robustly_detrended(z - explained, season)
        if known is None:
            calendars[:, i] = profiles.best_calendar(detrended, steps, season)
        cells = season.cells(steps, calendars[:, i])
        own = cells.spread(profiles.median_profile(detrended, cells, season))
        explained, unsure = explained + own, unsure + own * (history.length < _SURE * season.period)
    return explained, unsure, calendars


def closures_of(
    history: History, method: Method, calendars: Ints, known: np.ndarray | None
) -> tuple[np.ndarray, Flags]:
    """The closed phases, and their steps. A regressor has two phases: zero, and any other value."""
    y, is_closed = history.y, np.zeros(history.steps.shape, bool)
    found: list[np.ndarray] = []
    size = sum(x.phases for x in method.each) + 2 * history.x.shape[-1]
    if not ((y == 0).any() or (known is not None and known.any())):
        return np.zeros((len(y), size), bool), is_closed
    flags = [Cells(0 * x, x, 2) for x in np.moveaxis(1 * (history.x != 0), -1, 0)]
    widths, first = [max(x.width, 1) for x in method.each] + [1] * len(flags), 0
    for cells, width in zip(cells_of(history, method, calendars) + flags, widths, strict=True):
        if known is None:
            closed, regressor = closed_phases(y, cells, width), len(found) - len(method.each)
            if regressor == 0:
                together = closed_together(y, history.x != 0)
            if regressor >= 0:
                closed[:, 1] |= together[:, regressor]
            found.append(closed)
        else:
            closed, first = known[:, first : first + cells.phases], first + cells.phases
            found.append(still_closed(y, cells, closed))
        # The old zeros of a phase that has opened again still say nothing of the level.
        was_closed = cells.spread(closed)[:, : history.length] & (y == 0)
        y = np.where(was_closed | before_opening(y, cells, width), np.nan, y)
        is_closed |= cells.spread(found[-1])
    y, past = np.where(before_launch(y), np.nan, y), is_closed[:, : history.length]
    past[:] = np.isnan(y) & (past | (history.y == 0))
    return np.hstack([np.zeros((len(y), 0), bool), *found]), is_closed


def clean(
    history: History, method: Method, calendars: Ints, is_closed: Flags, is_count: np.ndarray
) -> Cleaned:
    """Finds the shocks among the steps that are not closed."""
    y = np.where(is_closed[:, : history.length], np.nan, history.y)
    ended = after_end(y) & ~is_count[:, None]
    y, is_closed = np.where(ended, np.nan, y), is_closed.copy()
    is_closed[:, : history.length] |= ended
    scale, usable = Scale.of(y, is_count), usable_seasons(history, method)
    explained, unsure, _ = robust_pass(history, method, scale.to(y), calendars)
    cycles = min((history.length / x.period * x.width for x in usable), default=history.length)
    if usable and _FEW_CYCLES[0] < history.length / usable[-1].period < _FEW_CYCLES[1]:
        # Among few cycles a long shock bends the season, which then hides it. So suspects go first.
        suspects = find_shocks(y, scale, explained, unsure, max(cycles, 2), _SUSPICION)
        suspects[:, 0] = False  # a gap there would flatten the start of the trend
        if suspects.any():
            z = scale.to(np.where(suspects, np.nan, y))
            explained, unsure, _ = robust_pass(history, method, z, calendars)
    shocks = find_shocks(y, scale, explained, unsure, max(cycles, 2))
    shocks = np.where(is_count[:, None], beyond_counts(y, shocks), shocks) & np.isfinite(y)
    kept = np.where(shocks, np.nan, y)
    if shocks.any():
        explained = robust_pass(history, method, scale.to(kept), calendars)[0]
    usual = scale.back(running.interpolated(scale.to(kept) - explained) + explained)
    risk = Risk.of(y, shocks, usual, scale).with_end(ended.sum(1, keepdims=True))
    return Cleaned(kept, is_closed, shocks, usual, risk, ended.any(1))
