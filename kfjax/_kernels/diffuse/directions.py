"""The directions in which a state is still diffuse, and the infinite variances that show them.

They are held as the columns of a matrix called `flat`, since the law is flat along them.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Matrix, Vector
from kfjax._algebra.rounding import cleaned, inverse_where, long_cancellation, root


def transform(matrix: Matrix, columns: Matrix) -> Matrix:
    """A product whose zeros are exact."""
    return cleaned(la.matmul(matrix, columns), la.matmul(jnp.abs(matrix), jnp.abs(columns)))


def flat_directions(columns: Matrix, flat: Matrix, variances: Vector) -> Matrix:
    """The directions of the state that are still diffuse, given U and P's diagonal."""
    directions = lax.stop_gradient(transform(columns, flat))
    # The gains leak rounding errors from the states that are diffuse into those that are not.
    size = jnp.abs(directions) * inverse_where(variances > 0, root(variances))[:, None]
    leaked = (size > 0) & (size <= long_cancellation(size) * la.largest(size)[None])
    # XLA computes a quotient once, where it would repeat all the above in each use.
    return directions / jnp.where(leaked, jnp.inf, 1)


def remains(flat: Matrix | None) -> Flags:
    """Whether any of these directions is not zero."""
    return jnp.zeros(1, bool) if flat is None else jnp.any(jnp.abs(flat) > 0, (0, 1))


def diffuse_part(flat: Matrix) -> Matrix:
    """The part of the covariance that grows without bound."""
    part = la.gram(flat)
    size = jnp.sqrt(la.diagonal(part))
    return cleaned(part, la.outer(size, size))


def mark_infinite(cov: Array, part: Array, infinite: Bool[Array, "..."]) -> Array:
    """`cov`, with infinities of the sign of `part` at the given entries."""
    return jnp.where(infinite, jnp.where(part < 0, -jnp.inf, jnp.inf), cov)


def with_infinities(cov: Matrix, flat: Matrix | None) -> Matrix:
    """The covariance as users see it: infinite along the directions that are still diffuse."""
    if flat is None:
        return cov
    part = diffuse_part(flat)
    return mark_infinite(cov, part, jnp.abs(part) > 0)
