"""Box-Cox transforms, and the way back from them to forecasts in the data's units.

Data y become z = (y^power - 1) / power. A power of 0 gives the log, and 1 leaves y as it is.
"""

import math
import numbers
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from kfjax._batch.blocks import in_blocks

Transform = str | float | None
_POWERS = {None: (1.0,), "log": (0.0,), "auto": (1.0, 0.0), "box-cox": (1.0, 0.75, 0.5, 0.25, 0.0)}
_TOL = 1e-9  # Newton's step after one this small would be lost in rounding
_BLOCK = 2**15  # of numbers, which stay in the cache
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(64)
_REACH = 8  # in standard deviations


def powers_of(transform: Transform) -> tuple[float, ...]:
    """The powers among which a `transform` argument chooses."""
    if transform is None or isinstance(transform, str):
        if found := _POWERS.get(transform and transform.lower().replace("boxcox", "box-cox")):
            return found
    elif isinstance(transform, numbers.Real) and transform is not True and 0 <= transform <= 1:
        return (float(transform),)
    raise ValueError(
        f'transform must be "log", "box-cox", "auto" or a power from 0 to 1; got {transform!r}.'
    )


def transformed(y: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """Series on a first axis, each by its power. One that is outside the domain is all NaN."""
    if np.all(power == 1):
        return y
    own = np.broadcast_to(power, len(y)).reshape(-1, *[1] * (y.ndim - 1))
    outside = np.where(own == 0, y <= 0, y < 0).any(tuple(range(1, y.ndim)), keepdims=True)
    with np.errstate(all="ignore"):
        z = np.where(own == 0, np.log(y), np.expm1(own * np.log(y)) / own)
    return np.where(own == 1, y, np.where(outside, np.nan, z))


def log_jacobian(y: Float[np.ndarray, "series steps"], power: float, diffuse: int) -> np.ndarray:
    """What puts a log-likelihood in the data's units. The first `diffuse` values do not count."""
    counts = ~np.isnan(y) & (np.cumsum(~np.isnan(y), 1) > diffuse)
    with np.errstate(all="ignore"):
        return (power - 1) * np.where(counts & (power != 1), np.log(y), 0).sum(1)


def _untransformed(z: np.ndarray, power: np.ndarray) -> np.ndarray:
    log = z
    if ((power > 0) & (power < 1)).any():
        log = np.where(power == 0, z, np.log(np.maximum(1 + power * z, 0)) / power)
    return np.where(power == 1, z, np.exp(log))


def _transform_and_slope(y: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The transform of y, and its slope there."""
    log = np.log(np.maximum(y, 0))
    z = np.where(y < 0, -np.inf, np.where(power == 0, log, np.expm1(power * log) / power))
    return np.where(power == 1, y, z), np.where(power == 1, 1, np.exp((power - 1) * log))


class _Mixture(NamedTuple):
    """A mixture of laws that are normal once transformed, which are on the first axis."""

    mean: np.ndarray
    std: np.ndarray
    power: np.ndarray
    weight: np.ndarray

    def mixed(self, x: np.ndarray) -> np.ndarray:
        return sum(np.where(self.weight > 0, self.weight * x, 0), np.zeros(()))

    def each(self, deviations: np.ndarray | float) -> np.ndarray:
        return _untransformed(self.mean + deviations * self.std, self.power)

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean of the medians, the mean and the standard deviation."""
        median, is_log, square = self.each(0), self.power == 0, self.std**2
        mean = np.where(is_log, np.exp(self.mean + square / 2), self.mean)
        variance = np.where(is_log, mean**2 * np.expm1(square), square)
        if (is_root := ~is_log & (self.power < 1)).any():
            mean, variance = np.where(is_root, self._root_moments(median), (mean, variance))
        whole = self.mixed(mean)
        return self.mixed(median), whole, np.sqrt(self.mixed(variance + (mean - whole) ** 2))

    def _root_moments(self, median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each law's mean and variance, by quadrature from the corner below which y is zero."""
        corner = np.fmax(-(1 / self.power + self.mean) / self.std, -_REACH).clip(max=_REACH)
        # The square of y moves the integrand's peak up, by no more than this.
        slope = self.std / np.maximum(1 + self.power * self.mean, 0)
        rise = np.fmin(np.sqrt(2 / self.power), 2 * slope)
        width = np.maximum(corner, 0) + rise + _REACH - corner
        away = self.each(corner) - median
        shift, square = ndtr(corner) * away, ndtr(corner) * away**2
        for node, share in zip((_NODES + 1) / 2, _NODE_WEIGHTS, strict=True):
            at = corner + width * node**2  # which smooths the corner
            mass = share * width * node * np.exp(-(at**2) / 2) / math.sqrt(2 * math.pi)
            away = self.each(at) - median
            shift, square = shift + mass * away, square + mass * away**2
        return median + shift, np.maximum(square - shift**2, 0)

    def distribution(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probability up to y, and the density there."""
        z, slope = _transform_and_slope(y, self.power)
        score = np.where(self.std > 0, (z - self.mean) / self.std, np.inf * (0.5 - (z < self.mean)))
        density = np.exp(-(score**2) / 2) * slope / (self.std * math.sqrt(2 * math.pi))
        return self.mixed(ndtr(score)), self.mixed(np.where(density > 0, density, 0))

    def quantile(self, probability: float) -> np.ndarray:
        """By Newton's method within the laws' own quantiles, which bisects where that is slow."""
        own, counts = self.each(ndtri(probability)), self.weight > 0
        if len(own) == 1:
            return own[0]
        low, high = np.where(counts, own, np.inf).min(0), np.where(counts, own, -np.inf).max(0)
        heaviest = np.take_along_axis(own, self.weight.argmax(0)[None], 0)[0]
        found, places = high.ravel(), np.flatnonzero(low < high)
        laws = _Mixture(*(np.broadcast_to(x, own.shape).reshape(len(own), -1) for x in self))
        y, low, high = (x.ravel()[places] for x in (heaviest, low, high))
        longest = np.full(len(y), np.inf)
        while len(y):
            below, density = _Mixture(*(x[:, places] for x in laws)).distribution(y)
            low, high = np.where(below < probability, (y, high), (low, y))
            density = np.where(np.isfinite(density), density, 0)  # a root's is infinite at zero
            step, middle = (probability - below) / density, _halfway(low, high)
            is_quick = (low <= y + step) & (y + step <= high) & (abs(step) < longest)
            found[places] = np.where(is_quick, y + step, high)
            is_far = abs(step) > _TOL * np.minimum(1 / density, abs(y))
            left = np.where(is_quick, is_far, low < middle)
            y = np.where(is_quick, y + step, middle)
            longest = np.where(is_quick, abs(step) / 2, np.inf)
            y, longest, low, high, places = (x[left] for x in (y, longest, low, high, places))
        return found.reshape(own.shape[1:])


def _halfway(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """By the count of the floating-point numbers between, so 64 halvings close any interval."""
    a, b = (np.where(x < 0, -1, 1) * abs(x).view(np.int64) for x in (low, high))
    rank = (a >> 1) + (b >> 1) + (a & b & 1)
    return np.sign(rank) * abs(rank).view(float)


def in_data_units(
    mean: Float[np.ndarray, "models series steps"],
    std: Float[np.ndarray, "models series steps"],
    power: Float[np.ndarray, "models series"],
    weight: Float[np.ndarray, "models series"],
    probabilities: tuple[float, ...],
) -> list[np.ndarray]:
    """Of a mixture of transformed normal laws: the mean of their medians, then its own mean,
    standard deviation and quantiles.
    """
    power = np.broadcast_to(power, weight.shape)
    arrays = [x.astype(float) for x in (mean, std, power[..., None], weight[..., None])]
    models, count, steps = mean.shape

    def summary(series: slice | np.ndarray) -> tuple[np.ndarray, ...]:
        laws = _Mixture(*(x[:, series] for x in arrays))
        with np.errstate(all="ignore"):
            return *laws.moments(), *map(laws.quantile, probabilities)

    size = min(max(_BLOCK // (models * steps), 1), count)
    return [x.astype(mean.dtype) for x in in_blocks(summary, (count,), size)]
