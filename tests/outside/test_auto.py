"""The model "auto"."""

import pathlib

import awkward
import commands
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import kfjax as kf
from kfjax._auto.combination import weights_of
from kfjax._tables.transforms import in_data_units

MONTHS = np.arange(84)
SHOCKS = {
    "shutdown": np.r_[np.ones(39), 0, 0.01, 0.3, np.ones(42)],
    "typing_error": np.where(MONTHS == 30, 1e4, 1),
}


def truths():
    wave = np.sin(2 * np.pi * MONTHS / 12)
    return {
        "growing": 100 * np.exp(0.02 * MONTHS + 0.3 * wave),
        "negative": -50 + 10 * wave - 0.5 * MONTHS,
        "flat": np.full(84, 40.0),
    }


@pytest.fixture(scope="module")
def table():
    rng, clean = np.random.default_rng(0), truths()
    noise = rng.normal(size=(3, 84))
    columns = {
        "growing": clean["growing"] * np.exp(0.02 * noise[0]),
        "negative": clean["negative"] + noise[1],
        "flat": clean["flat"] + noise[2],
        "constant": np.full(84, 7.0),
        "zero": np.zeros(84),
        "sparse": rng.poisson(0.3, 84).astype(float),
    }
    columns |= {name: columns["growing"] * x for name, x in SHOCKS.items()}
    columns["seasonal_counts"] = rng.poisson(3 + 2.8 * np.sin(2 * np.pi * MONTHS / 12))
    columns["rising"] = np.r_[np.full(67, np.nan), 2, 35, 60, 110, 120, np.zeros(12)]
    columns["unfinished"] = np.where(MONTHS == 71, 3, columns["growing"])
    columns["ended"] = columns["growing"] * (MONTHS < 60)
    whole = pd.DataFrame(columns, pd.date_range("2015-01-01", periods=84, freq="MS"))[:72].copy()
    for length in (1, 2, 5):
        whole[f"short{length}"] = (whole["flat"]).where(np.arange(72) >= 72 - length)
    return whole


def only(table, *names):
    """These series, and enough of one value to share the whole table's program."""
    return table[list(names)].assign(**{f"spare{i}": table["short1"] for i in range(9)})


@pytest.fixture(scope="module")
def fit(table):
    return kf.tables.fit("auto", table)


@pytest.fixture(scope="module")
def ahead(fit, table):
    return kf.tables.forecast(fit, table, 12).set_index("unique_id")


@pytest.mark.parametrize("name", truths())
def test_it_follows_trend_and_season(ahead, name):
    found, truth = ahead.loc[name], truths()[name][72:]
    assert set(found["status"]) == {"OK"}
    assert_allclose(found["mean"], truth, rtol=0.06)
    assert ((found["lower_95"] < truth) & (truth < found["upper_95"])).all()
    assert (found["upper_95"] - found["lower_95"] < 0.4 * np.abs(truth)).all()


def test_odd_series_get_sensible_answers(ahead, table):
    for name, value in (("constant", 7), ("zero", 0)):
        assert_allclose(ahead.loc[name, ["mean", "lower_95", "upper_95"]], value, atol=1e-3)
    assert (ahead.loc["sparse", "lower_95"] >= 0).all()
    assert_allclose(ahead.loc["sparse", "mean"], 0.3, atol=0.3)
    for length in (1, 2, 5):
        assert_allclose(ahead.loc[f"short{length}", "mean"], 40, atol=8)
    assert set(ahead.loc["short1", "status"]) == {"TOO_FEW_OBSERVATIONS"}


def test_five_rising_values_do_not_explode(ahead):
    assert ahead.loc["rising", "mean"].between(100, 800).all()


def test_a_last_value_near_zero_may_be_a_slip_or_a_collapse(ahead):
    found, truth = ahead.loc["unfinished"], truths()["growing"][72:]
    assert_allclose(found["median"], truth, rtol=0.08)
    assert (found["lower_95"] < 0.1 * truth).all() and (found["std"] < truth).all()


def test_a_product_that_has_ended_does_not_keep_its_season(ahead):
    found = ahead.loc["ended"]
    assert_allclose(found[["lower_95", "median", "upper_80"]], 0, atol=1e-6)
    assert found["mean"].between(1, 20).all()  # of about 400, if it came back


@pytest.mark.parametrize("name", SHOCKS)
def test_a_shock_is_named_and_leaves_the_forecast_but_widens_it(fit, ahead, name):
    found, rows = fit.shocks.set_index("unique_id").loc[[name]], np.flatnonzero(SHOCKS[name] != 1)
    assert list(found["ds"]) == [pd.Timestamp(2015 + i // 12, i % 12 + 1, 1) for i in rows]
    assert_allclose(found["usual"], truths()["growing"][rows], rtol=0.06)
    own, clean = ahead.loc[name], ahead.loc["growing"]
    assert_allclose(own[["mean", "median"]], clean[["mean", "median"]], rtol=0.02)
    assert (
        1.02
        < (own["upper_95"] - own["lower_95"]).sum() / (clean["upper_95"] - clean["lower_95"]).sum()
        < 1.5
    )


def test_small_whole_numbers_get_a_law_of_counts(ahead):
    for name, rate in (
        ("sparse", 0.3),
        ("seasonal_counts", 3 + 2.8 * np.sin(np.pi * MONTHS[:12] / 6)),
    ):
        found = ahead.loc[name]
        assert abs(found["mean"] - rate).mean() < 0.25 * np.mean(rate) + 0.1
        assert (found[["median", "lower_80", "upper_95"]] % 1 == 0).all(axis=None)
        assert_allclose(found["upper_95"], stats.poisson(rate).ppf(0.975), rtol=0.4, atol=1)
    assert (ahead.loc["sparse", "median"] == 0).all()


def test_the_summary_says_what_was_found(fit):
    found = fit.summary.set_index("unique_id")[["model", "seasons", "shocks"]].T.to_dict("list")
    assert found["shutdown"] == ["drift of the log", "yearly (12 steps)", 3]
    assert found["sparse"] == ["negative binomial counts", "none", 0]
    assert (found["flat"][1], found["short1"][0]) == ("none", "none")


def test_the_command_line_and_its_plots_say_it_too(table, ahead, tmp_path, monkeypatch, capsys):
    titles = []
    monkeypatch.setattr("matplotlib.axes.Axes.set_title", lambda _, text, **__: titles.append(text))
    monkeypatch.chdir(tmp_path)
    only(table, "shutdown").rename_axis("ds").to_csv("sales.csv")
    assert commands.run("fit", "sales.csv", "--out", "out", "--plots", "1") == 3
    said, when = capsys.readouterr().out, "2018-04-01 to 2018-06-01"
    assert "drift of the log (1 series)" in said and f"'shutdown': {when}" in said
    assert all(x in " ".join(titles[0].split()) for x in ("drift of the log", "yearly", when))
    assert pd.read_csv("out/shocks.csv")["unique_id"].tolist() == ["shutdown"] * 3


@pytest.fixture(scope="module")
def many():
    """Awkward series, and a few that are skewed, in one batch."""
    rng, columns = np.random.default_rng(1), awkward.table(0, [2, 3, 5, 5, 8, 13, 20, 36, 100], 0.1)
    for i in range(19):
        columns[f"lognormal{i}"] = rng.lognormal(np.log(20) - 0.32, 0.8, 100)
        columns[f"exponential{i}"] = rng.exponential(20, 100)
        columns[f"seldom{i}"] = (rng.permutation(100) < 10) * rng.gamma(8, 25, 100)
        columns[f"promoted{i}"] = (16 + rng.normal(size=100) / 2) * (
            1 + 5 * (rng.random(100) < 0.05)
        )
    table = pd.DataFrame(columns, pd.RangeIndex(100, name="ds"))
    return table, kf.tables.forecast(kf.tables.fit("auto", table), table, 12).set_index("unique_id")


@pytest.mark.slow
def test_forecasts_stay_in_scale_on_short_and_ragged_series(many):
    table, found = many
    assert set(found["status"]) == {"OK"}
    ends = found[["lower_95", "lower_80", "median", "upper_80", "upper_95"]]
    assert (np.diff(ends, axis=1) >= 0).all()
    assert (found["mean"] != 0)[found["median"] > 1e-6 * found["std"]].all()
    # How far a straight line could get, at the series' own steepest.
    reach = table.abs().max() + 12 * table.interpolate().diff().abs().max()
    largest = (
        found[["mean", "median", "std"]].abs().max(axis=1, skipna=False).groupby(level=0).max()
    )
    assert largest.notna().all() and list(reach.index[largest[reach.index] > 1.5 * reach]) == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lognormal", "exponential", "seldom", "promoted"])
def test_the_means_of_skewed_series_add_up(many, kind):
    found = many[1].filter(regex=f"^{kind}", axis=0)
    assert_allclose(found["mean"].mean(), 20, rtol=0.1)
    assert found["median"].mean() < 17


@pytest.mark.slow
def test_a_fit_from_an_earlier_release_keeps_its_intervals():
    saved = kf.load(pathlib.Path(__file__).parents[1] / "data" / "version_1_auto.kfjax")
    table = pd.DataFrame(saved["data"], pd.date_range("2022-01-02", periods=90, freq="W"))
    found = kf.tables.forecast(saved["fit"], table, 12)
    for name in ("lower_80", "upper_80", "lower_95", "upper_95"):
        assert_allclose(found[name], saved["forecast"][name], rtol=1e-5)
    assert_allclose(found["median"][:12], saved["forecast"]["mean"][:12], rtol=0.01)
    assert saved["forecast"]["std"].max() > 1e9 and found[["mean", "std"]].max(axis=None) < 2000
    assert saved["fit"].summary["seasons"].tolist() == ["yearly (52.18 steps)", "none", "none"]


def test_the_weights_are_shown(fit):
    weights = fit.weights.set_index("unique_id").drop("short1")
    assert_allclose(weights.sum(axis=1), 1)
    logs = weights.filter(like="log").sum(axis=1)
    assert logs["growing"] > 0.9 and logs["negative"] == logs["sparse"] == 0
    assert weights.loc["growing"].idxmax() == "drift_log"


def test_the_units_do_not_matter(table, ahead):
    names = [*truths(), "shutdown"]
    table = 1e6 * only(table, *names)
    scaled = kf.tables.forecast(kf.tables.fit("auto", table), table, 12)
    for name in names:
        own = scaled.set_index("unique_id").loc[name, ["mean", "upper_95"]]
        assert_allclose(own / 1e6, ahead.loc[name, ["mean", "upper_95"]], rtol=1e-3)


def test_it_is_saved_whole(fit, table, ahead, tmp_path):
    kf.save(tmp_path / "fit.kfjax", fit)
    again = kf.load(tmp_path / "fit.kfjax")
    pd.testing.assert_frame_equal(again.weights, fit.weights)
    pd.testing.assert_frame_equal(
        kf.tables.forecast(again, table, 12).set_index("unique_id"), ahead
    )


@pytest.mark.slow
def test_it_smooths(fit, table):
    found = kf.tables.smooth(fit, table).set_index("unique_id").loc["growing"]
    assert_allclose(found["mean"], truths()["growing"][:72], rtol=0.07)


@pytest.mark.exhaustive
def test_daily_temperatures_get_a_year_and_bands_that_level_off():
    rng, days = np.random.default_rng(1), np.arange(1100 + 200)
    climate, weather = 5 + 9 * np.sin(2 * np.pi * days / 365.25), np.zeros(len(days))
    for day in days[1:]:
        weather[day] = 0.7 * weather[day - 1] + 2 * rng.normal()
    table = pd.Series(climate + weather, pd.date_range("2020-01-01", periods=len(days)))[:1100]
    found = kf.tables.forecast(kf.tables.fit("auto", table), table, 200)
    assert np.abs(found["mean"] - climate[1100:])[10:].mean() < 1.2
    assert_allclose(found["std"][30:], 2 / np.sqrt(1 - 0.7**2), rtol=0.25)


def test_mixtures_against_scipy():
    mean, std, weight = np.array([[3.0, 1.0], [0.5, 0.3], [0.4, 0.6]])
    laws = stats.norm(mean[0], std[0]), stats.lognorm(std[1], scale=np.exp(mean[1]))
    arrays = mean[:, None, None], std[:, None, None], np.array([[1.0], [0]]), weight[:, None]
    middle, centre, spread, upper = (x.item() for x in in_data_units(*arrays, (0.9,)))
    first, second = (weight @ [law.moment(k) for law in laws] for k in (1, 2))
    assert_allclose([centre, spread], [first, np.sqrt(second - first**2)], rtol=1e-9)
    for found, level in ((middle, 0.5), (upper, 0.9)):
        assert_allclose(weight @ [law.cdf(found) for law in laws], level, rtol=1e-9)


@pytest.mark.parametrize(("centre", "spread"), [(0, 0.3), (2, 1e-3), (2, 1), (3, 9), (9, 0.2)])
def test_a_log_that_goes_straight_above_a_knee_against_quadrature(centre, spread):
    def back(z):
        return np.exp(z) if z < 2 else np.exp(2) * (z - 1)

    def expected(f):
        own = {"points": [np.clip((2 - centre) / spread, -9, 9)], "epsabs": 0, "epsrel": 1e-11}
        return integrate.quad(
            lambda e: f(back(centre + spread * e)) * stats.norm.pdf(e), -12, 12, **own
        )[0]

    mean = expected(lambda y: y)
    std, upper = np.sqrt(expected(lambda y: (y - mean) ** 2)), centre + spread * stats.norm.ppf(0.9)
    arrays = *(np.full((2, 1, 1), x, float) for x in (centre, spread)), np.zeros((2, 1))
    found = in_data_units(*arrays, np.full((2, 1), 0.5), (0.9,), np.exp(2))
    assert_allclose(np.ravel(found), [back(centre), mean, std, back(upper)], rtol=1e-8)


def test_quantiles_of_laws_that_are_far_apart_vast_or_certain():
    rng, powers = np.random.default_rng(0), np.array([[1.0], [0.5], [0.0]])
    mean = rng.normal(size=(3, 300, 1)) * np.array([100, 5, 3])[:, None, None]
    std = 10 ** rng.uniform(-6, 2, mean.shape) * (rng.random(mean.shape) > 0.1)
    weight = rng.dirichlet([0.3] * 3, 300).T

    def below(y):
        with np.errstate(all="ignore"):
            z = np.where(y >= 0, [y, 2 * np.sqrt(y) - 2, np.log(y)], -np.inf)
            z[0] = y
            each = np.where(std > 0, stats.norm.cdf(z, mean, std), z >= mean)
        return (weight[..., None] * each).sum(0)

    levels = 0.001, 0.5, 0.975
    for level, found in zip(
        levels, in_data_units(mean, std, powers, weight, levels)[3:], strict=True
    ):
        step = 1e-10 * np.abs(found) + 1e-300
        assert (below(found - step) <= level).all() and (below(found + step) >= level).all()


def test_a_failed_fit_has_no_weight():
    scores = np.array([0, -np.inf, -np.inf, -np.inf, 0, 0])[:, None]
    assert_allclose(weights_of(scores)[:, 0], [0.5, 0, 0, 0, 0.25, 0.25])
