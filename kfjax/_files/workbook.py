"""Reads a sheet of an Excel workbook as the rows of a CSV file."""

import contextlib
import datetime
import itertools
import pathlib
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from kfjax._files.delimited import Delimited, Row
from kfjax._files.options import ReadOptions
from kfjax._optional import require

MARK = b"PK\x03\x04"
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, EOFError, OSError, SyntaxError)


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        # A sheet holds a time as a float, which may be off by a millisecond.
        cell = (cell + datetime.timedelta(milliseconds=5)).isoformat(" ", "milliseconds")[:-1]
        return cell.removesuffix(".00").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)


class Workbook(Delimited):
    """An .xlsx file. A formula is read as the value that was last worked out."""

    line_word = "row"

    def __init__(self, path: pathlib.Path, options: ReadOptions):
        require("excel", "Reading a workbook")
        self._path, self.name = path, path.name
        with self._opened() as book:
            filled = [
                x.title for x in book.worksheets if any(map(any, itertools.islice(x.values, 200)))
            ]
            if options.sheet is not None and options.sheet not in filled:
                raise ValueError(
                    f"{self.name} has no data in a sheet {options.sheet!r}, but has in {filled}."
                )
        if not filled:
            raise ValueError(f"{self.name} has no data. It needs a header, and rows below it.")
        self._sheet = options.sheet or filled[0]
        if options.sheet is None and filled[1:]:
            warnings.warn(
                f'The sheet {filled[0]!r} was read. For the next, pass sheet="{filled[1]}".',
                stacklevel=2,
            )
        self._read_header(options)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        import openpyxl

        try:
            with self._path.open("rb") as file:
                with warnings.catch_warnings(action="ignore"):  # about styles
                    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # which some programs state wrongly
                yield book
        except _DAMAGE as error:
            raise ValueError(
                f"{self.name} cannot be read as an Excel workbook ({error}). Save it as .xlsx or "
                "CSV; unpack a ZIP archive first."
            ) from error

    def _rows(self, delimiter: str) -> Iterator[Row]:
        with self._opened() as book:
            for line, cells in enumerate(book[self._sheet].values, 1):
                yield line, list(map(_text, cells))
