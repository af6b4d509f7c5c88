"""The diffuse start, by de Jong's augmented filter.

The start is x = a + U d + N(0, P), with nothing known of d. Given d the filter is an ordinary
one whose mean is linear in d, so the columns of U run through it beside a. An output with the
loadings c has E = c' U, and at d = 0 the innovation v, of variance F. It gives a row
[-E, v] / sqrt(F) of a regression for d, which is kept as the triangle [R, z] of its QR
factorisation. With K = R^-1, the estimate e = -K z, and L the likelihood,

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
    cleaned,
    epsilon,
    flush,
    inverse_where,
    is_residue,
    root,
)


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
    log_scale: Vector  # of each column of U, since `rescaling` began dividing it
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


def no_information(count: int, variances: Vector, differentiable: bool) -> Information:
    """The regression before any row, for `count` columns and the start's `variances`."""
    zeros = jnp.zeros((count + 1, count + 1, 1), variances.dtype)
    weights = zeros + corner(count + 1).astype(zeros.dtype)
    estimate = Estimate(weights, la.identity(count, zeros), zeros[0, 0], zeros[0, 0])
    per_unit = lax.stop_gradient(inverse_where(variances > 0, root(variances)))
    leftover = zeros if differentiable else None
    return Information(zeros[1:], zeros[0, 1:], zeros[0, 1:], per_unit, leftover, estimate)


def without_residue(means: Matrix, sizes: Matrix) -> Matrix:
    """[U, a], with U zero where terms of these `sizes` cancelled. It would pass for information."""
    return cleaned(means, la.pad(sizes, 0, 1))


def with_row(information: Information, row: Vector, terms: Vector) -> tuple[Information, Lanes]:
    """Rotate a row into the triangle (Givens); also gives the row's residual.

    `terms` is the size of what was summed into each of the row's entries but the last.
    """
    terms = lax.stop_gradient(terms)
    squares = information.squares + terms**2

    def rotate(carry: tuple[Vector, Vector], item: tuple[Array, Vector]) -> tuple[tuple, Vector]:
        (row, terms), (j, upper) = carry, item
        pivot, entry = lax.stop_gradient((la.row(upper, j), la.row(row, j)))
        entry = jnp.where((pivot == 0) & is_residue(entry, la.row(terms, j)), 0, entry)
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
    is_zero = is_residue(scaled, la.largest(scaled)[None]) & (size > 0)[:, None]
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


def marginal_gains(
    gain: Vector,
    precision: Lanes,
    weighted: Vector,
    innovation: Vector,
    means: Matrix,
    before: Information,
    after: Information,
) -> tuple[Vector, Lanes, Vector]:
    """An output's k, 1 / F and v / F with d at its running estimate, from those given d.

    They are v - E e, F + E K K' E', and with the updated U and K, the gain k + U K K' E' / F.
    An output that adds a pivot to R has no precision.
    """
    seen = la.vecmat(innovation, before.estimate.weights)
    is_diffuse = before.estimate.is_weak | (after.filled & ~before.filled).any(0)
    precision = precision / (1 + precision * la.dot(seen[:-1], seen[:-1]))
    precision = jnp.where(is_diffuse, 0, precision)
    factor = after.estimate.weights[:, :-1]
    gain = gain - la.matvec(means, la.matvec(factor, la.vecmat(weighted, factor)))
    return gain, precision, seen[-1:] * precision[None]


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
