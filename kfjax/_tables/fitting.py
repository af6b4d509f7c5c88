"""Fits a panel piece by piece."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kfjax._batch.memory import require_memory
from kfjax._learning.fit import fit
from kfjax._learning.parameters import shares_parameters
from kfjax._learning.result import FitResult, fit_result, outcome
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.shapes import read_terms
from kfjax._model.terms import free_leaves
from kfjax._tables.frequency import Ticks
from kfjax._tables.panel import Panel
from kfjax._tables.pieces import pieces
from kfjax._tables.result import TableFit, TableModel


def check_for_tables(model: TableModel, is_fitting: bool) -> None:
    """Refuse a model that cannot serve every series of a table."""
    if isinstance(model, TableFit) and not is_fitting:
        return
    if isinstance(model, TableFit) or (is_fitting and isinstance(model, FitResult)):
        raise TypeError(
            f"The first argument must be a model here, not a {type(model).__name__}. "
            "tables.forecast and tables.smooth also take what tables.fit returns."
        )
    terms = read_terms(Model.of(model).linear_terms("kf.tables"))
    reasons = {
        "has several outputs": terms["observation"].shape[0] > 1,
        "has batch axes": any(Model.of(model).batches),
        "takes inputs": "control" in terms or "feedthrough" in terms,
        "has regressors or per-step terms": any(term.per_step for term in terms.values()),
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), None):
        raise ValueError(
            f"A table's series share one form of model, with one output, but this one {reason}. "
            "Pass arrays to kf.fit, kf.smooth and kf.forecast instead."
        )
    if not is_fitting and free_leaves(model):
        raise ValueError(
            "The model has parameters that are still to be learned. Pass what tables.fit returns, "
            "or give each a value, as in Level(0.5)."
        )


def joined(model: AnyModel, parts: list[FitResult], order: Ticks) -> FitResult:
    """One result from those of separate batches: `order` picks among all their series."""
    fields = jax.tree.map(lambda *x: np.concatenate(x)[order], *map(outcome, parts))
    return fit_result(model, parts[0]._learned, (len(order),), jax.device_put(fields))


def _report_piece(report: Callable[[int], None], before: int, spare: int, at: int, _: int) -> None:
    """A piece's spare places finish at once, and are not series."""
    report(before + max(at - spare, 0))


def fit_panel(
    model: AnyModel,
    panel: Panel,
    uniform: bool,
    report: Callable[[int], None],
    options: dict[str, Any],
) -> FitResult:
    """Fit each series. `report` is told how many are done."""
    count = len(panel.names)
    if shares_parameters(model, options.get("pool", False)):
        length = int(panel.lengths.max())
        require_memory("A shared fit", count, 8 * length)
        y = panel.padded(np.arange(count), count, length)
        result = fit(
            model, y, progress=lambda at, end: report(count * at // max(end, 1)), **options
        )
        report(count)
        return result

    parts, order, done, slots = [], np.empty(count, int), 0, 0
    for members, size, length in pieces(panel.lengths, uniform):
        advanced = functools.partial(_report_piece, report, done, size - len(members))
        y = panel.padded(members, size, length)
        parts.append(fit(model, y, progress=advanced if size > 1 else False, **options))
        order[members] = slots + np.arange(len(members))
        done, slots = done + len(members), slots + size
        report(done)
    return joined(model, parts, order)
