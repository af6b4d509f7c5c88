"""Reads delimited text: finds its delimiter and its header, and passes over what is not data."""

import collections
import csv
import io
import itertools
import pathlib
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from kfjax._calendar.dates import is_date, is_time
from kfjax._files.reading.encoding import find_encoding, opened
from kfjax._files.reading.headings import TIME_NAMES, as_time, plain
from kfjax._files.reading.numbers import count_numbers
from kfjax._files.reading.options import ReadOptions
from kfjax._files.reading.roles import Places
from kfjax._files.reading.source import BATCH_CELLS, SAMPLE_ROWS, Source

# On a tie the comma loses, since it may be a decimal mark.
_DELIMITERS = "\t;|,"
_LONGEST_LINE = 2**26
Row = tuple[int, list[str]]


def _filled(row: list[str]) -> int:
    """The number of cells up to the last one with content."""
    return next((len(row) - i for i, cell in enumerate(reversed(row)) if cell.strip()), 0)


def _find_header(rows: list[Row], time_col: str | None) -> int:
    """Which row holds the headings, below any title."""
    # Rows whose last cells are missing values are no narrower than the header.
    widths = sorted(_filled(row) for _, row in rows)
    needed = max(widths[len(widths) // 2], 2)
    full = [
        i
        for i, (_, row) in enumerate(rows)
        if _filled(row) >= needed and sum(bool(x.strip()) for x in row[1:]) >= needed - 1
    ]
    names = {plain(name) for name in ([time_col] if time_col else TIME_NAMES)}
    named = [
        i
        for i, (_, row) in enumerate(rows)
        if _filled(row) >= needed and names & set(map(plain, row))
    ]
    # A title such as "Date, 2024-01-31" may come before the real heading.
    return next((i for i in named if not any(map(is_date, rows[i][1][:5]))), (full or [0])[0])


def _grouped(header: list[str], above: list[str]) -> list[str]:
    """Headings that repeat take their groups' names, which the row above gives once each."""
    groups = [x.strip() for x in above] + [""] * len(header)
    for i in range(1, len(header)):
        groups[i] = groups[i] or groups[i - 1]
    counts = collections.Counter(filter(str.strip, header))
    named = [f"{x} {y}" if counts[y] > 1 else y for x, y in zip(groups, header, strict=False)]
    return named if len(set(filter(str.strip, named))) == counts.total() else header


def _stacked(rows: list[Row], index: int) -> tuple[list[str], int]:
    """The header and its last row. pandas writes columns with several levels on several rows,
    and below them the name of the times alone.
    """
    above = rows[index - 1][1] if index else []
    for last, (_, row) in enumerate(rows[index + 1 : index + 4], index + 1):
        if _filled(row) == 1 and plain(row[0]) in TIME_NAMES:
            levels = [cells[1:] for _, cells in rows[index:last]]
            varied = [level for level in levels if len(set(level)) > 1] or levels[:1]
            header = [row[0], *map(" ".join, zip(*varied, strict=False))]
            return _grouped(header, above), last
        if is_time(row[0]):
            break
    return _grouped(rows[index][1], above), index


def _is_data(header: list[str], sample: list[list[str]]) -> bool:
    """Whether the supposed header is just the first row."""
    repeats = header[0] in sample[0] and count_numbers(header[-1:]) > 0
    has_date = any(is_date(a) and is_date(b[0]) for a, b in zip(header[:5], sample, strict=False))
    return repeats or has_date or is_time(header[0])


class Delimited(Source):
    """A CSV file, or one like it."""

    line_word = "line"
    too_wide = "Put quotes around a cell that holds {!r}."

    def __init__(self, path: pathlib.Path, options: ReadOptions):
        self._path, self.name = path, path.name
        self._encoding = find_encoding(path, options.encoding)
        self.delimiter = options.delimiter or self._find_delimiter()
        self._read_header(options)

    def _read_header(self, options: ReadOptions) -> None:
        rows = self._first_rows(self.delimiter, options.header_line or 1)
        if len(rows) < 2:
            raise ValueError(f"{self.name} has no data. It needs a header, and rows below it.")
        if all(len(row) < 2 for _, row in rows):
            raise ValueError(
                f"{self.name} has a single column, but needs times and values. If its columns "
                'are separated in an unusual way, pass delimiter="CHARACTER".'
            )
        index = 0 if options.header_line else _find_header(rows, options.time_col)
        header, index = _stacked(rows, index)
        self._header_line = rows[index][0]
        self.header = [" ".join(cell.split()) for cell in header]
        below = [row + [""] * len(header) for _, row in rows[index + 1 :]]
        # A cell alone is a note, unless times with no values are all that there is.
        data = [x for x in below if _filled(x) > 1] or [x for x in below if is_time(x[0])]
        if not data:
            raise ValueError(f"{self.name} has no data below its header.")
        self.sample = sample = [[row[i] for row in data] for i in range(len(header))]
        if not options.header_line and _is_data(self.header, sample):
            raise ValueError(
                f"{self.place(self._header_line)} looks like data, not a header. Add a line that "
                "names the columns, such as unique_id,ds,y, or pass header_line=NUMBER."
            )
        self.find_roles(options)

    def _lines(self) -> Iterator[str]:
        with opened(self._path) as raw, io.TextIOWrapper(raw, self._encoding, newline="") as file:
            try:
                yield file.readline(_LONGEST_LINE).lstrip("\ufeff")
                yield from file
            except UnicodeError as error:
                raise ValueError(
                    f"{self.name} is not all {self._encoding} text. Save it as UTF-8, or pass "
                    'encoding="NAME".'
                ) from error

    def _rows(self, delimiter: str) -> Iterator[Row]:
        reader = csv.reader(self._lines(), delimiter=delimiter, skipinitialspace=True)
        line = 0
        try:
            for row in reader:
                yield line + 1, row
                line = reader.line_num
        except csv.Error as error:
            raise ValueError(
                f"{self.place(line + 1)}: {error}. Look for a quote that is never closed."
            ) from error

    def _first_rows(self, delimiter: str, first_line: int = 1) -> list[Row]:
        rows = (x for x in self._rows(delimiter) if x[0] >= first_line and _filled(x[1]))
        return list(itertools.islice(rows, SAMPLE_ROWS))

    def _find_delimiter(self) -> str:
        if stated := re.fullmatch(r'"?sep=(.)"?\s*', next(self._lines())):  # Excel's own hint
            return stated[1]

        def evidence(delimiter: str) -> int:
            try:
                return sum(len(row) > 1 for _, row in self._first_rows(delimiter))
            except ValueError:
                return 0

        counts = {delimiter: evidence(delimiter) for delimiter in _DELIMITERS}
        # A title or a note may hold a comma, and none of the real delimiter.
        return next(x for x, count in counts.items() if count >= 0.7 * max(counts.values()))

    def _data_rows(self, times: Places) -> Iterator[Row]:
        width, note, key = len(self.header), None, times[0] if times else 0
        # Where a row is a series, an id alone is one with no values, unless other labels are due.
        may_be_series = not times and is_time(as_time(self.header[1]))
        heading = self.header[key]
        for line, row in self._rows(self.delimiter):
            if line <= self._header_line:
                continue
            if len(row) != width or not row[-1].strip() or row[key].strip() == heading:
                filled = _filled(row)
                first = row[0].strip(" \x1a") if row else ""
                if filled <= (not first) or [x.strip() for x in row[:width]] == self.header:
                    continue
                if filled == 1 and not (key == 0 and (first[0].isdigit() or is_date(first))):
                    is_empty_series = may_be_series and len(row) == width
                    if not is_empty_series:
                        note = note or (None if first.startswith("#") else (line, first))
                        continue
                if filled > width:
                    raise ValueError(
                        f"{self.place(line)} has {filled} cells, but the header has {width}. "
                        + self.too_wide.format(self.delimiter)
                    )
                row = (row + [""] * width)[:width]
            if note:
                raise ValueError(
                    f"{self.place(note[0])} holds only {note[1][:60]!r}. Complete it or remove it."
                )
            yield line, row
        if note:
            warnings.warn(
                f"{self.place(note[0])}: left out the closing note {note[1][:60]!r}.", stacklevel=2
            )

    def _column(self, cells: list[str]) -> pa.Array:
        return pa.array(cells, pa.string())

    def columns(
        self, places: Sequence[int], times: Places
    ) -> Iterator[tuple[list[pa.Array], np.ndarray]]:
        rows, size = self._data_rows(times), max(BATCH_CELLS // 4 // len(self.header), 1)
        while some := list(itertools.islice(rows, size)):
            cells = [self._column([row[i] for _, row in some]) for i in places]
            yield cells, np.array([line for line, _ in some])
