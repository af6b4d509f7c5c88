"""Recursive least squares, and the CUSUM tests of its residuals."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from kfjax._algebra.rounding import inverse_where, root
from kfjax._model.errors import renamed
from kfjax._model.gaussian import Gaussian
from kfjax._model.model import StateSpaceModel
from kfjax._model.problem import Problem
from kfjax._model.shapes import working_dtype
from kfjax._model.starts import Before
from kfjax._model.status import HasStatus, Status
from kfjax._model.terms import ArrayLike, Numbers, as_numbers
from kfjax._sequential.regression_kernel import RecursiveLeastSquares
from kfjax._verbs.arguments import as_forgetting, positive_count
from kfjax._verbs.call import run
from kfjax._verbs.execution import Batched, Reply

# Brown, Durbin and Evans' slope for the CUSUM, and Edgerton and Wells' expansion for the
# CUSUM of squares, as statsmodels tabulates them.
_CUSUM = {0.9: 0.850, 0.95: 0.948, 0.99: 1.143}
_CUSUM_OF_SQUARES = {
    0.9: (1.2238734, -0.6700069, -0.7351697),
    0.95: (1.3581015, -0.6701218, -0.8858694),
    0.99: (1.6276236, -0.6703724, -1.2365861),
}
_Entry = TypeVar("_Entry")
_Path = Float[Array, "*batch steps"]


def _tabulated(table: dict[float, _Entry], level: float) -> _Entry:
    if level not in table:
        raise ValueError(f"level must be one of {list(table)}; got {level}.")
    return table[level]


class RegressionResult(eqx.Module, HasStatus):
    """What `recursive_least_squares` returns. Leading axes are the batch.

    Attributes:
        coef: Entry t is the estimate from the rows up to t; mean (..., T, k).
        noise_variance: The residual sum of squares per degree of freedom, (..., T).
        residuals: The recursive residuals, (..., T): each row's prediction error, scaled
            to have the noise's variance. NaN at gaps, and until there is an estimate.
        status: A `Status` code per series; `message` has it in words.
    """

    coef: Gaussian
    noise_variance: _Path
    residuals: _Path
    status: Int[Array, "..."]

    def _counted(self) -> tuple[_Path, _Path, Array]:
        """The residuals with zeros at gaps, how many there are so far, and how many in all."""
        seen = ~jnp.isnan(self.residuals)
        count = jnp.cumsum(seen, -1).astype(self.residuals.dtype)
        return jnp.where(seen, self.residuals, 0), count, count[..., -1:]

    @property
    def cusum(self) -> _Path:
        """The running sum of the residuals over their standard deviation, (..., T)."""
        values, count, total = self._counted()
        mean = values.sum(-1, keepdims=True) * inverse_where(total > 0, total)
        centred = jnp.where(jnp.isnan(self.residuals), 0, values - mean)
        spread = root((centred**2).sum(-1, keepdims=True) * inverse_where(total > 1, total - 1))
        path = jnp.cumsum(values, -1) * inverse_where(spread > 0, spread)
        return jnp.where((count > 0) & (spread > 0), path, jnp.nan)

    @property
    def cusum_of_squares(self) -> _Path:
        """The share of the squared residuals that has come so far, (..., T)."""
        values, count, _ = self._counted()
        running = jnp.cumsum(values**2, -1)
        whole = running[..., -1:]
        path = running * inverse_where(whole > 0, whole)
        return jnp.where((count > 0) & (whole > 0), path, jnp.nan)

    def cusum_bounds(self, level: float = 0.95) -> tuple[_Path, _Path]:
        """The lines that `cusum` stays between with probability 0.9, 0.95 or 0.99."""
        _, count, total = self._counted()
        bound = _tabulated(_CUSUM, level) * (total + 2 * count) / jnp.sqrt(total)
        return -bound, bound

    def cusum_of_squares_bounds(self, level: float = 0.95) -> tuple[_Path, _Path]:
        """The same for `cusum_of_squares`; NaN with fewer than ten residuals."""
        _, count, total = self._counted()
        half = jnp.where(total >= 10, total / 2 - 1, jnp.nan)
        terms = enumerate(_tabulated(_CUSUM_OF_SQUARES, level), 1)
        margin = sum(weight / half ** (power / 2) for power, weight in terms)
        return count / total - margin, count / total + margin


@dataclasses.dataclass(frozen=True)
class _Regress:
    kernel: RecursiveLeastSquares

    def __call__(
        self, problem: Problem, x: Array, forgetting: Array | None = None
    ) -> Reply[RegressionResult]:
        if forgetting is not None:
            problem = problem.refused(jnp.isnan(forgetting), Status.NON_FINITE_MODEL)
        problem = problem.refused(jnp.isinf(x).any((1, 2)), Status.INFINITE_DATA)
        system = problem.system.replace(x=x, forgetting=forgetting, varying=frozenset({"y", "x"}))
        (law, variance, residual, _), _, status, fault = problem.solve(self.kernel, system)
        return RegressionResult(Gaussian(*law), variance, residual, status), fault


def _as_rows(x: ArrayLike, y: ArrayLike) -> tuple[Numbers, Numbers]:
    """x as (..., T, k) and y as (..., T, 1)."""
    x, y = as_numbers(x, "x"), as_numbers(y, "y")
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim < 2 or 0 in x.shape:
        raise ValueError(f"x must have shape (..., T, k) and not be empty; got shape {x.shape}.")
    length = x.shape[-2]
    if y.shape[-2:] == (length, 1):
        return x, y
    if y.shape[-1:] != (length,):
        raise ValueError(
            f"y must have shape (..., {length}) or (..., {length}, 1), one value for each row of "
            f"x, whose shape is {x.shape}; got shape {y.shape}."
        )
    return x, y[..., None]


def recursive_least_squares(
    x: ArrayLike,
    y: ArrayLike,
    *,
    prior: Gaussian | Before | None = None,
    window: int | None = None,
    forgetting: ArrayLike | None = None,
) -> RegressionResult:
    """Regress y on x again after each row, as accurately as a QR solve of the same rows.

    With no prior, `coef` is ordinary least squares, with covariance `noise_variance` times
    (X' X)^-1, where X holds the rows in use; it is NaN while those lack full rank.

    Args:
        x: The regressors, shape (..., T, k), or (T,) for one. No constant is added.
        y: Shape (..., T) or (..., T, 1). A NaN in y or x drops that row.
        prior: A `Gaussian` on the coefficients, which may be singular. `coef` is then the
            posterior for noise of variance one: for another, divide x and y by its square
            root. Wrapped in `Before`, it is discounted at the first row too.
        window: Use only the last `window` rows, or all of them until there are that many.
        forgetting: Give row s the weight forgetting^(t - s). It may have batch axes.

    Example:
        >>> x, y = [[1, 0], [1, 1], [1, 2], [1, 3]], [1.0, 3.0, 5.0, 4.0]
        >>> kf.recursive_least_squares(x, y, window=2).coef.mean.round(3).tolist()
        [[nan, nan], [1.0, 2.0], [1.0, 2.0], [7.0, -1.0]]
    """
    x, y = _as_rows(x, y)
    length, count = x.shape[-2:]
    law = prior.law if isinstance(prior, Before) else prior
    if not isinstance(law, Gaussian | None):
        raise TypeError(f"prior must be kf.Gaussian(mean, cov), or None for none; got {prior!r}.")
    if window is not None:
        window = positive_count(window, "window", least=count if prior is None else 1)
    dtype = working_dtype([x, y, *jax.tree.leaves(prior)])
    extras = {"x": Batched(jnp.asarray(x, dtype), x.shape[:-2])}
    if forgetting is not None:
        factor = as_forgetting(forgetting)
        extras["forgetting"] = Batched(factor, factor.shape)

    # Regression as a model, so that the prior is checked and laid out like any start.
    model = StateSpaceModel(
        transition=np.eye(count, dtype=dtype),
        process_cov=0.0,
        observation=np.zeros(count, dtype),
        observation_cov=1.0,
        initial=Gaussian(0.0, 0.0) if prior is None else prior,
    )
    verb = _Regress(RecursiveLeastSquares(prior is not None, window))
    kept = length * (count + 1) ** 2
    with renamed(initial="prior", states="coefficients", transition="x"):
        return run("recursive_least_squares", verb, model, y, extras=extras, kept=lambda _: kept)
