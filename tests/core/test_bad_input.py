"""Mistakes get a message that names the term and the fix, or under jit a status."""

import jax
import numpy as np
import pytest
from cases import free_level, model_of
from oracle import close

import kfjax as kf
from kfjax._algebra import products
from kfjax.components import ConstantVelocity, Level, Noise, Regression

Y, EYE, KNOWN = np.ones(5), np.eye(2), kf.Gaussian(0.0, 1.0)


def two_states(q=EYE, cov=EYE, a=EYE):
    return model_of(a, q, [1.0, 0.0], 1.0, kf.Gaussian(np.zeros(2), cov))


MISTAKES = [
    (lambda: kf.filter(model_of(), np.ones((3, 5))), r"y\[\.\.\., None\]"),
    (lambda: kf.filter(model_of(), []), "y is empty"),
    (lambda: kf.filter(model_of(), [[1.0, 2.0], [1.0]]), "Pad short series"),
    (lambda: kf.filter(model_of(), ["a"]), "y must hold real numbers"),
    (lambda: kf.filter(Y, model_of()), "first argument must be"),
    (lambda: kf.filter(model_of(), Y, form="qr"), "form must be"),
    (
        lambda: kf.filter(model_of(a=np.ones((2, 3))), Y),
        r"transition must have shape \(\.\.\., 3, 3\)",
    ),
    (lambda: kf.filter(model_of(a=EYE), Y), "observation must have shape.*scalar"),
    (lambda: kf.filter(two_states(q=[1.0, 2.0]), Y), "process_cov must.*kf.Diagonal"),
    (lambda: kf.filter(two_states(cov=np.eye(3)), Y), "initial covers 3 states|initial.cov must"),
    (lambda: kf.filter(model_of(a=kf.Diagonal([1.0])), Y), "Diagonal is for covariances"),
    (
        lambda: kf.filter(model_of(r=kf.PerStep(np.ones(4))), Y),
        "observation_cov.*4 entries.*needs 5",
    ),
    (lambda: kf.forecast(model_of(r=kf.PerStep(Y)), Y, 2), "needs 7.*2 steps ahead"),
    (lambda: kf.forecast(model_of(), Y, 0), "steps must be at least 1"),
    (
        lambda: kf.filter(model_of(q=np.ones((3, 1, 1))), np.ones((2, 5, 1))),
        r"process_cov \(3,\).*PerStep",
    ),
    (lambda: kf.filter(model_of(control=1.0), Y), "has control, so pass inputs"),
    (lambda: kf.filter(model_of(), Y, inputs=Y), "no control or feedthrough"),
    (
        lambda: kf.filter(model_of(control=1.0), Y, inputs=Y[:4]),
        r"inputs must have shape \(\.\.\., 5, 1\)",
    ),
    (lambda: kf.log_likelihood(two_states(q=np.tri(2)), Y), "process_cov is not symmetric"),
    (lambda: kf.log_likelihood(two_states(cov=2 - EYE), Y), "initial.cov is not positive semi-def"),
    (
        lambda: kf.log_likelihood(two_states(q=np.diag([1e9, -1e-3])), Y),
        "process_cov is not positive",
    ),
    (lambda: kf.log_likelihood(two_states(a=EYE * np.nan), Y), "transition holds NaN"),
    (lambda: kf.log_likelihood(model_of(r=-1.0), Y), "observation_cov is not positive"),
    (lambda: kf.log_likelihood(model_of(cross_cov=2.0), Y), "joint covariance.*not positive"),
    (lambda: kf.fit(model_of(), Y), "Nothing in the model is marked"),
    (lambda: kf.fit(free_level(), Y, method="em"), r"kf\.EM\(\)"),
    (
        lambda: kf.fit(two_states(q=kf.Free(EYE, np.tri(2))), Y),
        "mask of process_cov must be symmetric",
    ),
    (lambda: kf.fit(two_states(q=kf.Free(EYE, np.eye(3))), Y), "mask of process_cov has shape"),
    (lambda: kf.Free(kf.Diagonal([1.0])), r"kf\.Diagonal\(kf\.Free"),
    (lambda: model_of(initial=(0.0, 1.0)), "initial must be"),
    (lambda: kf.simulate(model_of(), jax.random.key(0), 3), "diffuse start has no law"),
    (lambda: kf.simulate(model_of(initial=KNOWN), 0, 3), "jax.random.key"),
    (lambda: kf.update(model_of(r=kf.PerStep(Y)), KNOWN, 1.0), "pass step=t"),
    (lambda: KNOWN.interval(95), "such as 0.95"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[m[:30] for _, m in MISTAKES])
def test_message(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


def continuous(**changes):
    terms = {"drift": -1.0, "intensity": 1.0, "observation": 1.0, "observation_cov": 1.0}
    return kf.ContinuousModel(**terms | changes, initial=KNOWN, times=np.arange(5.0))


FIXED, DRIFTING = Regression(Y, 2.0) + Level(1.0), Regression(Y, variance=1.0) + Noise(1.0)
TRACKER = ConstantVelocity(1, 1.0, intervals=Y) + Noise(1.0)
IN_THE_USERS_WORDS = [
    (lambda: kf.forecast(FIXED, Y, 2), r"regression\.x covers 5 steps, but needs 7.*with_regress"),
    (lambda: kf.smooth(DRIFTING, Y[:4]), r"regression\.x covers 5 steps, but needs 4"),
    (lambda: kf.forecast(TRACKER, Y, 1), r"velocity\.intervals covers 5 steps, but needs 6"),
    (lambda: kf.forecast(continuous(), Y, 1), "dt covers 5 steps.*times="),
    (lambda: kf.update(DRIFTING, KNOWN, 1.0), r"regression\.x varies.*pass step=t"),
    (lambda: kf.predict(TRACKER, KNOWN, step=9), "intervals varies.*5 entries, but step is 9"),
    (lambda: kf.steady_state(TRACKER), "intervals varies.*constant model"),
    (lambda: kf.adaptive_filter(TRACKER, Y), "intervals varies.*cannot also be adapted"),
    (lambda: kf.filter(Level(np.nan) + Noise(1.0), Y), r"level\.variance holds NaN"),
    (lambda: kf.fit(Level() + Noise(np.inf), Y), r"noise\.variance holds NaN or infinity"),
    (lambda: kf.filter(continuous(intensity=-1.0), Y), "intensity gives a covariance that is not"),
    (lambda: kf.filter(continuous(drift=np.nan), Y), "drift holds NaN"),
    (lambda: kf.filter(Level(np.ones(3)), np.ones((2, 5, 1))), r"y \(2,\), level\.variance \(3,\)"),
    (lambda: kf.predict(Level(1.0), kf.Gaussian([0, 0], 1.0)), r"belief\.mean must have shape"),
]


@pytest.mark.parametrize(("mistake", "message"), IN_THE_USERS_WORDS)
def test_a_message_names_what_the_user_wrote(mistake, message):
    with pytest.raises(ValueError, match=f"^(?!.*(PerStep|_cov|_offset|initial)).*{message}"):
        mistake()


@pytest.mark.optimised
def test_the_tests_check_shapes_at_run_time():
    with pytest.raises(TypeError, match="transpose"):
        products.transpose(np.ones((2, 2)))


def test_under_jit_a_value_fault_is_a_status():
    smooth = jax.jit(kf.smooth)
    for model, status in [
        (two_states(q=np.tri(2)), kf.Status.INVALID_COVARIANCE),
        (two_states(cov=2 - EYE), kf.Status.INVALID_COVARIANCE),
        (two_states(a=EYE * np.nan), kf.Status.NON_FINITE_MODEL),
    ]:
        result = smooth(model, Y)
        assert result.status == status and result.message == status.message
        assert np.isnan(result.log_likelihood) and np.isnan(result.smoothed.cov).all()


def test_bad_series_leave_the_others_and_their_gradients_alone():
    y = np.random.default_rng(0).normal(size=(5, 6, 1))
    r = np.ones((5, 1, 1))
    gradient = jax.jit(jax.grad(lambda q, r, y: kf.log_likelihood(model_of(q=q, r=r), y)[0]))
    clean, slope = kf.smooth(model_of(r=r), y), gradient(1.0, r, y)
    y[1], y[2], y[3, 2], r[4] = np.nan, 7.0, np.inf, -1.0
    mixed = kf.smooth(model_of(r=r), y)
    expected = ["OK", "UNIDENTIFIED", "OK", "INFINITE_DATA", "INVALID_COVARIANCE"]
    assert [kf.Status(code).name for code in mixed.status.tolist()] == expected
    jax.tree.map(lambda a, b: close(a[0], b[0], 1e-14), mixed, clean)
    close(gradient(1.0, r, y), slope, 1e-14)
    with pytest.warns(RuntimeWarning, match="2 of 5 series is not finite"):
        kf.log_likelihood(model_of(r=r), y)


def test_a_job_beyond_memory_is_refused_with_its_size():
    y = np.broadcast_to(0.0, (10**7, 10**5, 1))
    with pytest.raises(MemoryError, match=r"needs 56,000\.0 GB.*in pieces of at most"):
        kf.filter(model_of(), y)
    with pytest.raises(MemoryError, match="in pieces"):
        jax.eval_shape(
            jax.vmap(lambda y: kf.filter(model_of(), y)), jax.ShapeDtypeStruct(y.shape, float)
        )
