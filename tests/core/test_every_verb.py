"""Each kind of model lowers to the same arrays, and each verb agrees with the dense oracle.

Each kind is the same model: a point whose velocity is a Brownian motion, seen through noise.
"""

import dataclasses
import functools
import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from cases import FORMS
from oracle import close, posterior
from scipy.linalg import solve_discrete_are
from selection import covering

import kfjax as kf
from kfjax._model.lowering import lower
from kfjax._verbs.call import check
from kfjax.components import ConstantVelocity, Noise

A, C = np.array([[1.0, 0.5], [0.0, 1.0]]), np.array([[1.0, 0.0]])
Q, R = 2 * np.array([[1 / 24, 1 / 8], [1 / 8, 1 / 2]]), np.array([[0.3]])
Y = np.array([0.3, np.nan, 1.1, 0.7, 2.0, np.nan, 3.1, 2.6, 4.0])[:, None]
CASE = {"A": A[None], "Q": Q[None], "C": C[None], "R": R[None], "y": Y}
CASE |= {"mean": np.zeros(2), "cov": np.eye(2)}
KNOWN = range(3, 9)  # the steps whose prediction is no longer diffuse
KEY = jax.random.key(0)


def matrices(initial, r=R):
    return kf.StateSpaceModel(
        transition=A, process_cov=Q, observation=C, observation_cov=r, initial=initial
    )


class Module(eqx.Module):
    r: np.ndarray
    initial: kf.Gaussian | kf.Diffuse

    def build(self):
        return matrices(self.initial, self.r)


def components(initial, r=0.3):
    is_known = isinstance(initial, kf.Gaussian)
    start = {"initial_mean": initial.mean, "initial_cov": initial.cov} if is_known else {}
    return ConstantVelocity(1, 2.0, dt=0.5, **start) + Noise(r)


def continuous(initial, r=R):
    terms = {"drift": np.eye(2, k=1), "intensity": np.diag([0, 2.0]), "observation": C}
    return kf.ContinuousModel(**terms, observation_cov=r, initial=initial, dt=0.5)


def move(x, u, params):
    return A @ x


def position(x, u, params):
    return x[0]


def nonlinear(initial, r=R):
    terms = {"transition": move, "process_cov": Q, "observation": position}
    return kf.NonlinearModel(**terms, observation_cov=r, initial=initial)


@functools.cache
def unmoved_fit():
    return kf.fit(matrices(kf.Diffuse(), kf.Free(R)), Y, max_steps=0)


def fitted(initial, r=None):
    return dataclasses.replace(unmoved_fit(), model=matrices(initial))


def module(initial, r=R):
    return Module(r, initial)


LINEAR_KINDS = [matrices, module, continuous, fitted, components]


def lowered(model):
    """The arrays that a kernel would be given, by name."""
    call = check("test", model, Y)
    arrays = jax.jit(lambda x: lower(x, Y, None, call.layout, call.plan).system.arrays())
    return arrays(call.description)


def same_arrays(found, expected):
    assert found.keys() == expected.keys()
    for name, x in expected.items():
        np.testing.assert_allclose(np.ravel(found[name]), np.ravel(x), 1e-12, 1e-12, err_msg=name)


@pytest.mark.parametrize("kind", LINEAR_KINDS)
def test_each_kind_lowers_to_the_same_arrays(kind):
    start = {"mean": np.array([1.0, -2.0]), "cov": np.array([[2.0, 0.5], [0.5, 1.0]])}
    terms = {"transition": A, "process_cov": Q, "observation": C, "observation_cov": R, "y": Y}
    same_arrays(lowered(kind(kf.Gaussian(**start))), terms | start)
    if kind is not matrices:
        same_arrays(lowered(kind(kf.Diffuse())), lowered(matrices(kf.Diffuse())))


@functools.cache
def given(rows=None):
    return posterior(CASE, upto=rows, diffuse=2)


def same_law(law, t, exact, names=("mean", "cov")):
    close(law.mean[t], getattr(exact, names[0])[t])
    close(law.cov[t], getattr(exact, names[1])[t])


def same_filter(found):
    assert found.status == kf.Status.OK
    close(found.log_likelihood, given().log_likelihood)
    for t in KNOWN:
        same_law(found.filtered, t, given(t + 1))
    assert np.isinf(found.filtered.cov[1]).all()


def log_likelihood(model, form):
    close(kf.log_likelihood(model, Y, form=form), given().log_likelihood)


def filter(model, form):
    found = kf.filter(model, Y, form=form)
    same_filter(found)
    for t in KNOWN:
        same_law(found.predicted, t, given(t))
        close(found.innovation.cov[t], given(t).output_cov[t])


def smooth(model, form):
    found = kf.smooth(model, Y, form=form)
    same_law(found.smoothed, slice(None), given())
    close(found.lag_one_cov, given().lag_one_cov)


def forecast(model, form):
    found, exact = kf.forecast(model, Y[:7], 2, form=form), given(7)
    close(found.state.mean, exact.mean[7:])
    close(found.observation.cov, exact.output_cov[7:])


def online(model, form):
    belief = kf.start(model, form=form)
    for t, row in enumerate(Y):
        belief = kf.update(model, kf.predict(model, belief) if t else belief, row)
    close(belief.log_likelihood, given().log_likelihood)
    close(belief.mean, given().mean[-1])
    close(belief.cov, given().cov[-1])


def fading_filter(model, form):
    same_filter(kf.fading_filter(model, Y, forgetting=1.0, form=form))


def information_filter(model, form):
    found = kf.information_filter(model, Y, form=form)
    same_filter(found)
    close(found.filtered_precision[-1], np.linalg.inv(given().cov[-1]))
    close(found.filtered_precision[0], C.T @ C / R)


def diagnose(model, form):
    found = kf.diagnose(model, Y, form=form).standardized
    assert np.isnan(found[:3]).all()
    exact = [(Y[t] - given(t).output_mean[t]) / given(t).output_cov[t, 0] ** 0.5 for t in KNOWN]
    np.testing.assert_allclose(found[3:], exact, rtol=1e-9)


def adaptive_filter(model, form):
    same_filter(kf.adaptive_filter(model, Y, window=10, form=form))  # too long to adapt


def filter_bank(model, form):
    same_filter(kf.filter_bank([model, model], Y, switching=np.full((2, 2), 0.5), form=form))


def fixed_lag_smooth(model, form):
    found = kf.fixed_lag_smooth(model, Y, 2, form=form).smoothed
    for t in range(9):
        same_law(found, t, given(min(t + 3, 9)))


def covariance_path(model, form):
    found = kf.covariance_path(model, 9, observed=~np.isnan(Y), form=form)
    close(found.filtered_cov[3:], [given(t + 1).cov[t] for t in KNOWN])


def sample_size(model, form):
    complete = CASE | {"y": np.zeros((9, 1))}
    stds = [posterior(complete, upto=t, diffuse=2).cov[t - 1, 1, 1] ** 0.5 for t in (3, 4)]
    assert kf.sample_size(model, [np.inf, 1.96 * np.mean(stds)], max_steps=9, form=form) == 4


def decompose(model, form):
    found = kf.decompose(model, Y, form=form).signal
    close(found.mean[:, 0], given().mean[:, 0])
    close(found.cov[:, 0, 0], given().cov[:, 0, 0])


def impute(model, form):
    found = kf.impute(model, Y, form=form).observation
    same_law(found, slice(None), given(), ("output_mean", "output_cov"))


def disturbances(model, form):
    found, exact = kf.disturbances(model, Y, form=form), given()
    close(found.process.mean[1:], exact.mean[1:] - exact.mean[:-1] @ A.T)
    carried = exact.lag_one_cov @ A.T
    cov = exact.cov[1:] + A @ exact.cov[:-1] @ A.T - carried - carried.swapaxes(1, 2)
    close(found.process.cov[1:], cov)


def same_draws(paths, exact):
    """Standardised, they have mean zero and covariance one, to five standard errors."""
    errors = (paths - exact.mean).reshape(len(paths), -1)
    white = np.linalg.solve(np.linalg.cholesky(exact.joint_cov), errors.T)
    assert np.abs(white.mean(1)).max() < 5 / len(paths) ** 0.5
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 5 * (2 / len(paths)) ** 0.5


def sample_posterior(model, form):
    same_draws(kf.sample_posterior(model, Y, KEY, form=form, draws=4000), given())


def simulate(model, form):
    same_draws(kf.simulate(model, KEY, 9, draws=4000).state, posterior(CASE, upto=0))


def steady_gain():
    cov = solve_discrete_are(A.T, C.T, Q, R)
    return cov @ C.T / (C @ cov @ C.T + R)


def steady_state(model, form):
    close(kf.steady_state(model).gain, steady_gain())


def constant_gain_filter(model, form):
    mean = steady_gain() @ Y[0]
    close(kf.constant_gain_filter(model, Y).predicted_mean[1], A @ mean)


BASIC = [log_likelihood, filter, smooth, forecast, online]
DERIVED = [fading_filter, information_filter, diagnose, decompose, impute, disturbances]
DERIVED += [sample_posterior, simulate]
TAKE_LINEAR = [adaptive_filter, filter_bank, fixed_lag_smooth, covariance_path, sample_size]
TAKE_LINEAR += [steady_state, constant_gain_filter]


def run(verb, form, kind):
    verb(kind(kf.Gaussian(CASE["mean"], CASE["cov"]) if verb is simulate else kf.Diffuse()), form)


def in_turn(verbs, *choices):
    return list(zip(verbs, *map(itertools.cycle, choices), strict=False))


# CI runs the other verbs on the nonlinear kind, which takes the same kernels and more.
CALLS = in_turn([*TAKE_LINEAR, simulate, online], FORMS[::-1], LINEAR_KINDS)
CALLS += [
    pytest.param(*call, marks=pytest.mark.exhaustive)
    for form in FORMS
    for call in in_turn(BASIC + DERIVED + TAKE_LINEAR, [form], LINEAR_KINDS[::-1])
    if call not in CALLS
]


@pytest.mark.parametrize(("verb", "form", "kind"), CALLS)
def test_a_verb_on_a_linear_model(verb, form, kind):
    run(verb, form, kind)


@covering(
    verb=BASIC + DERIVED, form=FORMS, quick=in_turn(BASIC, FORMS), slow=in_turn(DERIVED, FORMS)
)
@pytest.mark.slow
def test_a_verb_on_a_nonlinear_model(verb, form):
    run(verb, form, nonlinear)


@pytest.mark.parametrize("verb", TAKE_LINEAR)
def test_a_verb_that_needs_a_linear_model_says_so(verb):
    with pytest.raises(TypeError, match=rf"kf\.{verb.__name__} needs a linear model"):
        run(verb, "joseph", nonlinear)


@covering(kind=[*LINEAR_KINDS, nonlinear], quick=[matrices, fitted, continuous])
def test_fit(kind):
    start = kf.Free(0.3) if kind is components else kf.Free(R)
    fit = kf.fit(kind(kf.Diffuse(), start), Y)
    (r,) = map(np.ravel, fit.params.values())
    peak, *beside = (posterior(CASE | {"R": s * r[None, None]}, diffuse=2) for s in (1, 0.99, 1.01))
    assert fit.converged and all(x.log_likelihood < peak.log_likelihood for x in beside)
    close(fit.log_likelihood, peak.log_likelihood)


def test_pairs_that_cannot_work_say_why():
    diffuse = kf.Diffuse()
    with pytest.raises(ValueError, match=r"NonlinearModel is linearised.*Drop parallel=True"):
        kf.log_likelihood(nonlinear(diffuse), Y, parallel=True)
    with pytest.raises(TypeError, match=r"kf\.filter takes either kind"):
        kf.extended_filter(components(diffuse), Y)
    with pytest.raises(ValueError, match="EM has no M-step for a NonlinearModel"):
        kf.fit(nonlinear(diffuse, kf.Free(0.3)), Y, method=kf.EM())
    with pytest.raises(ValueError, match=r"no law to draw from.*initial=kf\.Gaussian"):
        kf.simulate(components(diffuse), KEY, 3)
