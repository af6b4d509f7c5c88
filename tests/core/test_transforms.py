"""Every verb under every JAX transform, and lowered for accelerators."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import free_level, model_of, random_walks
from oracle import close
from selection import covering

import kfjax as kf

KEY, BELIEF = jax.random.key(0), kf.Gaussian(0.3, 1.0)
VERBS = {
    "log_likelihood": lambda model, y: kf.log_likelihood(model, y),
    "filter": lambda model, y: kf.filter(model, y).filtered,
    "smooth": lambda model, y: kf.smooth(model, y).smoothed,
    "forecast": lambda model, y: kf.forecast(model, y, 2).observation,
    "simulate": lambda model, y: kf.simulate(model, KEY, 4).observation * y,
    "sample_posterior": lambda model, y: kf.sample_posterior(model, y, KEY),
    "predict and update": lambda model, y: kf.update(model, kf.predict(model, BELIEF), y[0]),
}
P, Y = jnp.array([0.7, 0.5]), jnp.asarray(random_walks(0, 3, 4))
PS = P * jnp.array([[1.0], [0.5], [1.2]])


def build(p):
    return model_of(a=p[0], r=p[1], initial=kf.Gaussian(0.0, 1.0))


def scalar_of(name):
    return lambda p, y: sum(jnp.sin(x).sum() for x in jax.tree.leaves(VERBS[name](build(p), y)))


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        yield


@covering(name=VERBS, quick=["smooth"], slow=["forecast"])
def test_values_under_jit_vmap_and_scan(name):
    f = scalar_of(name)
    table = np.array([[f(p, y) for y in Y] for p in PS])

    @eqx.filter_jit
    def transformed(ps, ys):
        nested = jax.vmap(jax.vmap(f, (None, 0)), (0, None))(ps, ys)
        both = eqx.filter_vmap(f)(ps, ys)
        return nested, both, jax.lax.scan(lambda _, p: (None, f(p, ys[0])), None, ps)[1]

    nested, both, scanned = transformed(PS, Y)
    close(nested, table)
    close(both, table.diagonal())
    close(scanned, table[:, 0])


@covering(name=VERBS, quick=["log_likelihood", "simulate"], slow=["filter", "predict and update"])
def test_derivatives_match_finite_differences(name):
    f, h, along = scalar_of(name), 1e-4, jnp.array([0.6, -0.8])
    down, middle, up = (sum(f(P + s * h * along, y) for y in Y) for s in (-1, 0, 1))

    def total(p):
        return jax.vmap(jax.checkpoint(f), (None, 0))(p, Y).sum()

    @jax.jit
    def derivatives(p):
        slope = jax.jvp(total, (p,), (along,))[1]
        hessian, gradient = jax.jacfwd(lambda p: (eqx.filter_grad(total)(p),) * 2, has_aux=True)(p)
        return slope, gradient @ along, along @ hessian @ along

    forward, reverse, curvature = derivatives(P)
    close(forward, (up - down) / (2 * h), 1e-6)
    close(reverse, forward)
    close(curvature, (up - 2 * middle + down) / h**2, 1e-4)


@pytest.mark.exhaustive
def test_reverse_over_reverse_outside_jit():
    f = scalar_of("log_likelihood")
    close(jax.jacrev(jax.grad(f))(P, Y[0]), jax.hessian(f)(P, Y[0]))


@pytest.mark.parametrize(
    "method",
    [kf.Gradient(), pytest.param(kf.EM(), marks=pytest.mark.exhaustive)],
    ids=["gradient", "em"],
)
@pytest.mark.slow
def test_fit_under_vmap_equals_the_batched_fit(method):
    y = random_walks(0, 3, 30, step=1.0)
    mapped = jax.jit(jax.vmap(lambda y: kf.fit(free_level(), y, method=method)))(y)
    jax.tree.map(
        lambda a, b: close(a, b, 1e-6),
        *map(jax.tree.leaves, (mapped, kf.fit(free_level(), y, method=method))),
    )


def everything(model, y):
    free = eqx.tree_at(lambda m: (m.observation, m.observation_cov), model, replace_fn=kf.Free)
    return (
        [verb(model, y) for verb in VERBS.values()],
        jax.grad(kf.log_likelihood)(model, y),
        kf.smooth(model, y, parallel=True),
        [kf.fit(free, y, method=method).params for method in (kf.Gradient(), kf.EM())],
    )


@pytest.mark.slow
def test_everything_lowers_for_cuda_and_tpu():
    n = 20  # large enough for true matrix products
    with jax.enable_x64(False):
        model = model_of(0.5 * np.eye(n), np.eye(n), np.ones((2, n)), np.eye(2), kf.Gaussian(0, 1))
        flat = jax.jit(lambda y: jax.tree.leaves(everything(model, y)))
        text = jax.export.export(flat, platforms=["cuda", "tpu"])(jnp.ones((4, 2))).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST, HIGHEST" in product for product in products)
    assert "callback" not in text and "xla_cpu_small_call" not in text
