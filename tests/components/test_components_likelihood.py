"""Log-likelihoods at given parameters, against statsmodels' exact diffuse models."""

import numpy as np
import pytest
import statsmodels.api as sm

import kfjax as kf
from kfjax.components import (
    ARIMA,
    VAR,
    Cycle,
    DynamicFactor,
    Level,
    Noise,
    Regression,
    Seasonal,
    Trend,
)

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2))
Y = RNG.normal(size=60).cumsum() + np.resize([2.0, -1.0, 0.5, -1.5], 60)
Y[[20, 21, 35, 59]] = np.nan
PANEL = RNG.normal(size=(60, 3))
PANEL[RNG.random((60, 3)) < 0.1] = np.nan
COEFFICIENTS = 0.2 * RNG.normal(size=(2, 3, 3))
FACTOR = np.tril(RNG.normal(size=(3, 3))) + 2 * np.eye(3)
LOADINGS = RNG.normal(size=(3, 2))


def structural(*arguments, **options):
    return sm.tsa.UnobservedComponents(Y, *arguments, use_exact_diffuse=True, **options)


def sarimax(**options):
    return sm.tsa.SARIMAX(Y, use_exact_diffuse=True, **options)


CASES = {
    "level, autoregression and fixed regression": (
        Level(0.5)
        + ARIMA((2, 0, 0), ar=[0.5, -0.2], variance=0.3)
        + Regression(X, [0.3, -0.7])
        + Noise(1.2),
        structural("llevel", autoregressive=2, exog=X),
        [1.2, 0.5, 0.3, 0.5, -0.2, 0.3, -0.7],
    ),
    "trend, dummy seasonal and damped cycle": (
        Trend(0.5, 0.01)
        + Seasonal(4, 0.1)
        + Cycle(9.0, 0.2, damping=0.8, diffuse=True)
        + Noise(1.2),
        structural("lltrend", seasonal=4, cycle=True, damped_cycle=True, stochastic_cycle=True),
        [1.2, 0.5, 0.01, 0.1, 0.2, 2 * np.pi / 9, 0.8],
    ),
    "smooth trend and two trigonometric seasonals": (
        Trend(smooth=True, slope_variance=0.01)
        + Seasonal(4, 0.1, harmonics=2)
        + Seasonal(7.5, 0.02, harmonics=2)
        + Noise(1.2),
        structural("strend", freq_seasonal=[{"period": 4}, {"period": 7.5, "harmonics": 2}]),
        [1.2, 0.01, 0.1, 0.02],
    ),
    "undamped cycle and regression in the state": (
        Level(0.5) + Cycle(9.0, 0.2) + Regression(X, variance=0.0) + Noise(1.2),
        structural("llevel", cycle=True, stochastic_cycle=True, exog=X, mle_regression=False),
        [1.2, 0.5, 0.2, 2 * np.pi / 9],
    ),
    "seasonal ARIMA with a constant": (
        ARIMA(
            (1, 1, 1),
            (1, 1, 1, 4),
            ar=[0.5],
            ma=[0.3],
            seasonal_ar=[-0.2],
            seasonal_ma=[-0.6],
            variance=1.5,
            mean=0.1,
        ),
        sarimax(order=(1, 1, 1), seasonal_order=(1, 1, 1, 4), trend="c"),
        [0.1 * 0.5 * 1.2, 0.5, 0.3, -0.2, -0.6, 1.5],
    ),
    "chosen lags": (
        ARIMA(
            ([1, 4], 1, [0, 1]),
            ([2], 0, 0, 3),
            ar=[0.5, -0.2],
            ma=[0.3],
            seasonal_ar=[0.4],
            variance=1.5,
        ),
        sarimax(order=([1, 4], 1, [0, 1]), seasonal_order=([2], 0, 0, 3)),
        [0.5, -0.2, 0.3, 0.4, 1.5],
    ),
    "twice integrated, with noise": (
        ARIMA((0, 2, 1), ma=[-0.4], variance=1.5) + Noise(0.3),
        sarimax(order=(0, 2, 1), measurement_error=True),
        [-0.4, 0.3, 1.5],
    ),
    "drifting regression": (
        ARIMA((0, 0, 1), ma=[-0.4], variance=1.5) + Regression(X, variance=[0.1, 0.2]),
        sarimax(order=(0, 0, 1), exog=X, time_varying_regression=True, mle_regression=False),
        [-0.4, 0.1, 0.2, 1.5],
    ),
    "vector autoregression with noise": (
        VAR(3, 2, coefficients=COEFFICIENTS, cov=FACTOR @ FACTOR.T, mean=[1.0, 0.0, -1.0])
        + Noise(variances=[0.1, 0.2, 0.3]),
        sm.tsa.VARMAX(PANEL, order=(2, 0), measurement_error=True),
        [
            *(np.eye(3) - COEFFICIENTS.sum(0)) @ [1.0, 0.0, -1.0],
            *np.hstack(COEFFICIENTS).ravel(),
            *FACTOR[np.tril_indices(3)],
            *[0.1, 0.2, 0.3],
        ],
    ),
    "dynamic factors": (
        DynamicFactor(
            3,
            2,
            2,
            loadings=LOADINGS,
            coefficients=COEFFICIENTS[:, :2, :2],
            noise_variances=[0.5, 1.0, 1.5],
        ),
        sm.tsa.DynamicFactor(PANEL, k_factors=2, factor_order=2),
        [*LOADINGS.ravel(), 0.5, 1.0, 1.5, *np.hstack(COEFFICIENTS[:, :2, :2]).ravel()],
    ),
    "a static factor and regressors for each output": (
        DynamicFactor(3, order=0, loadings=LOADINGS[:, :1], noise_variances=[0.5, 1.0, 1.5])
        + Regression(X, LOADINGS, outputs=3),
        sm.tsa.DynamicFactor(PANEL, k_factors=1, factor_order=0, exog=X),
        [*LOADINGS[:, 0], *LOADINGS.ravel(), 0.5, 1.0, 1.5],
    ),
    "a factor and autoregressive errors": (
        DynamicFactor(
            3,
            noise_order=2,
            loadings=LOADINGS[:, :1],
            coefficients=0.6,
            noise_variances=[0.5, 1.0, 1.5],
            noise_ar=COEFFICIENTS[0, :, :2],
        ),
        sm.tsa.DynamicFactor(PANEL, k_factors=1, factor_order=1, error_order=2),
        [*LOADINGS[:, 0], 0.5, 1.0, 1.5, 0.6, *COEFFICIENTS[0, :, :2].ravel()],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_log_likelihood_matches_statsmodels(case):
    model, peer, parameters = CASES[case]
    peer.ssm.tolerance = 0  # no switch to a steady state
    expected = peer.loglike(np.array(parameters))
    assert abs(kf.log_likelihood(model, peer.endog) - expected) < 1e-8


def test_drifting_coefficients_of_several_outputs_are_separate_regressions():
    variance = np.array([[0.1, 0.2], [0.0, 0.3], [0.5, 0.05]])
    together = Regression(X, variance=variance, outputs=3) + Noise(1.2)
    apart = Regression(X, variance=variance) + Noise(1.2)
    expected = kf.log_likelihood(apart, PANEL.T[..., None]).sum()
    assert abs(kf.log_likelihood(together, PANEL) - expected) < 1e-8


@pytest.mark.parametrize("lags", [[4, 1], [0, 2], [2, 2], [1.5], [-1]])
def test_lags_out_of_order_are_refused(lags):
    with pytest.raises((ValueError, TypeError), match="lag"):
        ARIMA((lags, 0, 0))
