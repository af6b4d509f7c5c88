"""Starts for an ARMA fit, from the peaks of Whittle's likelihood.

Given the moving average, the best autoregression solves the Yule-Walker equations of the filtered
series. So a grid over the first two MA coefficients shows the peaks, for one matrix product.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._learning.parameters.scales import magnitude
from kfjax.components._starts import moments

_FREQUENCIES, _LAGS = 128, 256
_ANGLES, _RADII, _EDGE = 25, 9, 0.95
_TAPERED = 0.1  # the share of the series at each end, against leakage from strong peaks
# The penalty, in twice the log-likelihood, on a grid point that has one higher neighbour.
_BESIDE_A_PEAK = 5.0


@functools.cache
def _grid(q: int) -> np.ndarray:
    """Invertible MA coefficients, shape (angles, radii, q), evenly spread in their roots' angle."""
    first = _EDGE**0.25 * np.cos(np.linspace(0, np.pi, _ANGLES))[:, None]
    second = _EDGE * np.cos(np.linspace(0, np.pi, _RADII))[None] if q > 1 else np.zeros((1, 1))
    both = -np.stack(np.broadcast_arrays(first * (1 - second), second), -1)
    return np.pad(both, ((0, 0), (0, 0), (0, q)))[..., :q]


def _spectrum(z: Float[Array, " steps"], spacing: int, angles: np.ndarray) -> Array:
    """The periodogram of the series' own lags `spacing`, 2 `spacing`, ..."""
    seen = (~jnp.isnan(z)).astype(z.dtype)
    place = (jnp.cumsum(seen) - 0.5) / jnp.maximum(seen.sum(), 1)
    taper = jnp.sin(np.pi / 2 * jnp.minimum(jnp.minimum(place, 1 - place) / _TAPERED, 1)) ** 2
    z = jnp.where(jnp.isnan(z), 0, z * taper) / magnitude(z[:, None])[0]
    covs = moments.lagged_products(z)[: len(z) : spacing]
    lags = np.arange(min(len(covs), _LAGS))
    # Bartlett's window keeps a shortened sequence positive.
    window = jnp.where(seen.sum() > spacing * _LAGS, jnp.asarray(1 - lags / _LAGS, z.dtype), 1)
    waves = jnp.asarray(np.cos(np.outer(angles, lags)) * np.where(lags, 2, 1), z.dtype)
    return moments.product(waves, window * covs[: len(lags)])


def _levinson(covs: Float[Array, "lags points"]) -> tuple[Array, Array]:
    """The Yule-Walker coefficients, (lags - 1, points), and the variance that they leave."""
    ar, variance = covs[:0], covs[0]
    for k in range(1, len(covs)):
        partial = (covs[k] - (ar * covs[1:k][::-1]).sum(0)) / variance
        ar = jnp.concatenate([ar - partial[None] * ar[::-1], partial[None]])
        variance = variance * (1 - partial**2)
    return ar, variance


def peaks(
    z: Float[Array, " steps"], p: int, q: int, spacing: int, count: int
) -> tuple[Float[Array, "count p"], Float[Array, "count q"]]:
    """p AR and q MA coefficients, of lags `spacing`, 2 `spacing`, ..., at the highest peaks."""
    grid, angles = _grid(q), np.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
    ma = grid.reshape(-1, q)
    gain = np.abs(1 + ma @ np.exp(1j * np.outer(np.arange(1, q + 1), angles))) ** 2
    inverse = jnp.asarray(np.exp(np.log(gain).mean(1, keepdims=True)) / gain, z.dtype)
    waves = jnp.asarray(np.cos(np.outer(np.arange(p + 1), angles)), z.dtype)
    covs = moments.product(waves * _spectrum(z, spacing, angles)[None], inverse.T)
    ar, variance = _levinson(covs)

    cost = ((~jnp.isnan(z)).sum().astype(z.dtype) * jnp.log(variance)).reshape(grid.shape[:2])
    padded, (rows, columns) = jnp.pad(cost, 1, constant_values=jnp.inf), cost.shape
    around = jnp.stack([padded[i : i + rows, j : j + columns] for i in range(3) for j in range(3)])
    higher = (around < cost[None]).sum(0).astype(z.dtype)
    cost = (cost + _BESIDE_A_PEAK * higher**8).ravel()
    chosen = []
    for _ in range(count):
        chosen.append(cost.argmin())
        cost = jnp.where(jnp.arange(len(cost)) == chosen[-1], jnp.inf, cost)
    return ar.T[jnp.stack(chosen)], jnp.asarray(ma, z.dtype)[jnp.stack(chosen)]
