"""Gradients of the filter, the smoother and forecasts, against autodiff of the dense oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import model_of
from oracle import close, posterior, random_case, to_model
from precise import hard_model, precise, wide_prior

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


def theirs(verb, case, seen, options):
    def given(rows):
        return posterior(case, seen=seen, upto=rows, xp=jnp, **options)

    if verb == "forecast":
        exact = given(4)
        return [x[4:] for x in (exact.mean, exact.cov, exact.output_mean, exact.output_cov)]
    if verb == "smooth":
        exact = given(None)
        return [exact.mean, exact.cov, exact.lag_one_cov, exact.log_likelihood]
    laws, steps = [given(t) for t in range(KNOWN, LENGTH + 1)], []
    for t, before, after in zip(range(KNOWN, LENGTH), laws, laws[1:], strict=False):
        error = jnp.where(seen[t], jnp.where(seen[t], case["y"][t], 0) - before.output_mean[t], 0)
        law = after.mean[t], after.cov[t], before.mean[t], before.cov[t]
        steps.append([*law, error, before.output_cov[t]])
    return list(map(jnp.stack, zip(*steps, strict=True)))


@pytest.mark.parametrize("verb", ["filter", "smooth", "forecast"])
@pytest.mark.parametrize(
    ("shape", "options", "form", "used"),
    [
        ({}, {"before": True}, "joseph", slice(None)),
        ({"varying": False, "cross": True}, {"diffuse": 1, "diagonal": True}, "sqrt", slice(None)),
        ({"m": 1}, {"diffuse": 2}, "joseph", slice(1)),
        ({"varying": False}, {}, "sqrt", slice(1, 2)),
    ],
    ids=["per step", "correlated and diffuse", "means alone", "covariances alone"],
)
def test_every_cotangent_and_every_term(verb, shape, options, form, used):
    case = random_case(2, n=2, length=LENGTH, gaps=0, **shape)
    case["y"][1, 0] = case["y"][4] = np.nan
    if "S" in case:
        case["S"] *= 0.3  # to suit R's diagonal
    seen = ~np.isnan(case["y"])
    found = jax.jit(jax.grad(lambda x: blend(ours(verb, to_model(x, **options), x, form)[used])))
    expected = jax.jit(jax.grad(lambda x: blend(theirs(verb, x, seen, options)[used])))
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


def slope(loss, model, direction):
    gradient = jax.jit(jax.grad(loss))(model)
    return sum(map(jnp.vdot, *map(jax.tree.leaves, (gradient, direction))))


def test_forward_and_reverse_agree_while_diffuse_and_from_the_last_observation():
    case = random_case(1, n=3, m=1, varying=False, gaps=0)
    y = np.stack([case["y"], np.where(np.arange(7)[:, None] < 5, case["y"], np.nan)])
    model, u = to_model(case, diffuse=3), case["u"]
    direction = to_model(random_case(2, n=3, m=1, varying=False), diffuse=3)

    def loss(model):
        ahead = kf.forecast(model, y[:, :6], 1, inputs=u, origin="last_observed")
        return blend([kf.filter(model, y, inputs=u).filtered.mean, ahead.observation])

    h = 1e-6
    up, down = (loss(jax.tree.map(lambda x, d, s=s: x + s * d, model, direction)) for s in (h, -h))
    close(slope(loss, model, direction), (up - down) / (2 * h), 1e-6)


@pytest.mark.parametrize("verb", ["filter", "smooth"])
def test_after_a_long_leading_gap(verb):
    y = np.r_[np.full(200, np.nan), np.random.default_rng(0).normal(size=10)][:, None]
    a, q, step = np.array([[1.25, -0.375], [1, 0]]), np.diag([1, 0.5]), 2.0**-20 * np.tri(2).T
    name = {"filter": "filtered", "smooth": "smoothed"}[verb]

    def loss(a):
        return getattr(getattr(kf, verb)(model_of(a, q, [1.0, 0.0]), y), name).mean[202:].sum()

    up, down = (getattr(wide_prior(a + s, q, [[1, 0]], [1], y), name)[0] for s in (step, -step))
    np.testing.assert_allclose(slope(loss, a, step), (up - down)[202:].sum() / 2, 1e-6)


def test_a_posterior_draw_takes_the_smoothers_pass():
    case, other = (random_case(seed, n=2, varying=False) for seed in (1, 2))
    model, direction = to_model(case, diffuse=1), to_model(other, diffuse=1)

    def loss(model):
        key = jax.random.key(0)
        return blend(kf.sample_posterior(model, case["y"], key, inputs=case["u"], draws=2))

    h = 1e-6
    up, down = (loss(jax.tree.map(lambda x, d, s=s: x + s * d, model, direction)) for s in (h, -h))
    close(slope(loss, model, direction), (up - down) / (2 * h), 1e-6)
    assert "SmootherPullback" in str(jax.make_jaxpr(jax.grad(loss))(model))


@pytest.mark.parametrize("x64", [False, True])
def test_smoothed_variances_under_a_huge_prior(x64):
    terms, y = hard_model(12)
    steps = {"a": np.array([[1.0, 0.5], [-0.3, 1.0]]), "r": np.ones((1, 1))}

    def loss(x):
        model = model_of(x["a"], x["q"], x["c"], x["r"], kf.Gaussian(0.0, x["cov"]))
        return (kf.smooth(model, y).smoothed.cov * np.eye(2)).sum()

    with jax.enable_x64(x64):
        gradient = jax.tree.map(np.asarray, jax.jit(jax.grad(loss))(terms))
    for name, step in steps.items():
        h = 2.0**-30
        up, down = (precise(terms | {name: terms[name] + s * step}, y).smoothed for s in (h, -h))
        np.testing.assert_allclose((gradient[name] * step).sum(), (up - down).sum() / (2 * h), 1e-4)


def test_padding_and_a_failed_series_leave_a_shared_gradient_alone():
    y = np.full((2, 1000, 1), np.nan)
    y[:, :3, 0] = [1, 2, 5], [1, np.inf, 5]

    def loss(model, y):
        first = kf.smooth(model, y).smoothed, kf.filter(model, y).filtered
        return blend(jax.tree.map(lambda x: x[0, :3], first))

    gradient, model = jax.jit(jax.grad(loss)), model_of(a=3.0, initial=kf.Gaussian(0.0, 1.0))
    jax.tree.map(close, gradient(model, y), gradient(model, y[:1, :3]))
