"""Transforms, regressors, holidays and backtests of tables."""

import commands
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kfjax as kf

DAYS = pd.date_range("2023-11-01", periods=70)
IDS, EXPLAINING = ["store", "item"], ["price", "promotion", "sky"]


def shop():
    rng, parts = np.random.default_rng(0), []
    for store, item in (("north", 1), ("north", 2), ("south", 1)):
        price, promotion = rng.uniform(1, 3, 70), rng.random(70) < 0.3
        sky = rng.choice(["cloud", "rain", "sun"], 70)
        y = 50 - 4 * price + 6 * promotion + 3 * (sky == "sun") + 0.3 * rng.normal(size=70)
        own = {"price": price, "promotion": np.where(promotion, "yes", "no"), "sky": sky}
        y -= 20 * (DAYS == "2023-12-25")
        parts.append(pd.DataFrame({"store": store, "item": item, "ds": DAYS, "y": y, **own}))
    whole = pd.concat(parts, ignore_index=True)
    is_past = whole["ds"] < DAYS[-5]
    return whole[is_past], whole[~is_past].drop(columns="y")


@pytest.fixture(scope="module")
def fit():
    options = {"id_col": IDS, "regressors": EXPLAINING, "holidays": "US"}
    return kf.tables.fit("level(0)+noise", shop()[0], **options)


def columns_of(rows):
    sky, days = rows["sky"], ["2023-11-10", "2023-11-11"]
    flags = [
        rows["promotion"] == "yes",
        sky == "rain",
        sky == "sun",
        rows["ds"].isin(pd.to_datetime(days)),
    ]
    flags += [rows["ds"] == day for day in ("2023-11-23", "2023-12-25", "2024-01-01")]
    return np.column_stack([np.ones(len(rows)), rows["price"], *flags])


def test_regressors_and_holidays_against_least_squares(fit):
    past, future = shop()
    found = kf.tables.forecast(fit, past, 5, future=future.sample(frac=1, random_state=0))
    estimates = fit.parameters.set_index(IDS)
    for key, rows in past.groupby(IDS):
        beta = np.linalg.lstsq(columns_of(rows), rows["y"], rcond=None)[0]
        names = ["price", "promotion", "sky=sun", "Christmas Day"]
        own = estimates.loc[key, [f"regression.{name}" for name in names]].astype(float)
        assert_allclose(own, beta[[1, 2, 4, 7]], rtol=1e-6)
        expected = columns_of(future.groupby(IDS).get_group(key)) @ beta
        assert_allclose(found.groupby(IDS).get_group(key)["mean"], expected, rtol=1e-7)


def test_a_regressor_that_never_varied_is_named_and_has_no_effect():
    past, future = shop()
    past = past.assign(promotion=past["promotion"].where(past["store"] == "north", "no"))
    options = {"id_col": IDS, "regressors": EXPLAINING, "holidays": "US"}
    with pytest.warns(UserWarning, match=r"'promotion' never varied .* series \('south', 1\)\. "):
        fit = kf.tables.fit("level(0)+noise", past, **options)
    with_one, without = (
        kf.tables.forecast(fit, past, 5, future=future.assign(promotion=x))["mean"]
        for x in ("yes", "no")
    )
    assert_allclose(with_one - without, [6] * 10 + [0] * 5, atol=0.3)


def test_a_missing_future_value_is_named(fit):
    past, future = shop()
    with pytest.raises(ValueError, match=r"south.*'price' for 2024-01-09"):
        kf.tables.forecast(fit, past, 5, future=future[:-1])
    with pytest.raises(ValueError, match="'sky' holds 'snow'"):
        kf.tables.forecast(fit, past, 5, future=future.assign(sky="snow"))


@pytest.mark.exhaustive
def test_the_command_line_in_chunks_and_from_a_saved_fit(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    past, future = shop()
    past.to_csv("past.csv.gz", index=False)
    future.to_excel("future.xlsx", index=False)
    expected = kf.tables.forecast(fit, past, 5, future=future)
    common = "past.csv.gz --future future.xlsx --horizon 5 --chunk-rows 1".split()
    design = "--id-col store,item --regressors price,promotion,sky --holidays US".split()
    assert commands.run("fit", *common, "--model", "level(0)+noise", *design, "--out", "a") == 0
    assert commands.run("forecast", *common, "--models", "a", "--out", "b") == 0
    for folder in "ab":
        found = pd.read_csv(f"{folder}/forecasts.csv")
        assert found[IDS].values.tolist() == expected[IDS].values.tolist()
        assert_allclose(found[["mean", "std"]], expected[["mean", "std"]], rtol=1e-6)


def walks():
    logs = 3 + 0.2 * np.random.default_rng(2).normal(size=(60, 2)).cumsum(0) + 0.1 * np.c_[:60]
    return pd.DataFrame({"growth": np.exp(logs[:, 0]), "plain": logs[:, 1] - 5, "ds": range(60)})


def test_the_log_gives_the_lognormal_law():
    # Four series make the batch that two make with a choice of transform, and share its fit.
    table = pd.DataFrame({f"y{k}": walks()["growth"] ** (1 / k) for k in range(1, 5)}).rename_axis(
        "ds"
    )
    ahead = kf.tables.forecast(kf.tables.fit("level", table, transform="log"), table, 3)
    for name, y in table.items():
        variance, found = np.mean(np.diff(np.log(y)) ** 2), ahead[ahead["unique_id"] == name]
        law = stats.lognorm(np.sqrt(variance * np.arange(1, 4)), scale=y.iloc[-1])
        expected = [law.mean(), law.median(), law.std(), law.ppf(0.025)]
        assert_allclose(found[["mean", "median", "std", "lower_95"]].T, expected, rtol=1e-6)


def test_the_transform_is_chosen_series_by_series():
    assert kf.tables.fit("level", walks(), transform="auto").parameters["power"].tolist() == [0, 1]
    with pytest.raises(ValueError, match=r"plain"):
        kf.tables.fit("level", walks(), transform="log")


@pytest.mark.parametrize("refit", [True, False])
def test_a_backtest_does_not_look_ahead(refit):
    table, options = walks(), {"windows": 2, "refit": refit, "transform": "auto"}
    changed = table.copy()
    changed.loc[52:, ["growth", "plain"]] *= 30
    one, other = (kf.tables.backtest("level", x, 4, **options).forecasts for x in (table, changed))
    first, numbers = one["cutoff"] == 51, ["mean", "upper_95", "seasonal_naive"]
    assert first.sum() == 8
    assert_allclose(one[first][numbers], other[first][numbers], rtol=1e-12)
    fit = kf.tables.fit("level", table[: 56 if refit else 52], transform="auto")
    assert_allclose(one[~first]["std"], kf.tables.forecast(fit, table[:56], 4)["std"], rtol=1e-6)


def test_the_scores_by_hand(tmp_path, monkeypatch, capsys):
    quarters = pd.date_range("2020-01-01", periods=8, freq="QS")
    table = pd.DataFrame({"ds": quarters, "y": [1.0, 2, 3, 4, 2, 5, 6, 9]})
    scores = kf.tables.backtest("level(1)", table, 2, windows=1, levels=[0.95]).scores
    # The model says 5 and 5, the seasonal naive forecast 3 and 4; its past errors were 1 and 3.
    assert_allclose(scores["mase"], [2.5 / 2, 4 / 2])
    assert_allclose(scores["smape"], [100 * (1 / 11 + 4 / 14), 100 * (3 / 9 + 5 / 13)])
    assert_allclose(scores["coverage_95"], [0.5, 0.5])
    p = np.array([[0.025], [0.5], [0.975]])
    errors = [6, 9] - stats.norm(5, np.sqrt([1, 2])).ppf(p)
    assert_allclose(scores["pinball"][0], np.maximum(p * errors, (p - 1) * errors).mean())

    monkeypatch.chdir(tmp_path)
    table.to_csv("y.csv", index=False)
    flags = "--model level(1) --horizon 2 --windows 1 --levels 0.95 --out out"
    assert commands.run("backtest", "y.csv", *flags.split()) == 0
    assert "1.25" in capsys.readouterr().out
    assert_allclose(pd.read_csv("out/scores.csv")["pinball"], scores["pinball"], rtol=1e-6)


def orders():
    """A fifth of the visitors order, with less noise than Poisson's, so the level is fixed."""
    visitors = np.random.default_rng(4).integers(0, 60, 30).astype(float)
    return pd.DataFrame({"ds": range(30), "y": np.round(0.2 * visitors), "visitors": visitors})


@pytest.mark.slow
def test_counts_with_an_exposure_in_a_frame_and_a_file(tmp_path, monkeypatch, capsys):
    past, future = orders()[:26], orders()[26:].drop(columns="y")
    fit = kf.tables.fit("level+poisson", past, exposure="visitors")
    found = kf.tables.forecast(fit, past, 4, future=future)
    rate = past["y"].sum() / past["visitors"].sum()
    assert_allclose(found["mean"], rate * future["visitors"], rtol=0.005)

    monkeypatch.chdir(tmp_path)
    past.to_csv("past.csv", index=False)
    future.to_csv("future.csv", index=False)
    common = "past.csv --future future.csv --horizon 4".split()
    model = "--model level+poisson --exposure visitors".split()
    assert commands.run("fit", *common, *model, "--out", "a") == 0
    assert "exposures in 'visitors'" in capsys.readouterr().out
    assert commands.run("forecast", *common, "--models", "a", "--out", "b") == 0
    assert_allclose(pd.read_csv("b/forecasts.csv")["mean"], found["mean"], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "visitors", "message"),
    [
        ("level+noise", 1.0, "or a model of counts"),
        ("level+poisson", -1.0, "has the exposure -1 at 0"),
        ("level+poisson", 0.0, "has the exposure 0 at 0"),
        ("level+poisson", np.nan, "no value of the column 'visitors'"),
        ("level+poisson", "many", "holds text"),
    ],
)
def test_an_exposure_that_cannot_serve(model, visitors, message):
    with pytest.raises(ValueError, match=message):
        kf.tables.fit(model, orders().assign(visitors=visitors), exposure="visitors")
