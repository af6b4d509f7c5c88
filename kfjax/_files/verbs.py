"""`tables.fit_file` and `tables.forecast_file`."""

import os
import pathlib
from collections.abc import Sequence
from typing import Any

from kfjax._files.options import READING, ReadOptions
from kfjax._files.summary import RunSummary
from kfjax._optional import require
from kfjax._programs.progress import Show
from kfjax._saving.encoding import encode
from kfjax._tables.fitting import check_for_tables
from kfjax._tables.laws import checked_levels
from kfjax._tables.result import TableModel, remembered_columns
from kfjax._verbs.arguments import positive_count
from kfjax._verbs.call import FormName

_Path = str | os.PathLike[str]
CHUNK_ROWS = 4_000_000


def _run(
    model: TableModel,
    paths: tuple[_Path, _Path],
    steps: int,
    levels: Sequence[float],
    chunk_rows: int,
    plots: int,
    reading: dict[str, Any],
    fitting: dict[str, Any] | None,
    form: FormName,
) -> Any:
    require("files", "Reading a file")
    if positive_count(plots, "plots", least=0):
        require("plot", "Drawing plots")
    from kfjax._files.run import Run

    path, out = map(pathlib.Path, paths)
    steps, chunk_rows = positive_count(steps, "steps"), positive_count(chunk_rows, "chunk_rows")
    if unknown := sorted(reading.keys() - READING):
        raise TypeError(f"{unknown[0]} is not an option; those for reading a file are {READING}.")
    options = ReadOptions(**reading, remembered=remembered_columns(model))
    return Run(model, path, out, steps, checked_levels(levels), chunk_rows, options, fitting, form)


def fit_file(
    model: TableModel,
    path: _Path,
    steps: int,
    out: _Path,
    *,
    levels: Sequence[float] = (0.8, 0.95),
    form: FormName = "auto",
    plots: int = 0,
    chunk_rows: int = CHUNK_ROWS,
    restart: bool = False,
    progress: Show = None,
    **options: Any,
) -> RunSummary:
    """Fit and forecast each series of a CSV or Parquet file, which may be larger than memory.

    Writes forecasts.csv, parameters.csv and models.kfjax. If the run is cut short, the same
    call goes on from the finished chunks and gives the same files.

    Args:
        model: As for `tables.fit`, but one that `kf.save` can hold.
        steps: How far to forecast.
        out: The folder for the results.
        levels: The probabilities of the intervals.
        plots: Draw the first so many series that did not fail.
        chunk_rows: About how many rows are in memory at once. Series that share parameters
            are all one chunk.
        restart: Discard an unfinished run in `out`.
        options: How to read the file: `id_col`, `time_col`, `value_col`, `freq`, `date_order`
            ("dmy", "mdy" or "ymd"), `decimal`, `delimiter`, `encoding` and `header_line`. Any
            others go to `kf.fit`.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> import pathlib, tempfile
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> rows = (f"{1871 + i},{flow}" for i, flow in enumerate(kf.datasets.nile().ravel()))
        >>> _ = (folder / "nile.csv").write_text("\\n".join(["year,flow", *rows]))
        >>> print(kf.tables.fit_file(Level() + Noise(), folder / "nile.csv", 3, folder))
        Read 1 series in steps of 1: a column for each series, with times in 'year'.
        1 OK, 0 failed.
    """
    check_for_tables(model, is_fitting=True)
    encode(model, [], "the model")  # refuses now what could not be saved later
    reading = {name: options.pop(name) for name in READING if name in options}
    run = _run(model, (path, out), steps, levels, chunk_rows, plots, reading, options, form)
    return run.go(plots, restart, progress)


def forecast_file(
    model: TableModel,
    path: _Path,
    steps: int,
    out: _Path,
    *,
    levels: Sequence[float] = (0.8, 0.95),
    form: FormName = "auto",
    plots: int = 0,
    chunk_rows: int = CHUNK_ROWS,
    restart: bool = False,
    progress: Show = None,
    **options: Any,
) -> RunSummary:
    """Forecast each series of a file without fitting, and write forecasts.csv.

    `model` is a `TableFit`, such as `kf.load` of models.kfjax, or one model for all the series.
    The file holds each series' history. Other arguments are as for `fit_file`.

    Example:
        >>> from kfjax.components import Level
        >>> import pathlib, tempfile
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> _ = (folder / "walk.csv").write_text("ds,y\\n1,3\\n2,5")
        >>> kf.tables.forecast_file(Level(4.0), folder / "walk.csv", 1, folder, levels=()).failed
        {}
        >>> (folder / "forecasts.csv").read_text().splitlines()
        ['"unique_id","ds","mean","std","status"', '"y",3,5,2,"OK"']
    """
    check_for_tables(model, is_fitting=False)
    run = _run(model, (path, out), steps, levels, chunk_rows, plots, options, None, form)
    return run.go(plots, restart, progress)
