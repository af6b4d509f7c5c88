"""Fits a panel piece by piece, each series with every variant of the design."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kfjax._auto.candidates import TOL, candidate
from kfjax._auto.combination import weights_of
from kfjax._auto.text import Auto
from kfjax._batch.memory import require_memory
from kfjax._learning.fit import fit
from kfjax._learning.parameters.grouping import shares_parameters
from kfjax._learning.result import FitResult
from kfjax._model.builders import batch_shapes
from kfjax._model.lowering import states_of
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.shapes import read_terms
from kfjax._model.starts import Diffuse, start_blocks
from kfjax._programs.debugging import without_debugging
from kfjax._tables.data.panel import Panel
from kfjax._tables.design import REGRESSION, Design, Variant
from kfjax._tables.pieces import Piece, pieces, sharing, width_for
from kfjax._tables.result import TableFit, TableModel, gathered, has_model, joined
from kfjax._tables.transforms import log_jacobian, transformed
from kfjax.components import Component, Regression


def is_joint(model: TableModel, options: dict[str, Any]) -> bool:
    """Whether all the series must be fitted at once."""
    if isinstance(model, Auto) and options.get("pool"):
        raise ValueError(
            '"auto" weighs models series by series. To pool, name a model, such as "level+noise".'
        )
    return shares_parameters(model, options.get("pool", False))


def precision_for(design: Design) -> contextlib.AbstractContextManager:
    """The slope of "auto" barely decays, which float32 cannot hold."""
    return jax.enable_x64(True) if design.is_auto else contextlib.nullcontext()


def _model_of(
    model: TableModel, design: Design, variants: list[Variant], size: int, x: np.ndarray | None
) -> Any:
    """For that many series of each variant in turn."""
    if isinstance(model, Auto):
        model = candidate(design.seasons, np.repeat([x.damping for x in variants], size))
    if x is None:
        return model
    if not isinstance(model, Component) or REGRESSION in model.parts_by_name:
        raise TypeError(
            f"Regressors and holidays need a sum of components with no part {REGRESSION!r}."
        )
    return model + Regression(x, name=REGRESSION)


def _without_regressors(result: FitResult, count: int) -> FitResult:
    """A table brings its own to each forecast."""
    model = result.model.with_regressors(np.zeros((1, count), np.float32), REGRESSION)
    return dataclasses.replace(result, model=model, _batches=batch_shapes(model))


def _diffuse_states(model: AnyModel) -> int:
    terms = Model.of(model).outline()
    states = read_terms(terms)["transition"].shape[0]
    return len(states_of(start_blocks(terms.initial, states), Diffuse))


def _fit_piece(
    model: TableModel,
    design: Design,
    panel: Panel,
    piece: Piece,
    report: Callable[[float], None],
    options: dict[str, Any],
) -> TableFit:
    """Its ids are those of the piece's places. `report` is told the share that is done."""
    members, size, length = piece
    y, x, lengths = panel.padded(*piece), None, np.resize(panel.lengths[members], size)
    if design.labels:
        x = design.matrix(
            panel, members, np.minimum(np.arange(length), panel.lengths[members, None] - 1)
        )
        x = np.pad(x, ((0, size - len(members)), (0, 0), (0, 0)))
    is_wave, waves = design.wave_flags(np.full(1, np.inf)), design.wave_flags(lengths)
    variants, joint, results = design.variants, is_joint(model, options), []
    # Variants are more series of one batch, if they fit: the slowest then finish together.
    together = 1 if joint else sharing(len(variants), piece, len(design.labels))

    def advanced(first: int, at: int, end: int) -> None:
        # A piece's spare places finish at once, and are not series.
        spare = 0 if joint else together * (size - len(members))
        report((first + together * max(at - spare, 0) / max(end - spare, 1)) / len(variants))

    for first in range(0, len(variants), together):
        some, regressors = variants[first : first + together], None
        if x is not None:
            kept = [1 - is_wave + waves * variant.has_waves for variant in some]
            regressors = np.concatenate([x * flags[:, None] for flags in kept])
        z = np.concatenate([transformed(y, variant.power) for variant in some])
        progress = functools.partial(advanced, first) if len(z) > 1 else False
        with without_debugging():  # a variant may fail, and each series gets its status
            result = fit(
                _model_of(model, design, some, size, regressors), z, progress=progress, **options
            )
        result = result if x is None else _without_regressors(result, x.shape[-1])
        places = np.arange(len(z)).reshape(together, size)
        results += (
            [gathered([result], own, design.is_auto) for own in places]
            if together > 1
            else [result]
        )
    names = np.resize(members, size).tolist()
    whole = TableFit(
        [panel.names[i] for i in names], results[0], str(panel.frequency), _design=design
    )
    if len(variants) == 1:
        return whole
    diffuse, scores = _diffuse_states(results[0]), []
    for variant, result in zip(variants, results, strict=True):
        # Each harmonic's coefficient costs one, as in AIC.
        gain = log_jacobian(y[..., 0], variant.power, diffuse) - variant.has_waves * waves.sum(1)
        scores.append((np.asarray(result.log_likelihood), gain, has_model(result.status)))
    return _weighed(whole, results, scores, joint)


def _weighed(
    whole: TableFit, results: list[FitResult], scores: list[tuple], joint: bool
) -> TableFit:
    """With the weights, and with each series' heaviest variant as its result."""
    design, size = whole._design, len(whole.ids)
    if joint:  # one transform for all, which must suit every series
        totals = [
            (value.sum() if not value.ndim else value[ok].sum()) + gain[ok].sum()
            for value, gain, ok in scores
        ]
        counts = [ok.sum() for *_, ok in scores]
        best = int(
            np.argmax(
                np.where(np.equal(counts, max(counts)) & np.isfinite(totals), totals, -np.inf)
            )
        )
        return dataclasses.replace(
            whole, result=results[best], _weights=np.eye(len(results))[[best] * size]
        )
    table = np.array(
        [
            np.where(ok & np.isfinite(value + gain), value + gain, -np.inf)
            for value, gain, ok in scores
        ]
    )
    weights = weights_of(table) if design.is_auto else np.eye(len(table))[table.argmax(0)].T
    result = gathered(results, weights.argmax(0) * size + np.arange(size), design.is_auto)
    variants = tuple(results) if design.is_auto else ()
    return dataclasses.replace(whole, result=result, _variants=variants, _weights=weights.T)


def fit_panel(
    model: TableModel,
    panel: Panel,
    design: Design,
    chunk_rows: int,
    report: Callable[[int], None],
    options: dict[str, Any],
) -> TableFit:
    """Fit each series. `report` is told how many are done."""
    count, options = len(panel.names), ({"tol": TOL} if design.is_auto else {}) | options
    if is_joint(model, options):
        length = int(panel.lengths.max())
        require_memory("A shared fit", count, 8 * length * (1 + len(design.labels)))
        piece = Piece(np.arange(count), count, length)
        found = _fit_piece(
            model, design, panel, piece, lambda share: report(int(count * share)), options
        )
        report(count)
        return found

    parts, order, done, slots = [], np.empty(count, int), 0, 0
    with precision_for(design):
        for piece in pieces(panel.lengths, chunk_rows, width_for(len(design.labels))):
            own = len(piece.members)
            advanced = lambda share, done=done, own=own: report(done + int(own * share))  # noqa: E731
            parts.append(_fit_piece(model, design, panel, piece, advanced, options))
            order[piece.members] = slots + np.arange(own)
            done, slots = done + own, slots + piece.size
            report(done)
    return joined(parts, order)
