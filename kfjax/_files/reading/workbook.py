"""Finds the table in an Excel workbook, and reads it by the rules of a CSV file."""

import itertools
import pathlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from kfjax._calendar.dates import is_date
from kfjax._files.reading import sheets
from kfjax._files.reading.delimited import Delimited, Row
from kfjax._files.reading.numbers import count_numbers
from kfjax._files.reading.options import ReadOptions
from kfjax._files.reading.source import SAMPLE_ROWS
from kfjax._optional import require

MARK = b"PK\x03\x04"
_RECALCULATE = "Open the workbook in a spreadsheet program and save it, or write plain values."


def _figures(reader: Any, title: str, markup: sheets.Markup) -> list[int]:
    """How many numbers, dates and formulas each of the first filled rows holds, up to two."""
    counts = []
    for line, row in sheets.rows_of(reader, title):
        cells, formulas = [x for x in row if x.strip()], markup.unsaved.get(line, {})
        if cells or formulas:
            dates = itertools.islice(filter(is_date, cells), 2)
            counts.append(min(len([*formulas, *dates]) + count_numbers(cells), 2))
        if len(counts) == SAMPLE_ROWS:
            break
    return counts


def _is_table(figures: list[int]) -> bool:
    """A table's rows have a time and a value, or are many. A note has at most one of these."""
    return figures.count(2) > 1 or figures == [0, 2] or 2 * sum(figures) > SAMPLE_ROWS


class Workbook(Delimited):
    """An .xlsx file."""

    line_word = "row"
    too_wide = "Give the column a heading, or clear the cell."
    time_drift = 5000

    def __init__(self, path: pathlib.Path, options: ReadOptions):
        require("excel", "Reading a workbook")
        self._path, self.name, self._value_places = path, path.name, set[int]()
        with sheets.opened(path) as reader:
            self.serial_zero = reader.wb.epoch
            self._choose_sheet(reader, options.sheet)
        try:
            self._read_header(options)
        except ValueError as error:
            if unsaved := [x for row in self._markup.unsaved.values() for x in row.values()]:
                raise ValueError(f"{self._unsaved_fault(unsaved)} As it is: {error}") from None
            raise
        self._value_places = set(self.roles.values)
        self._check_markup()

    def _choose_sheet(self, reader: Any, named: str | None) -> None:
        states = {x.title: x.sheet_state for x in reader.wb.worksheets}
        titles = [x for x in states if x == named] or list(states)
        # The markup takes a pass over the whole sheet, which none after the table is worth.
        markups, figures = {}, dict[str, list[int]]()
        for title in titles:
            is_found = any(states[x] == "visible" and _is_table(figures[x]) for x in figures)
            markups[title] = sheets.NO_MARKUP if is_found else sheets.markup_of(reader, title)
            figures[title] = _figures(reader, title, markups[title])
        filled = sorted(
            (x for x in titles if any(figures[x])),
            key=lambda x: -np.inf if _is_table(figures[x]) else -sum(figures[x]),
        )
        if named is not None and named not in filled:
            raise ValueError(
                f"{self.name} has no data in a sheet {named!r}. Its sheets are {list(states)}."
            )
        if not filled:
            raise ValueError(f"{self.name} has no data. It needs a header, and rows below it.")
        shown = [x for x in filled if states[x] == "visible" or x == named]
        if not shown or _is_table(figures[filled[0]]) > _is_table(figures[shown[0]]):
            raise ValueError(
                f"{self.name} has a table only in a hidden sheet. To read it, pass "
                f'sheet="{filled[0]}".'
            )
        self._sheet, self._markup = shown[0], markups[shown[0]]
        if shown[1:] and sum(figures[shown[1]]) > 1:
            warnings.warn(
                f'The sheet {shown[0]!r} was read. For the next, pass sheet="{shown[1]}".',
                stacklevel=2,
            )

    def _unsaved_fault(self, cells: list[str]) -> str:
        return (
            f"{self.name}, sheet {self._sheet!r}: the formula in cell {cells[0]} has no saved "
            f"value ({len(cells):,} such in all). {_RECALCULATE}"
        )

    def _check_markup(self) -> None:
        roles, header = self.roles, self._header_line
        used = {*roles.ids, *roles.times, *roles.regressors, *roles.values}
        if unsaved := [
            name
            for line, row in self._markup.unsaved.items()
            for i, name in row.items()
            if line == header or (line > header and i in used)
        ]:
            is_wide = roles.headings == "ids" and roles.values[1:]
            other = ' Or pick one series with value_col="NAME".' if is_wide else ""
            raise ValueError(self._unsaved_fault(unsaved) + other)
        if self._markup.has_only_zeros:
            warnings.warn(
                f"Every formula in the sheet {self._sheet!r} has the saved value 0, which some "
                f"programs write without working it out. {_RECALCULATE}",
                stacklevel=2,
            )
        for lines, places in self._markup.merged:
            is_shared = lines[1:] or self._value_places.intersection(places[1:])
            if lines[0] > header and places[0] in self._value_places and is_shared:
                warnings.warn(
                    f"{self.place(lines[0])}, column {self.header[places[0]]!r}: a merged value "
                    "counts once, and the cells that it covers are gaps. To repeat it, unmerge "
                    "them and fill them in.",
                    stacklevel=2,
                )
                break

    def _rows(self, delimiter: str) -> Iterator[Row]:
        """A merged id, time or regressor holds for each row that it covers; a value does not."""
        starting: dict[int, list[tuple[int, int]]] = {}
        for lines, places in self._markup.merged:
            if places[0] not in self._value_places:
                starting.setdefault(lines[0], []).append((places[0], lines[-1]))
        held: dict[int, tuple[int, str]] = {}  # by column, the last row covered and the cell
        with sheets.opened(self._path) as reader:
            for line, row in sheets.rows_of(reader, self._sheet):
                for i, (last, cell) in held.items():
                    if line <= last and any(row):  # a tall title or heading is still one row
                        row += [""] * (i + 1 - len(row))
                        row[i] = row[i] or cell
                held |= {i: (last, row[i]) for i, last in starting.get(line, ()) if i < len(row)}
                yield line, row

    def _column(self, cells: list[str]) -> pa.Array:
        numbers = [float(x) if isinstance(x, sheets.Number) else None for x in cells]
        parts = [super()._column(cells), pa.array(numbers, pa.float64())]
        return pa.StructArray.from_arrays(parts, ["text", "number"])
