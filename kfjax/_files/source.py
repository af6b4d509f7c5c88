"""What the readers of CSV and Parquet have in common."""

import abc
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kfjax._files.roles import Roles

BATCH_CELLS = 2**19
SAMPLE_ROWS = 200


class Batch(NamedTuple):
    """Some rows of a file."""

    ids: pa.Array | None
    times: pa.Array | None
    values: pa.Array  # column after column: numbers, or text still to be read
    lines: np.ndarray


class Source(abc.ABC):
    """A file that can be read in batches, as often as needed."""

    name: str
    header: list[str]
    roles: Roles
    delimiter: str = ","
    line_word: str

    @abc.abstractmethod
    def batches(self) -> Iterator[Batch]:
        """The rows below the header."""

    def place(self, line: int) -> str:
        """Where a row stands, for a message."""
        return f"{self.name}, {self.line_word} {line}"
