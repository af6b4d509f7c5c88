"""Random trajectories against the oracle's joint law, and online steps against the filter."""

import jax
import numpy as np
import pytest
from cases import FORMS
from oracle import close, joint, posterior, random_case, to_model
from selection import covering

import kfjax as kf

DRAWS = 40_000


def assert_drawn_from(draws, mean, cov):
    """Every mean and covariance is within five standard errors."""
    draws, size = np.asarray(draws).reshape(DRAWS, -1), np.sqrt(np.abs(cov.diagonal())) + 1e-6
    assert (np.abs(draws.mean(0) - mean.ravel()) < 5 * size / DRAWS**0.5).all()
    assert (np.abs(np.cov(draws.T) - cov) < 5 * np.outer(size, size) * (2 / DRAWS) ** 0.5).all()


@covering(cross=[False, True], quick=[True])
def test_simulate(cross):
    case = random_case(0, length=4, cross=cross)
    model = to_model(case, before=cross)
    path = kf.simulate(model, jax.random.key(0), 4, inputs=case["u"], draws=DRAWS)
    draws = np.hstack([path.state.reshape(DRAWS, -1), path.observation.reshape(DRAWS, -1)])
    assert_drawn_from(draws, *joint(case, before=cross)[:2])


@covering(form=FORMS, quick=["joseph"])
@pytest.mark.slow
def test_posterior_draws_inside_gaps_with_singular_noise(form):
    case = random_case(1, n=2, length=5, varying=False)
    case["Q"] = np.outer([1.0, -2.0], [1.0, -2.0])[None]
    case["y"][1:3] = np.nan
    model, exact = to_model(case, diffuse=1), posterior(case, diffuse=1)
    draws = kf.sample_posterior(
        model, case["y"], jax.random.key(0), inputs=case["u"], form=form, draws=DRAWS
    )
    assert_drawn_from(draws, exact.mean, exact.joint_cov)
    noise = (
        draws[:, 1:] - draws[:, :-1] @ case["A"][0].T - (case["u"][1:] @ case["B"][0].T + case["b"])
    )
    close(noise @ np.array([2.0, 1.0]), 0)


@covering(form=FORMS, cross=[False, True], quick=[("sqrt", False)])
def test_a_scan_of_online_steps_is_the_filter(form, cross):
    case = random_case(2, cross=cross)
    model, y, u = to_model(case, diffuse=2), case["y"], case["u"]

    def step(belief, item):
        t, y, u = item
        belief = kf.update(model, kf.predict(model, belief, inputs=u, step=t), y, inputs=u, step=t)
        return belief, None

    first = kf.update(model, kf.start(model, form=form), y[0], inputs=u[0], step=0)
    last, _ = jax.lax.scan(step, first, (np.arange(1, 7), y[1:], u[1:]))
    exact = posterior(case, diffuse=2)
    close(last.mean, exact.mean[-1])
    close(last.cov, exact.cov[-1])
    close(last.log_likelihood, exact.log_likelihood)


def test_plain_gaussians_stream_in_a_batch():
    case = random_case(3, varying=False, cross=True)
    model, y = to_model(case, before=True), np.stack([case["y"], case["y"][::-1]])
    belief = kf.Gaussian(np.stack([case["mean"]] * 2), np.stack([case["cov"]] * 2))
    for t, u in enumerate(case["u"]):
        belief = kf.update(model, kf.predict(model, belief, inputs=u), y[:, t], inputs=u)
    for i in range(2):
        exact = posterior(case | {"y": y[i]}, before=True)
        close(belief.mean[i], exact.mean[-1])
        close(belief.cov[i], exact.cov[-1])


@pytest.mark.parametrize("kind", [kf.StateSpaceModel, kf.NonlinearModel])
def test_an_infinite_reading_is_not_silent(kind):
    terms = {"transition": 1.0, "process_cov": 1.0, "observation": 1.0, "observation_cov": 1.0}
    model, readings = kind(**terms, initial=kf.Diffuse()), np.array([[3.0], [-np.inf]])
    law = kf.Gaussian(0.0, 1.0)
    with pytest.raises(ValueError, match="y holds an infinite value"):
        kf.update(model, law, np.full((2, 1), np.inf))
    with pytest.warns(RuntimeWarning, match="an infinite value in y"):
        direct = kf.update(model, law, readings)
    traced = jax.jit(jax.vmap(lambda y: kf.update(model, law, y)))(readings)
    np.testing.assert_array_equal([direct.mean, traced.mean], [[[1.5], [np.nan]]] * 2)
