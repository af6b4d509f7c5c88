"""Saves a table, and reads it as a run on a file does, with no model to compile."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from kfjax._files.reading.options import ReadOptions
from kfjax._files.running import spill
from kfjax._files.running.panels import Panels


def saved(path, content):
    if isinstance(content, pa.Table):
        pq.write_table(content, path, row_group_size=7)
    elif isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    else:
        content.save(path)
    return path


def rows(folder, content, rows=30, **options):
    """The id, time and value of each row that has a value."""
    path, options = saved(folder / "sales.csv", content), ReadOptions(**options)
    chunks = spill.Chunks(spill.open_source(path, options), options, False, folder, rows, 0)
    return [
        (part.names[series], pd.Timestamp(tick, unit="us") if part.dated else tick, value)
        for part in map(chunks.rows, range(len(chunks)))
        for series, tick, value in zip(part.series, part.ticks, part.values, strict=True)
        if not np.isnan(value)
    ]


def panel(folder, content, future=None, **options):
    """All the series, on their grid of times."""
    path, options = saved(folder / "sales", content), ReadOptions(**options)
    future = None if future is None else saved(folder / "future", future)
    return Panels(None, spill.open_source(path, options), future, options, folder, 1000, 1).panel(0)
