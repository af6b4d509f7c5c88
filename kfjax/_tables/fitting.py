"""Fits a panel piece by piece, each series with every variant of the design."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from kfjax._auto.adjusting.patterns import learn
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
from kfjax._tables.auto.adjusted import Window, by_length, method_of, recent_values
from kfjax._tables.data.panel import Panel
from kfjax._tables.design import REGRESSION, Design, Variant
from kfjax._tables.pieces import Piece, pieces, variants_per_batch, width_for
from kfjax._tables.result import (
    Shocks,
    TableFit,
    TableModel,
    follows_clock,
    gathered,
    has_model,
    joined,
)
from kfjax._tables.transforms import log_jacobian, transformed
from kfjax.components import Component, Regression


def is_joint(model: TableModel, options: dict[str, Any]) -> bool:
    """Whether all the series must be fitted at once."""
    if isinstance(model, Auto) and options.get("pool"):
        raise ValueError(
            '"auto" weighs models series by series. To pool, name a model, such as "level+noise".'
        )
    return shares_parameters(model, options.get("pool", False))


def _model_of(
    model: TableModel, design: Design, variants: list[Variant], size: int, x: np.ndarray | None
) -> Any:
    """The model of a batch that has `size` series for each variant in turn, with regressors x."""
    if isinstance(model, Auto):
        model = candidate(design.seasons, np.repeat([x.damping for x in variants], size))
    if x is None:
        return model
    if not isinstance(model, Component) or REGRESSION in model.parts_by_name:
        raise TypeError(
            f"Regressors and holidays need a sum of components with no part {REGRESSION!r}."
        )
    return model + Regression(x, name=REGRESSION)


def _without_rows(result: FitResult, design: Design) -> FitResult:
    """The fit without its regressors and exposures, since each forecast takes them from a table."""
    model = result.model
    if design.has_exposure and not design.is_auto:
        model = model.with_exposure(1.0)
    if design.labels:
        model = model.with_regressors(np.zeros((1, len(design.labels)), np.float32), REGRESSION)
    if model is result.model:
        return result
    return dataclasses.replace(result, model=model, _batches=batch_shapes(model))


def _diffuse_states(model: AnyModel) -> int:
    terms = Model.of(model).outline()
    states = read_terms(terms)["transition"].shape[0]
    return len(states_of(start_blocks(terms.initial, states), Diffuse))


def _fit_variants(
    model: TableModel,
    design: Design,
    data: Callable[[float], np.ndarray],
    x: np.ndarray | None,
    piece: Piece,
    report: Callable[[float], None],
    options: dict[str, Any],
) -> list[FitResult]:
    """Each variant's fit to the `data` of its power. `report` is told the share that is done."""
    members, size, _ = piece
    variants, joint, results = design.variants, is_joint(model, options), []
    # If there is room, variants run as further series of one batch, so their slow fits overlap.
    together = 1 if joint else variants_per_batch(len(variants), piece, len(design.labels))
    x = None if x is None else np.concatenate([x] * together)

    def advanced(first: int, at: int, end: int) -> None:
        # A piece's spare places finish at once, and are not series.
        spare = 0 if joint else together * (size - len(members))
        report((first + together * max(at - spare, 0) / max(end - spare, 1)) / len(variants))

    for first in range(0, len(variants), together):
        some = variants[first : first + together]
        z = np.concatenate([data(variant.power) for variant in some])
        progress = functools.partial(advanced, first) if len(z) > 1 else False
        with without_debugging():  # a variant may fail, and each series gets its status
            result = fit(_model_of(model, design, some, size, x), z, progress=progress, **options)
        result, places = _without_rows(result, design), np.arange(len(z)).reshape(together, size)
        results += (
            [gathered([result], own, design.is_auto) for own in places]
            if together > 1
            else [result]
        )
    return results


def _first_fit(design: Design, panel: Panel, piece: Piece, results: list[FitResult]) -> TableFit:
    names = [panel.names[i] for i in np.resize(piece.members, piece.size).tolist()]
    return TableFit(names, results[0], str(panel.frequency), _design=design)


def _fit_piece(
    model: TableModel,
    design: Design,
    panel: Panel,
    piece: Piece,
    report: Callable[[float], None],
    options: dict[str, Any],
) -> TableFit:
    """The fit of every place in a piece, padding too."""
    y, x = panel.padded(*piece), design.matrix(panel, piece)
    if (exposures := design.exposures(panel, piece)) is not None:
        model = model.with_exposure(exposures)  # type: ignore[union-attr]
    data = functools.partial(transformed, y)
    results = _fit_variants(model, design, data, x, piece, report, options)
    whole = _first_fit(design, panel, piece, results)
    if len(results) == 1:
        return whole
    # Likelihoods are compared in the data's units.
    diffuse = _diffuse_states(results[0])
    gains = [log_jacobian(y[..., 0], variant.power, diffuse) for variant in design.variants]
    return (_with_one_variant if is_joint(model, options) else _with_weights)(whole, results, gains)


def _fit_auto_piece(
    model: TableModel,
    design: Design,
    panel: Panel,
    piece: Piece,
    report: Callable[[float], None],
    options: dict[str, Any],
    recent: int,
) -> TableFit:
    """The same for "auto", whose models see the `recent` values of each adjusted series."""
    method = method_of(design, panel)
    (patterns, adjusted), history = by_length(
        lambda own, _: (learn(own, method), own), design, panel, piece, 0
    )
    cleaned = adjusted.cleaned
    # The usual values stand in for shocks, since a gap would take the fit off its quick route.
    filled = np.where(cleaned.is_shock, cleaned.usual, cleaned.y)
    window = Window.of(filled, panel.lengths[piece.members], recent)
    data = functools.partial(window.data, design, adjusted)
    x = window.past(history.x) if design.labels else None
    shorter = piece._replace(length=window.y.shape[1])
    results = _fit_variants(model, design, data, x, shorter, report, options)

    # Likelihoods are compared in the data's units, and as they would be out of the sample.
    optimism = (~np.isnan(window.y)).sum(1) * np.log(patterns.inflation.clip(1))
    gains = [
        log_jacobian(window.y[..., 0], power, 1) - optimism[:, design.powers.index(power)]
        for _, power, _ in design.variants
    ]
    whole = _with_weights(_first_fit(design, panel, piece, results), results, gains)
    places, steps = at = np.nonzero(cleaned.is_shock)
    times, exposure = panel.times(piece.members[places], steps), history.exposure[at]
    shocks = Shocks(places, times, exposure * history.y[at], exposure * cleaned.usual[at])
    return dataclasses.replace(whole, _patterns=patterns._asdict(), _shocks=shocks._asdict())


def _with_one_variant(whole: TableFit, results: list[FitResult], gains: list) -> TableFit:
    """A joint fit takes the best transform of those that suit the most series."""
    totals, counts = [], []
    for result, gain in zip(results, gains, strict=True):
        value, ok = np.asarray(result.log_likelihood), has_model(result.status)
        totals.append((value[ok] if value.ndim else value).sum() + gain[ok].sum())
        counts.append(ok.sum())
    best = np.where(np.equal(counts, max(counts)) & np.isfinite(totals), totals, -np.inf).argmax()
    weights = np.eye(len(results))[[best] * len(whole.ids)]
    return dataclasses.replace(whole, result=results[best], _weights=weights)


def _with_weights(whole: TableFit, results: list[FitResult], gains: list) -> TableFit:
    """Each series' result is its heaviest variant. Only "auto" gives weight to the others."""
    is_auto, size = whole._design.is_auto, len(whole.ids)
    scores = np.array([result.log_likelihood for result in results]) + gains
    usable = np.array([has_model(result.status) for result in results]) & np.isfinite(scores)
    scores = np.where(usable, scores, -np.inf)
    weights = weights_of(scores) if is_auto else np.eye(len(scores))[scores.argmax(0)].T
    result = gathered(results, weights.argmax(0) * size + np.arange(size), is_auto)
    variants = tuple(results) if is_auto else ()
    return dataclasses.replace(whole, result=result, _variants=variants, _weights=weights.T)


def fit_panel(
    model: TableModel,
    panel: Panel,
    design: Design,
    chunk_rows: int,
    report: Callable[[int], None],
    options: dict[str, Any],
    recent: int | None = None,
) -> TableFit:
    """Fit each series. `report` is told how many are done.

    Under "auto", `recent` is how many values the models see, if not as the design says.
    """
    count, options = len(panel.names), ({"tol": TOL} if design.is_auto else {}) | options
    if panel.clock and panel.clock.zone:
        design = dataclasses.replace(design, zone=panel.clock.zone.key)
    panel = panel.on_clock() if follows_clock(model, panel.frequency) else panel
    if is_joint(model, options):
        length = int(panel.lengths.max())
        require_memory("A shared fit", count, 8 * length * (1 + len(design.labels)))
        piece = Piece(np.arange(count), count, length)
        found = _fit_piece(
            model, design, panel, piece, lambda share: report(int(count * share)), options
        )
        report(count)
        return found

    auto = functools.partial(_fit_auto_piece, recent=recent or recent_values(design))
    fit_piece = auto if design.is_auto else _fit_piece
    parts, order, done, slots = [], np.empty(count, int), 0, 0
    with design.precision():
        for piece in pieces(panel.lengths, chunk_rows, width_for(len(design.labels))):
            own = len(piece.members)
            advanced = lambda share, done=done, own=own: report(done + int(own * share))  # noqa: E731
            parts.append(fit_piece(model, design, panel, piece, advanced, options))
            order[piece.members] = slots + np.arange(own)
            done, slots = done + own, slots + piece.size
            report(done)
    return joined(parts, order)
