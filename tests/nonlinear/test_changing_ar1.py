"""Tracking an AR(1) coefficient that falls from 0.9 to 0.4 between steps 400 and 500."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import close

import kfjax as kf

TRUTH = np.interp(np.arange(1000), [400, 500], [0.9, 0.4])
NOISES = np.array([1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 1e-2])


@functools.cache
def series():
    """z_t and z_{t-1}, each (30, 1000, 1)."""
    rng = np.random.default_rng(0)
    z = [rng.normal(size=30)]
    for a in TRUTH:
        z.append(a * z[-1] + np.sqrt(1 - a**2) * rng.normal(size=30))
    z = np.array(z).T[..., None]
    return z[:, 1:], z[:, :-1]


def lagged(a, u, params):
    return a * u


def unexplained(belief, u, params):
    return jnp.maximum(0, 1 - belief.mean[0] ** 2)


def tracker(q):
    return kf.NonlinearModel(
        transition=1.0,
        process_cov=q,
        observation=lagged,
        observation_cov=unexplained,
        initial=kf.Gaussian(0.8, 1e-3),
    )


@functools.cache
def sweep():
    z, before = series()
    run = jax.jit(jax.vmap(lambda q: kf.extended_filter(tracker(q), z, inputs=before)))
    return jax.device_get(run(NOISES))


def test_noise_is_computed_from_the_running_estimate():
    (z, before), mean, variance = series(), 0.8, 1e-3
    for t, (y, c) in enumerate(zip(z[0, :, 0], before[0, :, 0], strict=True)):
        gain = variance * c / (c**2 * variance + max(0, 1 - mean**2))
        mean, variance = mean + gain * (y - c * mean), (1 - gain * c) * variance + 1e-5
        close(sweep().filtered.mean[1, 0, t, 0], mean)


def test_process_noise_trades_lag_against_jitter():
    estimates = sweep().filtered.mean[..., 0]
    lag, jitter = estimates[..., 550].mean(1) - 0.4, estimates[..., 800:].std((1, 2))
    assert lag[1] > 0.2 > 0.05 > abs(lag[4])
    assert jitter[4] > 2 * jitter[1]
    errors = ((estimates - TRUTH) ** 2).mean((1, 2))
    assert NOISES[errors.argmin()] in (1e-4, 3e-4)
    assert NOISES[np.median(sweep().log_likelihood, 1).argmax()] in (1e-4, 3e-4)
    bandwidth = -np.log(np.median(estimates[[1, 3], :, [399, 999]], 1)) / (2 * np.pi)
    np.testing.assert_allclose(bandwidth, [0.01677, 0.14583], rtol=0.2)


def test_thresholds():
    estimates = sweep().filtered.mean[3, :, :, 0]
    wrong = np.asarray(kf.detect_change(estimates, below=0.65).alarm) != (TRUTH < 0.65)
    assert wrong[:, 400:600].sum() > 0.8 * wrong.sum() > 0
    early = np.asarray(kf.detect_change(estimates, below=0.8).first) < 400
    assert early.mean() > 0.5 and not wrong[:, :400].mean() > 0.005


@pytest.mark.slow
def test_fit_climbs_the_extended_likelihood():
    z, before = (x[:3] for x in series())
    # The likelihood has several peaks, since R collapses wherever the estimate nears one.
    fit = kf.fit(tracker(kf.Free(1e-5)), z, inputs=before, starts=8)
    assert fit.converged.all() and list(fit.params) == ["process_cov"]
    assert (fit.log_likelihood >= sweep().log_likelihood[:, :3].max(0)).all()
    close(kf.log_likelihood(fit.model, z, inputs=before), fit.log_likelihood)


@pytest.mark.slow
def test_reverting_model_with_the_series_in_the_state():
    def advance(x, level, params):
        a = level[0] + 0.95 * (x[0] - level[0])
        return jnp.array([a, a * x[1]])

    model = kf.NonlinearModel(
        transition=advance,
        process_cov=lambda belief, u, p: kf.Diagonal([1e-5, 1 - belief.mean[0] ** 2]),
        observation=[0.0, 1.0],
        observation_cov=0.0,
        initial=kf.Gaussian([0.8, 0.0], kf.Diagonal([1e-3, 1.0])),
    )
    z = series()[0]
    means = np.asarray(kf.extended_filter(model, z, inputs=TRUTH).filtered.mean)
    close(means[..., 1:], z)
    walk = ((sweep().filtered.mean[..., 0] - TRUTH) ** 2).mean((1, 2)).min()
    assert ((means[..., 0] - TRUTH) ** 2).mean() < walk / 4


@pytest.mark.slow
def test_plain_weights_lock_on_and_switching_lets_them_move():
    z, before = series()
    levels = [
        kf.StateSpaceModel(
            transition=0.0,
            transition_offset=a,
            process_cov=0.0,
            observation=kf.PerStep(before[..., None]),
            observation_cov=1 - a**2,
            initial=kf.Gaussian(a, 0.0),
        )
        for a in (0.9, 0.4)
    ]
    switching = np.array([np.eye(2), [[0.999, 0.001], [0.001, 0.999]]])[:, None]
    bank = kf.filter_bank(levels, z, switching=switching)
    odds = np.diff(bank.log_probabilities)[..., 0]
    density = [-((z - a * before) ** 2) / (1 - a**2) / 2 - np.log(1 - a**2) / 2 for a in (0.9, 0.4)]
    close(odds[0], np.cumsum(density[1] - density[0], 1)[..., 0])
    locked, moving = np.median(kf.detect_change(odds[..., 50:], above=5.0).first, 1) + 50
    assert 420 < moving < 500 and locked > moving + 100
