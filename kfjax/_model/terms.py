"""The wrappers that say how to read a model term, and the conversion of plain values."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._programs.debugging import without_debugging


class _SupportsArray(Protocol):
    def __array__(self) -> np.ndarray: ...


# What NumPy can read as real numbers; None is a gap.
ArrayLike = _SupportsArray | Array | float | Sequence["ArrayLike | None"]
Numbers = np.ndarray | Array
# How a model holds a term or a parameter: an array, in any of the wrappers below.
Stored: TypeAlias = PyTree[Array]
Mask: TypeAlias = PyTree[bool]  # as nested tuples
Constraint = str | tuple[float, float] | None
CONSTRAINTS = ("variance", "covariance", "stationary", "invertible")


def as_numbers(given: ArrayLike | None, name: str) -> Numbers:
    """A NumPy or JAX array of real numbers, with masked and missing entries as NaN."""
    value: Any = given
    if isinstance(value, list | tuple) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)
    ):
        value = jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        floats = value if value.dtype.kind in "fc" else value.astype(float)
        value = np.ma.filled(floats, np.nan)
    elif not isinstance(value, jax.Array | np.ndarray):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(
                f"{name} has rows of unequal length. Pad short series with NaN at the end."
            ) from error
    if value.dtype == object and value.ndim:
        # None, and pandas' NA, which refuses to be compared with itself.
        gaps = np.vectorize(lambda x: x is None or ((x == x) is not True and str(x) == "<NA>"))
        try:
            value = np.where(gaps(value), np.nan, value).astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must hold real numbers; write NaN for a gap. A table with ids or dates "
                "among its columns goes to kf.tables."
            ) from error
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold real numbers, but its type is {value.dtype}.")
    return value


def as_array(value: ArrayLike, name: str) -> Array:
    """A floating JAX array; Python scalars and integers adapt to the data's precision."""
    with without_debugging():  # it may hold gaps, or infinite bounds
        if type(value) in (int, float, bool):
            return jnp.asarray(float(value))  # type: ignore[arg-type]
        array = jnp.asarray(as_numbers(value, name))
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array
    with jax.numpy_dtype_promotion("standard"):
        return array * 1.0


def as_term(value: "TermLike", name: str) -> "Array | Wrapper":
    """A wrapper as it is, and anything else as an array."""
    return value if isinstance(value, Wrapper) else as_array(value, name)


def as_readable_term(value: "TermLike", name: str) -> "Array | Wrapper":
    """The same; and if it is given as numbers, they can still be read under `jit`."""
    if not isinstance(value, np.ndarray | float | int | list):
        return as_term(value, name)
    with jax.ensure_compile_time_eval():
        return as_term(value, name)


class PerStep(eqx.Module):
    """A term that varies in time.

    The time axis comes just before the term's own axes and has one entry per row of the
    data. Entry t leads into step t.

    Example:
        >>> noise = kf.PerStep(np.linspace(1.0, 2.0, 100))  # a scalar variance per step
        >>> loadings = kf.PerStep(np.ones((100, 2, 4)))  # (T, m, n)
    """

    value: Stored

    def __init__(self, value: "TermLike"):
        self.value = as_term(value, "PerStep's value")


class Diagonal(eqx.Module):
    """A diagonal covariance, given by its variances, shape (..., size).

    Example:
        >>> noise = kf.Diagonal([0.5, 2.0])
    """

    value: Stored

    def __init__(self, value: "TermLike"):
        self.value = as_readable_term(value, "Diagonal's value")


class Free(eqx.Module):
    """A value for `fit` to learn. Every other verb reads it as `start`.

    Args:
        start: The starting value, in any form that the term accepts.
        mask: True for the entries to learn; the others keep their start.
        shared: Learn one value for the whole batch, while other terms are per series.
        constraint: For a parameter of your own module: "variance" (each entry at least
            zero), "covariance" (a matrix), "stationary" or "invertible" (the
            coefficients of an AR or MA polynomial), or an interval `(low, high)`, one of
            whose ends may be infinite. The covariances of a `StateSpaceModel` need none.

    Example:
        >>> first_row = kf.Free([[0.5, 0.0], [1.0, 0.0]], mask=[[True, True], [False, False]])
        >>> variances = kf.Diagonal(kf.Free([1.0, 1.0]))
    """

    start: Array
    # Static, since it fixes the number of parameters. Held as nested tuples.
    mask: Mask | None = eqx.field(static=True)
    shared: bool = eqx.field(static=True)
    constraint: Constraint = eqx.field(static=True)

    def __init__(
        self,
        start: ArrayLike,
        mask: ArrayLike | None = None,
        shared: bool = False,
        *,
        constraint: Constraint = None,
    ):
        if isinstance(start, Wrapper):
            outer = type(start).__name__
            raise TypeError(f"Free goes innermost: write kf.{outer}(kf.Free(value)).")
        is_interval = isinstance(constraint, tuple) and len(constraint) == 2
        if not (constraint is None or constraint in CONSTRAINTS or is_interval):
            raise ValueError(
                f"constraint must be one of {CONSTRAINTS} or a pair (low, high); "
                f"got {constraint!r}."
            )
        self.start = as_array(start, "Free's start")
        self.mask = None if mask is None else _frozen(mask)
        self.shared = bool(shared)
        self.constraint = constraint


def _frozen(mask: ArrayLike) -> Mask:
    if isinstance(mask, jax.core.Tracer):
        raise TypeError("Free's mask fixes the number of parameters: build it with NumPy.")
    flags = np.asarray(mask, bool)
    return tuple(map(_frozen, flags)) if flags.ndim else bool(flags)


Wrapper = PerStep | Diagonal | Free
TermLike = ArrayLike | Wrapper


def is_free(node: object) -> bool:
    """Whether a tree node is a `Free`."""
    return isinstance(node, Free)


def free_leaves(model: PyTree) -> list[Free]:
    """All that a model marks to be learned."""
    return list(filter(is_free, jax.tree.leaves(model, is_leaf=is_free)))


def at_start(model: PyTree) -> PyTree:
    """The model with each `Free` replaced by its start."""
    return jax.tree.map(lambda x: x.start if is_free(x) else x, model, is_leaf=is_free)
