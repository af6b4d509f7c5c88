"""Koopman's exact start, for the components that take it, against the dense oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import model_of
from oracle import close, posterior
from selection import covering

import kfjax as kf
from kfjax._kernels.diffuse import exact_start
from kfjax._model.lowering import lower
from kfjax._verbs.call import check
from kfjax.components import ARIMA, Cycle, Level, Noise, Regression, Seasonal, Trend

LENGTH, RNG = 30, np.random.default_rng(0)
Y = np.tile(RNG.normal(size=(LENGTH, 1)).cumsum(0), (5, 1, 1))
Y[1, :9] = Y[2, 1:12] = Y[3, RNG.random(LENGTH) < 0.4] = np.nan
Y[4, 2::4] = np.nan  # one quarter is never seen
MODELS = {
    "structural": lambda p: Trend(p[0], p[1] / 10) + Seasonal(4, p[2]) + Noise(p[3]),
    "damped": lambda p: Trend(p[0], p[1], damping=p[2]) + Seasonal(4, 0.1) + Noise(p[3]),
    "arima": lambda p: ARIMA((1, 1, 1), (0, 1, 0, 4), ar=p[:1], ma=p[1:2], variance=p[2] + p[3]),
}
P = np.array([0.5, 0.3, 0.7, 0.9])


def is_exact(model, y=Y[0]):
    call = check("test", model, y)

    def applies(description, y):
        system = lower(description, y, None, call.layout, call.plan).system
        return exact_start.applies(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), system)) or None

    return jax.eval_shape(applies, call.description, call.y) is not None


def test_which_models_take_it():
    assert all(is_exact(build(P)) for build in MODELS.values())
    assert is_exact(model_of(0.9, c=1e-9)) and is_exact(Level(1.0) + Cycle(9.0, 1.0, damping=0.8))
    for model in (
        Seasonal(7, 1.0) + Seasonal(12, 1.0),
        Seasonal(52, 1.0, harmonics=2),
        ARIMA((0, 3, 0), variance=1.0),
        Level(1.0) + Regression(Y[0], variance=0.0),
        model_of(c=kf.PerStep(Y[0, :, 0])),
    ):
        assert not is_exact(model)
    assert not is_exact(Trend(1.0, 1.0), Y[0].astype(np.float32))
    assert not is_exact(Trend(1.0, 1.0), np.zeros(20_000))


VERBS = {
    "filter": kf.filter,
    "forecast": lambda model, y, form: kf.forecast(model, y, 5, form=form),
    "diagnose": lambda model, y, form: kf.diagnose(model, y, form=form).standardized,
}


@covering(
    name=MODELS,
    verb=VERBS,
    optimised=[("structural", "filter")],
    quick=[("damped", "forecast")],
)
def test_it_gives_what_the_augmented_filter_does(name, verb):
    model, form = MODELS[name](P), "sqrt" if name == "damped" else "joseph"
    assert not is_exact(model.build())
    found, expected = (VERBS[verb](x, Y, form=form) for x in (model, model.build()))
    if verb == "filter":
        assert found.status.tolist() == [0, 0, 0, 0, kf.Status.UNIDENTIFIED]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-8, 1e-8), found, expected)


@pytest.mark.exhaustive
@covering(name=["damped", "arima"], slow=["arima"])
def test_two_derivatives_are_those_of_the_augmented_filter(name):
    def derivatives(build):
        slope = jax.grad(lambda p: kf.log_likelihood(build(p), Y).sum())
        return jax.jit(lambda p: jax.jvp(slope, (p,), (1 - p,)))(P)

    found, expected = derivatives(MODELS[name]), derivatives(lambda p: MODELS[name](p).build())
    close(np.stack(found), np.stack(expected), 1e-8)


@covering(name=["damped", "arima"], slow=["damped"])
def test_the_gradients_of_the_filter_and_a_forecast_are_their_slopes(name):
    @jax.jit
    @jax.value_and_grad
    def loss(p):
        model = MODELS[name](p)
        found, ahead = kf.filter(model, Y), kf.forecast(model, Y[:, :27], 3, origin="last_observed")
        arrays = jax.tree.leaves((found.filtered, found.predicted, ahead.state, ahead.observation))
        finite = jnp.concatenate([jnp.where(jnp.isinf(x), 0, x).ravel() for x in arrays])
        return finite @ np.random.default_rng(0).normal(size=len(finite))

    slopes = [(loss(P + step)[0] - loss(P - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(P))]
    np.testing.assert_allclose(loss(P)[1], slopes, 1e-6)


@pytest.mark.optimised
def test_the_likelihood_is_the_dense_one():
    model = MODELS["structural"](P)
    terms, found = model.build(), kf.log_likelihood(model, Y[:4])
    case = {"A": terms.transition, "Q": np.diag(terms.process_cov.value), "C": terms.observation}
    case = {name: np.asarray(x)[None] for name, x in case.items()} | {"R": P[3].reshape(1, 1, 1)}
    case |= {"mean": np.zeros(5), "cov": np.eye(5)}
    close(found, [posterior(case | {"y": y}, diffuse=5).log_likelihood for y in Y[:4]])


def test_a_long_leading_gap_changes_nothing():
    model, gap = Trend(0.0, 0.0) + Seasonal(4, 0.0) + Noise(1.0), np.full((12_000, 1), np.nan)
    late_and_early = np.stack([np.r_[gap, Y[0]], np.r_[Y[0], gap]])
    close(*kf.log_likelihood(model, late_and_early), 1e-7)
    close(*kf.forecast(model, late_and_early, 4, origin="last_observed").observation.mean, 1e-7)
