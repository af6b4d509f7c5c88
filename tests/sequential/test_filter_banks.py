"""Banks of filters against filterpy and the dense oracle, and change detection."""

import jax
import numpy as np
import oracle
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from oracle import close
from scipy.special import logsumexp, softmax

import kfjax as kf

PRIOR = np.array([0.5, 0.3, 0.2])
SWITCHING = np.array([[0.9, 0.1, 0.0], [0.2, 0.7, 0.1], [0.05, 0.15, 0.8]])


def level(q, initial=None):
    return kf.StateSpaceModel(
        transition=1.0,
        process_cov=q,
        observation=1.0,
        observation_cov=1.0,
        initial=initial or kf.Diffuse(),
    )


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("f8", 1e-10), pytest.param("f4", 2e-5, marks=pytest.mark.exhaustive)]
)
def test_interacting_models_match_filterpy(dtype, tolerance):
    cases = [oracle.random_case(seed, varying=False, gaps=0) for seed in range(3)]
    cases = [{k: x.astype(dtype) for k, x in case.items() if k not in "bdBD"} for case in cases]
    series = np.stack([cases[0]["y"], cases[1]["y"]])
    models = [oracle.to_model(case, before=True) for case in cases]
    bank = kf.filter_bank(models, series, prior=PRIOR, switching=SWITCHING)
    assert bank.filtered.cov.dtype == dtype and not bank.status.any()
    bank = jax.device_get(bank)
    for i, y in enumerate(series):
        filters, total = [KalmanFilter(3, 2) for _ in cases], 0.0
        for peer, case in zip(filters, cases, strict=True):
            peer.x, peer.P = case["mean"].astype(float), case["cov"].astype(float)
            peer.F, peer.Q, peer.H, peer.R = (case[k][0].astype(float) for k in "AQCR")
        peer = IMMEstimator(filters, PRIOR, SWITCHING)
        for t, row in enumerate(y):
            expected = peer.cbar
            peer.predict()
            peer.update(row)
            total += np.log(expected @ peer.likelihood)
            close(np.exp(bank.log_probabilities[i, t]), peer.mu, tolerance)
            close(bank.filtered.mean[i, t], peer.x, tolerance)
            close(bank.filtered.cov[i, t], peer.P, tolerance)
            close(bank.by_model.mean[i, t], [one.x for one in filters], tolerance)
        close(bank.log_likelihood[i], total, tolerance)


def test_fixed_models_of_different_makes_are_weighed_by_likelihood():
    first = oracle.random_case(0, cross=True)
    second = {k: x for k, x in oracle.random_case(1, varying=False).items() if k not in "bBD"}
    options = [{"diffuse": 1}, {"diffuse": 1, "diagonal": True}]
    models = [oracle.to_model(c, **o) for c, o in zip((first, second), options, strict=True)]
    series = np.stack([first["y"], 1e3 * first["y"]])
    bank = jax.device_get(kf.filter_bank(models, series, prior=[0.3, 0.7], inputs=first["u"]))
    assert bank.log_probabilities[1].min() < -1e4
    for i, t in [(i, t) for i in range(2) for t in range(1, 7)]:
        laws = [
            oracle.posterior(case | {"y": series[i]}, upto=t + 1, **option)
            for case, option in zip((first, second), options, strict=True)
        ]
        logs = np.log([0.3, 0.7]) + [law.log_likelihood for law in laws]
        close(bank.log_probabilities[i, t], logs - logsumexp(logs))
        weights, means = softmax(logs), np.array([law.mean[t] for law in laws])
        apart = means - weights @ means
        cov = np.tensordot(weights, [law.cov[t] for law in laws], 1) + apart.T * weights @ apart
        close(bank.filtered.mean[i, t], weights @ means)
        close(bank.filtered.cov[i, t], cov)
        if t == 6:
            close(bank.log_likelihood[i], logsumexp(logs))


@pytest.mark.slow
def test_gradient_with_gaps_a_diffuse_start_and_zero_probabilities():
    y = np.array([np.nan, 0.3, 2.0, np.nan, -1.0, 4.0])

    def value(x):
        switching = [[1 - x[1], x[1]], [0.0, 1.0]]
        bank = kf.filter_bank([level(0.1), level(x[0])], y, prior=[1, 0], switching=switching)
        return bank.log_likelihood + bank.filtered.mean[-1, 0]

    both, at = jax.jit(jax.value_and_grad(value)), np.array([2.0, 0.2])
    wanted = [(both(at + h)[0] - both(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    close(both(at)[1], wanted, 1e-7)


def test_alarms_need_a_run_and_survive_gaps():
    signal = np.array([[0, 2, 0, -2, np.nan, 2, np.nan, 0], [0, 2, 0, 2, 0, 2, 0, 2]])
    found = kf.detect_change(signal, above=1, below=-1, persistence=2)
    assert found.first.tolist() == [5, -1]
    assert np.flatnonzero(found.alarm).tolist() == [5, 6]


def test_bad_calls_name_the_cause():
    pair, y = [level(1.0), level(2.0)], np.zeros(3)
    with pytest.raises(TypeError, match="models must be a list"):
        kf.filter_bank(pair[0], y)
    with pytest.raises(ValueError, match="Each row of switching"):
        kf.filter_bank(pair, y, switching=[[0.9, 0.2], [0.1, 0.8]])
    with pytest.raises(ValueError, match="prior must have shape"):
        kf.filter_bank(pair, y, prior=[1.0])
    with pytest.raises(ValueError, match="agree in their diffuse states"):
        kf.filter_bank([pair[0], level(1.0, kf.Gaussian(0.0, 1.0))], y)
    with pytest.raises(TypeError, match="Give a threshold"):
        kf.detect_change(y)
