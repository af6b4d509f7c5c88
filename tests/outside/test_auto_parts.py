"""The parts of "auto" that need no filter."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from kfjax._auto import counts, running
from kfjax._auto.adjusting import echo
from kfjax._auto.adjusting.closures import closed_phases
from kfjax._auto.cycles import Season


def test_running_statistics_against_pandas():
    rng = np.random.default_rng(0)
    z = np.where(rng.random((3, 40)) < 0.2, np.nan, rng.normal(size=(3, 40)))
    table = pd.DataFrame(z.T)
    assert_allclose(running.quantile(z, 0.8)[:, 0], table.quantile(0.8, interpolation="midpoint"))
    filled = table.interpolate(limit_direction="both")
    assert_allclose(running.interpolated(z).T, filled)
    medians = running.running_median(filled.T.to_numpy(), 7).T
    assert_allclose(medians[3:-3], filled.rolling(7, center=True).median()[3:-3])


@pytest.mark.parametrize("period", [7, 12])
def test_detrending_leaves_a_season_whole_to_both_ends(period):
    season = np.resize(np.arange(period) - (period - 1) / 2, 40)
    assert_allclose(
        running.without_trend((3 * np.arange(40) + season)[None], period)[0], season, atol=1e-9
    )


def test_the_phases_of_a_year_of_days_are_its_dates():
    days = pd.date_range("1990-01-01", "2040-12-31")
    steps = (days - pd.Timestamp("2000-03-01")).days.to_numpy(float)
    phases = Season(365.25, 1, 1).cells(steps[None], np.zeros(1, int)).phase[0]
    dates = days.strftime("%m-%d").str.replace("02-29", "02-28")
    assert len(set(zip(dates, phases, strict=True))) == len(set(phases)) == 365


def weekly_closures(y):
    cells = Season(7, 1, 1).cells(np.indices(y.shape)[1] * 1.0, np.zeros(len(y), int))
    return closed_phases(y, cells, 1)


def test_only_zeros_that_are_no_accident_close_a_day():
    t = np.arange(140)
    sundays, weekends, lately = t % 7 == 6, t % 7 >= 5, (t % 7 == 6) & (t > 70)
    found = weekly_closures(1.0 * ~np.array([sundays, weekends, lately, sundays & (t < 130)]))
    assert [np.flatnonzero(x).tolist() for x in found] == [[6], [5, 6], [6], []]
    assert not weekly_closures(1.0 * (t < np.arange(140)[:, None])).any()  # products that ended
    rates = np.geomspace(0.02, 3, 1000)[:, None]
    sparse = np.random.default_rng(0).poisson(rates, (1000, 140)).astype(float)
    assert weekly_closures(sparse).any(1).mean() < 0.01


def test_the_echo_of_a_seasonal_autoregression():
    z = np.random.default_rng(0).normal(size=(400, 24))
    for cycle in range(1, 400):
        z[cycle] += 0.8 * z[cycle - 1]
    weights, noise = echo.fit_echo(z.reshape(1, -1), 24, z.size)
    assert_allclose([*weights[0], *noise], [0.8, 0, 23 / 24], atol=0.04)
    found, added = echo.echo(z.reshape(1, -1), 24, weights, noise, 48)
    assert_allclose(found[0, -24:], weights.sum() * found[0, -48:-24])
    assert_allclose(added[0, [23, 24]], [0, 0.64], atol=0.05)


def test_the_negative_binomial_law_against_scipy():
    mean, dispersion = np.meshgrid([1e-3, 0.3, 4, 900], [1.001, 2, 50])
    own, law = (
        counts.Counts(mean, mean * dispersion),
        stats.nbinom(mean / (dispersion - 1), 1 / dispersion),
    )
    for level in (0.025, 0.501, 0.975, 0.9999):
        assert_allclose(own.quantile(level), law.ppf(level))
    for y in (0, 1, 7):
        assert_allclose(own.log_probability(np.array(y)), law.logpmf(y), rtol=1e-8)


@pytest.mark.parametrize("dispersion", [1.001, 3])
def test_counts_get_their_rate_and_their_spread(dispersion):
    rng = np.random.default_rng(0)
    exposure = rng.uniform(0.2, 3, (50, 201))
    y = rng.negative_binomial(0.7 * exposure / (dispersion - 1), 1 / dispersion).astype(float)
    law = counts.forecast_counts(y[:, :200], exposure)
    assert_allclose((law.mean / exposure[:, 200:]).mean(), 0.7, rtol=0.05)
    assert_allclose((law.variance / law.mean).mean(), dispersion, rtol=0.1)


def test_counts_get_the_effects_of_regressors_beside_a_level_that_moves():
    rng = np.random.default_rng(0)
    x = np.stack([rng.uniform(2, 3, (20, 600)), rng.random((20, 600)) < 0.1], -1)
    y = rng.poisson(np.exp(x @ [-0.8, 1.0] + 3 + np.sin(np.arange(600) / 100))).astype(float)
    assert_allclose(counts.fit_effects(y, np.ones(y.shape), x).mean(0), [-0.8, 1], atol=0.05)


def test_counts_that_have_died_away_are_not_held_up_by_their_past():
    y = np.random.default_rng(0).poisson(np.where(np.arange(60) < 30, 100, 0.2), (50, 60))
    assert_allclose(counts.forecast_counts(1.0 * y, np.ones((50, 61))).mean.mean(), 0.2, atol=0.1)
