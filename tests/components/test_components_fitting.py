"""Fits from the components' own starting values."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from oracle import close

import kfjax as kf
from kfjax._model.terms import at_start
from kfjax.components import (
    ARIMA,
    VAR,
    ConstantVelocity,
    Cycle,
    DynamicFactor,
    Level,
    Noise,
    Regression,
    Seasonal,
    Trend,
)

MACRO = kf.datasets.us_macro()[..., 0]


@pytest.mark.slow
def test_a_ragged_batch_is_fitted_and_forecast_in_any_units():
    rng = np.random.default_rng(0)
    x = rng.normal(size=84)
    signal = rng.normal(size=80).cumsum() + np.resize([5.0, -1.0, -4.0], 80) + 2 * x[:80]
    y = np.tile(signal + rng.normal(size=80), (4, 1))
    y[1] = 1e6 * y[1] + 1e9
    y[2, :10] = y[2, 30:33] = y[3, 60:] = np.nan
    fit = kf.fit(Trend() + Seasonal(3) + Regression(x[:80]) + Noise(), y[..., None])
    assert fit.converged.all()
    close(fit.params["noise.variance"][1] / 1e12, fit.params["noise.variance"][0], 1e-4)
    ahead = kf.forecast(fit.model.with_regressors(x), y[..., None], 4).observation
    names = ["noise.variance", "trend.level_variance", "trend.slope_variance", "seasonal.variance"]
    for i in (0, 2, 3):
        peer = sm.tsa.UnobservedComponents(
            y[i], "lltrend", seasonal=3, exog=x[:80], use_exact_diffuse=True
        )
        assert fit.log_likelihood[i] > peer.fit(disp=False, cov_type="none").llf - 1e-6
        ours = [fit.params[name][i].item() for name in (*names, "regression.coefficients")]
        expected = peer.filter(ours, cov_type="none").get_forecast(4, exog=x[80:])
        close(ahead.mean[i, :, 0], expected.predicted_mean, 1e-6)
        close(ahead.std[i, :, 0], expected.se_mean, 1e-6)


@pytest.mark.slow
def test_dynamic_factors_reach_statsmodels_optimum():
    growth = 100 * np.diff(np.log(MACRO[[0, 1, 2, 4]].T), axis=0)
    y = growth - growth.mean(0)
    fit = kf.fit(DynamicFactor(4), y)
    peer = sm.tsa.DynamicFactor(y, k_factors=1, factor_order=1)
    best = peer.fit(disp=False, maxiter=500, cov_type="none")
    assert fit.converged and fit.log_likelihood > best.llf - 1e-6
    close(np.abs(fit.params["factor.loadings"][:, 0]), np.abs(best.params[:4]), 1e-2)


@pytest.mark.exhaustive
def test_a_vector_autoregression_of_growth_rates():
    y = 100 * np.diff(np.log(MACRO[:2].T), axis=0)
    fit = kf.fit(VAR(2), y)
    best = sm.tsa.VARMAX(y).fit(disp=False, maxiter=500, pgtol=1e-9, factr=10, cov_type="none")
    assert fit.converged and abs(fit.log_likelihood - best.llf) < 1e-5
    close(fit.params["var.coefficients"].ravel(), best.params[2:6], 1e-3)


def guesses(model, y):
    found = jax.jit(type(model)._guess)(at_start(model), y)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
    return {name: value for name, (value, _) in found.items()}


def test_starting_values_find_what_is_in_the_data():
    rng, t = np.random.default_rng(1), np.arange(400)
    x = rng.normal(size=(400, 2)) * [1.0, 1e3]
    y = 10 * np.sin(2 * np.pi * t / 25) + 20 * np.cos(2 * np.pi * t / 7.5) + x @ [3.0, -1e-3]
    y = y + 0.5 * t + rng.normal(size=400)
    y[:5] = y[100:110] = y[390:] = np.nan
    model = Level() + Cycle() + Seasonal(7.5, harmonics=1) + Regression(x) + Noise()
    found = guesses(model, y[:, None])
    assert found["cycle.period"] == pytest.approx(25, rel=0.1)
    np.testing.assert_allclose(found["regression.coefficients"], [3.0, -1e-3], rtol=0.3)
    assert found["noise.variance"] < 3  # the seasonal changes alone have a variance above 100

    y = sm.tsa.arma_generate_sample([1, -0.5, 0.3], [1], 2000, 3.0, distrvs=rng.standard_normal)
    found = guesses(ARIMA((2, 1, 1), constant=True), (y + 7).cumsum()[:, None])
    close(found["arima.ar"], [0.5, -0.3], 0.05)
    close([found["arima.mean"], found["arima.variance"]], [7, 9], 0.1)


@pytest.mark.slow
def test_starting_values_of_several_outputs():
    rng, a = np.random.default_rng(2), np.array([[0.5, 0.3], [-0.2, 0.1]])
    y = rng.normal(size=(4000, 2))
    for t in range(1, len(y)):
        y[t] += a @ y[t - 1]
    found = guesses(VAR(2, 2), y + np.array([1.0, 2.0]))
    close(found["var.coefficients"], [a, 0 * a], 0.05)
    close(found["var.cov"], np.eye(2), 0.05)

    loadings = np.array([[2.0, 0.0], [1.0, 2.0], [-1.0, 1.0], [0.5, -2.0], [2.0, 2.0]])
    y = rng.normal(size=(4000, 2)) @ loadings.T + 0.2 * rng.normal(size=(4000, 5))
    close(guesses(DynamicFactor(5, 2), y)["factor.loadings"], loadings, 0.1)

    # Fast motion must not be taken for sensor noise.
    y = rng.normal(size=(400, 2)).cumsum(0).cumsum(0) + rng.normal(size=(400, 2))
    assert 0.3 < guesses(ConstantVelocity(2) + Noise(), y)["noise.variance"] < 10
