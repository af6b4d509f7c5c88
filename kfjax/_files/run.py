"""Takes a file through its chunks: check them all, then fit and forecast each, then join."""

import dataclasses
import pathlib
import shutil
from typing import Any

import numpy as np

from kfjax._files import output
from kfjax._files.options import ReadOptions
from kfjax._files.spill import Chunks, open_source
from kfjax._files.summary import RunSummary
from kfjax._files.workspace import identity, workspace
from kfjax._learning.parameters import shares_parameters
from kfjax._model.status import Status
from kfjax._programs.progress import ProgressBar, Show
from kfjax._saving.archive import load, save
from kfjax._saving.atomic import replacing
from kfjax._tables.columns import STATUS_NAMES
from kfjax._tables.fitting import fit_panel, joined
from kfjax._tables.frequency import Frequency, Ticks
from kfjax._tables.laws import forecast_panel
from kfjax._tables.panel import MOST_STEPS, inferred_frequency, on_grid
from kfjax._tables.result import (
    TableFit,
    TableModel,
    check_overlap,
    find,
    frequency_for,
    models_at,
)
from kfjax._verbs.call import FormName

FORECASTS, PARAMETERS, MODELS = "forecasts.csv", "parameters.csv", "models.kfjax"


@dataclasses.dataclass(frozen=True)
class Run:
    """A checked call of `fit_file` or `forecast_file`."""

    model: TableModel
    path: pathlib.Path
    out: pathlib.Path
    steps: int
    levels: tuple[float, ...]
    chunk_rows: int
    reading: ReadOptions
    fitting: dict[str, Any] | None  # the options of `kf.fit`; None only forecasts
    form: FormName

    def _check_paths(self) -> None:
        if not self.path.is_file():
            why = "is not a regular file" if self.path.exists() else "does not exist"
            raise FileNotFoundError(f"{self.path} {why}. Give the path of a CSV or Parquet file.")
        if self.out.exists() and not self.out.is_dir():
            raise ValueError(f"{self.out} is a file. The results need a folder.")
        for target in (self.out / name for name in (FORECASTS, PARAMETERS, MODELS)):
            if target.exists() and target.samefile(self.path):
                raise ValueError(f"The results would replace {self.path}. Choose another folder.")

    def _checked_frequency(self, chunks: Chunks, frequency: Frequency | None) -> Frequency:
        """Go through every chunk, so that a fault in the last does not waste the work before."""
        if frequency is None:
            frequency = inferred_frequency(map(chunks.rows, range(len(chunks))), chunks.times.dated)
        for rows in map(chunks.rows, range(len(chunks))):
            on_grid(rows, frequency).check_horizon(self.steps)
        return frequency

    def _work(
        self, chunks: Chunks, index: int, frequency: Frequency, to: pathlib.Path, bar: ProgressBar
    ) -> None:
        panel, uniform = on_grid(chunks.rows(index), frequency), len(chunks) > 1
        model, result = self.model, None
        if self.fitting is not None and not isinstance(model, TableFit):
            options = self.fitting | {"form": self.form}
            result = fit_panel(model, panel, uniform, lambda n: bar.report(index, n), options)
            model = TableFit(panel.names, result, str(frequency))
        found = forecast_panel(model, panel, self.steps, self.levels, self.form, uniform)
        with replacing(to.with_suffix(".csv")) as file:
            kind = output.time_type(chunks.times, frequency)
            output.write_forecasts(file, panel.names, found, kind, header=index == 0)
        # This file comes last: it marks the chunk as finished.
        save(to, {"result": result, "status": found.status})

    def _join(
        self, finished: list[pathlib.Path], names: list[Any], frequency: Frequency
    ) -> tuple[Any, Ticks]:
        """Write the outputs. Returns the models and each series' status."""
        parts, model = [load(path) for path in finished], self.model
        if self.fitting is not None and not isinstance(model, TableFit):
            results = [part["result"] for part in parts]
            result = joined(model, results, np.arange(len(names))) if parts[1:] else results[0]
            model = TableFit(
                names,
                result,
                str(frequency),
                (self.reading.id_col, self.reading.time_col, self.reading.value_col),
            )
            save(self.out / MODELS, model)
            with replacing(self.out / PARAMETERS) as file:
                output.write_parameters(file, model)
        with replacing(self.out / FORECASTS) as file:
            for path in finished:
                with path.with_suffix(".csv").open("rb") as part:
                    shutil.copyfileobj(part, file)
        return model, np.concatenate([part["status"] for part in parts])

    def _draw(self, model: TableModel, chunks: Chunks, frequency: Frequency, chosen: Ticks) -> None:
        owners = np.searchsorted(chunks.bounds, chosen, side="right") - 1
        for index in np.unique(owners).tolist():
            panel = on_grid(chunks.rows(index), frequency)
            for number in chosen[owners == index].tolist():
                series = number - chunks.bounds[index]
                if isinstance(model, TableFit):
                    own = models_at(model.result, int(find(model, [panel.names[series]])[0][0]))
                else:
                    own = model
                folder = self.out / "plots"
                output.write_plot(folder, number + 1, own, panel, series, self.steps, self.levels)

    def go(self, plots: int, restart: bool, progress: Show) -> RunSummary:
        """Do the run, or what is left of it."""
        self._check_paths()
        frequency = frequency_for(self.model, self.reading.freq)
        as_steps = frequency is not None and frequency.unit == "step"
        source = open_source(self.path, self.reading)
        joint = self.fitting is not None and shares_parameters(
            self.model, self.fitting.get("pool", False)
        )
        rows = 2**62 if joint else self.chunk_rows
        settings = {"run": (self.steps, self.levels, rows, self.reading, self.form)}
        wanted = identity(self.path, self.model, settings | (self.fitting or {}))
        with workspace(self.out, wanted, restart) as folder:
            chunks = Chunks(
                source, self.reading, as_steps, folder, rows, min(self.steps, MOST_STEPS)
            )
            names = chunks.names
            check_overlap(self.model, names)
            frequency = self._checked_frequency(chunks, frequency)
            finished = [folder / f"{index}.kfjax" for index in range(len(chunks))]
            label, resumed = "forecast" if self.fitting is None else "fit", 0
            with ProgressBar(len(names), "series", progress, label) as bar:
                for index, size in enumerate(np.diff(chunks.bounds).tolist()):
                    if finished[index].exists() and finished[index].with_suffix(".csv").exists():
                        resumed += size
                    else:
                        self._work(chunks, index, frequency, finished[index], bar)
                    bar.report(index, size)
            model, status = self._join(finished, names, frequency)
            self._draw(model, chunks, frequency, np.flatnonzero(status == Status.OK)[:plots])
        failed = {
            STATUS_NAMES[code]: [names[i] for i in np.flatnonzero(status == code).tolist()]
            for code in np.unique(status[status != Status.OK]).tolist()
        }
        layout = source.roles.describe(source.header)
        return RunSummary(len(names), failed, resumed, str(frequency), layout)
