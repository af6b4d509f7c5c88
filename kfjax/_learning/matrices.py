"""Batch-first helpers for reading a kernel's results."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def apply(matrix: Float[Array, "... m n"], vector: Float[Array, "... n"]) -> Float[Array, "... m"]:
    """A v, with leading axes that broadcast."""
    return jnp.einsum("...ij,...j->...i", matrix, vector, precision=lax.Precision.HIGHEST)


def sandwich(
    matrix: Float[Array, "... m n"], cov: Float[Array, "... n n"]
) -> Float[Array, "... m m"]:
    """A P A', exactly symmetric."""
    left = jnp.einsum("...ij,...jk->...ik", matrix, cov, precision=lax.Precision.HIGHEST)
    whole = jnp.einsum("...ik,...lk->...il", left, matrix, precision=lax.Precision.HIGHEST)
    return (whole + jnp.swapaxes(whole, -1, -2)) / 2


def diagonal(cov: Float[Array, "... n n"]) -> Float[Array, "... n"]:
    """The variances."""
    return jnp.diagonal(cov, axis1=-2, axis2=-1)


def pairs(flags: Array) -> Array:
    """Where both the row's flag and the column's are set."""
    return flags[..., :, None] & flags[..., None, :]


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom where bottom is positive and NaN elsewhere, with finite derivatives."""
    usable = bottom > 0
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), jnp.nan)
