"""The columns of a table of results, whichever library or file is to hold it."""

from typing import NamedTuple

import numpy as np

from kfjax._calendar.frequency import Ints, Ticks
from kfjax._model.status import Status

# The status of an id that a fit does not hold. It indexes the last of the names.
NOT_FITTED = -1
STATUS_NAMES = [*(status.name for status in Status), "NOT_FITTED"]
# The id or ids, the time and the value, where they were named.
Columns = tuple[str | tuple[str, ...] | None, str | None, str | None]
DEFAULT_COLUMNS = ("unique_id", "ds", "y")


class Long(NamedTuple):
    """A table of results. Each field has an entry for every row."""

    series: Ints
    ticks: Ticks
    columns: dict[str, np.ndarray]
    status: Ints
    values: np.ndarray | None = None  # the data, beside smoothed values or in a backtest
    cutoffs: Ticks | None = None  # in a backtest, the last time that the forecast saw


def percent(level: float) -> str:
    """An interval's probability, as the names of columns have it."""
    return f"{100 * level:.12g}"


def bound_names(level: float) -> tuple[str, str]:
    """The columns of an interval's lower and upper ends."""
    return f"lower_{percent(level)}", f"upper_{percent(level)}"
