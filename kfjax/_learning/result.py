"""The result of a fit, and how it is put together from the estimates."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int

from kfjax._learning.group import Parameter
from kfjax._learning.parameters import leaf_names
from kfjax._model.builders import batch_shapes, build_batch
from kfjax._model.model import StateSpaceModel
from kfjax._model.shapes import read_terms
from kfjax._model.status import HasStatus
from kfjax._model.terms import is_free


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

    model: Any
    params: dict[str, Float[Array, "..."]]
    log_likelihood: Float[Array, "..."]
    converged: Bool[Array, "..."]
    status: Int[Array, "..."]
    steps: Int[Array, "..."]
    history: Float[Array, "..."] | None
    # What was learned, and the batch axes of each leaf of `model`.
    _learned: tuple[Parameter, ...] = eqx.field(static=True, repr=False)
    _batches: tuple[tuple[int, ...], ...] = eqx.field(static=True, repr=False)

    @property
    def state_space(self) -> StateSpaceModel:
        """The fitted `StateSpaceModel`, batch axes leading, whatever kind of model was fitted."""
        if isinstance(self.model, StateSpaceModel):
            return self.model
        return build_batch(self.model, list(self._batches))


def outcome(fit: FitResult) -> dict[str, Any]:
    """The fields from which `fit_result` builds the rest."""
    names = [field.name for field in dataclasses.fields(fit)]
    return {name: getattr(fit, name) for name in names if name != "model" and name[0] != "_"}


@jax.jit
def _written_out(model: StateSpaceModel, params: dict[str, Array]) -> dict[str, Array]:
    terms = read_terms(model)
    return {name: terms[name].written_out(value) for name, value in params.items()}


def fit_result(
    model: Any, learned: tuple[Parameter, ...], batch: tuple[int, ...], fields: dict[str, Any]
) -> FitResult:
    """The result for a batch, from the model that was given and the `outcome`."""
    found, structure = jax.tree_util.tree_flatten_with_path(model, is_leaf=is_free)
    names = leaf_names(model, [path for path, _ in found])
    estimates = fields["params"]
    if isinstance(model, StateSpaceModel):
        estimates = _written_out(model, estimates)
    leaves = [
        estimates.get(name, leaf.start if is_free(leaf) else leaf)
        for name, (_, leaf) in zip(names, found, strict=True)
    ]
    per_series = {parameter.name for parameter in learned if not parameter.shared}
    batches = tuple(
        batch if name in per_series else own
        for name, own in zip(names, batch_shapes(model), strict=True)
    )
    fitted = jax.tree.unflatten(structure, leaves)
    return FitResult(model=fitted, _learned=learned, _batches=batches, **fields)
