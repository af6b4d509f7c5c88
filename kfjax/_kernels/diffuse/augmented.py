"""The diffuse start, by de Jong's augmented filter.

The start is x = a + U d + N(0, P), with nothing known of d. Given d the filter is an ordinary
one whose mean is linear in d, so the columns of U run through it beside a. Each output then
gives a row [-E, v] / sqrt(F) of a regression for d, which is kept as the triangle [R, z] of
its QR factorisation. With K = R^-1 and the estimate e = -K z,

    x ~ N(a + U e, P + U K K' U')        log L = log L(d = e) - log det R.

Only that triangle is ever ill conditioned, and later rows mend it. Once U K is of P's size
the columns are collapsed into the mean and the covariance, and the ordinary filter goes on.

Sources: de Jong (1991), The diffuse Kalman filter; Durbin and Koopman (2012), section 5.7.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.factors import decorrelate, invert_upper, orthonormalize
from kfjax._algebra.logarithm import log
from kfjax._algebra.products import Flags, Lanes, Matrix, Vector
from kfjax._algebra.rounding import (
    cancellation,
    epsilon,
    flush,
    inverse_where,
    long_cancellation,
    root,
)

# Columns that no output has seen are rescaled beyond this size, and separated within this angle.
_LARGEST_COLUMN, _LEAST_ANGLE = 2.0**16, 2.0**-6


class Estimate(NamedTuple):
    """What the rows so far say of d."""

    weights: Matrix  # [[K, e], [0, 1]]: [U, a] times it is [a factor of U d, the mean]
    flat: Matrix  # columns that span the directions of d which are still unknown
    log_likelihood: Lanes  # -log det R; NaN while `is_weak`
    condition: Lanes  # of R, its columns scaled

    @property
    def is_weak(self) -> Flags:
        """Whether some direction has been seen, but too faintly for floating point."""
        return self.condition > _largest_condition(self.condition)


class Information(NamedTuple):
    """The regression for d."""

    rows: Matrix  # [R, z]; a row stays zero until an output fills it
    squares: Vector  # of all the terms that were summed into each column of R
    log_scale: Vector  # of each column of U, since `rescaled` began dividing it
    per_unit: Vector  # one over each state's first standard deviation
    # Under autodiff, the Gram matrix of what the rotations left of each row. It is zero but for
    # its derivatives, which the rotations do not have where a pivot is zero.
    leftover: Matrix | None
    estimate: Estimate  # as of the last call of `estimated`

    @property
    def filled(self) -> Bool[Array, "_columns _lanes"]:
        """Which rows have a pivot."""
        return la.diagonal(self.rows[:, :-1]) > 0


def _largest_condition(like: Array) -> float:
    return epsilon(like) ** -0.55  # 4e8, or 6e3 in float32


def corner(size: int) -> np.ndarray:
    """A mask of a square matrix's last entry."""
    return np.arange(size * size).reshape(size, size, 1) == size * size - 1


def _is_residue(value: Array, terms: Array) -> Array:
    return jnp.abs(value) <= max(cancellation(value), 128 * epsilon(value)) * terms


def cleaned(value: Array, terms: Array) -> Array:
    """`value`, zero where it is only the rounding error of `terms`."""
    return flush(value, _is_residue(value, terms))


def transform(matrix: Matrix, columns: Matrix) -> Matrix:
    """A product whose zeros are exact."""
    return cleaned(la.matmul(matrix, columns), la.matmul(jnp.abs(matrix), jnp.abs(columns)))


def no_information(count: int, variances: Vector, differentiable: bool) -> Information:
    """The regression before any row, for `count` columns and the start's `variances`."""
    zeros = jnp.zeros((count + 1, count + 1, 1), variances.dtype)
    weights = zeros + corner(count + 1).astype(zeros.dtype)
    estimate = Estimate(weights, la.identity(count, zeros), zeros[0, 0], zeros[0, 0])
    per_unit = lax.stop_gradient(inverse_where(variances > 0, root(variances)))
    leftover = zeros if differentiable else None
    return Information(zeros[1:], zeros[0, 1:], zeros[0, 1:], per_unit, leftover, estimate)


def with_row(information: Information, row: Vector, terms: Vector) -> tuple[Information, Lanes]:
    """Rotate a row into the triangle (Givens); also gives the row's residual.

    `terms` is the size of what was summed into each of the row's entries but the last.
    """
    terms = lax.stop_gradient(terms)
    squares = information.squares + terms**2

    def rotate(carry: tuple[Vector, Vector], item: tuple[Array, Vector]) -> tuple[tuple, Vector]:
        (row, terms), (j, upper) = carry, item
        pivot, entry = lax.stop_gradient((la.row(upper, j), la.row(row, j)))
        entry = jnp.where((pivot == 0) & _is_residue(entry, la.row(terms, j)), 0, entry)
        length = jnp.sqrt(pivot**2 + entry**2)
        scale = inverse_where(length > 0, length)
        cos, sin = jnp.where(length > 0, pivot * scale, 1)[None], (entry * scale)[None]
        rest = flush(cos * row - sin * upper, la.positions(len(row)) == j)
        return (rest, cos * terms + jnp.abs(sin) * size), cos * upper + sin * row

    index, size = jnp.arange(len(squares), dtype=jnp.int32), jnp.sqrt(information.squares)
    (rest, _), rows = loops.scan(rotate, (row, terms), (index, information.rows))
    leftover = information.leftover
    if leftover is not None:
        leftover = jnp.where(corner(len(rest)), 0, leftover + la.outer(rest, rest))
    return information._replace(rows=rows, squares=squares, leftover=leftover), rest[-1]


def estimated(information: Information) -> Information:
    """The information with its `estimate` brought up to date.

    Directions that are still unknown get the least-norm solution, and the pseudo-determinant
    stands for det R: the limit of a prior N(0, k I) on d, as in Durbin and Koopman.
    """
    rows, filled = lax.stop_gradient(information.rows), information.filled
    count, size = len(rows), jnp.sqrt(information.squares)
    is_pivot = la.pad(filled, 1)
    triangle = la.pad(rows, 1) + la.diagonal_matrix((~is_pivot).astype(rows.dtype))
    inverse = invert_upper(triangle)
    scaled = jnp.abs(inverse[:-1, :-1]) * size[:, None]
    conditions = jnp.where(filled, jnp.nan_to_num(la.total(scaled), nan=jnp.inf), 0)
    known = filled & (conditions <= _largest_condition(rows))

    factor = jnp.where(known[None], inverse[:, :-1], 0)
    last = la.identity(count + 1, rows)[:, -1]
    mean = last - la.matvec(factor, rows[:, -1])
    is_zero = _is_residue(scaled, la.largest(scaled)[None]) & (size > 0)[:, None]
    is_zero &= la.identity(count, rows) == 0
    null = jnp.where(known[None] | la.pad(is_zero, 1), 0, inverse[:, :-1])
    logs = log(la.diagonal(triangle)[:-1]) + jnp.where(filled, information.log_scale, 0)
    value, is_weak = -la.total(logs), (filled & ~known).any(0)
    involved = la.diagonal_matrix((null[:-1] != 0).any(1).astype(rows.dtype))
    null = jnp.where(is_weak[None, None], 0, null)
    if information.leftover is not None:
        factor, null, mean, change = _refined(information, known, factor, null, mean)
        value = value + change

    lengths, flat = orthonormalize(null[:-1])
    value = value - la.total(log(jnp.where(lengths > 0, lengths, 1)))
    weights = la.join([factor, mean[:, None]], 1)
    weights = weights - la.pad(la.matmul(flat, la.matmul(la.transpose(flat), weights[:-1])), 1)
    flat = jnp.where(is_weak[None, None], involved, lax.stop_gradient(flat))
    value = jnp.where(is_weak, jnp.nan, value)
    return information._replace(estimate=Estimate(weights, flat, value, la.largest(conditions)))


def _refined(
    information: Information, known: Array, factor: Matrix, null: Matrix, mean: Vector
) -> tuple[Matrix, Matrix, Vector, Lanes]:
    """Solve again, in coordinates where the solution is at hand, to give it its derivatives."""
    assert information.leftover is not None
    count = len(known)
    basis = la.join([factor, null, mean[:, None]], 1)
    gram = la.gram(la.transpose(la.matmul(information.rows, basis)))
    gram = gram + la.matmul(la.transpose(basis), la.matmul(information.leftover, basis))
    spare = la.diagonal_matrix((~known).astype(gram.dtype))
    separating, pivots = decorrelate(gram[:count, :count] + spare)
    whitening = separating / jnp.sqrt(pivots)[:, None]
    factor = la.matmul(factor, la.transpose(whitening))
    cross = la.matmul(whitening, gram[:count, count:])
    others = basis[:, count:] - la.matmul(factor, cross)
    squares = gram[-1, -1] - la.dot(cross[:, -1], cross[:, -1])
    return factor, others[:, :-1], others[:, -1], -0.5 * (la.total(log(pivots)) + squares)


def unseen(information: Information, columns: Matrix) -> Bool[Array, "_columns _lanes"]:
    """Which columns no output has yet depended on."""
    return (information.squares == 0) & (columns != 0).any(0)


def rescaled(information: Information, columns: Matrix) -> tuple[Information, Matrix]:
    """A new basis for the `unseen` columns: U times it takes the place of U.

    Over a long gap they would underflow, or all turn toward the transition's largest root.
    """
    idle = unseen(information, columns)
    # The separation is differentiated, or the columns' tangents would turn in their place.
    gram = la.gram(la.transpose(jnp.where(idle[None], columns, 0) * information.per_unit[:, None]))
    separating, squares = decorrelate(gram)
    crowded = ((squares > 0) & (squares < _LEAST_ANGLE**2 * la.diagonal(gram))).any(0)
    wanted = crowded[None, None] & (squares > 0)[None]
    basis = jnp.where(wanted, la.transpose(separating), la.identity(len(gram), gram))
    size = la.largest(jnp.abs(la.matmul(columns, basis)))
    drifted = idle & (size > 0) & ((size > _LARGEST_COLUMN) | (size < 1 / _LARGEST_COLUMN))
    size = jnp.where(drifted, size, 1)
    return information._replace(log_scale=information.log_scale + log(size)), basis / size[None]


def before_rescaling(
    cotangent: Matrix, columns: Matrix, basis: Matrix, idle: Array, last: Information, slope: int
) -> Matrix:
    """The cotangent of the `columns` U, from that of U times the `basis` that `rescaled` gave.

    Mixing the `idle` columns, which no output has seen, changes a result only by `slope` times
    -log det, so U' cotangent = -slope I for them. Restoring that wherever they were separated
    stops rounding errors from growing with the ratio of the transition's roots.
    """
    eye, columns = la.identity(len(basis), basis), la.matmul(columns, basis)
    duals = columns * last.per_unit[:, None] ** 2
    sizes = la.total(duals * columns)
    chosen = idle & (sizes > 0) & (last.estimate.flat == 0).all(1)
    chosen &= ((basis != 0) & (eye == 0)).any((0, 1))[None]
    error = la.matmul(la.transpose(columns), cotangent) + slope * eye
    cotangent = cotangent - la.matmul(duals * inverse_where(chosen, sizes)[None], error)
    return la.matmul(cotangent, la.transpose(basis))


def discounted(information: Information, factor: Lanes) -> Information:
    """The information with the covariance of d divided by `factor`."""
    scale = jnp.sqrt(factor)
    leftover = information.leftover
    return estimated(
        information._replace(
            rows=information.rows * scale[None, None],
            squares=information.squares * lax.stop_gradient(factor)[None],
            log_scale=information.log_scale - jnp.where(information.filled, log(scale)[None], 0),
            leftover=None if leftover is None else leftover * factor[None, None],
        )
    )


def flat_directions(columns: Matrix, flat: Matrix, variances: Vector) -> Matrix:
    """The directions of the state that are still diffuse, given U and P's diagonal."""
    directions = lax.stop_gradient(transform(columns, flat))
    # The gains leak rounding errors from the states that are diffuse into those that are not.
    size = jnp.abs(directions) * inverse_where(variances > 0, root(variances))[:, None]
    leaked = (size > 0) & (size <= long_cancellation(size) * la.largest(size)[None])
    # XLA computes a quotient once, where it would repeat all the above in each use.
    return directions / jnp.where(leaked, jnp.inf, 1)


def remains(flat: Matrix | None) -> Flags:
    """Whether any of these directions is not zero."""
    return jnp.zeros(1, bool) if flat is None else jnp.any(jnp.abs(flat) > 0, (0, 1))


def diffuse_part(flat: Matrix) -> Matrix:
    """The part of the covariance that grows without bound."""
    part = la.gram(flat)
    size = jnp.sqrt(la.diagonal(part))
    return cleaned(part, la.outer(size, size))


def mark_infinite(cov: Array, part: Array, infinite: Bool[Array, "..."]) -> Array:
    """`cov`, with infinities of the sign of `part` at the given entries."""
    return jnp.where(infinite, jnp.where(part < 0, -jnp.inf, jnp.inf), cov)


def with_infinities(cov: Matrix, flat: Matrix | None) -> Matrix:
    """The covariance as users see it: infinite along the directions that are still diffuse."""
    if flat is None:
        return cov
    part = diffuse_part(flat)
    return mark_infinite(cov, part, jnp.abs(part) > 0)
