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
from kfjax._calendar.frequency import Ticks
from kfjax._learning.fit import fit
from kfjax._learning.parameters.grouping import shares_parameters
from kfjax._learning.result import FitResult, outcome
from kfjax._model.builders import batch_shapes
from kfjax._model.lowering import states_of
from kfjax._model.protocol import AnyModel, Description, Model
from kfjax._model.shapes import read_terms
from kfjax._model.starts import Diffuse, start_blocks
from kfjax._model.terms import free_leaves
from kfjax._programs.debugging import without_debugging
from kfjax._tables.data.panel import Panel
from kfjax._tables.design import REGRESSION, Design, Variant
from kfjax._tables.model_text import parse_model
from kfjax._tables.pieces import Piece, pieces, sharing, width_for
from kfjax._tables.result import TableFit, TableModel, has_model
from kfjax._tables.transforms import log_jacobian, transformed
from kfjax.components import Component, Regression


def checked_model(model: TableModel | str, is_fitting: bool) -> TableModel:
    """The model for any text; an error for one that cannot serve every series of a table."""
    if isinstance(model, str):
        model = Auto.parse(model) or parse_model(model)
    if isinstance(model, TableFit) and not is_fitting:
        return model
    if isinstance(model, TableFit) or (is_fitting and isinstance(model, FitResult)):
        raise TypeError(
            f"The first argument must be a model here, not a {type(model).__name__}. "
            "tables.forecast and tables.smooth also take what tables.fit returns."
        )
    if not is_fitting and (isinstance(model, Auto) or free_leaves(model)):
        raise ValueError(
            "The model has parameters that are still to be learned. Pass what tables.fit returns, "
            "or give each a value, as in Level(0.5)."
        )
    if isinstance(model, Auto):
        return model
    known = Model.of(model)
    if known.is_gaussian:
        description = Description(known.linear_terms("kf.tables"))
    else:
        description = known.describe()
    terms, sizes = read_terms(description.terms), jax.tree.leaves(description.family)
    reasons = {
        "has several outputs": terms["observation"].shape[0] > 1,
        "has batch axes": any(Model.of(model).batches),
        "takes inputs": "control" in terms or "feedthrough" in terms,
        "has regressors or per-step terms": any(term.per_step for term in terms.values()),
        "has an exposure for each step": any(x.shape[-2] > 1 for x in sizes),
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), None):
        raise ValueError(
            f"A table's series share one form of model, with one output, but this one {reason}. "
            "Name columns with regressors=, or pass arrays to kf.fit, kf.smooth and kf.forecast."
        )
    return model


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


def _taken(parts: list[FitResult], order: Ticks, on_host: bool) -> FitResult:
    """One result from those of separate batches: `order` picks among all their series."""
    first, place = parts[0], (lambda x: x) if on_host else jax.device_put

    def pick(*arrays: Any) -> Any:
        return place(np.concatenate(arrays)[order])

    leaves = zip(first._batches, *(jax.tree.leaves(part.model) for part in parts), strict=True)
    model = [pick(*own) if batch else own[0] for batch, *own in leaves]
    return dataclasses.replace(
        first,
        model=jax.tree.unflatten(jax.tree.structure(first.model), model),
        _batches=tuple((len(order),) * bool(batch) for batch in first._batches),
        **jax.tree.map(pick, *map(outcome, parts)),
    )


def joined(parts: list[TableFit], order: Ticks) -> TableFit:
    """One fit from those of separate series: `order` picks among them all."""
    on_host, ids = parts[0]._design.is_auto, [name for part in parts for name in part.ids]

    def pick(arrays: list) -> np.ndarray | None:
        return None if arrays[0] is None else np.concatenate(arrays)[order]

    variants = zip(*(part._variants for part in parts), strict=True)
    return dataclasses.replace(
        parts[0],
        ids=[ids[i] for i in order.tolist()],
        result=_taken([part.result for part in parts], order, on_host),
        _variants=tuple(_taken(list(own), order, on_host) for own in variants),
        _weights=pick([part._weights for part in parts]),
    )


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
            [_taken([result], own, design.is_auto) for own in places] if together > 1 else [result]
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
    result = _taken(results, weights.argmax(0) * size + np.arange(size), design.is_auto)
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
