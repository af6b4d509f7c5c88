"""Takes a file through its chunks: check them all, then fit and forecast each, then join."""

import dataclasses
import functools
import pathlib
import shutil
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kfjax._auto.text import Auto
from kfjax._calendar.frequency import Ints
from kfjax._files.reading.options import ReadOptions
from kfjax._files.running import output
from kfjax._files.running.findings import finding_for, findings
from kfjax._files.running.panels import Panels
from kfjax._files.running.spill import open_source
from kfjax._files.running.summary import RunSummary, how_read
from kfjax._files.running.workspace import identity, workspace
from kfjax._model.status import Status
from kfjax._programs.progress import ProgressBar, Show
from kfjax._saving.archive import load, save
from kfjax._saving.atomic import replacing
from kfjax._tables.backtest import Windows, backtest_panel, check_long_enough
from kfjax._tables.data.columns import STATUS_NAMES
from kfjax._tables.data.panel import Panel
from kfjax._tables.design import Design, Request
from kfjax._tables.fitting import fit_panel, is_joint
from kfjax._tables.forecasting import forecast_panel
from kfjax._tables.result import TableModel, design_of, joined, shocks_of
from kfjax._tables.scores import mean_scores, score_totals
from kfjax._verbs.call import FormName

FORECASTS, PARAMETERS, MODELS = "forecasts.csv", "parameters.csv", "models.kfjax"
BACKTEST, SCORES, SHOCKS = "backtest.csv", "scores.csv", "shocks.csv"


class Fitting(NamedTuple):
    """How to fit, and with `windows`, where."""

    options: dict[str, Any]  # of `kf.fit`
    request: Request
    windows: Windows | None


@dataclasses.dataclass(frozen=True)
class Run:
    """A checked call of `fit_file`, `forecast_file` or `backtest_file`."""

    model: TableModel
    path: pathlib.Path
    future: pathlib.Path | None
    out: pathlib.Path
    steps: int
    levels: tuple[float, ...]
    chunk_rows: int
    reading: ReadOptions
    fitting: Fitting | None  # None only forecasts
    form: FormName

    @property
    def _windows(self) -> Windows | None:
        """Those of a backtest."""
        return self.fitting.windows if self.fitting else None

    @property
    def _tables(self) -> tuple[str, ...]:
        """The outputs that each chunk has a part of."""
        return (BACKTEST, SCORES) if self._windows else (FORECASTS,)

    def _check_paths(self) -> None:
        others = PARAMETERS, MODELS, *[SHOCKS] * isinstance(self.model, Auto)
        for path in filter(None, (self.path, self.future)):
            if not path.is_file():
                why = "is not a regular file" if path.exists() else "does not exist"
                raise FileNotFoundError(
                    f"{path} {why}. Give the path of a CSV, Parquet or .xlsx file."
                )
            for target in (self.out / name for name in (*self._tables, *others)):
                if target.exists() and target.samefile(path):
                    raise ValueError(f"The results would replace {path}. Choose another folder.")
        if self.out.exists() and not self.out.is_dir():
            raise ValueError(f"{self.out} is a file. The results need a folder.")

    def _fitted_rows(self, panels: Panels) -> Iterator[Panel]:
        """Each chunk, as the first fit sees it."""
        for panel in map(panels.panel, range(len(panels.chunks))):
            yield self._windows.past(panel, self.steps, 0) if self._windows else panel

    def _checked_design(self, panels: Panels) -> Design:
        """Go through every chunk, so that a fault in the last does not waste the work before."""
        design, ticks, longest = design_of(self.model), panels.chunks.times.ticks, 0
        if self.fitting is not None:
            request, seen = self.fitting.request, self._fitted_rows(panels)
            design = Design.of(self.model, request, panels.known, ticks, panels.frequency, seen)
        spans, ahead = [], 0 if self._windows else self.steps
        for panel in map(panels.panel, range(len(panels.chunks))):
            panel.check_horizon(self.steps)
            design.check(panel, ahead)
            longest = max(longest, int(panel.lengths.max()))
            spans.append(panel.span(ahead))
        if self.fitting is not None:
            design.note_unvaried(self._fitted_rows(panels))
        design.note_calendar(np.concatenate(spans))
        if self._windows:
            check_long_enough(longest, self.steps)
        return design

    def _work(
        self, panels: Panels, design: Design, index: int, to: pathlib.Path, bar: ProgressBar
    ) -> None:
        """Write one chunk's part of each table, and then the file `to`."""
        panel, writer, model, steps = panels.panel(index), panels.writer, self.model, self.steps
        rows = self.chunk_rows if len(panels.chunks) > 1 else 0
        options = {**(self.fitting.options if self.fitting else {}), "form": self.form}
        report, fit, totals = functools.partial(bar.report, index), None, None
        if self._windows:
            done = backtest_panel(
                model, panel, design, steps, self._windows, self.levels, rows, report, options
            )
            found, status, totals = done.forecasts, done.status, score_totals(done.scores)
            with replacing(_part(to, SCORES)) as file:
                writer.by_series(file, panel.names, done.scored, done.scores, index == 0)
        else:
            if self.fitting:
                fit = fit_panel(model, panel, design, rows, report, options)
            found = forecast_panel(fit or model, panel, steps, self.levels, self.form, rows)
            status = found.status[::steps]
        with replacing(_part(to, self._tables[0])) as file:
            writer.forecasts(file, panel.names, found, index == 0)
        # This file comes last: it marks the chunk as finished.
        save(to, {"fit": fit, "status": status, "totals": totals})

    def _join(
        self, finished: list[pathlib.Path], panels: Panels
    ) -> tuple[TableModel, list[dict[str, Any]]]:
        """Write the outputs. Returns the models, and what each chunk saved."""
        parts, model = [load(path) for path in finished], self.model
        if fits := [part["fit"] for part in parts if part["fit"]]:
            fit = joined(fits, np.arange(len(panels.chunks.names))) if fits[1:] else fits[0]
            model = dataclasses.replace(fit, _columns=panels.columns)
            save(self.out / MODELS, model)
            with replacing(self.out / PARAMETERS) as file:
                panels.writer.parameters(file, model)
            # An earlier run's list must not pass for this one's.
            if len(shocks_of(model).series) or (
                model._design.is_auto and (self.out / SHOCKS).exists()
            ):
                with replacing(self.out / SHOCKS) as file:
                    panels.writer.shocks(file, model)
        for name in self._tables:
            with replacing(self.out / name) as file:
                for path in finished:
                    with _part(path, name).open("rb") as part:
                        shutil.copyfileobj(part, file)
        return model, parts

    def _draw(self, model: TableModel, panels: Panels, chosen: Ints) -> None:
        bounds = panels.chunks.bounds
        owners = np.searchsorted(bounds, chosen, side="right") - 1
        for index in np.unique(owners).tolist():
            numbers = chosen[owners == index]
            panel = panels.panel(index, int(numbers.max()) + 1 - bounds[index])
            found = forecast_panel(model, panel, self.steps, self.levels, self.form, 0)
            for number in numbers.tolist():
                series = number - bounds[index]
                picture = panel, series, found, self.levels, finding_for(model, panel.names[series])
                output.write_plot(self.out / "plots", number + 1, *picture)

    def go(self, plots: int, restart: bool, progress: Show) -> RunSummary:
        """Do the run, or what is left of it."""
        self._check_paths()
        source = open_source(self.path, self.reading)
        options = self.fitting.options if self.fitting else {}
        rows = 2**62 if self.fitting and is_joint(self.model, options) else self.chunk_rows
        choices = self.fitting and self.fitting[1:]
        settings = {"run": (self.steps, self.levels, rows, self.reading, self.form, choices)}
        wanted = identity([*filter(None, (self.path, self.future))], self.model, settings | options)
        label = "backtest" if self._windows else "fit" if self.fitting else "forecast"
        layout = source.roles.describe(source.header, self.reading.exposure is not None)
        with workspace(self.out, wanted, restart) as folder:
            panels = Panels(self.model, source, self.future, self.reading, folder, rows, self.steps)
            design, names, resumed = self._checked_design(panels), panels.chunks.names, 0
            finished = [folder / f"{index}.kfjax" for index in range(len(panels.chunks))]
            bar = ProgressBar(len(names), "series", progress, label)
            bar.begin(how_read(len(names), str(panels.frequency), layout))
            with bar:
                for index, size in enumerate(np.diff(panels.chunks.bounds).tolist()):
                    to = finished[index]
                    if to.exists() and all(_part(to, name).exists() for name in self._tables):
                        resumed += size
                    else:
                        self._work(panels, design, index, to, bar)
                    bar.report(index, size)
            model, parts = self._join(finished, panels)
            status = np.concatenate([part["status"] for part in parts])
            self._draw(model, panels, np.flatnonzero(status == Status.OK)[:plots])
        failed = {
            STATUS_NAMES[code]: [names[i] for i in np.flatnonzero(status == code).tolist()]
            for code in np.unique(status[status != Status.OK]).tolist()
        }
        scores = mean_scores([part["totals"] for part in parts]) if self._windows else None
        freq, found = str(panels.frequency), findings(model, names)
        return RunSummary(len(names), failed, resumed, freq, layout, scores, found)


def _part(chunk: pathlib.Path, name: str) -> pathlib.Path:
    return chunk.with_suffix(f".{name}")
