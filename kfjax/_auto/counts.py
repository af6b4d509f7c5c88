"""The model of sparse sales: negative binomial counts around a level that wanders.

The level comes from the Poisson-gamma filter: it is a discounted sum of the counts, over the same
sum of their exposures. Seasons and regressors multiply the exposures.
Several discounts are weighed by their likelihoods.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaln, softmax

from kfjax._auto import running
from kfjax._auto.running import Series, ratio

_DISCOUNTS = np.array([0.998, 0.98, 0.93, 0.9, 0.87, 0.83, 0.8, 0.7, 0.5])[:, None]
_MEMORY = 0.05  # of a step, or of a count if that is less
_LARGEST_MEDIAN, _LARGEST_COUNT, _FEWEST_VALUES, _MANY_VALUES = 5, 1e9, 4, 16
_LEAST_DISPERSION = 0.4  # the variance over the mean, which is one for Poisson's law
_MOST_REPEATED = 0.8  # the share of sales that another follows at once
_MOST_RETURNED = 0.05
_LEVEL_WIDTH, _NEWTON_STEPS, _LARGEST_EFFECT = 85, 8, 6.0
_POISSON = 1 + 1e-6  # a dispersion that stands for one


def _are_whole(y: Series) -> np.ndarray:
    return ~(abs(y - y.round()) > 1e-9 * y).any(1, keepdims=True)


def _late(y: Series) -> Series:
    """With gaps for all but the last third of the values."""
    count = (~np.isnan(y)).sum(1, keepdims=True)
    return np.where(running.is_recent(y, np.maximum(count // 3, 6)), y, np.nan)


def without_returns(y: Series) -> Series:
    """With zeros for negative values, if those are too small a part of the total to matter."""
    returned, sold = (np.nansum(x.clip(0), 1, keepdims=True) for x in (-y, y))
    return np.where(returned < _MOST_RETURNED * sold, y.clip(0), y)


def lumps(y: Series) -> np.ndarray:
    """What counts as one: a typical sale, unless the sales are whole numbers and often small."""
    sales = np.where(y > 0, y, np.nan)
    typical, is_whole = running.quantile(sales, 0.5), _are_whole(y)
    is_large = running.quantile(_late(sales), 0.25) > _LARGEST_MEDIAN
    return np.where(is_whole, np.where(is_large, np.ceil(typical), 1), typical)


def could_be_counts(y: Series) -> np.ndarray:
    """Which series the model can take, in their `lumps`."""
    return ~((y < 0) | (y / _LARGEST_COUNT > lumps(y)) | np.isinf(y)).any(1)


def are_counts(y: Series, recent: int, period: int) -> np.ndarray:
    """Which series are small whole numbers that vary as counts do, or scattered among zeros."""
    y = np.where(running.is_recent(y, recent), y, np.nan)
    late = running.quantile(_late(y), 0.5)
    # A few values that start small may be growth, so most of them must be small.
    count = (~np.isnan(y)).sum(1, keepdims=True)
    size = np.where(count < _MANY_VALUES, running.quantile(_late(y), 0.7), late)
    is_small = _are_whole(y) & (lumps(y) == 1) & (size.round(6) <= _LARGEST_MEDIAN)
    squares = running.mean(np.diff(y) ** 2)
    seasonal = (y[:, period:] - y[:, :-period]) ** 2
    is_known = (~np.isnan(seasonal)).sum(1, keepdims=True) >= period
    squares = np.where(is_known, np.minimum(squares, running.mean(seasonal)), squares)
    varies = squares / 2 > _LEAST_DISPERSION * running.mean(y)
    is_sparse = (running.quantile(y, 0.5) == 0) & (running.mean(y) > 0)
    # The zeros before a launch, or after an end, do not make the sales between them sparse.
    again = running.mean(np.where(y[:, :-1] > 0, np.sign(y[:, 1:]), np.nan))
    is_scattered = is_sparse & (late == 0) & (again < _MOST_REPEATED)
    has_enough = count[:, 0] >= _FEWEST_VALUES
    return could_be_counts(y) & has_enough & (is_small & (varies | is_sparse) | is_scattered)[:, 0]


def factors(x: np.ndarray, effects: np.ndarray) -> Series:
    """What regressors with these coefficients multiply a rate by."""
    log = (x @ effects[..., None])[..., 0]
    return np.exp(np.clip(log - log.mean(1, keepdims=True), -_LARGEST_EFFECT, _LARGEST_EFFECT))


def fit_effects(y: Series, exposure: Series, x: np.ndarray) -> np.ndarray:
    """The coefficients of a Poisson regression beside a moving level, by Newton's method.

    The effect of each regressor's whole range has a standard normal prior.
    """
    counts, exposure = np.nan_to_num(y / lumps(y)), exposure * ~np.isnan(y)
    ranges = np.ptp(x, 1, keepdims=True)
    x, beta = ratio(x - x.mean(1, keepdims=True), ranges), np.zeros((len(y), x.shape[-1]))

    def near(z: np.ndarray) -> np.ndarray:
        padded = np.pad(z, ((0, 0), (0, _LEVEL_WIDTH // 2)) + ((0, 0),) * (z.ndim - 2))
        return running.trailing_sum(padded, _LEVEL_WIDTH)[:, _LEVEL_WIDTH // 2 :]

    for _ in range(_NEWTON_STEPS if x.size else 0):
        weight = (exposure * factors(x, beta))[..., None]
        mean = weight * ratio(near(counts[..., None]), near(weight))
        away = x - ratio(near(weight * x), near(weight))
        information = away.swapaxes(1, 2) @ (mean * away) + np.eye(x.shape[-1])
        score = away.swapaxes(1, 2) @ (counts[..., None] - mean) - beta[..., None]
        beta += np.linalg.solve(information, score)[..., 0].clip(-1, 1)
    return ratio(beta, ranges[:, 0])


class Counts(NamedTuple):
    """Negative binomial laws."""

    mean: np.ndarray
    variance: np.ndarray

    def summary(self, probabilities: Iterable[float]) -> np.ndarray:
        """The median, the mean, the standard deviation and those quantiles, on a first axis."""
        ends = map(self.quantile, probabilities)
        return np.stack([self.quantile(0.5), self.mean, np.sqrt(self.variance), *ends])

    def _shape(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of successes, and the chance of each."""
        dispersion = np.maximum(ratio(self.variance, self.mean), _POISSON)
        return np.maximum(self.mean, 1e-100) / (dispersion - 1), 1 / dispersion

    def log_probability(self, y: np.ndarray) -> np.ndarray:
        """Of each count."""
        size, chance = self._shape()
        ways = -np.log(y + size) - betaln(y + 1, size)
        return ways + size * np.log(chance) + y * np.log1p(-chance)

    def quantile(self, probability: float) -> np.ndarray:
        """The least count with that probability up to it, by bisection from Cantelli's bound."""
        size, chance = self._shape()
        high = np.floor(self.mean + np.sqrt(self.variance * probability / (1 - probability))) + 1
        low = np.full(high.shape, -1.0)
        for _ in range(int(np.log2(high.max(initial=0) + 1)) + 1):
            middle = np.ceil((low + high) / 2)
            is_enough = betainc(size, middle + 1, chance) >= probability
            low, high = np.where(is_enough, (low, middle), (middle, high))
        return abs(high)  # never minus zero


def forecast_counts(y: Series, exposure: Series) -> Counts:
    """The laws of the steps for which `exposure` goes on beyond `y`."""
    seen, ahead = ~np.isnan(y.T[:, None]), exposure[:, y.shape[1] :]
    counts, past = np.nan_to_num(y.T[:, None]), seen * exposure.T[: y.shape[1], None]
    # The mean count starts the filter, and a little of it stays, to keep the level above zero.
    since = np.maximum(np.arange(len(seen) + 1)[:, None, None] - seen.argmax(0), 0)
    prior = _MEMORY / np.maximum(ratio(counts.sum(0), seen.sum(0)), 1) + _DISCOUNTS**since
    total, weight = (
        running.discounted_sums(x, _DISCOUNTS) + prior * ratio(x.sum(0), seen.sum(0))
        for x in (counts, past)
    )
    mean = past * ratio(total[:-1], weight[:-1])
    variance = mean + ratio(mean**2, total[:-1])
    dispersion = np.maximum(ratio(((counts - mean) ** 2).sum(0), variance.sum(0)), 1)
    scores = (seen * Counts(mean, dispersion * variance).log_probability(counts)).sum(0)
    shares = softmax(scores, 0)[..., None]

    total, weight = total[-1, ..., None], weight[-1, ..., None]
    means = ahead * ratio(total, weight)
    wandering = 1 + (1 - _DISCOUNTS[..., None]) * np.arange(ahead.shape[1])
    variances = dispersion[..., None] * (means + wandering * ratio(means**2, total))
    mean = (shares * means).sum(0)
    return Counts(mean, (shares * (variances + (means - mean) ** 2)).sum(0))
