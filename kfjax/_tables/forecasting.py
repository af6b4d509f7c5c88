"""Forecasts and smoothed values of a panel, as the columns of a long table."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from kfjax._analysis.decomposition import decompose
from kfjax._batch.memory import require_memory
from kfjax._calendar.frequency import Ints
from kfjax._model.gaussian import Gaussian
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.shapes import read_terms
from kfjax._model.status import Status
from kfjax._programs.debugging import without_debugging
from kfjax._tables.auto.combining import combined, moments
from kfjax._tables.auto.refitting import refitted
from kfjax._tables.data.columns import Long, bound_names
from kfjax._tables.data.local import local_rows
from kfjax._tables.data.panel import Panel, ragged
from kfjax._tables.design import REGRESSION
from kfjax._tables.pieces import Piece, pieces, width_for
from kfjax._tables.result import (
    TableFit,
    TableModel,
    design_of,
    find,
    follows_clock,
    has_model,
    models_at,
)
from kfjax._tables.transforms import in_data_units, transformed
from kfjax._verbs.call import FormName
from kfjax._verbs.forecasting import forecast

_Columns = dict[str, np.ndarray]  # each (series, rows)


class _Laws(NamedTuple):
    """What one model says of a piece."""

    main: Gaussian
    others: dict[str, Gaussian]  # of which only the means are shown
    status: Array


_Verb = Callable[[AnyModel, np.ndarray, int], _Laws]  # given the steps to forecast


def _bounds(levels: tuple[float, ...]) -> dict[str, float]:
    """The probability below each end of each interval."""
    bounds: dict[str, float] = {}
    for level in levels:
        bounds |= zip(bound_names(level), ((1 - level) / 2, (1 + level) / 2), strict=True)
    return bounds


def _plain_columns(law: Gaussian, levels: tuple[float, ...]) -> _Columns:
    mean, std = moments(law)
    columns = {"mean": mean, "std": std}
    for level in levels:
        for name, x in zip(bound_names(level), law.interval(level), strict=True):
            columns[name] = np.where(np.isnan(mean), mean, np.asarray(x)[..., 0])
    return columns


def _is_shown(status: Array | np.ndarray) -> np.ndarray:
    return np.isin(np.asarray(status), (Status.OK, Status.UNIDENTIFIED))


def _of_piece(
    verb: _Verb,
    model: TableModel,
    places: Ints,
    panel: Panel,
    piece: Piece,
    steps: int,
    levels: tuple[float, ...],
) -> tuple[_Columns, np.ndarray]:
    """The columns and the statuses of a piece, whose series have these `places` in a fit."""
    design, size, at = design_of(model), piece.size, np.resize(places, piece.size)
    if isinstance(model, TableFit) and design.is_auto:

        def main(*arguments: Any) -> tuple[Gaussian, Array]:
            return (found := verb(*arguments)).main, found.status

        return combined(main, model, at, panel, piece, steps, _bounds(levels))
    y, x = panel.padded(*piece), design.matrix(panel, piece, steps)
    exposures = design.exposures(panel, piece, steps)

    def run(model: Any, y: np.ndarray) -> _Laws:
        model = model if exposures is None else model.with_exposure(exposures)
        return verb(model if x is None else model.with_regressors(x, REGRESSION), y, steps)

    if not isinstance(model, TableFit):
        found, powers = run(model, y), np.ones(size)
    else:
        powers = model._powers[at]
        found = run(models_at(model.result, at), transformed(y, powers))
    if design.powers == (1.0,):
        columns = _plain_columns(found.main, levels)
    else:
        bounds, (mean, std) = _bounds(levels), moments(found.main)
        median, mean, *rest = in_data_units(
            mean[None], std[None], powers[None], np.ones((1, size)), tuple(bounds.values())
        )
        columns = dict(zip(("mean", "median", "std", *bounds), (mean, median, *rest), strict=True))
    for name, law in found.others.items():
        columns[f"{name}_component" if name in columns else name] = moments(law)[0]
    return columns, np.asarray(found.status)


def _collect(
    verb: _Verb,
    model: TableModel,
    panel: Panel,
    parts: list[Piece],
    steps: int,
    levels: tuple[float, ...],
) -> tuple[_Columns, Ints]:
    """Run a verb on each piece, and keep each series' `steps` ahead, or with none its own rows."""
    counts = np.full(len(panel.names), steps) if steps else panel.lengths
    places, status = np.zeros((2, len(counts)), int)
    if isinstance(model, TableFit):
        places, status = find(model, panel.names)
        if not model._design.is_auto:
            panel.check_positive(np.where(has_model(status), model._powers[places], 1))
    usable = has_model(status)
    firsts, total = np.cumsum(counts) - counts, int(counts.sum())
    columns: _Columns = {}
    for piece in parts:
        members = piece.members
        with design_of(model).precision(), without_debugging():
            found, each = _of_piece(verb, model, places[members], panel, piece, steps, levels)
        codes = each[: len(members)]
        # A failure here takes the place of the fit's own status.
        status[members] = np.where(usable[members] & (codes != Status.OK), codes, status[members])
        owner, row = ragged(counts[members])
        series = members[owner]
        regressors = panel.regressors_at(series, row + bool(steps) * panel.lengths[series])
        valid = (usable[members] & _is_shown(codes))[owner] & ~np.isnan(regressors).any(1)
        for name, values in found.items():
            if name not in columns:
                columns[name] = np.empty(total, values.dtype)
            columns[name][firsts[series] + row] = np.where(valid, values[owner, row], np.nan)
    return columns, status


def _states(model: TableModel) -> int:
    with design_of(model).precision():
        one = models_at(model.result, 0) if isinstance(model, TableFit) else model
        return read_terms(Model.of(one).outline())["transition"].shape[0]  # type: ignore[arg-type]


def forecast_panel(
    model: TableModel,
    panel: Panel,
    steps: int,
    levels: tuple[float, ...],
    form: FormName,
    chunk_rows: int,
) -> Long:
    """The `steps` after each series' last observation; missing where a regressor is."""

    count, design = len(panel.names), design_of(model)
    require_memory("The forecast table", count, 16 * steps * (4 + len(levels)))
    panel = design.in_zone(panel)
    local, horizon, rows = local_rows(panel, steps, follows_clock(model, panel.frequency))

    def verb(model: AnyModel, y: np.ndarray, steps: int) -> _Laws:
        found = forecast(model, y, steps, form=form, origin="last_observed")
        return _Laws(found.observation, {}, found.status)

    model = refitted(model, local, chunk_rows)
    width, extra = width_for(len(design.labels)), horizon * _states(model) ** 2 // 8
    parts = pieces(local.lengths, chunk_rows, width, extra)
    columns, status = _collect(verb, model, local, parts, horizon, levels)
    columns = {name: x[rows] for name, x in columns.items()}
    if design.is_auto:  # one value shows no spread, but is the best forecast that there is
        alone = (status == Status.TOO_FEW_OBSERVATIONS) & (np.diff(panel.offsets) > 0)
        last = panel.values[panel.offsets[1:][alone] - 1]
        for name in ("mean", "median"):
            columns[name].reshape(count, steps)[alone] = last[:, None]
    series, ahead = ragged(np.full(count, steps))
    return Long(series, panel.times(series, panel.lengths[series] + ahead), columns, status[series])


def smooth_panel(
    model: TableModel, panel: Panel, levels: tuple[float, ...], form: FormName
) -> Long:
    """The signal and the components at every step, and the data there."""

    def verb(model: AnyModel, y: np.ndarray, _: int) -> _Laws:
        found = decompose(model, y, form=form)
        return _Laws(found.expected or found.signal, found.components, found.status)

    panel = design_of(model).in_zone(panel)
    local, _, rows = local_rows(panel, 0, follows_clock(model, panel.frequency))
    # The variances of a long series' recent values may not suit its older ones.
    model = refitted(model, local, 0, is_whole=True)
    width = width_for(len(design_of(model).labels)) + _states(model) ** 2 // 32
    columns, status = _collect(verb, model, local, pieces(local.lengths, 0, width), 0, levels)
    columns = {name: x[rows] for name, x in columns.items()}
    series, positions = ragged(panel.lengths)
    data = panel.values_at(series, positions)
    return Long(series, panel.times(series, positions), columns, status[series], data)
