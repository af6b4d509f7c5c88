"""The matrices that components build, how they add up, and what they refuse."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
from filterpy.common import Q_continuous_white_noise, kinematic_kf
from oracle import close

import kfjax as kf
from kfjax._algebra.transitions import ONE, ZERO
from kfjax._model.protocol import Model
from kfjax._model.shapes import read_terms
from kfjax.components import (
    ARIMA,
    VAR,
    Component,
    ConstantAcceleration,
    ConstantVelocity,
    Cycle,
    DynamicFactor,
    Level,
    Noise,
    Regression,
    Seasonal,
    Trend,
)

X = np.random.default_rng(0).normal(size=(8, 2))
ONE_OUTPUT = (
    Trend(damped=True)
    + Seasonal(5)
    + Seasonal(12, harmonics=6)
    + Cycle(damped=True)
    + Regression(X, drifting=True)
    + Regression(X)
    + ARIMA((2, 1, 1), (1, 1, 0, 3), ar=[0.3, 0.2], seasonal_ar=[0.4], constant=True)
    + Level()
    + Noise()
)
THREE_OUTPUTS = (
    VAR(3, 2, coefficients=0.1)
    + DynamicFactor(3, 2, 2, noise_order=2, coefficients=0.1, noise_ar=0.2)
    + ConstantAcceleration(3, dt=0.5)
    + Noise(cov=kf.Free(np.eye(3)))
)


def matrices(model):
    terms = read_terms(Model.of(model).describe().terms)
    return {name: np.asarray(term.in_full(term.value)) for name, term in terms.items()}


@pytest.mark.parametrize("model", [ONE_OUTPUT, THREE_OUTPUTS], ids=["one", "three"])
def test_the_declared_pattern_holds(model):
    a, codes = matrices(model)["transition"], np.array(model.transition_pattern)
    assert (a[codes == ZERO] == 0).all() and (a[codes == ONE] == 1).all()
    assert (codes == ZERO).mean() > 0.8


@pytest.mark.parametrize("part", [*ONE_OUTPUT.parts, *THREE_OUTPUTS.parts], ids=lambda x: x.name)
def test_a_component_can_be_made_again_from_its_fields(part):
    assert eqx.tree_equal(dataclasses.replace(part), part)


def test_names():
    assert list(ONE_OUTPUT.parts_by_name)[:3] == ["trend", "seasonal_1", "seasonal_2"]
    assert ONE_OUTPUT._parameter_name("parts[2].variance") == "seasonal_2.variance"
    assert list(sum([Level(name="base"), Noise()]).parts_by_name) == ["base", "noise"]
    assert THREE_OUTPUTS["constant_acceleration"].dimensions == 3


@pytest.mark.parametrize("tracker, order", [(ConstantVelocity, 1), (ConstantAcceleration, 2)])
def test_trackers_match_filterpy(tracker, order):
    intervals = np.array([1.0, 0.3, 2.0])
    found = matrices(tracker(2, 1.7, intervals=intervals) + Noise(0.5))
    for t, dt in enumerate(intervals):
        peer = kinematic_kf(2, order, dt, order_by_dim=False)
        noise = Q_continuous_white_noise(order + 1, dt, 1.7, block_size=2, order_by_dim=False)
        close(found["transition"][t], peer.F)
        close(found["process_cov"][t], noise)
    close(found["observation"], np.eye(2, 2 * order + 2))
    close(found["observation_cov"], 0.5 * np.eye(2))


def test_a_damped_slope_and_a_stationary_cycle_start_from_their_own_laws():
    model = Trend(0.5, 0.2, damping=0.8) + Cycle(10.0, 0.3, damping=0.6)
    first = kf.filter(model, [1.0]).predicted.cov[0]
    close(first, np.diag([np.inf, 0.2 / 0.36, 0.3 / 0.64, 0.3 / 0.64]))


class Driven(Component):
    """A user's component, with every optional term."""

    rate: jax.Array = eqx.field(metadata={"ndim": 0})

    def build(self):
        return kf.StateSpaceModel(
            transition=self.rate * np.array([[1.0, 0.5], [0.0, 1.0]]),
            process_cov=[[1.0, 0.2], [0.2, 1.0]],
            observation=[1.0, 2.0],
            observation_cov=0.5,
            initial=kf.Gaussian(1.0, 2.0),
            control=[[1.0], [3.0]],
            feedthrough=4.0,
            cross_cov=[[0.1], [0.2]],
        )


def test_a_users_component_joins_a_sum_and_takes_batch_axes():
    model = Level(0.3) + Driven(np.array([0.5, 0.9])) + Noise(np.array([[1.0], [2.0], [3.0]]))
    found = {name: value[2, 1] for name, value in matrices(model).items()}
    close(found["transition"], scipy.linalg.block_diag(1, [[0.9, 0.45], [0, 0.9]]))
    close(found["process_cov"], scipy.linalg.block_diag(0.3, [[1, 0.2], [0.2, 1]]))
    close(found["observation"], [[1, 1, 2]])
    close(found["observation_cov"], [[3.5]])
    close(found["control"], [[0], [1], [3]])
    close(found["cross_cov"], [[0], [0.1], [0.2]])
    close(found["initial[1].cov"], 2 * np.eye(2))
    close(np.array(model.transition_pattern), [[1, 0, 0], [0, 2, 2], [0, 2, 2]])


def test_the_data_set_the_precision():
    model = Trend() + Seasonal(4, harmonics=1) + ARIMA((1, 0, 1)) + Noise()
    for dtype in (np.float32, np.float64):
        assert jax.eval_shape(kf.log_likelihood, model, np.ones(9, dtype)).dtype == dtype


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Level(-1.0), "must lie between 0 and inf"),
        (lambda: Level(kf.PerStep([1.0, 2.0])), "None .learned."),
        (lambda: Trend(1.0, smooth=True), "smooth trend has no level_variance"),
        (lambda: Trend(damping=1.5), "between 0.0 and 1.0"),
        (lambda: Seasonal(1), "at least 2"),
        (lambda: Seasonal(7.5), "harmonics=k"),
        (lambda: Seasonal(12, harmonics=7), "at most 6 harmonics"),
        (lambda: Cycle(kf.Free(60.0), period_bounds=(6, 48)), "between 6.0 and 48.0"),
        (lambda: ARIMA((1, 0)), r"\(p, d, q\)"),
        (lambda: ARIMA((1, 0, 0), ar=[0.1, 0.2]), r"shape \(..., 1\)"),
        (lambda: ARIMA((1, 0, 0), ma=[0.1]), "order is zero"),
        (lambda: ARIMA((0, 0, 0), (0, 1, 1, 0)), "at least 2"),
        (lambda: Noise(1.0, variances=[1.0]), "only one of"),
        (lambda: Regression([1.0, np.nan]), "zero in x and NaN in y"),
        (lambda: DynamicFactor(2, 2), "fewer factors"),
        (lambda: ConstantVelocity(dt=1.0, intervals=[1.0]), "either one dt"),
        (lambda: matrices(Level() + VAR(2)), "same number of outputs"),
        (lambda: matrices(Regression(X) + Regression(X[:5])), "same number of rows"),
        (lambda: ONE_OUTPUT.with_regressors(X), "must pick one Regression"),
        (lambda: Regression(X).with_regressors(X[:, 0]), r"rows, 2\)"),
        (lambda: ONE_OUTPUT["season"], "no part 'season'"),
        (lambda: Level() + 1.0, "unsupported operand"),
        (lambda: kf.fit(Level(1.0) + Noise(1.0), X[:, 0]), "Nothing in the model is marked"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        make()


@pytest.mark.parametrize("scalar", [2.0, np.float64(2), kf.Free(2.0)])
def test_a_scalar_covariance_is_that_multiple_of_the_identity(scalar):
    tracker = kf.components.ConstantVelocity(initial_mean=0.0, initial_cov=scalar)
    for cov in (kf.components.VAR(2, cov=scalar).cov, tracker.initial_cov):
        assert getattr(cov, "start", cov).tolist() == [[2, 0], [0, 2]]


class Intervention(Component):
    profile: np.ndarray
    wrap: object = eqx.field(static=True, default=kf.PerStep)

    def build(self):
        terms = {"transition": 1.0, "process_cov": 0.0, "observation_cov": 0.0}
        loadings = self.wrap(self.profile[:, None, None])
        return kf.StateSpaceModel(**terms, observation=loadings, initial=kf.Diffuse())


def test_rows_are_rounded_up_only_if_every_part_names_its_per_step_fields(monkeypatch):
    x = np.arange(13.0)
    assert (Level() + Regression(x) + Noise())._per_step_names == {"regression.x"}
    monkeypatch.setattr(Intervention.build, "__module__", Level.build.__module__)
    assert (Intervention(x) + Regression(x) + Noise())._per_step_names is None


def test_a_part_that_forgets_per_step_is_told_so():
    with pytest.raises(ValueError, match=r"observation the shape \(13, 1, 1\).*kf\.PerStep"):
        (Intervention(np.arange(13.0), lambda x: x) + Noise()).build()
