"""Finds the series whose rows since a fit are unlike those that it saw.

A steady series is fitted with a level that barely moves, so its model would miss a new level.
"""

import numpy as np

from kfjax._auto import running
from kfjax._auto.adjusting.cleaning import clean, closures_of, robust_pass
from kfjax._auto.adjusting.history import History, Method
from kfjax._auto.adjusting.patterns import Patterns
from kfjax._auto.adjusting.shocks import Scale

_WIDTHS = (5, 25)  # of the running medians whose moves are compared
_UNLIKE = 2.5  # times the 95% quantile of the older moves: five standard deviations of normal ones


def has_changed(history: History, method: Method, patterns: Patterns) -> np.ndarray:
    """Whether a time that was always zero has opened, or the level has moved as it never did."""
    closed, is_closed = closures_of(history, method, patterns.calendars, patterns.closed)
    y = clean(history, method, patterns.calendars, is_closed, patterns.is_count).y
    z = Scale.of(y, patterns.is_count).to(y)
    rest = running.interpolated(z - robust_pass(history, method, z, patterns.calendars)[0])
    is_new = history.steps > patterns.last_step
    is_old = running.is_recent(np.where(is_new, np.nan, z), method.seasons.recent)
    has_moved, rounding = np.zeros(len(y), bool), 1e-6 * running.quantile(abs(z), 0.9)
    for width in (x for x in _WIDTHS if x < history.length):
        level = running.running_median(rest, width)
        moves = abs(level[:, width:] - level[:, :-width])
        usual = running.quantile(np.where(is_old[:, width:], moves, np.nan), 0.95)
        is_large = is_new[:, width:] & (moves > np.maximum(_UNLIKE * usual, rounding))
        has_moved |= is_large.any(1) & (is_old.sum(1) > 2 * width)
    # The model of counts chooses anew how fast its level moves.
    return (has_moved & ~patterns.is_count) | (closed != patterns.closed).any(1)
