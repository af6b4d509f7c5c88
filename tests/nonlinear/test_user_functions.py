"""What a model's own code may hold and do, and how its mistakes are named."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from jax.experimental import io_callback
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import kfjax as kf

Y, KEYS = np.random.default_rng(0).normal(size=(2, 8, 1)), jax.random.split(jax.random.key(0))
LAW, B = kf.Gaussian(0.5, 1.0), np.ones((1, 2))
TERMS = {"process_cov": 0.1, "observation": 1.0, "observation_cov": 1.0, "initial": LAW}


def nonlinear(**changes):
    return kf.NonlinearModel(**{"transition": 0.9} | TERMS | changes)


def linear(rate, **changes):
    return kf.StateSpaceModel(**TERMS | changes, transition=rate)


def drawn_rate(x, u, params):
    key, count, is_on = params
    return jnp.where(is_on, jax.random.uniform(key) / count, 0) * x


class Drawn(kf.components.Component):
    key: jax.Array = eqx.field(metadata={"ndim": 0})
    observation_cov: jax.Array = eqx.field(metadata={"ndim": 0})

    def build(self):
        return linear(jax.random.uniform(self.key) / 2, observation_cov=self.observation_cov)


def with_keys(keys, noise):
    one = nonlinear(
        transition=drawn_rate, params=(KEYS[0], np.array(2), np.array(True)), observation_cov=noise
    )
    return eqx.tree_at(lambda model: model.params[0], one, keys)


def with_keys_in_a_component(keys, noise):
    return kf.components.Sum([Drawn(keys, noise)])


def rates():
    return np.asarray(jax.vmap(jax.random.uniform)(KEYS)) / 2


def exact(rate, noise, y):
    """The log-likelihood of `linear`."""
    case = {k: np.full((1, 1, 1), x) for k, x in zip("AQCR", (rate, 0.1, 1.0, noise), strict=True)}
    return oracle.posterior(
        case | {"mean": np.full(1, 0.5), "cov": np.eye(1), "y": y}
    ).log_likelihood


@pytest.mark.parametrize("build", [with_keys, with_keys_in_a_component])
def test_a_key_for_each_series(build):
    model = build(KEYS, kf.Free(1.0, constraint="variance"))
    assert_allclose(kf.log_likelihood(model, Y), list(map(exact, rates(), [1.0, 1.0], Y)))
    assert_allclose(kf.predict(model, LAW).mean, 0.5 * rates()[:, None])


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [with_keys, pytest.param(with_keys_in_a_component, marks=pytest.mark.exhaustive)]
)
def test_a_fit_with_a_key_for_each_series(build):
    def best(rate, y):
        return minimize_scalar(
            lambda r: -exact(rate, r, y), bounds=(0, 9), options={"xatol": 1e-9}
        ).x

    (found,) = kf.fit(build(KEYS, kf.Free(1.0, constraint="variance")), Y).params.values()
    assert_allclose(np.ravel(found), list(map(best, rates(), Y)), rtol=1e-4)


def test_a_key_that_a_function_closes_over():
    def value(key):
        model = nonlinear(transition=lambda x, u, params: jax.random.uniform(key) * x)
        return kf.predict(model, LAW).mean[0]

    assert_allclose(jax.vmap(value)(KEYS), 0.5 * jax.vmap(jax.random.uniform)(KEYS))


def test_keys_are_saved(tmp_path):
    keys = [KEYS, jax.random.key(1, impl="rbg")]
    kf.save(tmp_path / "keys", keys)
    for found, key in zip(kf.load(tmp_path / "keys"), keys, strict=True):
        assert found.dtype == key.dtype and (found == key).all()


def unpacking(x, u, params):
    speed, turn = u
    return x + speed * turn


@pytest.mark.parametrize(
    "function",
    [
        lambda x, u, params: x + u[0],
        lambda x, u, params: x + u,
        lambda x, u, params: B @ u,
        lambda x, u, params: jnp.einsum("ij,j", B, u),
        lambda x, u, params: u,
        jax.jit(unpacking),
    ],
)
def test_forgotten_inputs_are_named(function):
    with pytest.raises(ValueError, match=r"transition reads .* Pass inputs="):
        kf.filter(nonlinear(transition=function), Y)


def test_forgotten_inputs_are_named_by_every_verb():
    seen = nonlinear(observation=unpacking, process_cov=kf.Free(1.0))
    noisy = nonlinear(process_cov=lambda belief, u, params: kf.Diagonal(u))
    for call in (
        lambda: kf.forecast(seen, Y, 2),
        lambda: kf.simulate(seen, KEYS[0], 2),
        lambda: kf.fit(seen, Y),
        lambda: kf.update(seen, LAW, 1.0),
        lambda: kf.predict(noisy, LAW),
    ):
        with pytest.raises(ValueError, match="Pass inputs="):
            call()


@pytest.mark.parametrize(
    "function",
    [
        lambda x, u, params: params["rate"] * x + u[0],
        lambda x, u, params: (0 if u is None else u[0]) + params["rate"] * x,
        jax.jit(lambda x, u, params: params["rate"] * x),
    ],
)
def test_other_mistakes_are_not_blamed_on_inputs(function):
    with pytest.raises(TypeError, match="'NoneType' object is not subscriptable"):
        kf.filter(nonlinear(transition=function), Y)


@pytest.mark.parametrize(
    "effect",
    [
        lambda x: jax.debug.print("{}", x, ordered=True),
        lambda x: io_callback(print, None, x, ordered=True),
    ],
)
def test_ordered_effects_are_refused(effect):
    model = nonlinear(transition=lambda x, u, params: effect(x) or x, process_cov=kf.Free(1.0))
    for verb in (kf.filter, kf.fit, eqx.filter_jit(eqx.filter_grad(kf.log_likelihood))):
        with pytest.raises(ValueError, match="without ordered=True"):
            verb(model, Y[0])


@pytest.mark.slow
def test_an_unordered_callback_sees_every_step():
    seen = set()

    def noting(x, u, params):
        jax.debug.callback(lambda step: seen.add(step.item()), u)
        return params * x

    def value(rate):
        return kf.log_likelihood(nonlinear(transition=noting, params=rate), Y[0], inputs=range(8))

    slope = (value(0.9 + 1e-6) - value(0.9 - 1e-6)) / 2e-6
    jax.effects_barrier()
    assert seen == set(range(8))
    assert_allclose(jax.jit(jax.grad(value))(0.9), slope, rtol=1e-6)
