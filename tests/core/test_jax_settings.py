"""JAX's debugging settings and `jax.export`, against every public function.

Strict promotion and the check on keys can only raise, and do so while tracing. So they are on
throughout the tests of the table, and need no traces of their own.
"""

import contextlib
import dataclasses
import functools
import inspect
import traceback

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax import components
from kfjax.components import Level, Noise, Poisson, StudentT

pytestmark = pytest.mark.slow
Y = np.random.default_rng(0).poisson(4, (5, 12, 1)) + np.arange(12.0)[:, None]
Y[0, 3] = Y[1, 0] = np.nan
LEVEL = Level(1.0) + Noise(2.0)


def proper(a=0.9):
    return kf.StateSpaceModel(
        transition=a, process_cov=1.0, observation=1.0, observation_cov=2.0, initial=kf.Stationary()
    )


def nonlinear(transition=lambda x, u, params: 3 * jnp.tanh(x), **terms):
    usual = {"process_cov": 1.0, "observation": 1.0, "observation_cov": 2.0}
    return kf.NonlinearModel(transition=transition, initial=kf.Gaussian(0.5, 1.0), **usual | terms)


def fitted(y, **options):
    return kf.fit(Level() + Noise(), y, **options)


def many_parts():
    return (
        components.ConstantVelocity(1, 0.1)
        + components.Seasonal(3, 0.1)
        + components.ARIMA((1, 0, 1), ar=[0.5], ma=[0.2], variance=1.0)
        + components.Regression(np.arange(12, dtype=np.float32) ** 2, coefficients=np.ones(1))
        + Noise(np.int32(2))
    )


def continuous():
    terms = {"drift": -0.5, "intensity": 1.0, "observation": 1.0, "observation_cov": 2.0}
    return kf.ContinuousModel(
        **terms, drift_offset=1.0, times=np.arange(12.0) ** 1.5, initial=kf.Diffuse()
    )


def partly_shared(y):
    fit = kf.fit(Level() + Noise(kf.Free(1.0, shared=True)), y)
    return kf.standard_errors(fit, y).std


def online(y):
    return kf.predict(LEVEL, kf.update(LEVEL, kf.start(LEVEL), y[:, 0])).mean


def gradient(function):
    return jax.grad(lambda y: jnp.sin(function(y)).sum())


def summary(y):
    found = kf.summarize(fitted(y[0]), y[0])
    return np.frombuffer(str(found).encode(), np.uint8)


def table(y):
    return pd.DataFrame(
        {"unique_id": np.repeat(range(5), 12), "ds": [*range(12)] * 5, "y": y.ravel()}
    )


def table_forecast(y):
    fit = kf.tables.fit("level+noise", table(y))
    return kf.tables.forecast(fit, table(y), 2)["mean"].to_numpy()


OF_SERIES = {
    "log_likelihood": lambda y: kf.log_likelihood(LEVEL, y),
    "log_likelihood gradient": gradient(lambda y: kf.log_likelihood(LEVEL, y)),
    "log_likelihood vmap": jax.vmap(lambda y: kf.log_likelihood(proper(), y)),
    "log_likelihood of own models": lambda y: kf.log_likelihood(Level(y[:, 5, 0]) + Noise(2.0), y),
    "log_likelihood of many parts": lambda y: kf.log_likelihood(many_parts(), y),
    "log_likelihood in continuous time": lambda y: kf.log_likelihood(continuous(), y),
    "predict_at": lambda y: kf.predict_at(
        components.Matern(np.arange(12) ** 2, 2.5) + Noise(), y, [0.5, 7.0]
    ),
    "log_likelihood of a dynamical system": lambda y: kf.log_likelihood(
        components.LinearDynamicalSystem(1, 2, observation=1.0), y
    ),
    "filter": lambda y: kf.filter(LEVEL, y),
    "filter parallel": lambda y: kf.filter(proper(), y, parallel=True),
    "smooth": lambda y: kf.smooth(LEVEL, y),
    "smooth gradient": gradient(lambda y: kf.smooth(proper(), y).smoothed.mean),
    "forecast": lambda y: kf.forecast(LEVEL, y, 2).observation.interval(0.9),
    "forecast counts": lambda y: kf.forecast(Level(0.1) + Poisson(), y, 2).observation.interval(),
    "filter student_t": lambda y: kf.filter(Level(1.0) + StudentT(2.0), y),
    "extended_filter": lambda y: kf.extended_filter(nonlinear(), y),
    "extended_smooth": lambda y: kf.extended_smooth(nonlinear(approximation=kf.Unscented()), y),
    "nonlinear gradient": gradient(lambda y: kf.log_likelihood(nonlinear(), y)),
    "start update predict": online,
    "sample_posterior": lambda y: kf.sample_posterior(LEVEL, y, jax.random.key(0)),
    "simulate": lambda y: kf.simulate(
        Level(y[:, 5, 0] / 99) + Poisson(), jax.random.key(0), 4, initial=kf.Gaussian(0.0, 1.0)
    ),
    "decompose": lambda y: kf.decompose(LEVEL, y),
    "impute": lambda y: kf.impute(LEVEL, y),
    "disturbances": lambda y: kf.disturbances(LEVEL, y),
    "diagnose": lambda y: kf.diagnose(LEVEL, y),
    "fading_filter": lambda y: kf.fading_filter(LEVEL, y, forgetting=0.9),
    "adaptive_filter": lambda y: kf.adaptive_filter(LEVEL, y, window=4),
    "information_filter": lambda y: kf.information_filter(LEVEL, y),
    "constant_gain_filter": lambda y: kf.constant_gain_filter(LEVEL, y),
    "fixed_lag_smooth": lambda y: kf.fixed_lag_smooth(LEVEL, y, 2),
    "filter_bank": lambda y: kf.filter_bank([LEVEL, Level(9.0) + Noise(1.0)], y),
    "recursive_least_squares": lambda y: kf.recursive_least_squares(np.ones((12, 1)), y[..., 0]),
    "detect_change": lambda y: kf.detect_change(y[..., 0], above=12),
    "steady_state": lambda y: kf.steady_state(Level(y[:, 5, 0]) + Noise(2.0)),
    "covariance_path": lambda y: kf.covariance_path(Level(y[:, 5, 0]) + Noise(2.0), 3),
    "sample_size": lambda y: kf.sample_size(Level(0.0) + Noise(y[:, 5, 0]), 2.0, max_steps=50),
    "fit": lambda y: fitted(y).params,
    "fit pooled by EM": lambda y: fitted(y, method=kf.EM(), pool=True, max_steps=3).params,
    "fit pooled": lambda y: fitted(y, pool=True, history=True, starts=2, max_steps=9).history,
    "fit gradient": gradient(lambda y: fitted(y).params["level.variance"]),
    "standard_errors": lambda y: kf.standard_errors(fitted(y), y).std,
    "information_criteria": lambda y: kf.information_criteria(fitted(y), y),
}
NOT_EXPORTED = {
    "summarize": summary,
    "sharded": lambda y: kf.sharded(kf.smooth)(LEVEL, y),
    "standard_errors of a shared term": partly_shared,
    "log_likelihood past a shortcut": lambda y: kf.log_likelihood(
        LEVEL, np.concatenate([np.ones((64, 12, 1)), y])
    ),
    "tables": table_forecast,
    "log_likelihood of one JAX array": lambda y: kf.log_likelihood(
        LEVEL, jax.device_put(y[0, :, 0])
    ),
}
FUNCTIONS = OF_SERIES | NOT_EXPORTED
FUNCTIONS_RUN_IN_CI = {
    *NOT_EXPORTED.keys() - {"standard_errors of a shared term"},
    "log_likelihood gradient",
    "log_likelihood vmap",
    "log_likelihood of many parts",
    "forecast",
    "start update predict",
    "sample_size",
    "fit",
}
ANY_SERIES = jax.export.symbolic_shape("series, 12, 1")


def cases(names, in_ci):
    """Parameters for all the names, of which the others are run before a release."""
    assert set(in_ci) <= set(names)
    return [pytest.param(x, marks=() if x in in_ci else pytest.mark.exhaustive) for x in names]


@contextlib.contextmanager
def strictly():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_key_reuse(True),
    ):
        yield


@contextlib.contextmanager
def debug_nans_and_infs():
    with jax.debug_nans(True), jax.debug_infs(True):
        yield


@functools.cache
def directly(name):
    with strictly():
        return jax.tree.leaves(FUNCTIONS[name](Y))


@functools.cache
def exported(name):
    function = jax.jit(lambda y: jax.tree.leaves(OF_SERIES[name](y)))
    with strictly():
        return jax.export.export(function)(jax.ShapeDtypeStruct(ANY_SERIES, Y.dtype))


def assert_same(found, wanted, rtol=1e-10):
    for a, b in zip(jax.tree.leaves(found), wanted, strict=True):
        assert_allclose(a, b, rtol=rtol, atol=rtol)


def test_the_table_has_every_function():
    public = {name for name in kf.__all__ if inspect.isfunction(getattr(kf, name))}
    assert public - set(" ".join(FUNCTIONS).split()) == {"enable_cache", "load", "save"}


@pytest.mark.parametrize("setting", [jax.disable_jit, debug_nans_and_infs])
@pytest.mark.parametrize("name", cases(FUNCTIONS, FUNCTIONS_RUN_IN_CI))
def test_a_setting_changes_no_result(name, setting):
    with strictly(), setting():
        found = FUNCTIONS[name](Y)
    assert_same(found, directly(name))


@pytest.mark.parametrize("name", OF_SERIES)
def test_export_takes_any_number_of_series(name):
    is_by_series = any(ANY_SERIES[0] in x.shape for x in exported(name).out_avals)
    assert is_by_series != ("pooled" in name)


@pytest.mark.parametrize("name", cases(OF_SERIES, {"log_likelihood gradient", "forecast"}))
def test_an_exported_program_gives_the_direct_result(name):
    assert_same(exported(name).call(Y), directly(name), rtol=1e-5)


def root(x, u, params):
    return jnp.sqrt(x)  # the culprit


class Logged(eqx.Module):
    r: jax.Array

    def build(self):
        r = jnp.log(self.r)  # the culprit
        return dataclasses.replace(proper(), observation_cov=r)


def whole_trace(error):
    return "".join(traceback.format_exception(error))


FALLING = np.array([[1.0, 2, 4, 3], [1, 2, -9, 3]])[..., None]
CALLS = {
    "log_likelihood": lambda model: kf.log_likelihood(model, FALLING),
    "smooth": lambda model: kf.smooth(model, FALLING),
    "forecast": lambda model: kf.forecast(model, FALLING[:, :3], 2),
    "jit": lambda model: jax.jit(lambda y: kf.log_likelihood(model, y))(FALLING),
    "grad": lambda model: gradient(lambda y: kf.log_likelihood(model, y))(FALLING),
    "predict": lambda model: kf.predict(model, kf.Gaussian(-1.0, 1.0)),
}
CULPRITS = {"sqrt": nonlinear(root), "log": Logged(jnp.array(-1.0))}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("operation", CULPRITS)
def test_debug_nans_points_at_the_line_that_made_one(name, operation):
    with jax.debug_nans(True), pytest.raises(FloatingPointError) as caught:
        CALLS[name](CULPRITS[operation])
    assert f"encountered in {operation}" in str(caught.value)
    assert "# the culprit" in whole_trace(caught.value)
    if operation == "sqrt" and name != "predict":
        assert "row 3 of series 1" in whole_trace(caught.value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: kf.filter(proper(np.array([0.5, np.nan])[:, None, None]), FALLING),
            "1.*transition",
        ),
        (lambda: kf.filter(proper(1.5), FALLING), "no stationary"),
        (lambda: jax.vmap(lambda y: kf.log_likelihood(proper(1.5), y))(FALLING), "message"),
        (lambda: kf.fit(nonlinear(root, observation_cov=kf.Free(0.1)), FALLING[1]), "sqrt"),
    ],
)
def test_debug_nans_names_other_causes(call, message):
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match=message):
        call()


@pytest.mark.parametrize("name", cases(["smooth gradient", "forecast counts", "fit"], {"fit"}))
def test_export_in_float32(name):
    with jax.enable_x64(False):
        shape = jax.ShapeDtypeStruct(ANY_SERIES, np.float32)
        found = jax.export.export(jax.jit(OF_SERIES[name]))(shape).call(Y.astype(np.float32))
    assert_same(found, directly(name), rtol=5e-3)


def test_an_exported_program_serves_batches_smaller_and_larger_than_a_tile():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, columns, 12, 1"), Y.dtype)
    program = jax.export.export(jax.jit(lambda y: kf.log_likelihood(LEVEL, y)))(shape)
    for rows, columns in [(1, 1), (3, 101)]:
        y = np.resize(Y, (rows, columns, 12, 1))
        assert_allclose(program.call(y), np.resize(directly("log_likelihood")[0], (rows, columns)))


@pytest.mark.parametrize(
    ("function", "sizes"), [(OF_SERIES["filter"], "5, steps, 1"), (partly_shared, "series, 12, 1")]
)
def test_export_says_what_cannot_be_symbolic(function, sizes):
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape(sizes), Y.dtype)
    with pytest.raises(ValueError, match="is symbolic"):
        jax.export.export(jax.jit(function))(shape)
