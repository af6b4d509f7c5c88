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
_UNLIKE = 3  # times the 95% quantile of the older moves: six standard deviations of normal ones
_WIDTHS_TO_JUDGE = 6
_OF_COUNTS = 0.5  # a move of six typical sales or so; their model follows smaller ones by itself


def has_changed(history: History, method: Method, patterns: Patterns) -> np.ndarray:
    """Whether the times that are always zero are others, or the level has moved as it never did.

    A series that was too short to judge that by has changed once it has grown by a third.
    """
    closed, is_closed = closures_of(history, method, patterns.calendars, patterns.closed)
    y = clean(history, method, patterns.calendars, is_closed, patterns.is_count).y
    z = Scale.of(y, patterns.is_count).to(y)
    rest = running.interpolated(z - robust_pass(history, method, z, patterns.calendars)[0])
    is_new = history.steps > patterns.last_step
    is_old = running.is_recent(np.where(is_new, np.nan, z), method.seasons.recent)
    least = np.where(patterns.is_count[:, None], _OF_COUNTS, 1e-6 * running.quantile(abs(z), 0.9))
    has_moved = ~patterns.is_count & (patterns.values <= _WIDTHS_TO_JUDGE * min(_WIDTHS))
    has_moved &= 3 * (is_new & (abs(history.y) > 0)).sum(1) > patterns.values
    for width in (x for x in _WIDTHS if x < history.length):
        level = running.running_median(rest, width)
        moves = abs(level[:, width:] - level[:, :-width])
        usual = running.quantile(np.where(is_old[:, width:], moves, np.nan), 0.95)
        is_large = is_new[:, width:] & (moves > np.maximum(_UNLIKE * usual, least))
        has_moved |= is_large.any(1) & (is_old.sum(1) > _WIDTHS_TO_JUDGE * width)
    closed_now = closed | closures_of(history, method, patterns.calendars, None)[0]
    return has_moved | (closed_now != patterns.closed).any(1)
