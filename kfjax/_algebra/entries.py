"""Picks and places entries at fixed indices, by slices.

On a CPU a scatter, which is also the derivative of a gather, is a slow loop over the entries.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


def _runs(indices: np.ndarray) -> list[np.ndarray]:
    return np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)


def picked(x: Array, indices: np.ndarray, *axes: int) -> Array:
    """The entries at one or more indices, along each of these axes."""
    for axis in axes:
        parts = [lax.slice_in_dim(x, run[0], run[-1] + 1, axis=axis) for run in _runs(indices)]
        x = lax.concatenate(parts, axis)
    return x


def placed(x: Array, indices: np.ndarray, size: int, *axes: int) -> Array:
    """The inverse: each axis is widened to that size, with zeros elsewhere."""
    for axis in axes:
        parts, first = [], 0
        for run in _runs(indices):
            widths = [(0, 0, 0)] * x.ndim
            widths[axis] = (int(run[0]), size - 1 - int(run[-1]), 0)
            part = lax.slice_in_dim(x, first, first := first + len(run), axis=axis)
            parts.append(lax.pad(part, np.zeros((), x.dtype), widths))
        x = functools.reduce(jnp.add, parts)
    return x
