"""Outputs that are angles, in radians."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def wrapped(x: Array, angles: tuple[int, ...], axis: int = 0) -> Array:
    """With those entries of an axis brought into [-pi, pi]."""
    if not angles:
        return x
    shape = [-1 if i == axis % x.ndim else 1 for i in range(x.ndim)]
    is_angle = np.isin(np.arange(x.shape[axis]), angles).reshape(shape)
    return x - jnp.where(is_angle, 2 * np.pi * jnp.round(x / (2 * np.pi)), 0)
