"""Products and solves of matrices with any leading axes, for what runs outside the kernels.

Leading axes broadcast, and products are at full precision on every platform.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from kfjax._algebra import factors


def einsum(spec: str, *operands: Array) -> Array:
    """`jnp.einsum`."""
    return jnp.einsum(spec, *operands, precision=lax.Precision.HIGHEST)


def apply(matrix: Float[Array, "... m n"], vector: Float[Array, "... n"]) -> Float[Array, "... m"]:
    """A matrix times a vector."""
    return einsum("...ij,...j->...i", matrix, vector)


def product(left: Float[Array, "... m n"], right: Float[Array, "... n k"]) -> Array:
    """A matrix times a matrix."""
    return einsum("...ij,...jk->...ik", left, right)


def symmetric(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The mean of a matrix and its transpose."""
    return (matrix + matrix.mT) / 2


def sandwich(
    matrix: Float[Array, "... m n"], cov: Float[Array, "... n n"]
) -> Float[Array, "... m m"]:
    """matrix cov matrix', exactly symmetric."""
    return symmetric(einsum("...ik,...lk->...il", product(matrix, cov), matrix))


def solve(cov: Array, right: Array) -> Array:
    """`factors.solve`: for a positive semi-definite matrix, which may be singular."""
    leading = jnp.broadcast_shapes(cov.shape[:-2], right.shape[:-2])
    cov, right = (
        jnp.moveaxis(jnp.broadcast_to(x, leading + x.shape[-2:]).reshape(-1, *x.shape[-2:]), 0, -1)
        for x in (cov, right)
    )
    return jnp.moveaxis(factors.solve(cov, right), -1, 0).reshape(leading + right.shape[:2])


def precision(cov: Array) -> Array:
    """The inverse of a covariance, with zeros for its redundant rows."""
    return solve(cov, jnp.eye(cov.shape[-1], dtype=cov.dtype))


def diagonal(cov: Float[Array, "... n n"]) -> Float[Array, "... n"]:
    """The variances."""
    return jnp.diagonal(cov, axis1=-2, axis2=-1)


def pairs(flags: PyTree) -> PyTree:
    """Where both the row's flag and the column's are set."""
    return flags[..., :, None] & flags[..., None, :]


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom where bottom is positive and NaN elsewhere, with finite derivatives."""
    usable = bottom > 0
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), jnp.nan)
