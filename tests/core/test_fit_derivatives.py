"""Derivatives of a fit, against closed forms and differences of refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import model_of, random_walks
from oracle import close

import kfjax as kf
from kfjax.components import ARIMA

pytestmark = pytest.mark.slow
Y = np.array([1.0, 2.0, np.nan, 6.0, 0.5])
SEEN, CENTRED = 4, np.nan_to_num(Y - np.nanmean(Y))
ZERO = kf.Gaussian(0.0, 0.0)


def by_differences(function, x, direction, size=1e-3):
    ahead, behind = (function(x + sign * size * direction) for sign in (1, -1))
    return (ahead - behind) / (2 * size)


@pytest.mark.parametrize(
    "method", [pytest.param(kf.Gradient(), marks=pytest.mark.exhaustive), kf.EM()]
)
def test_the_sample_variance(method):
    def variance(y):
        return kf.fit(model_of(q=0.0, r=kf.Free(1.0)), y, method=method).params["observation_cov"]

    close(jax.jit(jax.grad(variance))(Y), 2 * CENTRED / (SEEN - 1), 1e-4)


@pytest.mark.exhaustive
def test_second_derivatives():
    def variance(y):
        return kf.fit(model_of(q=0.0, r=kf.Free(1.0)), y).params["observation_cov"]

    seen = 1.0 - np.isnan(Y)
    expected = 2 * (np.diag(seen) - np.outer(seen, seen) / SEEN) / (SEEN - 1)
    close(jax.jit(jax.hessian(variance))(Y), expected, 1e-5)


def test_a_fixed_term_a_masked_entry_and_a_priors_parameter():
    y = np.array([[1.0, 0.3], [2.0, -0.1], [4.5, 0.2]])

    def fitted(r, pinned, precision):
        offset = kf.Free(jnp.stack([0.0, pinned]), np.array([True, False]))
        model = model_of(q=0.0, c=np.ones((2, 1)), r=r, initial=ZERO, observation_offset=offset)
        prior = kf.Gradient(log_prior=lambda m: -precision * m.observation_offset[0] ** 2 / 2)
        fit = kf.fit(model, y, method=prior)
        return jnp.append(fit.model.observation_offset, fit.log_likelihood)

    def exact(r, pinned, precision):
        offset = jnp.stack([y[:, 0].sum() / (3 + r * precision), pinned])
        value = jax.scipy.stats.norm.logpdf(y, offset, jnp.sqrt(r)).sum()
        return jnp.append(offset, value)

    at = (2.0, 0.4, 0.7)
    found, expected = (jax.jit(jax.jacrev(x, (0, 1, 2)))(*at) for x in (fitted, exact))
    close(found, expected, 1e-5)


MIXED = np.stack(
    [random_walks(0, 1, 30)[0], (-1.0) ** np.arange(30)[:, None], *np.ones((3, 30, 1))]
)
MIXED[2, 3], MIXED[3] = np.inf, np.nan  # the last is constant, so its variances collapse


def pulled_back(tol=None):
    """A fit of the mixed series, and the gradients of its total Q in C and in the data."""

    def total(c, y):
        fit = kf.fit(model_of(q=kf.Free(1.0), r=kf.Free(1.0), c=c), y, tol=tol)
        return fit.params["process_cov"].sum(), fit

    (of_c, of_y), fit = jax.grad(total, (0, 1), has_aux=True)(1.0, MIXED)
    return fit, float(of_c), np.asarray(of_y)


def test_a_bound_and_a_failed_series_give_zero_and_spoil_nothing():
    fit, of_c, of_y = pulled_back()
    q = np.asarray(fit.params["process_cov"])
    assert fit.converged.tolist() == [True, True, False, False, False] and q[1] < 1e-9
    close(of_c, -2 * q[0], 1e-4)  # q c^2 is what the data fix
    assert (of_y[1:] == 0).all()
    close((of_y[0] * MIXED[0]).sum(), 2 * q[0], 1e-4)  # and it scales as their square


def test_a_fit_that_runs_out_of_steps_leaves_the_estimates_still():
    fit, of_c, of_y = pulled_back(tol=0)
    assert fit.status[0] == kf.Status.MAX_STEPS
    assert of_c == 0 and (of_y == 0).all()


@pytest.mark.parametrize("pool", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_shared_parameters(pool):
    y, direction = random_walks(1, 3, 30), random_walks(2, 3, 30)
    y[1] = np.nan

    def summary(y):
        fit = kf.fit(model_of(q=kf.Free(1.0, shared=True), r=kf.Free(1.0)), y, pool=pool)
        return jnp.concatenate([x.ravel() for x in (*fit.params.values(), fit.log_likelihood)])

    moved = jax.jit(lambda y: jax.jvp(summary, (y,), (direction,)))
    close(moved(y)[1], by_differences(lambda y: np.asarray(moved(y)[0]), y, direction), 2e-3)


@pytest.mark.exhaustive
def test_a_singular_covariance_turns():
    # One draw of two outputs per step along a line: the estimate has rank one.
    y = np.random.default_rng(0).normal(size=(20, 1)) * np.array([2.0, 3.0])
    y += 0.1 * np.random.default_rng(1).normal(size=y.shape)
    q = kf.Free(np.eye(2))
    model = model_of(np.zeros((2, 2)), q, np.eye(2), np.eye(2), kf.Stationary())

    def exact(y):
        values, vectors = jnp.linalg.eigh(y.T @ y / len(y))
        return (vectors * jnp.maximum(values - 1, 0)) @ vectors.T

    found = jax.jit(jax.jacrev(lambda y: kf.fit(model, y).params["process_cov"]))(y)
    close(found, jax.jit(jax.jacrev(exact))(y), 1e-4)


@pytest.mark.exhaustive
def test_a_forecast_from_a_fit_under_vmap():
    y, direction = np.diff(random_walks(3, 2, 41), axis=1), random_walks(4, 2, 40)

    def ahead(y):
        return kf.forecast(kf.fit(ARIMA((0, 0, 1)), y), y, 1).observation.mean.sum()

    each = jax.jit(jax.vmap(jax.value_and_grad(ahead)))
    found = (np.asarray(each(y)[1]) * direction).sum((1, 2))
    close(found, by_differences(lambda y: np.asarray(each(y)[0]), y, direction), 2e-3)
