"""`LinearDynamicalSystem` finds the system that made its data."""

import dataclasses

import jax
import numpy as np
import pytest
from oracle import close, posterior, random_case

import kfjax as kf
from kfjax._learning.parameters.subspace import start_from_data
from kfjax.components import LinearDynamicalSystem

TURN = 0.9 * np.exp(0.4j)
TRANSITION = np.array([[TURN.real, -TURN.imag], [TURN.imag, TURN.real]])


def simulated(outputs, series=16, steps=64, inputs=0, seed=0):
    rng = np.random.default_rng(seed)
    terms = {
        "transition": TRANSITION,
        "process_cov": 0.2 * np.eye(2),
        "observation": rng.normal(size=(outputs, 2)),
        "observation_cov": rng.uniform(0.2, 1, outputs),
        "observation_offset": rng.normal(0, 5, outputs),
        "initial_mean": np.array([2.0, 0.0]),
        "initial_cov": np.eye(2),
    }
    b, d, u = (
        rng.normal(size=x) for x in ((2, inputs), (outputs, inputs), (series, steps, inputs))
    )
    x = 0.2**0.5 * rng.normal(size=(series, steps, 2)) + u @ b.T
    x[:, 0] = terms["initial_mean"] + rng.normal(size=(series, 2))
    for t in range(1, steps):
        x[:, t] += x[:, t - 1] @ TRANSITION.T
    y = x @ terms["observation"].T + terms["observation_offset"] + u @ d.T
    y += rng.normal(size=y.shape) * terms["observation_cov"] ** 0.5
    terms |= {"control": b, "feedthrough": d} if inputs else {}
    return LinearDynamicalSystem(outputs, 2, inputs=inputs, **terms), y, u if inputs else None


def root_error(transition):
    return np.abs(np.sort_complex(np.linalg.eigvals(transition)) - [TURN.conjugate(), TURN]).max()


def test_the_likelihood_is_the_dense_ones():
    case = random_case(0, varying=False)
    names = {"A": "transition", "Q": "process_cov", "C": "observation", "R": "observation_cov"}
    names |= {"d": "observation_offset", "B": "control", "D": "feedthrough"}
    terms = {name: case[letter][0] for letter, name in names.items()}
    model = LinearDynamicalSystem(
        2, 3, inputs=2, diagonal=False, **terms, initial_mean=case["mean"], initial_cov=case["cov"]
    )
    exact = posterior(case | {"b": 0 * case["b"]}).log_likelihood
    close(kf.log_likelihood(model, case["y"], inputs=case["u"]), exact)


@pytest.mark.parametrize(("outputs", "inputs"), [(12, 1), (1, 0)])
def test_the_start_tends_to_the_truth(outputs, inputs):
    true, y, u = simulated(outputs, 400, inputs=inputs, seed=3)
    y[np.random.default_rng(0).random(y.shape) < 0.05] = y[::2, 40:] = np.nan
    found = jax.jit(start_from_data, static_argnums=3)(y, u, np.zeros((outputs, 2)), True)
    a, c, b, d = (
        found[name][0] for name in ("transition", "observation", "control", "feedthrough")
    )
    assert root_error(a) < 0.03
    close(found["process_cov"][0], np.eye(2))
    if inputs:  # the response to an input is the same in every basis
        np.testing.assert_allclose(
            c @ b + d, true.observation @ true.control + true.feedthrough, atol=0.1
        )
        np.testing.assert_allclose(
            c @ a @ b, true.observation @ TRANSITION @ true.control, atol=0.1
        )


def test_a_fit_converges_in_any_units_and_beats_the_truth():
    true, y, _ = simulated(12)
    fit = kf.fit(LinearDynamicalSystem(12, 2), y, pool=True)
    gain = fit.log_likelihood - kf.log_likelihood(true, y).sum()
    # Twice the gain is about chi-square, with 56 degrees.
    assert fit.converged and 15 < gain < 45 and root_error(fit.model.transition) < 0.03
    units = np.geomspace(1e-4, 1e6, 12)
    scaled = kf.fit(LinearDynamicalSystem(12, 2), units * (y + 100), pool=True)
    close(scaled.log_likelihood + 16 * 64 * np.log(units).sum(), fit.log_likelihood, 1e-7)


@pytest.mark.slow
def test_inputs_a_full_noise_gaps_and_unequal_lengths():
    true, y, u = simulated(3, inputs=1)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = y[::3, 30:] = np.nan
    fit = kf.fit(LinearDynamicalSystem(3, 2, inputs=1, diagonal=False), y, inputs=u, pool=True)
    gain = fit.log_likelihood - kf.log_likelihood(true, y, inputs=u).sum()
    assert fit.converged and 5 < gain < 30 and root_error(fit.model.transition) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("by_hand", [False, True])
def test_em_leaves_loadings_of_zero(by_hand):
    true, y, _ = simulated(12)
    model = LinearDynamicalSystem(12, 2)
    if by_hand:
        model = jax.tree.map(kf.Free, dataclasses.replace(true, observation=0.0).build())
    fit = kf.fit(model, y, pool=True, method=kf.EM(), max_steps=20, tol=0, history=True)
    assert (np.diff(fit.history) > 0).all()
    assert fit.log_likelihood > kf.log_likelihood(true, y).sum() + 15


@pytest.mark.parametrize("every", [2, 4])
def test_outputs_that_are_read_every_few_steps(every):
    true, y, _ = simulated(12)
    y[:, np.arange(64) % every > 0] = np.nan
    fit = kf.fit(LinearDynamicalSystem(12, 2), y, pool=True)
    assert fit.converged and fit.log_likelihood > kf.log_likelihood(true, y).sum() + 15


@pytest.mark.slow
def test_short_series_each_converge_from_a_stationary_start():
    true, y, _ = simulated(5, series=8, steps=40)
    true = dataclasses.replace(true, stationary=True, initial_mean=None, initial_cov=None)
    fit = kf.fit(LinearDynamicalSystem(5, 2, stationary=True), y)
    assert fit.converged.all() and (fit.log_likelihood > kf.log_likelihood(true, y)).all()


def test_bad_arguments_name_the_fix():
    with pytest.raises(ValueError, match="Set inputs="):
        LinearDynamicalSystem(3, 2, control=np.ones((2, 1)))
    with pytest.raises(ValueError, match="unless diagonal=False"):
        LinearDynamicalSystem(3, 2, observation_cov=np.ones(2))
    with pytest.raises(ValueError, match="pass inputs="):
        kf.fit(LinearDynamicalSystem(3, 2, inputs=1), np.ones((5, 3)))
    with pytest.raises(ValueError, match=r"outputs \[1\] never vary"):
        kf.fit(LinearDynamicalSystem(3, 2), [[1, 0, np.nan], [2, 0, np.nan], [3, np.nan, np.nan]])
