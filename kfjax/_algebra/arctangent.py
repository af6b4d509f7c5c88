"""An arctangent that vectorises. XLA's calls the C library for each number, in ten times as long.

A bearing takes one at each sigma point, which is otherwise most of a tracker's time.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

_EIGHTH = math.tan(math.pi / 8)


def arctan2(y: Float[Array, "..."], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`jnp.arctan2`, to a few units in the last place."""
    low, high = jnp.minimum(jnp.abs(x), jnp.abs(y)), jnp.maximum(jnp.abs(x), jnp.abs(y))
    ratio = jnp.where(low == high, jnp.sign(low), low / high)  # both may be zero, or infinite
    # Past an eighth of a half turn it is measured from the diagonal, so that the series is short.
    is_steep = ratio > _EIGHTH
    t = (ratio - is_steep.astype(x.dtype)) / jnp.where(is_steep, ratio + 1, 1)
    terms, series = math.ceil(math.log(jnp.finfo(x.dtype).eps) / math.log(_EIGHTH**2)), 0.0
    for k in reversed(range(terms)):
        series = 1 / (2 * k + 1) - t * t * series  # type: ignore[assignment]
    angle = t * series + jnp.where(is_steep, math.pi / 4, 0).astype(x.dtype)
    angle = jnp.where(jnp.abs(y) > jnp.abs(x), math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(jnp.signbit(x), math.pi - angle, angle), y)
