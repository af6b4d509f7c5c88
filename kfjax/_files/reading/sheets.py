"""Opens an Excel workbook, and reads the cells of its sheets."""

import contextlib
import datetime
import itertools
import pathlib
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from kfjax._files.reading.delimited import Row
from kfjax._files.reading.source import SAMPLE_ROWS

_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, EOFError, OSError, SyntaxError)


class Number(str):
    """A number cell, with all its digits. No decimal mark or separator of text applies to it."""


class Markup(NamedTuple):
    """What openpyxl leaves out when it streams a sheet's values. Rows count from 1."""

    merged: list[tuple[range, range]]  # the rows and the columns of each merged cell
    unsaved: dict[int, dict[int, str]]  # by row and column, each formula with no value: its cell
    has_only_zeros: bool  # whether several formulas have values, and all are zero


NO_MARKUP = Markup([], {}, False)


def _text(cell: Any) -> str:
    if type(cell) in (int, float):
        return Number(int(cell) if abs(cell) < 1e18 and cell == int(cell) else cell)
    if isinstance(cell, datetime.timedelta) and cell.days == 1 and not cell.seconds:
        return "24:00"
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)


@contextlib.contextmanager
def opened(path: pathlib.Path) -> Iterator[Any]:
    """openpyxl's reader of the file, whose `wb` is the workbook."""
    from openpyxl.reader.excel import ExcelReader

    try:
        with path.open("rb") as file:
            reader = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
            reader.read_chartsheet = lambda *_: None  # an empty one would stop it
            with warnings.catch_warnings(action="ignore"):
                reader.read()
            yield reader
    except _DAMAGE as error:
        raise ValueError(
            f"{path.name} cannot be read as an Excel workbook ({error}). Save it as .xlsx or "
            "CSV; unpack a ZIP archive first."
        ) from error


def rows_of(reader: Any, title: str) -> Iterator[Row]:
    """A formula gives the value that was last worked out."""
    reader.wb[title].reset_dimensions()  # which some programs state wrongly
    rows = enumerate(reader.wb[title].values, 1)
    while True:
        # Its warnings are about what it would lose in saving. A yield here would hide ours too.
        with warnings.catch_warnings(action="ignore"):
            some = list(itertools.islice(rows, SAMPLE_ROWS))
        if not some:
            return
        yield from ((line, list(map(_text, cells))) for line, cells in some)


def markup_of(reader: Any, title: str) -> Markup:
    """One pass over the sheet's XML."""
    from openpyxl.utils import cell as names
    from openpyxl.xml.constants import SHEET_MAIN_NS
    from openpyxl.xml.functions import iterparse

    row, merge, formula, value = (
        f"{{{SHEET_MAIN_NS}}}{tag}" for tag in ("row", "mergeCell", "f", "v")
    )
    part = next(rel.target for sheet, rel in reader.parser.find_sheets() if sheet.name == title)
    merged, unsaved, line, saved, zeros = [], dict[int, dict[int, str]](), 0, 0, 0
    with reader.archive.open(part) as file:
        for _, element in iterparse(file):
            if element.tag == merge:
                left, top, right, bottom = names.range_boundaries(element.get("ref"))
                merged.append((range(top, bottom + 1), range(left - 1, right)))
            if element.tag != row:
                continue
            line = int(float(element.get("r", line + 1)))
            for place, cell in enumerate(element, 1):
                if cell.find(formula) is None:
                    continue
                text, kind = cell.findtext(value), cell.get("t")
                if text or kind == "inlineStr" or (text == "" and kind == "str"):
                    saved, zeros = saved + 1, zeros + (text == "0")
                else:
                    name = cell.get("r") or f"{names.get_column_letter(place)}{line}"
                    unsaved.setdefault(line, {})[names.coordinate_to_tuple(name)[1] - 1] = name
            element.clear()
    return Markup(merged, unsaved, saved == zeros > 1)
