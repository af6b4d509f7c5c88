"""Log-likelihoods at given parameters, against statsmodels' exact diffuse models."""

import numpy as np
import pytest
import statsmodels.api as sm
from selection import in_ci
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import kfjax as kf
from kfjax._algebra.transitions import ONE, ZERO
from kfjax._model.protocol import Model
from kfjax._model.shapes import read_terms
from kfjax._model.starts import start_blocks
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


STATSMODELS_NAMES = {
    "transition": "transition",
    "process_cov": "state_cov",
    "observation": "design",
    "observation_cov": "obs_cov",
    "transition_offset": "state_intercept",
    "observation_offset": "obs_intercept",
}


def in_statsmodels(model, y):
    """The model's matrices in statsmodels' filter, which checks them with no kernel compiled."""
    built, states = Model.of(model).describe().terms, len(model.transition_pattern)
    peer = KalmanFilter(y.shape[1], states, selection=np.eye(states), tolerance=0)
    peer.bind(np.array(y, order="C"))
    for name, term in read_terms(built).items():
        value = np.array(term.in_full(term.value))
        peer[STATSMODELS_NAMES[name]] = np.moveaxis(value, 0, -1) if term.per_step else value
    start = Initialization(states)
    for _, law, own in start_blocks(built.initial, states):
        start.set(
            (own.start, own.stop), {kf.Diffuse: "diffuse", kf.Stationary: "stationary"}[type(law)]
        )
    peer.initialize(start)
    return peer


def expected(case):
    _, peer, parameters = CASES[case]
    peer.ssm.tolerance = 0  # no switch to a steady state
    return peer.loglike(np.array(parameters))


@pytest.mark.parametrize("case", CASES)
def test_the_matrices_give_statsmodels_log_likelihood(case):
    model, peer, _ = CASES[case]
    ours, codes = in_statsmodels(model, peer.endog), np.array(model.transition_pattern)
    assert abs(ours.loglike() - expected(case)) < 1e-8
    assert (ours["transition"][codes == ZERO] == 0).all()
    assert (ours["transition"][codes == ONE] == 1).all()


@pytest.mark.parametrize(
    "case", in_ci(CASES, "seasonal ARIMA with a constant", "a factor and autoregressive errors")
)
def test_log_likelihood_matches_statsmodels(case):
    model, peer, _ = CASES[case]
    assert abs(kf.log_likelihood(model, peer.endog) - expected(case)) < 1e-8


def test_drifting_coefficients_of_several_outputs_are_separate_regressions():
    variance = np.array([[0.1, 0.2], [0.0, 0.3], [0.5, 0.05]])
    together = Regression(X, variance=variance, outputs=3) + Noise(1.2)
    apart = [
        in_statsmodels(Regression(X, variance=own) + Noise(1.2), PANEL[:, [i]]).loglike()
        for i, own in enumerate(variance)
    ]
    assert abs(in_statsmodels(together, PANEL).loglike() - sum(apart)) < 1e-8


@pytest.mark.parametrize("lags", [[4, 1], [0, 2], [2, 2], [1.5], [-1]])
def test_lags_out_of_order_are_refused(lags):
    with pytest.raises((ValueError, TypeError), match="lag"):
        ARIMA((lags, 0, 0))
