"""`StateSpace`, against the dense oracle and inside NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from oracle import close, posterior, random_case, to_model

from kfjax.components import ARIMA, Level, Noise, Poisson, Regression, Seasonal
from kfjax.distributions import StateSpace

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
CASE = random_case(0, n=2, cross=True)
SCALES = np.array([0.5, 1.0, 3.0])
WHITE = SCALES[:, None, None] * RNG.normal(size=(3, 40, 1))
WHITE[0, 5] = WHITE[1, 30:] = np.nan


def test_log_prob_is_the_dense_density():
    model, y = to_model(CASE, diffuse=1), CASE["y"]
    whole, past = (posterior(CASE, upto=upto, diffuse=1).log_likelihood for upto in (7, 4))
    law = StateSpace(model, 7, inputs=CASE["u"])
    assert (law.batch_shape, law.event_shape) == ((), (7, 2)) and law.support(y)
    close(law.expand([3]).log_prob(y), [whole] * 3)
    close(StateSpace(model, 3, inputs=CASE["u"], given=y[:4]).log_prob(y[4:]), whole - past)


def test_forecasts_have_the_joint_law_of_the_later_rows():
    law = StateSpace(to_model(CASE, diffuse=1), 3, inputs=CASE["u"], given=CASE["y"][:4])
    draws = jax.jit(lambda law: law.sample(KEY, (20_000,)))(law).reshape(20_000, 6)
    exact = posterior(CASE, upto=4, diffuse=1)
    mean, cov = exact.all_mean[-6:], exact.all_cov[-6:, -6:]
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
    assert np.abs(white.mean(1)).max() < 0.03 and np.abs(np.cov(white) - np.eye(6)).max() < 0.04


@pytest.mark.slow
def test_forecasts_of_counts_follow_the_future_exposure():
    model = Level(1e-6) + Poisson(np.r_[np.ones(200), 10, 100])
    draws = StateSpace(model, 2, given=np.full(200, 3)).sample(KEY, (400,))
    np.testing.assert_allclose(draws.mean(0)[:, 0], [30, 300], rtol=0.04)


def test_what_has_no_law_or_another_shape_is_refused():
    law = StateSpace(Level(1.0) + Noise(1.0), 5)
    with pytest.raises(ValueError, match="given=y"):
        law.sample(KEY)
    with pytest.raises(ValueError, match="has 2 values, too few"):
        StateSpace(Seasonal(4, 1.0), 1, given=[1.0, np.nan, 2.0])
    with pytest.raises(ValueError, match=r"obs must have shape \(..., 5, 1\)"):
        law.log_prob(np.ones((3, 5)))


def white_noises(y=None):
    """Each precision has a gamma posterior."""
    with numpyro.plate("series", 3):
        precision = numpyro.sample("precision", dist.Gamma(2.0, 2.0))
        numpyro.sample("y", StateSpace(Noise(1 / precision), 40), obs=y)


SHAPES, RATES = 2 + (~np.isnan(WHITE)).sum((1, 2)) / 2, 2 + np.nansum(WHITE**2, (1, 2)) / 2


@pytest.mark.slow
def test_vectorised_chains_and_predictive():
    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(white_noises), num_warmup=200, num_samples=500, **options)
    mcmc.run(KEY, WHITE)
    draws = mcmc.get_samples()
    np.testing.assert_allclose(draws["precision"].mean(0), SHAPES / RATES, rtol=0.04)
    y = Predictive(white_noises, draws)(KEY)["y"]
    assert y.shape == (1000, 3, 40, 1)
    np.testing.assert_allclose(y.var((0, 2, 3)), RATES / (SHAPES - 1), rtol=0.06)


@pytest.mark.slow
def test_svi_finds_the_mode():
    svi = SVI(white_noises, AutoDelta(white_noises), numpyro.optim.Adam(0.03), Trace_ELBO())
    found = svi.run(KEY, 1000, WHITE, progress_bar=False).params
    close(found["precision_auto_loc"], (SHAPES - 1) / RATES, 1e-4)


@pytest.mark.slow
def test_the_arima_form_gives_the_general_kernels_derivatives_or_gives_way(rerouted):
    rerouted.setattr("kfjax._verbs.inference._WORTH_A_FORM", 0)
    x, whole = RNG.normal(size=(20, 1)), RNG.normal(size=(2, 20, 1)).cumsum(1)

    def parts(p):
        cycle = ARIMA((1, 0, 0), ar=p[:1], variance=p[1])
        return Level(p[2]) + Seasonal(4, p[3]) + cycle + Regression(x, p[4:])

    ours, theirs = (
        jax.jit(jax.value_and_grad(lambda p, y, f=f: StateSpace(f(p), 20).log_prob(y).sum()))
        for f in (parts, lambda p: parts(p).build())
    )
    p, rows = jnp.array([0.6, 1.0, 0.5, 0.2, -1.0]), np.arange(20)[:, None]
    assert "DifferencedScore" in str(ours.trace(p, whole).jaxpr)
    for gaps in (rows < 0, (rows < 2) | (rows > 15), rows == 7, rows > 2):
        y = np.stack([whole[0], np.where(gaps, np.nan, whole[1])])
        jax.tree.map(close, ours(p, y), theirs(p, y))


@pytest.mark.exhaustive
def test_the_arima_form_has_the_right_hessian():
    y = RNG.normal(size=(8, 40, 1)).cumsum(1)

    def parts(p):
        return Seasonal(6, p[2]) + ARIMA((1, 0, 0), ar=p[:1], variance=p[1])

    ours, theirs = (
        jax.jit(jax.hessian(lambda p, f=f: StateSpace(f(p), 40).log_prob(y).sum()))(
            jnp.array([0.6, 1.0, 0.5])
        )
        for f in (parts, lambda p: parts(p).build())
    )
    close(ours, theirs)
