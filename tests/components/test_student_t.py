"""Student's t, against a filter on a grid. Most tests share one shape, and so their programs."""

import grid
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import kfjax as kf
from kfjax._kernels.non_gaussian.scale_mixture import read
from kfjax.components import Level, Seasonal, StudentT, Trend

pytestmark = pytest.mark.slow

STEPS = 100


def simulated(variance, df=4.0, seed=0):
    """With noise of variance one."""
    rng = np.random.default_rng(seed)
    noise = np.sqrt((df - 2) / df) * rng.standard_t(df, STEPS)
    return np.cumsum(variance**0.5 * rng.normal(size=STEPS)) + noise


def with_values(y, rows, value):
    y = y.copy()
    y[rows] = value
    return y


Y, MODEL = simulated(0.09), Level(0.09) + StudentT(1.0)


@pytest.mark.parametrize("df", [2.1, 4.0, 30.0])
def test_one_reading_against_quadrature(df):
    for variance, error in [(0.01, 0.5), (0.3, 4), (3, 9), (1e3, 50), (1e4, 500), (0.3, 1e6)]:
        signal, noise, edge = stats.norm(0, variance**0.5), stats.t(df), 12 * variance**0.5
        s = np.linspace(-edge, edge, 40001)
        joint = signal.pdf(s) * noise.pdf(error - s)
        mass, mean, square = (integrate.trapezoid(joint * s**k, s) for k in range(3))
        found = jax.jit(read)(*np.array([error, variance, df]))
        assert_allclose(found.log_density, np.log(mass), atol=2e-3)
        assert_allclose(variance * found.slope, mean / mass, atol=2e-3 * variance**0.5)
        kept = square / mass - (mean / mass) ** 2
        assert_allclose(1 / (1 / variance + found.precision), kept, rtol=5e-3)


@pytest.mark.parametrize("df", [2.5, 4.0, 20.0])
@pytest.mark.parametrize("variance", [0.01, 0.1, 1.0, 10.0])
def test_the_likelihood_and_the_smoother(variance, df):
    y = with_values(simulated(variance, df), [0, 30, 31, 32], np.nan)
    exact, found = (
        grid.student_t(y, variance, 1, df),
        kf.smooth(Level(variance) + StudentT(1.0, df), y),
    )
    mean, variances = exact.moments(exact.smoothed)
    assert found.status == kf.Status.OK
    assert_allclose(found.log_likelihood, exact.log_likelihood, atol=0.15)
    assert np.sqrt(np.mean((found.smoothed.mean[:, 0] - mean) ** 2 / variances)) < 0.05
    assert_allclose(np.mean(found.smoothed.cov[:, 0, 0] / variances), 1, atol=0.05)


@pytest.mark.exhaustive
def test_the_gradient_is_that_of_the_value():
    y, x = with_values(Y, 40, 1e6), np.array([0.3, 0.6, 5.0])

    def model(x):
        return Level(x[0]) + StudentT(x[1], x[2])

    def value(x):
        return float(kf.smooth(model(x.tolist()), y).log_likelihood)

    gradient = jax.jit(jax.grad(lambda x: kf.log_likelihood(model(x), y)))(x)
    changes = [value(x + h) - value(x - h) for h in 1e-5 * np.eye(3)]
    assert_allclose(gradient, np.array(changes) / 2e-5, rtol=1e-5)


def test_asking_for_draws_does_no_harm():
    """Importance weights have no finite variance here, and 256 draws were 0.8 too low."""
    y = simulated(10.0)
    found = kf.smooth(Level(10.0) + StudentT(1.0, draws=256), y).log_likelihood
    assert_allclose(found, grid.student_t(y, 10.0, 1).log_likelihood, atol=0.01)


def test_fits_end_at_the_exact_peak_whatever_the_outliers():
    y = np.stack([simulated(0.1, seed=1), simulated(1.0, seed=2), Y, Y])
    y[2, 0], y[3, 50] = -999, 1e30
    fit = kf.fit(Level() + StudentT(), y[..., None])
    assert fit.converged.all()
    found = np.array([fit.params["level.variance"], fit.params["student_t.variance"]]).T
    for series, own in zip(y, found, strict=True):

        def loss(x, series=series):
            within = np.percentile(series[np.abs(series) < 100], [0, 100])
            return -grid.student_t(series, *np.exp(x), within=within).log_likelihood

        best = optimize.minimize(loss, np.log(own) + 0.3, method="Nelder-Mead", tol=5e-3)
        assert_allclose(own, np.exp(best.x), rtol=0.03)


def test_the_forecast_and_its_interval():
    exact, found = grid.student_t(np.r_[Y, np.nan, np.nan], 0.09, 1), kf.forecast(MODEL, Y, 2)
    mean, variances = exact.moments(exact.filtered)
    assert_allclose(found.observation.mean[:, 0], mean[-2:], atol=0.05 * variances[-3] ** 0.5)
    assert_allclose(found.observation.cov[:, 0, 0], variances[-2:] + 1, rtol=0.01)
    for end, p in zip(found.observation.interval(0.9), (0.05, 0.95), strict=True):
        below = exact.filtered[-1] @ stats.t.cdf(end[1, 0], 4, exact.levels, 0.5**0.5)
        assert_allclose(below, p, atol=5e-3)


@pytest.mark.parametrize("value", [-999, 1e6, 1e15, 9.97e36, 1e300])
@pytest.mark.parametrize("rows", [[0], [1], [60], [99], [0, 1, 2], range(40, 50)])
def test_huge_readings_are_as_good_as_gaps(rows, value):
    y, gaps = (with_values(Y, list(rows), x) for x in (value, np.nan))
    found, wanted = kf.smooth(MODEL, y), kf.smooth(MODEL, gaps)
    assert found.status == kf.Status.OK
    assert_allclose(found.smoothed.mean, wanted.smoothed.mean, atol=0.03)
    assert_allclose(found.smoothed.cov, wanted.smoothed.cov, rtol=0.01)
    # Far out, the density is 12 / error^5 in units of the scale.
    own = np.log(12) - 5 * np.log(abs(value)) + 2 * np.log(0.5)
    assert_allclose(found.log_likelihood, wanted.log_likelihood + len(rows) * own, atol=0.3)
    found, wanted = kf.filter(MODEL, y), kf.filter(MODEL, gaps)
    assert found.status == kf.Status.OK
    assert_allclose(found.filtered.mean[15:], wanted.filtered.mean[15:], atol=0.15)


def test_the_filter_is_near_the_exact_one():
    exact, found = grid.student_t(Y, 0.09, 1), kf.filter(MODEL, Y).filtered
    mean, variances = exact.moments(exact.filtered)
    assert_allclose(found.mean[5:, 0], mean[5:], atol=0.1)
    assert_allclose(np.mean(found.cov[5:, 0, 0] / variances[5:]), 1, atol=0.05)


@pytest.mark.parametrize("size", [5, -10, 20])
def test_the_filter_follows_a_lasting_step_when_the_exact_one_does(size):
    y = Y + size * (np.arange(STEPS) >= 50)
    exact, found = grid.student_t(y, 0.09, 1), kf.filter(MODEL, y)
    mean, level = exact.moments(exact.filtered)[0], np.asarray(found.filtered.mean[:, 0])
    clean = kf.filter(MODEL, Y).filtered.mean[:, 0]
    delays = [np.sum(np.abs(x - clean)[50:] < abs(size) / 2) for x in (level, mean)]
    assert_allclose(*delays, atol=2, rtol=0.25)
    assert_allclose(level[-10:], mean[-10:], atol=0.1)
    assert_allclose(found.log_likelihood, exact.log_likelihood, atol=0.5)
    assert_allclose(
        kf.filter(MODEL, with_values(y, slice(80, None), 0)).filtered.mean[:80, 0], level[:80]
    )


@pytest.mark.exhaustive
def test_bad_readings_in_the_diffuse_start_of_a_trend_and_a_season_in_float32():
    clean = Y + 0.5 * np.arange(STEPS) + np.resize([5, -3, 8, -10], STEPS)
    y = np.stack([clean, *(with_values(clean, *x) for x in [(0, -999), (2, 1e6), (4, 9.97e36)])])
    with jax.enable_x64(False):
        model = Trend(0.09, 1e-4) + Seasonal(4, 0.0) + StudentT(1.0)
        found = kf.filter(model, y[..., None].astype(np.float32))
    assert not np.any(found.status)
    ends = np.asarray(found.filtered.mean[:, -20:])
    assert_allclose(ends[1:], ends[[0, 0, 0]], atol=0.3)


def test_numbers_beyond_any_scale_get_a_status():
    assert kf.smooth(MODEL, 1e200 * Y).status != kf.Status.OK
