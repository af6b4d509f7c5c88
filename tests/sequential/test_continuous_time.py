"""Sampling continuous-time models, against closed forms and Van Loan's exponential."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import close
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import kfjax as kf


def model_of(drift, intensity, **terms):
    observation = np.ones(np.shape(drift)[-1:] or (), np.float32)
    terms = {"observation_cov": 0.1, "initial": kf.Stationary()} | terms
    return kf.ContinuousModel(drift=drift, intensity=intensity, observation=observation, **terms)


build = jax.jit(lambda model: model.build())


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-14), ("f4", 2e-6)])
def test_ornstein_uhlenbeck_over_eleven_decades(dtype, tolerance):
    steps = (np.logspace(-8, 3, 45) / 2).astype(dtype)
    sampled = build(model_of(-2.0, 3.0, dt=kf.PerStep(steps)))
    a, q = np.ravel(sampled.transition.value), np.ravel(sampled.process_cov.value)
    assert a.dtype == q.dtype == dtype
    decay = 2 * steps.astype(float)
    # exp(-x) magnifies the rounding of x by x.
    slack = tolerance * np.maximum(1, decay) * np.exp(-decay) + np.finfo(dtype).tiny
    assert (np.abs(a - np.exp(-decay)) <= slack).all()
    np.testing.assert_allclose(q, -3 * np.expm1(-2 * decay) / 4, rtol=tolerance)


def van_loan(drift, intensity, step):
    n = len(drift)
    block = expm(np.block([[-drift, intensity], [np.zeros((n, n)), drift.T]]) * step)
    held = expm(np.block([[drift, np.eye(n)], [np.zeros((n, 2 * n))]]) * step)[:n, n:]
    return block[n:, n:].T, block[n:, n:].T @ block[:n, n:], held


def test_irregular_times_with_inputs():
    rng = np.random.default_rng(0)
    drift = np.array([rng.normal(size=(3, 3)), np.eye(3, k=1), np.diag([-1e9, -1e-3, 0])])
    intensity = np.array([oracle.random_cov(rng, 3), np.diag([0, 0, 1.0]), np.eye(3)])
    control, offset = rng.normal(size=(3, 2)), rng.normal(size=3)
    times = np.array([0.0, 1e-6, 1e-6, 0.5, 2.5, np.nan])
    model = model_of(drift, intensity, times=times, control=control, drift_offset=offset)
    sampled = jax.device_get(build(model))
    for t, step in enumerate([1e-6, 0, 0.5 - 1e-6, 2, 0], 1):
        a, q, held = van_loan(drift[0], intensity[0], step)
        close(sampled.transition.value[0, t], a, 1e-11)
        close(sampled.process_cov.value[0, t], q, 1e-11)
        close(sampled.control.value[0, t], held @ control, 1e-11)
        close(sampled.transition_offset.value[0, t], held @ offset, 1e-11)
        powers = np.add.outer([2, 1, 0], [2, 1, 0]) + 1
        chain = step**powers / powers / np.outer([2, 1, 1], [2, 1, 1])
        np.testing.assert_allclose(sampled.process_cov.value[1, t], chain, rtol=1e-13)
    # A fast mode does not cost the slow one its digits.
    close(sampled.transition.value[2, 4], np.diag([0, np.exp(-2e-3), 1]), 1e-14)


def test_derivatives_in_drift_and_intensity():
    rng = np.random.default_rng(1)
    drift, intensity, weights = (
        rng.normal(size=(2, 2)),
        np.diag([0.0, 1.0]),
        rng.normal(size=(2, 2)),
    )

    def ours(drift, intensity):
        sampled = model_of(drift, intensity, dt=1.7).build()
        return jnp.sum(weights * (sampled.transition + sampled.process_cov))

    def theirs(drift, intensity):
        return np.sum(weights * sum(van_loan(drift, intensity, 1.7)[:2]))

    changes = 1e-20j * np.eye(4).reshape(4, 2, 2)
    by_drift, by_intensity = jax.jit(jax.grad(ours, (0, 1)))(drift, intensity)
    close(by_drift.ravel(), [theirs(drift + h, intensity).imag * 1e20 for h in changes])
    close(by_intensity.ravel(), [theirs(drift, intensity + h).imag * 1e20 for h in changes])


@pytest.mark.slow
def test_fit_finds_the_gaussian_process_optimum_for_each_series():
    rng = np.random.default_rng(2)
    times = rng.exponential(size=(2, 80)).cumsum(1)

    def law(i, rate, intensity):
        apart = np.abs(np.subtract.outer(times[i], times[i]))
        return multivariate_normal(
            cov=intensity / (2 * rate) * np.exp(-rate * apart) + 0.1 * np.eye(80)
        )

    y = np.array([law(i, 0.5, 2.0).rvs(random_state=rng) for i in range(2)])
    rate = kf.Free(-1.0, constraint=(-20.0, 0.0))
    model = kf.ContinuousModel(
        drift=rate,
        intensity=kf.Free(1.0),
        observation=1.0,
        observation_cov=0.1,
        initial=kf.Stationary(),
        times=times,
    )
    fit = kf.fit(model, y[..., None])
    for i in range(2):
        best = minimize(lambda x, i=i: -law(i, *np.exp(x)).logpdf(y[i]), [0.0, 0.0])
        close(fit.log_likelihood[i], -best.fun, 1e-8)
        close([-fit.params["drift"][i], fit.params["intensity"][i]], np.exp(best.x), 1e-3)
    close(kf.log_likelihood(fit.model, y[..., None]), fit.log_likelihood)


@pytest.mark.parametrize(
    ("terms", "error", "words"),
    [
        ({}, TypeError, "either dt="),
        ({"dt": -1.0}, ValueError, "at least zero"),
        ({"times": [0.0, 2.0, 1.0]}, ValueError, "never decrease"),
        ({"times": [0.0, np.nan, 1.0]}, ValueError, "Only trailing NaN"),
        ({"times": [0.0], "initial": kf.Before(kf.Diffuse())}, ValueError, "how long before"),
        ({"dt": 1.0, "drift_offset": [1.0, 2.0]}, ValueError, "drift_offset must have shape"),
    ],
)
def test_bad_models_name_the_cause(terms, error, words):
    with pytest.raises(error, match=words):
        model_of(-1.0, 1.0, **terms)
