"""`dataclasses.replace` on every public model is the same as building it afresh."""

import dataclasses
import inspect
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax import components as parts
from kfjax._model.protocol import Model

FREE, LAW, EYE = kf.Free(0.25), kf.Gaussian(0.5, 2.0), np.eye(2)


def decay(x, u, params):
    return params["rate"] * x


# For each class, the arguments of one instance, and another value for each other argument too.
SEEN = {"observation": 1.0, "observation_cov": kf.Free(1.0), "initial": LAW}
OTHER = {"observation": 2.0, "observation_cov": 0.5, "initial": kf.Diffuse()}
DRIVEN = {"observation_offset": 1.0, "control": 2.0, "feedthrough": 3.0}
COUNTS = {"draws": 4}
MOTION = (
    {"initial_mean": 0.0, "initial_cov": 1.0, "dt": None},
    {"intensity": 2.0, "dt": 0.5, "initial_mean": 1.0, "initial_cov": FREE},
)
TABLE = [
    (kf.Gaussian, {"mean": 0.0, "cov": FREE}, {"mean": [1, 2], "cov": kf.Diagonal([1, 2])}),
    (kf.Diffuse, {}, {"size": 2, "slow": True}),
    (kf.Stationary, {}, {"size": 2}),
    (kf.Before, {"law": [LAW, kf.Diffuse()]}, {"law": LAW}),
    (kf.PerStep, {"value": [1, 2]}, {"value": kf.Free([1, 2])}),
    (kf.Diagonal, {"value": [1, 2]}, {"value": kf.Free([1, 2])}),
    (
        kf.Free,
        {"start": [1, 2], "mask": [True, False]},
        {"start": [3, 4], "mask": None, "shared": True, "constraint": "variance"},
    ),
    (kf.Extended, {}, {"iterations": 2}),
    (kf.Unscented, {}, {"alpha": 0.5, "beta": 0, "kappa": 1, "iterations": 2}),
    (
        kf.StateSpaceModel,
        {"transition": 0.5, "process_cov": FREE, **SEEN},
        {"transition": FREE, "process_cov": 2, "transition_offset": 1, "cross_cov": 0.1}
        | OTHER
        | DRIVEN,
    ),
    (
        kf.NonlinearModel,
        {"transition": decay, "process_cov": FREE, "params": {"rate": FREE}, **SEEN},
        {"transition": 0.5, "process_cov": kf.Free([[1.0]]), "params": (np.ones(3), 1.0, "a")}
        | {"approximation": kf.Unscented(), "angles": [0], "state_angles": [0], **OTHER},
    ),
    (
        kf.ContinuousModel,
        {"drift": -0.5, "intensity": FREE, "dt": 2.0, **SEEN},
        {"drift": kf.Free([[-1.0]]), "intensity": 2, "dt": kf.PerStep([1, 2]), "drift_offset": 1}
        | OTHER
        | DRIVEN,
    ),
    (
        kf.ContinuousModel,
        {"drift": -0.5, "intensity": FREE, "times": [0, 1, 3], **SEEN},
        {"times": [0, 2, 3, 7], "drift": -1.0},
    ),
    (parts.Level, {}, {"variance": 2.0}),
    (parts.Trend, {}, {"level_variance": 0.0, "slope_variance": FREE, "damping": 0.5}),
    (parts.Trend, {"smooth": True, "damped": True}, {"slope_variance": 1.0, "damping": 0.5}),
    (parts.Seasonal, {"period": 4}, {"period": 7, "variance": 0.0, "harmonics": 2}),
    (
        parts.Cycle,
        {},
        {"period": 8, "variance": 1, "damping": 0.5, "period_bounds": (4, 9), "diffuse": True},
    ),
    (parts.Cycle, {"period": kf.Free(5.0), "damped": True}, {"period_bounds": (4, 9)}),
    (parts.Cycle, {"period_bounds": (4, 9)}, {"period": kf.Free(12.0, constraint=(10, 20))}),
    (parts.Noise, {}, {"variance": 2.0}),
    (parts.Noise, {"variances": [1, 2]}, {"variances": kf.Free([1, 2, 3])}),
    (parts.Noise, {"cov": EYE}, {"cov": kf.Free(EYE)}),
    (parts.Regression, {"x": [1, 2]}, {"x": [1, 2, 3], "coefficients": 2.0}),
    (parts.Regression, {"x": EYE, "drifting": True, "outputs": 2}, {"variance": 2.0}),
    (
        parts.ARIMA,
        {"order": (2, 1, 1), "seasonal_order": (1, 0, [2], 4)},
        {"order": ([1, 4], 0, 1), "seasonal_order": (1, 1, 1, 12), "ar": [0.1, 0.2], "ma": 0.1}
        | {"seasonal_ar": FREE, "seasonal_ma": 0.2, "variance": 2.0, "mean": FREE},
    ),
    (parts.VAR, {"outputs": 2, "order": 2}, {"coefficients": 0.1, "cov": 2.0, "mean": 0.0}),
    (
        parts.DynamicFactor,
        {"outputs": 3, "factors": 2, "noise_order": 1},
        {"loadings": FREE, "coefficients": 0.1, "noise_variances": 1, "noise_ar": 0.1, "mean": 1},
    ),
    (
        parts.LinearDynamicalSystem,
        {"outputs": 3, "states": 2, "inputs": 1},
        {"transition": EYE, "process_cov": 1.0, "observation": FREE, "observation_cov": 2.0}
        | {"observation_offset": 0.0, "control": 1.0, "feedthrough": 0.0}
        | {"initial_mean": 0.0, "initial_cov": FREE},
    ),
    (
        parts.LinearDynamicalSystem,
        {"outputs": 2, "states": 2, "stationary": True, "diagonal": False},
        {"observation_cov": EYE},
    ),
    (
        parts.Matern,
        {"times": [0, 1]},
        {"times": [0, 1, 3], "order": 0.5, "variance": 2, "lengthscale": FREE},
    ),
    (parts.ConstantVelocity, *MOTION),
    (parts.ConstantAcceleration, *MOTION),
    (parts.ConstantVelocity, {"intervals": [1, 2]}, {"dimensions": 2, "intervals": [1, 2, 3]}),
    (parts.Poisson, {"exposure": [1, 2]}, {"exposure": 3.0, **COUNTS}),
    (parts.NegativeBinomial, {}, {"dispersion": 0.1, "exposure": [1, 2], **COUNTS}),
    (parts.Binomial, {"trials": [1, 2]}, {"trials": 5, **COUNTS}),
    (parts.StudentT, {"df": 200.0}, {"variance": 1.0, "df": None, **COUNTS}),
    (parts.Sum, {"parts": [parts.Level(), parts.Noise()]}, {"parts": [parts.Trend()]}),
]


def same(a, b):
    (first, structure), (second, other) = map(jax.tree.flatten, (a, b))
    return structure == other and all(map(np.array_equal, first, second))


def test_the_table_has_every_public_model():
    public = [getattr(module, name) for module in (kf, parts) for name in module.__all__]
    built = {x for x in public if inspect.isclass(x) and dataclasses.is_dataclass(x)}
    results = {x for x in built if "Attributes:" in x.__doc__} - {kf.Gaussian}
    assert built - results - {kind for kind, *_ in TABLE} == {parts.Component, kf.EM, kf.Gradient}


@pytest.mark.parametrize(("kind", "given", "others"), TABLE, ids=[x[0].__name__ for x in TABLE])
def test_replacing_is_building_afresh(kind, given, others):
    model = kind(**given)
    assert same(replace(model), model)
    for name, value in (others | ({"name": "other"} if hasattr(model, "name") else {})).items():
        assert same(replace(model, **{name: value}), kind(**given | {name: value})), name

    def traced(model):
        assert jax.tree.structure(replace(model)) == jax.tree.structure(model)

    eqx.filter_eval_shape(traced, model)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        kf.NonlinearModel(transition=decay, process_cov=1.0, params={"rate": FREE}, **SEEN),
        pytest.param(
            kf.ContinuousModel(drift=kf.Free(-1.0), intensity=1.0, dt=1.0, **SEEN),
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_a_fitted_batch_stays_a_batch(model):
    y = np.random.default_rng(0).normal(size=(2, 8, 1)) * np.array([1, 5])[:, None, None]
    fitted = kf.fit(model, y, max_steps=3).model
    changed = eqx.tree_at(lambda model: model.observation, fitted, jnp.asarray(2.0))
    assert set(Model.of(changed).batches) == {(), (2,)}
    assert same(replace(replace(fitted), observation=2.0), changed)
    assert same(eqx.filter_jit(replace)(fitted, observation=2.0), changed)
    # A new value is read as it would be in a new model.
    assert Model.of(replace(fitted, observation_cov=[[1.0]])).batches.count((2,)) == 1


def test_a_damping_makes_a_cycle_stationary():
    found = kf.filter(replace(parts.Cycle(8.0, 0.75), damping=0.5), [1.0]).predicted.cov
    assert_allclose(found[0], EYE, atol=1e-12)


def test_what_cannot_be_kept_is_refused():
    terms = {"drift": -1.0, "intensity": 1.0, **SEEN}
    with pytest.raises(ValueError, match="times does not say how long before"):
        replace(kf.ContinuousModel(times=[0, 1, 3], **terms), initial=kf.Before(LAW))
    with pytest.raises(ValueError, match="give it anew along with a new size"):
        replace(parts.VAR(2), order=2)
    assert same(replace(parts.VAR(2), order=2, coefficients=None), parts.VAR(2, 2))
