"""Adaptive noise and fading memory."""

from pathlib import Path

import jax
import numpy as np
import oracle
import pytest
from filterpy.kalman import FadingKalmanFilter
from oracle import close
from scipy.signal import lfilter

import kfjax as kf


def model_of(a, q, c, r, initial):
    return kf.StateSpaceModel(
        transition=a, process_cov=q, observation=c, observation_cov=r, initial=initial
    )


def test_federers_windowed_rule():
    path = Path(__file__).parents[1] / "data" / "meinhold_singpurwalla.csv"
    table = np.genfromtxt(path, delimiter=",", names=True)
    a, c, y = (-1) ** table["t"] / 2, table["C"], np.stack([table["y"]] * 2)
    y[1, [3, 8, 9]] = np.nan
    start = kf.Before(kf.Gaussian(4.183, 1.0))
    model = model_of(kf.PerStep(a), 1.0, kf.PerStep(c), 2.0, start)
    result = jax.device_get(kf.adaptive_filter(model, y[..., None], window=5))
    close(result.filtered.mean[0, :5, 0], table["mean_Q1_R2"][:5], 1e-6)
    close(
        [result.observation_cov[0, 4].item(), result.process_cov[0, 4].item()],
        [1.4337, 0.7168],
        5e-5,
    )

    for i in range(2):
        mean, variance, noises, residuals = 4.183, 1.0, (1.0, 2.0), []
        for t in range(15):
            mean, variance = a[t] * mean, a[t] ** 2 * variance + noises[0]
            gain = variance * c[t] / (c[t] ** 2 * variance + noises[1])
            change = gain * (y[i, t] - c[t] * mean)
            if not np.isnan(change):
                mean, variance = mean + change, (1 - gain * c[t]) * variance
            residuals.append((change, y[i, t] - c[t] * mean))
            noises = noises if t < 4 else np.nanvar(residuals[-5:], 0, ddof=1)
            close(result.filtered.mean[i, t], mean)
            close([result.process_cov[i, t, 0, 0], result.observation_cov[i, t, 0, 0]], noises)


@pytest.mark.exhaustive
def test_windowed_rule_is_biased_low():
    rng, length = np.random.default_rng(0), 500
    y = lfilter([1], [1, -0.5], rng.normal(size=(256, length)))
    y = (y + np.sqrt(2) * rng.normal(size=y.shape)).reshape(128, 2, length).swapaxes(1, 2)
    model = model_of(0.5 * np.eye(2), np.eye(2), np.eye(2), 2 * np.eye(2), kf.Stationary())
    result = kf.adaptive_filter(model, y, window=length)
    close(np.mean(result.observation_cov[:, -1], 0), 1.25 * np.eye(2), 0.015)
    close(np.mean(result.process_cov[:, -1], 0), 0.44 * np.eye(2), 0.01)


@pytest.mark.parametrize("dtype", ["f8", pytest.param("f4", marks=pytest.mark.exhaustive)])
def test_default_rule_recovers_the_truth_and_follows_a_change(dtype):
    rng, half = np.random.default_rng(1), 3000
    truth = np.repeat([[1.0, 2.0], [4.0, 4.0]], half, 0)
    noise = rng.normal(size=(12, 2 * half, 2)) * np.sqrt(truth)
    y = noise[..., 0].cumsum(1) + noise[..., 1]
    y[rng.random(y.shape) < 0.05] = np.nan
    units = np.array([1, 1, 1, 1, 1e-6])[:, None, None, None]
    starts = np.array([[10, 20], [0.1, 0.2], [10, 0.2], [0.1, 20], [1e-11, 2e-11]], dtype)
    q, r = starts.T[..., None, None, None]
    model = model_of(1.0, q, 1.0, r, kf.Diffuse())
    result = kf.adaptive_filter(model, (units * y[..., None]).astype(dtype))
    assert result.process_cov.dtype == dtype and not result.status.any()
    found = np.concatenate([result.process_cov[..., 0], result.observation_cov[..., 0]], -1)
    for t in (half - 1, -1):
        ratio = found[:4, :, t] / truth[t]
        np.testing.assert_allclose(ratio.mean(1), 1, atol=0.15)
        assert ratio.min() > 0.5 and ratio.max() < 2
    np.testing.assert_allclose(found[4] * 1e12, found[0], rtol=1e-9 if dtype == "f8" else 1e-2)


@pytest.mark.slow
def test_default_rule_learns_full_matrices():
    rng, decay = np.random.default_rng(2), np.array([0.9, -0.8])
    q, r = np.array([[1.0, 0.5], [0.5, 2.0]]), np.array([[2.0, -0.6], [-0.6, 1.0]])
    w, v = (rng.multivariate_normal([0, 0], cov, (6, 4000)) for cov in (q, r))
    y = np.stack([lfilter([1], [1, -a], w[..., i]) for i, a in enumerate(decay)], -1) + v
    y[rng.random(y.shape) < 0.05] = np.nan
    off = np.array([10, 0.1])[:, None, None, None] * np.eye(2)
    model = model_of(np.diag(decay), off, np.eye(2), off[::-1], kf.Gaussian(0.0, 5.0))
    result = kf.adaptive_filter(model, y, forgetting=1.0)
    for found, truth in ((result.process_cov, q), (result.observation_cov, r)):
        found = np.asarray(found)
        np.testing.assert_allclose(found[:, :, -1].mean(1), [truth] * 2, atol=0.12)
        assert np.linalg.eigvalsh(found).min() > 0


@pytest.mark.slow
def test_gradient_with_one_covariance_held():
    y = np.array([0.3, 2.0, np.nan, -1.0, 0.5, 3.0])

    def run(settings):
        model = model_of(0.8, 1.5, 1.0, kf.Free(settings[0]), kf.Gaussian(0.0, 1.0))
        result = kf.adaptive_filter(model, y, forgetting=settings[1])
        return result.log_likelihood, result.process_cov

    both, at = jax.jit(jax.value_and_grad(run, has_aux=True)), np.array([2.0, 0.9])
    (_, held), gradient = both(at)
    assert (np.asarray(held) == 1.5).all()
    wanted = [(both(at + h)[0][0] - both(at - h)[0][0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    close(gradient, wanted, 1e-7)


def test_fading_memory_matches_filterpy():
    case = oracle.random_case(0, varying=False, gaps=0)
    case = {k: x for k, x in case.items() if k not in "bdD"}
    case["y"][3], factors = np.nan, np.array([0.8, 1.0])
    model = oracle.to_model(case, before=True)
    result = jax.device_get(
        kf.fading_filter(model, case["y"], forgetting=factors, inputs=case["u"])
    )
    peer = FadingKalmanFilter(0.8**-0.5, 3, 2)
    peer.x, peer.P = case["mean"], case["cov"]
    peer.F, peer.Q, peer.H, peer.R, peer.B = (case[k][0] for k in "AQCRB")
    for t, y in enumerate(case["y"]):
        peer.predict(case["u"][t])
        peer.update(None if t == 3 else y)
        close(result.filtered.mean[0, t], peer.x)
        close(result.filtered.cov[0, t], peer.P)
    close(result.log_likelihood[1], oracle.posterior(case, before=True).log_likelihood)


def test_bad_calls_name_the_cause():
    level, y = model_of(1.0, 1.0, 1.0, 1.0, kf.Diffuse()), np.zeros(3)
    with pytest.raises(ValueError, match="give only one"):
        kf.adaptive_filter(level, y, window=3, forgetting=0.9)
    with pytest.raises(ValueError, match="window must be at least 2"):
        kf.adaptive_filter(level, y, window=1)
    with pytest.raises(ValueError, match="cannot also be adapted"):
        kf.adaptive_filter(model_of(1.0, kf.PerStep(y), 1.0, 1.0, kf.Diffuse()), y)
    with pytest.raises(ValueError, match="forgetting must be"):
        kf.fading_filter(level, y, forgetting=0.0)


@pytest.mark.parametrize(
    ("q", "r", "adapts"),
    [
        (1.0, None, (False, True)),
        pytest.param(None, 1.0, (True, False), marks=pytest.mark.exhaustive),
        pytest.param(1.0, 1.0, (True, True), marks=pytest.mark.exhaustive),
    ],
)
def test_a_sum_of_components_adapts_the_noise_that_it_marks(q, r, adapts):
    model = kf.components.Level(q) + kf.components.Noise(r)
    result = kf.adaptive_filter(model, [0.0, 9.0, -7.0, 12.0], window=3)
    assert (result.process_cov[-1, 0, 0] != 1, result.observation_cov[-1, 0, 0] != 1) == adapts
