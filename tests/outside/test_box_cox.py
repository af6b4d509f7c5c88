"""The transform "box-cox" of tables, against SciPy and a random walk's closed forms."""

import commands
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import kfjax as kf
from kfjax._tables.transforms import in_data_units

POWERS, COLUMNS = [0, 0.25, 0.5, 0.75, 1], ["mean", "std", "median", "lower_80", "upper_95"]


def walks():
    rng, columns = np.random.default_rng(1), {}
    for power in POWERS:
        z = np.linspace(*special.boxcox([2, 300], power), 60)
        z += 0.4 * (z[1] - z[0]) * rng.normal(size=60)
        columns[f"power {power}"] = special.inv_boxcox(z, power)
    table = pd.DataFrame(columns)
    table["negative"] = table["power 0"] - 5
    table["zero"] = table["power 0.5"].where(table.index != 5, 0)
    table.iloc[[1, 10, 11, 30]] = np.nan
    return table.rename_axis("ds")


def walk_fit(y):
    """The best power for a random walk, and its variance and log-likelihood on that scale."""
    y, fits = y.dropna(), []
    for power in POWERS if (y > 0).all() else [1]:
        changes, spans = np.diff(y if power == 1 else special.boxcox(y, power)), np.diff(y.index)
        variance = np.mean(changes**2 / spans)
        value = stats.norm(0, np.sqrt(variance * spans)).logpdf(changes).sum()
        jacobian = 0 if power == 1 else (power - 1) * np.log(y.iloc[1:]).sum()
        # A diffuse level's own density is 1 / sqrt(2 pi).
        fits.append((value + jacobian, power, variance, value - np.log(2 * np.pi) / 2))
    return max(fits)[1:]


def summary(power, mean, std):
    """The `COLUMNS`, for a normal law of the transformed value."""

    def back(score):
        z = mean + std * score
        return z if power == 1 else np.nan_to_num(special.inv_boxcox(z, power))

    def expected(f):
        lowest = max((-1 / power - mean) / std, -12) if 0 < power < 1 else -12
        inner = integrate.quad(lambda x: f(back(x)) * stats.norm.pdf(x), lowest, 25, epsabs=0)
        return inner[0] + f(0) * stats.norm.cdf(lowest)

    first = expected(lambda y: y)
    spread = expected(lambda y: (y - first) ** 2) ** 0.5
    return [first, spread, *back(stats.norm.ppf([0.5, 0.1, 0.975]))]


def ahead(y, steps):
    (power, variance, _), last = walk_fit(y), y.iloc[-1]
    mean = last if power == 1 else special.boxcox(last, power)
    return summary(power, mean, np.sqrt(steps * variance))


def test_powers_forecasts_and_a_gap():
    table = walks()
    fit = kf.tables.fit("level", table, transform="box-cox")
    assert fit.parameters["power"].tolist() == [*POWERS, 1, 1]
    found = fit.parameters[["power", "level.variance", "log_likelihood"]]
    assert_allclose(found, [walk_fit(table[name]) for name in table], rtol=1e-5)
    found = kf.tables.forecast(fit, table, 3).query("ds == 62")
    assert_allclose(found[COLUMNS], [ahead(table[name], 3) for name in table], rtol=1e-5)
    found = kf.tables.smooth(fit, table).query("ds == 30")
    for (_, y), row in zip(table.items(), found[COLUMNS].to_numpy(), strict=True):
        power, variance, _ = walk_fit(y)
        ends = y[[29, 31]] if power == 1 else special.boxcox(y[[29, 31]], power)
        assert_allclose(row, summary(power, ends.mean(), np.sqrt(variance / 2)), rtol=1e-5)


def test_the_command_line_forecasts_and_backtests(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, flags = walks(), "y.csv --model level --transform box-cox --horizon 3".split()
    table.to_csv("y.csv")
    assert commands.run("fit", *flags, "--out", "a") == 0
    assert commands.run("backtest", *flags, "--windows", "1", "--out", "b") == 0
    for path, known in (("a/forecasts.csv", 60), ("b/backtest.csv", 57)):
        found = pd.read_csv(path).query(f"ds == {known + 2}")
        expected = [ahead(table[name][:known], 3) for name in found["unique_id"]]
        assert len(expected) == 7
        assert_allclose(found[COLUMNS], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("power", "mean", "std"), [(0.75, -3, 1), (0.5, 0, 2), (0.25, 0, 3), (0.5, 30, 1e-3), (0, 0, 5)]
)
def test_moments_near_zero_and_of_wide_laws(power, mean, std):
    arrays = np.full((1, 1, 1), float(mean)), np.full((1, 1, 1), float(std))
    found = in_data_units(*arrays, np.full((1, 1), power), np.ones((1, 1)), ())
    assert_allclose(np.ravel(found[1:]), summary(power, mean, std)[:2], rtol=1e-8)
