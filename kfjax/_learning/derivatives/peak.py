"""How far a constrained peak moves when the objective's gradient changes.

In the optimiser's coordinates a peak on a bound is an ordinary one, so one linear system
serves for all: a singular covariance keeps its rank, and turns.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._learning.derivatives.information import invert
from kfjax._learning.matrices import apply, diagonal, sandwich
from kfjax._learning.parameters import coordinates
from kfjax._learning.parameters.entries import Entries, are_shared, spans

# A coordinate is on its bound when the constraint bends the objective this many times as
# much as the data do. The free part of a singular covariance's factor is bent by both.
_PINNED, _PINNED_IN_A_FACTOR = 0.25, 1e6

_Vectors = Float[Array, "series k"]
_Matrices = Float[Array, "series k k"]


def _coordinate_map(
    layout: list[Entries], estimates: dict[str, Array], gradient: Array
) -> tuple[Array, Array]:
    """One series' d entries / d coordinates, and the curvature that the constraints add."""

    def entries_at(shift: Array) -> Array:
        parts = []
        for entries, span in spans(layout):
            p, value = entries.parameter, estimates[entries.parameter.name]
            size = diagonal(value) if p.constraint == "covariance" else value
            scale = lax.stop_gradient(jnp.where(size > 0, size, 1))
            scale = scale if p.constraint in ("variance", "covariance") else jnp.ones_like(value)
            x = coordinates.to_coordinates(p, value, value, scale)
            x += entries.unflatten(shift[span], 0)
            parts.append(entries.flatten(coordinates.to_value(p, x, value, scale)))
        return jnp.concatenate(parts)

    zero = jnp.zeros_like(gradient)
    added = jax.hessian(lambda shift: -(gradient * entries_at(shift)).sum())
    return jax.jacfwd(entries_at)(zero), added(zero)


def move_of_peak(
    layout: list[Entries],
    estimates: dict[str, Array],
    counted: Bool[Array, " series"],
    gradient: _Vectors,
    information: _Matrices,
    change: _Vectors,
) -> _Vectors:
    """The move of each series' entries, which is linear in the `change` of the gradient.

    A series that is not `counted` keeps its own entries still, and has no say in shared ones.
    """
    counted &= jnp.isfinite(information).all((1, 2)) & jnp.isfinite(gradient).all(1)
    gradient, change = (jnp.where(counted[:, None], x, 0) for x in (gradient, change))
    information = jnp.where(counted[:, None, None], information, 0)
    shared = are_shared(layout)
    is_factor = [np.full(e.count, e.parameter.constraint == "covariance") for e in layout]
    pinned = np.where(np.concatenate(is_factor), _PINNED_IN_A_FACTOR, _PINNED)[None]

    def curvatures(x: _Matrices) -> _Vectors:
        return jnp.where(shared[None], diagonal(x).sum(0)[None], diagonal(x))

    jacobian, added = jax.vmap(functools.partial(_coordinate_map, layout))(estimates, gradient)
    added = jnp.where(counted[:, None, None], added, 0)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    information = sandwich(jacobian.mT, information)
    active = curvatures(added) <= pinned.astype(added.dtype) * jnp.abs(curvatures(information))
    inverse = invert(information + added, apply(jacobian.mT, gradient), active, shared)
    return apply(jacobian, inverse.times(apply(jacobian.mT, change)))
