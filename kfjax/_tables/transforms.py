"""Box-Cox transforms, and the way back from them to forecasts in the data's units.

Data y become z = (y^power - 1) / power. A power of 0 gives the log, and 1 leaves y as it is.
Above a `knee`, the log may go on as a straight line, so that no forecast grows exponentially there.
"""

import math
import numbers
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr, ndtr, ndtri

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


def untransformed(z: np.ndarray, power: np.ndarray, knee: np.ndarray) -> np.ndarray:
    """Back in the data's units."""
    log = z
    if ((power > 0) & (power < 1)).any():
        log = np.where(power == 0, z, np.log(np.maximum(1 + power * z, 0)) / power)
    is_straight = (power == 0) & (z > np.log(knee))
    y = np.where(is_straight, knee * (1 + z - np.log(knee)), np.exp(log))
    return np.where(power == 1, z, y)


def _transform_and_slope(
    y: np.ndarray, power: np.ndarray, knee: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The transform of y, and its slope there."""
    log = np.log(np.maximum(y, 0))
    bent = np.where(y > knee, np.log(knee) + y / knee - 1, log)
    z = np.where(y < 0, -np.inf, np.where(power == 0, bent, np.expm1(power * log) / power))
    slope = np.where(power == 0, 1 / np.minimum(abs(y), knee), np.exp((power - 1) * log))
    return np.where(power == 1, y, z), np.where(power == 1, 1, slope)


class _Mixture(NamedTuple):
    """A mixture of laws that are normal once transformed, which are on the first axis."""

    mean: np.ndarray
    std: np.ndarray
    power: np.ndarray
    weight: np.ndarray
    knee: np.ndarray

    def mixed(self, x: np.ndarray) -> np.ndarray:
        return sum(np.where(self.weight > 0, self.weight * x, 0), np.zeros(()))

    def each(self, deviations: np.ndarray | float) -> np.ndarray:
        return untransformed(self.mean + deviations * self.std, self.power, self.knee)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation."""
        is_log = self.power == 0
        mean, variance = np.where(is_log, self._log_moments(), (self.mean, self.std**2))
        if (is_root := ~is_log & (self.power < 1)).any():
            mean, variance = np.where(is_root, self._root_moments(self.each(0)), (mean, variance))
        whole = self.mixed(mean)
        return whole, np.sqrt(self.mixed(variance + (mean - whole) ** 2))

    def _log_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each law's mean and variance: a lognormal's below the knee, and a normal's above it."""
        std, over = self.std, self.mean - np.log(self.knee)
        edge, plain = -over / std, np.exp(self.mean + std**2 / 2)
        above, density = ndtr(-edge), std * np.exp(-(edge**2) / 2) / math.sqrt(2 * math.pi)
        first, second = (
            np.exp(k * over + (k * std) ** 2 / 2 + log_ndtr(edge - k * std)) for k in (1, 2)
        )
        first = first + above * (1 + over) + density
        second = second + above * ((1 + over) ** 2 + std**2) + density * (2 + over)
        spread = np.where(edge < -_REACH, std**2, np.maximum(second - first**2, 0))
        is_bent = edge < _REACH + 2 * std
        return (
            np.where(is_bent, self.knee * first, plain),
            np.where(is_bent, self.knee**2 * spread, plain**2 * np.expm1(std**2)),
        )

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
        z, slope = _transform_and_slope(y, self.power, self.knee)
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
    knee: np.ndarray | float = np.inf,
) -> list[np.ndarray]:
    """The median, mean, standard deviation and quantiles of a mixture of transformed normals."""
    power, knee = np.broadcast_to(power, weight.shape), np.broadcast_to(knee, mean.shape)
    arrays = [np.asarray(x, float) for x in (mean, std, power[..., None], weight[..., None], knee)]
    models, count, steps = mean.shape

    def summary(series: slice | np.ndarray) -> tuple[np.ndarray, ...]:
        laws = _Mixture(*(x[:, series] for x in arrays))
        with np.errstate(all="ignore"):
            return laws.quantile(0.5), *laws.moments(), *map(laws.quantile, probabilities)

    size = min(max(_BLOCK // (models * steps), 1), count)
    return [x.astype(mean.dtype) for x in in_blocks(summary, (count,), size)]
