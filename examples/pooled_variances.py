"""Fifty monthly series whose variances are pooled by NumPyro's NUTS, and then forecast.

Each series has its own variances, drawn from a common law. The filter integrates the states out, so
the sampler sees 156 numbers in place of 58,000.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median

from kfjax.components import Level, Noise, Seasonal
from kfjax.distributions import StateSpace

TYPICAL = np.array([0.3, 0.1, 1.0])  # the deviations of the level, the season and the noise
SPREAD = 0.3  # of their logarithms, among the series


def make_data(series=50, steps=96, ahead=12):
    """The rows to learn from, and the later ones."""
    rng, length = np.random.default_rng(0), steps + ahead
    sd = TYPICAL[:, None] * np.exp(SPREAD * rng.normal(size=(3, series)))
    level, season, noise = sd[..., None] * rng.normal(size=(3, series, length))
    season[:, :11] = rng.normal(size=(series, 11))
    for t in range(11, length):
        season[:, t] -= season[:, t - 11 : t].sum(1)
    y = (10 + level.cumsum(1) + season + noise)[..., None]
    return y[:, :steps], y[:, steps:]


def model(y, ahead=0):
    typical = numpyro.sample("typical", dist.LogNormal(-1.0, 1.0).expand([3]).to_event())
    spread = numpyro.sample("spread", dist.HalfNormal(0.5).expand([3]).to_event())
    with numpyro.plate("series", len(y)):
        z = numpyro.sample("z", dist.Normal().expand([3]).to_event())
        level, season, noise = ((typical * jnp.exp(spread * z)) ** 2).T
        parts = Level(level) + Seasonal(12, season) + Noise(noise)
        if ahead:
            numpyro.sample("future", StateSpace(parts, ahead, given=y))
        else:
            numpyro.sample("y", StateSpace(parts, y.shape[1]), obs=y)


def sample(y, draws=150):
    """Two chains, each with as many steps of warming up as `draws`."""
    kernel = NUTS(model, init_strategy=init_to_median)
    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=draws, num_samples=draws, **options)
    mcmc.run(jax.random.key(0), y)
    return mcmc.get_samples()


def forecast(posterior, y, ahead):
    """A path for each draw of the parameters, shape (draws, series, ahead, 1)."""
    return Predictive(model, posterior)(jax.random.key(1), y, ahead)["future"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    y, later = make_data()
    posterior = sample(y)
    print("typical deviations:", posterior["typical"].mean(0).round(2), "for", TYPICAL)
    low, high = np.percentile(forecast(posterior, y, later.shape[1]), [5, 95], axis=0)
    print(f"90% intervals cover {np.mean((low < later) & (later < high)):.0%} of the next year")
