"""The columns of a table of results, whichever library or file is to hold it."""

from typing import NamedTuple

import numpy as np

from kfjax._model.status import Status
from kfjax._tables.frequency import Ticks

# The status of an id that a fit does not hold. It indexes the last of the names.
NOT_FITTED = -1
STATUS_NAMES = [*(status.name for status in Status), "NOT_FITTED"]
Columns = tuple[str | None, str | None, str | None]  # id, time and value, where they were named
DEFAULT_COLUMNS = ("unique_id", "ds", "y")


class Long(NamedTuple):
    """A table of results."""

    series: Ticks
    ticks: Ticks
    columns: dict[str, np.ndarray]
    status: Ticks  # per series
