"""Array code for many groups at once, in NumPy or in JAX. The groups are on the last axis."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from kfjax._algebra import loops
from kfjax._programs.namespace import namespace

# NumPy's or JAX's, with shapes (groups,) and (k, groups).
Scalars: TypeAlias = PyTree
Vectors: TypeAlias = PyTree


def dot(a: Vectors, b: Vectors) -> Scalars:
    """a' b."""
    return (a * b).sum(0)


def longest(x: Vectors) -> Scalars:
    """The largest entry in size."""
    return abs(x).max(0)


def inverse_where(usable: Scalars, x: Scalars) -> Scalars:
    """1 / x where usable, and zero elsewhere."""
    return namespace(x).where(usable, 1 / x, 0)


def filled(like: Scalars, value: ArrayLike, dtype: type | None = None) -> Scalars:
    """That value for each group."""
    return namespace(like).full(like.shape[-1], value, dtype or like.dtype)


def repeated(constant: Vectors, like: Scalars) -> Vectors:
    """That array for each group."""
    xp = namespace(like)
    own = xp.asarray(constant[..., None], like.dtype)
    return xp.broadcast_to(own, (*constant.shape, like.shape[-1]))


def select(flags: Scalars, new: PyTree, old: PyTree) -> PyTree:
    """Group by group, `new` where the flag is set."""
    xp = namespace(flags)
    if xp is np and (count := np.count_nonzero(flags)) in (0, len(flags)):
        return new if count else old

    def chosen(a: Vectors, b: Vectors) -> Vectors:
        return a if a is b else xp.where(flags[(None,) * (b.ndim - 1)], a, b)

    return jax.tree.map(chosen, new, old)


def computed_where(flags: Scalars, new: Callable[[], PyTree], old: PyTree) -> PyTree:
    """`select`, where NumPy leaves out the work that no group needs."""
    return old if isinstance(flags, np.ndarray) and not flags.any() else select(flags, new(), old)


def scanned(step: Callable, carry: Vectors, items: tuple, reverse: bool = False) -> tuple:
    """`lax.scan`."""
    if not isinstance(carry, np.ndarray):
        return loops.scan(step, carry, items, reverse=reverse)
    outputs: list = [None] * len(items[0])
    for i in range(len(outputs))[:: -1 if reverse else 1]:
        carry, outputs[i] = step(carry, tuple(x[i] for x in items))
    return carry, np.stack(outputs)


def with_entries(rows: Vectors, index: Scalars, entries: Scalars) -> Vectors:
    """Each group's entry at its own index replaced. NumPy's array is changed in place."""
    where = index, namespace(index).arange(index.shape[0])
    if isinstance(rows, np.ndarray):
        rows[where] = entries
        return rows
    return rows.at[where].set(entries)


def taken(tree: PyTree, groups: slice | Scalars) -> PyTree:
    """Some of the groups."""
    if isinstance(groups, slice):
        return jax.tree.map(lambda x: x[..., groups], tree)
    return jax.tree.map(lambda x: x.take(groups, -1, mode="clip"), tree)
