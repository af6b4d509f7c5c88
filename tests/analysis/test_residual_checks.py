"""Diagnostics, against statsmodels, published values and their null laws."""

import jax
import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
from oracle import close

import kfjax as kf
from kfjax.components import ConstantVelocity, Level, Noise

NILE, LOCAL_LEVEL = kf.datasets.nile(), Level(1469.1) + Noise(15099.0)


def test_the_nile_matches_durbin_and_koopman_and_statsmodels():
    found = kf.diagnose(LOCAL_LEVEL, NILE, lags=9)
    tests = (found.ljung_box, found.jarque_bera, found.heteroskedasticity)
    assert [round(float(test.statistic[0]), 2) for test in tests] == [8.84, 0.05, 0.61]
    peer = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    peer = peer.filter([15099.0, 1469.1], cov_type="none")
    assert np.isnan(found.standardized[0, 0])
    close(found.standardized[1:, 0], peer.standardized_forecasts_error[0, 1:], 1e-8)
    ours = [[test.statistic[0], test.p_value[0]] for test in tests]
    close(ours[0], peer.test_serial_correlation("ljungbox", lags=9)[0, :, -1], 1e-8)
    close([*ours[1], found.skewness[0], found.kurtosis[0]], peer.test_normality("jarquebera")[0])
    close(ours[2], peer.test_heteroskedasticity("breakvar")[0], 1e-8)


def test_padding_changes_nothing_and_a_bad_series_spoils_no_other():
    y = np.full((4, 130, 1), np.nan)
    y[0, :100, 0] = y[1, 30:, 0] = y[2, :100, 0] = NILE
    y[2, 50] = np.inf
    found, alone = kf.diagnose(LOCAL_LEVEL, y, lags=9), kf.diagnose(LOCAL_LEVEL, NILE, lags=9)
    assert found.status.tolist() == [0, 0, kf.Status.INFINITE_DATA, kf.Status.UNIDENTIFIED]
    for name in ("ljung_box", "jarque_bera", "heteroskedasticity", "consistency"):
        p_value = getattr(found, name).p_value.ravel()
        close(p_value[:2], getattr(alone, name).p_value.item())
        assert np.isnan(p_value[2:]).all()


@pytest.mark.slow
def test_a_true_tracker_with_gaps_passes_at_the_nominal_rate():
    noise = np.array([[1.0, 0.6], [0.6, 2.0]])
    model = ConstantVelocity(2, np.full(2000, 0.3), initial_mean=0.0, initial_cov=4.0)
    model += Noise(cov=noise)
    truth = kf.simulate(model, jax.random.key(0), 80)
    y = np.array(truth.observation)
    y[:, 1:][np.random.default_rng(0).random((2000, 79, 2)) < 0.2] = np.nan
    found = kf.diagnose(model, y, states=truth.state)

    first = np.linalg.solve(np.linalg.cholesky(4 * np.eye(2) + noise), y[:, 0].T).T
    close(found.standardized[:, 0], first)
    close(found.nis[:, 0], (first**2).sum(1))
    assert (np.isnan(found.standardized) == np.isnan(y)).all()
    assert scipy.stats.kstest(np.asarray(found.nees[:, -1]), "chi2", (4,)).pvalue > 0.01
    for test in (found.ljung_box, found.jarque_bera, found.heteroskedasticity, found.consistency):
        assert 0.025 < np.mean(test.p_value < 0.05) < 0.075
    assert np.mean(kf.diagnose(model, 1.5 * y).consistency.p_value < 0.05) > 0.99


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="lags must be at least 1"):
        kf.diagnose(LOCAL_LEVEL, NILE, lags=0)
    with pytest.raises(ValueError, match=r"states must have shape \(100, 1\)"):
        kf.diagnose(LOCAL_LEVEL, NILE, states=NILE[:50])
