"""The two ways to carry a covariance: as a matrix (Joseph) and as a factor (square root).

Both correct the covariance P by (I - k c') P (I - k c')' + k r k', for an output with the loadings
c and the noise r. That holds for any gain k (Bucy and Joseph 1968). A `Covariance` is one in a
form's own terms: P itself, or a factor S with S S' = P.
"""

from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from kfjax._algebra import products as la
from kfjax._algebra.factors import square_root, triangularize
from kfjax._algebra.products import IfWanted, Index, Lanes, Matrix, Vector
from kfjax._algebra.rounding import cancellation, flush, root, with_derivatives_of
from kfjax._algebra.transitions import Transition
from kfjax._kernels.system import Plan

Covariance: TypeAlias = PyTree[Array]
_Rows = Bool[Array, "_rows _lanes"]


class Projection(NamedTuple):
    """A covariance seen through one row c."""

    cross: Vector  # P c
    variance: Lanes  # c' P c
    loadings: IfWanted = None  # S' c


class Form(Protocol):
    """What the steps need of a covariance."""

    def from_matrix(self, matrix: Matrix) -> Covariance:
        """A covariance matrix in this form's terms."""

    def matrix(self, cov: Covariance) -> Matrix:
        """The covariance, exactly symmetric."""

    def factor(self, cov: Covariance) -> Matrix | None:
        """The factor, if this form has one."""

    def image(self, cov: Covariance, matrix: Matrix) -> Matrix:
        """The covariance of `matrix` times the state."""

    def variances(self, cov: Covariance) -> Vector:
        """The covariance's diagonal."""

    def resolution(self, like: Array) -> float:
        """The least ratio of two variances that this form tells from zero."""

    def join(self, matrix: Matrix, factor: Matrix | None) -> Covariance:
        """The inverse of `matrix` and `factor`."""

    def add(self, cov: Covariance, factor: Matrix) -> Covariance:
        """P + B B', for the `factor` B."""

    def pad(self, cov: Covariance, states: int) -> Covariance:
        """Append states with no variance."""

    def predict(self, cov: Covariance, transition: Transition, noise: Covariance) -> Covariance:
        """A P A' + Q, for the `transition` A and the `noise` Q."""

    def hold(self, cov: Covariance) -> Covariance:
        """The same covariance, shaped as `predict` returns it."""

    def open(self, cov: Covariance, outputs: int) -> Covariance:
        """Make room for that many corrections."""

    def project(self, cov: Covariance, c: Vector) -> Projection:
        """Look at the covariance through c."""

    def correct(
        self, cov: Covariance, seen: Projection, c: Vector, r: Lanes, k: Vector, slot: Index
    ) -> Covariance:
        """(I - k c') P (I - k c')' + k r k', as correction number `slot`."""

    def clear(self, cov: Covariance, known: _Rows) -> Covariance:
        """Remove the rounding residue of states that are known exactly."""

    def close(self, cov: Covariance) -> Covariance:
        """Return to a square shape."""


class Joseph(Form):
    """The covariance itself."""

    def from_matrix(self, matrix: Matrix) -> Matrix:
        return matrix

    def matrix(self, cov: Matrix) -> Matrix:
        return la.symmetrize(cov)

    def factor(self, cov: Matrix) -> None:
        return None

    def image(self, cov: Matrix, matrix: Matrix) -> Matrix:
        return Transition(matrix).sandwich(cov)

    def variances(self, cov: Matrix) -> Vector:
        return la.diagonal(cov)

    def resolution(self, like: Array) -> float:
        return cancellation(like)

    def join(self, matrix: Matrix, factor: Matrix | None) -> Matrix:
        return matrix

    def add(self, cov: Matrix, factor: Matrix) -> Matrix:
        return cov + la.gram(factor)

    def pad(self, cov: Matrix, states: int) -> Matrix:
        return la.pad(cov, states, states)

    def predict(self, cov: Matrix, transition: Transition, noise: Matrix) -> Matrix:
        return transition.sandwich(cov) + noise

    def hold(self, cov: Matrix) -> Matrix:
        return cov

    def open(self, cov: Matrix, outputs: int) -> Matrix:
        return cov

    def project(self, cov: Matrix, c: Vector) -> Projection:
        cross = la.vecmat(c, cov)
        return Projection(cross, la.dot(c, cross))

    def correct(
        self, cov: Matrix, seen: Projection, c: Vector, r: Lanes, k: Vector, slot: Index
    ) -> Matrix:
        # Two rank-one stages cost n^2; the second removes the first one's rounding along c.
        right = cov - la.outer(seen.cross, k)
        return right - la.outer(k, la.vecmat(c, right) - k * r[None])

    def clear(self, cov: Matrix, known: _Rows) -> Matrix:
        return flush(cov, known[:, None] | known[None])

    def close(self, cov: Matrix) -> Matrix:
        return cov


class SquareRoot(Form):
    """A factor S with S S' = P. It widens through a step and is triangularised at its end."""

    def from_matrix(self, matrix: Matrix) -> Matrix:
        return square_root(matrix)

    def matrix(self, cov: Matrix) -> Matrix:
        return la.symmetrize(la.gram(cov))

    def factor(self, cov: Matrix) -> Matrix:
        return cov

    def image(self, cov: Matrix, matrix: Matrix) -> Matrix:
        return self.matrix(la.matmul(matrix, cov))

    def variances(self, cov: Matrix) -> Vector:
        return la.total(cov**2, 1)

    def resolution(self, like: Array) -> float:
        return cancellation(like) ** 2

    def join(self, matrix: Matrix, factor: Matrix | None) -> Matrix:
        return square_root(matrix) if factor is None else factor

    def add(self, cov: Matrix, factor: Matrix) -> Matrix:
        return self.close(la.join([cov, factor], 1))

    def pad(self, cov: Matrix, states: int) -> Matrix:
        return la.pad(cov, states)

    def predict(self, cov: Matrix, transition: Transition, noise: Matrix) -> Matrix:
        return la.join([transition.times(cov), noise], 1)

    def hold(self, cov: Matrix) -> Matrix:
        return la.pad(cov, 0, cov.shape[1])

    def open(self, cov: Matrix, outputs: int) -> Matrix:
        return la.pad(cov, 0, outputs)

    def project(self, cov: Matrix, c: Vector) -> Projection:
        loadings = la.vecmat(c, cov)
        return Projection(la.matvec(cov, loadings), la.dot(loadings, loadings), loadings)

    def correct(
        self, cov: Matrix, seen: Projection, c: Vector, r: Lanes, k: Vector, slot: Index
    ) -> Matrix:
        # [S - k c' S, k sqrt(r)], the new column going where `open` left zeros.
        columns = cov.shape[1]
        is_new = la.positions(columns) == columns - 1 - slot
        return cov - la.outer(k, jnp.where(is_new, -root(r)[None], seen.loadings))

    def clear(self, cov: Matrix, known: _Rows) -> Matrix:
        return jnp.where(known[:, None], 0, cov)

    def close(self, cov: Matrix) -> Matrix:
        return triangularize(cov)[0]


JOSEPH, SQUARE_ROOT = Joseph(), SquareRoot()


class FactorAndMatrix(NamedTuple):
    """A factor, which gives the values, and its covariance, which carries the derivatives."""

    factor: Matrix
    matrix: Matrix


def _valued(value: Array, formula: Array) -> Array:
    return with_derivatives_of(*jnp.broadcast_arrays(lax.stop_gradient(value), formula))


def _paired(factor: Matrix, matrix: Matrix) -> FactorAndMatrix:
    return FactorAndMatrix(factor, _valued(SQUARE_ROOT.matrix(factor), matrix))


class DifferentiableSquareRoot(Form):
    """The square-root form under autodiff.

    A factor has no derivative where the covariance is singular, though every result has
    one. So derivatives follow the Joseph formulas, evaluated at the factor's values.
    """

    def from_matrix(self, matrix: Matrix) -> FactorAndMatrix:
        return FactorAndMatrix(square_root(lax.stop_gradient(matrix)), matrix)

    def matrix(self, cov: FactorAndMatrix) -> Matrix:
        return JOSEPH.matrix(cov.matrix)

    def factor(self, cov: FactorAndMatrix) -> Matrix:
        return cov.factor

    def image(self, cov: FactorAndMatrix, matrix: Matrix) -> Matrix:
        return _valued(SQUARE_ROOT.image(cov.factor, matrix), JOSEPH.image(cov.matrix, matrix))

    def variances(self, cov: FactorAndMatrix) -> Vector:
        return JOSEPH.variances(cov.matrix)

    def resolution(self, like: Array) -> float:
        return SQUARE_ROOT.resolution(like)

    def join(self, matrix: Matrix, factor: Matrix | None) -> FactorAndMatrix:
        return FactorAndMatrix(SQUARE_ROOT.join(*lax.stop_gradient((matrix, factor))), matrix)

    def add(self, cov: FactorAndMatrix, factor: Matrix) -> FactorAndMatrix:
        added = SQUARE_ROOT.add(cov.factor, lax.stop_gradient(factor))
        return _paired(added, JOSEPH.add(cov.matrix, factor))

    def pad(self, cov: FactorAndMatrix, states: int) -> FactorAndMatrix:
        return FactorAndMatrix(SQUARE_ROOT.pad(cov.factor, states), JOSEPH.pad(cov.matrix, states))

    def predict(
        self, cov: FactorAndMatrix, transition: Transition, noise: FactorAndMatrix
    ) -> FactorAndMatrix:
        frozen = transition.map(lax.stop_gradient)
        return _paired(
            SQUARE_ROOT.predict(cov.factor, frozen, noise.factor),
            JOSEPH.predict(cov.matrix, transition, noise.matrix),
        )

    def hold(self, cov: FactorAndMatrix) -> FactorAndMatrix:
        return FactorAndMatrix(SQUARE_ROOT.hold(cov.factor), cov.matrix)

    def open(self, cov: FactorAndMatrix, outputs: int) -> FactorAndMatrix:
        return FactorAndMatrix(SQUARE_ROOT.open(cov.factor, outputs), cov.matrix)

    def project(self, cov: FactorAndMatrix, c: Vector) -> Projection:
        value = SQUARE_ROOT.project(*lax.stop_gradient((cov.factor, c)))
        plain = JOSEPH.project(cov.matrix, c)
        return Projection(
            _valued(value.cross, plain.cross),
            _valued(value.variance, plain.variance),
            value.loadings,
        )

    def correct(
        self, cov: FactorAndMatrix, seen: Projection, c: Vector, r: Lanes, k: Vector, slot: Index
    ) -> FactorAndMatrix:
        return _paired(
            SQUARE_ROOT.correct(*lax.stop_gradient((cov.factor, seen, c, r, k)), slot),
            JOSEPH.correct(cov.matrix, seen, c, r, k, slot),
        )

    def clear(self, cov: FactorAndMatrix, known: _Rows) -> FactorAndMatrix:
        return FactorAndMatrix(
            SQUARE_ROOT.clear(cov.factor, known), JOSEPH.clear(cov.matrix, known)
        )

    def close(self, cov: FactorAndMatrix) -> FactorAndMatrix:
        return FactorAndMatrix(SQUARE_ROOT.close(lax.stop_gradient(cov.factor)), cov.matrix)


def form_of(plan: Plan) -> Form:
    """The form that a plan calls for."""
    if plan.form == "joseph":
        return JOSEPH
    return DifferentiableSquareRoot() if plan.differentiable else SQUARE_ROOT
