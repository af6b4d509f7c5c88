"""Both fitting methods: published values, statsmodels, sharing, units and failures."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import free_level, model_of, random_walks
from oracle import close
from scipy.fft import dst
from scipy.optimize import minimize
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kfjax as kf
from benchmarks.workloads import local_levels

NILE = kf.datasets.nile()
METHODS = {
    "lbfgs": kf.Gradient(),
    "adam": kf.Gradient(optax.adam(1e-2)),
    "em": kf.EM(),
    "squarem": kf.EM(accelerate=True),
    "em then lbfgs": kf.EM(finish=kf.Gradient()),
}
both_methods = pytest.mark.parametrize("method", [kf.Gradient(), kf.EM()], ids=["gradient", "em"])


def estimates(fit):
    return np.stack([fit.params["process_cov"], fit.params["observation_cov"]], -1)


def level_log_likelihood(y, q, r):
    """Exact: the differences of a local level are MA(1)."""
    steps = np.diff(y.ravel())
    cov = (q + 2 * r) * np.eye(len(steps)) - r * (
        np.eye(len(steps), k=1) + np.eye(len(steps), k=-1)
    )
    return -0.5 * (
        y.size * np.log(2 * np.pi) + np.linalg.slogdet(cov)[1] + steps @ np.linalg.solve(cov, steps)
    )


def best_of(function, count):
    found = minimize(lambda x: -function(np.exp(x)), np.zeros(count), method="BFGS", jac="3-point")
    return np.exp(found.x), -found.fun


@pytest.mark.parametrize("name", METHODS)
def test_the_nile_from_variances_of_one(name):
    fit = kf.fit(free_level(), NILE, method=METHODS[name], max_steps=2000, history=True)
    assert fit.converged and fit.status == kf.Status.OK
    np.testing.assert_allclose(estimates(fit), [1469.1, 15099], rtol=5e-4)
    assert abs(fit.log_likelihood - -633.4646) < 1e-4
    close(fit.history[0], level_log_likelihood(NILE, 1.0, 1.0))
    close(fit.history.max(), fit.log_likelihood)
    close(kf.log_likelihood(fit.model, NILE), fit.log_likelihood)
    if name != "adam":
        assert np.diff(fit.history).min() > -1e-10
    if name in ("squarem", "em then lbfgs"):
        assert fit.steps < 80  # plain EM takes over 300


@both_methods
def test_fits_ignore_units_and_level(method):
    options = {"method": method, "max_steps": 2000, "history": True}
    plain = estimates(kf.fit(free_level(), NILE, **options))
    for scale, shift in [(1e-10, 0), (1e10, 0), (1, 1e9)]:
        fit = kf.fit(free_level(), NILE * scale + shift, **options)
        assert fit.converged
        np.testing.assert_allclose(estimates(fit) / scale**2, plain, rtol=1e-3)


@pytest.mark.slow
def test_scaling_one_output_only_scales_its_estimates():
    rng = np.random.default_rng(0)
    y = random_walks(0, 1, 80)[0] * [1, 2] + rng.normal(size=(80, 2))
    loadings = kf.Free([[1.0], [1.0]], mask=[[False], [True]])
    model = model_of(q=kf.Free(1.0), c=loadings, r=kf.Free(np.eye(2)))
    plain = kf.fit(model, y)
    for scale in (1e-10, 1e10):
        fit, s = kf.fit(model, y * [1, scale]), np.array([1, scale])
        assert fit.converged and plain.converged
        close(fit.model.observation / s[:, None], plain.model.observation, 1e-4)
        close(fit.model.observation_cov / np.outer(s, s), plain.model.observation_cov, 1e-4)


@both_methods
def test_float32_fits_converge(method):
    y = (NILE * np.array([1e-10, 1, 1e10])[:, None])[..., None]
    with jax.enable_x64(False):
        fit = kf.fit(free_level(), y, method=method)
    assert fit.converged.all() and fit.log_likelihood.dtype == np.float32
    for (q, r), scale in zip(estimates(fit).astype(float), (1e-10, 1, 1e10), strict=True):
        assert level_log_likelihood(NILE, q / scale**2, r / scale**2) > -633.4646 - 0.02


@both_methods
def test_exactly_max_steps_without_tol(method):
    usual = kf.fit(free_level(), NILE, method=method)
    steps = int(usual.steps) + 100
    fit = kf.fit(free_level(), NILE, method=method, tol=0, max_steps=steps, history=True)
    assert usual.converged and fit.steps == steps and fit.history.shape == (steps + 1,)
    assert fit.status == kf.Status.MAX_STEPS and not fit.converged


def varied_batch():
    y = random_walks(1, 301, 60)
    y[0] = np.random.default_rng(4).normal(size=(60, 1)) * (-1) ** np.arange(60)[:, None] + 9
    y[1] = random_walks(2, 1, 60)[0].cumsum(0)
    y[2, 40:] = y[3, ::3] = np.nan
    return y


@pytest.mark.optimised
def test_a_batch_reaches_statsmodels_optima():
    y = varied_batch()
    clean = kf.fit(free_level(), y)
    assert clean.converged.all()
    for i in range(8):
        theirs = UnobservedComponents(y[i], "local level", use_exact_diffuse=True)
        best = theirs.loglike(theirs.fit(disp=False, return_params=True))
        assert clean.log_likelihood[i] >= best - 1e-8
        close(theirs.loglike(estimates(clean)[i, ::-1]), clean.log_likelihood[i])
    assert estimates(clean)[1, 1] < 1e-8 * estimates(clean)[1, 0]  # an optimum at zero


@pytest.mark.parametrize(
    "fit",
    [
        pytest.param(kf.fit, marks=pytest.mark.optimised, id="direct"),
        pytest.param(jax.jit(kf.fit), marks=pytest.mark.slow, id="jit"),
    ],
)
def test_bad_series_spoil_no_others(fit):
    y = varied_batch()
    clean = kf.fit(free_level(), y)
    y[10], y[11], y[12, 5] = np.nan, 3.0, np.inf
    mixed = fit(free_level(), y)
    failures = [kf.Status.TOO_FEW_OBSERVATIONS, kf.Status.DEGENERATE, kf.Status.INFINITE_DATA]
    good = np.asarray(mixed.converged)
    assert mixed.status.tolist()[10:13] == failures and good.sum() == 298
    close(estimates(mixed)[good], estimates(clean)[good], 1e-7)


@pytest.mark.optimised
def test_the_higher_of_two_peaks_is_found():
    y = local_levels(4096, 200)[[551, 2110]]  # each also peaks at a larger Q
    for one in y:
        theirs = UnobservedComponents(one, "local level", use_exact_diffuse=True)
        fit = kf.fit(free_level(), one)
        assert fit.converged
        assert (
            fit.log_likelihood >= theirs.loglike(theirs.fit(disp=False, return_params=True)) - 1e-8
        )


def test_a_start_at_zero_variance_still_climbs():
    fit = kf.fit(free_level(0.0, 28000.0), NILE, max_steps=2000, history=True)
    assert abs(fit.log_likelihood - -633.4646) < 1e-4


@both_methods
def test_pooled_and_partly_shared(method):
    y = random_walks(3, 4, 40, step=1.0)
    y[3] = np.inf
    expected, best = best_of(lambda p: sum(level_log_likelihood(one, *p) for one in y[:3]), 2)
    with pytest.warns(RuntimeWarning, match="1 of 4 series were left out"):
        pooled = kf.fit(free_level(), y, method=method, pool=True)
    assert pooled.converged and pooled.status.tolist() == [0, 0, 0, kf.Status.INFINITE_DATA]
    close(pooled.log_likelihood, best, 1e-8)
    close(estimates(pooled), expected, 1e-3)

    expected, best = best_of(
        lambda p: sum(level_log_likelihood(y[i], p[3], p[i]) for i in range(3)), 4
    )
    partly = kf.fit(model_of(q=kf.Free(1.0, shared=True), r=kf.Free(1.0)), y[:3], method=method)
    assert partly.model.process_cov.shape == (1, 1) and partly.model.observation_cov.shape == (
        3,
        1,
        1,
    )
    close(partly.log_likelihood.sum(), best, 1e-8)
    close(partly.params["observation_cov"], expected[:3], 1e-3)


def pooled_level_optimum(y):
    """The variances and the log-likelihood at the peak. Sines diagonalise an MA(1)."""
    count, length = y.shape[:2]
    power = (dst(np.diff(y[..., 0]), type=1, norm="ortho") ** 2).mean(0)
    design = np.c_[np.ones(length - 1), 2 - 2 * np.cos(np.pi * np.arange(1, length) / length)]
    spectrum = np.ones(length - 1)
    for _ in range(50):  # Fisher's scoring
        variances = np.linalg.lstsq(design / spectrum[:, None], power / spectrum)[0]
        spectrum = design @ variances
    each = length * np.log(2 * np.pi) + (np.log(spectrum) + power / spectrum).sum()
    return variances, -count * each / 2


@pytest.mark.parametrize(
    "transform",
    [
        pytest.param(lambda f: f, marks=pytest.mark.optimised, id="on threads"),
        pytest.param(jax.jit, marks=pytest.mark.exhaustive, id="jit"),
    ],
)
def test_a_large_pooled_fit_reaches_the_exact_optimum(transform, monkeypatch):
    monkeypatch.setenv("KFJAX_THREADS", "3")
    y = random_walks(4, 1001, 200)
    fit = transform(lambda y: kf.fit(free_level(), y, pool=True))(y)
    variances, best = pooled_level_optimum(y)
    close(fit.log_likelihood, best, 1e-12)
    close(estimates(fit), variances, 1e-6)


class Wave(eqx.Module):
    """A sinusoid of unknown frequency, whose likelihood has many peaks."""

    frequency: jax.Array
    label: str = "wave"

    def build(self):
        cos, sin = jnp.cos(self.frequency), jnp.sin(self.frequency)
        return model_of([[cos, sin], [-sin, cos]], 0.0, [1, 0], 0.1, kf.Gaussian(0.0, 1.0))


@pytest.mark.slow
def test_a_module_with_several_starts_and_a_prior():
    y = np.cos(np.array([[1.0], [0.6]]) * np.arange(20))[..., None]
    method = kf.Gradient(log_prior=lambda wave: -0.5 * wave.frequency**2)
    fit = kf.fit(Wave(jnp.array(1.8)), y, method=method, starts=24)
    grid = np.linspace(0.3, 1.3, 2001)
    x = np.stack([np.cos(grid[:, None] * np.arange(20)), np.sin(grid[:, None] * np.arange(20))], 2)
    cov = x @ x.swapaxes(1, 2) + 0.1 * np.eye(20)
    for i in range(2):
        cost = np.linalg.slogdet(cov)[1] + (y[i].T @ np.linalg.solve(cov, y[i])).ravel() + grid**2
        assert abs(abs(fit.model.frequency[i]) - grid[cost.argmin()]) < 1e-3
    assert fit.model.label == "wave"
    close(kf.log_likelihood(fit.state_space, y), fit.log_likelihood)


def test_a_banded_covariance_stays_valid_and_fixed_entries_stay_put():
    y = np.random.default_rng(0).normal(size=(60, 3)) @ np.linalg.cholesky(0.6 + 0.4 * np.eye(3)).T
    start = np.eye(3) + 0.3 * np.eye(3, k=2) + 0.3 * np.eye(3, k=-2)
    band = start != 0.3
    model = model_of(0.0, 0.0, np.zeros((3, 1)), kf.Free(start, band), kf.Gaussian(0.0, 0.0))
    fit = kf.fit(model, y)
    r = np.asarray(fit.model.observation_cov)
    assert fit.converged and (r[~band] == 0.3).all() and np.linalg.eigvalsh(r).min() > 0
    precision = np.linalg.inv(r)
    close((precision @ (y.T @ y / 60 - r) @ precision)[band], 0, 1e-5)
    assert fit.model.observation is model.observation


def test_progress_bar_only_on_request_or_on_a_terminal(monkeypatch, capsys):
    options = {"max_steps": 2000, "history": True}
    kf.fit(free_level(), NILE, **options)
    assert capsys.readouterr().err == ""

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setattr("kfjax._programs.progress._DELAY", 0.0)
    fit = kf.fit(free_level(), NILE, **options)
    assert f"{fit.steps}/2,000 steps" in terminal.getvalue()
