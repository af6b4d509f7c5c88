"""Seasonal ARIMA."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra.transitions import ANY, ONE, ZERO, Pattern
from kfjax._model.model import StateSpaceModel
from kfjax._model.starts import Diffuse, Stationary
from kfjax._model.terms import Stored
from kfjax._verbs.arguments import positive_count
from kfjax.components import _moments as moments
from kfjax.components._component import Component, Data, Guesses, as_pattern, model_of
from kfjax.components._parameters import (
    ParameterLike,
    array_field,
    optional,
    parameter,
    static_field,
    variance_parameter,
)


def _orders(given: Any, name: str, letters: str) -> tuple[int, ...]:
    if not isinstance(given, tuple | list) or len(given) != len(letters):
        raise ValueError(f"ARIMA's {name} must be ({', '.join(letters)}); got {given!r}.")
    return tuple(positive_count(x, f"Each entry of {name}", least=0) for x in given)


def _coefficients(value: ParameterLike, name: str, count: int, constraint: str) -> Any:
    if count:
        return parameter(value, f"ARIMA's {name}", 0.0, (count,), constraint)
    if value is not None:
        raise ValueError(f"{name} was given, but its order is zero. Set the order to match.")
    return None


def _times(polynomial: Array, coefficients: Array | None, sign: int, spacing: int) -> Array:
    """`polynomial` times 1 + sign (c_1 L^spacing + c_2 L^(2 spacing) + ...)."""
    if coefficients is None:
        return polynomial
    extra = len(coefficients) * spacing
    result = jnp.pad(polynomial, (0, extra))
    for i, coefficient in enumerate(coefficients, 1):
        result += sign * coefficient * jnp.pad(polynomial, (i * spacing, extra - i * spacing))
    return result


class ARIMA(Component):
    """Seasonal ARIMA. With z = (1 - L)^d (1 - L^s)^D y and e ~ N(0, variance)::

        (1 - ar(L)) (1 - seasonal_ar(L^s)) (z_t - mean) = (1 + ma(L)) (1 + seasonal_ma(L^s)) e_t

    The states are the last d + D s values, which start diffuse, and then the ARMA states,
    which start stationary. Fits keep the polynomials stationary and invertible.

    Args:
        order: (p, d, q).
        seasonal_order: (P, D, Q, s).
        ar, ma, seasonal_ar, seasonal_ma: Shapes (p,), (q,), (P,) and (Q,).
        variance: Of e.
        constant: Learn the mean of z, which is otherwise zero.
        mean: Giving it implies `constant`.
        name: The component's name in results.

    Example:
        >>> from kfjax.components import ARIMA
        >>> airline = ARIMA((0, 1, 1), (0, 1, 1, 12))
        >>> known_ar1 = ARIMA((1, 0, 0), ar=[0.5], variance=1.0)
    """

    ar: Stored = array_field(1)
    ma: Stored = array_field(1)
    seasonal_ar: Stored = array_field(1)
    seasonal_ma: Stored = array_field(1)
    variance: Stored = array_field(0)
    mean: Stored = array_field(0)
    order: tuple[int, ...] = static_field()
    seasonal_order: tuple[int, ...] = static_field()
    name: str = static_field()

    def __init__(
        self,
        order: tuple[int, int, int],
        seasonal_order: tuple[int, int, int, int] = (0, 0, 0, 0),
        *,
        ar: ParameterLike = None,
        ma: ParameterLike = None,
        seasonal_ar: ParameterLike = None,
        seasonal_ma: ParameterLike = None,
        variance: ParameterLike = None,
        constant: bool = False,
        mean: ParameterLike = None,
        name: str = "arima",
    ):
        self.order = p, _, q = _orders(order, "order", "pdq")
        self.seasonal_order = seasonal = _orders(seasonal_order, "seasonal_order", "PDQs")
        if any(seasonal[:3]) and seasonal[3] < 2:
            raise ValueError(f"The period s in seasonal_order must be at least 2; got {seasonal}.")
        self.ar = _coefficients(ar, "ar", p, "stationary")
        self.ma = _coefficients(ma, "ma", q, "invertible")
        self.seasonal_ar = _coefficients(seasonal_ar, "seasonal_ar", seasonal[0], "stationary")
        self.seasonal_ma = _coefficients(seasonal_ma, "seasonal_ma", seasonal[2], "invertible")
        self.variance = variance_parameter(variance, "ARIMA's variance")
        self.mean = optional(constant, mean, "ARIMA's mean", 0.0)
        self.name = name

    @property
    def _difference_lags(self) -> list[int]:
        return [1] * self.order[1] + [self.seasonal_order[3]] * self.seasonal_order[1]

    def _skeleton(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The transition but for its AR column, the observation row, and the number of lags."""
        (p, _, q), (big_p, _, big_q, period) = self.order, self.seasonal_order
        differencing = np.ones(1)
        for lag in self._difference_lags:
            differencing = np.pad(differencing, (0, lag)) - np.pad(differencing, (lag, 0))
        lags, arma = len(differencing) - 1, max(p + big_p * period, q + big_q * period + 1)
        row = np.concatenate([-differencing[1:], np.eye(arma)[0]])
        transition = np.zeros((lags + arma,) * 2)
        transition[lags:, lags:] = np.eye(arma, k=1)
        if lags:
            transition[:lags, :lags] = np.eye(lags, k=-1)
            transition[0] = row
        return transition, row, lags

    def build(self) -> StateSpaceModel:
        skeleton, row, lags = self._skeleton()
        size, period, one = len(row), self.seasonal_order[3], jnp.ones(1)

        def placed(x: Array) -> Array:
            return jnp.pad(x, (lags, size - lags - len(x)))

        ar = -_times(_times(one, self.ar, -1, 1), self.seasonal_ar, -1, period)[1:]
        shock = placed(_times(_times(one, self.ma, 1, 1), self.seasonal_ma, 1, period))
        first = np.eye(size)[lags]
        stationary = Stationary(size - lags)
        return model_of(
            self,
            transition=skeleton + jnp.outer(placed(ar), first) if len(ar) else skeleton,
            process_cov=self.variance * jnp.outer(shock, shock),
            observation=row,
            transition_offset=None if self.mean is None else self.mean * (1 - ar.sum()) * first,
            initial=[Diffuse(lags), stationary] if lags else stationary,
        )

    @property
    def transition_pattern(self) -> Pattern:
        skeleton, _, lags = self._skeleton()
        codes = np.select([skeleton == 0, skeleton == 1], [ZERO, ONE], ANY)
        (p, _, _), (big_p, _, _, period) = self.order, self.seasonal_order
        for lag in {i + j * period for i in range(p + 1) for j in range(big_p + 1)} - {0}:
            codes[lags + lag - 1, lags] = ANY
        return as_pattern(codes)

    def starting_values(self, y: Data) -> Guesses:
        for lag in self._difference_lags:
            y = moments.difference(y, lag)
        guesses: Guesses = {"mean": (moments.mean(y)[0], jnp.sqrt(moments.variance(y)[0]))}
        (p, _, q), (big_p, _, big_q, period) = self.order, self.seasonal_order
        rest = y - moments.mean(y)[None]
        for prefix, count, spacing in (("", p, 1), ("seasonal_", big_p, period)):
            if count:
                ar = moments.yule_walker(rest, count, spacing)[0][:, 0, 0]
                guesses[f"{prefix}ar"] = (ar, jnp.ones_like(ar))
                past = jnp.stack([_lagged(rest, spacing * i) for i in range(1, count + 1)], -1)
                rest = rest - moments.product(past, ar)
        size = moments.variance(rest)[0]
        for prefix, count, spacing in (("", q, 1), ("seasonal_", big_q, period)):
            if count:
                # Autocorrelations, to first order; a sum below one keeps them invertible.
                lags = [spacing * i for i in range(1, count + 1)]
                ma = moments.autocovariances(rest, lags)[:, 0, 0] / size
                ma = ma / jnp.maximum(jnp.abs(ma).sum() / 0.9, 1)
                guesses[f"{prefix}ma"] = (ma, jnp.ones_like(ma))
        return guesses | {"variance": (size, size)}


def _lagged(y: Array, lag: int) -> Array:
    """y_{t-lag}, zero where it is unknown."""
    return jnp.pad(jnp.where(jnp.isnan(y), 0, y), ((lag, 0), (0, 0)))[: len(y)]
