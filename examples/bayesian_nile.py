"""The Nile's two variances by NumPyro's NUTS, with the states integrated out by the filter."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import kfjax as kf
from kfjax.distributions import StateSpace


def local_level(step_sd, noise_sd):
    return kf.StateSpaceModel(
        transition=1.0,
        process_cov=step_sd**2,
        observation=1.0,
        observation_cov=noise_sd**2,
        initial=kf.Diffuse(),
    )


def model(y):
    step_sd = numpyro.sample("step_sd", dist.HalfNormal(100.0))
    noise_sd = numpyro.sample("noise_sd", dist.HalfNormal(300.0))
    numpyro.sample("y", StateSpace(local_level(step_sd, noise_sd), len(y)), obs=y)


def sample(draws=1000):
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), kf.datasets.nile())
    return mcmc.get_samples()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, values in sample().items():
        print(name, "5%, 50%, 95%:", np.percentile(values, [5, 50, 95]).round(1))
