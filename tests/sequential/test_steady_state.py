"""The steady state, the constant-gain filter, and planning before any data."""

import jax
import numpy as np
import oracle
import pytest
from oracle import close
from scipy.linalg import solve_discrete_are

import kfjax as kf


def model_of(a, q, c, r, **terms):
    terms = {"initial": kf.Diffuse()} | terms
    return kf.StateSpaceModel(
        transition=a, process_cov=q, observation=c, observation_cov=r, **terms
    )


def scalar_root(a, q, c, r):
    """The positive root of G^2 + (R (1 - A^2) / C^2 - Q) G - Q R / C^2."""
    half = (q - r * (1 - a**2) / c**2) / 2
    return half + (half**2 + q * r / c**2) ** 0.5


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("f8", 1e-12), pytest.param("f4", 2e-5, marks=pytest.mark.slow)]
)
def test_scalar_closed_forms(dtype, tolerance):
    solvable = [
        (1, 1, 1, 1),
        (1, 1e-8, 1, 1),
        (1, 1e8, 1, 1),
        (0.5, 2, 3, 4),
        (-2, 1, 0.5, 3),
        (2, 0, 1, 1),
        (1, 1e-6, 1e-4, 1e-14),
        (0.5, 1, 1, 0),
    ]
    others = [(1, 0, 1, 1), (0.5, 3, 0, 1), (1, 1, 0, 1), (2, 1, 0, 1), (1, 0, 0, 1), (1, -1, 1, 1)]
    steady = kf.steady_state(model_of(*np.array(solvable + others, dtype).T[..., None, None]))
    assert steady.gain.dtype == dtype
    cov, gain = np.ravel(steady.predicted_cov), np.ravel(steady.gain)
    a, q, c, r = np.array(solvable).T
    g = scalar_root(a, q, c, r)
    np.testing.assert_allclose(cov[:8], g, rtol=tolerance)
    np.testing.assert_allclose(gain[:8], g * c / (c**2 * g + r), rtol=tolerance)
    filtered = np.ravel(steady.filtered_cov)[:7]
    np.testing.assert_allclose(filtered, (g * r / (c**2 * g + r))[:7], rtol=10 * tolerance)
    close([cov[0], gain[0]], [1.618034, 0.618034], 1e-6)
    close(cov[8:10], [0, 4], tolerance)
    failures = [kf.Status.NO_STEADY_STATE] * 3 + [kf.Status.INVALID_COVARIANCE]
    assert steady.status.tolist() == [0] * 10 + failures
    assert np.isnan(cov[10:]).all()


def test_matrices_match_scipy_in_any_units():
    rng = np.random.default_rng(0)
    a, c = rng.normal(size=(40, 3, 3)), rng.normal(size=(40, 2, 3))
    joint = oracle.random_cov(rng, 5, 40)
    joint[1:8, :3], joint[1:8, :, :3] = 0, 0
    # Detectable but not observable; a slow trend; a trend with no noise; a hidden unit root.
    a[2], c[2, :, 2], joint[2] = np.diag([1.5, -1.0, 0.9]), 0, np.eye(5)
    a[3:5], c[3:5] = np.eye(3) + np.eye(3, k=1), [[1, 0, 0], [1, 0, 0]]
    joint[3] = np.diag([0, 0, 1e-8, 1, 1])
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    a[5], c[5], joint[5] = turn @ np.diag([0.5, 2, 1]) @ turn.T, turn.T[:2], np.eye(5)
    # A non-invertible MA(1), seen twice with no noise.
    a[6], c[6], joint[6] = np.eye(3, k=1), c[3], np.outer(*[[1, 2, 0, 0, 0]] * 2)
    units = np.array([1e-9, 1, 1e7, 1e5, 1e-6])
    a[7], c[7] = a[0] * units[:3, None] / units[:3], c[0] * units[3:, None] / units[:3]
    joint[7] = joint[0] * np.outer(units, units)
    q, s, r = joint[:, :3, :3], joint[:, :3, 3:], joint[:, 3:, 3:]

    steady = jax.device_get(kf.steady_state(model_of(a, q, c, r, cross_cov=s)))
    for i in [0, 1, 2, 3, *range(8, 40)]:
        total = r[i] + c[i] @ s[i] + s[i].T @ c[i].T
        p = solve_discrete_are(a[i].T, c[i].T, q[i], total, s=a[i] @ s[i])
        innovation = c[i] @ p @ c[i].T + total
        gain = (p @ c[i].T + s[i]) @ np.linalg.inv(innovation)
        close(steady.predicted_cov[i], p, 1e-8)
        close(steady.gain[i], gain, 1e-8)
        close(steady.innovation_cov[i], innovation, 1e-8)
        close(steady.filtered_cov[i], p - gain @ innovation @ gain.T, 1e-7)
    close(steady.predicted_cov[4], np.zeros((3, 3)))
    close(steady.innovation_cov[6], np.full((2, 2), 4.0))
    close(steady.predicted_cov[7] / np.outer(units[:3], units[:3]), steady.predicted_cov[0])
    assert np.flatnonzero(steady.status).tolist() == [5]
    assert "no steady state" in steady.message[5]


@pytest.mark.slow
def test_first_and_second_derivatives():
    def ours(terms):
        return kf.steady_state(model_of(*terms)).predicted_cov[0, 0]

    def derivatives(function):
        both = jax.vmap(lambda x: jax.jvp(jax.grad(function), (x,), (x,)))
        return jax.jit(both)(np.array([[1.3, 0.7, 0.8, 2.0], [1.0, 1e-8, 1.0, 1.0]]))

    wanted = derivatives(lambda terms: scalar_root(*terms))
    np.testing.assert_allclose(derivatives(ours), wanted, rtol=1e-7)


def test_constant_gain_is_the_settled_filter():
    case = oracle.random_case(0, varying=False, cross=True, gaps=0)
    steady = kf.steady_state(oracle.to_model(case))
    case["cov"] = np.asarray(steady.filtered_cov)
    result = kf.constant_gain_filter(
        oracle.to_model(case, before=True), case["y"], inputs=case["u"]
    )
    for t in range(7):
        close(result.filtered_mean[t], oracle.posterior(case, upto=t + 1, before=True).mean[t])
        ahead = oracle.posterior(case, upto=t, before=True)
        close(result.predicted_mean[t], ahead.mean[t])
        close(result.innovation_mean[t], case["y"][t] - ahead.output_mean[t])


def test_random_walk_plus_noise_is_exponential_smoothing():
    y, weights = np.array([1.0, 3.0, np.nan, 2.0]), np.array([0.618034, 0.2])
    model = model_of(1.0, 1.0, 1.0, 1.0, initial=kf.Gaussian(5.0, 1.0))
    result = kf.constant_gain_filter(model, y, gain=weights[:, None, None])
    level = np.full(2, 5.0)
    for t, value in enumerate(y):
        level = level if np.isnan(value) else (1 - weights) * level + weights * value
        close(result.filtered_mean[:, t, 0], level)


def test_covariance_path_is_that_of_any_data():
    case = oracle.random_case(1)
    path = kf.covariance_path(oracle.to_model(case), 7, observed=~np.isnan(case["y"]))
    for t in range(7):
        close(path.filtered_cov[t], oracle.posterior(case, upto=t + 1).cov[t])
        close(path.predicted_cov[t], oracle.posterior(case, upto=t).cov[t])
        close(path.innovation_cov[t], oracle.posterior(case, upto=t).output_cov[t])


def test_sample_size():
    model = model_of(1.0, 0.0, 1.0, 4.0, initial=kf.Gaussian(0.0, 1.0))
    with pytest.warns(RuntimeWarning, match="1 of 3 intervals"):
        assert kf.sample_size(model, [[0.1], [2.0], [0.01]]).tolist() == [1533, 0, -1]


def test_bad_calls_name_the_cause():
    level = model_of(1.0, 1.0, 1.0, 1.0)
    with pytest.raises(ValueError, match=r"process_cov is a kf\.PerStep"):
        kf.steady_state(model_of(1.0, kf.PerStep(np.ones(3)), 1.0, 1.0))
    with pytest.raises(ValueError, match="gain must have shape"):
        kf.constant_gain_filter(level, [1.0], gain=[0.1, 0.2])
    with pytest.raises(ValueError, match="observed must be booleans"):
        kf.covariance_path(level, 3, observed=[1.0, 0.0, 1.0])
    with pytest.raises(ValueError, match="half_width must be positive"):
        kf.sample_size(level, 0.0)
