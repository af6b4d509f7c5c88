"""Reads numbers. One decimal mark holds for a file's text; a stored number is taken as it is.

A column holds text, or numbers, or in a workbook both: every cell's "text", and any "number".
"""

import collections
import contextlib
import re
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "(null)", "none", "nil"),
    *("missing", "-", "--", "---", ".", "..", "...", "?", "\\n", "\N{EM DASH}"),
)
_PLAIN = re.compile(r"-?[0-9]*[.,]?[0-9]+")
_MOST_SHOWN = 5
_CURRENCY = "[$€£¥₹]"
_SPACES = "[ '\u00a0\u202f\u2009\u2019]"


def _pattern(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    return rf"^[+-]?((({grouped}|\d+)({point}\d*)?|{point}\d+)(e[+-]?\d+)?|inf|infinity)$"


def _tidied(cells: pa.Array) -> pa.Array:
    """The cells with only their sign, digits and marks; null where they are missing."""
    text = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
    if pc.any(pc.match_substring_regex(text, r"[^\w.,+\-]|.-$")).as_py():
        for pattern, replacement in (
            ("[\N{MINUS SIGN}\N{EN DASH}]", "-"),
            (rf"[\s\x{{a0}}]*{_CURRENCY}[\s\x{{a0}}]*", ""),
            (r"^\(([\d.,].*)\)$|^([\d.,].*\d)-$", r"-\1\2"),  # an accountant's negative numbers
            *[(rf"(\d){_SPACES}(\d{{3}})\b", r"\1\2")] * 3,
        ):
            text = pc.replace_substring_regex(text, pattern, replacement)
    return pc.if_else(pc.is_in(text, pa.array(MISSING, text.type)), None, text)


def _valid(text: pa.Array, decimal: str) -> np.ndarray:
    matches = pc.match_substring_regex(text, _pattern(decimal))
    return matches.fill_null(True).to_numpy(zero_copy_only=False)


def _valid_either_way(text: pa.Array) -> np.ndarray:
    return _valid(text, ".") | _valid(text, ",")


def count_numbers(cells: list[str]) -> int:
    """How many cells could be values, or missing ones."""
    if all(map(_PLAIN.fullmatch, cells)):
        return len(cells)
    text = _tidied(pa.array(cells, pa.string()))
    return int(_valid_either_way(text).sum())


def _values(text: pa.Array, decimal: str) -> np.ndarray:
    """The numbers in tidied cells that are valid with this decimal mark."""
    text = pc.replace_substring(text, "," if decimal == "." else ".", "")
    text = pc.replace_substring(text, ",", ".")
    return pc.utf8_ltrim(text, "+").cast(pa.float64()).to_numpy(zero_copy_only=False)


def _code_values(codes: Sequence[str], decimal: str) -> np.ndarray:
    """The codes that are numbers: with the file's mark if they can be, or else with the other."""
    text, other = _tidied(pa.array(codes, pa.string())), "," if decimal == "." else "."
    fits = _valid(text, decimal)
    rest = text.filter(_valid(text, other) & ~fits)
    return np.r_[_values(text.filter(fits), decimal), _values(rest, other)]


def as_text(column: pa.Array) -> pa.Array:
    """A column of labels or times, less the numbers that a workbook keeps beside their text."""
    return column.field("text") if pa.types.is_struct(column.type) else column


def _written(column: pa.Array) -> pa.Array:
    """The cells that are text, and null for the others."""
    if pa.types.is_struct(column.type):
        return pc.if_else(column.field("number").is_null(), column.field("text"), None)
    return column if column.type == pa.string() else pa.nulls(len(column), pa.string())


def _stored(column: pa.Array) -> np.ndarray:
    """The cells that are numbers, in their own precision, and NaN for the others."""
    if pa.types.is_struct(column.type):
        column = column.field("number")
    if pa.types.is_decimal(column.type):  # Arrow's direct cast may miss the nearest float
        column = column.cast(pa.string())
    if not pa.types.is_floating(column.type):
        column = column.cast(pa.float64(), safe=False)
    return column.to_numpy(zero_copy_only=False)


class NumberReader:
    """Converts cells batch by batch. `everything` reads them all again, to settle the mark."""

    def __init__(
        self,
        decimal: str | None,
        delimiter: str,
        missing: Sequence[str],
        everything: Callable[[], Iterable[list[pa.Array]]],
    ):
        self._decimal, self._delimiter = decimal, delimiter
        self._missing = pa.array(missing, pa.string())
        self._everything = lambda: map(self._text_of, everything())
        self._codes = {mark: _code_values(missing, mark) for mark in ".,"}

    def without_missing(self, cells: pa.Array) -> pa.Array:
        """Null in place of the user's own marks for a missing value."""
        if not len(self._missing):
            return cells
        return pc.if_else(pc.is_in(pc.utf8_trim_whitespace(cells), self._missing), None, cells)

    def _text_of(self, columns: list[pa.Array]) -> pa.Array:
        return self.without_missing(pa.concat_arrays(list(map(_written, columns))))

    def _without_codes(self, values: np.ndarray) -> np.ndarray:
        """A code is rounded as it was when it was stored among these values."""
        if not len(codes := self._codes[self._decimal or "."]):
            return values
        with np.errstate(over="ignore"):
            return np.where(np.isin(values, codes.astype(values.dtype)), np.nan, values)

    def _strays(self) -> str:
        """How many cells are not numbers, and the way out."""
        counts: collections.Counter = collections.Counter()
        for cells in self._everything():
            strays = cells.filter(~_valid_either_way(_tidied(cells)))
            counts.update(x.strip()[:30] for x in strays.to_pylist())
        shown = list(counts)[:_MOST_SHOWN]
        listed = ", ".join(map(repr, shown)) + ", ..." * (len(counts) > len(shown))
        flags = " ".join(f'missing="{x}"' for x in shown)
        several = f"{counts.total():,} cells are not numbers: {listed}. Correct them"
        fix = f"make gaps with {flags}" if len(counts) == len(shown) else "leave them empty."
        return f"{several if counts.total() > 1 else 'Correct it'}, or {fix}"

    def _settled(self, example: str, place: str) -> str:
        for text in map(_tidied, self._everything()):
            lead = int(_valid(text, ".").sum()) - int(_valid(text, ",").sum())
            if lead:
                return "." if lead > 0 else ","
        # Every mark is followed by three digits. A file with commas between its cells is
        # all but certain to have decimal points.
        if self._delimiter == "," or (self._delimiter != ";" and "." in example):
            if "," in example:
                note = f'{place}: {example} was read as thousands. If not, pass decimal=",".'
                warnings.warn(note, stacklevel=2)
            return "."
        raise ValueError(
            f"{place}: the number {example!r} is ambiguous, and no other shows whether that mark "
            'is a decimal one or separates thousands. Pass decimal="." or decimal=",".'
        )

    def read(self, columns: list[pa.Array], place: Callable[[int], str]) -> np.ndarray:
        """Column after column, with NaN for missing values. `place` says where a cell stands."""
        cells = self._text_of(columns)
        values = np.full(len(cells), np.nan)
        if cells.null_count < len(cells):
            values[:] = self._without_codes(self._parsed(cells, place))
        for own, column in zip(values.reshape(len(columns), -1), columns, strict=True):
            if column.type != pa.string():
                np.copyto(own, self._without_codes(_stored(column)), where=np.isnan(own))
        return values

    def _parsed(self, cells: pa.Array, place: Callable[[int], str]) -> np.ndarray:
        if self._decimal == ".":
            with contextlib.suppress(pa.ArrowInvalid):
                return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        text = _tidied(cells)
        if self._decimal is None:
            marked = pc.match_substring_regex(text, "[.,]").fill_null(False)
            marked = marked.to_numpy(zero_copy_only=False) & _valid_either_way(text)
            if marked[first := int(marked.argmax())]:
                self._decimal = self._settled(text[first].as_py(), place(first))
        decimal = self._decimal or "."
        if not (valid := _valid(text, decimal)).all():
            bad = int(valid.argmin())
            fix = f"The file's decimal mark is {decimal!r}. Write every number with the same."
            fix = fix if count_numbers([cells[bad].as_py()]) else self._strays()
            raise ValueError(f"{place(bad)}: {cells[bad].as_py()[:60]!r} is not a number. {fix}")
        return _values(text, decimal)
