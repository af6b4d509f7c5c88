"""Gradients of the filter, the smoother and forecasts, against those of the dense oracle."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import model_of, one_state
from oracle import COMPLEX, close, gradient, posterior, random_case, to_model
from precise import hard_model, precise, wide_prior
from selection import covering

import kfjax as kf

LENGTH, KNOWN = 6, 3  # from that step on, no prediction is diffuse


def blend(arrays):
    """A loss with a different weight on every entry."""
    rng = np.random.default_rng(0)
    return sum((rng.normal(size=x.shape) * x).sum() for x in jax.tree.leaves(arrays))


def ours(verb, model, case, form):
    y, call = case["y"], {"inputs": case["u"], "form": form}
    if verb == "forecast":
        found = kf.forecast(model, y[:4], 2, **call)
        return [found.state.mean, found.state.cov, found.observation.mean, found.observation.cov]
    if verb == "smooth":
        found = kf.smooth(model, y, **call)
        return [found.smoothed.mean, found.smoothed.cov, found.lag_one_cov, found.log_likelihood]
    found = kf.filter(model, y, **call)
    errors = jnp.where(jnp.isnan(y), 0, found.innovation.mean)
    laws = [found.filtered.mean, found.filtered.cov, found.predicted.mean, found.predicted.cov]
    return [x[KNOWN:] for x in (*laws, errors, found.innovation.cov)]


def theirs(verb, case, options):
    def given(rows):
        return posterior(case, upto=rows, xp=COMPLEX, **options)

    if verb == "forecast":
        exact = given(4)
        return [x[4:] for x in (exact.mean, exact.cov, exact.output_mean, exact.output_cov)]
    if verb == "smooth":
        exact = given(None)
        return [exact.mean, exact.cov, exact.lag_one_cov, exact.log_likelihood]
    laws, steps = [given(t) for t in range(KNOWN, LENGTH + 1)], []
    for t, before, after in zip(range(KNOWN, LENGTH), laws, laws[1:], strict=False):
        error = np.where(np.isnan(case["y"][t]), 0, case["y"][t] - before.output_mean[t])
        law = after.mean[t], after.cov[t], before.mean[t], before.cov[t]
        steps.append([*law, error, before.output_cov[t]])
    return list(map(np.stack, zip(*steps, strict=True)))


# The shape of the case, the options of the oracle, the form, and the results that the loss reads.
CASES = {
    "per step": ({}, {"before": True}, "joseph", slice(None)),
    "correlated and diffuse": (
        {"varying": False, "cross": True},
        {"diffuse": 1, "diagonal": True},
        "sqrt",
        slice(None),
    ),
    "means alone": ({"m": 1}, {"diffuse": 2}, "joseph", slice(1)),
    "covariances alone": ({"varying": False}, {}, "sqrt", slice(1, 2)),
}


@covering(
    name=CASES,
    verb=["filter", "smooth", "forecast"],
    optimised=[("per step", "filter"), ("means alone", "smooth")],
    quick=[("covariances alone", "forecast")],
    slow=[("per step", "smooth"), ("correlated and diffuse", "filter")],
)
def test_every_cotangent_and_every_term(name, verb):
    shape, options, form, used = CASES[name]
    case = random_case(2, n=2, length=LENGTH, gaps=0, **shape)
    case["y"][1, 0] = case["y"][4] = np.nan
    if "S" in case:
        case["S"] *= 0.3  # to suit R's diagonal
    found = jax.jit(jax.grad(lambda x: blend(ours(verb, to_model(x, **options), x, form)[used])))
    expected = functools.partial(gradient, lambda x: blend(theirs(verb, x, options)[used]))
    jax.tree.map(close, found(case), expected(case))
    if "before" in options:  # the same programs, at singular covariances
        v = np.array([1.0, 0.6])
        for singular in (
            {"R": 0 * case["R"]},
            {"R": 0 * case["R"] + np.outer(v, v), "cov": np.zeros((2, 2))},
        ):
            jax.tree.map(
                lambda a, b: close(a, b, 1e-8), found(case | singular), expected(case | singular)
            )


def slope(found, direction):
    return sum(map(np.vdot, *map(jax.tree.leaves, (found, direction))))


@pytest.mark.exhaustive
def test_forward_and_reverse_agree_while_diffuse_and_from_the_last_observation():
    case = random_case(1, n=3, m=1, varying=False, gaps=0)
    y = np.stack([case["y"], np.where(np.arange(7)[:, None] < 5, case["y"], np.nan)])
    model, u = to_model(case, diffuse=3), case["u"]
    direction = to_model(random_case(2, n=3, m=1, varying=False), diffuse=3)

    def loss(model):
        ahead = kf.forecast(model, y[:, :6], 1, inputs=u, origin="last_observed")
        return blend([kf.filter(model, y, inputs=u).filtered.mean, ahead.observation])

    both, h = jax.jit(jax.value_and_grad(loss)), 1e-6
    up, down = (both(jax.tree.map(lambda x, d, s=s: x + s * d, model, direction)) for s in (h, -h))
    close(slope(both(model)[1], direction), (up[0] - down[0]) / (2 * h), 1e-6)


@covering(verb=["filter", "smooth"], quick=["smooth"], slow=["filter"])
def test_after_a_long_leading_gap(verb):
    y = np.r_[np.full(200, np.nan), np.random.default_rng(0).normal(size=10)][:, None]
    a, q, step = np.array([[1.25, -0.375], [1, 0]]), np.diag([1, 0.5]), 2.0**-20 * np.tri(2).T
    name = {"filter": "filtered", "smooth": "smoothed"}[verb]

    def loss(a):
        return getattr(getattr(kf, verb)(model_of(a, q, [1.0, 0.0]), y), name).mean[202:].sum()

    up, down = (getattr(wide_prior(a + s, q, [[1, 0]], [1], y), name)[0] for s in (step, -step))
    found = jax.jit(jax.grad(loss))(a)
    np.testing.assert_allclose(slope(found, step), (up - down)[202:].sum() / 2, 1e-6)


def test_a_posterior_draw_takes_the_smoothers_pass():
    case = random_case(1, n=2, varying=False)

    def loss(model):
        key = jax.random.key(0)
        return blend(kf.sample_posterior(model, case["y"], key, inputs=case["u"], draws=2))

    assert "SmootherPullback" in str(jax.make_jaxpr(jax.grad(loss))(to_model(case, diffuse=1)))


@covering(x64=[False, True], slow=[False])
def test_smoothed_variances_under_a_huge_prior(x64):
    terms, y = hard_model(12)
    steps = {"a": np.array([[1.0, 0.5], [-0.3, 1.0]]), "r": np.ones((1, 1))}

    def loss(x):
        model = model_of(x["a"], x["q"], x["c"], x["r"], kf.Gaussian(0.0, x["cov"]))
        return (kf.smooth(model, y).smoothed.cov * np.eye(2)).sum()

    with jax.enable_x64(x64):
        found = jax.tree.map(np.asarray, jax.jit(jax.grad(loss))(terms))
    for name, step in steps.items():
        h = 2.0**-30
        up, down = (precise(terms | {name: terms[name] + s * step}, y).smoothed for s in (h, -h))
        np.testing.assert_allclose((found[name] * step).sum(), (up - down).sum() / (2 * h), 1e-4)


@pytest.mark.slow
def test_padding_and_a_failed_series_leave_a_shared_gradient_alone():
    y = np.full((2, 1000, 1), np.nan)
    y[:, :3, 0] = [1, 2, 5], [1, np.inf, 5]

    def ours(terms):
        laws = kf.smooth(to_model(terms), y).smoothed, kf.filter(to_model(terms), y).filtered
        return blend([x[0, :3] for law in laws for x in (law.mean, law.cov)])

    def exact(terms):
        laws = [posterior(terms | {"y": y[0, :3]}, upto=t + 1, xp=COMPLEX) for t in range(3)]
        means, covs = zip(*((law.mean[t], law.cov[t]) for t, law in enumerate(laws)), strict=True)
        return blend([laws[-1].mean, laws[-1].cov, np.stack(means), np.stack(covs)])

    terms = one_state(3.0)
    jax.tree.map(close, jax.jit(jax.grad(ours))(terms), gradient(exact, terms))
