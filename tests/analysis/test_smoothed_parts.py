"""Decomposition, disturbances and gap filling, against statsmodels and the dense oracle."""

import jax
import numpy as np
import oracle
import pytest
import statsmodels.api as sm
from oracle import close
from selection import in_ci

import kfjax as kf
from kfjax._analysis.decomposition import running_signal
from kfjax.components import Level, Noise, Regression, Seasonal, Trend


def test_a_batch_of_structural_models_matches_statsmodels():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=30), rng.normal(size=(2, 30, 1)).cumsum(1)
    y[0, [0, 1, 12, 13]] = y[1, 24:] = np.nan
    level, slope = np.array([0.5, 0.1]), np.array([[0.7], [-0.2]])
    model = Trend(level, 0.02) + Seasonal(3, 0.1) + Regression(x, slope) + Noise(1.2)
    parts, shocks = kf.decompose(model, y), kf.disturbances(model, y)
    assert list(parts.components) == ["trend", "seasonal", "regression"]
    assert not parts.status.any() and not shocks.status.any()
    close(sum(law.mean for law in parts.components.values()), parts.signal.mean)
    for i in range(2):
        peer = sm.tsa.UnobservedComponents(
            y[i], "lltrend", seasonal=3, exog=x, use_exact_diffuse=True
        ).smooth([1.2, level[i], 0.02, 0.1, slope[i, 0]], cov_type="none")
        laws = (
            parts.components["trend"],
            parts.states["trend.slope"],
            parts.components["seasonal"],
        )
        for law, expected in zip(laws, (peer.level, peer.trend, peer.seasonal), strict=True):
            close(law.mean[i, :, 0], expected.smoothed, 1e-8)
            close(law.cov[i, :, 0, 0], expected.smoothed_cov, 1e-8)
        close(parts.components["regression"].mean[i, :, 0], x * slope[i])
        for law in (parts.noise, shocks.observation):
            close(law.mean[i, :, 0], peer.smoothed_measurement_disturbance[0], 1e-8)
            close(law.cov[i, :, 0, 0], peer.smoothed_measurement_disturbance_cov[0, 0], 1e-8)
        # statsmodels dates a disturbance by the step that it leaves.
        mean, cov = peer.smoothed_state_disturbance.T, peer.smoothed_state_disturbance_cov.T
        close(shocks.process.mean[i, 1:, :3], mean[:-1], 1e-8)
        close(shocks.process.cov[i, 1:, :3, :3], cov[:-1], 1e-8)
        close(shocks.breaks[i, 8:20, 0], mean[7:19, 0] / np.sqrt(level[i] - cov[7:19, 0, 0]), 1e-8)
        assert (np.isnan(shocks.outliers[i]) == np.isnan(y[i])).all()
    # Before the first observation, and after the last, a shift of the level cannot be seen.
    assert np.isnan(shocks.breaks[0, :3, 0]).all() and np.isnan(shocks.breaks[1, 24:]).all()


def linear_maps(case):
    """Each step's signal, v and w as (matrix, offset) of the oracle's states and outputs."""
    (length, m), n = case["y"].shape, len(case["mean"])
    unit = np.eye(length * (n + m))
    x, y = unit[: length * n].reshape(length, n, -1), unit[length * n :].reshape(length, m, -1)
    d = case["d"] + np.einsum("tij,tj->ti", case["D"], case["u"])
    b = case["b"] + np.einsum("tij,tj->ti", case["B"], case["u"])
    w = (x[1:] - case["A"][1:] @ x[:-1], -b[1:])
    return (case["C"] @ x, d), (y - case["C"] @ x, -d), w


def law_of(posterior, matrix, offset):
    return matrix @ posterior.all_mean + offset, matrix @ posterior.all_cov @ matrix.swapaxes(1, 2)


@pytest.mark.parametrize("cross", in_ci([False, True], True), ids=["full R", "cross_cov"])
def test_correlated_noises_match_the_dense_oracle(cross):
    case = oracle.random_case(3, n=2, m=2, length=6, cross=cross)
    model, y, u = oracle.to_model(case, diffuse=1), case["y"], case["u"]
    assert (np.isnan(y).sum(1) == 1).any()
    dense = oracle.posterior(case, diffuse=1)
    signal, v, w = (law_of(dense, *pair) for pair in linear_maps(case))
    parts, shocks = kf.decompose(model, y, inputs=u), kf.disturbances(model, y, inputs=u)
    for law, expected in [
        (parts.signal, signal),
        (parts.noise, v),
        (shocks.observation, v),
        (jax.tree.map(lambda x: x[1:], shocks.process), w),
        (kf.impute(model, y, inputs=u).observation, (dense.output_mean, dense.output_cov)),
    ]:
        close(law.mean, expected[0], 1e-8)
        close(law.cov, expected[1], 1e-8)

    # An outlier's statistic is that of the value against its prediction from all the others.
    t, i = np.argwhere(~np.isnan(y))[-2]
    seen = ~np.isnan(y)
    seen[t, i] = False
    rest = oracle.posterior(case, seen=seen, diffuse=1)
    error = (y[t, i] - rest.output_mean[t, i]) / np.sqrt(rest.output_cov[t, i, i])
    close(shocks.outliers[t, i], error, 1e-8)

    if cross:
        running = running_signal(model, y, u)
        for name, upto in (("predicted", 3), ("filtered", 4)):
            mean, cov = law_of(oracle.posterior(case, upto=upto, diffuse=1), *linear_maps(case)[0])
            close(running[name].mean[3], mean[3], 1e-8)
            close(running[name].cov[3], cov[3], 1e-8)


def test_parts_that_cannot_be_told_apart_have_infinite_bands():
    parts = kf.decompose(Level(1.0) + Level(1.0) + Noise(1.0), [1.0, 2.0, 4.0])
    assert parts.status == kf.Status.UNIDENTIFIED
    assert np.isposinf(parts.components["level_1"].std).all()
    assert np.isfinite(parts.signal.mean).all()


@pytest.mark.parametrize("form", [pytest.param("joseph", marks=pytest.mark.exhaustive), "sqrt"])
def test_a_sum_is_known_even_where_its_parts_are_not(form):
    level = kf.components.Level
    found = kf.impute(level(1.5) + level(0.5), [1.0, np.nan, 5.0], form=form)
    assert found.status == kf.Status.UNIDENTIFIED
    np.testing.assert_allclose(found.observation.mean[:, 0], [1, 3, 5])
    np.testing.assert_allclose(found.observation.cov[:, 0, 0], [0, 1, 0])  # a Brownian bridge
