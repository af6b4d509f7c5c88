"""Telling a true zero from rounding error. Every test is relative, so units never matter."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


def epsilon(like: Array) -> float:
    """The spacing of floats near one."""
    return float(jnp.finfo(like.dtype).eps)


def cancellation(like: Array) -> float:
    """A sum this small beside its terms is taken as zero: 3e-13, or 3e-6 in float32."""
    return epsilon(like) ** 0.8


def long_cancellation(like: Array) -> float:
    """The same for errors that pile up over many steps: 4e-11, or 2e-5 in float32."""
    return epsilon(like) ** (2 / 3)


def flush(x: Float[Array, "..."], residue: Bool[Array, "..."]) -> Float[Array, "..."]:
    """Zero the entries that are rounding residue, and keep their derivatives."""
    return x - lax.stop_gradient(jnp.where(residue, x, 0))


def is_residue(value: Array, terms: Array) -> Array:
    """Whether `value` is only the rounding error of a sum of `terms` of that size."""
    return jnp.abs(value) <= max(cancellation(value), 128 * epsilon(value)) * terms


def cleaned(value: Array, terms: Array) -> Array:
    """`value`, zero where it is only the rounding error of `terms`."""
    return flush(value, is_residue(value, terms))


def inverse_where(usable: Bool[Array, "..."], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """1 / x where usable and zero elsewhere, with finite derivatives."""
    return usable.astype(x.dtype) / jnp.where(usable, x, 1)


def root(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root of a variance: zero, with zero derivative, at or below zero."""
    empty = x <= 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, x)))


@jax.custom_jvp
def with_derivatives_of(value: Array, formula: Array) -> Array:
    """`value`, differentiated as `formula`: the same quantity by a smoother route."""
    return value


with_derivatives_of.defjvp(lambda primals, tangents: (with_derivatives_of(*primals), tangents[1]))
