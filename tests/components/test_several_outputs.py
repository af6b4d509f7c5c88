"""Counts of several outputs against a dense Laplace approximation, and sensors against a grid."""

import grid
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from selection import in_ci

import kfjax as kf
from kfjax.components import (
    Binomial,
    Component,
    DynamicFactor,
    NegativeBinomial,
    Poisson,
    StudentT,
)

pytestmark = pytest.mark.slow

LOADINGS, MEAN = np.array([0.5, 0.3, -0.4]), np.array([1.0, 0.5, 0.0])
SIZES = np.random.default_rng(0).integers(3, 9, (9, 3)).astype(float)  # the last row is ahead
Y = np.random.default_rng(1).binomial(SIZES[:8].astype(int), 0.6).astype(float)
Y[2] = Y[4, 1] = Y[0, 0] = np.nan
# The component, SciPy's law for a size n and a signal s, and the slope and curvature of log p.
COUNTS = {
    "poisson": (
        Poisson,
        lambda n, s: stats.poisson(n * np.exp(s)),
        lambda y, n, mean: (y - mean, mean),
    ),
    "negative_binomial": (
        lambda n: NegativeBinomial(0.25, exposure=n),
        lambda n, s: stats.nbinom(4, 4 / (4 + n * np.exp(s))),
        lambda y, n, mean: (4 * (y - mean) / (4 + mean), 4 * mean * (4 + y) / (4 + mean) ** 2),
    ),
    "binomial": (
        Binomial,
        lambda n, s: stats.binom(n.astype(int), special.expit(s)),
        lambda y, n, mean: (y - mean, mean * (1 - mean / n)),
    ),
}


def factor(noise_variances=0.0):
    terms = {"loadings": LOADINGS[:, None], "coefficients": 0.7, "mean": MEAN}
    return DynamicFactor(3, noise_variances=noise_variances, **terms)


def dense(name):
    """The factor's mode and covariance, with one step ahead, and the Laplace value."""
    _, law, slopes = COUNTS[name]
    y = np.vstack([Y, np.full(3, np.nan)])
    prior = 0.7 ** abs(np.subtract.outer(range(9), range(9))) / (1 - 0.7**2)
    seen, y, f = ~np.isnan(y), np.nan_to_num(y), np.zeros(9)
    for _ in range(30):
        given = law(SIZES, MEAN + f[:, None] * LOADINGS)
        slope, weight = (seen * x for x in slopes(y, SIZES, given.mean()))
        cov = np.linalg.inv(np.linalg.inv(prior) + np.diag(weight @ LOADINGS**2))
        f = f + cov @ (slope @ LOADINGS - np.linalg.solve(prior, f))
    joint = given.logpmf(y)[seen].sum() + stats.multivariate_normal(cov=prior).logpdf(f)
    return f, cov, joint + np.linalg.slogdet(2 * np.pi * cov)[1] / 2


@pytest.mark.parametrize("name", in_ci(COUNTS, "negative_binomial"))
def test_counts_are_smoothed_and_forecast(name):
    (part, law, _), (mode, cov, value) = COUNTS[name], dense(name)
    model = factor() + part(SIZES[:8])
    found = kf.smooth(model, Y)
    assert_allclose(found.smoothed.mean[:, 0], mode[:8], atol=1e-8)
    assert_allclose(found.smoothed.cov[:, 0, 0], np.diag(cov)[:8], rtol=1e-7)
    assert_allclose(found.log_likelihood, value, rtol=1e-9)

    ahead, z = kf.forecast(model.with_exposure(SIZES), Y, 1).observation, np.linspace(-9, 9, 401)
    given = law(SIZES[8], MEAN + (mode[8] + z[:, None] * cov[8, 8] ** 0.5) * LOADINGS)
    weights, means = special.softmax(-z * z / 2), given.mean()
    between = np.cov(means.T, aweights=weights, ddof=0)
    assert_allclose(ahead.mean[0], weights @ means, rtol=1e-6)
    assert_allclose(ahead.cov[0], between + np.diag(weights @ given.var()), rtol=1e-4)
    for end, p in zip(ahead.interval(0.9), (0.05, 0.95), strict=True):
        assert (weights @ given.cdf(end[0] - 1) < p).all()
        assert (weights @ given.cdf(end[0]) >= p).all()


def test_draws_given_counts_have_the_laplace_law():
    mode, cov, _ = dense("poisson")
    model = factor() + Poisson(SIZES[:8])
    draws = kf.sample_posterior(model, Y, jax.random.key(0), draws=4000)[..., 0]
    white = np.linalg.solve(np.linalg.cholesky(cov[:8, :8]), (draws - mode[:8]).T)
    assert_allclose(white.mean(1), 0, atol=4 / 4000**0.5)
    assert_allclose(np.cov(white), np.eye(8), atol=4 / 2000**0.5)


def test_a_part_with_noise_of_its_own_is_named():
    with pytest.raises(ValueError, match=r"noise of its own.*noise_variances=0\.0"):
        kf.smooth(factor(noise_variances=0.3) + NegativeBinomial(0.25, exposure=SIZES[:8]), Y)


class ThreeSensors(Component):
    def build(self):
        terms = {"transition": 1.0, "process_cov": 0.09, "observation_cov": 0.0}
        return kf.StateSpaceModel(**terms, observation=np.ones((3, 1)), initial=kf.Diffuse())


SENSORS = ThreeSensors() + StudentT(0.5)


def readings(place, value):
    rng = np.random.default_rng(1)
    y = 0.3 * rng.normal(size=(30, 1)).cumsum(0) + 0.5 * rng.standard_t(4, (30, 3))
    y[12, 1], y[place] = np.nan, value
    return y


@pytest.mark.parametrize("value", [50, 1e9])
@pytest.mark.parametrize(
    "place", [np.s_[0, 0], np.s_[:, 0], np.s_[10:, 2]], ids=["first", "stuck", "sticks"]
)
def test_two_sensors_outvote_a_third(place, value):
    y = readings(place, value)
    exact, smoothed = grid.student_t(y, 0.09, 0.5, within=(-5, 5)), kf.smooth(SENSORS, y)
    assert_allclose(smoothed.log_likelihood, exact.log_likelihood, atol=0.05)
    for found, law, deviations, ratio in (
        (smoothed.smoothed, exact.smoothed, 0.05, 1.2),
        (kf.filter(SENSORS, y).filtered, exact.filtered, 0.3, 2),
    ):
        mean, variance = exact.moments(law)
        assert_allclose((found.mean[:, 0] - mean) / variance**0.5, 0, atol=deviations)
        assert_allclose(np.log(found.cov[:, 0, 0] / variance), 0, atol=np.log(ratio))


def test_a_sensor_stuck_beyond_all_precision_gets_a_status():
    assert kf.smooth(SENSORS, readings(np.s_[:, 0], 1e30)).status == kf.Status.NO_MODE


@pytest.mark.exhaustive
def test_several_draws_under_student_t():
    y = readings(np.s_[0, 0], 50)
    exact = grid.student_t(y, 0.09, 0.5, within=(-5, 5))
    mean, variance = exact.moments(exact.smoothed)
    draws = kf.sample_posterior(SENSORS, y, jax.random.key(0), draws=1000)[..., 0]
    white = (draws - mean) / variance**0.5
    assert_allclose(white.mean(0), 0, atol=0.15)
    assert_allclose(white.std(0), 1, atol=0.12)
