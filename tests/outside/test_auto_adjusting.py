"""What "auto" takes out of a series before its models see it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from kfjax._auto.adjusting.changes import has_changed
from kfjax._auto.adjusting.history import History, Method
from kfjax._auto.adjusting.patterns import adjust, forecast_counts, learn
from kfjax._auto.seasons import seasons_for, steps_at
from kfjax._calendar.frequency import Frequency


def learned(y, step, ahead=0, periods=None, x=None):
    """The history, the method and the patterns of series that begin in January 2015."""
    frequency, (count, length) = Frequency.parse(step), y.shape
    first = np.array(["2015-01-05" if step == "1b" else "2015-01-04"], "M8[us]").astype(np.int64)
    steps = steps_at(frequency.later(first, 1, np.arange(length + ahead)), frequency)
    seasons = seasons_for(frequency, periods, length)
    method = Method(seasons, seasons.each(frequency), [lambda x: x], True)
    rest = (
        np.ones((count, len(steps))),
        np.tile(steps, (count, 1)),
        np.zeros((count, len(steps), 0)) if x is None else np.tile(x, (count, 1, 1)),
    )
    patterns, _ = learn(History(y, *(x[:, :length] for x in rest)), method)
    return History(y, *rest), method, patterns


def adjusted(*given):
    return adjust(*learned(*given))


@pytest.mark.parametrize(
    ("step", "length", "period"), [("1mo", 60, 12), ("1w", 160, 52), ("1d", 830, 7)]
)
def test_ordinary_series_have_few_shocks(step, length, period):
    rng, t = np.random.default_rng(0), np.arange(length)
    noise = rng.normal(size=(20, length))
    kinds = {
        "noise": 100 + 5 * noise,
        "exact line": 5 + 2 * t + 0 * noise,
        "line": 5 + 2 * t + noise,
        "walk": np.exp(0.1 * noise.cumsum(1)),
        "hump": 1 + 1e3 * np.exp(0.02 * noise - (12 * t / length - 6) ** 2),
        "skewed": rng.gamma(2, 10, noise.shape),
        "new level": 100 + 2 * noise + 50 * (t > length // 2),
        "launch": (500 + 25 * noise) * (t > 0.9 * length),
        "fixed, then free": np.where(t > 0.8 * length, 500 + 25 * noise, 100),
        "peaks": (100 + 3 * noise) * np.where(t % period == 1, 3, 1),
        "shut to the end": (100 + 3 * noise) * np.where(t > length - 4, 0.01, 1),
    }
    shocks = adjusted(np.vstack([*kinds.values()]), step).cleaned.is_shock.any(1).reshape(-1, 20)
    assert [name for name, x in zip(kinds, shocks, strict=True) if x.sum() > 1] == []


@pytest.mark.parametrize(
    ("step", "length", "period", "rows"),
    [
        ("1mo", 120, 12, range(63, 75)),
        ("1mo", 120, 12, range(50, 73)),
        ("1mo", 48, 12, range(15, 21)),
        ("1mo", 60, 12, range(50, 58)),
        ("1mo", 48, 12, range(1)),
        ("1q", 40, 4, range(20, 22)),
        ("1w", 160, 52, range(70, 82)),
        ("1d", 730, 365, range(300, 380)),
        ("1h", 700, 24, range(300, 340)),
    ],
)
def test_a_shock_is_found_row_for_row(step, length, period, rows):
    t, factors = np.arange(length), np.array([[0], [0.05], [0.3], [4], [1e6]])
    usual = 100 * (1 + t / length / 2) * (1 + 0.25 * np.sin(2 * np.pi * t / period))
    y = usual * np.exp(0.03 * np.random.default_rng(0).normal(size=(5, length)))
    y[:, rows] *= factors
    found = adjusted(y, step).cleaned
    for flags, values in zip(found.is_shock, found.usual, strict=True):
        assert set(rows) <= set(t[flags]) <= {rows[0] - 1, *rows, rows[-1] + 1}
        assert_allclose(values[rows], usual[rows], rtol=0.2)


@pytest.mark.parametrize(("period", "length"), [(2.5, 200), (30.44, 400), (96, 2000)])
def test_a_smooth_season_is_learned_better_than_by_the_mean_of_each_phase(period, length):
    wave = 3 * np.sin(2 * np.pi * np.arange(length + 10) / period + 1)
    y = 50 + wave[:length] + np.random.default_rng(0).normal(size=(20, length))
    error = adjusted(y, "1", 10, (period,)).offsets[:, 0, length:] - wave[length:]
    assert error.std(1).mean() < max(np.sqrt(period / length), 0.3)


def test_noise_gets_next_to_no_season():
    y = 50 + np.random.default_rng(0).normal(size=(20, 800))
    assert adjusted(y, "1d", 365).offsets[:, 0, 807:].std() < 0.15  # the phases' means have 0.7


@pytest.mark.parametrize("day", ["12-24", "07-04", "03-02"])
def test_the_week_that_holds_a_date_keeps_its_peak(day):
    days = pd.date_range("2014-12-29", periods=7 * 52 * 10)
    peak = (days.strftime("%m-%d") == day).reshape(-1, 7).any(1)
    y = 100 + 30 * peak + np.random.default_rng(0).normal(size=(4, len(peak)))
    found = adjusted(y[:, :-52], "1w", 52)
    assert not found.cleaned.is_shock.any()
    assert_allclose(found.offsets[:, 0, -52:] - 30 * peak[-52:], 0, atol=2)


@pytest.mark.parametrize("size", [lambda x: x, np.round, lambda x: x / 1e10])
def test_sparse_sales_of_any_size_are_counted_in_lumps(size):
    rng, shape = np.random.default_rng(0), (30, 800)
    y = size((rng.random(shape) < 0.2) * rng.gamma(8, 20, shape))
    median, mean, _, _, upper = counted(y, "1d", 365)[1] / size(160.0)
    assert (median == 0).mean() > 0.99
    assert_allclose(mean.mean(), 0.2, rtol=0.1)
    assert mean.std(1).mean() < 0.05  # two sales on one date are not a yearly peak
    assert 0.9 < np.median(upper) < 1.6  # the true quantile is 1.41


def test_the_zeros_before_a_launch_are_left_out():
    y = np.random.default_rng(0).normal(1000, 50, (3, 60)) * (np.arange(60) >= [[40], [52], [57]])
    found = learned(y := np.r_[y, y.round()], "1mo")
    assert not found[2].is_count.any() and (adjust(*found).cleaned.is_closed == (y == 0)).all()
    counted(np.random.default_rng(0).poisson(3, (3, 208)) * (np.arange(208) > 170), "1w", 1)


def test_a_last_value_far_too_large_barely_moves_the_mean():
    y = np.random.default_rng(0).normal(1000, 30, (5, 36))
    y[:, -1] *= [3, 10, 100, 1e4, -5]
    found = adjusted(y, "1mo").cleaned
    moved = found.risk.chance * (found.risk.law(found.usual[:, -1:])[0] - 1000)
    assert found.is_shock[:, -1].all() and (abs(moved[:, 0]) < [700, 400, 50, 50, 50]).all()


def counted(y, step, ahead):
    """The shocks; and the median, mean, standard deviation and 95% interval of each step."""
    found = learned(1.0 * y, step, ahead)
    cleaned = adjust(*found).cleaned
    is_count, law, lumps = forecast_counts(*found, cleaned.y)
    assert is_count.all()
    return cleaned.is_shock, lumps * law.summary([0.025, 0.975])


def test_a_great_peak_of_counts_does_not_leak_into_the_other_weeks():
    months = pd.date_range("2015-01-04", periods=260, freq="W").month
    rate = np.where(months == 12, 60, 1)
    mean = counted(np.random.default_rng(0).poisson(rate[:208], (20, 208)), "1w", 52)[1][1]
    assert_allclose(mean[:, 8:40].mean(), 1, atol=1)  # a sixtieth of the peak
    assert_allclose(mean[:, 48:51].mean(), 60, rtol=0.2)


def test_a_refund_leaves_sales_sparse():
    y = np.random.default_rng(0).poisson(0.2, (3, 400)) * 49.5
    y[:, 100] = -30
    median, mean, _, lower, _ = counted(y, "1d", 28)[1]
    assert not median.any() and not np.signbit(lower).any()
    assert_allclose(mean.mean(), 10, rtol=0.25)


@pytest.mark.parametrize("level", [0.3, 2])
def test_a_typing_error_among_counts_is_a_shock(level):
    rate = level * np.resize([0.5, 1, 1, 1, 1, 1.5, 2], 428)
    y, rows = np.random.default_rng(0).poisson(rate[:400], (6, 400)), [200, 385, 399] * 2
    y[range(6), rows] = [60] * 3 + [2000] * 3
    shocks, (_, mean, *_) = counted(y, "1d", 28)
    assert np.nonzero(shocks)[1].tolist() == rows
    assert abs(mean - rate[400:]).mean() < 0.25 * level


def test_a_year_of_weekdays_follows_the_dates():
    days = pd.bdate_range("2015-01-05", "2020-12-31")
    dates, past = days.strftime("%m-%d"), (days.year < 2020).sum()
    is_closed, is_peak = dates.isin(["01-06", "05-01", "10-02", "12-25"]), dates == "03-03"
    y = (100 + 50 * is_peak + np.random.default_rng(0).normal(size=(2, len(days)))) * ~is_closed
    found = adjusted(y[:, :past], "1b", len(days) - past)
    assert (found.cleaned.is_closed == is_closed).all()
    assert_allclose(found.offsets[:, 0, past:] - 50 * is_peak[past:], 0, atol=3)


def test_a_date_that_was_a_weekday_only_once_makes_no_peak():
    days = pd.bdate_range("2015-01-05", "2017-12-31")
    y = 100 + np.random.default_rng(0).normal(size=(2, len(days)))
    y[:, days == "2015-04-02"] = 5  # a Saturday in the next year, and then a Sunday
    assert adjusted(y, "1b", 260).offsets[:, 0, -260:].min() > -2


@pytest.mark.parametrize(("step", "length", "later"), [("1mo", 60, 6), ("1d", 400, 14)])
def test_newer_rows_count_as_a_change_only_if_the_level_has_moved(step, length, later):
    noise = np.random.default_rng(0).normal(size=(20, length + later))
    t = np.arange(noise.shape[1])
    y = np.r_[100 + 3 * noise, 100 + noise.cumsum(1), 100 + t + noise]
    patterns = learned(y[:, :length], step)[2]
    for factor, share in ((1, 0), (np.where(t == length + 2, 50, 1), 0), (0.1, 1), (2, 1)):
        newer = learned(np.where(t < length, y, factor * y), step)[:2]
        assert_allclose(has_changed(*newer, patterns).mean(), share, atol=0.05)


@pytest.mark.parametrize(
    ("step", "length", "rows"), [("1mo", 72, (26, 32)), ("1d", 400, (99, 150))]
)
def test_a_shutdown_among_counts_is_a_shock(step, length, rows):
    y, t = np.random.default_rng(0).poisson(3.5, (20, length)), np.arange(length)
    is_shut = (t >= rows[0]) & (t < rows[1])
    assert not counted(y, step, 1)[0].any()
    shocks, (_, mean, *_) = counted(y * ~is_shut, step, 1)
    assert shocks[:, is_shut].all() and shocks[:, ~is_shut].sum() < 5
    assert_allclose(mean.mean(), 3.5, rtol=0.1)


def test_holidays_that_are_all_zero_are_closed_together():
    rng, x = np.random.default_rng(0), np.zeros((1100, 11))
    x[rng.permutation(1100)[:44], np.arange(44) % 11] = 1
    y = rng.poisson(np.repeat([100, 4, 0.2], 10)[:, None], (30, 1000)).astype(float)
    y[:20, x[:1000].any(1)] = 0
    is_closed = adjusted(y, "1b", 100, None, x).cleaned.is_closed
    assert (is_closed[:20] == x.any(1)).all() and not is_closed[20:].any()


def test_a_launch_a_return_a_new_closed_day_and_a_boom_in_counts_are_changes():
    rng, t = np.random.default_rng(0), np.arange(342)
    usual, few = rng.normal(100, 5, 342), rng.poisson(0.5, 342)
    y = [usual * (t >= first) for first in (295, 298, 300)] + [usual * ((t < 250) | (t > 330))]
    y = np.array([*y, usual * ((t < 300) | (t % 7 > 0)), np.where(t < 300, few, usual), few])
    changed = has_changed(*learned(y, "1d")[:2], learned(y[:, :300], "1d")[2])
    assert changed.tolist() == [True] * 6 + [False]


def test_a_few_whole_numbers_that_grow_are_not_small_counts():
    found = learned(np.array([[1.0, 3, 5, 40, 200], [1, 0, 5, 0, 2]]), "1mo")[2]
    assert found.is_count.tolist() == [False, True]


def test_a_rush_of_several_months_shows_through_much_noise():
    t, noise = np.arange(120), np.random.default_rng(0).normal(size=(40, 120))
    is_rush = (t >= 25) & (t < 31)
    y = 100 * (1 + 0.3 * np.sin(np.pi * t / 6)) * np.exp(0.15 * noise) * (1 + 2 * is_rush)
    assert adjusted(y, "1mo").cleaned.is_shock[:, is_rush].mean() > 0.85


def test_a_last_value_against_the_trend_is_the_only_shock():
    y = 100 * np.exp(0.03 * np.arange(60) + 0.01 * np.random.default_rng(0).normal(size=(20, 60)))
    y = np.r_[y * np.r_[np.ones(59), 0.02], y[:, ::-1] * np.r_[np.ones(59), 30]]
    assert (adjusted(y, "1mo").cleaned.is_shock == (np.arange(60) == 59)).all()


def test_a_large_refund_after_a_fit_of_counts_is_a_shock():
    y = np.random.default_rng(0).poisson(1, (5, 60)).astype(float)
    patterns, y[:, 55] = learned(y[:, :40], "1mo")[2], -50
    assert adjust(*learned(y, "1mo")[:2], patterns).cleaned.is_shock[:, 55].all()
