"""Holidays and seasons by the calendar and the local clock."""

import warnings

import numpy as np
import pandas as pd
import pytest

import kfjax as kf
from kfjax._calendar import holidays
from kfjax._calendar.frequency import Frequency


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
