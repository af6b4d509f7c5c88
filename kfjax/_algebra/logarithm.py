"""A float64 logarithm that vectorises. XLA's calls the C library one lane at a time."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._algebra.target import may_call_library

_ONE, _ROOT_HALF, _TWO_TO_52 = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 0x4330000000000000
_SERIES_TERMS = 10


def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm of positive numbers; infinity and NaN pass through."""
    return jnp.log(x) if may_call_library() or x.dtype != jnp.float64 else _by_series(x)


@jax.custom_jvp
def _by_series(x: Float[Array, "..."]) -> Float[Array, "..."]:
    # x = 2^e f with f in [sqrt(1/2), sqrt(2)), and log f = 2 atanh((f - 1) / (f + 1)).
    bits = lax.bitcast_convert_type(x, jnp.uint64)
    biased = (bits + (_ONE - _ROOT_HALF)) >> 52
    f = lax.bitcast_convert_type(bits - (biased << 52) + _ONE, x.dtype)
    e = lax.bitcast_convert_type(biased | _TWO_TO_52, x.dtype) - (2.0**52 + 1023)
    s = (f - 1) / (f + 1)
    series = jnp.zeros_like(s)
    for k in reversed(range(_SERIES_TERMS)):
        series = series * (s * s) + 2 / (2 * k + 1)
    return jnp.where(x < jnp.inf, e * math.log(2) + s * series, x)


_by_series.defjvps(lambda tangent, _, x: tangent / x)
