"""What the readers of text, workbooks and Parquet have in common."""

import abc
import datetime
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kfjax._files.reading.numbers import as_text
from kfjax._files.reading.options import ReadOptions
from kfjax._files.reading.roles import Places, Roles, find_roles

BATCH_CELLS = 2**19
SAMPLE_ROWS = 200
_SECTION_TIMES, _SECTION_ROWS = 3, 100_000


class Batch(NamedTuple):
    """Some rows of a file."""

    ids: list[pa.Array]
    times: list[pa.Array]
    regressors: list[pa.Array]
    values: list[pa.Array]
    lines: np.ndarray


class Source(abc.ABC):
    """A file that can be read in batches, as often as needed."""

    name: str
    header: list[str]
    sample: list[list[str]]  # the first cells of each column
    roles: Roles
    delimiter: str = ","
    line_word: str
    serial_zero = datetime.datetime(1899, 12, 30)  # from which a spreadsheet counts its days
    time_drift = 0  # how many microseconds a stored time may be off by

    @abc.abstractmethod
    def columns(
        self, places: Sequence[int], times: Places
    ) -> Iterator[tuple[list[pa.Array], np.ndarray]]:
        """These columns of the rows below the header, and the rows' lines."""

    def find_roles(self, options: ReadOptions) -> None:
        """Set `roles`, once the header and the sample are known."""
        self.roles = find_roles(self.header, self.sample, options, self.cross_section)

    def cross_section(self, times: Places, places: Places) -> list[tuple[str, ...]]:
        """The time and these cells of each row at the first few times, wherever in the file."""
        first: dict[str, None] = {}
        rows: list[tuple[str, ...]] = []
        for columns, lines in self.columns((*times, *places), times):
            texts = [as_text(x).cast(pa.string()) for x in columns]
            texts = [pc.utf8_trim_whitespace(x).fill_null("") for x in texts]
            when = pc.binary_join_element_wise(pa.repeat("", len(lines)), *texts[: len(times)], " ")
            first |= dict.fromkeys(
                pc.unique(when)[: max(_SECTION_TIMES - len(first), 0)].to_pylist()
            )
            kept = pc.is_in(when, pa.array(list(first)))
            rows += zip(
                *(x.filter(kept).to_pylist() for x in (when, *texts[len(times) :])), strict=True
            )
            if len(rows) > _SECTION_ROWS:
                break
        return rows

    def batches(self) -> Iterator[Batch]:
        """The rows below the header, by their roles."""
        roles = self.roles
        groups = roles.ids, roles.times, roles.regressors, roles.values
        for columns, lines in self.columns([i for group in groups for i in group], roles.times):
            ids, times, regressors, values = ([columns.pop(0) for _ in group] for group in groups)
            ids, times = list(map(as_text, ids)), list(map(as_text, times))
            yield Batch(ids, times, regressors, values or [pa.nulls(len(lines))], lines)

    def place(self, line: int) -> str:
        """Where a row stands, for a message."""
        return f"{self.name}, {self.line_word} {line}"
