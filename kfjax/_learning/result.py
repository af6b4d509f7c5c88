"""The result of a fit, and how it is put together from the estimates."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from kfjax._learning.parameters.group import Parameter
from kfjax._model.builders import batch_shapes
from kfjax._model.model import StateSpaceModel
from kfjax._model.protocol import Model
from kfjax._model.shapes import read_terms
from kfjax._model.status import HasStatus, Status
from kfjax._model.terms import Free, is_free
from kfjax._programs.program import program


class FitResult(eqx.Module, HasStatus):
    """What `fit` returns. Leading axes are the batch.

    Attributes:
        model: The model with estimates in place of each `Free`. Those of a
            `StateSpaceModel` are written out in full: a scalar variance becomes a matrix.
        params: The estimates by name, each in the shape of its start.
        log_likelihood: At the estimates, per series; with `pool=True`, the total.
        converged: Per series; with `pool=True`, one flag.
        status: A `Status` code per series; `message` has it in words.
        steps: The number of steps taken, per series; with `pool=True`, one number.
        history: With `history=True`, the log-likelihood at the start and after each step,
            on a last axis of `max_steps + 1`; the last value repeats once a fit has
            stopped. When series share parameters it is their total.
    """

    model: PyTree
    params: dict[str, Float[Array, "..."]]
    log_likelihood: Float[Array, "..."]
    converged: Bool[Array, "..."]
    status: Int[Array, "..."]
    steps: Int[Array, "..."]
    history: Float[Array, "..."] | None
    # What was learned, and the batch axes of each leaf of `model`.
    _learned: tuple[Parameter, ...] = eqx.field(static=True, repr=False)
    _batches: tuple[tuple[int, ...], ...] = eqx.field(static=True, repr=False)
    # Per series, the place in `_learned` of the parameter at which a fit stalled.
    _culprit: Int[Array, "..."] | None = eqx.field(default=None, repr=False)

    @property
    def message(self) -> str | np.ndarray:
        """The status in words: a string, or an array of them for a batch."""
        words = super().message
        if self._culprit is None:
            return words
        notes = np.array([*(f" It stalled on {p.name}." for p in self._learned), ""], object)
        stalled = np.asarray(self.status) == Status.STALLED
        return words + notes[np.where(stalled, np.asarray(self._culprit), -1)]

    @property
    def state_space(self) -> StateSpaceModel:
        """The fitted `StateSpaceModel`, batch axes leading, whatever kind of model was fitted."""
        return Model.of(self).linear_terms("FitResult.state_space")


def marked(fit: FitResult, start: Callable[[Parameter, Array], Array], shared: bool) -> PyTree:
    """The fitted model with each estimate `Free` again, from `start(parameter, its leaf)`."""
    leaves, structure = jax.tree.flatten(fit.model)
    learned = {parameter.name: parameter for parameter in fit._learned}
    for i, name in enumerate(Model.of(fit).leaf_names()):
        if (p := learned.get(name)) is not None:
            leaves[i] = Free(
                start(p, leaves[i]), p.mask, shared and p.shared, constraint=p.constraint
            )
    return jax.tree.unflatten(structure, leaves)


def resumed(fit: FitResult) -> PyTree:
    """The model to fit again, from these estimates."""
    if Model(fit.model).batches != fit._batches:
        raise ValueError(
            f"{type(fit.model).__name__} does not declare its batch axes, so its fits cannot start "
            'another. Give each field eqx.field(metadata={"ndim": ...}), or fit the first model.'
        )

    def start(parameter: Parameter, leaf: Array) -> Array:
        estimate = fit.params[parameter.name]
        if estimate.shape == parameter.shape:
            return estimate
        if leaf.size != estimate.size:
            raise ValueError(
                f"{parameter.name} is one number for several entries, and cannot have a start "
                "for each series. Fit the first model again."
            )
        return leaf

    return marked(fit, start, True)


def outcome(fit: FitResult) -> dict[str, PyTree]:
    """The fields from which `fit_result` builds the rest."""
    names = [field.name for field in dataclasses.fields(fit)]
    return {k: getattr(fit, k) for k in names if k not in ("model", "_learned", "_batches")}


def divided(fields: dict[str, PyTree], learned: tuple[Parameter, ...]) -> tuple[PyTree, PyTree]:
    """The parts of an `outcome` that have an entry for each series, and the rest."""
    shared = {p.name for p in learned if p.shared}
    is_own: dict[str, PyTree] = {k: getattr(x, "ndim", 0) > 0 for k, x in fields.items()}
    is_own |= {"history": not shared, "params": {k: k not in shared for k in fields["params"]}}
    return eqx.partition(fields, is_own)


@program()
def _written_out(model: StateSpaceModel, params: dict[str, Array]) -> dict[str, Array]:
    terms = read_terms(model)
    return {name: terms[name].written_out(value) for name, value in params.items()}


def fit_result(
    model: PyTree, learned: tuple[Parameter, ...], batch: tuple[int, ...], fields: dict[str, PyTree]
) -> FitResult:
    """The result for a batch, from the model that was given and the `outcome`."""
    found, structure = jax.tree.flatten(model, is_leaf=is_free)
    names = Model(model).leaf_names()
    estimates = fields["params"]
    if isinstance(model, StateSpaceModel):
        estimates = _written_out(model, estimates)
    leaves = [
        estimates.get(name, leaf.start if is_free(leaf) else leaf)
        for name, leaf in zip(names, found, strict=True)
    ]
    per_series = {parameter.name for parameter in learned if not parameter.shared}
    batches = tuple(
        batch if name in per_series else own
        for name, own in zip(names, batch_shapes(model), strict=True)
    )
    fitted = jax.tree.unflatten(structure, leaves)
    return FitResult(model=fitted, _learned=learned, _batches=batches, **fields)
