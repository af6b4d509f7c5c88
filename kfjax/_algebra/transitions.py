"""The transition matrix as an operator, so that its zeros and ones cost nothing.

Most rows of a structural or ARIMA transition just copy a state. Those become one gather,
and only the few others are multiplied out, so that A P A', for n states with the transition A and
the covariance P, costs n^2 rather than n^3.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Matrix, Vector

ZERO, ONE, ANY = 0, 1, 2
Pattern = tuple[tuple[int, ...], ...]
# Up to this many states the plain product is the fastest.
_ALWAYS_DENSE = 4


class _Structure(NamedTuple):
    """How to apply a pattern.

    "rows": row i copies state `source[i]`, but for the `computed` rows.
    "columns": the same, and the `computed` columns are added to it.
    "narrow": row i has entries in the few columns `source[:, i]`.

    A source equal to the number of states stands for zero.
    """

    kind: Literal["dense", "rows", "columns", "narrow"]
    source: np.ndarray = np.zeros(0, int)
    computed: np.ndarray = np.zeros(0, int)


def _copies(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The state that each row copies, and the rows that are neither a copy nor zero."""
    is_copy = codes.sum(1) == ONE
    (computed,) = np.nonzero(codes.sum(1) > ONE)
    return np.where(is_copy, codes.argmax(1), len(codes)), computed


@functools.cache
def _structure(pattern: Pattern | None) -> _Structure:
    if pattern is None or len(pattern) <= _ALWAYS_DENSE:
        return _Structure("dense")
    codes, n = np.array(pattern), len(pattern)
    source, rows = _copies(codes)
    target, columns = _copies(codes.T)
    # Two columns may copy into one row, which can gather only the first.
    origin = np.full(n + 1, n)
    origin[target[::-1]] = np.arange(n)[::-1]
    columns = np.union1d(columns, np.flatnonzero((target < n) & (origin[target] != np.arange(n))))
    width = max((codes != ZERO).sum(1).max(), 1)
    # Measured costs of A P A', in units of n^2 multiplications.
    options = [
        (2 * n, _Structure("dense")),
        (2 + len(rows) * (1 + len(rows) / n), _Structure("rows", source, rows)),
        (3 + 3 * len(columns), _Structure("columns", origin[:n], columns)),
        (
            3 + 3 * width,
            _Structure("narrow", np.argsort(codes == ZERO, 1, kind="stable").T[:width]),
        ),
    ]
    return min(options, key=lambda option: option[0])[1]


def _take(x: Array, index: np.ndarray) -> Array:
    return x.at[index.astype(np.int32)].get(mode="promise_in_bounds")


def _flat(x: Matrix) -> Vector:
    return x.reshape(-1, x.shape[-1])


def _copied_pairs(source: np.ndarray) -> np.ndarray:
    """Where entry (source[i], source[j]) lies in the upper triangle, or n^2 for a zero."""
    n = len(source)
    low, high = np.minimum.outer(source, source), np.maximum.outer(source, source)
    return np.where(high < n, low * n + high, n * n)


@dataclasses.dataclass(frozen=True)
class Transition:
    """A matrix, and optionally which of its entries are always ZERO, always ONE or ANY."""

    matrix: Matrix
    pattern: Pattern | None = None

    def transposed(self) -> "Transition":
        """A'."""
        pattern = self.pattern and tuple(zip(*self.pattern, strict=True))
        return Transition(la.transpose(self.matrix), pattern)

    def map(self, function: Callable[[Matrix], Matrix]) -> "Transition":
        """A with a function that keeps zeros and ones applied to each entry."""
        return Transition(function(self.matrix), self.pattern)

    def times_vector(self, v: Vector) -> Vector:
        """A v."""
        return la.matvec(self.matrix, v)

    def times(self, x: Matrix) -> Matrix:
        """A X."""
        kind, source, computed = _structure(self.pattern)
        n = len(x)
        if x.shape[1] == 1:
            return self.times_vector(x[:, 0])[:, None]
        if kind == "dense":
            return la.matmul(self.matrix, x)
        if kind == "narrow":
            weights = _take(_flat(self.matrix), n * np.arange(n) + source)
            return la.total(weights[:, :, None] * _take(x, source), 0)
        pool = la.broadcast_lanes(la.pad(x, 1), la.lanes_of(x, self.matrix))
        if not len(computed):
            return _take(pool, source)
        if kind == "columns":
            columns = la.transpose(_take(la.transpose(self.matrix), computed))
            return _take(pool, source) + la.matmul(columns, _take(x, computed))
        index = source.copy()
        index[computed] = n + 1 + np.arange(len(computed))
        return _take(la.join([pool, la.matmul(_take(self.matrix, computed), x)], 0), index)

    def sandwich(self, cov: Matrix) -> Matrix:
        """A cov A', symmetric however `cov` was rounded."""
        kind, source, computed = _structure(self.pattern)
        if kind in ("dense", "narrow"):
            return la.symmetrize(self.times(la.transpose(self.times(cov))))
        n, k, index = len(cov), len(computed), _copied_pairs(source)
        zero = jnp.zeros((1, la.lanes_of(cov, self.matrix)), cov.dtype)
        pool = [_flat(cov), zero]
        if kind == "rows" and k:
            rows = _take(self.matrix, computed)
            left = la.matmul(rows, cov)
            pool += [_flat(left), _flat(la.matmul(left, la.transpose(rows)))]
            own, first = np.arange(k), n * n + 1
            edge = np.where(source < n, first + n * own[:, None] + source, n * n)
            edge[:, computed] = first + k * n + _copied_pairs(own)
            index[computed], index[:, computed] = edge, edge.T
        copied = _take(la.join(pool, 0), index)
        if kind == "rows" or not k:
            return copied
        # With A = S + U E' it is S cov S' + U H' + H U', where H = (S + U E' / 2) cov E.
        halves = np.where(np.isin(np.arange(n), computed), 0.5, 1).astype(cov.dtype)
        h = la.matmul(_take(cov, computed), la.transpose(self.matrix) * halves[:, None, None])
        u = _take(la.transpose(self.matrix), computed)
        return copied + la.matmul(la.transpose(la.join([u, h], 0)), la.join([h, u], 0))
