"""The estimate of the inverse Hessian: BFGS for a few parameters, optax's L-BFGS for many."""

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from kfjax._algebra.rounding import inverse_where

Coordinates = Float[Array, " k"]
_LARGEST_DENSE = 32
_limited = optax.scale_by_lbfgs(memory_size=20)


def dot(a: Coordinates, b: Coordinates) -> Float[Array, ""]:
    """a' b."""
    return (a * b).sum()


def longest(x: Coordinates) -> Float[Array, ""]:
    """The largest entry in size."""
    return jnp.abs(x).max()


def empty(x: Coordinates) -> PyTree:
    """The metric before any step: the identity."""
    return jnp.eye(x.size, dtype=x.dtype) if x.size <= _LARGEST_DENSE else _limited.init(x)


def newton_step(
    metric: PyTree, move: Coordinates, change: Coordinates, gradient: Coordinates
) -> tuple[Coordinates, PyTree]:
    """H^-1 gradient, and the metric, once it has learned that H move = change."""
    if gradient.size > _LARGEST_DENSE:
        metric = metric._replace(params=-move, updates=gradient - change)
        return _limited.update(gradient, metric, jnp.zeros_like(move))  # type: ignore[return-value]
    curvature, predicted = dot(move, change), (metric * change[None]).sum(1)
    weight, expected = inverse_where(curvature > 0, curvature), dot(change, predicted)
    # BFGS soon corrects steps that are too long, but not ones too short (Al-Baali 1998).
    growth = jnp.clip(curvature * inverse_where(expected > 0, expected), 1, 4)
    mixed = jnp.outer(move, growth * predicted - 0.5 * (1 + growth * expected * weight) * move)
    metric = growth * metric - weight * (mixed + mixed.T)
    return (metric * gradient[None]).sum(1), metric
