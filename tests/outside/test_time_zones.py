"""Times that are stored as UTC, and the local days that they stand for."""

import functools
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import reading

import kfjax as kf


@pytest.fixture
def read(tmp_path):
    return functools.partial(reading.rows, tmp_path)


STORED_AS_UTC = {
    "parquet": pa.Table.from_pandas,
    "Z": lambda table: table.to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%SZ"),
    "+00:00": lambda table: table.to_csv(index=False),
}


@pytest.mark.parametrize("way", STORED_AS_UTC)
@pytest.mark.parametrize(
    ("zone", "first", "freq"),
    [
        ("Europe/Paris", "2024-03-29", "D"),
        ("Europe/Paris", "2024-01-10", "D"),  # with no clock change
        ("Europe/London", "2024-10-25", "D"),
        ("America/Los_Angeles", "2024-10-21", "W-MON"),
        ("America/New_York", "2024-03-08 09:30", "D"),
        ("America/Santiago", "2024-09-06", "D"),  # which skips a midnight
        ("Australia/Sydney", "2024-02-01", "MS"),
        ("Asia/Kolkata", "2024-01-31", "ME"),
    ],
)
def test_local_days_stored_as_utc(read, way, zone, first, freq):
    days = pd.date_range(first, periods=5, freq=freq)
    stored = days.tz_localize(zone, nonexistent="shift_forward").tz_convert("UTC")
    content = STORED_AS_UTC[way](pd.DataFrame({"ds": stored, "y": 1}))
    assert [row[1] for row in read(content, timezone=zone)] == list(days)


@pytest.mark.parametrize("freq", ["D", "h"])
def test_a_zone_does_not_move_days_or_hours_that_are_utc(read, freq):
    times = pd.date_range("2024-01-10", periods=5, freq=freq)
    content = pd.DataFrame({"ds": times.tz_localize("UTC"), "y": 1}).to_csv(index=False)
    assert [row[1] for row in read(content, timezone="America/New_York")] == list(times)


def test_local_days_need_their_zone_and_are_written_as_dates(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text("ds,y\n2024-03-29T23:00Z,1\n2024-03-30T23:00Z,2\n2024-03-31T22:00Z,3\n")
    with pytest.raises(ValueError, match=r"stored as UTC.*timezone="):
        kf.tables.forecast_file("level(1)", path, 2, tmp_path)
    kf.tables.forecast_file("level(1)", path, 2, tmp_path, timezone="Europe/Paris")
    assert '"y",2024-04-02,3,' in (tmp_path / "forecasts.csv").read_text()


@pytest.mark.parametrize(
    "time", ["2024-06-01T12:00Z", "2024-06-01T14:00+02:00", "2024-06-01 14:00"]
)
def test_one_future_row_follows_an_hourly_table(tmp_path, time):
    past = "ds,y,x\n2024-06-01T10:00Z,1,5\n2024-06-01T11:00Z,2,6\n"
    options = {"regressors": "x", "timezone": "Europe/Paris"}
    found = reading.panel(tmp_path, past, f"ds,x\n{time},7\n", **options)
    assert found.regressors_at(np.array([0]), np.array([2])).tolist() == [[7]]


def test_the_last_instant_of_all_has_no_local_day(read):
    found = read("ds,y\n2024-01-01T23:00Z,1\n9999-12-31T23:59:59Z,2\n", timezone="Europe/Paris")
    assert [row[1] for row in found] == [
        datetime(2024, 1, 1, 23),
        datetime(9999, 12, 31, 23, 59, 59),
    ]
