"""Hard diffuse starts, against generalised least squares and 800-digit arithmetic."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from cases import FORMS, model_of
from numpy.testing import assert_allclose
from oracle import COMPLEX, close, gradient, posterior, random_case, to_model
from precise import wide_prior
from selection import covering

import kfjax as kf
from kfjax.components import Level, Noise, Regression, Seasonal, Trend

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


@covering(form=FORMS, optimised=["joseph"])
def test_six_yearly_harmonics_in_daily_data(form):
    model, expected = yearly(VARIANCES), dense(VARIANCES, Y)
    assert_allclose(kf.log_likelihood(model, Y, form=form), expected.log_likelihood, rtol=1e-10)
    signal = kf.decompose(model, Y, form=form).signal
    assert_allclose(signal.mean[:, 0], expected.mean[:-1], rtol=1e-10)
    assert_allclose(signal.cov[:, 0, 0], expected.variance[:-1], rtol=1e-9)
    ahead = kf.forecast(model, Y, 1, form=form).observation
    assert_allclose(ahead.mean[0], expected.mean[-1], rtol=1e-10)
    assert_allclose(ahead.cov[0, 0], expected.variance[-1] + 1, rtol=1e-9)


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_gradient_holds_with_no_output_noise():
    variances = VARIANCES * [1, 1, 0]
    found = jax.jit(jax.grad(lambda v: kf.log_likelihood(yearly(v), Y)))(variances)
    for i, h in enumerate(1e-4 * np.diag(variances)[:2]):
        # A leading gap changes nothing, and keeps the dense covariance invertible.
        up, down = (dense(variances + x, np.r_[np.nan, Y]).log_likelihood for x in (h, -h))
        assert_allclose(found[i], (up - down) / (2 * h[i]), rtol=1e-6)


def online(model, y):
    def step(belief, value):
        belief = kf.update(model, belief, value)
        return kf.predict(model, belief), None

    return jax.lax.scan(step, kf.start(model), y)[0]


@pytest.mark.exhaustive
def test_every_filter_resolves_six_harmonics():
    model, expected = yearly(VARIANCES), dense(VARIANCES, Y)
    other = dense(2 * VARIANCES, Y).log_likelihood
    bank = kf.filter_bank([model, yearly(2 * VARIANCES)], Y)
    assert_allclose(bank.log_likelihood, np.logaddexp(expected.log_likelihood, other) - np.log(2))
    assert_allclose(np.diff(bank.log_probabilities[-1]), other - expected.log_likelihood)
    assert_allclose(online(model, Y).log_likelihood, expected.log_likelihood, rtol=1e-10)
    unchanged = kf.adaptive_filter(model, Y, window=501)
    assert_allclose(unchanged.log_likelihood, expected.log_likelihood, rtol=1e-10)
    checks = kf.diagnose(model, Y)
    assert checks.status == kf.Status.OK and 0.85 < np.nanmean(checks.standardized**2) < 1.15


def test_the_filter_reports_each_step_rightly_or_as_unknown():
    found = kf.filter(yearly(VARIANCES), Y)
    assert found.status == kf.Status.OK
    assert_allclose(found.log_likelihood, dense(VARIANCES, Y).log_likelihood, rtol=1e-10)
    variances = np.ravel(found.innovation.cov)
    first = np.isfinite(variances).argmax()
    assert 13 < first < 120 and np.isfinite(variances[first:]).all()
    for t in (first, 150, 301):
        before = dense(VARIANCES, Y[:t])
        assert_allclose(variances[t], before.variance[-1] + 1, rtol=1e-6)
        assert_allclose(Y[t] - found.innovation.mean[t], before.mean[-1], rtol=1e-6)


def test_slow_is_still_accepted():
    y = np.array([1.0, np.nan, 3.0])
    close(kf.log_likelihood(model_of(initial=kf.Diffuse(slow=True)), y), -np.log(4 * np.pi) - 0.5)


@covering(form=FORMS, optimised=["joseph"])
def test_regressors_whose_first_rows_nearly_agree(form):
    rng, noise = np.random.default_rng(0), np.array([1e-2, 1e-10])
    prices = 5e4 + 200 * rng.normal(size=(4, 60)).cumsum(1)
    prices[:3, 1] = prices[:3, 0] + [1e-2, 1e-9, 0]
    prices[3] = 738000 + np.arange(60)  # a date
    x = np.stack([np.ones_like(prices), prices], -1)
    y = 30 + 0.05 * prices + rng.normal(size=prices.shape)
    found = kf.smooth(Regression(x, variance=noise) + Noise(1.0), y[..., None], form=form)
    assert not found.status.any()
    for i in range(4):
        exact = wide_prior(np.eye(2), np.diag(noise), x[i, :, None], [1], y[i, :, None], 100)
        close(found.log_likelihood[i], exact.log_likelihood)
        assert_allclose(found.smoothed.mean[i], exact.smoothed[0], rtol=1e-8)
        assert_allclose(found.smoothed.std[i] ** 2, exact.smoothed[1], rtol=1e-8)


# A, the diagonal of Q, and the first output's noise. Each output reads one state.
AFTER_A_GAP = {
    "two roots": ([[1.25, -0.375], [1, 0]], [1, 0], 1),
    "damped trend": ([[1, 1], [0, 0.75]], [0.5, 0.125], 1),
    "line": ([[1, 1], [0, 1]], [0, 0], 1),
    "no noise": ([[1, 1], [0, 1]], [0, 0.125], 0),
    "late output": ([[0.875, 0], [0, 0.5]], [1, 1], 1),
}
WITH_NOISE = [name for name in AFTER_A_GAP if name != "no noise"]  # these share their programs
PRECISIONS = {"f8": ("joseph", 1e-12), "f4": ("sqrt", 2e-5)}


@covering(
    name=AFTER_A_GAP,
    dtype=PRECISIONS,
    optimised=[(name, "f8") for name in WITH_NOISE],
    slow=[("no noise", "f8"), *((name, "f4") for name in WITH_NOISE)],
)
def test_a_long_leading_gap(name, dtype):
    form, tolerance = PRECISIONS[dtype]
    (a, q, r), y = AFTER_A_GAP[name], np.full((230, 2), np.nan)
    y[200:, 0] = np.random.default_rng(0).normal(10, size=30).astype("f4")
    if name == "late output":
        y[:, 1], y[:5, 0] = y[:, 0], 1.0
    terms = a, np.diag(q), np.eye(2), [r, 1]
    exact, (a, q, c, r) = wide_prior(*terms, y), (np.asarray(x, dtype) for x in terms)
    model, y = model_of(a, q, c, kf.Diagonal(r)), y.astype(dtype)
    filtered, smoothed = kf.filter(model, y, form=form), kf.smooth(model, y, form=form).smoothed
    assert filtered.status == kf.Status.OK
    assert np.isinf(filtered.predicted.cov[200, 1, 1])
    close(filtered.log_likelihood, exact.log_likelihood, tolerance)
    for law, (mean, variance) in ((filtered.filtered, exact.filtered), (smoothed, exact.smoothed)):
        close(law.mean[201:], mean[201:], tolerance)
        close(law.std[201:] ** 2, variance[201:], tolerance)
    if dtype == "f8":  # in float32 the variances far back overflow
        assert_allclose(smoothed.std[:200] ** 2, exact.smoothed[1][:200], rtol=1e-7)


@covering(verb=["log_likelihood", "filter"], quick=["log_likelihood"])
def test_the_gradient_after_a_long_leading_gap(verb):
    y = np.r_[np.full(200, np.nan), np.random.default_rng(0).normal(size=10)][:, None]
    a, q = np.array([[1.25, -0.375], [1, 0]]), np.diag([1.0, 0.5])

    def value(model):
        return (
            kf.filter(model, y).log_likelihood if verb == "filter" else kf.log_likelihood(model, y)
        )

    found = jax.jit(jax.grad(value))(model_of(a, q, [1.0, 0.0]))
    step = 2.0**-20 * np.array([[1, 0.5], [0.5, -1]])
    for slope, (da, dq) in ((found.transition, (step, 0)), (found.process_cov, (0, step))):
        up, down = (wide_prior(a + s * da, q + s * dq, [[1, 0]], [1], y) for s in (1, -1))
        assert_allclose((slope * step).sum(), (up.log_likelihood - down.log_likelihood) / 2, 1e-6)


def test_outputs_too_unequal_for_the_precision_get_a_status():
    y = np.float32([[1, 2], [np.nan, 3], [np.nan, 1]])
    noise = kf.Diagonal(np.float32([2.0**-40, 1]))
    model = model_of(np.eye(2, dtype="f4"), 0.0, np.float32([[0.75, 0.25], [1, 0]]), noise)
    assert kf.filter(model, y).status == kf.Status.OVERFLOW


@covering(form=FORMS, slow=["sqrt"])
def test_parts_that_cannot_be_told_apart_leave_the_rest_alone(form):
    y = Y[:90]
    twice = Trend(0.25, 0.01) + Level(0.5) + Seasonal(4, 0.1) + Noise(1.0)
    once = Trend(0.75, 0.01) + Seasonal(4, 0.1) + Noise(1.0)
    found, expected = jax.device_get([kf.smooth(model, y, form=form) for model in (twice, once)])
    assert found.status == kf.Status.UNIDENTIFIED
    # The sum of two levels is diffuse with twice the width.
    close(found.log_likelihood, expected.log_likelihood - np.log(2) / 2)
    close(found.smoothed.mean[:, [1, 3, 4, 5]], expected.smoothed.mean[:, 1:])
    close(found.smoothed.std[:, [1, 3, 4, 5]], expected.smoothed.std[:, 1:])
    assert np.isinf(found.smoothed.std[:, [0, 2]]).all()


@pytest.mark.exhaustive
def test_derivatives_where_an_output_misses_a_diffuse_state_exactly():
    case = random_case(0, n=2, m=1, length=5, gaps=0)
    case["A"][:], case["C"][:3, :, 0] = np.eye(2), 0

    def ours(x):
        found = kf.smooth(to_model(case | x, diffuse=2), case["y"], inputs=case["u"])
        return found.smoothed.mean.sum() + found.smoothed.cov.sum() + found.log_likelihood

    def theirs(x):
        found = posterior(case | x, xp=COMPLEX, diffuse=2)
        return found.mean.sum() + found.cov.sum() + found.log_likelihood

    loadings = {"C": case["C"]}
    close(jax.jit(jax.grad(ours))(loadings)["C"], gradient(theirs, loadings)["C"])
