"""Recursive least squares in square-root information form.

A set of rows [x', y], of k regressors and a value, is held as the triangle [R, z; 0, s] of its QR
factorisation: R' R is the information matrix, and s^2 the residual sum of squares. Adding rows is
the square-root form's own triangularisation, applied to information rather than covariance.
Rows are never subtracted: a rolling window is the tail of one block of `window` rows joined
to the head of the next, which costs the same whatever the window.

    [R_t, z_t; 0, s_t] = qr([sqrt(forgetting) [R, z; 0, s]; x_t', y_t])        coef = R_t^-1 z_t

Source: Bierman (1977), Factorization methods for discrete sequential estimation.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.factors import invert_upper, square_root, triangularize
from kfjax._algebra.products import Flags, Lanes, Matrix, Vector
from kfjax._algebra.rounding import cancellation, epsilon, inverse_where
from kfjax._kernels import time_loop
from kfjax._kernels.kernel import Answer, DirectKernel, Outcome
from kfjax._kernels.system import Moments, Plan, System


class Coefficients(NamedTuple):
    """What `RecursiveLeastSquares` gives at each step."""

    law: Moments
    noise_variance: Array
    residual: Array
    overflowed: Array


class _Rows(NamedTuple):
    """Some weighted rows, which make the matrix Z."""

    factor: Matrix  # L, with L L' = Z' Z
    gram: Matrix | None  # Z' Z, only to carry derivatives: a singular L has none
    seen: Lanes  # how many rows
    weight: Lanes  # the sum of their weights

    def aged(self, age: Lanes | None) -> "_Rows":
        """The rows with their entries multiplied by `age`."""
        if age is None:
            return self
        gram = None if self.gram is None else self.gram * age[None, None] ** 2
        factor = self.factor * lax.stop_gradient(age)[None, None]
        return _Rows(factor, gram, self.seen, self.weight * age**2)

    def plus(self, other: "_Rows") -> "_Rows":
        """Both sets of rows."""
        factor = triangularize(la.join([self.factor, other.factor], 1))[0]
        return _Rows(factor, *jax.tree.map(jnp.add, self[1:], other[1:]))


@jax.custom_jvp
def _factored(lower: Matrix, squares: Lanes, gram: Matrix) -> tuple[Matrix, Lanes]:
    """Its arguments, differentiated so that lower diag(1, ..., 1, squares) lower' = gram."""
    return lower, squares


@_factored.defjvp
def _factored_jvp(primals: tuple, tangents: tuple) -> tuple:
    lower, squares = _factored(*primals)
    inverse, size = invert_upper(la.transpose(lower)), len(lower)

    def product(a: Matrix, b: Matrix) -> Matrix:
        return (a[:, :, None] * b[None]).sum(1)  # a plain sum, which JAX can transpose

    change = product(la.transpose(inverse), product(tangents[2], inverse))
    share = np.tril(np.ones((size, size))) - np.diag([0.5] * (size - 1) + [1.0])
    moved = product(lower, change * share[:, :, None].astype(lower.dtype))
    return (lower, squares), (moved, change[-1, -1])


class _Solution(NamedTuple):
    inverse: Matrix  # [[R^-1, -coef], [0, 1]], with R' R the information matrix
    exists: Flags


class _Regression:
    """The steps. With a prior of mean m and covariance S S', they solve for g in coef = m + S g."""

    def __init__(self, system: System, plan: Plan, has_prior: bool):
        self.system, self.plan, self.size = system, plan, len(system.mean)
        self.loadings = square_root(system.cov) if has_prior else None
        self.forgetting = system.extras.get("forgetting")
        self.decay = None if self.forgetting is None else jnp.sqrt(self.forgetting)
        self.one = jnp.ones(system.lanes, system.mean.dtype)

    def read(self, now: System) -> tuple[Vector, Lanes]:
        """A step's row [x', y], zero if it has a gap, and whether it has none."""
        row = la.broadcast_lanes(la.join([now.extras["x"], now.y], 0), len(self.one))
        seen = ~jnp.isnan(row).any(0)
        row = jnp.where(seen[None], row, 0)
        if self.loadings is not None:
            x, y = row[:-1], row[-1:]
            row = la.join([la.vecmat(x, self.loadings), y - la.dot(x, now.mean)[None]], 0)
        return row, seen.astype(row.dtype)

    def rows(self, factor: Matrix, count: Lanes) -> _Rows:
        gram = la.gram(factor) if self.plan.differentiable else None
        return _Rows(lax.stop_gradient(factor), gram, count, count)

    def prior(self, age: Lanes) -> _Rows:
        """The prior as rows, or no rows."""
        eye = la.pad(la.identity(self.size, age), 1, 1) * float(self.loadings is not None)
        return self.rows(eye * age[None, None], jnp.zeros_like(age))

    def first_age(self) -> Lanes:
        """Cancels the first step's discount, unless the prior comes a step before it."""
        return self.one if self.decay is None or self.system.before else self.one / self.decay

    def older(self, age: Lanes) -> Lanes:
        return age if self.decay is None else age * self.decay

    def no_solution(self) -> _Solution:
        """What stands before the first row."""
        age = self.first_age()
        scales = jnp.where(la.positions(self.size + 1) < self.size, 1 / age[None], 1)
        return _Solution(la.diagonal_matrix(scales), jnp.full(len(age), self.loadings is not None))

    def _solve(self, rows: _Rows) -> tuple[_Solution, Lanes, Flags]:
        """The solution, the residual sum of squares, and whether the rows overflowed."""
        k, factor = self.size, rows.factor
        eye = la.identity(k + 1, factor)
        overflowed = ~jnp.isfinite(factor).all((0, 1))
        lower = jnp.where(la.positions(k + 1)[None] == k, eye, factor)
        inverse = invert_upper(la.transpose(lower))
        exists = jnp.isfinite(inverse).all((0, 1)) & ~overflowed
        if self.loadings is None:
            # Variance inflation factors: a test of rank that ignores each column's units.
            inflation = la.total(lower[:k] ** 2, 1) * la.total(inverse[:k, :k] ** 2, 1)
            drift = 4 * epsilon(factor) * jnp.sqrt(lax.stop_gradient(rows.weight))
            blur = (cancellation(factor) + drift) ** 2
            exists &= (rows.seen >= k) & (inflation * blur[None] < 1).all(0)
        squares = factor[k, k] ** 2
        if rows.gram is not None:
            usable = exists[None, None]
            lower, squares = _factored(
                jnp.where(usable, lower, eye),
                jnp.where(exists, squares, 0),
                jnp.where(usable, rows.gram, 0),
            )
            inverse = invert_upper(la.transpose(lower))
        return _Solution(inverse, exists), squares, overflowed

    def _degrees_of_freedom(self, rows: _Rows) -> Lanes:
        """The weight of all the rows but the k oldest, which only fix the coefficients."""
        if self.loadings is not None:
            return rows.weight
        spare = jnp.maximum(rows.seen - self.size, 0)
        if self.forgetting is None:
            return spare
        count, rate = jnp.maximum(rows.seen, 1), jnp.log(self.forgetting)
        safe = jnp.where(rate < 0, rate, -1)
        share = jnp.expm1(spare * safe) / jnp.expm1(count * safe)
        return rows.weight * jnp.where(rate < 0, share, spare / count * (1 - self.size * rate / 2))

    def report(
        self, rows: _Rows, previous: _Solution, row: Vector, seen: Lanes
    ) -> tuple[_Solution, Coefficients]:
        """One step's results, from the rows now in use and the last step's solution."""
        k = self.size
        through = la.vecmat(row, previous.inverse)
        leverage = la.dot(through[:k], through[:k])
        leverage = leverage if self.forgetting is None else leverage / self.forgetting
        residual = through[k] / jnp.sqrt(1 + leverage)

        solution, squares, overflowed = self._solve(rows)
        freedom = self._degrees_of_freedom(rows)
        has_variance = solution.exists & (freedom > 0)
        variance = squares * inverse_where(has_variance, freedom)
        mean, factor = -solution.inverse[:k, k], solution.inverse[:k, :k]
        if self.loadings is None:
            cov, has_cov = la.gram(factor) * variance[None, None], has_variance
        else:
            mean = self.system.mean + la.matvec(self.loadings, mean)
            cov, has_cov = la.gram(la.matmul(self.loadings, factor)), solution.exists
        return solution, Coefficients(
            Moments(la.select(solution.exists, mean, jnp.nan), la.select(has_cov, cov, jnp.nan)),
            jnp.where(has_variance, variance, jnp.nan),
            jnp.where(previous.exists & (seen > 0), residual, jnp.nan),
            overflowed,
        )


def _expanding(fit: _Regression) -> Coefficients:
    def step(carry: tuple[_Rows, _Solution], t: Array, now: System, _: None) -> tuple:
        row, seen = fit.read(now)
        rows = carry[0].aged(fit.decay).plus(fit.rows(row[:, None], seen))
        solution, result = fit.report(rows, carry[1], row, seen)
        return (rows, solution), result

    start = fit.prior(fit.first_age()), fit.no_solution()
    return time_loop.scan(step, start, fit.system, fit.plan)[1]


def _rolling(fit: _Regression, window: int) -> Coefficients:
    nothing = fit.prior(jnp.zeros_like(fit.one))

    def aged(rows: _Rows, age: Lanes) -> _Rows:
        return rows.aged(None if fit.decay is None else age)

    def extend_tail(carry: tuple[_Rows, Lanes], t: Array, now: System, _: None) -> tuple:
        tail, age = la.select(((t + 1) % window == 0)[None], (nothing, fit.one), carry)
        row, seen = fit.read(now)
        return (tail.plus(aged(fit.rows(row[:, None], seen), age)), fit.older(age)), tail

    def step(carry: tuple, t: Array, now: System, _: None) -> tuple:
        (*block, prior_age, solution), (row, seen) = carry, fit.read(now)
        head, age = la.select((t % window == 0)[None], [fit.prior(prior_age), fit.one], block)
        head, age = head.aged(fit.decay).plus(fit.rows(row[:, None], seen)), fit.older(age)
        tail = jax.tree.map(lambda x: la.row(x, jnp.maximum(t - window, 0)), tails)
        tail = la.select((t >= window)[None], tail, nothing)
        solution, result = fit.report(head.plus(aged(tail, age)), solution, row, seen)
        return (head, age, fit.older(prior_age), solution), result

    # Entry t holds the rows after t, to the end of its block.
    tails = time_loop.scan(extend_tail, (nothing, fit.one), fit.system, fit.plan, reverse=True)[1]
    start = nothing, fit.one, fit.first_age(), fit.no_solution()
    return time_loop.scan(step, start, fit.system, fit.plan)[1]


@dataclasses.dataclass(frozen=True)
class RecursiveLeastSquares(DirectKernel):
    """Regresses `y` on the extra "x", with any extra "forgetting"."""

    has_prior: bool
    window: int | None

    def __call__(self, system: System, plan: Plan) -> Answer:
        fit = _Regression(system, plan, self.has_prior)
        window = self.window
        found = _rolling(fit, window) if window and window < system.length else _expanding(fit)
        return found, Outcome(None, jnp.isnan(found.law.mean[-1, 0]), found.overflowed.any(0))
