"""The gradient of posterior draws, for a fixed key."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import close

import kfjax as kf
from kfjax.components import NegativeBinomial, Trend

pytestmark = pytest.mark.slow

KEY, X = jax.random.key(0), np.array([0.8, 0.7, 1.1])
CASE = oracle.random_case(1, n=2, length=5, cross=True)
SEEN = ~np.isnan(CASE["y"])


def case_at(x):
    y = x[2] * np.nan_to_num(CASE["y"]) + np.where(SEEN, 0, np.nan)
    scaled = {"A": x[0], "b": x[0], "Q": 1 + x[1], "S": x[1], "cov": x[1], "R": x[2]}
    return CASE | {name: factor * CASE[name] for name, factor in scaled.items()} | {"y": y}


def gaussian(x, draws=2):
    case = case_at(x)
    model = oracle.to_model(case, diffuse=1)
    return kf.sample_posterior(model, case["y"], KEY, inputs=case["u"], draws=draws)


def counts(x):
    model = Trend(x[0], 0.0) + NegativeBinomial(x[1], exposure=x[2])
    return kf.sample_posterior(model, [np.nan, 3, 0, 1, np.nan, 7, 2], KEY, draws=2)


@pytest.mark.parametrize("draws", [gaussian, counts])
def test_against_finite_differences(draws):
    loss = jax.jit(jax.value_and_grad(lambda x: jnp.sin(draws(x)).sum()))
    changes = [loss(X + h)[0] - loss(X - h)[0] for h in 1e-5 * np.eye(3)]
    close(loss(X)[1], np.array(changes) / 2e-5, 1e-6)


@pytest.mark.exhaustive  # it follows from the test above, and those of the draws' law
def test_the_gradient_of_a_mean_over_draws_is_the_dense_posteriors():
    def exact(arrays):
        law = oracle.posterior(case_at(arrays["x"]), diffuse=1, xp=oracle.COMPLEX)
        return law.mean.sum() ** 2 + law.joint_cov.sum()

    found = jax.jit(jax.grad(lambda x: (gaussian(x, 20_000).sum((1, 2)) ** 2).mean()))(X)
    standard_errors = np.array([0.12, 0.13, 0.065])  # of a mean of that many draws
    assert (abs(found - oracle.gradient(exact, {"x": X})["x"]) < 4 * standard_errors).all()
