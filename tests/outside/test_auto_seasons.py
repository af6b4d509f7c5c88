"""The model "auto" on days and hours."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kfjax as kf

pytestmark = pytest.mark.slow
DAYS = pd.date_range("2021-01-04", "2025-01-18")  # the last row to be fitted is a Sunday
DATES, WEEK = DAYS.strftime("%m-%d"), np.array([0.8, 1, 1, 1, 1.1, 1.3, 1.4])[DAYS.dayofweek]
USUAL, AHEAD = 100 * WEEK * (1 + 0.2 * np.sin(2 * np.pi * DAYS.dayofyear.to_numpy() / 365)), 48
SHOP = USUAL * np.where(DATES == "12-24", 4, 1) * (DATES != "12-25") * (DAYS.dayofweek != 6)
MEANS = {
    "shop": SHOP,
    "shut": USUAL * (DATES != "12-25"),
    "moved": USUAL * np.where(DAYS < "2021-09-01", 0.2, 1),
}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    noisy = {name: x * np.exp(0.03 * rng.normal(size=len(DAYS))) for name, x in MEANS.items()}
    table = pd.DataFrame(noisy | {"parts": rng.poisson(SHOP / 50)}, DAYS)
    table.loc["2023-10-01":"2023-12-15", "shut"] = 0
    return table


@pytest.fixture(scope="module")
def fit(table):
    return kf.tables.fit("auto", table[:-AHEAD])


def forecast(fit, history):
    return kf.tables.forecast(fit, history, AHEAD).set_index("unique_id")


@pytest.mark.parametrize("name", MEANS)
def test_peaks_and_closed_days_survive_and_a_shutdown_does_not(fit, table, name):
    found, actual = forecast(fit, table[:-AHEAD]).loc[name], table[name][-AHEAD:].to_numpy()
    assert_allclose(found["mean"], MEANS[name][-AHEAD:], rtol=0.07)
    assert ((found["lower_95"] <= actual) & (actual <= found["upper_95"])).mean() > 0.85
    assert (found["upper_95"] - found["lower_95"] <= 0.25 * found["mean"]).all()


def test_counts_keep_their_week_and_their_closed_days(fit, table):
    found = forecast(fit, table[:-AHEAD]).loc["parts", "mean"]
    # Two or three small counts cannot show what a single date does.
    is_usual = ~DATES[-AHEAD:].isin(["12-24", "12-25"])
    assert_allclose(found[is_usual], SHOP[-AHEAD:][is_usual] / 50, rtol=0.25)


def test_the_summary_names_the_seasons(fit):
    seasons = "weekly (7 steps, some always zero) and yearly (365.25 steps, some always zero)"
    assert fit.summary.loc[0, ["seasons", "shocks"]].tolist() == [seasons, 0]


def test_a_short_history_keeps_the_seasons_of_the_fit(fit, table):
    found = forecast(fit, table[-AHEAD - 60 : -AHEAD]).loc["shop", "mean"]
    assert_allclose(found, SHOP[-AHEAD:], rtol=0.07)


def test_series_that_have_changed_since_the_fit_are_fitted_again(fit, table):
    history = table[: 14 - AHEAD].astype(float)
    history.iloc[[-15, -8, -1], 0] = 90  # Sundays
    history.iloc[-14:, 2] *= 3
    with pytest.warns(UserWarning, match="Series 'shop', 'moved' changed"):
        found = forecast(fit, history)["mean"]
    assert_allclose(found["shop"].iloc[6], 90, rtol=0.15)
    for name, factor in (("shut", 1), ("moved", 3)):
        assert_allclose(found[name][:7], factor * MEANS[name][14 - AHEAD :][:7], rtol=0.1)


@pytest.mark.exhaustive
def test_smoothing_follows_rows_that_are_older_than_the_recent_ones(fit, table):
    history = table[:-AHEAD].rename(columns={"parts": "new"})
    found = kf.tables.smooth(fit, history).set_index("unique_id")
    assert set(found.loc["new", "status"]) == {"NOT_FITTED"}
    for name, mean in MEANS.items():
        own = found.loc[name, "mean"].to_numpy()
        assert np.quantile(abs(own - mean[: len(own)]) / mean[: len(own)].clip(1), 0.95) < 0.07


def test_regressors_and_an_exposure():
    rng, days = np.random.default_rng(1), DAYS[:240]
    given = {"promoted": rng.random(240) < 0.1, "open": rng.random(240) > 0.05}
    given |= {"ds": days, "visitors": rng.integers(20, 60, 240)}
    mean = given["visitors"] * WEEK[:240] * (1 + 2 * given["promoted"]) * given["open"]
    rates = {"few": 0.04, "many": 50}
    table = pd.concat(
        pd.DataFrame({"unique_id": k, "y": rng.poisson(x * mean), **given})
        for k, x in rates.items()
    )
    past, future = table[table["ds"] < days[-AHEAD]], pd.DataFrame(given)[-AHEAD:]
    fit = kf.tables.fit("auto", past, regressors=["promoted", "open"], exposure="visitors")
    found = kf.tables.forecast(fit, past, AHEAD, future=future).set_index("unique_id")["mean"]
    assert len(fit.shocks) == 0 and not mean[-AHEAD:].all()
    assert_allclose(found["many"], 50 * mean[-AHEAD:], rtol=0.03)
    assert_allclose(found["few"], 0.04 * mean[-AHEAD:], rtol=0.3, atol=0.2)


@pytest.mark.parametrize("last", ["2024-03-30", "2024-04-01", "2024-10-26", "2024-10-28"])
def test_office_hours_follow_the_clock(last, tmp_path):
    hours = pd.date_range(
        end=pd.Timestamp(last) + pd.Timedelta("2D"), periods=500, freq="h", tz="Europe/Berlin"
    )
    mean = np.where((hours.hour >= 8) & (hours.hour < 17) & (hours.dayofweek < 5), 100.0, 20.0)
    past = pd.Series(mean + np.random.default_rng(0).normal(size=500), hours)[:-AHEAD]
    kf.save(tmp_path / "fit.kfjax", kf.tables.fit("auto", past))
    with jax.enable_x64(False):
        saved = kf.load(tmp_path / "fit.kfjax")
    found = kf.tables.forecast(saved, past.tz_convert("UTC"), AHEAD)
    assert list(found["ds"]) == list(hours[-AHEAD:])
    assert_allclose(found["median"], mean[-AHEAD:], atol=5)
