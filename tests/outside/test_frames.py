"""Data frames in, data frames out."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sales
import statsmodels.api as sm
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax._tables import pieces
from kfjax.components import Level, Noise, Regression, Seasonal

KNOWN = Level(4.0) + Noise(1.0)


@pytest.fixture(scope="module")
def fit():
    return kf.tables.fit(sales.MODEL, sales.long())


def reference(values):
    return sm.tsa.UnobservedComponents(values, "llevel", use_exact_diffuse=True)


def test_fits_forecasts_and_smoothed_values_match_statsmodels(fit):
    parameters = fit.parameters.set_index("unique_id")
    ahead = kf.tables.forecast(fit, sales.long(), 4)
    smoothed = kf.tables.smooth(fit, sales.long(), levels=[0.9])
    assert fit.freq == "1mo" and list(parameters.index) == list(sales.SPANS)
    for name, values in sales.series().items():
        row = parameters.loc[name]
        theirs = reference(values).smooth([row["noise.variance"], row["level.variance"]])
        assert row["status"] == "OK"
        assert_allclose(row["log_likelihood"], theirs.llf, rtol=1e-9)
        assert row["log_likelihood"] > reference(values).fit(disp=0).llf - 1e-6
        expected, own = theirs.get_forecast(4).summary_frame(), ahead[ahead.unique_id == name]
        assert list(own.ds) == list(expected.index)
        assert_allclose(own[["mean", "std", "lower_95", "upper_95"]], expected, rtol=1e-9)
        own = smoothed[smoothed.unique_id == name]
        assert list(own.ds) == list(values.index)
        assert_allclose(own.y, values)
        assert_allclose(own[["mean", "level"]].T, [theirs.smoothed_state[0]] * 2, rtol=1e-9)
        half = 1.6448536269514722 * np.sqrt(theirs.smoothed_state_cov[0, 0])
        assert_allclose(own.upper_90 - own["mean"], half, rtol=1e-7)


def as_polars(frame):
    return pl.from_pandas(frame)


FORMS = {
    "wide": (sales.wide, pd.DataFrame),
    "wide with a column": (lambda: sales.wide().rename_axis("ds").reset_index(), pd.DataFrame),
    "indexed": (lambda: sales.long().set_index(["unique_id", "ds"]), pd.DataFrame),
    "series": (lambda: sales.long().set_index(["unique_id", "ds"]).y, pd.DataFrame),
    "nullable": (lambda: sales.long().convert_dtypes(), pd.DataFrame),
    "categorical": (lambda: sales.long().astype({"unique_id": "category"}), pd.DataFrame),
    "text dates": (lambda: sales.long().astype({"ds": str}), pd.DataFrame),
    "date objects": (lambda: sales.long().assign(ds=lambda x: x.ds.dt.date), pd.DataFrame),
    "polars": (lambda: as_polars(sales.long()), pl.DataFrame),
    "polars dates": (lambda: as_polars(sales.long()).cast({"ds": pl.Date}).lazy(), pl.DataFrame),
    "polars wide": (lambda: as_polars(sales.wide().rename_axis("ds").reset_index()), pl.DataFrame),
    "arrow": (lambda: pa.Table.from_pandas(sales.long(), preserve_index=False), pa.Table),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_table_gives_the_same_answer_in_its_own_library(fit, form):
    make, kind = FORMS[form]
    own = kf.tables.fit(sales.MODEL, make())
    found, expected = kf.tables.forecast(own, make(), 4), kf.tables.forecast(fit, sales.long(), 4)
    assert isinstance(found, kind) and isinstance(own.parameters, kind)
    found = found if kind is pd.DataFrame else found.to_pandas()
    assert list(found.columns) == list(expected.columns)
    for name in ("unique_id", "ds", "status"):
        assert list(found[name]) == list(expected[name])
    assert_allclose(found["upper_80"], expected["upper_80"], rtol=1e-12)


def test_column_names_are_chosen_once_and_ids_keep_their_type():
    table = sales.long().set_axis(["shop", "month", "sold"], axis=1)
    table["shop"] = table.shop.map({"007": 7, "Café": 10, "b": 2}).astype("int16")
    fit = kf.tables.fit(sales.MODEL, table, id_col="shop", time_col="month", value_col="sold")
    ahead = kf.tables.forecast(fit, table, 4)
    assert fit.ids == [2, 7, 10] and ahead.shop.dtype == "int16"
    assert list(ahead.columns[:2]) == ["shop", "month"]
    one = kf.tables.forecast(KNOWN, sales.wide(), 4, value_col="b")
    assert set(one.unique_id) == {"b"}


CALENDARS = {
    "1mo": pd.date_range("2023-09-30", periods=14, freq="ME"),
    "1q": pd.date_range("2020-01-01", periods=14, freq="QS"),
    "1y": pd.date_range("1650-12-31", periods=14, freq="YE", unit="us"),
    "1w": pd.date_range("2023-12-06", periods=14, freq="W-WED"),
    "4w": pd.date_range("2023-02-01", periods=14, freq="28D"),
    "1b": pd.bdate_range("2024-01-04", periods=17),
    "1d": pd.date_range("2024-03-24", periods=14, freq="D", tz="Europe/Paris"),
    "1h": pd.date_range("2024-10-26 20:00", periods=14, freq="h", tz="Europe/Paris"),
    "15min": pd.date_range("1969-12-31 22:00", periods=14, freq="15min"),
    "2mo": pd.DatetimeIndex(
        [pd.Timestamp(2022, 8, 30) + pd.DateOffset(months=2 * i) for i in range(14)]
    ),
    "5": pd.Index(range(-20, 50, 5)),
}


@pytest.mark.parametrize("convert", [lambda x: x, as_polars], ids=["pandas", "polars"])
@pytest.mark.parametrize("freq", CALENDARS)
def test_absent_times_are_gaps_and_the_calendar_goes_on(freq, convert):
    times = CALENDARS[freq]
    table = convert(pd.DataFrame({"ds": times[:-4].delete(4), "y": 1.0}))
    for given in (None, freq):
        assert list(kf.tables.forecast(KNOWN, table, 4, freq=given)["ds"]) == list(times[-4:])
    smoothed = kf.tables.smooth(KNOWN, table)
    # Python's own times in a repeated hour equal none whose zone is from another library.
    assert list(pd.Index(list(smoothed["ds"]))) == list(times[:-4])
    assert smoothed["ds"].dtype == table["ds"].dtype
    assert np.flatnonzero(np.isnan(smoothed["y"].to_numpy())).tolist() == [4]


@pytest.mark.parametrize("convert", [lambda x: x, as_polars], ids=["pandas", "polars"])
def test_a_forecast_for_a_midnight_that_the_clock_skips(convert):
    days = pd.date_range(end="2024-09-07", periods=5, tz="America/Santiago")
    ahead = kf.tables.forecast(KNOWN, convert(pd.DataFrame({"ds": days, "y": 1.0})), 4)
    assert [f"{x:%d %H %z}" for x in ahead["ds"]][:2] == ["08 01 -0300", "09 00 -0300"]


def test_periods_and_dates_written_as_integers():
    quarters = pd.period_range("2023Q1", periods=8, freq="Q")
    ahead = kf.tables.forecast(KNOWN, pd.Series(1.0, quarters[:4]), 4)
    assert list(ahead.ds) == list(quarters[4:])
    table = pd.DataFrame({"ds": [202311, 202312, 202401], "y": 1.0})
    assert kf.tables.forecast(KNOWN, table, 4).ds[0] == datetime.datetime(2024, 2, 1)
    assert kf.tables.forecast(KNOWN, table[:2], 4, freq=1).ds[0] == 202313


@pytest.mark.parametrize(
    ("y", "status", "mean"),
    [
        ([0.0] * 12, "DEGENERATE", 0),
        ([5.0] * 12, "DEGENERATE", 5),
        ([np.nan] * 12, "TOO_FEW_OBSERVATIONS", np.nan),
        ([5.0], "TOO_FEW_OBSERVATIONS", np.nan),
        ([np.inf] + [1.0] * 11, "INFINITE_DATA", np.nan),
    ],
    ids=["zero", "flat", "none", "one", "inf"],
)
def test_a_failed_series_is_marked_and_changes_no_other(fit, y, status, mean):
    months = pd.date_range("2022-01-01", periods=len(y), freq="MS")
    table = pd.concat([sales.long(), pd.DataFrame({"unique_id": "Bad", "ds": months, "y": y})])
    mixed = kf.tables.fit(sales.MODEL, table)
    parameters = mixed.parameters.set_index("unique_id")
    assert_allclose(parameters["noise.variance"][fit.ids], fit.parameters["noise.variance"], 1e-6)
    ahead = kf.tables.forecast(mixed, table, 4).groupby("unique_id").last().loc["Bad"]
    assert ahead["status"] == status
    assert_allclose(ahead["mean"], mean)
    assert np.isnan(parameters["level.variance"]["Bad"]) == np.isnan(mean)


def test_newer_data_may_add_rows_and_add_or_drop_series(fit):
    table = sales.long().query("unique_id != '007'")
    more = pd.DataFrame({"unique_id": ["b", "a"], "ds": pd.Timestamp("2022-07-01"), "y": 900.0})
    ahead = kf.tables.forecast(fit, as_polars(pd.concat([table, more])), 4)
    row = fit.parameters.iloc[2]
    longer = pd.concat([sales.series()["b"], pd.Series([900.0], more.ds[:1])]).asfreq("MS")
    theirs = reference(longer).smooth([row["noise.variance"], row["level.variance"]])
    assert_allclose(ahead.filter(unique_id="b")["mean"], theirs.forecast(4), rtol=1e-9)
    unknown = ahead.filter(unique_id="a")
    assert unknown["mean"].null_count() == 4 and set(unknown["status"]) == {"NOT_FITTED"}


def test_a_pooled_fit_maximises_the_total_and_serves_new_series():
    pooled = kf.tables.fit(sales.MODEL, sales.long(), pool=True)
    row = pooled.parameters.iloc[0]
    best = np.array([row["noise.variance"], row["level.variance"]])

    def total(variances):
        return sum(reference(values).loglike(variances) for values in sales.series().values())

    assert_allclose(row["log_likelihood"], total(best), rtol=1e-9)
    assert all(total(best * (1 + x)) < total(best) for x in 0.01 * np.r_[np.eye(2), -np.eye(2)])
    new = pd.DataFrame({"unique_id": ["z"], "ds": pd.Timestamp("2022-07-01"), "y": 3.0})
    ahead = kf.tables.forecast(pooled, new, 4).iloc[0]
    assert ahead.status == "OK"
    assert_allclose([ahead["mean"], ahead["std"] ** 2], [3, 2 * best[0] + best[1]])


@pytest.mark.slow
def test_series_in_several_pieces_come_back_in_their_order(fit, monkeypatch):
    monkeypatch.setattr(pieces, "_CELLS", 32)
    counts = []
    apart = kf.tables.fit(sales.MODEL, sales.long(), progress=lambda *x: counts.append(x))
    assert counts == [(1, 3), (2, 3), (3, 3)]
    found = kf.tables.forecast(apart, sales.long(), 4)
    monkeypatch.undo()
    assert_allclose(found["lower_95"], kf.tables.forecast(fit, sales.long(), 4)["lower_95"], 1e-6)


def test_many_lengths_make_few_shapes():
    rng, shapes = np.random.default_rng(0), set()
    for _ in range(20):
        lengths = rng.integers(1, 1000, rng.integers(1, 40_000))
        found = pieces.pieces(lengths, chunk_rows=400_000)
        assert sorted(np.concatenate([x.members for x in found])) == list(range(len(lengths)))
        assert all(lengths[x.members].max() <= x.length for x in found)
        shapes |= {x[1:] for x in found}
    assert len(shapes) <= 6


def with_row(name, time):
    row = pd.DataFrame({"unique_id": [name], "ds": pd.Timestamp(time), "y": 1.0})
    return pd.concat([sales.long(), row])


HOURS = pd.date_range("2024-01-01", periods=20, freq="h")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (with_row("b", "2020-11-01"), {}, "Series 'b' has duplicate rows for 2020-11-01"),
        (with_row("Café", "2022-03-17"), {}, "'Café' has irregular spacing: 2022-03-17 is not"),
        (pd.Series(1.0, HOURS.union([HOURS[3] + pd.Timedelta("30min")])), {}, "03:30 is not a"),
        (pd.Series(1.0, [1, 2, 3, 10**12]), {}, "1,000,000,000,000 steps.*mistyped"),
        (sales.long(), {"freq": "1s"}, "The limits are 10,000,000"),
        (sales.long(), {"freq": "1b"}, "irregular spacing"),
        (sales.long(), {"freq": "monthly"}, "not a frequency"),
        (sales.long(), {"freq": 1}, "times are dates, but"),
        (sales.long(), {"id_col": "shop"}, "no column 'shop'.*id_col="),
        (sales.long().rename(columns={"ds": "day"}), {}, "no column 'ds'.*time_col="),
        (
            sales.long().rename(columns={"unique_id": "shop"}),
            {},
            "'shop' must hold numbers.*id_col",
        ),
        (with_row(None, "2020-11-01"), {}, "'unique_id' is empty in row 66"),
        (with_row("b", None), {}, "'ds' is empty in row 66"),
        (sales.wide(), {"value_col": "nope"}, "no column 'nope'.*value_col="),
        (sales.wide(), {"time_col": "Date"}, "no column 'Date'"),
        (pd.DataFrame({"year": [3, 1, 2], "y": 1.0}).sort_values("year"), {}, "no column 'ds'"),
        (sales.long()[:0], {}, "no rows"),
        (sales.long()[:1], {}, "No series has two times"),
        (pd.Series(1.0, ["01/02/2024", "01/03/2024"]), {}, "ambiguous"),
        (pd.Series(1.0, [0.5, 1.5]), {}, "cannot read the time '0.5'"),
        (np.ones((3, 2)), {}, "Arrays go to kf.fit"),
    ],
)
def test_a_bad_table_is_explained(table, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kf.tables.fit(sales.MODEL, table, **options)


def test_a_bad_call_is_explained(fit):
    table = sales.long()
    for call, message in [
        (lambda: kf.tables.fit(Regression(np.ones(30)) + Noise(), table), "regressors"),
        (lambda: kf.tables.fit(Level(np.ones(3)) + Noise(), table), "batch axes"),
        (lambda: kf.tables.fit(table, sales.MODEL), "first argument must be"),
        (lambda: kf.tables.forecast(sales.MODEL, table, 4), "still to be learned"),
        (lambda: kf.tables.forecast(fit.result, table, 4), "batch axes"),
        (lambda: kf.tables.fit(fit.result, table), "not a FitResult"),
        (lambda: kf.tables.forecast(fit, table, 4, levels=[95]), "such as 0.95"),
        (lambda: kf.tables.forecast(fit, table, 10**5), "year 9999"),
        (lambda: kf.tables.forecast(fit, table, 4, freq="1d"), "fitted to steps of 1mo"),
        (lambda: kf.tables.forecast(fit, sales.wide().add_prefix("x"), 4), "None of the table's"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.slow
def test_a_season_that_is_not_yet_seen_has_no_forecast():
    model = Level(1.0) + Seasonal(3, 0.0) + Noise(1.0)
    ahead = kf.tables.forecast(model, pd.Series([1.0, 2.0]), 3)
    assert set(ahead.status) == {"UNIDENTIFIED"} and np.isnan(ahead["mean"][0])
    assert_allclose(ahead["mean"][1:], [1, 2])
    # Each observation is all that is known of its own season, and nothing splits it into parts.
    for form in ("joseph", "sqrt"):
        smoothed = kf.tables.smooth(model, pd.Series([1.0, 2.0], [0, 1]), form=form)
        assert_allclose(smoothed[["mean", "std"]], [[1, 1], [2, 1]])
        assert smoothed[["level", "seasonal"]].isna().all(axis=None)


def test_plain_verbs_read_pandas_and_polars_as_steps_by_outputs():
    model = kf.StateSpaceModel(
        transition=0.5, process_cov=1.0, observation=[[1.0], [2.0]], observation_cov=1.0,
        initial=kf.Stationary(),
    )  # fmt: skip
    y = np.array([[1.0, np.nan], [2.0, 3.0], [np.nan, 0.0]])
    frame = pd.DataFrame(y, columns=["a", "b"], index=HOURS[:3])
    for table in (frame, frame.convert_dtypes(), as_polars(frame)):
        assert kf.log_likelihood(model, table) == kf.log_likelihood(model, y)
        assert kf.log_likelihood(KNOWN, table["a"]) == kf.log_likelihood(KNOWN, y[:, 0])
    with pytest.raises(TypeError, match=r"kf\.tables"):
        kf.log_likelihood(KNOWN, sales.long())
    with pytest.raises(ValueError, match=r"kf\.tables"):
        kf.log_likelihood(KNOWN, sales.wide())


def test_ids_that_look_alike_stay_apart_with_a_note():
    table = sales.long().replace({"unique_id": {"007": "B "}})
    with pytest.warns(UserWarning, match=r"kept apart: \['B ', 'b'\]"):
        assert set(kf.tables.forecast(KNOWN, table, 4).unique_id) == {"B ", "Café", "b"}


@pytest.mark.parametrize("library", [pd.DataFrame, as_polars, pa.Table.from_pandas])
@pytest.mark.parametrize("cell", [np.nan, None, ""])
def test_an_empty_column_of_values_is_named(library, cell):
    table = sales.long().drop_duplicates("ds").assign(sold=cell)
    for columns, options in [(table.columns, {"value_col": "sold"}), (["ds", "sold"], {})]:
        with pytest.warns(UserWarning, match="Column 'sold' has no values"):
            ahead = kf.tables.forecast(KNOWN, library(table[columns]), 4, **options)
        assert np.isnan(np.asarray(ahead["mean"])).all()


def test_an_empty_series_of_a_wide_table_is_named():
    with pytest.warns(UserWarning, match="Column 'new' has no values"):
        ahead = kf.tables.forecast(KNOWN, sales.wide().assign(new=np.nan), 4)
    assert set(ahead.unique_id[ahead.status != "OK"]) == {"new"}
