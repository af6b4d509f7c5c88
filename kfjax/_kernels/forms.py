"""The two ways to carry a covariance: as a matrix (Joseph) and as a factor (square root).

Both correct it by (I - k c') P (I - k c')' + k r k', which holds for any gain k, so the
ordinary and the diffuse update share it. A "spread" is a covariance in a form's own terms.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from kfjax._algebra import products as la
from kfjax._algebra.factors import square_root, triangularize
from kfjax._algebra.products import Index, Lanes, Matrix, Vector
from kfjax._algebra.rounding import cancellation, epsilon, flush, root, with_derivatives_of
from kfjax._algebra.transitions import Transition
from kfjax._kernels.system import Plan

Spread = Any
_Rows = Bool[Array, "_rows _lanes"]


class Projection(NamedTuple):
    """A spread seen through one row c."""

    cross: Vector  # P c
    variance: Lanes  # c' P c
    loadings: Any = None  # S' c


class Form(Protocol):
    """What the steps need of a covariance."""

    def from_cov(self, cov: Matrix, factor: Matrix | None = None) -> Spread:
        """The spread of a covariance."""

    def cov(self, spread: Spread) -> Matrix:
        """The covariance, exactly symmetric."""

    def factor(self, spread: Spread) -> Matrix | None:
        """The factor, if this form has one."""

    def image(self, spread: Spread, matrix: Matrix) -> Matrix:
        """The covariance of `matrix` times the state."""

    def variances(self, spread: Spread) -> Vector:
        """The covariance's diagonal."""

    def resolution(self, like: Array) -> float:
        """The least ratio of two variances that this form tells from zero."""

    def largest_gain(self, like: Array) -> float:
        """The largest sum of |c_i k_i| that a diffuse update survives."""

    def pad(self, spread: Spread, states: int) -> Spread:
        """Append states with no variance."""

    def predict(self, spread: Spread, transition: Transition, noise: Spread) -> Spread:
        """A P A' + Q."""

    def hold(self, spread: Spread) -> Spread:
        """The same spread, shaped as `predict` returns it."""

    def open(self, spread: Spread, outputs: int) -> Spread:
        """Make room for that many corrections."""

    def project(self, spread: Spread, c: Vector) -> Projection:
        """Look at the spread through c."""

    def correct(
        self, spread: Spread, seen: Projection, c: Vector, r: Lanes, k: Vector, slot: Index
    ) -> Spread:
        """(I - k c') P (I - k c')' + k r k', as correction number `slot`."""

    def clear(self, spread: Spread, known: _Rows) -> Spread:
        """Remove the rounding residue of states that are known exactly."""

    def close(self, spread: Spread) -> Spread:
        """Return to a square shape."""


class Joseph(Form):
    """The covariance itself."""

    def from_cov(self, cov: Matrix, factor: Matrix | None = None) -> Matrix:
        return cov

    def cov(self, spread: Matrix) -> Matrix:
        return la.symmetrize(spread)

    def factor(self, spread: Matrix) -> None:
        return None

    def image(self, spread: Matrix, matrix: Matrix) -> Matrix:
        return Transition(matrix).sandwich(spread)

    def variances(self, spread: Matrix) -> Vector:
        return la.diagonal(spread)

    def resolution(self, like: Array) -> float:
        return cancellation(like)

    def largest_gain(self, like: Array) -> float:
        return epsilon(like) ** -0.385  # 1e6, or 500 in float32

    def pad(self, spread: Matrix, states: int) -> Matrix:
        return la.pad(spread, states, states)

    def predict(self, spread: Matrix, transition: Transition, noise: Matrix) -> Matrix:
        return transition.sandwich(spread) + noise

    def hold(self, spread: Matrix) -> Matrix:
        return spread

    def open(self, spread: Matrix, outputs: int) -> Matrix:
        return spread

    def project(self, spread: Matrix, c: Vector) -> Projection:
        cross = la.vecmat(c, spread)
        return Projection(cross, la.dot(c, cross))

    def correct(
        self, spread: Matrix, seen: Projection, c: Vector, r: Lanes, k: Vector, slot: Index
    ) -> Matrix:
        # Two rank-one stages cost n^2; the second removes the first one's rounding along c.
        right = spread - la.outer(seen.cross, k)
        return right - la.outer(k, la.vecmat(c, right) - k * r[None])

    def clear(self, spread: Matrix, known: _Rows) -> Matrix:
        return flush(spread, known[:, None] | known[None])

    def close(self, spread: Matrix) -> Matrix:
        return spread


class SquareRoot(Form):
    """A factor S with S S' = P. It widens through a step and is triangularised at its end."""

    def from_cov(self, cov: Matrix, factor: Matrix | None = None) -> Matrix:
        return square_root(cov) if factor is None else factor

    def cov(self, spread: Matrix) -> Matrix:
        return la.symmetrize(la.gram(spread))

    def factor(self, spread: Matrix) -> Matrix:
        return spread

    def image(self, spread: Matrix, matrix: Matrix) -> Matrix:
        return self.cov(la.matmul(matrix, spread))

    def variances(self, spread: Matrix) -> Vector:
        return la.total(spread**2, 1)

    def resolution(self, like: Array) -> float:
        return cancellation(like) ** 2

    def largest_gain(self, like: Array) -> float:
        return epsilon(like) ** -0.62  # 5e9, or 2e4 in float32

    def pad(self, spread: Matrix, states: int) -> Matrix:
        return la.pad(spread, states)

    def predict(self, spread: Matrix, transition: Transition, noise: Matrix) -> Matrix:
        return la.join([transition.times(spread), noise], 1)

    def hold(self, spread: Matrix) -> Matrix:
        return la.pad(spread, 0, spread.shape[1])

    def open(self, spread: Matrix, outputs: int) -> Matrix:
        return la.pad(spread, 0, outputs)

    def project(self, spread: Matrix, c: Vector) -> Projection:
        loadings = la.vecmat(c, spread)
        return Projection(la.matvec(spread, loadings), la.dot(loadings, loadings), loadings)

    def correct(
        self, spread: Matrix, seen: Projection, c: Vector, r: Lanes, k: Vector, slot: Index
    ) -> Matrix:
        # [S - k c' S, k sqrt(r)], the new column going where `open` left zeros.
        columns = spread.shape[1]
        is_new = la.positions(columns) == columns - 1 - slot
        return spread - la.outer(k, jnp.where(is_new, -root(r)[None], seen.loadings))

    def clear(self, spread: Matrix, known: _Rows) -> Matrix:
        return jnp.where(known[:, None], 0, spread)

    def close(self, spread: Matrix) -> Matrix:
        return triangularize(spread)[0]


JOSEPH, SQUARE_ROOT = Joseph(), SquareRoot()


class Twin(NamedTuple):
    """A factor, which gives the values, and its covariance, which carries the derivatives."""

    factor: Matrix
    cov: Matrix


def _pinned(value: Array, twin: Array) -> Array:
    return with_derivatives_of(*jnp.broadcast_arrays(lax.stop_gradient(value), twin))


def _twin(factor: Matrix, cov: Matrix) -> Twin:
    return Twin(factor, _pinned(SQUARE_ROOT.cov(factor), cov))


class DifferentiableSquareRoot(Form):
    """The square-root form under autodiff.

    A factor has no derivative where the covariance is singular, though every result has
    one. So derivatives follow the Joseph formulas, evaluated at the factor's values.
    """

    def from_cov(self, cov: Matrix, factor: Matrix | None = None) -> Twin:
        return Twin(SQUARE_ROOT.from_cov(*lax.stop_gradient((cov, factor))), cov)

    def cov(self, spread: Twin) -> Matrix:
        return JOSEPH.cov(spread.cov)

    def factor(self, spread: Twin) -> Matrix:
        return spread.factor

    def image(self, spread: Twin, matrix: Matrix) -> Matrix:
        return _pinned(SQUARE_ROOT.image(spread.factor, matrix), JOSEPH.image(spread.cov, matrix))

    def variances(self, spread: Twin) -> Vector:
        return JOSEPH.variances(spread.cov)

    def resolution(self, like: Array) -> float:
        return SQUARE_ROOT.resolution(like)

    def largest_gain(self, like: Array) -> float:
        return SQUARE_ROOT.largest_gain(like)

    def pad(self, spread: Twin, states: int) -> Twin:
        return Twin(SQUARE_ROOT.pad(spread.factor, states), JOSEPH.pad(spread.cov, states))

    def predict(self, spread: Twin, transition: Transition, noise: Twin) -> Twin:
        frozen = Transition(lax.stop_gradient(transition.matrix), transition.pattern)
        return _twin(
            SQUARE_ROOT.predict(spread.factor, frozen, noise.factor),
            JOSEPH.predict(spread.cov, transition, noise.cov),
        )

    def hold(self, spread: Twin) -> Twin:
        return Twin(SQUARE_ROOT.hold(spread.factor), spread.cov)

    def open(self, spread: Twin, outputs: int) -> Twin:
        return Twin(SQUARE_ROOT.open(spread.factor, outputs), spread.cov)

    def project(self, spread: Twin, c: Vector) -> Projection:
        value = SQUARE_ROOT.project(*lax.stop_gradient((spread.factor, c)))
        twin = JOSEPH.project(spread.cov, c)
        return Projection(
            _pinned(value.cross, twin.cross), _pinned(value.variance, twin.variance), value.loadings
        )

    def correct(
        self, spread: Twin, seen: Projection, c: Vector, r: Lanes, k: Vector, slot: Index
    ) -> Twin:
        return _twin(
            SQUARE_ROOT.correct(*lax.stop_gradient((spread.factor, seen, c, r, k)), slot),
            JOSEPH.correct(spread.cov, seen, c, r, k, slot),
        )

    def clear(self, spread: Twin, known: _Rows) -> Twin:
        return Twin(SQUARE_ROOT.clear(spread.factor, known), JOSEPH.clear(spread.cov, known))

    def close(self, spread: Twin) -> Twin:
        return Twin(SQUARE_ROOT.close(lax.stop_gradient(spread.factor)), spread.cov)


def form_of(plan: Plan) -> Form:
    """The form that a plan calls for."""
    if plan.form == "joseph":
        return JOSEPH
    return DifferentiableSquareRoot() if plan.differentiable else SQUARE_ROOT
