"""Unscented and iterated filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose
from scipy import optimize, stats

import kfjax as kf

A = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
Q, R = 0.01 * np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(2)), np.diag([0.25, 1e-3])


def drag(x, u=None, params=None):
    return A @ x - 0.02 * jnp.array([0, 0, 1, 1]) * x * jnp.hypot(x[2], x[3])


def radar(x, u=None, params=None):
    return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


f, h = jax.jit(drag), jax.jit(radar)


def tracker(start=(20.0, 5.0, 0.5, 1.0), **options):
    terms = {"transition": drag, "observation": radar, "observation_cov": kf.Diagonal(np.diag(R))}
    initial = kf.Gaussian(np.array(start), np.diag([4, 4, 0.1, 0.1]))
    return kf.NonlinearModel(**terms | options, process_cov=Q, initial=initial)


def simulated(model, seed):
    rng, rows = np.random.default_rng(seed), []
    x = rng.multivariate_normal(model.initial.mean, model.initial.cov)
    for _ in range(12):
        rows.append(rng.multivariate_normal(h(x), R))
        x = rng.multivariate_normal(f(x), Q)
    return np.array(rows)


@pytest.fixture(scope="module")
def y():
    found = simulated(tracker(), 0)
    found[4] = np.nan
    return found


@pytest.mark.parametrize(
    ("settings", "form"),
    [
        pytest.param((1, 2, 0), "joseph", marks=pytest.mark.exhaustive),
        ((1, 0, 0), "joseph"),
        pytest.param((0.3, 2, -1), "sqrt", marks=pytest.mark.slow),
    ],
)
def test_against_filterpy(y, settings, form):
    model, points = (
        tracker(approximation=kf.Unscented(*settings)),
        MerweScaledSigmaPoints(4, *settings),
    )
    peer = UnscentedKalmanFilter(4, 2, 1.0, h, lambda x, dt: f(x), points)
    peer.x, peer.P, peer.Q, peer.R = *map(np.array, (model.initial.mean, model.initial.cov)), Q, R
    means, covs, total = [], [], 0
    for t, row in enumerate(y):
        if t:
            peer.predict()
        if not np.isnan(row).any():
            # It would otherwise use the points from before the process noise.
            peer.sigmas_f = points.sigma_points(peer.x, peer.P)
            peer.update(row)
            total += peer.log_likelihood
        means.append(peer.x.copy())
        covs.append(peer.P.copy())
    found = kf.smooth(model, y, form=form)
    assert_allclose(found.log_likelihood, total, rtol=1e-8)
    expected = peer.rts_smoother(np.array(means), np.array(covs))
    assert_allclose(found.smoothed.mean, expected[0], atol=1e-8)
    assert_allclose(found.smoothed.cov, expected[1], atol=1e-8)


def unscented_transform(f, mean, cov, noise):
    """With alpha = 1, beta = 2 and kappa = 0: the mean and covariance of f, and Cov(x, f)."""
    n = len(mean)
    moves = np.sqrt(n) * np.linalg.cholesky(cov).T
    moves = np.vstack([moves, -moves])
    values = np.array([f(mean + move) for move in moves])
    errors, central = values - values.mean(0), f(mean) - values.mean(0)
    spread = errors.T @ errors / (2 * n) + 2 * np.outer(central, central) + noise
    return values.mean(0), spread, moves.T @ errors / (2 * n)


def plain_filter(y, noise=R):
    """Each row's predicted moments of the state and the outputs, and the log-likelihood."""
    start = tracker().initial
    mean, cov, laws, total = np.array(start.mean), np.array(start.cov), [], 0.0
    for row in y:
        seen, spread, cross = unscented_transform(h, mean, cov, noise)
        laws.append((mean, cov, seen, spread))
        if not np.isnan(row).any():
            total += stats.multivariate_normal.logpdf(row, seen, spread)
            gain = cross @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (row - seen), cov - gain @ cross.T
        mean, cov, _ = unscented_transform(f, mean, cov, Q)
    return laws, total


def test_forecasts_against_a_plain_unscented_filter(y):
    laws, _ = plain_filter(np.vstack([y, np.full((6, 2), np.nan)]))
    ahead = kf.forecast(tracker(approximation=kf.Unscented()), y, 6)
    found = ahead.state.mean, ahead.state.cov, ahead.observation.mean, ahead.observation.cov
    for a, b in zip(found, zip(*laws[-6:], strict=True), strict=True):
        assert_allclose(a, np.array(b), rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_the_gradient_against_a_plain_unscented_filter(y):
    def value(scale):
        model = tracker(approximation=kf.Unscented(), observation_cov=scale * R)
        return kf.log_likelihood(model, y)

    below, at, above = (plain_filter(y, (1.5 + step) * R)[1] for step in (-1e-4, 0, 1e-4))
    assert_allclose(
        jax.jit(jax.value_and_grad(value))(1.5), [at, (above - below) / 2e-4], rtol=1e-6
    )


@pytest.mark.exhaustive
def test_against_dynamax_with_its_gradient(y):
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    start, y = tracker().initial, jnp.asarray(y[:4])

    def theirs(scale):
        given = ParamsNLGSSM(start.mean, start.cov, drag, Q, radar, scale * R)
        return unscented_kalman_filter(given, y, UKFHyperParams(1.0, 2.0, 1.0)).marginal_loglik

    def ours(scale):
        model = tracker(approximation=kf.Unscented(kappa=1), observation_cov=scale * R)
        return kf.log_likelihood(model, y)

    found, expected = (jax.jit(jax.value_and_grad(f))(1.5) for f in (ours, theirs))
    assert_allclose(found, expected, rtol=1e-4)  # it adds 1e-9 to a diagonal


SINGULAR = kf.Gaussian(np.ones(4), kf.Diagonal([1, 0, 2, 0]))
DIFFUSE_AND_SINGULAR = [kf.Diffuse(2), kf.Gaussian(np.ones(2), kf.Diagonal([2, 0]))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "initial"),
    [
        (kf.smooth, DIFFUSE_AND_SINGULAR),
        *(
            pytest.param(verb, initial, marks=pytest.mark.exhaustive)
            for verb in (kf.smooth, kf.disturbances)
            for initial in (kf.Diffuse(), SINGULAR)
        ),
    ],
)
def test_on_a_linear_model_it_is_the_kalman_filter(y, verb, initial):
    c, shared = np.eye(4)[:2], {"process_cov": Q, "observation_cov": R, "initial": initial}
    functions = {"transition": lambda x, u, p: A @ x, "observation": lambda x, u, p: x[:2]}
    model = kf.NonlinearModel(**functions, **shared, approximation=kf.Unscented(iterations=2))
    linear = kf.StateSpaceModel(transition=A, observation=c, **shared)
    found, expected = (jax.tree.leaves(verb(x, y)) for x in (model, linear))
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, rtol=1e-6, atol=1e-8)


def test_iterating_finds_the_posterior_mode():
    model = kf.NonlinearModel(
        transition=1.0,
        process_cov=0.0,
        observation=lambda x, u, params: x**3,
        observation_cov=0.1,
        initial=kf.Gaussian(1.0, 1.0),
        approximation=kf.Extended(iterations=20),
    )
    mode = optimize.brentq(lambda x: 3 * x**2 * (8 - x**3) / 0.1 - (x - 1), 1, 3)
    assert_allclose(kf.filter(model, [8.0]).filtered.mean, [[mode]], rtol=1e-10)
    assert_allclose(kf.update(model, kf.start(model), 8.0).mean, [mode], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "approximation", [pytest.param(kf.Extended(), marks=pytest.mark.exhaustive), kf.Unscented()]
)
def test_a_target_behind_the_radar_is_tracked_as_one_in_front(approximation):
    start = np.array([20.0, -4.0, 0.0, 1.0])
    front, behind = (tracker(x, approximation=approximation, angles=(1,)) for x in (start, -start))
    y = np.array(kf.simulate(front, jax.random.key(1), 12, draws=3).observation)
    turned = y - [0, np.pi] * np.sign(y)
    assert (np.abs(np.diff(turned[..., 1])).max(1) > 6).all()
    expected, found = kf.filter(front, y), kf.filter(behind, turned)
    assert_allclose(found.filtered.mean, -expected.filtered.mean, atol=1e-8)
    assert_allclose(found.innovation.mean, expected.innovation.mean, atol=1e-8)
    assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-8)


@pytest.fixture(scope="module")
def path():
    return jax.device_get(kf.simulate(tracker(), jax.random.key(2), 20, draws=200))


def test_simulation_has_the_models_noises(path):
    x, y = path.state.reshape(-1, 4), path.observation
    shocks = (path.state[:, 1:] - jax.vmap(jax.vmap(f))(path.state[:, :-1])).reshape(-1, 4)
    assert_allclose(np.cov(shocks.T), Q, atol=7e-4)
    assert_allclose((y.reshape(-1, 2) - jax.vmap(h)(x)).var(0), np.diag(R), rtol=0.07)


@pytest.mark.exhaustive
def test_a_pooled_fit_finds_the_noises(path):
    free = tracker(approximation=kf.Unscented(), observation_cov=kf.Diagonal(kf.Free([1.0, 0.01])))
    fit = kf.fit(free, path.observation[:50], pool=True)
    assert fit.converged
    assert_allclose(fit.params["observation_cov"], np.diag(R), rtol=0.15)


def test_bad_settings_are_named(y):
    with pytest.raises(ValueError, match="angles must be below the model's 2 outputs"):
        kf.filter(tracker(angles=(2,)), y)
    with pytest.raises(TypeError, match=r"kf\.Extended\(\) or kf\.Unscented\(\)"):
        tracker(approximation="ukf")
    with pytest.raises(ValueError, match="alpha must be positive"):
        kf.Unscented(alpha=0)
