"""The smoother and the score with shared covariances and reduced outputs, against the oracle."""

import jax
import numpy as np
import pytest
from oracle import COMPLEX, close, posterior, random_case, to_model

import kfjax as kf
from kfjax._batch import routes
from kfjax._kernels.shortcuts import trials
from kfjax._verbs import sharing
from kfjax._verbs.call import check

SERIES, STEPS, OUTPUTS = 8, 6, 12
RNG = np.random.default_rng(0)
CASE = random_case(0, n=2, m=OUTPUTS, length=STEPS, varying=False)
WHOLE, INPUTS = RNG.normal(size=(SERIES, STEPS, OUTPUTS)), RNG.normal(size=(SERIES, STEPS, 2))
# The same gaps in each: scattered ones, a row with one value, a row with none, and padding.
ALIKE = np.where(np.isnan(CASE["y"]), np.nan, WHOLE)
ALIKE[:, 1, 1:] = ALIKE[:, 3] = ALIKE[:, -1] = np.nan
APART = np.where(RNG.random(WHOLE.shape) < 0.2, np.nan, WHOLE)
APART[2, 3:] = APART[5] = np.nan
LEARNED = ("A", "Q", "C", "R", "b", "d", "B", "D", "mean", "cov")


@pytest.fixture
def any_size(rerouted):
    rerouted.setattr(trials, "_WORTH_A_SECOND_KERNEL", 0)
    rerouted.setattr(sharing, "_WORTH_REDUCING", 0)


def exact(case, y, **options):
    return [
        posterior(case | {"y": one, "u": u}, diagonal=True, **options)
        for one, u in zip(y, INPUTS, strict=True)
    ]


def with_noise(variance):
    r = CASE["R"].copy()
    r[0, 0, 0] = variance
    return CASE | {"R": r}


def test_a_direct_call_sees_what_applies(any_size):
    def plan(y, **options):
        found = sharing.quick_plan(check("smooth", to_model(CASE, **options), y, INPUTS), 1)
        return found and found.same_gaps

    assert plan(ALIKE, diagonal=True) is True and plan(ALIKE) is True
    assert plan(APART, diagonal=True) is False
    assert plan(APART) is None and plan(ALIKE, diagonal=True, diffuse=1) is None


@pytest.mark.parametrize(
    ("y", "diagonal", "form"),
    [(ALIKE, True, "joseph"), (APART, True, "joseph"), (ALIKE, False, "sqrt")],
    ids=["both", "reduced", "shared"],
)
def test_smoother(any_size, y, diagonal, form):
    case = CASE | {"R": CASE["R"] * np.eye(OUTPUTS)}
    found = kf.smooth(to_model(case, diagonal=diagonal), y, inputs=INPUTS, form=form)
    for i, law in enumerate(exact(case, y)):
        close(found.log_likelihood[i], law.log_likelihood)
        close(found.smoothed.mean[i], law.mean)
        close(found.smoothed.cov[i], law.cov)
        close(found.lag_one_cov[i], law.lag_one_cov)


@pytest.mark.slow
def test_gradient_under_jit_takes_the_quick_way_or_falls_back(any_size, rerouted):
    plain, fallbacks = routes.either, []

    def noted(*results):
        if isinstance(results[1], tuple):  # two ways' answers
            jax.debug.callback(lambda: fallbacks.append(True))
        return plain(*results)

    rerouted.setattr(routes, "either", noted)
    weights, direction = (
        np.arange(1.0, SERIES + 1),
        random_case(1, 2, OUTPUTS, STEPS, varying=False),
    )
    direction |= {"y": WHOLE[::-1], "u": INPUTS[::-1]}

    def total(arrays):
        values = kf.log_likelihood(to_model(arrays, diagonal=True), arrays["y"], inputs=arrays["u"])
        return values @ weights

    both = jax.jit(jax.value_and_grad(total))
    zero_loadings = CASE | {"C": CASE["C"] * [1, 0]}
    for case, y in [
        (CASE, ALIKE),
        (zero_loadings, ALIKE),
        (CASE, APART),
        (with_noise(0.0), WHOLE),
        (with_noise(1e-13), WHOLE),
    ]:
        arrays = case | {"y": y, "u": INPUTS}
        fallbacks.clear()
        value, found = jax.block_until_ready(both(arrays))
        jax.effects_barrier()
        assert bool(fallbacks) == (y is not ALIKE)
        for name in (*LEARNED, "y", "u"):
            moved = arrays | {name: arrays[name] + 1e-30j * direction[name]}
            each = [
                posterior(moved | {"y": one, "u": u}, diagonal=True, xp=COMPLEX).log_likelihood
                for one, u in zip(moved["y"], moved["u"], strict=True)
            ]
            close(value, np.real(each) @ weights)
            close((found[name] * direction[name]).sum(), np.imag(each) @ weights / 1e-30, 1e-8)


@pytest.mark.parametrize("y", [ALIKE, APART], ids=["both", "reduced"])
@pytest.mark.slow
def test_an_em_step_is_the_textbooks(any_size, y):
    model = jax.tree.map(kf.Free, to_model(CASE, diagonal=True))

    def step(model):
        return kf.fit(model, y, inputs=INPUTS, method=kf.EM(), pool=True, max_steps=1, tol=0).params

    laws, found = exact(CASE, y), step(model)
    seen = ~np.isnan(y)
    f = np.concatenate([[law.mean for law in laws], INPUTS, np.ones((SERIES, STEPS, 1))], 2)
    covs = np.pad([law.cov for law in laws], ((0, 0), (0, 0), (0, 3), (0, 3)))
    s_ff = np.einsum("sti,stjk->ijk", seen, covs + f[..., None] * f[..., None, :])
    s_yf = np.einsum("sti,stj->ij", np.nan_to_num(y), f)
    rows = np.linalg.solve(s_ff, s_yf[..., None])[..., 0]
    close(found["observation"], rows[:, :2])
    close(found["observation_offset"], rows[:, -1])
    close(
        found["observation_cov"],
        (np.nansum(y**2, (0, 1)) - (rows * s_yf).sum(1)) / seen.sum((0, 1)),
    )

    moved = np.flip(np.flip(seen.any(2), 1).cumsum(1), 1)[:, 1:] > 0
    g = np.concatenate([f[:, :-1, :2], f[:, 1:, 2:]], 2)
    s_gg = np.einsum("st,stjk->jk", moved, covs[:, :-1] + g[..., None] * g[..., None, :])
    lags = np.pad([law.lag_one_cov for law in laws], ((0, 0), (0, 0), (0, 0), (0, 3)))
    s_xg = np.einsum("st,stjk->jk", moved, lags + f[:, 1:, :2, None] * g[..., None, :])
    close(found["transition"], np.linalg.solve(s_gg, s_xg.T).T[:, :2])


@pytest.mark.slow
def test_a_fit_leaves_the_quick_route_as_a_noise_vanishes(any_size):
    x = RNG.normal(size=(200, 1))
    y = x + np.r_[0, np.ones(OUTPUTS - 1)] * RNG.normal(size=(200, OUTPUTS))
    y[:, 1:] -= 0.8 * (y[:, 1:] - x).mean(1, keepdims=True)  # which asks for less noise than none
    model = kf.components.DynamicFactor(OUTPUTS, 1, 0)
    fit = kf.fit(model, y)
    # With no noise on the first output it is the factor, and the rest are regressions on it.
    residuals = y[:, 1:] - x * (y[:, 1:] * x).sum(0) / (x**2).sum()
    variances = np.r_[(x**2).mean(), (residuals**2).mean(0)]
    assert fit.converged and fit.params["factor.noise_variances"][0] < 1e-8
    close(fit.log_likelihood, -100 * (np.log(2 * np.pi * variances) + 1).sum(), 1e-8)
