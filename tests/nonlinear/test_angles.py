"""Outputs and states that wrap, against the linear model in which nothing does."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import kfjax as kf
from kfjax._kernels.angles import followed

A, STEPS = np.array([[1.0, 1.0], [0.0, 1.0]]), 16
TERMS = {"process_cov": kf.Diagonal([1e-3, 1e-4]), "observation_cov": 0.01}
VAGUE = kf.Gaussian([0.5, 0.9], kf.Diagonal([1e4, 0.01]))
Y = 2.5 + 0.9 * np.arange(STEPS) + 0.1 * np.random.default_rng(0).normal(size=STEPS)
Y[5] = np.nan


def wrap(x):
    return (x + np.pi) % (2 * np.pi) - np.pi


def turn(x, u, low):
    """The heading is wrapped into [low, low + 2 pi), or not at all if that is infinite."""
    moved = x[0] + x[1]
    start = jnp.where(jnp.isinf(low), 0, low)
    return jnp.array(
        [jnp.where(jnp.isinf(low), moved, (moved - start) % (2 * np.pi) + start), x[1]]
    )


def compass(x, u, params):
    return jnp.arctan2(jnp.sin(x[0]), jnp.cos(x[0]))


def robot(low=0.0, **changes):
    given = {"transition": turn, "observation": compass, "initial": VAGUE, "params": low}
    settings = {"approximation": kf.Unscented(), "angles": (0,), "state_angles": (0,)}
    return kf.NonlinearModel(**given | TERMS | settings | changes)


def unwrapped():
    return kf.StateSpaceModel(transition=A, observation=[1.0, 0.0], initial=VAGUE, **TERMS)


def by_filterpy(y, noise=0.01):
    """The unwrapped model's predicted, filtered and smoothed laws, and its log-likelihood."""
    peer, steps, total = KalmanFilter(2, 1), [], 0.0
    peer.x, peer.P = np.array(VAGUE.mean), np.diag(VAGUE.cov.value)
    peer.F, peer.Q = A, np.diag(TERMS["process_cov"].value)
    peer.H, peer.R = np.eye(1, 2), noise * np.eye(1)
    for value in y:
        predicted = peer.x, peer.P
        if not np.isnan(value):
            peer.update(value)
            total += peer.log_likelihood
        steps.append((*predicted, peer.x, peer.P))
        peer.predict()
    moments = [np.array(x) for x in zip(*steps, strict=True)]
    return SimpleNamespace(
        predicted=kf.Gaussian(*moments[:2]),
        filtered=kf.Gaussian(*moments[2:]),
        smoothed=kf.Gaussian(*peer.rts_smoother(*moments[2:])[:2]),
        log_likelihood=total,
    )


def same_states(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    assert_allclose(found[..., 0], wrap(expected[..., 0]), atol=1e-8)
    assert_allclose(found[..., 1:], expected[..., 1:], atol=1e-8)


def same_law(found, expected):
    same_states(found.mean, expected.mean)
    assert_allclose(found.cov, expected.cov, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("approximation", "dtype", "tolerance"),
    [
        (kf.Unscented(), "f4", 1e-3),
        pytest.param(kf.Unscented(2, 0, 1, iterations=2), "f8", 1e-9, marks=pytest.mark.exhaustive),
        pytest.param(kf.Extended(), "f8", 1e-9, marks=pytest.mark.exhaustive),
    ],
)
def test_two_compasses_under_priors_of_any_width(approximation, dtype, tolerance):
    variances, readings = np.geomspace(1, 1e6, 40), np.array([[1.0, 1.1], [3.1, 3.2], [-3.1, -3.3]])
    model = kf.NonlinearModel(
        transition=np.eye(3, dtype=dtype),
        process_cov=0.0,
        observation=lambda x, u, params: jnp.array([compass(x, u, params), x[0] % (2 * np.pi)]),
        observation_cov=0.02,
        initial=kf.Gaussian(0.0, (variances[:, None, None, None] * np.eye(3)).astype(dtype)),
        approximation=approximation,
        angles=(0, 1),
    )
    found = kf.filter(model, wrap(readings[:, None]).astype(dtype)).filtered
    gain, middle = (variances / (variances + 0.01))[:, None], readings.mean(1)
    # Either way round is as near, for readings on both sides of half a turn.
    errors = [np.abs(found.mean[..., 0, 0] - gain * x) for x in (middle, wrap(middle))]
    assert np.minimum(*errors).max() < tolerance
    assert_allclose(found.cov[..., 0, 0, 0], 0.01 * gain + 0 * middle, rtol=tolerance)


def test_two_compasses_under_a_diffuse_start():
    model = robot(
        transition=1.0,
        process_cov=0.0,
        observation=np.ones((2, 1)),
        initial=kf.Diffuse(),
        angles=(0, 1),
    )
    assert_allclose(kf.filter(model, [[3.0, 3.2 - 2 * np.pi]]).filtered.mean[0, 0], 3.1)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_bearing_less_a_heading_is_followed_along_any_move(dtype):
    """The first moves start at the sensor, and the first of those go straight back."""
    rng = np.random.default_rng(1)
    start, moves = rng.normal(size=(2, 3, 1, 400))
    moves *= 10 ** rng.uniform(-2, 3.5, size=400)
    start[:2, :, :20], moves[1, :, :10] = 0, 0
    moves[2, :, :200], moves[:2, :, 200:300] = 0, 0
    moves[:, :, 300:] = rng.normal(size=(3, 1, 100)) * np.array([0.3, 0.3, 100])[:, None, None]

    def bearing(x):
        return jnp.arctan2(x[1], x[0])

    def seen(x):
        return wrap(bearing(x) - x[2])[None]

    start, moves = start.astype(dtype), moves.astype(dtype)
    found = jax.jit(lambda way: followed(lambda d: seen(start + d) - seen(start), way, (0,)))(moves)
    turned, expected = found[0] + moves[2], bearing(start + moves) - bearing(start)
    assert_allclose(wrap(turned - expected), 0, atol=2e-3)
    assert np.abs(turned).max() < np.pi + 2e-3


every_wrapping = pytest.mark.parametrize("low", [-np.pi, 0.0, np.inf])


@every_wrapping
def test_the_filter_agrees_with_the_unwrapped_model(low):
    found, expected = kf.filter(robot(low), wrap(Y)), by_filterpy(Y)
    same_law(found.predicted, expected.predicted)
    same_law(found.filtered, expected.filtered)
    assert_allclose(found.innovation.mean[:, 0], Y - expected.predicted.mean[:, 0], atol=1e-8)
    assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-9)


@pytest.mark.slow
@every_wrapping
def test_streams_the_smoother_and_forecasts_agree_with_the_unwrapped_model(low):
    model, y, expected = robot(low), wrap(Y), by_filterpy(Y)
    belief = kf.Gaussian(VAGUE.mean, np.diag(VAGUE.cov.value))
    for row in y[:-1]:
        belief = kf.predict(model, kf.update(model, belief, row))
    same_law(belief, jax.tree.map(lambda x: x[-1], expected.predicted))

    same_law(kf.smooth(model, y).smoothed, expected.smoothed)
    found = kf.forecast(model, y[:8], 8)
    ahead = by_filterpy(np.where(np.arange(STEPS) < 8, Y, np.nan)).predicted
    same_law(found.state, jax.tree.map(lambda x: x[8:], ahead))
    same_states(found.observation.mean, ahead.mean[8:, :1])


@pytest.mark.slow
@every_wrapping
def test_draws_agree_with_the_unwrapped_model(low):
    model, linear, key = robot(low, approximation=kf.Extended()), unwrapped(), jax.random.key(0)
    same_states(kf.sample_posterior(model, wrap(Y), key), kf.sample_posterior(linear, Y, key))
    found, expected = kf.simulate(model, key, STEPS), kf.simulate(linear, key, STEPS)
    same_states(found.state, expected.state)
    same_states(found.observation, expected.observation)


@pytest.mark.slow
def test_the_iterated_square_root_smoother():
    found = kf.smooth(robot(approximation=kf.Extended(iterations=2)), wrap(Y), form="sqrt")
    same_law(found.smoothed, by_filterpy(Y).smoothed)


@pytest.mark.exhaustive
def test_a_fit_follows_the_unwrapped_gradient():
    def loss(variance):
        return -by_filterpy(Y, variance).log_likelihood

    found = kf.fit(robot(observation_cov=kf.Free(0.1)), wrap(Y))
    best = minimize_scalar(loss, bounds=(1e-4, 1), options={"xatol": 1e-9}).x
    assert found.converged
    assert_allclose(found.params["observation_cov"], best, rtol=1e-4)


def test_bad_places_are_named():
    for places in ((-1,), (0.5,), (True, False), "heading"):
        with pytest.raises(ValueError, match="state_angles are places among the states"):
            robot(state_angles=places)
    with pytest.raises(ValueError, match="state_angles must be below the model's 2 states"):
        kf.filter(robot(state_angles=(2,)), Y)
