"""Gradients and Hessians against those of the dense oracle, singular models included."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import FORMS, model_of
from oracle import COMPLEX, close, gradient, posterior, random_case, to_model
from selection import covering

import kfjax as kf


def ours(case, form, **options):
    return kf.log_likelihood(to_model(case, **options), case["y"], inputs=case.get("u"), form=form)


def exact_score(case, **options):
    return gradient(lambda x: posterior(x, xp=COMPLEX, **options).log_likelihood, case)


def all_close(actual, expected, tolerance=1e-9):
    jax.tree.map(lambda a, b: close(a, b, tolerance), actual, expected)


@pytest.mark.parametrize(
    ("shape", "options", "form"),
    [
        pytest.param({}, {}, "joseph", marks=pytest.mark.optimised),
        pytest.param(
            {"m": 4, "n": 2}, {"before": True, "diffuse": 1}, "sqrt", marks=pytest.mark.optimised
        ),
        ({"varying": False, "m": 1}, {"diffuse": 3, "diagonal": True}, "joseph"),
        ({"varying": False, "cross": True, "n": 2, "m": 1}, {}, "sqrt"),
    ],
)
def test_gradient_in_every_term_and_in_the_data(shape, options, form):
    case = random_case(5, length=5, **shape)
    case["y"][-1] = np.nan
    found = jax.jit(jax.grad(lambda case: ours(case, form, **options)))(case)
    all_close(found, exact_score(case, **options))


def singular_cases():
    """Cases of one shape, so that one compiled program serves them all."""
    base = random_case(6, n=2, m=2, length=4, varying=False, gaps=0)
    base = {name: x for name, x in base.items() if name not in "bdBDu"}
    base["y"][1, 0] = np.nan
    v = np.array([1.0, 0.6])
    one_output = base["y"] * [1, np.nan]
    yield base | {"R": 0 * base["R"]}
    yield base | {"R": np.outer(v, v)[None]}
    yield base | {"Q": np.outer(v, v)[None]}
    yield base | {"cov": np.zeros((2, 2))}
    yield base | {"Q": 0 * base["Q"], "cov": np.zeros((2, 2))}
    yield base | {"A": np.eye(2)[None], "Q": 0 * base["Q"]}
    arma = {"A": np.array([[[0.7, 1], [0, 0]]]), "Q": np.outer(v, v)[None], "C": np.eye(2)[None]}
    yield base | arma | {"R": 0 * base["R"], "y": one_output}


def exact_curvature(case, along, h=2.0**-15):
    """The change in the score along a direction, by central differences of the fourth order."""
    scores = [
        exact_score({name: x + steps * h * along[name] for name, x in case.items()})
        for steps in (-2, -1, 1, 2)
    ]
    return jax.tree.map(lambda a, b, c, d: (a - 8 * b + 8 * c - d) / (12 * h), *scores)


@covering(form=FORMS, slow=["sqrt"])
def test_singular_models_have_the_right_gradients_and_hessians(form):
    @jax.jit
    def score_and_curvature(case, along):
        return jax.jvp(jax.grad(lambda case: ours(case, form)), (case,), (along,))

    rng = np.random.default_rng(0)
    for case in singular_cases():
        along = {name: rng.normal(size=x.shape) for name, x in case.items()}
        expected = exact_score(case), exact_curvature(case, along)
        all_close(score_and_curvature(case, along), expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffuse", "form"), [pytest.param(0, "sqrt", marks=pytest.mark.exhaustive), (1, "joseph")]
)
def test_singular_models_have_the_right_smoother_gradients(form, diffuse):
    rng = np.random.default_rng(0)
    weights = [rng.normal(size=shape) for shape in ((4, 2), (4, 2, 2), (3, 2, 2))]

    def blend(*moments):
        return sum((w * x).sum() for w, x in zip(weights, moments, strict=True))

    def smoothed(case):
        result = kf.smooth(to_model(case, diffuse=diffuse), case["y"], form=form)
        return blend(result.smoothed.mean, result.smoothed.cov, result.lag_one_cov)

    def exact(case):
        result = posterior(case, diffuse=diffuse, xp=COMPLEX)
        return blend(result.mean, result.cov, result.lag_one_cov)

    found = jax.jit(jax.value_and_grad(smoothed))
    for case in singular_cases():
        all_close(found(case), (exact(case), gradient(exact, case)), 1e-8)


@covering(form=FORMS, quick=["sqrt"])
def test_two_derivatives_that_differentiating_a_qr_gets_wrong(form):
    def variance(deviation):
        model = model_of(r=deviation**2, initial=kf.Gaussian(0.0, 1.0))
        return kf.filter(model, [0.0], form=form).filtered.cov[0, 0, 0]

    def second_mean(h):
        model = model_of(np.eye(2), 1.0, [1.0, h], 0.0, kf.Gaussian(0.0, 1.0))
        return kf.filter(model, [1.0], form=form).filtered.mean[0, 1]

    close(jax.jit(jax.grad(variance))(1.0), 0.5)
    close(jax.jit(jax.grad(second_mean))(0.0), 1.0)


def test_stationary_start_has_the_closed_form_hessian():
    y = np.array([0.5, -1.0, 2.0, 0.3])

    def closed_form(p):
        a, q, b = p
        first = (y[0] - b / (1 - a)) ** 2 * (1 - a**2) / q - jnp.log(1 - a**2)
        return -0.5 * (
            4 * jnp.log(2 * np.pi * q) + first + ((y[1:] - a * y[:-1] - b) ** 2).sum() / q
        )

    def filtered(p):
        return kf.log_likelihood(
            model_of(p[0], p[1], 1.0, 0.0, kf.Stationary(), transition_offset=p[2]), y
        )

    p = jnp.array([0.8, 1.5, 0.2])
    close(jax.jit(jax.hessian(filtered))(p), jax.jit(jax.hessian(closed_form))(p))
