"""The fit of a table: a model for each id."""

import dataclasses
import functools
from typing import Any, TypeAlias

import jax
import numpy as np

from kfjax._learning.entries import Entries
from kfjax._learning.result import FitResult
from kfjax._model.protocol import AnyModel
from kfjax._model.status import Status
from kfjax._model.terms import Numbers
from kfjax._optional import require
from kfjax._tables.columns import DEFAULT_COLUMNS, NOT_FITTED, Columns
from kfjax._tables.frequency import Frequency, Ticks


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TableFit:
    """What `tables.fit` returns, and the command line saves.

    Attributes:
        ids: The series, in the order of the batch axis of `result`.
        result: The `FitResult` of them all.
        freq: The length of one step, such as "1mo".
    """

    ids: list[Any]
    result: FitResult
    freq: str
    _columns: Columns = (None, None, None)
    _library: str = "pyarrow"

    @property
    def parameters(self) -> Any:
        """A row for each series: its estimates, log-likelihood, steps and status."""
        require("tables", "TableFit.parameters")
        from kfjax._tables.frames import parameter_frame

        id_col = self._columns[0] or DEFAULT_COLUMNS[0]
        return parameter_frame(self.ids, parameter_columns(self), id_col, self._library)

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        # As text, so that ids fitted from Parquet's integers are found in a CSV file.
        return {str(name): place for place, name in enumerate(self.ids)}

    def __repr__(self) -> str:
        good = int((np.asarray(self.result.status) == Status.OK).sum())
        return f"TableFit({len(self.ids):,} series, {good:,} converged, freq={self.freq!r})"


TableModel: TypeAlias = AnyModel | TableFit


def has_model(status: Numbers) -> np.ndarray:
    """Which fits ended at a model that can forecast, as that of a constant series can."""
    return np.isin(status, (Status.OK, Status.MAX_STEPS, Status.STALLED, Status.DEGENERATE))


def is_pooled(result: FitResult) -> bool:
    """Whether one model serves every series, new ones too."""
    return all(parameter.shared for parameter in result._learned)


def find(fit: TableFit, names: list[Any]) -> tuple[Ticks, Ticks]:
    """Each name's place in the fit, and the status of its model."""
    status = np.asarray(fit.result.status)
    if is_pooled(fit.result):
        common = status[has_model(status).argmax()]
        return np.zeros(len(names), int), np.full(len(names), common)
    places = np.array([fit._places.get(str(name), -1) for name in names])
    return np.maximum(places, 0), np.where(places < 0, NOT_FITTED, status[places])


def models_at(result: FitResult, places: Ticks | int) -> Any:
    """The fitted models of some series."""
    leaves, structure = jax.tree.flatten(result.model)
    chosen = [
        np.asarray(leaf)[places] if batch else leaf
        for leaf, batch in zip(leaves, result._batches, strict=True)
    ]
    return jax.tree.unflatten(structure, chosen)


def parameter_columns(fit: TableFit) -> dict[str, np.ndarray]:
    """The columns of `parameters`, but for the ids. A series that was not fitted has NaN."""
    result, count = fit.result, len(fit.ids)
    known, columns = has_model(result.status), {}
    for entries in map(Entries, result._learned):
        values = entries.flatten(np.asarray(result.params[entries.parameter.name]))
        has_value = known.any() if entries.parameter.shared else known
        for label, column in zip(entries.labels, np.moveaxis(values, -1, 0), strict=True):
            columns[label] = np.where(has_value, column, np.nan)
    columns["log_likelihood"] = np.where(known, result.log_likelihood, np.nan)
    columns |= {"steps": np.asarray(result.steps), "status": np.asarray(result.status)}
    return {name: np.broadcast_to(column, count).copy() for name, column in columns.items()}


def remembered_columns(model: TableModel) -> Columns:
    """The columns that were named for a fit."""
    return model._columns if isinstance(model, TableFit) else (None, None, None)


def frequency_for(model: TableModel, freq: str | int | None) -> Frequency | None:
    """The frequency that was asked for, or that a fit's parameters are for."""
    given = None if freq is None else Frequency.parse(freq)
    if not isinstance(model, TableFit):
        return given
    if given not in (None, fitted := Frequency.parse(model.freq)):
        raise ValueError(
            f"The models were fitted to steps of {fitted}, and would be wrong for steps of "
            f"{given}. Fit them again."
        )
    return fitted


def check_overlap(model: TableModel, names: list[Any]) -> None:
    """Refuse a table of which a fit knows no series."""
    if isinstance(model, TableFit) and (find(model, names)[1] == NOT_FITTED).all():
        raise ValueError(
            f"None of the table's series, such as {names[:3]}, has a model in this fit, whose ids "
            f"begin {model.ids[:3]}. Check the id column, or fit these series."
        )
