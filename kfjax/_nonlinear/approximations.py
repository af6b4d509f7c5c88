"""Ways to linearise a function f of the state x, about a normal law with mean m:

    f(x) ~ value + slope (x - m) + N(0, residual)

See Sarkka (2013), Bayesian filtering and smoothing, chapter 5.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from kfjax._algebra import products as la
from kfjax._algebra.factors import decorrelate
from kfjax._algebra.loops import varying_as
from kfjax._algebra.products import Matrix, Vector
from kfjax._algebra.rounding import inverse_where, root
from kfjax._kernels.angles import followed
from kfjax._kernels.system import Moments
from kfjax._verbs.arguments import positive_count

Function = Callable[[Vector], Vector]


class Line(NamedTuple):
    """A linearised function."""

    value: Vector
    slope: Matrix
    residual: Matrix | None = None


def tangent(f: Function, mean: Vector) -> Line:
    """The first-order Taylor expansion."""
    units = la.broadcast_lanes(la.identity(len(mean), mean), mean.shape[-1])
    units = varying_as(units, mean)
    return Line(*jax.vmap(lambda unit: jax.jvp(f, (mean,), (unit,)), 0, (None, 1))(units))


@dataclasses.dataclass(frozen=True)
class Extended:
    """Linearise each function by its tangent at the mean: the extended Kalman filter.

    Args:
        iterations: How often to linearise the observation in a step. After the first, it is
            about the filtered law that the last time gave: the iterated filter.

    Example:
        >>> iterated = kf.Extended(iterations=3)
    """

    iterations: int = 1
    _has_residual: ClassVar[bool] = False

    def __post_init__(self) -> None:
        positive_count(self.iterations, "iterations")

    def _line(self, f: Function, law: Moments, angles: tuple[int, ...]) -> Line:
        return tangent(f, law.mean)

    def _may_be_indefinite(self, states: int) -> bool:
        return False


@dataclasses.dataclass(frozen=True)
class Unscented:
    """Linearise each function by regression on 2n + 1 sigma points: the unscented filter.

    With n states, the points lie alpha sqrt(n + kappa) standard deviations from the mean. The
    functions need no derivatives. `Unscented(beta=0)` is the cubature filter.

    Args:
        alpha, beta, kappa: Those of the scaled unscented transform. If kappa alpha^2 + beta n is
            negative, a covariance can turn indefinite, and the series then fails.
        iterations: As for `Extended`: the iterated posterior linearisation filter.

    Example:
        >>> model = kf.NonlinearModel(
        ...     transition=1.0, process_cov=0.0, observation=lambda x, u, params: x**2,
        ...     observation_cov=1.0, initial=kf.Gaussian(1.0, 1.0), approximation=kf.Unscented(),
        ... )
        >>> found = kf.forecast(model, [np.nan], 1).observation  # exact, for a square
        >>> found.mean.round(3).tolist(), found.cov.round(3).tolist()
        ([[2.0]], [[[7.0]]])
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0
    iterations: int = 1
    _has_residual: ClassVar[bool] = True

    def __post_init__(self) -> None:
        positive_count(self.iterations, "iterations")
        for name in ("alpha", "beta", "kappa"):
            object.__setattr__(self, name, float(getattr(self, name)))
        if not (self.alpha > 0 and math.isfinite(self.alpha + self.beta + self.kappa)):
            raise ValueError(f"alpha must be positive, and all settings finite; got {self}.")

    def _line(self, f: Function, law: Moments, angles: tuple[int, ...]) -> Line:
        """The unscented transform, written about the central point.

        With P = S S' the covariance, the sigma points are the mean +- `reach` times each column of
        S. So reach^2 is the usual n + lambda, and each has the weight 1 / (2 reach^2). From f at
        those points come the mean of f, its covariance P_ff and its covariance P_fx with the state:

            value = the mean of f      slope = P_fx P^-1      residual = P_ff - slope P slope'

        The odd part of f gives the slope times S, and the even part gives the rest.
        """
        (mean, cov), n = law, len(law.mean)
        assert cov is not None
        if n + self.kappa <= 0:
            raise ValueError(f"kappa must be above minus the {n} states; got {self.kappa}.")
        reach = self.alpha * math.sqrt(n + self.kappa)
        separating, variances = decorrelate(cov)
        whitening = separating * inverse_where(variances > 0, root(variances))[:, None]
        moves = reach * la.matmul(cov, la.transpose(whitening))  # whitening is S^-1
        centre = f(mean)

        def change(moves: Matrix) -> Matrix:
            return jax.vmap(lambda x: f(x) - centre, 1, 1)(mean[:, None] + moves)

        # An angle is followed along the way, so that it cannot wrap between two points.
        up, down = (followed(change, way, angles) for way in (moves, -moves))
        odd, even = (up - down) / (2 * reach), (up + down) / (2 * reach)
        shift = la.total(even, 1) / reach
        residual = la.gram(even) + (self.beta - self.alpha**2) * la.outer(shift, shift)
        if self.beta < self.alpha**2 and not self._may_be_indefinite(n):
            # The same matrix as a sum of squares, so that no variance rounds below zero.
            kept = math.sqrt(max(1 + (self.beta - self.alpha**2) * n / reach**2, 0))
            residual = la.gram(even - (1 - kept) * reach / n * shift[:, None])
        return Line(centre + shift, la.matmul(odd, whitening), residual)

    def _may_be_indefinite(self, states: int) -> bool:
        return self.kappa * self.alpha**2 + self.beta * states < 0


@dataclasses.dataclass(frozen=True)
class Exact(Extended):
    """The value alone, for a state that is known."""

    def _line(self, f: Function, law: Moments, angles: tuple[int, ...]) -> Line:
        value = f(law.mean)
        return Line(value, jnp.zeros((len(value), len(law.mean), 1), value.dtype))


Method = Extended | Unscented
