"""Diffuse states that the first rows barely tell apart, against generalised least squares."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import close, posterior, random_case, to_model

import kfjax as kf
from kfjax.components import Level, Noise, Seasonal

DAYS = np.arange(500)
NOISE = np.random.default_rng(0).normal(size=(2, 500))
Y = 50 + 5 * np.sin(2 * np.pi * DAYS / 365.25) + 0.1 * NOISE[0].cumsum() + NOISE[1]
Y[3::17] = np.nan
VARIANCES = np.array([0.01, 1e-4, 1.0])


def yearly(variances=(None, None, None), harmonics=6):
    level, seasonal, noise = variances
    return Level(level) + Seasonal(365.25, seasonal, harmonics=harmonics) + Noise(noise)


def dense(variances, y, harmonics=6):
    """The diffuse log-likelihood, and the signal's law at each step and the next."""
    t, seen = np.arange(len(y) + 1), np.flatnonzero(~np.isnan(y))
    angles = 2 * np.pi * np.outer(t, np.arange(1, harmonics + 1)) / 365.25
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    cov = np.minimum.outer(t, t) * (variances[0] + variances[1] * waves @ waves.T)
    x = np.column_stack([t**0, waves])
    factor = np.linalg.cholesky(cov[np.ix_(seen, seen)] + variances[2] * np.eye(len(seen)))
    design, z, cross = (np.linalg.solve(factor, a[seen]) for a in (x, y, cov))
    q, r = np.linalg.qr(design)
    errors, spread = z - q @ (q.T @ z), np.linalg.solve(r.T, x.T - design.T @ cross)
    logs = np.log(np.diag(factor)).sum() + np.log(np.abs(np.diag(r))).sum()
    return SimpleNamespace(
        log_likelihood=-logs - (len(seen) * np.log(2 * np.pi) + errors @ errors) / 2,
        mean=x @ np.linalg.solve(r, q.T @ z) + cross.T @ errors,
        variance=np.diag(cov) - (cross**2).sum(0) + (spread**2).sum(0),
    )


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_six_yearly_harmonics_in_daily_data(form):
    model, expected = yearly(VARIANCES), dense(VARIANCES, Y)
    assert_allclose(kf.log_likelihood(model, Y, form=form), expected.log_likelihood, rtol=1e-10)
    signal = kf.decompose(model, Y, form=form).signal
    assert_allclose(signal.mean[:, 0], expected.mean[:-1], rtol=1e-8)
    assert_allclose(signal.cov[:, 0, 0], expected.variance[:-1], rtol=1e-6)
    ahead = kf.forecast(model, Y, 1, form=form).observation
    assert_allclose(ahead.mean[0], expected.mean[-1], rtol=1e-8)
    assert_allclose(ahead.cov[0, 0], expected.variance[-1] + 1, rtol=1e-6)


def test_the_fit_reaches_the_peak_and_a_short_series_says_why_it_cannot():
    y = np.stack([Y, np.where(DAYS < 40, Y, np.nan)])[..., None]
    fit = kf.fit(yearly(), y)
    assert fit.status.tolist() == [kf.Status.OK, kf.Status.OVERFLOW]
    assert "most of a period" in fit.message[1]
    best = np.array([fit.params[f"{x}.variance"][0] for x in ("level", "seasonal", "noise")])
    peak = dense(best, Y).log_likelihood
    assert_allclose(fit.log_likelihood[0], peak, rtol=1e-10)
    for change in 0.01 * VARIANCES * np.r_[np.eye(3), -np.eye(3)]:
        assert dense(np.maximum(best + change, 0), Y).log_likelihood < peak + 1e-7


def test_the_gradient_holds_with_no_output_noise():
    variances = VARIANCES * [1, 1, 0]
    found = jax.jit(jax.grad(lambda v: kf.log_likelihood(yearly(v), Y)))(variances)
    for i, h in enumerate(1e-4 * np.diag(variances)[:2]):
        # A leading gap changes nothing, and keeps the dense covariance invertible.
        up, down = (dense(variances + x, np.r_[np.nan, Y]).log_likelihood for x in (h, -h))
        assert_allclose(found[i], (up - down) / (2 * h[i]), rtol=1e-6)


def test_the_filter_is_right_or_says_that_it_is_not():
    model, expected = yearly(VARIANCES, 2), dense(VARIANCES, Y, 2)
    assert_allclose(kf.filter(model, Y).log_likelihood, expected.log_likelihood, rtol=1e-9)
    assert kf.filter(model, Y, form="joseph").status == kf.Status.OVERFLOW
    checks = kf.diagnose(yearly(VARIANCES), Y)
    assert checks.status == kf.Status.OK and 0.85 < np.nanmean(checks.standardized**2) < 1.15


@pytest.mark.parametrize("before", [False, True])
def test_any_model_may_ask_for_it(before):
    case, options = random_case(5, cross=True), {"before": before, "diffuse": 2}
    slow = jax.tree.map(
        lambda x: kf.Diffuse(x.size, slow=True) if isinstance(x, kf.Diffuse) else x,
        to_model(case, **options),
        is_leaf=lambda x: isinstance(x, kf.Diffuse),
    )
    found, expected = kf.smooth(slow, case["y"], inputs=case["u"]), posterior(case, **options)
    close(found.log_likelihood, expected.log_likelihood, 1e-7)
    close(found.smoothed.mean, expected.mean, 1e-7)
    close(found.smoothed.cov, expected.cov, 1e-6)
