"""Sample moments of one series with gaps, for starting values. Time is the first axis."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._algebra import factors
from kfjax._learning.parameters.scales import first_positive, output_scales
from kfjax._learning.parameters.scales import observed_mean as mean


def product(a: Array, b: Array) -> Array:
    """A matrix product at full precision."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def solve(cov: Float[Array, "k k"], right: Float[Array, "k r"]) -> Float[Array, "k r"]:
    """A solution of cov X = right, for a `cov` that may be singular."""
    return factors.solve(cov[..., None], right[..., None])[..., 0]


def centred(y: Array) -> Array:
    """The data less their mean, with zero in the gaps."""
    return jnp.where(jnp.isnan(y), 0, y - mean(y)[None])


def variance(y: Array) -> Array:
    """The variance of each output, or one if it has none."""
    return first_positive(mean((y - mean(y)[None]) ** 2))


def step_variance(y: Float[Array, "steps outputs"]) -> Float[Array, " outputs"]:
    """The variance of each output's changes."""
    return output_scales(y) ** 2


def difference(y: Array, lag: int = 1) -> Array:
    """y_t - y_{t-lag}, NaN in the first `lag` rows."""
    return y - jnp.concatenate([jnp.full_like(y[:lag], jnp.nan), y[:-lag]])


def lagged(y: Array, lag: int) -> Array:
    """y_{t-lag}, zero where it is unknown."""
    return jnp.pad(jnp.where(jnp.isnan(y), 0, y), ((lag, 0), (0, 0)))[: len(y)]


def lagged_products(z: Float[Array, " steps"]) -> Array:
    """Entry `lag` is the sum of z_t z_{t-lag}, up to the length of z. The FFT gives them all."""
    return jnp.fft.irfft(jnp.abs(jnp.fft.rfft(z, 2 * len(z))) ** 2)


def autocovariances(y: Float[Array, "steps m"], lags: list[int]) -> Float[Array, "lags m m"]:
    """Cov(y_t, y_{t-lag}). Gaps count as the mean, which keeps the sequence positive."""
    counts = jnp.maximum((~jnp.isnan(y)).sum(0), 1).astype(y.dtype)
    z = centred(y) / jnp.sqrt(counts)[None]
    return jnp.stack([product(z[lag:].T, z[: max(len(z) - lag, 0)]) for lag in lags])


def yule_walker(
    y: Float[Array, "steps m"], order: int, spacing: int = 1
) -> tuple[Float[Array, "order m m"], Float[Array, "m m"]]:
    """A stationary autoregression on lags `spacing`, 2 `spacing`, ..., and its noise."""
    size, covs = y.shape[1], autocovariances(y, [spacing * i for i in range(order + 1)])
    among_lags = jnp.block(
        [[covs[j - i] if j >= i else covs[i - j].T for j in range(order)] for i in range(order)]
    )
    cross = jnp.concatenate(list(covs[1:]), 1)
    stacked = solve(among_lags, cross.T).T
    noise = covs[0] - product(stacked, cross.T)
    return stacked.reshape(size, order, size).swapaxes(0, 1), (noise + noise.T) / 2


def least_squares(x: Float[Array, "steps k"], y: Float[Array, " steps"]) -> Float[Array, " k"]:
    """The coefficients of y on x, over the rows that have no gap."""
    usable = ~jnp.isnan(y) & ~jnp.isnan(x).any(1)
    x, y = jnp.where(usable[:, None], x, 0), jnp.where(usable, y, 0)
    return solve(product(x.T, x), product(x.T, y[:, None]))[:, 0]
