"""Numbers a file's distinct ids, times and categories as they appear."""

import re
import unicodedata
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kfjax._calendar.frequency import Ints
from kfjax._files.reading.source import Source

MOST_DISTINCT = 20_000_000
_SPACES, _INVISIBLE = re.compile("[\u00a0\u2007\u202f]"), re.compile("[\u200b\ufeff]")


def _tidy(text: str) -> str:
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", _SPACES.sub(" ", text))).strip()


class Numbering:
    """Codes for one column's cells; or for several columns together, whose keys are tuples."""

    def __init__(self, what: str, source: Source):
        self._what, self._source = what, source
        self.codes: dict[Any, int] = {}
        self.kind = pa.string()

    def _keys(self, distinct: pa.Array, is_alone: bool) -> list[Any]:
        is_date = pa.types.is_timestamp(distinct.type) or pa.types.is_date(distinct.type)
        if self._what == "time" and is_date and is_alone:
            self.kind = distinct.type
            unit = pa.timestamp("us", getattr(distinct.type, "tz", None))
            return distinct.cast(unit, safe=False).cast(pa.int64()).to_pylist()
        if pa.types.is_integer(distinct.type):
            self.kind = distinct.type if is_alone else self.kind
            return distinct.to_pylist()
        return list(map(_tidy, pc.utf8_trim_whitespace(distinct.cast(pa.string())).to_pylist()))

    def _distinct(
        self, column: pa.Array, lines: np.ndarray, is_alone: bool
    ) -> tuple[list[Any], Ints]:
        encoded = column.dictionary_encode()
        keys = self._keys(encoded.dictionary, is_alone)
        rows = encoded.indices.fill_null(-1).to_numpy()
        if column.null_count or "" in keys:
            empty = np.isin(rows, [-1, *(i for i, key in enumerate(keys) if key == "")])
            raise ValueError(
                f"{self._source.place(lines[empty.argmax()])} has no {self._what}. Fill it in, or "
                "remove the row if it is a total or a note."
            )
        return keys, rows

    def number(self, columns: list[pa.Array], lines: np.ndarray) -> Ints:
        """Each row's code."""
        keys, rows = self._distinct(columns[0], lines, len(columns) == 1)
        keys = [(key,) for key in keys] if columns[1:] else keys
        for column in columns[1:]:
            own, index = self._distinct(column, lines, False)
            pairs = pa.array(rows.astype(np.int64) * len(own) + index).dictionary_encode()
            keys = [(*keys[x // len(own)], own[x % len(own)]) for x in pairs.dictionary.to_pylist()]
            rows = pairs.indices.to_numpy()
        found = np.array([self.codes.setdefault(key, len(self.codes)) for key in keys], np.int32)
        if len(self.codes) > MOST_DISTINCT:
            raise ValueError(
                f"{self._source.name} has over {MOST_DISTINCT:,} different {self._what}s, which "
                "is the limit for one run. Split it by series."
            )
        return found[rows]
