"""Factorisations of positive semi-definite matrices, singular ones included.

They are loops over lanes rather than LAPACK calls: those fail at singular matrices,
are slow for tiny ones, and can deadlock jaxlib 0.10.2 when two run at once.
"""

import jax.numpy as jnp
from jaxtyping import Array, Int

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Matrix, Vector
from kfjax._algebra.rounding import cancellation, epsilon, inverse_where, root

_Pair = tuple[Matrix, Matrix]


def _indices(count: int) -> Int[Array, " count"]:
    return jnp.arange(count, dtype=jnp.int32)


def decorrelate(cov: Matrix) -> tuple[Matrix, Vector]:
    """A unit lower triangular T, and the variances d, with T cov T' = diag(d)."""
    size = cov.shape[0]
    floor = cancellation(cov) * la.diagonal(cov)

    def eliminate(carry: _Pair, j: Array) -> tuple[_Pair, None]:
        rest, transform = carry
        pivot_row = la.row(rest, j)
        pivot = la.row(pivot_row, j)
        weight = inverse_where(pivot > la.row(floor, j), pivot)
        share = jnp.where(la.positions(size) > j, pivot_row * weight[None], 0)
        return (
            rest - la.outer(share, pivot_row),
            transform - la.outer(share, la.row(transform, j)),
        ), None

    start = (cov, jnp.broadcast_to(la.identity(size, cov), cov.shape))
    (rest, transform), _ = loops.scan(eliminate, start, _indices(size - 1))
    variances = la.diagonal(rest)
    return transform, jnp.where(variances <= floor, 0, variances)


def solve(cov: Matrix, right: Matrix) -> Matrix:
    """A solution X of cov X = right; redundant rows of `cov` get a zero."""
    transform, variances = decorrelate(cov)
    scaled = la.matmul(transform, right) * inverse_where(variances > 0, variances)[:, None]
    return la.matmul(la.transpose(transform), scaled)


def solve_general(matrix: Matrix, right: Matrix) -> Matrix:
    """The X with matrix X = right, for any invertible matrix: Gauss-Jordan with pivoting."""
    size = matrix.shape[0]

    def eliminate(carry: tuple[Matrix, Array], j: Array) -> tuple[tuple[Matrix, Array], Vector]:
        rows, unused = carry
        column = la.row(la.transpose(rows), j)
        height = jnp.where(unused, jnp.abs(column), 0)
        is_pivot = la.first_true(height == la.largest(height)[None])
        chosen = is_pivot.astype(rows.dtype)
        pivot_row = la.vecmat(chosen, rows) / la.dot(chosen, column)[None]
        rows = jnp.where(is_pivot[:, None], pivot_row[None], rows - la.outer(column, pivot_row))
        return (rows, unused & ~is_pivot), chosen

    rows = la.join([matrix, right], 1)
    (rows, _), order = loops.scan(
        eliminate, (rows, jnp.ones_like(rows[:, 0], bool)), _indices(size)
    )
    return la.matmul(order, rows[:, size:])


def square_root(cov: Matrix) -> Matrix:
    """A square S with S S' = cov: Cholesky's, pivoting only when a row is nearly spent."""
    size = cov.shape[0]
    if size == 1:
        return root(cov)
    original = la.diagonal(cov)
    per_original = inverse_where(original > 0, original)

    def eliminate(carry: _Pair, _: None) -> tuple[_Pair, None]:
        rest, factor = carry
        left = la.diagonal(rest) * per_original
        usable = (left > cancellation(cov)) & (left >= 0.01 * la.largest(left)[None])
        chosen = la.first_true(usable).astype(cov.dtype)
        column = la.matvec(rest, chosen)
        pivot = la.dot(column, chosen)
        column = column * inverse_where(pivot > 0, root(pivot))[None]
        return (rest - la.outer(column, column), factor + la.outer(column, chosen)), None

    # Starting from 0 * cov lets a NaN through.
    return loops.scan(eliminate, (cov, 0 * cov), length=size)[0][1]


def invert_upper(upper: Matrix) -> Matrix:
    """The inverse of an upper triangular matrix, each column by a stable back substitution."""

    def substitute(rest: Matrix, item: tuple[Array, Vector]) -> tuple[Matrix, Vector]:
        j, column = item
        solved = la.row(rest, j) / la.row(column, j)[None]
        return rest - la.outer(column, solved), solved

    eye = jnp.broadcast_to(la.identity(len(upper), upper), upper.shape)
    return loops.scan(substitute, eye, (_indices(len(upper)), la.transpose(upper)), reverse=True)[1]


def gram_schmidt(
    wide: Matrix, count: int, negligible: Vector | None = None
) -> tuple[Matrix, Matrix, Matrix]:
    """Modified Gram-Schmidt on the first `count` rows: L, E and V with wide = L V + E.

    A row whose remainder has a `negligible` length gives no direction.
    """
    # Squares near underflow lose digits, and the direction would not have length one.
    floor = float(jnp.finfo(wide.dtype).tiny) / epsilon(wide)

    def orthogonalize(rest: Matrix, j: Array) -> tuple[Matrix, tuple[Vector, Vector]]:
        direction = la.row(rest, j)
        products = la.matvec(rest, direction)
        squared = la.row(products, j)
        least = floor if negligible is None else floor + la.row(negligible, j) ** 2
        weight = inverse_where(squared > least, root(squared))
        column = jnp.where(la.positions(len(wide)) >= j, products * weight[None], 0)
        direction = direction * weight[None]
        return rest - la.outer(column, direction), (column, direction)

    found: tuple[Matrix, tuple[Matrix, Matrix]] = loops.scan(orthogonalize, wide, _indices(count))
    rest, (columns, directions) = found
    return la.transpose(columns), rest, directions


def triangularize(wide: Matrix, count: int | None = None) -> tuple[Matrix, Matrix]:
    """A lower triangular L for the first `count` rows (all by default), and the remainder E.

    L has `count` columns, and L L' + E E' = wide wide'.
    """
    return gram_schmidt(wide, len(wide) if count is None else count)[:2]


def orthonormalize(columns: Matrix) -> tuple[Vector, Matrix]:
    """The diagonal of R, and Q, in columns = Q R. A column of zeros stays one."""
    lower, _, directions = gram_schmidt(la.transpose(columns), columns.shape[1])
    return la.diagonal(lower), la.transpose(directions)


def is_covariance(cov: Matrix) -> tuple[Flags, Flags]:
    """Whether each lane is symmetric, and positive semi-definite, to half the digits."""
    size = cov.shape[0]
    variances = la.diagonal(cov)
    if size == 1:
        return jnp.ones(cov.shape[-1], bool), variances[0] >= 0
    slack = epsilon(cov) ** 0.5
    # A variance at or below zero has no scale of its own; allow it rounding of the largest.
    scale = root(jnp.where(variances > 0, variances, 16 * slack * la.largest(variances)[None]))
    scale = jnp.where(scale > 0, scale, float(jnp.finfo(cov.dtype).tiny) ** 0.5)
    correlation = cov / scale[:, None] / scale[None]
    symmetric = jnp.all(jnp.abs(correlation - la.transpose(correlation)) <= slack, (0, 1))

    def eliminate(rest: Matrix, j: Array) -> tuple[Matrix, Flags]:
        pivot_row = la.row(rest, j)
        pivot = la.row(pivot_row, j)
        share = pivot_row * inverse_where(pivot > 0, pivot)[None]
        return rest - la.outer(share, pivot_row), pivot > 0

    raised = la.symmetrize(correlation) + slack * la.identity(size, cov)
    return symmetric, loops.scan(eliminate, raised, _indices(size))[1].all(0)
