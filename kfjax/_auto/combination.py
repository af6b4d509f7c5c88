"""The weights of the models of "auto", and the corrections to their combined forecast."""

import numpy as np
from jaxtyping import Float

from kfjax._auto import running
from kfjax._auto.candidates import DAMPINGS

# The powers of the likelihood that weigh the models of one trend, and the trends.
_WITHIN, _BETWEEN = 0.3, 0.1
# Estimates are taken as known, which leaves out about this many values' worth of variance.
_SPENT_ON_ESTIMATES, _MOST_UNSEEN = 10, 0.25
# Each so many values let a log model grow freely by once more the largest, up to that many times.
_VALUES_TO_GROW, _HIGHEST_KNEE = 30, 3
_WIDEST_LOG = 2.0  # a standard deviation that spans a factor of 50 each way
_SMEARED = 13  # steps
_LEAST_SCORE = -200  # so that a model is left to forecast data which the others cannot take


def _softmax(scores: np.ndarray, axis: int) -> np.ndarray:
    best = scores.max(axis, keepdims=True)
    behind = scores - np.where(np.isfinite(best), best, 0)
    weights = np.exp(np.maximum(behind, _LEAST_SCORE)) * np.isfinite(scores)
    return weights / np.maximum(weights.sum(axis, keepdims=True), 1)


def weights_of(scores: Float[np.ndarray, "models series"]) -> Float[np.ndarray, "models series"]:
    """From log-likelihoods in the data's units, trend by trend; minus infinity is a failed fit.

    Weights in proportion to the likelihood would trust the sample too far.
    """
    scores = scores.reshape(len(DAMPINGS), -1, scores.shape[-1])
    within = _softmax(_WITHIN * scores, 1)
    trends = np.where(within.any(1), (within * np.where(within > 0, scores, 0)).sum(1), -np.inf)
    return (within * _softmax(_BETWEEN * trends, 0)[:, None]).reshape(-1, scores.shape[-1])


def widening(y: Float[np.ndarray, "series steps 1"], ahead: int = 0) -> np.ndarray:
    """The factor on each model's standard deviation; if so many are `ahead`, at each of those.

    Departures that fade are easily taken for all of a series' wandering, which shows further on.
    """
    count = np.maximum((~np.isnan(y)).sum(1), 1)
    unseen = np.minimum(2 * np.arange(max(ahead, 1)) / count, _MOST_UNSEEN)
    return np.sqrt(1 + _SPENT_ON_ESTIMATES / count + unseen)


def knee_of(y: Float[np.ndarray, "series steps 1"]) -> Float[np.ndarray, "series 1"]:
    """Where the log gives way to a straight line. It is above the data, so no fit depends on it."""
    reach = np.minimum(1 + (~np.isnan(y)).sum(1) / _VALUES_TO_GROW, _HIGHEST_KNEE)
    return reach * np.fmax.reduce(y, 1, initial=1e-300)


def in_scale(
    mean: np.ndarray, std: np.ndarray, y: np.ndarray, knee: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A log model's moments, held to what the data have shown.

    A few values near zero have logs so far from the rest that they give any slope and any spread.
    Above the knee, a forecast may rise no faster than the series ever has.
    """
    rise = np.fmax.reduce(np.diff(y, axis=1), 1, initial=0) * np.arange(1, mean.shape[-1] + 1)
    mean = np.minimum(mean, np.log(knee) + rise / knee)
    return mean, np.minimum(std, _WIDEST_LOG + np.maximum(np.log(knee) - mean, 0) / 2)


def skew_factor(z: Float[np.ndarray, "series steps"]) -> Float[np.ndarray, "series 1"]:
    """What to multiply a log model's standard deviation by, to find its mean, for these logs.

    Small values give logs a long lower tail, whose variance would raise a lognormal mean too far.
    So it is held to the mean that departures from a moving average have.
    """
    if z.shape[1] < _SMEARED:
        return np.ones((len(z), 1))
    errors = running.without_trend(z, _SMEARED)
    errors = (errors - running.mean(errors)).clip(max=100)
    seen, variance = np.log(running.mean(np.exp(errors)).clip(1)), running.mean(errors**2)
    return np.sqrt(np.minimum(running.ratio(2 * seen, variance - 1e-8, 1), 1))


def lower_limit(y: Float[np.ndarray, "series steps 1"]) -> Float[np.ndarray, "series 1"]:
    """A series that has never been negative is not forecast to be."""
    return np.where((y < 0).any(1), -np.inf, 0)
