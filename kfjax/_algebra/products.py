"""Sums and products of small matrices, with the series on the last axis.

A product is a multiply and a reduction, which XLA vectorises across lanes. A lane
count of one broadcasts, so what the series share is computed once. Docstrings write a matrix
argument as a capital letter, and a transpose with a prime.
"""

import functools
from collections.abc import Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Num, PyTree, Shaped

from kfjax._algebra import loops
from kfjax._algebra.target import is_for_gpu, may_call_library

Lanes = Float[Array, " _lanes"]
Flags = Bool[Array, " _lanes"]
Vector = Float[Array, "_rows _lanes"]
Matrix = Float[Array, "_rows _columns _lanes"]
Index = int | Int[Array, ""]
# An array, or None if it is known from the start that nothing will read it.
IfWanted: TypeAlias = PyTree[Array]

# Above this size an ordinary matrix product beats vectorising across series.
SMALL = 16
# A long sum is folded in half first: its additions would wait on one another, and beyond 32
# terms XLA rewrites it into a form that does not vectorise.
_LONGEST_REDUCTION = 16
_MOST_UNROLLED = 8
_MOST_FUSED = 4  # a GPU fuses a sum with its neighbours more readily when it is written out


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _sum(x: Num[Array, "..."], axis: int) -> Num[Array, "..."]:
    # Spelled so that XLA sees no plain sum: it hands those to a library that is three
    # times slower at these sizes, and that code compiled as one function cannot call.
    return lax.reduce(x, np.zeros((), x.dtype), lambda a, b: lax.neg(lax.sub(-a, b)), (axis,))


_sum.defjvp(lambda axis, primals, tangents: (_sum(primals[0], axis), tangents[0].sum(axis)))


@functools.partial(jax.jit, static_argnums=1, inline=True)
def total(x: Num[Array, "..."], axis: int = 0) -> Num[Array, "..."]:
    """Sum over one short axis."""
    size = x.shape[axis]
    if size == 1:
        return lax.squeeze(x, (axis,))
    if size >= _LONGEST_REDUCTION:
        half = size // 2
        first, second = (lax.slice_in_dim(x, a, a + half, axis=axis) for a in (0, half))
        folded = total(first + second, axis)
        return folded + lax.index_in_dim(x, size - 1, axis, False) if size % 2 else folded
    return _sum(x, axis)


def largest(x: Shaped[Array, "_rows *rest"]) -> Shaped[Array, "*rest"]:
    """Maximum of non-negative entries over the first axis; carries no derivative."""
    zero = np.zeros((), x.dtype)
    return lax.reduce(lax.stop_gradient(x), zero, lambda a, b: lax.select(a > b, a, b), (0,))


def dot(a: Vector, b: Vector) -> Lanes:
    """a' b."""
    if is_for_gpu() and 0 < len(a) == len(b) <= _MOST_FUSED:
        return functools.reduce(jnp.add, a * b)
    return total(a * b, 0)


def outer(a: Vector, b: Vector) -> Matrix:
    """a b'."""
    return a[:, None] * b[None]


def matvec(a: Matrix, v: Vector) -> Vector:
    """A v."""
    return total(a * v[None], 1)


def sum_of_columns(a: Matrix, v: Vector) -> Vector:
    """A v with no reduction: faster for a few columns, when nothing costly is fused into it."""
    if len(v) > _MOST_UNROLLED:
        return matvec(a, v)
    return functools.reduce(jnp.add, [a[:, j] * v[j][None] for j in range(len(v))])


def vecmat(v: Vector, a: Matrix) -> Vector:
    """A' v."""
    return total(v[:, None] * a, 0)


def transpose(a: Matrix) -> Matrix:
    """A'."""
    return jnp.swapaxes(a, 0, 1)


def matmul(a: Matrix, b: Matrix) -> Matrix:
    """A B."""
    if may_call_library() and max(*a.shape[:2], b.shape[1]) > SMALL:
        a, b = jnp.moveaxis(a, -1, 0), jnp.moveaxis(b, -1, 0)
        return jnp.moveaxis(jnp.matmul(a, b, precision=lax.Precision.HIGHEST), 0, -1)
    return total(a[:, :, None] * b[None], 1)


def sum_of_outers(a: Matrix, b: Matrix) -> Matrix:
    """A' B, for many rows. Written out a few at a time, they take a tenth of `matmul`'s time."""

    def add(found: Matrix, rows: tuple[Matrix, Matrix]) -> tuple[Matrix, None]:
        return found + functools.reduce(jnp.add, map(outer, *rows)), None

    count = -(-len(a) // _MOST_UNROLLED)
    size = -(-len(a) // count)
    pieces = [pad(x, count * size - len(x)).reshape(count, size, *x.shape[1:]) for x in (a, b)]
    zeros = jnp.zeros((a.shape[1], b.shape[1], lanes_of(a, b)), a.dtype)
    return loops.scan(add, zeros, tuple(pieces))[0]


def gram(a: Matrix) -> Matrix:
    """A A'."""
    return matmul(a, transpose(a))


def symmetrize(a: Matrix) -> Matrix:
    """(A + A') / 2."""
    return 0.5 * (a + transpose(a))


def identity(size: int, like: Array) -> Matrix:
    """The identity, in one lane and the dtype of `like`."""
    return jnp.eye(size, dtype=like.dtype)[:, :, None]


def diagonal(a: Matrix) -> Vector:
    """The diagonal of a square matrix."""
    size = a.shape[0]
    return lax.slice_in_dim(a.reshape(size * size, -1), 0, size * size, size + 1)


def diagonal_matrix(v: Vector) -> Matrix:
    """The matrix with diagonal v."""
    return jnp.where(np.eye(v.shape[0], dtype=bool)[:, :, None], v[:, None], 0)


def positions(size: int) -> Int[Array, "size 1"]:
    """0, 1, ... down the rows of a vector."""
    return lax.broadcasted_iota(jnp.int32, (size, 1), 0)


def row(a: Shaped[Array, "_rows *rest"], index: Index) -> Shaped[Array, "*rest"]:
    """a[index], for an index known to be in range."""
    return lax.dynamic_index_in_dim(a, index, keepdims=False, allow_negative_indices=False)


def first_true(flags: Bool[Array, "rows lanes"]) -> Bool[Array, "rows lanes"]:
    """Keep only the first set flag of each lane."""
    countdown = flags.shape[0] - positions(flags.shape[0])
    return countdown == largest(jnp.where(flags, countdown, 0))[None]


def pad(a: Array, *extra: int) -> Array:
    """Append `extra[i]` zeros to axis i."""
    return jnp.pad(a, [(0, count) for count in extra] + [(0, 0)] * (a.ndim - len(extra)))


def common_size(sizes: Iterable[int]) -> int:
    """What these sizes broadcast to. Unlike `max`, it takes the symbols of `jax.export`."""
    return next((size for size in sizes if size != 1), 1)


def lanes_of(*arrays: Array) -> int:
    """The number of series in these arrays."""
    return common_size(x.shape[-1] for x in arrays)


def broadcast_lanes(a: Array, lanes: int) -> Array:
    """Broadcast the last axis to `lanes`."""
    return jnp.broadcast_to(a, (*a.shape[:-1], lanes))


def select(flags: Flags | None, new: PyTree, old: PyTree) -> PyTree:
    """Lane by lane, `new` where the flag is set; None sets them all."""
    if flags is None:
        return new
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(flags, range(a.ndim - 1)), a, b), new, old
    )


def join(blocks: list[Array], axis: int) -> Array:
    """Concatenate, broadcasting the lanes."""
    lanes = lanes_of(*blocks)
    return jnp.concatenate([broadcast_lanes(block, lanes) for block in blocks], axis)
