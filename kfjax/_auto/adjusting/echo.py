"""The drift of a short season: how the latest cycles' departures from its profile come again.

Each departure is regressed on that of the cycle before, and on a discounted mean of earlier ones.
"""

import numpy as np
from jaxtyping import Float

from kfjax._auto import running
from kfjax._auto.running import Series, ratio

DISCOUNTS = (0.0, 0.5)  # for each cycle
_LEAST_CYCLES = 4
_Weights = Float[np.ndarray, "series discounts"]


def _departures(z: Series, period: int) -> Series:
    """From the mean of the cycle that ends there, so that none looks ahead."""
    z = z - running.mean(z)
    level = running.trailing_sum(running.interpolated(z), period) / period
    return np.where(np.arange(z.shape[1]) < period - 1, np.nan, z - level)


def _earlier(departures: Series, period: int) -> Float[np.ndarray, "series steps discounts"]:
    """The regressors of each step, and of one cycle more."""
    count, length = departures.shape
    padded = np.pad(np.nan_to_num(departures), ((0, 0), (-length % period, 0)))
    cycles, discounts = padded.reshape(count, -1, period, 1).swapaxes(0, 1), np.array(DISCOUNTS)
    means = (1 - discounts) * running.discounted_sums(cycles, discounts)
    return means.swapaxes(0, 1).reshape(count, -1, len(DISCOUNTS))[:, -length - period :]


def fit_echo(z: Series, period: int, recent: int) -> tuple[_Weights, np.ndarray]:
    """The weights of the regressors, and the variance that they leave."""
    departures = _departures(z, period)
    kept = running.is_recent(departures, recent) & (np.arange(z.shape[1]) >= 2 * period - 1)
    x = _earlier(departures, period)[:, :-period] * kept[..., None]
    y, count = np.where(kept, departures, 0), kept.sum(1)
    ridge = (ratio((y**2).sum(1), count, 1) + 1e-9 * (x**2).sum((1, 2)))[:, None, None] + 1e-300
    gram = x.swapaxes(1, 2) @ x + ridge * np.eye(len(DISCOUNTS))
    weights = np.linalg.solve(gram, x.swapaxes(1, 2) @ y[..., None])[..., 0]
    # Departures from a fitted mean add up to zero, which alone would give a negative echo.
    weights *= ((weights.sum(1) > 0) & (count >= (_LEAST_CYCLES - 2) * period))[:, None]
    return weights, ratio(((y - (x @ weights[..., None])[..., 0]) ** 2).sum(1), count)


def echo(
    z: Series, period: int, weights: _Weights, noise: np.ndarray, ahead: int
) -> tuple[Series, Series]:
    """Its values at each step and at those `ahead`; and the variance that it adds to the latter."""
    found = (_earlier(_departures(z, period), period) @ weights[..., None])[..., 0]
    cycles, phases = np.divmod(np.arange(ahead), period)
    fading = np.minimum(weights.sum(1, keepdims=True), 1) ** np.arange(ahead // period + 1)
    future = found[:, phases - period] * fading[:, cycles]
    added = noise[:, None] * (np.cumsum(fading**2, 1) - 1)[:, cycles]
    return np.hstack([found[:, :-period], future]), added
