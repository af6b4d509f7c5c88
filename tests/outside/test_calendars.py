"""Holidays and seasons by the calendar and the local clock."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import reading
from holidays import country_holidays
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax._calendar import holidays
from kfjax._calendar.frequency import Frequency
from kfjax._tables import verbs
from kfjax._tables.design import Design, Request
from kfjax._tables.pieces import Piece
from kfjax.components import Level, Noise, Seasonal


def ticks(*dates):
    return np.array(dates, "M8[us]").astype(np.int64)


@pytest.mark.parametrize("place", ["DE-Augsburg", "de-AUGSBURG"])
def test_a_region_whose_code_is_a_word(place):
    day = ticks("2024-08-08"), Frequency.parse("1d")
    extra = set(holidays.holiday_names(place, *day)) - set(holidays.holiday_names("DE-BY", *day))
    assert "Augsburg Peace Festival" in extra


def test_an_unknown_region_lists_the_known():
    with pytest.raises(ValueError, match=r"regions of DE are: .*Augsburg"):
        kf.tables.fit("level", pd.Series(1.0, pd.date_range("2024", periods=9)), holidays="DE-X")


@pytest.mark.parametrize(
    ("place", "first", "last", "lacking"),
    [
        ("DE", "1985", "1995", "1985 to 1990"),
        ("US", "2099", "2101", "2101"),
        ("IN", "1999", "2002", "1999 to 2000"),
    ],
)
def test_years_that_the_calendar_lacks_are_named(place, first, last, lacking):
    with pytest.warns(UserWarning, match=f"does not cover {lacking},"):
        holidays.note_uncovered(place, ticks(first, last))
    with warnings.catch_warnings(action="error"):
        holidays.note_uncovered(place, ticks("2001", "2030"))


def holiday_rows(panel, name, ahead=0, **fields):
    piece = Piece(np.array([0]), 1, int(panel.lengths[0]))
    return Design(place="US", holidays=(name,), **fields).matrix(panel, piece, ahead)[0, :, 0]


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Kolkata"])
@pytest.mark.parametrize("way", ["offsets", "utc", "clock", "parquet"])
def test_a_holiday_is_the_local_day(tmp_path, zone, way):
    hours = pd.date_range("2024-07-02", periods=96, freq="h", tz=zone)
    times = {"utc": hours.tz_convert("UTC"), "clock": hours.tz_localize(None)}.get(way, hours)
    table = pd.DataFrame({"ds": times[:60], "y": 1.0})
    content = pa.table(table) if way == "parquet" else table.to_csv(index=False)
    panel = reading.panel(tmp_path, content, timezone=zone if way in ("utc", "clock") else None)
    assert_allclose(holiday_rows(panel, "Independence Day", 36), hours.day == 4)


@pytest.mark.parametrize("first", ["2024-03-28", "2024-10-24"])
@pytest.mark.parametrize("rows", [66, 120], ids=["ahead", "behind"])
def test_a_daily_season_follows_the_clock_through_its_changes(first, rows):
    hours = pd.date_range(first, periods=rows + 30, freq="h", tz="Europe/Berlin")
    model = Level(0.0) + Seasonal(24, 0.0, harmonics=1) + Noise(1.0)
    table = pd.DataFrame({"ds": hours, "y": 50 + 9 * np.cos(2 * np.pi * (hours.hour - 5) / 24)})
    found = kf.tables.backtest(model, table, 30, windows=1).forecasts
    assert list(found["ds"]) == list(hours[rows:])
    assert_allclose(found["mean"], table["y"][rows:], rtol=1e-9)
    assert_allclose(found["seasonal_naive"], table["y"][rows:], rtol=1e-9)
    assert_allclose(kf.tables.smooth(model, table[:rows])["mean"], table["y"][:rows], rtol=1e-9)


def feasts(rule, **options):
    """Sales that are higher on each holiday, summed by pandas; and each row's holidays."""
    days = pd.date_range("2012-01-01", "2023-12-31")
    calendar = country_holidays("DE", years=range(2012, 2024))
    is_feast = pd.Series([x in calendar for x in days], days)
    counts = is_feast.resample(rule, **options).sum()[1:-1]
    return 700 + 500 * counts + np.random.default_rng(0).normal(size=len(counts)), counts


def designed(table, dated="auto"):
    found, panel = verbs._read(Level(), table, (None, None, None), None)
    return verbs._design(Level(), Request(None, "DE", dated, None), found, panel, panel), panel


@pytest.mark.parametrize(
    ("rule", "side", "dated"),
    [
        ("W-SUN", "right", "end"),
        ("W-SUN", "left", "start"),
        ("W-MON", "right", "end"),
        ("2W-WED", "left", "start"),
        ("QE", "right", "end"),
        ("QS", "left", "start"),
        ("QE-NOV", "right", "end"),
        ("YE", "right", "end"),
    ],
)
def test_the_data_decide_what_a_date_marks(rule, side, dated):
    table, counts = feasts(rule, closed=side, label=side)
    with pytest.warns(UserWarning, match=f"taken as the {dated} of"):
        design, panel = designed(table)
    x = design.matrix(panel, Piece(np.array([0]), 1, len(table)))[0]
    assert_allclose(x.sum(1), counts)
    with warnings.catch_warnings(action="error"):
        assert designed(table, dated)[0] == design


def test_hours_that_are_dated_by_their_end():
    hours = pd.date_range("2023-12-20 01:00", periods=400, freq="h")
    is_feast = (hours - pd.Timedelta("1h")).strftime("%m-%d").isin(["12-25", "12-26", "01-01"])
    table = pd.Series(100 - 60 * is_feast + np.random.default_rng(0).normal(size=400), hours)
    with pytest.warns(UserWarning, match="taken as the end of its step of 1h, since the holidays"):
        assert designed(table)[0].dated == "end"
    with warnings.catch_warnings(action="error"):
        assert designed(table.shift(-1))[0].dated == "start"
    with pytest.raises(ValueError, match="dated must be"):
        designed(table, "last")


def test_a_holiday_that_no_row_held_is_named_once_a_forecast_reaches_it():
    days = pd.bdate_range("2022-01-03", "2023-12-29")  # New Year's Day fell at weekends
    design, panel = designed(pd.Series(np.random.default_rng(0).normal(size=len(days)), days))
    with warnings.catch_warnings(action="error"):
        design.note_calendar(panel.span(0))
    with pytest.warns(UserWarning, match="no fitted row held them: New Year's Day\\."):
        design.note_calendar(panel.span(5))
