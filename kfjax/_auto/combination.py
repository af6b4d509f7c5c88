"""The weights of the models of "auto", and the corrections to their combined forecast."""

import numpy as np
from jaxtyping import Float

from kfjax._auto.candidates import DAMPINGS

# The powers of the likelihood that weigh the models of one trend, and the trends.
_WITHIN, _BETWEEN = 0.3, 0.1
# Estimates are taken as known, which leaves out about this many values' worth of variance.
_SPENT_ON_ESTIMATES = 10


def _softmax(scores: np.ndarray, axis: int) -> np.ndarray:
    best = scores.max(axis, keepdims=True)
    weights = np.exp(scores - np.where(np.isfinite(best), best, 0))
    return weights / np.maximum(weights.sum(axis, keepdims=True), 1)


def weights_of(scores: Float[np.ndarray, "models series"]) -> Float[np.ndarray, "models series"]:
    """From log-likelihoods in the data's units, trend by trend; minus infinity is a failed fit.

    Weights in proportion to the likelihood would trust the sample too far.
    """
    scores = scores.reshape(len(DAMPINGS), -1, scores.shape[-1])
    within = _softmax(_WITHIN * scores, 1)
    trends = np.where(within.any(1), (within * np.where(within > 0, scores, 0)).sum(1), -np.inf)
    return (within * _softmax(_BETWEEN * trends, 0)[:, None]).reshape(-1, scores.shape[-1])


def widening(y: Float[np.ndarray, "series steps 1"]) -> Float[np.ndarray, "series 1"]:
    """The factor on each model's standard deviation."""
    return np.sqrt(1 + _SPENT_ON_ESTIMATES / np.maximum((~np.isnan(y)).sum(1), 1))


def lower_limit(y: Float[np.ndarray, "series steps 1"]) -> Float[np.ndarray, "series 1"]:
    """A series that has never been negative is not forecast to be."""
    return np.where((y < 0).any(1), -np.inf, 0)
