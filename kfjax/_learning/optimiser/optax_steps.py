"""Steps of an optax optimiser. Only JAX can run it, so each evaluation ends with its update."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from kfjax._batch.transforms import either
from kfjax._learning.optimiser.descent import Accuracy
from kfjax._learning.optimiser.groupwise import Scalars, Vectors, dot, filled
from kfjax._learning.optimiser.line_search import Outcome, Point
from kfjax._learning.parameters.search_space import SearchSpace
from kfjax._programs.keys import as_plain, as_typed, key_kind
from kfjax._programs.namespace import namespace

# How many quiet steps in a row show that an optimiser with momentum has settled.
_PATIENCE = 10


class Update(NamedTuple):
    """The next trial, and the optimiser's state there."""

    trial: Vectors
    leaves: list[Vectors]


class Steps(NamedTuple):
    """How far the optimiser has come."""

    update: Update
    loss: Scalars  # of the last iterate
    quiet: Scalars

    @property
    def trial(self) -> Vectors:
        """The point to evaluate next."""
        return self.update.trial


def _numbers(state: optax.OptState) -> list[Array]:
    """The leaves as NumPy can hold them, in types that do not change."""
    leaves = [jnp.asarray(as_plain(x)) for x in jax.tree.leaves(state)]
    return [jnp.asarray(x, x.dtype) for x in leaves]


def _restored(leaves: list[Array], like: optax.OptState) -> optax.OptState:
    others, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, map(as_typed, leaves, map(key_kind, others)))


def no_update(optimizer: optax.GradientTransformation, space: SearchSpace, x: Array) -> Update:
    """For one group at `x`, before any step."""
    return Update(x, _numbers(optimizer.init(space.unflatten(x))))


def updated(
    optimizer: optax.GradientTransformation,
    space: SearchSpace,
    point: Point,
    leaves: list[Array],
    is_first: Array,
    loss: Callable[[Array], Array],
) -> Update:
    """One group's step from a point. The optimiser sees each parameter by name, in its shape."""
    x: PyTree = space.unflatten(point.x)
    gradient = jax.linear_transpose(space.flatten, x)(point.gradient)[0]
    fresh = optimizer.init(x)  # some optimisers keep the point at which they start
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient,
        _restored(either(is_first, _numbers(fresh), leaves), fresh),
        x,
        value=point.value,
        grad=gradient,
        value_fn=lambda named: loss(space.flatten(named)),
    )
    following = [a.astype(b.dtype) for a, b in zip(_numbers(state), leaves, strict=True)]
    return Update(space.flatten(optax.apply_updates(x, updates)), following)  # type: ignore[arg-type]


def begin(update: Update) -> Steps:
    """The state before the first point."""
    return Steps(update, filled(update.trial, np.inf), filled(update.trial, 0, np.int32))


def advance(
    state: Steps, point: Point, update: Update, accuracy: Accuracy
) -> tuple[Steps, Outcome]:
    """Take in a point, and the optimiser's update from it."""
    xp = namespace(point.x)
    is_quiet = abs(point.value - state.loss) <= xp.maximum(accuracy.tol, accuracy.noise)
    # Tiny steps are quiet too, far from any optimum, so the slope must also be small.
    is_quiet = is_quiet & (dot(point.gradient, point.gradient) <= 1e4 * accuracy.tol)
    quiet, finite = xp.where(is_quiet, state.quiet + 1, 0), xp.isfinite(point.value)
    return Steps(update, point.value, quiet), Outcome(finite, quiet >= _PATIENCE, ~finite)
