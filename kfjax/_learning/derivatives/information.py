"""The generalised inverse of the information, which is minus the Hessian of a fit's objective.

A fit's derivatives and its standard errors both use it. Each series s has an information H_s over
all the k learned entries: its own, and those that it shares. Series meet only through the shared
entries, so the inverse of the whole batch's information follows from a Schur complement:

    own_s = the inverse of H_s over the series' own entries
    follow_s = the shared columns of I - own_s H_s
    common = the inverse of the sum of follow_s' H_s follow_s

Its block for the series s and t is follow_s common follow_t', plus own_s if they are the same.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._algebra import loops
from kfjax._algebra.rounding import epsilon, inverse_where, root
from kfjax._learning.matrices import apply, diagonal, product, sandwich

# However far a fit is from its optimum, a direction this curved counts as identified.
_SURELY_CURVED = 1e-3


class Inverse(NamedTuple):
    """The parts above. If no entry is shared there is only `own`."""

    unidentified: Bool[Array, "series k"]  # the entries that a flat direction moves
    own: Float[Array, "series k k"]
    follow: Float[Array, "series k k"] | None = None  # how the entries move with the shared ones
    common: Float[Array, "1 k k"] | None = None

    def times(self, vectors: Float[Array, "series k"]) -> Float[Array, "series k"]:
        """The product with the batch's vector, whose shared entries are sums over the series."""
        if self.follow is None or self.common is None:
            return apply(self.own, vectors)
        shared = apply(self.common, apply(self.follow.mT, vectors).sum(0)[None])
        return apply(self.own, vectors) + apply(self.follow, shared)

    def blocks(self, filling: Array | None = None) -> Float[Array, "series k k"]:
        """Each series' block of the inverse G; or of G B G, where B sums the series' `filling`."""
        if self.follow is None or self.common is None:
            return self.own if filling is None else sandwich(self.own, filling)
        block = self.own + sandwich(self.follow, self.common)
        if filling is None:
            return block
        # The other series' fillings reach a series through the shared entries.
        each = sandwich(self.follow.mT, filling)
        others = sandwich(self.common, each.sum(0)[None] - each)
        return sandwich(block, filling) + sandwich(self.follow, others)


def _inverse(
    information: Array, gradient: Array, active: Array, reference: Array
) -> tuple[Array, Array]:
    """One matrix's unidentified entries, and its inverse over the `active` ones.

    Curvature is judged relative to the `reference` diagonal. Unlike eigenvectors, pivoted
    elimination has a derivative where two curvatures are equal.
    """
    scale = inverse_where(active & (reference != 0), root(jnp.abs(reference)))
    scaled = information * scale[:, None] * scale[None]
    # Just off a curved ridge, the curvature along it is of the order of the slope.
    slope = jnp.sqrt((lax.stop_gradient(gradient * scale) ** 2).sum())
    flat = epsilon(slope) ** 0.5 + jnp.minimum(slope, _SURELY_CURVED)

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        inverse, rest = carry
        pivot = jnp.diagonal(rest).argmax()
        column, unit = rest[pivot], jax.nn.one_hot(pivot, len(rest), dtype=rest.dtype)
        # The pivot is the curvature along this direction, which is conjugate to those before it.
        direction = unit - (inverse * scaled[pivot][None]).sum(1)
        weight = inverse_where(column[pivot] > flat * (direction**2).sum(), column[pivot])
        inverse += weight * jnp.outer(direction, direction)
        return (inverse, rest - weight * jnp.outer(column, column)), None

    start = jnp.zeros_like(scaled), scaled
    (inverse, _), _ = loops.scan(eliminate, start, None, flat, length=len(scaled))
    # Each column of this is a flat direction, or else zero.
    left = jnp.eye(len(scaled), dtype=scaled.dtype) - product(inverse, scaled)
    moved = (left**2 / jnp.maximum((left**2).sum(0), 1)[None]).sum(1) > flat
    return moved & active, inverse * scale[:, None] * scale[None]


def invert(
    information: Float[Array, "series k k"],
    gradient: Float[Array, "series k"],
    active: Bool[Array, "series k"],
    shared: np.ndarray,
) -> Inverse:
    """The inverse over the `active` entries; the others count as known."""
    reference = diagonal(information)
    unidentified, own = jax.vmap(_inverse)(information, gradient, active & ~shared[None], reference)
    if not shared.any():
        return Inverse(unidentified, own)
    identity = jnp.eye(len(shared), dtype=own.dtype)[None]
    follow = jnp.where(shared[None, None], identity - product(own, information), 0)
    is_flat, common = _inverse(
        sandwich(follow.mT, information).sum(0),
        apply(follow.mT, gradient).sum(0),
        active[0] & shared,
        reference.sum(0),
    )
    # An entry that follows an unidentified one is unidentified too.
    size = root(jnp.abs(reference))
    follows = jnp.abs(follow) * size[:, :, None] > _SURELY_CURVED * size[:, None]
    unidentified |= is_flat[None] | (follows & is_flat[None, None]).any(-1)
    return Inverse(unidentified, own, follow, common[None])
