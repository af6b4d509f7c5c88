"""Gaussian processes with a Matern kernel, as state-space models.

For the order p + 1/2, measure time in units of lengthscale / sqrt(2 order). The process f then
solves (d/ds + 1)^(p + 1) f = white noise, and the state is f and its first p derivatives. With F
the companion matrix of that equation, and h(s) the last column of exp(F s), a time x gives

    A = exp(F x)        Q = the integral of h h' from 0 to x, scaled so that Var(f) = variance.

F + I is nilpotent, so exp(F s) is exp(-s) times a polynomial, and Q is a sum of incomplete gamma
functions. The usual Q = P - A P A', with the stationary P, would cancel between close times.

Source: Hartikainen and Sarkka (2010), Kalman filtering and smoothing solutions to temporal Gaussian
process regression models.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._learning.parameters.scales import first_positive, typical_size
from kfjax._model.builders import replaced_model
from kfjax._model.gaussian import Gaussian
from kfjax._model.hooks import Data, Guesses
from kfjax._model.model import StateSpaceModel
from kfjax._model.terms import ArrayLike, PerStep, Stored, as_array, as_numbers
from kfjax.components._component import Component, model_of
from kfjax.components._parameters import (
    ParameterLike,
    array_field,
    parameter,
    static_field,
    variance_parameter,
)
from kfjax.components._starts import moments

_ORDERS = (0.5, 1.5, 2.5)
_SERIES_BELOW, _SERIES_TERMS = 2.0, 22
_UNSET = 1.0  # the lengthscale until a fit draws one from the data
_FAR = 1e3  # a time after which nothing is remembered


@functools.cache
def _coefficients(n: int) -> tuple[np.ndarray, np.ndarray]:
    """For n states, the matrix of each exp(-x) x^k in A, and of each P(k + 1, 2 x) in Q."""
    nilpotent = np.eye(n) + np.eye(n, k=1)
    nilpotent[-1] -= [math.comb(n, k) for k in range(n)]
    powers = np.stack([np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(n)])
    noise = np.zeros((2 * n - 1, n, n))
    for i, j in np.ndindex(n, n):
        integral = math.factorial(i + j) / 2 ** (i + j + 1)  # of s^(i + j) exp(-2 s)
        noise[i + j] += integral * np.outer(powers[i, :, -1], powers[j, :, -1])
    return powers, noise / noise.sum(0)[0, 0]


def _incomplete_gammas(count: int, z: Array) -> list[Array]:
    """The regularised P(k, z) for k = 1, ..., count, down from the last so that none cancels."""
    terms = [jnp.exp(-z)]  # Poisson's probabilities
    for k in range(1, count + 1):
        terms.append(terms[-1] * z / k)
    small, series = jnp.minimum(z, 2 * _SERIES_BELOW), jnp.ones_like(z)
    for k in range(count + _SERIES_TERMS, count, -1):
        series = 1 + series * small * (1 / k)
    found = [jnp.where(z < _SERIES_BELOW, terms[-1] * series, 1 - sum(terms[:-1]))]
    for term in terms[-2:0:-1]:
        found.insert(0, found[0] + term)
    return found


def _combined(weights: list[Array], matrices: np.ndarray) -> Float[Array, "steps n n"]:
    parts = zip(weights, matrices.astype(weights[0].dtype), strict=True)
    return functools.reduce(jnp.add, (x[:, None, None] * matrix[None] for x, matrix in parts))


def split_times(given: ArrayLike, name: str) -> tuple[Array, Array]:
    """Times as JAX holds them, and what that rounded off: in float32, minutes of a Unix time."""
    if not isinstance(given, jax.Array | list | tuple) and np.asarray(given).dtype.kind in "mM":
        raise TypeError(
            f"{name} must be numbers, in the lengthscale's unit. For dates t, write "
            '(t - t[0]) / np.timedelta64(1, "D"), with the same t[0] for any new times.'
        )
    times = as_numbers(given, name)
    if not times.ndim:
        raise ValueError(f"{name} must have shape (..., T), with one for each row; got one number.")
    if isinstance(times, jax.core.Tracer):
        rounded = as_array(times, name)
        is_whole = jnp.issubdtype(times.dtype, jnp.integer)
        return rounded, (times - rounded.astype(times.dtype)).astype(
            rounded.dtype
        ) if is_whole else 0 * rounded
    exact = np.asarray(times, float)
    if not np.isfinite(exact).all():
        raise ValueError(f"{name} hold NaN or infinity. To pad a series, repeat its last time.")
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if times.dtype == np.float32 else np.float64)
    held = exact.astype(dtype)
    return jnp.asarray(held), jnp.asarray((exact - held).astype(dtype))


class Matern(Component):
    """A Gaussian process of mean zero, seen at any times, at a cost that is linear in their number.

    With s = sqrt(2 order) r / lengthscale, two values a time r apart have the covariance::

        order 0.5    variance exp(-s)
        order 1.5    variance exp(-s) (1 + s)
        order 2.5    variance exp(-s) (1 + s + s^2 / 3)

    Add `Noise`, and `Level(0.0)` for an unknown mean. `kf.predict_at` gives the process at other
    times. The state is the process and its derivatives in s.

    Args:
        times: Of the rows, in order, shape (..., T). A time may repeat. Under `jit` in float32,
            JAX rounds an argument to seven digits, so subtract the first time beforehand.
        order: 0.5, 1.5 or 2.5: a path that is rough, or has one derivative, or two.
        variance: Of the process.
        lengthscale: In the units of `times`.
        name: The component's name in results.

    Example:
        >>> from kfjax.components import Matern, Noise
        >>> model = Matern([0.0, 0.3, 2.0], 1.5, variance=1.0, lengthscale=2.0) + Noise(0.1)
        >>> round(float(kf.log_likelihood(model, [0.5, 0.7, -0.2])), 3)
        -2.44
    """

    times: Array = array_field(1)
    variance: Stored = array_field(0)
    lengthscale: Stored = array_field(0)
    order: float = static_field()
    name: str = static_field()
    _remainders: Array = array_field(1)  # of the times; see `split_times`
    _replaced: dataclasses.InitVar[object] = replaced_model()
    _has_times = True
    _per_step_fields = ("times", "_remainders")

    def __init__(
        self,
        times: ArrayLike,
        order: float = 1.5,
        variance: ParameterLike = None,
        lengthscale: ParameterLike = None,
        *,
        name: str = "matern",
        _remainders: Array | None = None,
        _replaced: "Matern | None" = None,
    ):
        if not isinstance(order, float | np.floating) or order not in _ORDERS:
            raise ValueError(f"Matern's order must be 0.5, 1.5 or 2.5; got {order!r}.")
        self.order, self.name = float(order), name
        self.variance = variance_parameter(variance, "Matern's variance")
        self.lengthscale = parameter(
            lengthscale, "Matern's lengthscale", _UNSET, (), (0.0, math.inf)
        )
        if isinstance(lengthscale, int | float) and not lengthscale:
            raise ValueError("Matern's lengthscale must be above zero. For white noise use Noise.")
        if _remainders is not None and _replaced is not None and times is _replaced.times:
            self.times, self._remainders = _replaced.times, _remainders
            return
        self.times, self._remainders = split_times(times, "Matern's times")
        given = as_numbers(times, "times")
        if not isinstance(given, jax.core.Tracer) and (np.diff(np.asarray(given, float)) < 0).any():
            raise ValueError(
                "Matern's times must be in order. Sort them, and y, by np.argsort(times)."
            )

    @property
    def _intervals(self) -> Float[Array, " steps"]:
        """The time leading into each row, and zero for the first."""
        return jnp.pad(jnp.diff(self.times) + jnp.diff(self._remainders), (1, 0))

    def build(self) -> StateSpaceModel:
        n = self._state_count
        with jax.numpy_dtype_promotion("standard"):  # the times may be in another precision
            x = self._intervals * (math.sqrt(2 * self.order) / self.lengthscale)
            x = jnp.where(x < 0, jnp.nan, jnp.minimum(x, _FAR))
            (powers, noise), variance = _coefficients(n), self.variance * jnp.ones((), x.dtype)
        x = x.astype(variance.dtype)
        return model_of(
            self,
            transition=PerStep(_combined([jnp.exp(-x) * x**k for k in range(n)], powers)),
            process_cov=PerStep(variance * _combined(_incomplete_gammas(2 * n - 1, 2 * x), noise)),
            observation=np.eye(1, n),
            initial=Gaussian(np.zeros(n), variance * noise.sum(0).astype(x.dtype)),
        )

    @property
    def _state_count(self) -> int:
        return math.ceil(self.order)

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        return (steps + 1) * self._state_count

    def starting_values(self, y: Data) -> Guesses:
        variance = moments.variance(y)[0]
        return {"variance": (variance, variance)}

    def _lengthscale_starts(self, rank: int, count: int) -> Float[Array, " 3"]:
        """They differ by rank, since processes that began alike would never part."""
        usual, span = (jnp.log(first_positive(f(self._intervals))) for f in (typical_size, jnp.sum))
        share = (rank + 1) / (count + 1)
        shares = jnp.array([share, share**2.5, 1 - share if count > 1 else 0.85], usual.dtype)
        found = jnp.exp(usual + shares * (span - usual))
        own = self.lengthscale.astype(found.dtype)
        return found.at[0].set(jnp.where(own == _UNSET, found[0], own))
