"""How far a constrained peak moves when the objective's gradient is pushed.

In the optimiser's coordinates a peak on a bound is an ordinary one, so one linear system
serves for all: a singular covariance keeps its rank, and turns.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._algebra import loops
from kfjax._algebra.rounding import epsilon, inverse_where, root
from kfjax._learning.parameters import coordinates
from kfjax._learning.parameters.entries import Entries, are_shared, spans

# However far a fit is from its optimum, a direction this curved counts as identified.
SURELY_CURVED = 1e-3
# A coordinate is on its bound when the constraint bends the objective this many times as
# much as the data do. The free part of a singular covariance's factor is bent by both.
_PINNED, _PINNED_IN_A_FACTOR = 0.25, 1e6

_Vectors = Float[Array, "series k"]
_Matrices = Float[Array, "series k k"]
_product = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def flat_below(scaled_gradient: Array) -> Array:
    """The curvature, on a unit diagonal, below which a direction is not identified."""
    # Just off a curved ridge, the curvature along it is of the order of the slope.
    slope = jnp.sqrt((scaled_gradient**2).sum(-1, keepdims=True))
    return epsilon(slope) ** 0.5 + jnp.minimum(slope, SURELY_CURVED)


def _inverse(information: Array, gradient: Array, active: Array, reference: Array) -> Array:
    """One series' generalised inverse over the active entries, by pivoted elimination."""
    scale = inverse_where(active & (reference > 0), root(reference))
    floor = flat_below(lax.stop_gradient(gradient * scale))[0]
    scaled = information * scale[:, None] * scale[None]

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        inverse, rest = carry
        pivot = jnp.diagonal(rest).argmax()
        column = rest[pivot]
        weight = inverse_where(column[pivot] > floor, column[pivot])
        own = jax.nn.one_hot(pivot, len(rest), dtype=rest.dtype)
        direction = own - (inverse * scaled[pivot][None]).sum(1)
        inverse += weight * jnp.outer(direction, direction)
        return (inverse, rest - weight * jnp.outer(column, column)), None

    (inverse, _), _ = loops.scan(
        eliminate, (jnp.zeros_like(scaled), scaled), None, floor, length=len(scaled)
    )
    return inverse * scale[:, None] * scale[None]


def _coordinate_map(
    layout: list[Entries], estimates: dict[str, Array], gradient: Array
) -> tuple[Array, Array]:
    """One series' d entries / d coordinates, and the curvature that the constraints add."""

    def entries_at(shift: Array) -> Array:
        parts = []
        for entries, span in spans(layout):
            p, value = entries.parameter, estimates[entries.parameter.name]
            size = jnp.diagonal(value, 0, -2, -1) if p.constraint == "covariance" else value
            scale = lax.stop_gradient(jnp.where(size > 0, size, 1))
            scale = scale if p.constraint in ("variance", "covariance") else jnp.ones_like(value)
            x = coordinates.to_coordinates(p, value, value, scale)
            x += entries.unflatten(shift[span], 0)
            parts.append(entries.flatten(coordinates.to_value(p, x, value, scale)))
        return jnp.concatenate(parts)

    zero = jnp.zeros_like(gradient)
    bend = jax.hessian(lambda shift: -(gradient * entries_at(shift)).sum())
    return jax.jacfwd(entries_at)(zero), bend(zero)


def move_of_peak(
    layout: list[Entries],
    estimates: dict[str, Array],
    counted: Bool[Array, " series"],
    gradient: _Vectors,
    information: _Matrices,
    push: _Vectors,
) -> _Vectors:
    """The move of each series' entries, which is linear in `push`.

    A series that is not `counted` keeps its own entries still, and has no say in shared ones.
    """
    counted &= jnp.isfinite(information).all((1, 2)) & jnp.isfinite(gradient).all(1)
    gradient, push = (jnp.where(counted[:, None], x, 0) for x in (gradient, push))
    information = jnp.where(counted[:, None, None], information, 0)
    shared = are_shared(layout)[None]
    is_factor = [np.full(e.count, e.parameter.constraint == "covariance") for e in layout]
    pinned = np.where(np.concatenate(is_factor), _PINNED_IN_A_FACTOR, _PINNED)[None]

    def strengths(x: _Matrices) -> _Vectors:
        own = jnp.diagonal(x, 0, 1, 2)
        return jnp.where(shared, own.sum(0)[None], own)

    jacobian, bend = jax.vmap(functools.partial(_coordinate_map, layout))(estimates, gradient)
    bend = jnp.where(counted[:, None, None], bend, 0)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    information = _product("sia,sij,sjb->sab", jacobian, information, jacobian)
    active = strengths(bend) <= pinned.astype(bend.dtype) * jnp.abs(strengths(information))
    information += bend
    reference = strengths(information)
    gradient, push = (_product("sia,si->sa", jacobian, x) for x in (gradient, push))

    own = jax.vmap(_inverse)(information, gradient, active & ~shared, reference)
    step = _product("sij,sj->si", own, push)
    if shared.any():
        # Series meet only through the shared entries, so those come from a Schur complement.
        unit = jnp.eye(shared.size, dtype=own.dtype)[None]
        follow = jnp.where(shared[None], unit - _product("sij,sjk->sik", own, information), 0)
        common = _inverse(
            _product("sia,sij,sjb->ab", follow, information, follow),
            _product("sia,si->a", follow, gradient),
            active[0] & shared[0],
            reference[0],
        )
        together = _product("ab,b->a", common, _product("sia,si->a", follow, push))
        step += _product("sia,a->si", follow, together)
    return _product("sia,sa->si", jacobian, step)
