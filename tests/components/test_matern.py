"""`Matern` against the dense Gaussian process."""

import dataclasses

import jax
import mpmath
import numpy as np
import pytest
from oracle import COMPLEX, close, gradient
from scipy import optimize, stats
from selection import covering

import kfjax as kf
from kfjax.components import Level, Matern, Noise, Seasonal

RNG = np.random.default_rng(0)
# Intervals from a millionth of the lengthscale to thousands of it, and a time that repeats.
TIMES = np.r_[0, 0, 1e-6, 1e-3, 1 + RNG.exponential(0.7, 24).cumsum(), 5e3, 5e3 + 1]
Y = np.where(np.arange(30) == 9, np.nan, np.sin(TIMES) + 0.3 * RNG.normal(size=30))
NEW = np.array([7.0, -2.0, TIMES[12], 5e3 + 4, 0.5])
GIVEN = {"variance": np.array(1.5), "lengthscale": np.array(2.0), "noise": np.array(0.1)}


def kernel(a, b, order, variance, lengthscale):
    s = np.sqrt(2 * order) * np.abs(np.subtract.outer(a, b)) / lengthscale
    return variance * np.exp(-s) * (1 + (order > 1) * s + (order > 2) * s**2 / 3)


def dense(order, variance, lengthscale, noise, times=TIMES, y=Y):
    t, y = times[~np.isnan(y)], y[~np.isnan(y)]
    cov = kernel(t, t, order, variance, lengthscale) + noise * np.eye(len(t))
    return -0.5 * (COMPLEX.linalg.slogdet(2 * np.pi * cov)[1] + y @ np.linalg.solve(cov, y))


def model_of(order, variance, lengthscale, noise, times=TIMES):
    return Matern(times, order, variance, lengthscale) + Noise(noise)


@covering(order=[0.5, 1.5, 2.5], quick=[2.5], slow=[0.5, 1.5])
def test_likelihood_and_gradient(order):
    value, slopes = jax.jit(
        jax.value_and_grad(lambda x: kf.log_likelihood(model_of(order, **x), Y))
    )(GIVEN)
    close(value, dense(order, **GIVEN).real)
    jax.tree.map(close, slopes, gradient(lambda x: dense(order, **x), GIVEN))


def test_the_noise_between_close_times_keeps_its_digits():
    intervals = np.geomspace(1e-7, 30, 12)
    found = Matern(np.r_[0, intervals].cumsum(), 2.5, 1.0, 5**0.5).build().process_cov.value
    with mpmath.workdps(30):  # the response to a shock is s^2 exp(-s) / 2
        exact = [mpmath.gammainc(5, 0, 2 * x, regularized=True) for x in intervals]
    np.testing.assert_allclose(found[1:, 0, 0], np.array(exact, float), rtol=1e-12)


def test_predictions_of_a_sum_with_an_unknown_mean():
    model = Level(0.0) + Matern(TIMES, 0.5, 0.3, 9.0, name="slow") + model_of(1.5, **GIVEN)
    found, seen = kf.predict_at(model, np.stack([Y, -Y])[..., None], NEW), ~np.isnan(Y)

    def both(a, b):
        return kernel(a, b, 0.5, 0.3, 9.0) + kernel(a, b, 1.5, 1.5, 2.0)

    t = TIMES[seen]  # as in ordinary kriging
    bordered = np.block([[both(t, t) + 0.1 * np.eye(29), np.ones((29, 1))], [np.ones(29), 0]])
    cross = np.c_[both(NEW, t), np.ones(5)]
    weights = np.linalg.solve(bordered, np.r_[Y[seen], 0])
    close(found.signal.mean[..., 0], [cross @ weights, -cross @ weights])
    close(
        found.signal.std[0, :, 0] ** 2, 1.8 - (cross.T * np.linalg.solve(bordered, cross.T)).sum(0)
    )
    close(found.components["slow"].mean[0, :, 0], kernel(NEW, t, 0.5, 0.3, 9.0) @ weights[:-1])


def test_a_forecast_takes_later_times():
    model, later = model_of(2.5, **GIVEN), TIMES[-1] + np.array([0.5, 2.0])
    with pytest.raises(ValueError, match=r"matern.times covers 30 steps.*with_times"):
        kf.forecast(model, Y, 2)
    found, t = kf.forecast(model.with_times(np.r_[TIMES, later]), Y, 2).observation, TIMES[-2:]
    weights = np.linalg.solve(kernel(t, t, 2.5, 1.5, 2.0) + 0.1 * np.eye(2), Y[-2:])
    close(found.mean[:, 0], kernel(later, t, 2.5, 1.5, 2.0) @ weights)


@pytest.mark.slow
def test_float32_keeps_the_intervals_of_unix_times():
    with jax.enable_x64(False):
        model = Matern(1.7e9 + TIMES, 2.5, 1.0, 2.0)
        model = dataclasses.replace(model, variance=1.5) + Noise(0.1)
        value, found = kf.log_likelihood(model, Y), kf.predict_at(model, Y, 1.7e9 + NEW).signal.mean
    close(value, dense(2.5, **GIVEN).real, 1e-5)
    t, y = TIMES[~np.isnan(Y)], Y[~np.isnan(Y)]
    weights = np.linalg.solve(kernel(t, t, 2.5, 1.5, 2.0) + 0.1 * np.eye(29), y)
    close(found[:, 0], kernel(NEW, t, 2.5, 1.5, 2.0) @ weights, 1e-5)


@pytest.mark.slow
def test_fits_reach_the_dense_optimum_in_any_units_of_time():
    t = np.sort(RNG.uniform(0, 40, 100))
    y = RNG.multivariate_normal(np.zeros(100), kernel(t, t, 1.5, 2.0, 3.0) + 0.1 * np.eye(100))
    best = optimize.minimize(lambda x: -dense(1.5, *np.exp(x), t, y).real, np.zeros(3))
    units = np.array([1e-6, 1e7])
    fit = kf.fit(Matern(units[:, None] * t) + Noise(), y)
    assert fit.converged.all()
    close(fit.log_likelihood, -best.fun, 1e-8)
    close(fit.params["matern.lengthscale"] / units, np.exp(best.x[1]), 1e-4)


@pytest.mark.slow
def test_two_processes_part_and_reach_the_dense_optimum():
    t = np.linspace(0, 100, 200)
    y = 5 * np.sin(t / 10) + np.sin(2 * t) + 0.1 * RNG.normal(size=200)

    def loss(x):
        cov = (
            kernel(t, t, 1.5, *np.exp(x[:2]))
            + kernel(t, t, 1.5, *np.exp(x[2:]))
            + np.eye(200) / 100
        )
        return -stats.multivariate_normal.logpdf(y, cov=cov)

    fit = kf.fit(Matern(t) + Matern(t) + Noise(0.01), y)
    close(fit.log_likelihood, -optimize.minimize(loss, np.log([1, 1, 20, 20])).fun, 1e-7)


def test_traced_whole_times_keep_their_intervals_and_dates_are_refused():
    times = np.int32([0, 7, 20]) + 1_700_000_000
    with jax.enable_x64(False):
        close(jax.jit(lambda t: Matern(t)._intervals)(times), [0, 7, 13])
    with pytest.raises(TypeError, match="timedelta64"):
        Matern(times.astype("timedelta64[s]"))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Matern([0, 2, 1]), "np.argsort"),
        (lambda: Matern([0, np.nan]), "repeat its last time"),
        (lambda: Matern([0, 1], 2), "0.5, 1.5 or 2.5"),
        (lambda: Matern([0, 1], lengthscale=-1.0), "must lie between"),
        (lambda: Matern([0, 1], lengthscale=0), "above zero"),
        (lambda: kf.predict_at(Matern(TIMES) + Matern(2 * TIMES), Y, NEW), "the same times"),
        (lambda: kf.predict_at(Matern(TIMES), Y[1:], NEW), "30 times, but y has 29"),
        (lambda: kf.predict_at(Matern(TIMES) + Level(1.0), Y, NEW), "level goes by rows"),
        (lambda: kf.predict_at(Matern(TIMES) + Seasonal(4), Y, NEW), "seasonal goes by rows"),
    ],
)
def test_bad_input_names_the_fix(call, words):
    with pytest.raises(ValueError, match=words):
        call()
