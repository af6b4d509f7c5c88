"""Loops that start from constants, inside `shard_map` too.

There a value's type says which mesh axes it varies along, and a loop's carry must keep its type.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from kfjax._algebra.target import is_for_gpu

_MOST_UNROLLED = 32


def varying_axes(tree: PyTree) -> frozenset:
    """The mesh axes along which any of these arrays varies."""
    kinds = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)]
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in kinds))


def varying_as(tree: PyTree, other: PyTree) -> PyTree:
    """The tree, typed as varying along every axis that any array of it or of `other` does."""
    if not (every := varying_axes((tree, other))):
        return tree

    def promote(x: Array) -> Array:
        missing = tuple(sorted(every - varying_axes(x)))
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(promote, tree)


def while_loop(goes_on: Callable, body: Callable, start: PyTree, reads: PyTree = ()) -> PyTree:
    """`lax.while_loop`, for a body that closes over the arrays in `reads`."""
    return lax.while_loop(goes_on, lambda x: varying_as(body(x), x), varying_as(start, reads))


def scan(
    body: Callable, start: PyTree, items: PyTree = None, reads: PyTree = (), **options: object
) -> tuple:
    """`lax.scan`, for a body that closes over the arrays in `reads`."""

    def step(carry: PyTree, item: PyTree) -> tuple:
        following, output = body(carry, item)
        return varying_as(following, carry), output

    length = options.get("length") or max(map(len, jax.tree.leaves(items)), default=0)
    options.setdefault("unroll", is_for_gpu() and 0 < length <= _MOST_UNROLLED)  # type: ignore[operator]
    return lax.scan(step, varying_as(start, (items, reads)), items, **options)  # type: ignore[arg-type]


def on_cpu() -> Array:
    """Whether the program is compiled for a CPU: elsewhere, leaving a loop early costs a wait."""
    return lax.platform_dependent(cpu=lambda: np.True_, default=lambda: np.False_)
