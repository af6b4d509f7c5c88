"""The O(n) likelihood of models with an ARIMA form, and which series take it."""

import dataclasses

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from oracle import close
from scipy import stats
from selection import in_ci

import kfjax as kf
from kfjax._learning import launch, on_host, slopes
from kfjax._learning.parameters.grouping import read_model
from kfjax._verbs.call import check
from kfjax.components import ARIMA, Level, Noise, Regression, Seasonal, Trend

RNG, Free = np.random.default_rng(0), kf.Free
X = RNG.normal(size=(50, 2))
Y = (RNG.normal(size=(3, 50)).cumsum(1) + np.resize([2.0, -1.0, 0.5, -1.5], 50))[..., None]
Y[1, :7] = Y[2, 41:] = np.nan
MODELS = {
    "seasonal ARIMA": ARIMA(
        (2, 1, 1),
        (1, 1, 1, 4),
        ar=Free([0.5, -0.3]),
        ma=Free([0.4]),
        seasonal_ar=Free([-0.3]),
        seasonal_ma=Free([-0.9]),
        mean=Free(0.2),
    )
    + Regression(X, Free([0.3, -0.5])),
    "a long moving average": ARIMA(([1, 9], 0, 7), ar=Free([0.5, 0.2]), ma=Free(np.full(7, 0.1))),
    "structural": Trend(Free(0.5), Free(0.01)) + Seasonal(12, Free(0.1)) + Noise(),
    "seasonal autoregressions": ARIMA((0, 0, 0), (2, 0, 0, 3), seasonal_ar=Free([0.4, -0.3]))
    + ARIMA((0, 1, 1), (1, 0, 0, 2), seasonal_ar=Free([-0.7]), ma=Free([0.2]))
    + ARIMA((1, 0, 0), ar=Free([0.0])),
    "two autoregressions and two seasons": Trend(damped=True)
    + Seasonal(3)
    + Seasonal(4)
    + ARIMA((2, 0, 1), ar=Free([0.5, 0.2]), ma=Free([-0.3]))
    + Noise(0.3),
}


def evaluated(grouping, data, blueprint):
    @jax.jit
    def run(data):
        group, start = dataclasses.replace(grouping, blueprint=blueprint).lay_out(data)
        request = slopes.request(start, jax.numpy.array(False), group)
        return slopes.evaluate(request, group, frozenset()).own

    return run(data)


@pytest.mark.parametrize(
    "name", in_ci(MODELS, "seasonal ARIMA", "two autoregressions and two seasons")
)
@pytest.mark.slow
def test_values_and_gradients_are_the_general_kernels(name):
    grouping, data = read_model(check("fit", MODELS[name], Y), False)
    assert grouping.blueprint.traits.reduced is not None
    found, expected = (
        evaluated(grouping, data, x) for x in (grouping.blueprint, grouping.blueprint.general)
    )
    close(found["log_likelihood"], expected["log_likelihood"], 1e-11)
    for key, gradient in expected["gradient"].items():
        close(found["gradient"][key], gradient, 1e-8)


def test_parts_that_share_a_root_or_build_another_model_have_no_such_form():
    class Doubled(Level):
        def build(self):
            return Level(2 * self.variance).build()

    for model in (Level() + ARIMA((1, 1, 0)), Seasonal(4) + Seasonal(6), Doubled() + Noise()):
        assert read_model(check("fit", model, Y), False)[0].blueprint.traits.reduced is None


@pytest.mark.slow
def test_only_the_series_with_gaps_take_the_general_route_if_two_routes_pay(monkeypatch):
    taken, run = [], on_host.Hosted.run

    def watched(self, task, context, progress):
        taken.append((task.blueprint.traits.reduced is not None, progress.is_running.tolist()))
        return run(self, task, context, progress)

    monkeypatch.setattr(on_host.Hosted, "run", watched)
    y, model = Y.copy(), ARIMA((1, 1, 0), (0, 0, 1, 4))
    kf.fit(model, y)
    y[0, 20] = np.nan
    alone = kf.fit(model, y)
    monkeypatch.setattr(launch, "_WORTH_A_ROUTE", 0)
    fit = kf.fit(model, y)
    assert taken == [(True, [1, 1, 1]), (False, [1, 1, 1]), (True, [0, 1, 1]), (False, [1, 0, 0])]
    close(alone.log_likelihood, fit.log_likelihood, 1e-9)
    for one, value in zip(y, fit.log_likelihood, strict=True):
        peer = sm.tsa.SARIMAX(
            one[~np.isnan(one).cumprod(0)[:, 0].astype(bool)],
            order=(1, 1, 0),
            seasonal_order=(0, 0, 1, 4),
            use_exact_diffuse=True,
        )
        assert abs(value - peer.fit(disp=False, cov_type="none").llf) < 1e-5


@pytest.mark.slow
def test_a_form_that_has_lost_its_digits_hands_over():
    # Its differences hold the slope's variance in their thirteenth digit.
    rng = np.random.default_rng(1)
    y = 3e-7 * rng.normal(size=20_000).cumsum().cumsum() + rng.normal(size=20_000)
    fit = kf.fit(Trend(smooth=True) + Noise(), y)
    slope, noise = fit.params["trend.slope_variance"], fit.params["noise.variance"]
    around = Trend(smooth=True, slope_variance=slope * np.array([1, 0.98, 1.02])) + Noise(noise)
    at, *beside = kf.log_likelihood(around, y)
    assert fit.converged and abs(fit.log_likelihood - at) < 1e-6 and max(beside) < at


@pytest.mark.slow
def test_a_period_of_365():
    rng = np.random.default_rng(2)
    e = rng.normal(size=4 * 365)
    z = (e[365:] - 0.5 * e[:-365]).reshape(3, 365)
    fit = kf.fit(ARIMA((0, 0, 0), (0, 1, 1, 365)), np.vstack([0 * z[:1], z.cumsum(0)]).ravel())
    theta, variance = fit.params["arima.seasonal_ma"][0], fit.params["arima.variance"]
    # Each day of the year is a separate MA(1).
    cov = variance * ((1 + theta**2) * np.eye(3) + theta * (np.eye(3, k=1) + np.eye(3, k=-1)))
    expected = stats.multivariate_normal.logpdf(z.T, np.zeros(3), cov).sum()
    close(fit.log_likelihood, expected - 365 / 2 * np.log(2 * np.pi))
    assert fit.converged and abs(theta + 0.5) < 0.1
