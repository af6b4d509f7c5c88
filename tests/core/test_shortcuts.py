"""Every fast path against the plain scan, or against an independent answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import FORMS, model_of
from oracle import close, posterior, random_case, to_model
from selection import covering

import kfjax as kf
from kfjax._algebra.arctangent import arctan2
from kfjax._algebra.logarithm import log
from kfjax._algebra.target import Target, target
from kfjax._batch import tiles
from kfjax._kernels.filtering.forward import Filter
from kfjax._kernels.filtering.likelihood import LogLikelihood
from kfjax._kernels.shortcuts.parallel import Parallel
from kfjax._kernels.smoothing.smoother import Smoother
from kfjax._kernels.system import Plan
from kfjax._model.lowering import lower
from kfjax._verbs.call import check

whole = jax.jit(tiles.run_whole, static_argnums=(0, 2))


def system_of(model, y, inputs=None):
    _, description, y, inputs, layout, plan, *_ = check("test", model, y, inputs)
    return jax.jit(lambda *call: lower(*call, layout, plan).system)(description, y, inputs)


@pytest.mark.optimised
def test_logarithm():
    x = np.concatenate(
        [np.geomspace(1e-300, 1e300, 10_000), np.linspace(0.5, 2, 10_001), [np.inf, np.nan]]
    )
    with target(Target.ONE_FUNCTION):
        np.testing.assert_allclose(jax.jit(lambda x: log(x))(x), np.log(x), rtol=1e-15)


@pytest.mark.optimised
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_arctangent(dtype):
    sizes = np.r_[0, np.inf, np.nan, np.geomspace(1e-15, 1e15, 61), np.linspace(0.1, 3, 200)]
    y, x = np.meshgrid(*[np.r_[sizes, -sizes].astype(dtype)] * 2)
    found, exact = jax.jit(arctan2)(y, x), np.arctan2(y.astype(float), x.astype(float))
    np.testing.assert_allclose(found, exact, rtol=3 * np.finfo(dtype).eps)
    assert found.dtype == dtype and (np.signbit(found) == np.signbit(exact))[exact == 0].all()


@covering(form=FORMS, quick=["joseph"])
def test_shared_covariances(form):
    case = random_case(0, length=12)
    model, y = to_model(case, diffuse=1), np.random.default_rng(0).normal(size=(70, 12, 2))
    system = system_of(model, y, case["u"])
    exact = [posterior(case | {"y": one}, diffuse=1).log_likelihood for one in y]
    (_, quick), trusted = LogLikelihood().shortcut(system, lambda *job: whole(*job, Plan(form)))
    assert trusted.all()
    close(quick.log_likelihood, exact)
    close(kf.log_likelihood(model, y, inputs=case["u"], form=form), exact)
    y[3, -1, 0] = np.nan
    exact[3] = posterior(case | {"y": y[3]}, diffuse=1).log_likelihood
    close(kf.log_likelihood(model, y, inputs=case["u"], form=form), exact)


@pytest.mark.parametrize(
    ("n", "m", "length", "diffuse", "form"),
    [
        pytest.param(3, 2, 3000, 2, "joseph", marks=pytest.mark.slow),
        (2, 20, 150, 0, "sqrt"),
        pytest.param(21, 3, 150, 0, "joseph", marks=pytest.mark.exhaustive),
        (34, 2, 90, 0, "joseph"),
    ],
)
def test_settled_covariances(n, m, length, diffuse, form):
    case = random_case(0, n, m, length, varying=False, gaps=0)
    y = np.stack([case["y"]] * 2)
    y[0, length // 2, 0] = y[1, -5:] = np.nan
    for scale in (1.0, 1e-6):
        scaled = case | {name: case[name] * scale**2 for name in ("Q", "R", "cov")}
        model = to_model(scaled, diffuse=diffuse)
        plain = whole(LogLikelihood(), system_of(model, y, case["u"]), Plan(form))[1]
        close(kf.log_likelihood(model, y, inputs=case["u"], form=form), plain.log_likelihood, 1e-12)


@pytest.mark.optimised
def test_a_covariance_that_only_shrinks_slowly_never_settles():
    y = np.random.default_rng(0).normal(size=20_000)
    exact = -0.5 * (len(y) * np.log(2 * np.pi) + np.log(len(y)) + ((y - y.mean()) ** 2).sum())
    close(kf.log_likelihood(model_of(q=0.0), y), exact, 1e-13)


@pytest.mark.parametrize(
    ("kernel", "form", "diffuse"),
    [
        (Filter(), "sqrt", 0),
        pytest.param(Smoother(), "joseph", 2, marks=pytest.mark.slow),
        pytest.param(Filter(), "joseph", 2, marks=pytest.mark.exhaustive),
        pytest.param(LogLikelihood(), "sqrt", 2, marks=pytest.mark.exhaustive),
    ],
)
def test_associative_scan(kernel, form, diffuse):
    case = random_case(1, length=14)
    y = np.stack([case["y"], case["y"][::-1]])
    system = system_of(to_model(case, diffuse=diffuse), y, case["u"])
    (results, trusted), outcome = whole(Parallel(kernel), system, Plan(form))
    assert trusted.all()
    plain = whole(kernel, system, Plan(form))
    jax.tree.map(
        lambda a, b: close(np.asarray(a, float), np.asarray(b, float), 1e-11),
        (results, outcome),
        plain,
    )


def test_parallel_falls_back_where_the_scan_cannot_serve():
    # With no noise, an output of this trend is known given the previous state.
    y = np.random.default_rng(0).normal(size=8)
    noise = np.array([0.0, 1.0])[:, None, None]
    model = model_of([[1, 1], [0, 1]], kf.Diagonal([0, 1]), [1, 0], noise, kf.Gaussian(0, 1))
    result = kf.smooth(model, y, parallel=True)
    for i, r in enumerate(noise):
        case = {"A": model.transition[None], "Q": np.diag([0, 1.0])[None], "C": np.eye(2)[None, :1]}
        case |= {"R": r[None], "mean": np.zeros(2), "cov": np.eye(2), "y": y[:, None]}
        exact = posterior(jax.tree.map(np.asarray, case))
        close(result.log_likelihood[i], exact.log_likelihood)
        close(result.smoothed.cov[i], exact.cov)


def test_terms_that_fold_to_constants_under_the_callers_jit():
    def model():
        return model_of(
            jnp.full((3, 3), 0.2), jnp.ones((3, 3)), jnp.ones((2, 3)), 1.0, kf.Gaussian(0, 0)
        )

    def results(y):
        return kf.smooth(model(), y).smoothed.mean, kf.log_likelihood(model(), jnp.ones((5, 2)))

    y = np.arange(10.0).reshape(5, 2)
    jax.tree.map(close, jax.jit(results)(y), results(y))


def test_likelihood_memory_does_not_grow_with_length():
    def scratch(length):
        y = jax.ShapeDtypeStruct((8, length, 1), float)
        return jax.jit(kf.log_likelihood).lower(model_of(), y).compile().memory_analysis()

    assert scratch(1_000_000).temp_size_in_bytes <= scratch(1000).temp_size_in_bytes


@pytest.mark.slow
def test_threads_tiles_and_one_function_change_nothing(rerouted):
    rng = np.random.default_rng(0)
    model = model_of(q=rng.random((37, 29, 1, 1)), r=rng.random((29, 1, 1)))
    y = jnp.asarray(rng.normal(size=(37, 1, 200, 1)))
    rerouted.setenv("KFJAX_THREADS", "3")
    threaded = kf.smooth(model, y)
    rerouted.setenv("KFJAX_ONE_FUNCTION", "0")
    lowered = jax.jit(kf.smooth).lower(model, y)
    assert "xla_cpu_small_call" not in lowered.as_text()
    traced = lowered.compile()(model, y)
    plain = whole(Smoother(), system_of(model, y), Plan("joseph"))[0].law
    for result in (threaded, traced):
        close(result.smoothed.mean, plain.mean.reshape(37, 29, 200, 1), 1e-12)
        close(result.smoothed.cov, plain.cov.reshape(37, 29, 200, 1, 1), 1e-12)
