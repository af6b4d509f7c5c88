"""Reads Parquet in batches, however large its row groups are."""

import contextlib
import pathlib
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from kfjax._files.options import ReadOptions
from kfjax._files.roles import find_roles
from kfjax._files.source import BATCH_CELLS, SAMPLE_ROWS, Batch, Source

MARK = b"PAR1"


def _decoded(column: pa.Array) -> pa.Array:
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    is_text = pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type)
    return column.cast(pa.string()) if is_text else column


class Parquet(Source):
    """A Parquet file."""

    line_word = "row"

    def __init__(self, path: pathlib.Path, options: ReadOptions):
        self._path, self.name = path, path.name
        with self._opened() as file:
            self._names = file.schema_arrow.names
            first = next(file.iter_batches(SAMPLE_ROWS), None)
        if first is None:
            raise ValueError(f"{self.name} has no rows.")
        self.header = [name.strip() for name in self._names]
        sample = [["" if x is None else str(x) for x in c.to_pylist()] for c in first.columns]
        self.roles = find_roles(self.header, sample, options)
        self._has_text = any(_decoded(first[i]).type == pa.string() for i in self.roles.values)
        for i in self.roles.values:
            if pa.types.is_temporal(kind := first[i].type) or pa.types.is_nested(kind):
                raise ValueError(
                    f"{self.name}: column {self.header[i]!r} must hold numbers, not {kind}. Name "
                    'the columns with id_col="NAME" and value_col="NAME".'
                )

    @contextlib.contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        try:
            with pq.ParquetFile(self._path, buffer_size=2**16, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise ValueError(
                f"{self.name} cannot be read as Parquet ({error}). Write or copy it again."
            ) from error

    def batches(self) -> Iterator[Batch]:
        kind, done = pa.string() if self._has_text else pa.float64(), 0
        used = [self._names[i] for i in (*self.roles[:2], *self.roles.values) if i is not None]
        size = max(BATCH_CELLS // len(self.roles.values), 64)
        with self._opened() as file:
            for batch in file.iter_batches(size, columns=used, use_threads=False):
                ids, times = (
                    None if i is None else _decoded(batch[self._names[i]]) for i in self.roles[:2]
                )
                columns = [batch[self._names[i]].cast(kind, safe=False) for i in self.roles.values]
                lines = np.arange(done + 1, (done := done + len(batch)) + 1)
                yield Batch(ids, times, pa.concat_arrays(columns), lines)
