"""The programs in examples/ recover what they should."""

import pathlib
import runpy
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import kfjax as kf

pytestmark = pytest.mark.slow


def example(name):
    path = pathlib.Path(__file__).parents[2] / "examples" / f"{name}.py"
    return SimpleNamespace(**runpy.run_path(str(path)))


def test_a_network_learns_the_noise_through_the_filter():
    program = example("learned_noise")
    with jax.enable_x64(False):
        grid = np.linspace(-0.8, 0.8, 5, dtype=np.float32)
        np.testing.assert_allclose(
            program.variance(program.train(), grid), np.exp(2 * grid), rtol=0.15
        )


@pytest.mark.exhaustive
def test_a_network_trained_through_the_smoother_does_as_well_as_the_true_sensor():
    program = example("through_the_smoother")
    with jax.enable_x64(False):
        data = program.make_data(series=32, length=50)
        losses, best = program.train(data), program.loss(program.true_sensor, data)
    assert losses[0] > 1.3 * best and losses[-1] < 1.02 * best


def test_nuts_matches_the_posterior_on_a_grid():
    program = example("bayesian_nile")
    step, noise = np.meshgrid(np.linspace(1, 130, 40), np.linspace(60, 190, 40))
    model = program.local_level(step[..., None, None], noise[..., None, None])
    density = (
        kf.log_likelihood(model, kf.datasets.nile())
        - (step / 100) ** 2 / 2
        - (noise / 300) ** 2 / 2
    )
    weights, draws = np.exp(density - density.max()), program.sample()
    for name, grid in (("step_sd", step), ("noise_sd", noise)):
        assert (
            abs(draws[name].mean() - np.average(grid, weights=weights)) < 0.25 * draws[name].std()
        )


def test_minibatches_recover_the_pooled_model():
    model = example("minibatch").train()
    found = [model.transition, model.process_cov, model.observation_cov]
    np.testing.assert_allclose(found, [0.8, 1.0, 0.5], atol=0.04)


@pytest.mark.exhaustive
def test_pooled_variances_are_recovered_and_forecast():
    program = example("pooled_variances")
    y, later = program.make_data()
    posterior = program.sample(y)
    np.testing.assert_allclose(posterior["typical"].mean(0), program.TYPICAL, rtol=0.3)
    low, high = np.percentile(program.forecast(posterior, y, 12), [5, 95], axis=0)
    assert 0.85 < np.mean((low < later) & (later < high)) < 0.95


def test_a_kalman_vae_learns_the_swing_and_fills_in_hidden_frames():
    program = example("kalman_vae")
    with jax.enable_x64(False):
        vae = program.train(jax.device_put(program.make_videos(0, 256)[0]))
        found, held = program.errors(vae)
    assert found < program.NOISE < held / 3
    assert abs(np.angle(np.linalg.eigvals(vae.transition)).max() - 0.4) < 0.02
