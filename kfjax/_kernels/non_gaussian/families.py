"""Laws of an output y given its signal s = C x + D u + d (see `System`), other than the normal.

Every formula is entry by entry, in any layout. Log-densities are split into a `kernel`, which is
zero at its peak in s, and a `constant`, so that large counts keep their digits (as in Loader 2000).
"""

import abc
import dataclasses
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from kfjax._algebra.logarithm import log
from kfjax._algebra.rounding import epsilon, root
from kfjax._kernels.non_gaussian import scale_mixture

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
_HERMITE_TERMS = 6
_LARGEST_POISSON = 1e5  # beyond it, JAX's sampler loses digits
_LOG_2_PI = math.log(2 * math.pi)
_NARROW = 0.6  # up to this variance, a mean is within a third of what its mode implies
# An outlier's precision is at least these shares of its weight, and of its prediction's precision.
_OF_WEIGHT, _OF_PREDICTION = 0.05, 1e-4


def _stirling_error(inverse: Array) -> Array:
    """log x! - (x + 1/2) log x + x - log(2 pi) / 2, from 1 / x."""

    def series(u: Array) -> Array:
        v = u * u
        return u * (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v * (1 / 1680 - v / 1188))))

    is_large = inverse < 0.1
    x = 1 / jnp.where(is_large, 1, inverse)
    # Ten steps up, by x! = (x + 10)! / ((x + 1) ... (x + 10)).
    steps = math.prod((x + k) / (x + 10) for k in range(1, 11))
    small = series(1 / (x + 10)) + (x + 0.5) * log(1 + 10 / x) - log(steps) - 10  # type: ignore[arg-type]
    return jnp.where(is_large, series(jnp.where(is_large, inverse, 0)), small)


def _or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _poisson_peak(y: Array) -> Array:
    """log(y^y exp(-y) / y!)."""
    x = _or_one(y)
    return jnp.where(y > 0, -0.5 * (_LOG_2_PI + log(x)) - _stirling_error(1 / x), 0)


def _log1p_over(x: Array) -> Array:
    """log(1 + x) / x."""
    is_small = jnp.abs(x) < 1e-3
    near, far = jnp.where(is_small, x, 0), jnp.where(is_small, 1, x)
    series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near / 5)))
    return jnp.where(is_small, series, jnp.log1p(far) / far)


def _log_mixture_over(share: Array, rest: Array, a: Array) -> Array:
    """log(rest + share exp(a)) / share, where rest = 1 - share. It keeps its digits at small a."""
    x = share * jnp.expm1(a)
    is_near = x > -0.5
    near = jnp.expm1(a) * _log1p_over(jnp.where(is_near, x, 0))
    far = log(jnp.where(is_near, 1, rest + share * jnp.exp(a))) / jnp.where(is_near, 1, share)
    return jnp.where(is_near, near, far)


def _logistic_kernel(p: Array, q: Array, away: Array) -> Array:
    """A binomial's kernel over n p q, if the share p succeeded and the log-odds are `away`."""
    return -_log_mixture_over(p, q, away) - _log_mixture_over(q, p, -away)


def _poisson(key: PRNGKeyArray, rate: Array) -> Array:
    twin = jax.random.clone(key)  # only one of the two draws is used
    small = jax.random.poisson(twin, jnp.minimum(jnp.nan_to_num(rate), _LARGEST_POISSON))
    large = jnp.round(rate + root(rate) * jax.random.normal(key, rate.shape, rate.dtype))
    return jnp.where(rate <= _LARGEST_POISSON, small.astype(rate.dtype), large)


def _pairs(x: Array) -> Array:
    return x[..., :, None] * x[..., None, :]


class Family(eqx.Module):
    """Its arrays broadcast against y. `draws` asks for an importance-sampling correction."""

    draws: int = eqx.field(static=True, kw_only=True, default=0)
    is_count: ClassVar[bool] = True
    cost: ClassVar[int] = 1  # what a job's work is multiplied by, to judge if it repays optimising

    @abc.abstractmethod
    def kernel(self, y: Array, s: Array) -> Array:
        """log p(y | s) less `constant`."""

    @abc.abstractmethod
    def constant(self, y: Array) -> Array:
        """The rest of log p(y | s)."""

    @abc.abstractmethod
    def slopes(self, y: Array, s: Array) -> tuple[Array, Array]:
        """The derivative of log p in s, and a positive weight for minus the second derivative."""

    def excess(self, y: Array, s: Array) -> Array | None:
        """A square root of what that weight is too large by, if it is."""
        return None

    @abc.abstractmethod
    def rough(self, y: Array, prior: float | Array = 0.5) -> Array:
        """The signal that one value suggests, after adding `prior` to each count."""

    def lean(self, y: Array, s: Array, variance: Array) -> Array:
        """How far from s to take `slopes`, for them to be their mean over a signal that wide.

        It fades to nothing for a narrow signal, where the mode serves.
        """
        weight, change = jax.jvp(lambda s: self.slopes(y, s)[1], (s,), (jnp.ones_like(s),))
        skew = jnp.where(weight > 0, change / _or_one(weight), 0)
        return skew * jnp.clip(2 * (variance - _NARROW), 0, variance) / 2

    @property
    def unit(self) -> Array | float:
        """A change in the signal over which the curvature changes by a moderate factor."""
        return 1.0

    @abc.abstractmethod
    def mean(self, s: Array) -> Array:
        """E[y | s]."""

    @abc.abstractmethod
    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array, Array]:
        """For a normal signal, outputs last: E[y], Cov(E[y | s]) and E[Var(y | s)]."""

    def threshold(self, k: Array) -> tuple["Family", Array]:
        """P(y > k | s) is a distribution function in s, with the density of this `kernel`."""
        return self, k + 1 if self.is_count else k

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, s: Array) -> Array:
        """A value of y for each signal."""

    @property
    def most(self) -> Array | float:
        """The largest possible value."""
        return np.inf

    @abc.abstractmethod
    def is_valid(self) -> Array:
        """Whether the parameters are in range."""


class Poisson(Family):
    """A count with mean `size` exp(s)."""

    size: Array

    def kernel(self, y: Array, s: Array) -> Array:
        away = s + log(self.size / _or_one(y))
        return jnp.where(y > 0, y * (away - jnp.expm1(away)), -jnp.exp(away))

    def constant(self, y: Array) -> Array:
        return _poisson_peak(y)

    def slopes(self, y: Array, s: Array) -> tuple[Array, Array]:
        return y - self.mean(s), self.mean(s)

    def rough(self, y: Array, prior: float | Array = 0.5) -> Array:
        return log((y + prior) / self.size)

    def mean(self, s: Array) -> Array:
        return self.size * jnp.exp(s)

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array, Array]:
        expected = self.mean(mean + jnp.diagonal(cov, axis1=-2, axis2=-1) / 2)
        return expected, _pairs(expected) * jnp.expm1(cov), expected

    def draw(self, key: PRNGKeyArray, s: Array) -> Array:
        return _poisson(key, self.mean(s))

    @property
    def most(self) -> Array:
        return jnp.where(self.size > 0, jnp.inf, 0)

    def is_valid(self) -> Array:
        return (self.size >= 0) & jnp.isfinite(self.size)


class NegativeBinomial(Poisson):
    """The same, with variance mean + dispersion mean^2. The formulas hold at zero dispersion."""

    dispersion: Array

    def kernel(self, y: Array, s: Array) -> Array:
        q, mean = 1 / (1 + self.dispersion * y), self.mean(s)
        away = jnp.where(y > 0, s + log(self.size / _or_one(y)), 0)
        some = y * q * _logistic_kernel(self.dispersion * y * q, q, away)
        return jnp.where(y > 0, some, -mean * _log1p_over(self.dispersion * mean))

    def constant(self, y: Array) -> Array:
        d = self.dispersion
        errors = _stirling_error(d / (1 + d * y)) - _stirling_error(d)
        return _poisson_peak(y) - 0.5 * jnp.log1p(d * y) + errors

    def slopes(self, y: Array, s: Array) -> tuple[Array, Array]:
        mean = self.mean(s)
        share = 1 / (1 + self.dispersion * mean)
        return (y - mean) * share, mean * (1 + self.dispersion * y) * share**2

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array, Array]:
        expected, between, _ = super().moments(mean, cov)
        square = expected**2 + jnp.diagonal(between, axis1=-2, axis2=-1)
        return expected, between, expected + self.dispersion * square

    def draw(self, key: PRNGKeyArray, s: Array) -> Array:
        first, second = jax.random.split(key)
        d = _or_one(self.dispersion)
        factor = d * jax.random.gamma(first, 1 / d, s.shape, s.dtype)
        return _poisson(second, self.mean(s) * jnp.where(self.dispersion > 0, factor, 1))

    def is_valid(self) -> Array:
        return super().is_valid() & (self.dispersion >= 0) & jnp.isfinite(self.dispersion)


class Binomial(Family):
    """The successes in `size` trials, each with log-odds s."""

    size: Array

    def kernel(self, y: Array, s: Array) -> Array:
        is_mixed = (y > 0) & (y < self.size)
        p, q = (jnp.where(is_mixed, x / self.size, 0.5) for x in (y, self.size - y))
        mixed = p * q * _logistic_kernel(p, q, jnp.where(is_mixed, s - log(p / q), 0))
        return self.size * jnp.where(is_mixed, mixed, -jax.nn.softplus(jnp.where(y > 0, -s, s)))

    def constant(self, y: Array) -> Array:
        return _poisson_peak(y) + _poisson_peak(self.size - y) - _poisson_peak(self.size)

    def slopes(self, y: Array, s: Array) -> tuple[Array, Array]:
        p, q = lax.logistic(s), lax.logistic(-s)
        return y * q - (self.size - y) * p, self.size * p * q

    def rough(self, y: Array, prior: float | Array = 0.5) -> Array:
        return log((y + prior) / (self.size - y + prior))

    def mean(self, s: Array) -> Array:
        return self.size * lax.logistic(s)

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array, Array]:
        """By Gauss-Hermite quadrature, and between outputs by Mehler's expansion."""
        std = root(jnp.diagonal(cov, axis1=-2, axis2=-1))
        nodes, weights = (
            x.astype(mean.dtype).reshape(-1, *[1] * mean.ndim)
            for x in (_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum())
        )
        p = lax.logistic(mean[None] + nodes * std[None])
        expected, correlation = (weights * p).sum(0), cov / _pairs(_or_one(std))
        between = sum(
            _pairs((weights * np.polynomial.HermiteE.basis(k)(nodes).astype(p.dtype) * p).sum(0))
            * (correlation**k / math.factorial(k))
            for k in range(1, _HERMITE_TERMS + 1)
        )
        own = (weights * (p - expected[None]) ** 2).sum(0)
        is_own = np.broadcast_to(np.eye(mean.shape[-1], dtype=bool), cov.shape)
        between = jnp.where(is_own, own[..., None], between) * _pairs(self.size + 0 * mean)
        return self.size * expected, between, self.size * (weights * p * (1 - p)).sum(0)

    def threshold(self, k: Array) -> tuple[Family, Array]:
        return dataclasses.replace(self, size=self.size + 1), k + 1

    def draw(self, key: PRNGKeyArray, s: Array) -> Array:
        trials = jnp.broadcast_to(self.size, s.shape)
        return jax.random.binomial(key, trials, lax.logistic(s), dtype=s.dtype)

    @property
    def most(self) -> Array:
        return self.size

    def is_valid(self) -> Array:
        return (self.size >= 0) & jnp.isfinite(self.size) & (self.size == jnp.round(self.size))


class Match(NamedTuple):
    """A reading's log-density, and the normal reading that moves its signal as it does."""

    log_density: Array
    data: Array
    noise: Array


class StudentT(Family):
    """The signal plus Student's t noise of this `variance`.

    Its log-density is not concave, so the weight is that of reweighted least squares.
    """

    variance: Array
    df: Array
    is_count, cost = False, 16

    @property
    def unit(self) -> Array:
        return jnp.sqrt((self.df - 2) * self.variance / self.df)

    @property
    def _spread(self) -> Array:
        return (self.df - 2) * self.variance

    def _error(self, y: Array, s: Array) -> tuple[Array, Array]:
        """y - s in units, cut off before its square can overflow; and the log-density so cut."""
        reach = self.unit / epsilon(y)
        cut = -(self.df + 1) * (log(jnp.maximum(jnp.abs(y - s), reach)) - log(reach))
        return jnp.clip(y - s, -reach, reach) / self.unit, cut

    def kernel(self, y: Array, s: Array) -> Array:
        error, cut = self._error(y, s)
        return cut - (self.df + 1) / 2 * jnp.log1p(error**2 / self.df)

    def constant(self, y: Array) -> Array:
        ratio = lax.lgamma((self.df + 1) / 2) - lax.lgamma(self.df / 2)
        return ratio - 0.5 * log(math.pi * self._spread)

    def slopes(self, y: Array, s: Array) -> tuple[Array, Array]:
        error = self._error(y, s)[0]
        weight = (self.df + 1) / (self.df + error**2)
        return weight * error / self.unit, weight / self.unit**2

    def match(self, y: Array, mean: Array, variance: Array) -> Match:
        """For a signal with that normal distribution before the reading.

        An outlier would widen it, which no noise can do, so its precision is kept just positive.
        """
        (error, cut), unit = self._error(y, mean), self.unit
        wide = variance / unit**2
        log_density, slope, precision = scale_mixture.read(error, wide, self.df)
        least = _OF_WEIGHT * slope**2 / (self.df + 1) + _OF_PREDICTION / (wide + self.df)
        # A smooth maximum, so that the likelihood has no corners.
        noise = unit**2 / (least + (precision - least + jnp.hypot(precision - least, least)) / 2)
        return Match(log_density + cut - log(unit), mean + (variance + noise) * slope / unit, noise)

    def excess(self, y: Array, s: Array) -> Array:
        return self.slopes(y, s)[0] * jnp.sqrt(2 / (self.df + 1))

    def rough(self, y: Array, prior: float | Array = 0.5) -> Array:
        return y

    def mean(self, s: Array) -> Array:
        return s

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array, Array]:
        return mean, cov, self.variance + jnp.zeros_like(mean)

    def draw(self, key: PRNGKeyArray, s: Array) -> Array:
        return s + self.unit * jax.random.t(key, self.df, s.shape, s.dtype)

    def is_valid(self) -> Array:
        return (self.variance > 0) & (self.df > 2) & jnp.isfinite(self._spread)


def with_size(family: Family, size: Array) -> Family:
    """The family with another exposure or number of trials."""
    return dataclasses.replace(family, size=size)  # type: ignore[call-arg]
