"""Checks of the arguments that several verbs take."""

import operator
import warnings
from typing import SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from kfjax._model.terms import ArrayLike, Numbers, as_array


def concrete(value: ArrayLike) -> np.ndarray | None:
    """The value on the host, or None if it is being traced."""
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def positive_count(value: SupportsIndex, name: str, least: int = 1) -> int:
    """A whole number that sets a shape."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer (a static argument under jit); got {value!r}."
        ) from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}.")
    return count


def warn_if_cast_loses_variation(y: Numbers | None, dtype: DTypeLike) -> None:
    """Warn if a series' changes are too small for that precision to hold beside its level."""
    if not isinstance(y, np.ndarray) or y.dtype.itemsize <= np.dtype(dtype).itemsize:
        return
    series = y.reshape(-1, *y.shape[-2:])
    for first in range(0, len(series), 4096):
        block = series[first : first + 4096].astype(float, copy=False)
        with np.errstate(invalid="ignore", over="ignore"):
            spread = np.fmax.reduce(block, 1) - np.fmin.reduce(block, 1)
            moves = np.abs(np.diff(block, axis=1))
            count = (moves > 0).sum(1)
            typical = np.where(count, np.nansum(moves, 1) / np.maximum(count, 1), spread)
            error = np.fmax.reduce(np.abs(block.astype(dtype) - block), 1)
            lossy = ((spread > 0) & (error > 0.05 * typical)).any()
        if lossy:
            warnings.warn(
                f"Casting y from {y.dtype} to {np.dtype(dtype)} wipes out much of its variation: "
                "its level is too large beside its changes. Subtract the level, or turn on "
                'float64 with jax.config.update("jax_enable_x64", True).',
                RuntimeWarning,
                stacklevel=5,
            )
            return


def as_forgetting(value: ArrayLike) -> Array:
    """A forgetting factor, or a batch of them. A traced one out of range becomes NaN."""
    factor = as_array(value, "forgetting")
    known = concrete(value if isinstance(value, int | float) else factor)
    if known is None:
        return jnp.where((factor > 0) & (factor <= 1), factor, jnp.nan)
    if not np.all((known > 0) & (known <= 1)):
        raise ValueError(
            f"forgetting must be above 0 and at most 1, such as 0.99 to remember about 100 "
            f"steps; got {value}."
        )
    return factor
