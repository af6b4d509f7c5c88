"""Reads the arguments of components: None is learned, a number is fixed."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._model.terms import ArrayLike, Constraint, Diagonal, Free, PerStep, as_array
from kfjax._programs.program import program

ParameterLike = ArrayLike | Free | None


def static_field() -> Any:
    """A field that is part of the model's structure, not an array."""
    return eqx.field(static=True)


def array_field(ndim: int | Callable[[Any], int]) -> Any:
    """A field with `ndim` axes of its own, or `ndim(component)`; further ones are a batch."""
    return eqx.field(metadata={"ndim": ndim})


def filled(shape: tuple[int, ...], value: ArrayLike | None) -> Array:
    """An array that takes the precision of the data, as a Python number does."""
    if not shape and isinstance(value, int | float):
        return as_array(value, "value")
    return _weakly_typed(shape, value if isinstance(value, jax.Array) else np.asarray(value, float))


@program(1)
def _weakly_typed(shape: tuple[int, ...], value: Array) -> Array:
    zeros = jnp.full(shape, 0.0)
    return zeros.at[...].set(value.astype(zeros.dtype))


def parameter(
    value: ParameterLike,
    name: str,
    default: ArrayLike | None,
    shape: tuple[int, ...] = (),
    constraint: Constraint = None,
    mask: ArrayLike | None = None,
) -> Array | Free:
    """A fixed array or a constrained `Free`, of shape (..., *shape)."""
    if isinstance(value, PerStep | Diagonal | bool):
        raise TypeError(
            f"{name} must be None (learned), a number or array (fixed), or kf.Free(start); "
            f"got {value!r}."
        )
    if value is None:
        return Free(filled(shape, default), mask, constraint=constraint)
    array = value.start if isinstance(value, Free) else as_array(value, name)
    if not array.ndim:
        array = array * filled(shape, np.eye(shape[0]) if constraint == "covariance" else 1.0)
    if array.shape[array.ndim - len(shape) :] != shape:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(map(str, shape))}), but has shape "
            f"{array.shape}. With dataclasses.replace, give it anew along with a new size."
        )
    if not isinstance(value, Free):
        _check_range(array, name, constraint)
        return array
    constraint = value.constraint or constraint
    _check_range(array, name, constraint)
    mask = mask if value.mask is None else value.mask
    return Free(array, mask, value.shared, constraint=constraint)


def variance_parameter(
    value: ParameterLike, name: str, shape: tuple[int, ...] = ()
) -> Array | Free:
    """A parameter whose entries are at least zero."""
    return parameter(value, name, 1.0, shape, "variance")


def optional(
    wanted: bool,
    value: ParameterLike,
    name: str,
    default: ArrayLike | None,
    shape: tuple[int, ...] = (),
    **options: Any,
) -> Array | Free | None:
    """A parameter that exists if it is `wanted` or has been given a value."""
    if not wanted and value is None:
        return None
    return parameter(value, name, default, shape, **options)


def _check_range(array: Array, name: str, constraint: Constraint) -> None:
    """Refuse a value out of range. One bad series in a batch only gets a status."""
    bounds = (0, np.inf) if constraint == "variance" else constraint
    if isinstance(array, jax.core.Tracer) or not isinstance(bounds, tuple):
        return
    values = np.asarray(array)
    if ((values < bounds[0]) | (values > bounds[1])).all():
        raise ValueError(f"{name} must lie between {bounds[0]} and {bounds[1]}; got {values}.")
