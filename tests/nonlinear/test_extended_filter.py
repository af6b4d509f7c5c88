"""The extended filter and smoother, against filterpy and hand-written Jacobians."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from oracle import close
from scipy.stats import multivariate_normal

import kfjax as kf

Q, R = np.array([[0.01, 0.004], [0.004, 0.03]]), np.array([[0.1, 0.02], [0.02, 0.2]])
MEAN, COV = np.array([1.0, 0.0]), 0.2 * np.eye(2)


def swing(x, u, params, xp=jnp):
    return xp.array([x[0] + 0.1 * x[1], x[1] - params["pull"] * xp.sin(x[0]) + u[0]])


def look(x, u, params, xp=jnp):
    return xp.array([xp.sin(x[0]), x[0] * x[1]])


def pendulum(pull=0.9, dtype="f8"):
    q, r, mean, cov, pull = (np.asarray(x, dtype) for x in (Q, R, MEAN, COV, pull))
    return kf.NonlinearModel(
        transition=swing,
        process_cov=q,
        observation=look,
        observation_cov=r,
        initial=kf.Before(kf.Gaussian(mean, cov)),
        params={"pull": pull},
    )


def observations():
    rng, x, y = np.random.default_rng(0), MEAN, []
    inputs = 0.1 * rng.normal(size=(20, 1))
    for u in inputs:
        x = swing(x, u, {"pull": 0.9}, np) + rng.multivariate_normal([0, 0], Q)
        y.append(look(x, u, None, np) + rng.multivariate_normal([0, 0], R))
    y[5] = [np.nan, np.nan]
    return np.array(y), inputs


def by_filterpy(y, inputs, pull=0.9):
    """Each step's (Jacobian, predicted law, filtered law), and the log-likelihood."""
    peer, steps, total = ExtendedKalmanFilter(2, 2), [], 0.0
    peer.x, peer.P, peer.Q, peer.R = MEAN, COV, Q, R
    peer.predict_x = lambda u: setattr(peer, "x", swing(peer.x, u, {"pull": pull}, np))
    for row, u in zip(y, inputs, strict=True):
        peer.F = np.array([[1, 0.1], [-pull * np.cos(peer.x[0]), 1]])
        peer.predict(u)
        predicted = peer.x, peer.P
        if not np.isnan(row[0]):
            peer.update(
                row,
                lambda x: np.array([[np.cos(x[0]), 0], [x[1], x[0]]]),
                lambda x: look(x, None, None, np),
            )
            total += multivariate_normal.logpdf(peer.y, cov=peer.S)
        steps.append((peer.F, predicted, (peer.x, peer.P)))
    return steps, total


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("f8", 1e-10), pytest.param("f4", 2e-5, marks=pytest.mark.exhaustive)]
)
def test_filter_matches_filterpy(dtype, tolerance):
    y, inputs = observations()
    series = np.stack([y, y + 0.1, np.where(y > 0.5, np.inf, y)]).astype(dtype)
    result = kf.extended_filter(pendulum(dtype=dtype), series, inputs=inputs.astype(dtype))
    assert result.filtered.cov.dtype == dtype
    assert result.status.tolist() == [0, 0, kf.Status.INFINITE_DATA]
    result = jax.device_get(result)
    for i, shift in enumerate((0, 0.1)):
        steps, total = by_filterpy(y + shift, inputs)
        close(result.log_likelihood[i], total, tolerance)
        for t, (_, predicted, filtered) in enumerate(steps):
            close(result.predicted.mean[i, t], predicted[0], tolerance)
            close(result.filtered.mean[i, t], filtered[0], tolerance)
            close(result.filtered.cov[i, t], filtered[1], tolerance)


def test_smoother_is_the_extended_rts_recursion():
    y, inputs = observations()
    result = jax.device_get(kf.extended_smooth(pendulum(), y, inputs=inputs))
    steps, _ = by_filterpy(y, inputs)
    mean, cov = steps[-1][2]
    for t in reversed(range(len(y) - 1)):
        (jacobian, ahead, _), filtered = steps[t + 1], steps[t][2]
        gain = filtered[1] @ jacobian.T @ np.linalg.inv(ahead[1])
        close(result.lag_one_cov[t], cov @ gain.T)
        mean = filtered[0] + gain @ (mean - ahead[0])
        cov = filtered[1] + gain @ (cov - ahead[1]) @ gain.T
        close(result.smoothed.mean[t], mean)
        close(result.smoothed.cov[t], cov)


@pytest.mark.slow
def test_gradient_goes_through_the_jacobians():
    y, inputs = observations()
    arrays, rest = eqx.partition(pendulum(), eqx.is_array)
    gradient = jax.jit(
        jax.grad(lambda a: kf.log_likelihood(eqx.combine(a, rest), y, inputs=inputs))
    )
    wanted = (by_filterpy(y, inputs, 0.9 + 1e-6)[1] - by_filterpy(y, inputs, 0.9 - 1e-6)[1]) / 2e-6
    close(gradient(arrays).params["pull"], wanted, 1e-7)


def test_bad_models_name_the_cause():
    y, inputs = observations()
    terms = {f.name: getattr(pendulum(), f.name) for f in dataclasses.fields(pendulum()) if f.repr}
    for changes, error, words in [
        ({"initial": kf.Diffuse()}, TypeError, "linearises about its mean"),
        ({"process_cov": kf.PerStep(np.ones(20))}, TypeError, "Pass its values in inputs"),
        ({"transition": lambda x: x}, TypeError, r"three arguments: \(x, u, params\)"),
        ({"transition": lambda x, u, p: x[0]}, ValueError, r"must return shape \(2,\)"),
        ({"process_cov": np.eye(3)}, ValueError, r"initial\.mean must have shape"),
        ({"observation_cov": -R}, ValueError, "observation_cov is not positive semi-definite"),
    ]:
        with pytest.raises(error, match=words):
            kf.extended_smooth(kf.NonlinearModel(**terms | changes), y, inputs=inputs)
