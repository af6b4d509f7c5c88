"""The information form and the fixed-lag smoother, against the dense oracle."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import close

import kfjax as kf


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("f8", 1e-9), pytest.param("f4", 2e-4, marks=pytest.mark.exhaustive)]
)
def test_information_recursion_from_any_precision(dtype, tolerance):
    rng = np.random.default_rng(0)
    case = {k: x.astype(dtype) for k, x in oracle.random_case(0, m=1, gaps=0).items()}
    case = {k: x for k, x in case.items() if k not in "bdBD"}
    case["A"] += np.eye(3, dtype=dtype)
    rank_one = np.outer([1, 2, -1], [1, 2, -1])
    starts = np.array([np.zeros((3, 3)), rank_one, oracle.random_cov(rng, 3)], dtype)
    result = kf.information_filter(oracle.to_model(case), case["y"], precision=starts)
    assert result.filtered_precision.dtype == dtype and not result.status.any()
    result = jax.device_get(result)
    for i, precision in enumerate(starts.astype(float)):
        vector = precision @ case["mean"]
        for t, (a, q, c, r, y) in enumerate(
            zip(*(case[k].astype(float) for k in "AQCRy"), strict=True)
        ):
            if t:
                back = np.linalg.inv(a).T
                shrink = np.linalg.inv(np.eye(3) + back @ precision @ back.T @ q)
                precision, vector = shrink @ back @ precision @ back.T, shrink @ back @ vector
            close(result.predicted_precision[i, t], precision, tolerance)
            precision, vector = precision + c.T @ c / r, vector + c[0] * y / r[0]
            close(result.filtered_precision[i, t], precision, tolerance)
            close(precision @ result.filtered.mean[i, t], vector, tolerance)
        # The gain is P_t C' R^-1.
        predicted, filtered = result.predicted.mean[i, -1], result.filtered.mean[i, -1]
        gain = result.filtered.cov[i, -1] @ c.T / r
        close(filtered - predicted, gain @ (y - c @ predicted), tolerance)
    close(result.log_likelihood[0], oracle.posterior(case, diffuse=3).log_likelihood, tolerance)

    starts[:] = -np.eye(3)
    with pytest.raises(ValueError, match="precision is not positive semi-definite"):
        kf.information_filter(oracle.to_model(case), case["y"], precision=starts)


def test_a_state_known_exactly_has_infinite_precision():
    model = kf.StateSpaceModel(
        transition=1.0, process_cov=2.0, observation=1.0, observation_cov=0.0, initial=kf.Diffuse()
    )
    result = kf.information_filter(model, [1.0, np.nan, 6.0], precision=0.0)
    assert result.filtered_precision.ravel().tolist() == [np.inf, 0.5, np.inf]
    with pytest.raises(ValueError, match="only gives the mean"):
        kf.information_filter(dataclasses.replace(model, initial=kf.Stationary()), [1], precision=1)


@pytest.mark.parametrize(
    ("lag", "dtype", "options"),
    [
        (3, "f8", {"diffuse": 1}),
        pytest.param(0, "f8", {"diagonal": True}, marks=pytest.mark.exhaustive),
        pytest.param(99, "f4", {"before": True}, marks=pytest.mark.exhaustive),
    ],
)
def test_fixed_lag_conditions_on_just_that_much(lag, dtype, options):
    case = oracle.random_case(2, cross=lag == 3, varying=lag == 3)
    case = {k: x.astype(dtype) for k, x in case.items()}
    series = np.stack([case["y"], case["y"][::-1]])
    result = kf.fixed_lag_smooth(oracle.to_model(case, **options), series, lag, inputs=case["u"])
    assert result.smoothed.cov.dtype == dtype and not result.status.any()
    tolerance, result = 1e-9 if dtype == "f8" else 2e-5, jax.device_get(result)
    for i, y in enumerate(series):
        for t in range(7):
            wanted = oracle.posterior(case | {"y": y}, upto=t + lag + 1, **options)
            close(result.smoothed.mean[i, t], wanted.mean[t], tolerance)
            close(result.smoothed.cov[i, t], wanted.cov[t], tolerance)
        close(result.log_likelihood[i], wanted.log_likelihood, tolerance)


@pytest.mark.slow
def test_fixed_lag_gradient():
    case = oracle.random_case(3, n=1, m=1, varying=False)

    def ours(a):
        model = oracle.to_model(case | {"A": a})
        law = kf.fixed_lag_smooth(model, case["y"], 2, inputs=case["u"]).smoothed
        return jnp.sum(law.mean[2] + law.cov[2])

    def dense(a):
        law = oracle.posterior(case | {"A": a}, upto=5)
        return np.sum(law.mean[2] + law.cov[2])

    wanted = (dense(case["A"] + 1e-6) - dense(case["A"] - 1e-6)) / 2e-6
    close(jax.jit(jax.grad(ours))(case["A"]), wanted, 1e-7)
