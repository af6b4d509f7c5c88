"""Seasonal ARIMA."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra.entries import picked
from kfjax._algebra.transitions import ANY, Pattern
from kfjax._kernels.shortcuts.reduced_form import Shock
from kfjax._model.hooks import Data, Guesses
from kfjax._model.model import StateSpaceModel
from kfjax._model.starts import Diffuse, Stationary
from kfjax._model.terms import Free, Stored
from kfjax._verbs.arguments import positive_count
from kfjax.components._component import Component, as_pattern, codes_of, model_of
from kfjax.components._parameters import (
    ParameterLike,
    array_field,
    optional,
    parameter,
    static_field,
    variance_parameter,
)
from kfjax.components._reduction import Differenced, product
from kfjax.components._starts import arma_search, moments

Lags = int | tuple[int, ...]  # all lags up to an order, or the chosen ones
_MOST_STARTS = 4


def _chosen_lags(given: Sequence[int], name: str) -> Lags:
    """A list of lags or, as in statsmodels, of a 0 or a 1 for each lag."""
    lags = [positive_count(x, f"Each lag in {name}", least=0) for x in given]
    if set(lags) <= {0, 1}:
        lags = [lag for lag, flag in enumerate(lags, 1) if flag]
    if 0 in lags or lags != sorted(set(lags)):
        raise ValueError(
            f"The lags in {name} must be at least 1, and increase, as in [1, 4]; got {given!r}."
        )
    return len(lags) if lags == list(range(1, len(lags) + 1)) else tuple(lags)


def _orders(given: Any, name: str, letters: str) -> tuple:
    if not isinstance(given, tuple | list) or len(given) != len(letters):
        raise ValueError(f"ARIMA's {name} must be ({', '.join(letters)}); got {given!r}.")
    return tuple(
        _chosen_lags(x, name)
        if letter in "pqPQ" and np.ndim(x) == 1
        else positive_count(x, f"Each entry of {name}", least=0)
        for x, letter in zip(given, letters, strict=True)
    )


def _listed(lags: Lags, spacing: int = 1) -> tuple[int, ...]:
    return tuple(spacing * i for i in (range(1, lags + 1) if isinstance(lags, int) else lags))


def _has_every_lag(lags: tuple[int, ...], spacing: int) -> bool:
    return lags == _listed(len(lags), spacing)


def _inside_unit_circle(coefficients: Array) -> Array:
    return coefficients / jnp.maximum(jnp.abs(coefficients).sum() / 0.9, 1)


def _coefficients(value: ParameterLike, name: str, order: Lags, constraint: str) -> Any:
    if lags := _listed(order):
        # Partial correlations describe only a polynomial with no lag left out.
        kept = constraint if _has_every_lag(lags, lags[0]) else None
        if isinstance(value, Free) and value.constraint == constraint:  # it may be another order's
            value = dataclasses.replace(value, constraint=None)
        return parameter(value, f"ARIMA's {name}", 0.0, (len(lags),), kept)
    if value is not None:
        raise ValueError(
            f"{name} was given, but its order is zero. Set the order to match, or pass None."
        )
    return None


def _times(
    polynomial: Array, coefficients: Array | None, sign: int, lags: tuple[int, ...]
) -> Array:
    """`polynomial` times 1 + sign * the sum of coefficients[i] L^lags[i], for the lag L."""
    if coefficients is None:
        return polynomial
    result = jnp.pad(polynomial, (0, lags[-1]))
    for lag, coefficient in zip(lags, coefficients, strict=True):
        result += sign * coefficient * jnp.pad(polynomial, (lag, lags[-1] - lag))
    return result


class ARIMA(Component):
    """Seasonal ARIMA. With the lag L, z = (1 - L)^d (1 - L^s)^D y and e ~ N(0, variance)::

        (1 - ar(L)) (1 - seasonal_ar(L^s)) (z_t - mean) = (1 + ma(L)) (1 + seasonal_ma(L^s)) e_t

    The states are the last d + D s values, which start diffuse, and then the ARMA states,
    which start stationary. Fits keep the polynomials stationary and, unless unevenly spaced
    lags are chosen, invertible.

    Args:
        order: (p, d, q). For p or q, a list such as [1, 4] chooses the lags.
        seasonal_order: (P, D, Q, s), for a season of s steps. Chosen lags count seasons.
        ar, ma, seasonal_ar, seasonal_ma: One coefficient for each lag.
        variance: Of e.
        constant: Learn the mean of z, which is otherwise zero.
        mean: Giving it implies `constant`.
        name: The component's name in results.

    Example:
        >>> from kfjax.components import ARIMA
        >>> airline = ARIMA((0, 1, 1), (0, 1, 1, 12))
        >>> quarterly = ARIMA(([1, 4], 1, 0))
        >>> known_ar1 = ARIMA((1, 0, 0), ar=[0.5], variance=1.0)
    """

    ar: Stored = array_field(1)
    ma: Stored = array_field(1)
    seasonal_ar: Stored = array_field(1)
    seasonal_ma: Stored = array_field(1)
    variance: Stored = array_field(0)
    mean: Stored = array_field(0)
    order: tuple[Lags, int, Lags] = static_field()
    seasonal_order: tuple[Lags, int, Lags, int] = static_field()
    name: str = static_field()
    _linear_fields = ("mean",)
    _per_step_fields = ()

    def __init__(
        self,
        order: tuple[int | Sequence[int], int, int | Sequence[int]],
        seasonal_order: tuple[int | Sequence[int], int, int | Sequence[int], int] = (0, 0, 0, 0),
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

    @property
    def _lags(self) -> dict[str, tuple[int, ...]]:
        """The lags of each field of coefficients, in steps."""
        (p, _, q), (big_p, _, big_q, period) = self.order, self.seasonal_order
        orders = {
            "ar": (p, 1),
            "ma": (q, 1),
            "seasonal_ar": (big_p, period),
            "seasonal_ma": (big_q, period),
        }
        return {field: _listed(*order) for field, order in orders.items()}

    def _all_lags(self, kind: str) -> list[int]:
        """The lags, from zero, in the product of the two "ar" or "ma" polynomials."""
        plain, seasonal = self._lags[kind], self._lags[f"seasonal_{kind}"]
        return sorted({i + j for i in (0, *plain) for j in (0, *seasonal)})

    def _polynomial(self, kind: str) -> Array:
        """That product's coefficients, from lag zero."""
        product, sign = jnp.ones(1), -1 if kind == "ar" else 1
        for field in (kind, f"seasonal_{kind}"):
            product = _times(product, getattr(self, field), sign, self._lags[field])
        return product

    @property
    def _differenced(self) -> Differenced:
        factors = [(1.0, *[0.0] * (lag - 1), -1.0) for lag in self._difference_lags]
        shock = Shock((1.0,), *(tuple(self._all_lags(kind)) for kind in ("ar", "ma")))
        return Differenced(product(*factors), (shock,), self.mean is not None)

    def _shock_arrays(self) -> list[dict[str, Array]]:
        shock = {"variance": self.variance}
        for kind in ("ar", "ma"):
            if len(lags := self._all_lags(kind)) > 1:
                shock[kind] = picked(self._polynomial(kind), np.array(lags), 0)
        return [shock]

    @property
    def _damped_fields(self) -> dict[str, str]:  # type: ignore[override]
        present = [field for field, lags in self._lags.items() if lags]
        if present not in (["ar"], ["seasonal_ar"]):
            return {}
        lags = self._lags[present[0]]
        return {"variance": present[0]} if _has_every_lag(lags, lags[0]) else {}

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        return steps + self._arma_states

    @property
    def _arma_states(self) -> int:
        return max(self._all_lags("ar")[-1], self._all_lags("ma")[-1] + 1)

    def _skeleton(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The transition but for its AR column, the observation row, and the number of lags."""
        differencing = np.array(self._differenced.differences)
        lags, arma = len(differencing) - 1, self._arma_states
        row = np.concatenate([-differencing[1:], np.eye(arma)[0]])
        transition = np.zeros((lags + arma,) * 2)
        transition[lags:, lags:] = np.eye(arma, k=1)
        if lags:
            transition[:lags, :lags] = np.eye(lags, k=-1)
            transition[0] = row
        return transition, row, lags

    def build(self) -> StateSpaceModel:
        skeleton, row, lags = self._skeleton()
        size = len(row)

        def placed(x: Array) -> Array:
            return jnp.pad(x, (lags, size - lags - len(x)))

        ar, shock = -self._polynomial("ar")[1:], placed(self._polynomial("ma"))
        first = np.eye(1, size, lags)[0]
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
        codes = codes_of(skeleton)
        for lag in self._all_lags("ar")[1:]:
            codes[lags + lag - 1, lags] = ANY
        return as_pattern(codes)

    def _stationary_part(self, y: Data) -> Data:
        for lag in self._difference_lags:
            y = moments.difference(y, lag)
        return y

    def _other_starts(self, y: Data) -> dict[str, Array]:
        z, found = self._stationary_part(y), {}
        # Without differences, the mean may be a regression's.
        z = z if self.mean is None and self._difference_lags else z - moments.mean(z)[None]
        for prefix in ("", "seasonal_"):
            ar, ma = self._lags[f"{prefix}ar"], self._lags[f"{prefix}ma"]
            if ma and len(ar + ma) > 1 and _has_every_lag(ar, ma[0]) and _has_every_lag(ma, ma[0]):
                count = min(len(ar + ma), _MOST_STARTS) if ar else 1
                starts = arma_search.peaks(z[:, 0], len(ar), len(ma), ma[0], count)
                found[f"{prefix}ar"], found[f"{prefix}ma"] = starts
        return found

    def starting_values(self, y: Data) -> Guesses:
        y = self._stationary_part(y)
        guesses: Guesses = {"mean": (moments.mean(y)[0], jnp.sqrt(moments.variance(y)[0]))}
        rest = y - moments.mean(y)[None]
        for field in ("ar", "seasonal_ar"):
            if lags := self._lags[field]:
                past = jnp.concatenate([moments.lagged(rest, lag) for lag in lags], 1)
                if _has_every_lag(lags, lags[0]):
                    ar, scale = moments.yule_walker(rest, len(lags), lags[0])[0][:, 0, 0], lags[-1]
                else:
                    ar, scale = _inside_unit_circle(moments.least_squares(past, rest[:, 0])), 1
                guesses[field] = (ar, jnp.full_like(ar, scale))
                rest = rest - moments.product(past, ar)[:, None]
        size = moments.variance(rest)[0]
        for field in ("ma", "seasonal_ma"):
            if lags := self._lags[field]:
                # Autocorrelations, to first order.
                ma = _inside_unit_circle(moments.autocovariances(rest, list(lags))[:, 0, 0] / size)
                guesses[field] = (ma, jnp.ones_like(ma))
        return guesses | {"variance": (size, size)}
