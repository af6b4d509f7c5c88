"""Fits "auto" again to those series of a history that their saved models would not serve."""

import functools
import warnings

import numpy as np

from kfjax._auto.adjusting.changes import has_changed
from kfjax._auto.adjusting.history import History
from kfjax._auto.seasons import steps_at
from kfjax._auto.text import Auto
from kfjax._calendar.frequency import Ints
from kfjax._model.status import Status
from kfjax._tables.auto.adjusted import by_length, method_of, recent_values
from kfjax._tables.data.panel import Panel
from kfjax._tables.data.rows import listed
from kfjax._tables.fitting import fit_panel
from kfjax._tables.pieces import pieces, width_for
from kfjax._tables.result import TableFit, TableModel, find, has_model, joined, patterns_at


def _changed(fit: TableFit, panel: Panel, places: Ints, is_fitted: np.ndarray) -> np.ndarray:
    design, found = fit._design, np.zeros(len(places), bool)
    ends = steps_at(panel.times(np.arange(len(places)), panel.lengths - 1), panel.frequency)
    assert fit._patterns is not None
    newer = np.flatnonzero(is_fitted & (ends > fit._patterns["last_step"][places, 0]))
    method = method_of(design, panel)

    def work(members: Ints, history: History, at: Ints) -> np.ndarray:
        return has_changed(history, method, patterns_at(fit, places[members[at]]))

    for piece in pieces(panel.lengths[newer], 0, width_for(len(design.labels))):
        own = newer[piece.members]
        some = piece._replace(members=own)
        found[own] = by_length(functools.partial(work, own), design, panel, some, 0)[: len(own)]
    return found


def refitted(fit: TableModel, panel: Panel, chunk_rows: int, is_whole: bool = False) -> TableModel:
    """With new models for the series that have changed since the fit.

    If `is_whole`, the models see every value, so series that are longer than usual get them too.
    """
    if not isinstance(fit, TableFit) or fit._patterns is None:
        return fit
    places, status = find(fit, panel.names)
    again = _changed(
        fit, panel, places, has_model(status) | (status == Status.TOO_FEW_OBSERVATIONS)
    )
    if names := [panel.names[i] for i in np.flatnonzero(again).tolist()]:
        warnings.warn(
            f"Series {listed(names, 60)} changed or grew too much after the fit, and got new "
            "models for this call. Fit again to keep them.",
            stacklevel=2,
        )
    recent, counts = recent_values(fit._design), np.diff(panel.offsets)
    if is_whole:
        again, recent = again | (has_model(status) & (counts > recent)), int(counts.max())
    if not again.any():
        return fit
    chosen = panel.only(np.flatnonzero(again))
    new = fit_panel(Auto(), chosen, fit._design, chunk_rows, lambda _: None, {}, recent)
    order = np.arange(len(fit.ids))
    order[places[again]] = len(fit.ids) + np.arange(again.sum())
    return joined([fit, new], order)
