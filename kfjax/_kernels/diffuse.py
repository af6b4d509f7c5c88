"""The infinite part of an exact diffuse start, carried as a factor U of k U U'.

Each output that sees it removes one column of U exactly, so the diffuse phase ends at a
true zero. Entries that cancel to rounding error are zeroed as they arise.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Lanes, Matrix, Vector
from kfjax._algebra.rounding import flush, inverse_where, long_cancellation


def _clean(value: Array, terms: Array) -> Array:
    return flush(value, jnp.abs(value) <= long_cancellation(value) * terms)


def transform(matrix: Matrix, diffuse: Matrix) -> Matrix:
    """The diffuse factor of `matrix` times the state."""
    return _clean(la.matmul(matrix, diffuse), la.matmul(jnp.abs(matrix), jnp.abs(diffuse)))


def observe(diffuse: Matrix, c: Vector, observed: Flags) -> tuple[Flags, Lanes, Vector, Matrix]:
    """Whether the output c sees the diffuse part; its variance; the gain; the new factor."""
    loadings = transform(c[None], diffuse)[0]
    variance = la.dot(loadings, loadings)
    sees = observed & (variance > 0)
    variance = jnp.where(sees, variance, 1)
    gain = la.matvec(diffuse, loadings) / variance[None]

    # A Householder reflection gathers all that c sees in one column, which is dropped.
    size = jnp.abs(loadings)
    pivot = la.first_true(size == la.largest(size)[None])
    length = jnp.sqrt(variance)[None]
    normal = loadings + jnp.where(pivot, jnp.where(loadings < 0, -length, length), 0)
    scaled = 2 * normal * inverse_where(sees, la.dot(normal, normal))[None]
    reflected = _clean(
        diffuse - la.outer(la.matvec(diffuse, normal), scaled),
        jnp.abs(diffuse) + la.outer(la.matvec(jnp.abs(diffuse), jnp.abs(normal)), jnp.abs(scaled)),
    )
    return sees, variance, gain, jnp.where((pivot & sees[None])[None], 0, reflected)


def remains(diffuse: Matrix) -> Flags:
    """Whether any direction is still diffuse."""
    return jnp.any(jnp.abs(diffuse) > 0, (0, 1))


def with_infinities(cov: Matrix, diffuse: Matrix | None) -> Matrix:
    """The covariance as users see it: infinite where the diffuse part is not zero."""
    if diffuse is None:
        return cov
    part = transform(diffuse, la.transpose(diffuse))
    return mark_infinite(cov, part, part != 0)


def mark_infinite(cov: Array, part: Array, infinite: Bool[Array, "..."]) -> Array:
    """`cov`, with infinities of the sign of `part` at the given entries."""
    return jnp.where(infinite, jnp.where(part < 0, -jnp.inf, jnp.inf), cov)


def never_identified(diffuse_cov: Matrix | None, filtered: Matrix | None) -> Matrix | None:
    """The diffuse part of a smoothed covariance, with its rounding errors made zero.

    `filtered` is the filter's diffuse factor, which bounds that part and so gives their scale.
    """
    if diffuse_cov is None or filtered is None:
        return None
    size = jnp.sqrt(la.total(filtered**2, 1))
    bound = la.outer(size, size)
    infinite = (bound > 0) & (jnp.abs(diffuse_cov) > long_cancellation(diffuse_cov) * bound)
    return lax.stop_gradient(jnp.where(infinite, diffuse_cov, 0))
