"""Float32 gradients under a very wide prior, on platforms with float64 and without."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from oracle import COMPLEX, gradient, posterior, random_case, to_model
from selection import covering

import kfjax as kf

pytestmark = pytest.mark.slow
RNG, STEPS = np.random.default_rng(0), 8
TERMS = {
    "a": 0.95 * np.linalg.qr(RNG.normal(size=(2, 2)))[0],
    "q": np.diag([0.01, 0.02]),
    "c": RNG.normal(size=(1, 2)),
    "r": np.array([[0.1]]),
    "width": np.zeros(()),  # the logarithm of a factor on the prior's variance
}
TERMS = {name: x.astype(np.float32) for name, x in TERMS.items()}
Y, WEIGHTS = (RNG.normal(3, 1, (STEPS, k)).astype(np.float32) for k in (1, 2))
LOSSES = {
    "log_likelihood": lambda model: kf.log_likelihood(model, Y),
    "filter": lambda model: (kf.filter(model, Y).filtered.mean * WEIGHTS).sum(),
    "smooth": lambda model: (kf.smooth(model, Y).smoothed.mean * WEIGHTS).sum(),
    "variances": lambda model: jnp.einsum("tii->", kf.smooth(model, Y).smoothed.cov),
}


def precise_loss(name, terms, variance):
    a, q, c, r = (mpmath.matrix(terms[k].tolist()) for k in "aqcr")
    mean, cov = mpmath.zeros(2, 1), variance * mpmath.exp(terms["width"]) * mpmath.eye(2)
    total, predicted, laws = 0, [], []
    for t, (y,) in enumerate(Y.tolist()):
        mean, cov = (a * mean, a * cov * a.T + q) if t else (mean, cov)
        predicted.append((mean, cov))
        v, f = y - (c * mean)[0], (c * cov * c.T + r)[0]
        total -= (mpmath.log(f) + v**2 / f) / 2
        mean, cov = mean + cov * c.T * v / f, cov - cov * c.T * c * cov / f
        laws.append((mean, cov))
    for t in range(STEPS - 2, -1, -1) if name in ("smooth", "variances") else ():
        (mean, cov), ahead, later = laws[t], predicted[t + 1], laws[t + 1]
        g = cov * a.T * ahead[1] ** -1
        laws[t] = mean + g * (later[0] - ahead[0]), cov + g * (later[1] - ahead[1]) * g.T
    if name == "variances":
        return sum(cov[0, 0] + cov[1, 1] for _, cov in laws)
    means = sum(mpmath.fdot(law[0], w) for law, w in zip(laws, WEIGHTS.tolist(), strict=True))
    return total if name == "log_likelihood" else means


@mpmath.workdps(90)
def assert_right(found, name, variance):
    """Along the terms' own directions, and with a turn of A and C."""
    exact, h = {k: x.astype(object) + mpmath.mpf(0) for k, x in TERMS.items()}, mpmath.mpf(1e-40)
    for term, x in TERMS.items():
        way = x + 0.25 if term in "ac" else np.ones(()) if term == "width" else x
        moved = exact | {term: exact[term] + h * way.astype(object)}
        slope = (precise_loss(name, moved, variance) - precise_loss(name, exact, variance)) / h
        np.testing.assert_allclose((found[term] * way).sum(), float(slope), rtol=2e-4, atol=2e-5)


def slopes(name):
    def loss(x, variance):
        prior = kf.Gaussian(0.0, variance * jnp.exp(x["width"]))
        terms = {"transition": x["a"], "process_cov": x["q"], "observation": x["c"]}
        return LOSSES[name](kf.StateSpaceModel(**terms, observation_cov=x["r"], initial=prior))

    return jax.jit(jax.grad(loss))


def as_on_a_tpu(function, *arguments):
    """The program that a TPU is given, run here."""
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    exported = jax.export.export(function, platforms=["tpu"], disabled_checks=anywhere)(*arguments)
    assert "f64" not in exported.mlir_module()
    return jax.jit(exported.call)


@covering(name=LOSSES, slow=["filter"])
def test_without_float64(name):
    with jax.enable_x64(False):
        function = as_on_a_tpu(slopes(name), TERMS, np.float32(1))
        for variance in (1.0, 2.0**20, 2.0**50):
            assert_right(function(TERMS, np.float32(variance)), name, variance)


def test_the_score_of_the_prior_itself():
    with jax.enable_x64(False):
        assert_right(slopes("log_likelihood")(TERMS, 2.0**30), "log_likelihood", 2.0**30)


def test_a_prior_too_wide_for_float64():
    def loss(x):
        terms = {"transition": x["a"], "process_cov": x["q"], "observation": x["c"]}
        model = kf.StateSpaceModel(**terms, observation_cov=x["r"], initial=kf.Gaussian(0, 2.0**50))
        return LOSSES["smooth"](model)

    with jax.enable_x64(False):
        assert_right(jax.jit(jax.grad(loss))(TERMS), "smooth", 2.0**50)


@covering(start=["before", "diffuse", "cross"])
def test_every_term_and_start(start):
    """A prior of 1e4 takes the columns in float32, and leaves the dense oracle its digits."""
    case = random_case(2, n=2, length=5, cross=start == "cross")
    options = {"before": start == "before", "diffuse": int(start == "diffuse")}
    case["cov"], y = 1e4 * case["cov"], case.pop("y")

    def ours(x):
        model = to_model(x, **options)
        ahead = kf.filter(model, y, inputs=x["u"]).innovation.cov[-1].sum()
        return kf.smooth(model, y, inputs=x["u"]).smoothed.mean.sum() + ahead

    def exact(x):
        whole, past = (posterior(x | {"y": y}, upto=t, xp=COMPLEX, **options) for t in (5, 4))
        return whole.mean.sum() + past.output_cov[-1].sum()

    with jax.enable_x64(False):
        given = jax.tree.map(np.float32, case)
        found = as_on_a_tpu(jax.jit(jax.grad(ours)), given)(given)
    for name, x in gradient(exact, case).items():
        np.testing.assert_allclose(
            found[name], x, atol=3e-4 * max(np.abs(x).max(), 1e-4), err_msg=name
        )


@pytest.mark.parametrize(("variance", "unit"), [(1e14, 1.0), (1e20, 1.0), (1.0, 1e-8)])
def test_a_direct_call_in_float64_keeps_its_digits(variance, unit):
    a, q, c, r = (TERMS[name].astype(float) for name in "aqcr")
    q, r, y = q * unit**2, r * unit**2, Y.astype(float) * unit
    model = kf.StateSpaceModel(
        transition=a,
        process_cov=q,
        observation=c,
        observation_cov=r,
        initial=kf.Gaussian(0.0, variance),
    )
    with mpmath.workdps(60):
        exact = precise_loss("log_likelihood", TERMS, variance / unit**2)
    constant = STEPS * (np.log(2 * np.pi) / 2 + np.log(unit))
    assert float(kf.log_likelihood(model, y)) + constant == pytest.approx(float(exact), abs=1e-5)
