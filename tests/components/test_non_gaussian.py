"""Counts, against dense Newton steps, a grid, quadrature and SciPy's laws."""

import functools

import commands
import grid
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from selection import in_ci

import kfjax as kf
from kfjax._kernels.non_gaussian import families
from kfjax.components import (
    ARIMA,
    Binomial,
    Level,
    NegativeBinomial,
    Noise,
    Poisson,
    Seasonal,
    StudentT,
    Trend,
)

Y = np.array([3, 0, 1, np.nan, 7, 2, 0, 0, 4, 30, 5, 2])
SEEN, EXPOSURE = ~np.isnan(Y), np.linspace(0.5, 2, 12)
# The component for a parameter p, SciPy's law for a signal s, and log p in JAX less constants.
CASES = {
    "poisson": (
        lambda p, **k: Poisson(p, **k),
        lambda p, s: stats.poisson(p * np.exp(s)),
        lambda p, y, s: y * s - p * jnp.exp(s),
    ),
    "negative_binomial": (
        lambda p, **k: NegativeBinomial(p, **k),
        lambda p, s: stats.nbinom(1 / p, 1 / (1 + p * np.exp(s))),
        lambda p, y, s: y * s - (y + 1 / p) * jnp.log1p(p * jnp.exp(s)),
    ),
    "binomial": (
        lambda p, **k: Binomial(30, **k),
        lambda p, s: stats.binom(30, special.expit(s)),
        lambda p, y, s: y * s - 30 * jax.nn.softplus(s),
    ),
    "student_t": (
        lambda p, **k: StudentT(8 * p, **k),
        lambda p, s: stats.t(4, s, np.sqrt(4 * p)),
        None,
    ),
}
COUNTS = [name for name in CASES if name != "student_t"]


def log_density(law, y):
    return law.logpmf(y) if hasattr(law.dist, "logpmf") else law.logpdf(y)


@functools.partial(jax.jit, static_argnums=0)
def derivatives(name, p, s):
    slope = jax.grad(lambda s: (SEEN * CASES[name][2](p, np.nan_to_num(Y), s)).sum())
    return jax.jvp(slope, (s,), (np.ones(12),))


def dense(name, q, p):
    """The mode of a random walk with a flat start, its variances, and the Laplace value."""
    law, steps, y = CASES[name][1], np.diff(np.eye(12), axis=0), np.nan_to_num(Y)
    prior, s = steps.T @ steps / q, np.ones(12)
    for _ in range(200):
        gradient, curvature = map(np.asarray, derivatives(name, p, s))
        weight = -curvature
        s = s + np.clip(np.linalg.solve(prior + np.diag(weight), gradient - prior @ s), -1, 1)
    joint = log_density(law(p, s), y)[SEEN].sum() + stats.norm(0, q**0.5).logpdf(steps @ s).sum()
    precision = prior + np.diag(weight)
    # A diffuse state's density is 1 / sqrt(2 pi).
    value = joint + 5.5 * np.log(2 * np.pi) - 0.5 * np.linalg.slogdet(precision)[1]
    return s, np.diag(np.linalg.inv(precision)), value


def pair(first, second):
    """The tests of smoothing all take two series, and so share their programs."""
    return np.stack([first, second])[..., None]


def after_gaps(y):
    """The forecasts all take 140 rows. Gaps before its data tell a diffuse level nothing."""
    return np.r_[np.full(140 - len(y), np.nan), y]


@pytest.mark.parametrize("name", COUNTS)
def test_the_mode_and_the_laplace_value_forwards_and_backwards(name):
    mode, variances, value = dense(name, 0.3, 0.6)
    found = jax.device_get(kf.smooth(Level(0.3) + CASES[name][0](0.6), pair(Y, Y[::-1])))
    assert (found.status == kf.Status.OK).all()
    assert_allclose(found.smoothed.mean[..., 0], [mode, mode[::-1]], atol=1e-8)
    assert_allclose(found.smoothed.cov[..., 0, 0], [variances, variances[::-1]], rtol=1e-7)
    assert_allclose(found.log_likelihood, value, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", in_ci(COUNTS, "negative_binomial"))
def test_the_gradient_of_the_laplace_value(name):
    def value(x):
        return kf.log_likelihood(Level(x[0]) + CASES[name][0](x[1]), Y)

    x = np.array([0.3, 0.6])
    changes = [dense(name, *x + h)[2] - dense(name, *x - h)[2] for h in 1e-5 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(value))(x), np.array(changes) / 2e-5, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.slow
def test_forecasts_are_those_of_the_predictive_law(name):
    part, law, _ = CASES[name]
    found = kf.forecast(Level(0.3) + part(0.6), after_gaps(Y), 3).observation
    mode, variances, _ = dense(name, 0.3, 0.6)
    z = np.linspace(-9, 9, 4001)
    given, weights = (
        law(0.6, mode[-1] + z * np.sqrt(variances[-1] + 0.9)),
        special.softmax(-z * z / 2),
    )
    mean = weights @ given.mean()
    assert_allclose(found.mean[2], mean, rtol=1e-6)
    assert_allclose(found.cov[2], weights @ (given.var() + given.mean() ** 2) - mean**2, rtol=1e-6)
    for end, p in zip(found.interval(0.9), (0.05, 0.95), strict=True):
        assert weights @ given.cdf(end[2, 0] - 1) < p <= weights @ given.cdf(end[2, 0])


@pytest.mark.slow
@pytest.mark.parametrize("name", in_ci(COUNTS, "negative_binomial"))
def test_importance_sampling_against_quadrature(name):
    y, cov = np.array([0.0, 2.0]), 4 * np.array([[1, 0.5], [0.5, 1]])
    points, (part, law, _) = np.linspace(-14, 12, 521), CASES[name]
    s, p = np.stack(np.meshgrid(points, points), -1), 1.0
    joint = stats.multivariate_normal(cov=cov).pdf(s) * np.exp(log_density(law(p, s), y).sum(-1))
    exact = np.log(integrate.trapezoid(integrate.trapezoid(joint, points), points))
    signal = ARIMA((1, 0, 0), ar=[0.5], variance=3.0)
    plain, sampled = (kf.log_likelihood(signal + part(p, draws=n), y) for n in (0, 32000))
    assert abs(sampled - exact) < 0.004 < abs(plain - exact) < 0.1


@functools.cache
def runs_of_zeros(name):
    """Each model and series, with the exact means: smoothed, and one step ahead.

    From the mode alone, those were from 1.5 to a million times too high.
    """
    (part, law, _), runs = CASES[name], []
    for variance, zeros in [(0.1, 30), (0.1, 120), (0.5, 30), (0.5, 120)]:
        y = np.r_[np.resize([3.0, 5, 2, 6], 140 - zeros), np.zeros(zeros)]
        exact = grid.on_grid(
            np.r_[y, np.nan], variance, lambda y, s: law(0.3, s).pmf(y), -60, 12, 0.1
        )
        means = exact.smoothed @ law(0.3, exact.levels).mean()
        runs.append((Level(variance) + part(0.3), y, means[:-1], means[-1]))
    return runs


@pytest.mark.parametrize("name", COUNTS)
def test_forecasts_stay_sound_after_a_long_run_of_zeros(name):
    for model, y, _, exact in runs_of_zeros(name):
        ahead = kf.forecast(model, y, 3)
        assert ahead.status == kf.Status.OK
        assert 0.67 < ahead.observation.mean[0, 0] / exact < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", in_ci(COUNTS, "poisson"))
def test_smoothed_and_filtered_means_stay_sound_after_a_long_run_of_zeros(name):
    for model, y, smoothed, ahead in runs_of_zeros(name):
        ratios = np.r_[
            kf.decompose(model, y).expected.mean[-20:, 0] / smoothed[-20:],
            -kf.filter(model, np.r_[y[1:], 0]).innovation.mean[-1] / ahead,
        ]
        assert ratios.min() > 0.67 and ratios.max() < 1.5


@pytest.mark.slow
def test_padding_does_not_move_the_mean_after_a_run_of_zeros():
    y, model = np.r_[np.resize([3.0, 5, 2, 6], 20), np.zeros(120)], Level(0.5) + Poisson()
    padded = kf.forecast(model, np.r_[y, np.full(1000, np.nan)], 3, origin="last_observed")
    assert_allclose(padded.observation.mean, kf.forecast(model, y, 3).observation.mean, rtol=1e-6)


@pytest.mark.slow
def test_a_trend_that_has_run_down_forecasts_few_counts():
    """Its mode is far too low for damped steps to climb back from."""
    y = np.r_[np.resize([30.0, 50, 20, 6], 80), np.zeros(60)]
    ahead = kf.forecast(Trend(0.1, 1e-3) + Poisson(), y, 1)
    assert ahead.status == kf.Status.OK and 1e-4 < ahead.observation.mean.item() < 2 / 60


@pytest.mark.parametrize("size", [3e6, 1e11])
def test_the_densities_of_huge_counts_keep_their_digits(size):
    s, count = np.log(size) + np.array([-3, -1e-5, 0, 0.2, 25]), np.array(size)
    with mpmath.workdps(40):
        exact = [
            [size * x - (size + 20) * mpmath.log(20 + mpmath.exp(x)) for x in map(mpmath.mpf, s)],
            [size * (x - 2 * mpmath.log(size + mpmath.exp(x))) for x in map(mpmath.mpf, s)],
        ]
        exact = np.array([[float(x - row[2]) for x in row] for row in exact])
    found = families.NegativeBinomial(np.array(1.0), np.array(0.05)).kernel(count, s)
    assert_allclose(found, exact[0], rtol=1e-12, atol=1e-12)
    found = families.Binomial(2 * count).kernel(count, s - s[2])
    assert_allclose(found, exact[1], rtol=1e-9, atol=1e-12)


@pytest.mark.exhaustive
def test_fits_converge_on_counts_of_any_size():
    rng, sizes = np.random.default_rng(0), np.array([1e4, 3e6, 1e9, 1e12])[:, None, None]
    y = rng.poisson(sizes * rng.gamma(20, 1 / 20, (4, 140, 1)))
    fit = kf.fit(Level() + NegativeBinomial(), y)
    assert fit.converged.all()
    assert_allclose(fit.params["negative_binomial.dispersion"], 0.05, rtol=0.3)


def test_the_filter_sees_no_later_data_and_is_near_the_smoother():
    model, y = Level(0.05) + Poisson(), 10 * Y + 5
    found, cut = (kf.filter(model, after_gaps(x)) for x in (y, np.r_[y[:6], np.zeros(6)]))
    found, cut, t = *jax.device_get((found, cut)), 5 - len(y)
    assert_allclose(found.filtered.mean[: t + 1], cut.filtered.mean[: t + 1], rtol=1e-12)
    before, variance = found.predicted.mean[t, 0], found.predicted.cov[t, 0, 0]
    mode = optimize.brentq(lambda s: 25 - np.exp(s) - (s - before) / variance, -5, 9)
    assert_allclose(found.filtered.mean[t, 0], mode, rtol=1e-10)
    assert_allclose(found.innovation.mean[t, 0], 25 - np.exp(before + variance / 2), rtol=1e-10)
    smoothed = kf.smooth(model, pair(y, y))
    assert_allclose(found.filtered.mean[-1], smoothed.smoothed.mean[0, -1], atol=0.05)
    assert_allclose(found.log_likelihood, smoothed.log_likelihood[0], rtol=1e-10)


@pytest.mark.exhaustive
def test_an_exposure_for_each_step():
    model, rate = Level(0.0) + Poisson(EXPOSURE), np.nansum(Y) / EXPOSURE[SEEN].sum()
    parts = kf.decompose(model, Y)
    assert_allclose(parts.components["level"].mean, np.log(rate), rtol=1e-9)
    expected = EXPOSURE * rate * np.exp(0.5 / np.nansum(Y))
    assert_allclose(parts.expected.mean[:, 0], expected, rtol=1e-9)
    with pytest.raises(ValueError, match="with_exposure"):
        kf.forecast(model, Y, 1)
    ahead = kf.forecast(model.with_exposure([*EXPOSURE, 20]), Y, 1)
    assert_allclose(ahead.observation.mean, 10 * expected[-1], rtol=1e-9)


@pytest.mark.slow
def test_a_fit_finds_the_peak_and_bad_series_spoil_no_neighbour():
    # A table is padded to this shape, so the test of the command line shares the programs.
    y = np.full((4, 32, 1), np.nan)
    y[:, :12, 0] = Y, 0 * Y, Y - 1, Y / 2
    fit = kf.fit(Level() + Poisson(), y)
    assert [kf.Status(x).name for x in fit.status.tolist()] == ["OK"] * 2 + ["NOT_COUNTS"] * 2
    best = optimize.minimize_scalar(lambda q: -dense("poisson", q, 1.0)[2], bounds=(0.1, 9))
    assert_allclose(fit.params["level.variance"][0], best.x, rtol=1e-4)
    bend = np.diff([dense("poisson", best.x + h, 1.0)[2] for h in (-1e-3, 0, 1e-3)], 2) / 1e-6
    errors = kf.standard_errors(fit, y)
    assert_allclose(errors.std["level.variance"][0], (-bend[0]) ** -0.5, rtol=1e-3)
    summary = kf.summarize(fit, y)  # the diffuse level is a second parameter
    assert_allclose(summary.criteria.aic[0], 2 * best.fun + 4, rtol=1e-8)
    assert_allclose(summary.criteria.bic[0], 2 * best.fun + 2 * np.log(11), rtol=1e-8)
    assert_allclose(summary.errors.std["level.variance"][0], (-bend[0]) ** -0.5, rtol=1e-3)
    assert "4 series, 2 converged" in str(summary) and "2 NOT_COUNTS" in str(summary)
    ahead = kf.forecast(fit, y, 2, origin="last_observed").observation
    assert 0 < ahead.mean[1].max() < 0.2 and ahead.interval(0.9)[1][1].max() <= 1
    assert np.isnan(ahead.mean[2:]).all()


@pytest.mark.slow
def test_a_day_that_never_sells_is_forecast_near_zero():
    y = np.random.default_rng(0).poisson(np.tile([5, 8, 0], 20))
    found = kf.forecast(Level(1e-4) + Seasonal(3, 0.0) + Poisson(), y, 3)
    assert found.status == kf.Status.OK
    assert_allclose(found.observation.mean[:, 0], y.reshape(-1, 3).mean(0), rtol=0.05, atol=0.1)


def test_a_forecast_whose_variance_overflows_says_so():
    assert kf.forecast(Level(300.0) + Poisson(0.6), after_gaps(Y), 3).status == kf.Status.OVERFLOW


def test_a_mode_that_is_not_found_gets_a_status():
    found = kf.smooth(Level(0.3) + Poisson(0.6), pair(Y, 1e300 * Y))
    assert found.status.tolist() == [kf.Status.OK, kf.Status.NO_MODE]
    assert_allclose(found.log_likelihood, [dense("poisson", 0.3, 0.6)[2], np.nan], rtol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_simulation_has_the_law(name):
    part, law, _ = CASES[name]
    start = kf.Gaussian(1.0, 0.0)
    y = kf.simulate(Level(0.0) + part(0.6), jax.random.key(0), 4000, initial=start).observation
    points = law(0.6, 1.0).ppf([0.1, 0.5, 0.9])
    assert_allclose((y <= points).mean(0), law(0.6, 1.0).cdf(points), atol=0.025)


@pytest.mark.slow
def test_large_counts_in_float32():
    y = np.round(1e5 * np.exp(0.1 * np.sin(np.arange(50.0))))
    precise = kf.log_likelihood(Level(0.01) + NegativeBinomial(1e-4), y)
    with jax.enable_x64(False):
        found = kf.log_likelihood(Level(0.01) + NegativeBinomial(1e-4), y)
    assert_allclose(np.asarray(found), precise, rtol=1e-3)


@pytest.mark.exhaustive
def test_tables_take_counts():
    table = pd.DataFrame({"ds": range(12), "y": Y})
    found = kf.tables.forecast("level(0.3)+poisson(0.6)", table, 3, levels=[0.9])
    law = kf.forecast(Level(0.3) + Poisson(0.6), after_gaps(Y), 3).observation
    assert_allclose(
        found[["mean", "lower_90", "upper_90"]], np.hstack([law.mean, *law.interval(0.9)])
    )
    mode, variances, _ = dense("poisson", 0.3, 0.6)
    smoothed = kf.tables.smooth("level(0.3)+poisson(0.6)", table)
    assert_allclose(smoothed["mean"], 0.6 * np.exp(mode + variances / 2), rtol=1e-7)


def test_the_command_line_takes_counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    columns = {"ds": range(12), "sold": Y, "unsold": 0 * Y, "weighed": Y / 2}
    pd.DataFrame(columns).to_csv("in.csv", index=False)
    command = "fit in.csv --model level+poisson --horizon 2 --levels 90 --out out --quiet"
    assert commands.run(*command.split()) == 3
    best = optimize.minimize_scalar(lambda q: -dense("poisson", q, 1.0)[2], bounds=(0.1, 9))
    estimates, ahead = (pd.read_csv(f"out/{x}.csv") for x in ("parameters", "forecasts"))
    assert list(estimates["status"]) == ["OK", "OK", "NOT_COUNTS"]
    assert_allclose(estimates["level.variance"][0], best.x, rtol=1e-4)
    assert_allclose(estimates["log_likelihood"][0], -best.fun, rtol=1e-6)
    mode, variances, _ = dense("poisson", best.x, 1.0)
    means = np.exp(mode[-1] + (variances[-1] + best.x * np.arange(1, 3)) / 2)
    assert_allclose(ahead["mean"][:2], means, rtol=1e-3)


def test_misuse_is_explained():
    model = Level(0.3) + Poisson()
    with pytest.raises(ValueError, match="y must hold counts"):
        kf.forecast(model, after_gaps(Y + 0.5), 3)
    with pytest.raises(ValueError, match="out of range"):
        kf.forecast(Level(0.3) + Poisson(-1.0), after_gaps(Y), 3)
    with pytest.raises(ValueError, match="takes the place of all other noise"):
        model + Noise()
    with pytest.raises(ValueError, match="EM needs Gaussian noise"):
        kf.fit(Level() + Poisson(), Y, method=kf.EM())
    with pytest.raises(TypeError, match="builds no"):
        model.build()
    for verb in (kf.diagnose, kf.impute, kf.disturbances, lambda model, y: kf.start(model)):
        with pytest.raises(TypeError, match="needs Gaussian noise"):
            verb(model, Y)
