"""Forecasts and smoothed values of a panel, as the columns of a long table."""

from collections.abc import Callable, Sequence
from statistics import NormalDist

import numpy as np
from jaxtyping import Array

from kfjax._analysis.decomposition import decompose
from kfjax._batch.memory import require_memory
from kfjax._model.gaussian import Gaussian
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.shapes import read_terms
from kfjax._model.status import Status
from kfjax._tables.columns import Long
from kfjax._tables.frequency import Ticks
from kfjax._tables.panel import Panel, ragged
from kfjax._tables.pieces import Piece, pieces
from kfjax._tables.result import TableFit, TableModel, find, has_model, models_at
from kfjax._verbs.call import FormName
from kfjax._verbs.forecasting import forecast

# The columns for a piece's model and data, each (series, rows), and each series' status.
_Verb = Callable[[AnyModel, np.ndarray], tuple[dict[str, np.ndarray], Array]]


def checked_levels(levels: float | Sequence[float]) -> tuple[float, ...]:
    """The probabilities of the intervals."""
    given = tuple(np.atleast_1d(levels).tolist())
    if not all(isinstance(level, float) and 0 < level < 1 for level in given):
        raise ValueError(f"levels are probabilities between 0 and 1, such as 0.95; got {levels}.")
    return given


def _moments(law: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation, both NaN where the data say nothing."""
    mean, variance = np.asarray(law.mean)[..., 0], np.asarray(law.cov)[..., 0, 0]
    known = np.isfinite(variance)
    return np.where(known, mean, np.nan), np.where(known, np.sqrt(variance.clip(0)), np.nan)


def _summarised(law: Gaussian, levels: tuple[float, ...]) -> dict[str, np.ndarray]:
    mean, std = _moments(law)
    columns = {"mean": mean, "std": std}
    for level in levels:
        half, percent = -NormalDist().inv_cdf((1 - level) / 2) * std, f"{100 * level:.12g}"
        columns |= {f"lower_{percent}": mean - half, f"upper_{percent}": mean + half}
    return columns


def _collect(
    verb: _Verb, model: TableModel, panel: Panel, parts: list[Piece], counts: Ticks
) -> tuple[dict[str, np.ndarray], Ticks]:
    """Run a verb on each piece, and keep the first `counts` rows of each series."""
    places, status = np.zeros((2, len(counts)), int)
    if isinstance(model, TableFit):
        places, status = find(model, panel.names)
    usable = has_model(status)
    firsts, total = np.cumsum(counts) - counts, int(counts.sum())
    columns: dict[str, np.ndarray] = {}
    for members, size, length in parts:
        if isinstance(model, TableFit):
            own = models_at(model.result, np.resize(places[members], size))
        else:
            own = model
        found, each = verb(own, panel.padded(members, size, length))
        codes = np.asarray(each)[: len(members)]
        # That there is nothing to show matters more than how the fit ended.
        status[members] = np.where(usable[members] & (codes != Status.OK), codes, status[members])
        valid = usable[members] & np.isin(codes, (Status.OK, Status.UNIDENTIFIED))
        owner, row = ragged(counts[members])
        for name, values in found.items():
            if name not in columns:
                columns[name] = np.empty(total, values.dtype)
            kept = np.where(valid[owner], values[owner, row], np.nan)
            columns[name][firsts[members][owner] + row] = kept
    return columns, status


def _states(model: TableModel) -> int:
    one = models_at(model.result, 0) if isinstance(model, TableFit) else model
    return read_terms(Model.of(one).describe().terms)["transition"].shape[0]


def forecast_panel(
    model: TableModel,
    panel: Panel,
    steps: int,
    levels: tuple[float, ...],
    form: FormName,
    uniform: bool,
) -> Long:
    """The `steps` after each series' last observation."""

    def verb(model: AnyModel, y: np.ndarray) -> tuple[dict[str, np.ndarray], Array]:
        found = forecast(model, y, steps, form=form, origin="last_observed")
        return _summarised(found.observation, levels), found.status

    panel.check_horizon(steps)
    counts = np.full(len(panel.names), steps)
    require_memory("The forecast table", len(counts), 16 * steps * (4 + len(levels)))
    parts = pieces(panel.lengths, uniform, extra=steps * _states(model) ** 2 // 8)
    columns, status = _collect(verb, model, panel, parts, counts)
    series, ahead = ragged(counts)
    return Long(series, panel.times(series, panel.lengths[series] + ahead), columns, status)


def smooth_panel(
    model: TableModel, panel: Panel, levels: tuple[float, ...], form: FormName
) -> tuple[Long, np.ndarray]:
    """The signal and the components at every step, and the data there."""

    def verb(model: AnyModel, y: np.ndarray) -> tuple[dict[str, np.ndarray], Array]:
        found = decompose(model, y, form=form)
        columns = _summarised(found.signal, levels)
        for name, law in found.components.items():
            columns[f"{name}_component" if name in columns else name] = _moments(law)[0]
        return columns, found.status

    parts = pieces(panel.lengths, False, width=1 + _states(model) ** 2 // 32)
    columns, status = _collect(verb, model, panel, parts, panel.lengths)
    series, positions = ragged(panel.lengths)
    firsts = np.repeat(np.cumsum(panel.lengths) - panel.lengths, np.diff(panel.offsets))
    data = np.full(len(series), np.nan)
    data[firsts + panel.positions] = panel.values
    return Long(series, panel.times(series, positions), columns, status), data
