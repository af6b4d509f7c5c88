"""The verbs for files."""

import os
import pathlib
from collections.abc import Sequence
from typing import Any

from kfjax._auto.text import Auto
from kfjax._files.reading.options import READING, ReadOptions
from kfjax._files.running.summary import RunSummary
from kfjax._model.protocol import AnyModel
from kfjax._optional import require
from kfjax._programs.progress import Show
from kfjax._saving.encoding import encode
from kfjax._tables.arguments import checked_levels, checked_model
from kfjax._tables.backtest import Windows
from kfjax._tables.design import Request
from kfjax._tables.result import TableFit, TableModel, design_of, remembered_columns
from kfjax._tables.transforms import Transform
from kfjax._verbs.arguments import positive_count
from kfjax._verbs.call import FormName

_Path = str | os.PathLike[str]
CHUNK_ROWS = 4_000_000


def _checked_run(
    model: TableModel,
    paths: tuple[_Path, _Path | None, _Path],
    steps: int,
    levels: Sequence[float],
    chunk_rows: int,
    plots: int,
    options: dict[str, Any],
    fitting: tuple[Request, Windows | None] | None,
    form: FormName,
) -> Any:
    require("files", "Reading a file")
    if positive_count(plots, "plots", least=0):
        require("plot", "Drawing plots")
    from kfjax._files.running.run import Fitting, Run

    path, out = pathlib.Path(paths[0]), pathlib.Path(paths[2])
    future = None if paths[1] is None else pathlib.Path(paths[1])
    steps, chunk_rows = positive_count(steps, "steps"), positive_count(chunk_rows, "chunk_rows")
    reading = {name: options.pop(name) for name in READING if name in options}
    if fitting is None and options:
        raise TypeError(f"{min(options)} is not an option; those for reading a file are {READING}.")
    if fitting is None:
        design = design_of(model)
        reading["regressors"] = [name for name, _ in design.explaining] or None
        reading["categories"] = tuple(name for name, labels in design.columns if labels)
        reading["exposure"] = design.columns[-1][0] if design.has_exposure else None
    else:
        reading["exposure"] = fitting[0].exposure
        if not isinstance(model, Auto):
            encode(model, [], "the model")  # refuses now what could not be saved later
    read = ReadOptions(**reading, remembered=remembered_columns(model))
    how = None if fitting is None else Fitting(options, *fitting)
    return Run(model, path, future, out, steps, checked_levels(levels), chunk_rows, read, how, form)


def fit_file(
    model: AnyModel | str,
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
    transform: Transform = None,
    holidays: str | None = None,
    dated: str = "auto",
    exposure: str | None = None,
    future: _Path | None = None,
    **options: Any,
) -> RunSummary:
    """Fit and forecast each series of a file, which may be larger than memory.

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
        transform, holidays, dated, exposure: As for `tables.fit`.
        future: A file of the regressors and any exposure at the times to forecast.
        options: How to read the file: `id_col`, `time_col`, `value_col`, `regressors`, `freq`,
            `date_order` ("dmy", "mdy" or "ymd"), `timezone`, `decimal`, `missing`, `delimiter`,
            `encoding`, `header_line` and `sheet`. Any others go to `kf.fit`.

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
    chosen = checked_model(model, is_fitting=True)
    fitting = Request(transform, holidays, dated, exposure), None
    run = _checked_run(
        chosen, (path, future, out), steps, levels, chunk_rows, plots, options, fitting, form
    )
    return run.go(plots, restart, progress)


def forecast_file(
    model: AnyModel | TableFit | str,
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
    future: _Path | None = None,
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
    chosen = checked_model(model, is_fitting=False)
    run = _checked_run(
        chosen, (path, future, out), steps, levels, chunk_rows, plots, options, None, form
    )
    return run.go(plots, restart, progress)


def backtest_file(
    model: AnyModel | str,
    path: _Path,
    steps: int,
    out: _Path,
    *,
    windows: int = 3,
    stride: int | None = None,
    refit: bool = True,
    levels: Sequence[float] = (0.8, 0.95),
    form: FormName = "auto",
    chunk_rows: int = CHUNK_ROWS,
    restart: bool = False,
    progress: Show = None,
    transform: Transform = None,
    holidays: str | None = None,
    dated: str = "auto",
    exposure: str | None = None,
    **options: Any,
) -> RunSummary:
    """`tables.backtest` of a file. It writes that function's tables as backtest.csv and scores.csv.

    Other arguments are as for `fit_file`.

    Example:
        >>> import pathlib, tempfile
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> _ = (folder / "walk.csv").write_text("ds,y\\n1,3\\n2,5\\n3,4\\n4,7")
        >>> found = kf.tables.backtest_file("level(4)", folder / "walk.csv", 1, folder, windows=1)
        >>> found.scores["model"]["mase"]
        2.0
    """
    chosen = checked_model(model, is_fitting=True)
    fitting = Request(transform, holidays, dated, exposure), Windows(windows, stride, bool(refit))
    run = _checked_run(
        chosen, (path, None, out), steps, levels, chunk_rows, 0, options, fitting, form
    )
    return run.go(0, restart, progress)
