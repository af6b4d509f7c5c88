"""Runs a forecast by the local clock, and gives it back at the table's own instants."""

from typing import NamedTuple

import numpy as np

from kfjax._calendar.frequency import Ints
from kfjax._tables.data.panel import Panel, ragged


class LocalRows(NamedTuple):
    """A panel and a horizon to work on, and the rows of that work which were asked for."""

    panel: Panel
    steps: int
    rows: Ints | slice


def local_rows(panel: Panel, steps: int, follows_clock: bool) -> LocalRows:
    """For the `steps` after each series' end; or with none, for the series' own rows."""
    if panel.clock is None or not follows_clock:
        return LocalRows(panel, steps, slice(None))
    local = panel.on_clock()
    if not steps:
        series, positions = ragged(panel.lengths)
        own = np.minimum(panel.clock_steps(series, positions), local.lengths[series] - 1)
        return LocalRows(local, 0, (np.cumsum(local.lengths) - local.lengths)[series] + own)
    series, ahead = ragged(np.full(len(panel.names), steps))
    # A forecast that begins within the repeated hour takes the first step after that.
    own = panel.clock_steps(series, panel.lengths[series] + ahead) - local.lengths[series]
    own = np.maximum(own, 0)
    horizon = max(int(own.max()) + 1, steps)
    return LocalRows(local, horizon, series * horizon + own)
