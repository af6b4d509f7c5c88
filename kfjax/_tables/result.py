"""The fit of a table: a model for each id."""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from kfjax._auto.adjusting.patterns import Patterns
from kfjax._auto.text import Auto
from kfjax._calendar.frequency import DAY, Frequency, Ints, Ticks
from kfjax._learning.parameters.entries import Entries
from kfjax._learning.result import FitResult, outcome
from kfjax._model.protocol import AnyModel
from kfjax._model.status import Status
from kfjax._model.terms import Numbers
from kfjax._optional import require
from kfjax._tables.auto import words
from kfjax._tables.data.columns import DEFAULT_COLUMNS, NOT_FITTED, Columns
from kfjax._tables.data.rows import key_of
from kfjax._tables.design import REGRESSION, Design
from kfjax.components import ARIMA, Component, Seasonal


class Shocks(NamedTuple):
    """The rows that "auto" set aside, in order. Saved fits have entries of these names."""

    series: Ints
    ticks: Ticks  # by the local clock
    value: np.ndarray
    usual: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TableFit:
    """What `tables.fit` returns, and the command line saves.

    Attributes:
        ids: The series, in the order of the batch axis of `result`.
        result: The `FitResult` of them all, on the scale of any transform. Under "auto", it is
            that of each series' heaviest normal model, for its recent values less their profiles.
        freq: The length of one step, such as "1mo".
    """

    ids: list[Any]
    result: FitResult
    freq: str
    _columns: Columns = (None, None, None)
    _library: str = "pyarrow"
    _design: Design = Design()
    _weights: np.ndarray | None = None  # (series, variants), if there are several variants
    _variants: tuple[FitResult, ...] = ()  # under "auto"
    # The fields of its `Patterns` and `Shocks`, which fits that earlier releases saved do not have.
    _patterns: dict[str, np.ndarray] | None = None
    _shocks: dict[str, np.ndarray] | None = None

    @property
    def parameters(self) -> Any:
        """A row for each series: its estimates, log-likelihood, steps and status."""
        return self._table(parameter_columns(self))

    @property
    def weights(self) -> Any:
        """Under "auto", a row for each series, with the weight of each model."""
        if not self._design.is_auto:
            raise ValueError('Only a fit of "auto" has weights.')
        return self._table(_weight_columns(self))

    @property
    def summary(self) -> Any:
        """Under "auto", a row for each series: the "model" with most "weight", its "seasons" and
        its number of "shocks".
        """
        if not self._design.is_auto:
            raise ValueError('Only a fit of "auto" has a summary. See its parameters.')
        return self._table(self._summary)

    @property
    def shocks(self) -> Any:
        """A row for each value that "auto" kept from its estimates: the id, the time by the local
        clock, the value, and the "usual" value there.
        """
        found, (_, time, value) = shocks_of(self), self._columns
        is_dated = Frequency.parse(self.freq).unit != "step"
        columns = {
            time or DEFAULT_COLUMNS[1]: found.ticks.astype("M8[us]") if is_dated else found.ticks,
            value or DEFAULT_COLUMNS[2]: found.value.astype(float),
        }
        return self._table(columns | {"usual": found.usual.astype(float)}, found.series)

    @functools.cached_property
    def _summary(self) -> dict[str, np.ndarray]:
        own = Frequency.parse(self.freq), _weight_columns(self), self._patterns, self.result.params
        shocks = np.bincount(shocks_of(self).series, minlength=len(self.ids))
        return words.described(self._design, *own) | {"shocks": shocks}

    def _table(self, columns: dict[str, np.ndarray], series: Ints | None = None) -> Any:
        require("tables", "A fit's table")
        from kfjax._tables.data.frames import parameter_frame

        id_col = self._columns[0] or DEFAULT_COLUMNS[0]
        return parameter_frame(self.ids, columns, id_col, self._library, series)

    @functools.cached_property
    def _places(self) -> dict[Any, int]:
        return {key_of(name): place for place, name in enumerate(self.ids)}

    @functools.cached_property
    def _powers(self) -> np.ndarray:
        """The Box-Cox power of each series' `result`."""
        powers = np.array([variant.power for variant in self._design.variants])
        heaviest = 0 if self._weights is None else self._weights.argmax(1)
        return np.full(len(self.ids), powers[heaviest])

    @functools.cached_property
    def _status(self) -> np.ndarray:
        status = np.asarray(self.result.status)
        # A combination does not rest on how closely each of its models was fitted.
        return np.where(has_model(status), Status.OK, status) if self._design.is_auto else status

    def __repr__(self) -> str:
        good = int((self._status == Status.OK).sum())
        return f"TableFit({len(self.ids):,} series, {good:,} converged, freq={self.freq!r})"


TableModel: TypeAlias = AnyModel | TableFit | Auto


def has_model(status: Numbers) -> np.ndarray:
    """Which fits ended at a model that can forecast, as that of a constant series can."""
    return np.isin(status, (Status.OK, Status.MAX_STEPS, Status.STALLED, Status.DEGENERATE))


def find(fit: TableFit, names: list[Any]) -> tuple[Ints, Ints]:
    """Each name's place in the fit, and the status of its model."""
    status = fit._status
    if all(parameter.shared for parameter in fit.result._learned):  # this serves new series too
        common = status[has_model(status).argmax()]
        return np.zeros(len(names), int), np.full(len(names), common)
    places = np.array([fit._places.get(key_of(name), -1) for name in names])
    return np.maximum(places, 0), np.where(places < 0, NOT_FITTED, status[places])


def models_at(result: FitResult, places: Ints | int) -> Any:
    """The fitted models of some series."""
    leaves, structure = jax.tree.flatten(result.model)
    chosen = [
        np.asarray(leaf)[places] if batch else leaf
        for leaf, batch in zip(leaves, result._batches, strict=True)
    ]
    return jax.tree.unflatten(structure, chosen)


def _weight_columns(fit: TableFit) -> dict[str, np.ndarray]:
    assert fit._weights is not None
    columns = {x.name: own for x, own in zip(fit._design.variants, fit._weights.T, strict=True)}
    if fit._patterns is None:
        return columns
    is_count = fit._patterns["is_count"]
    return {name: x * ~is_count for name, x in columns.items()} | {"counts": 1.0 * is_count}


def design_of(model: TableModel) -> Design:
    """A fit's design; a bare model has no transform and no regressors."""
    return model._design if isinstance(model, TableFit) else Design()


def follows_clock(model: TableModel, frequency: Frequency) -> bool:
    """Whether the model has a season of whole days, which summer time must not move."""
    if isinstance(model, Auto) or design_of(model).is_auto:
        return isinstance(model, Auto) or bool(design_of(model).periods)
    own = model.result if isinstance(model, TableFit) else model
    own = own.model if isinstance(own, FitResult) else own
    parts = own.parts_by_name.values() if isinstance(own, Component) else ()
    periods = [x.period for x in parts if isinstance(x, Seasonal)]
    periods += [x.seasonal_order[3] for x in parts if isinstance(x, ARIMA)]
    return any(period and period * frequency.size % DAY == 0 for period in periods)


def parameter_columns(fit: TableFit) -> dict[str, np.ndarray]:
    """The columns of `parameters`, but for the ids. A series that was not fitted has NaN."""
    result, count = fit.result, len(fit.ids)
    known, columns = has_model(result.status), {}
    for entries in map(Entries, result._learned):
        values = entries.flatten(np.asarray(result.params[entries.parameter.name]))
        has_value = known.any() if entries.parameter.shared else known
        labels = entries.labels
        if entries.parameter.name == f"{REGRESSION}.coefficients" and fit._design.labels:
            labels = [f"{REGRESSION}.{label}" for label in fit._design.labels]
        for label, column in zip(labels, np.moveaxis(values, -1, 0), strict=True):
            columns[label] = np.where(has_value, column, np.nan)
    if fit._design.powers != (1.0,):
        columns["power"] = fit._powers
    columns["log_likelihood"] = np.where(known, result.log_likelihood, np.nan)
    columns |= {"steps": np.asarray(result.steps), "status": fit._status}
    if fit._design.is_auto:
        columns = {f"weight.{name}": x for name, x in _weight_columns(fit).items()} | columns
    return {name: np.broadcast_to(column, count).copy() for name, column in columns.items()}


def remembered_columns(model: TableModel) -> Columns:
    """The columns that were named for a fit."""
    return model._columns if isinstance(model, TableFit) else (None, None, None)


def gathered(parts: list[FitResult], order: Ints, on_host: bool) -> FitResult:
    """One result from those of separate batches: `order` picks among all their series."""
    first, place = parts[0], (lambda x: x) if on_host else jax.device_put

    def pick(*arrays: Any) -> Any:
        return place(np.concatenate(arrays)[order])

    leaves = zip(first._batches, *(jax.tree.leaves(part.model) for part in parts), strict=True)
    fixed = np.asarray if on_host else lambda x: x  # float64 on a device would not load by default
    model = [pick(*own) if batch else fixed(own[0]) for batch, *own in leaves]
    return dataclasses.replace(
        first,
        model=jax.tree.unflatten(jax.tree.structure(first.model), model),
        _batches=tuple((len(order),) * bool(batch) for batch in first._batches),
        **jax.tree.map(pick, *map(outcome, parts)),
    )


def patterns_at(fit: TableFit, places: Ints) -> Patterns:
    """Those of some series in a fit of "auto"."""
    return Patterns(**{name: x[places] for name, x in (fit._patterns or {}).items()})


def shocks_of(fit: TableFit) -> Shocks:
    """Those of "auto"; no other fit has any."""
    return Shocks(**fit._shocks) if fit._shocks else Shocks(*np.zeros((4, 0), np.int64))


def _joined_shocks(parts: list[TableFit], order: Ints) -> Shocks:
    firsts = np.cumsum([0, *(len(part.ids) for part in parts)])
    places = np.full(firsts[-1], -1)
    places[order] = np.arange(len(order))
    own = [
        x._replace(series=places[x.series + i])
        for x, i in zip(map(shocks_of, parts), firsts, strict=False)
    ]
    whole = Shocks(*map(np.concatenate, zip(*own, strict=True)))
    kept = np.argsort(whole.series, kind="stable")[(whole.series < 0).sum() :]
    return Shocks(*(x[kept] for x in whole))


def joined(parts: list[TableFit], order: Ints) -> TableFit:
    """One fit from those of separate series: `order` picks among them all."""
    on_host, ids = parts[0]._design.is_auto, [name for part in parts for name in part.ids]

    def pick(arrays: list) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays)[order]

    patterns = parts[0]._patterns and {
        name: pick([(part._patterns or {})[name] for part in parts]) for name in parts[0]._patterns
    }
    variants = zip(*(part._variants for part in parts), strict=True)
    return dataclasses.replace(
        parts[0],
        ids=[ids[i] for i in order.tolist()],
        result=gathered([part.result for part in parts], order, on_host),
        _variants=tuple(gathered(list(own), order, on_host) for own in variants),
        _weights=pick([part._weights for part in parts]),
        _patterns=patterns,
        _shocks=parts[0]._shocks and _joined_shocks(parts, order)._asdict(),
    )
