"""Hundreds of seeded models on a few shapes, against the dense oracle.

They have singular terms, gaps and padding, and each state and output has units of its own,
from 1e-8 to 1e8. The oracle sees them in units of one.
"""

import numpy as np
import pytest
from cases import FORMS
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracle import close, joint, posterior, random_case, random_cov, to_model
from selection import covering

import kfjax as kf

LENGTH = 8
examples = settings(max_examples=60, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)
# States, outputs, and the options of the oracle.
SHAPES = {
    "wide": (2, 3, {"before": True}),
    "part diffuse": (4, 2, {"diffuse": 2}),
    "diffuse": (3, 1, {"diffuse": 3}),
}


def singular_case(rng, n, m):
    case = random_case(rng.integers(2**31), n, m, LENGTH, gaps=rng.random() * 0.5)
    case["Q"] = random_cov(rng, n, LENGTH, rank=rng.integers(n + 1))
    case["R"] = random_cov(rng, m, LENGTH, rank=rng.integers(m + 1))
    case["cov"] = random_cov(rng, n, rank=rng.integers(n + 1))
    case["y"][: rng.integers(3)] = case["y"][LENGTH - rng.integers(3) :] = np.nan
    return case


def is_well_posed(case, options):
    """The oracle inverts this matrix, so it is only as good as its conditioning."""
    _, cov, free = joint(case, **options)
    rows = LENGTH * len(case["mean"]) + np.flatnonzero(~np.isnan(case["y"]))
    free, corner = free[rows], np.zeros((free.shape[1],) * 2)
    bordered = np.block([[cov[np.ix_(rows, rows)], free], [free.T, corner]])
    return np.abs(np.linalg.eigvalsh(bordered)).min(initial=1) > 1e-3


def in_units(case, x, y):
    """The case with its states multiplied by x and its outputs by y."""
    factors = {"A": np.outer(x, 1 / x), "Q": np.outer(x, x), "cov": np.outer(x, x), "mean": x}
    factors |= {"C": np.outer(y, 1 / x), "R": np.outer(y, y), "y": y, "d": y, "D": y[:, None]}
    factors |= {"b": x, "B": x[:, None]}
    return {name: value * factors.get(name, 1) for name, value in case.items()}


@covering(
    shape=SHAPES,
    form=FORMS,
    optimised=[("wide", "sqrt"), ("part diffuse", "joseph")],
)
@examples
@given(rng=seeds)
def test_the_smoother_matches_the_oracle_in_any_units(shape, form, rng):
    n, m, options = SHAPES[shape]
    while not is_well_posed(case := singular_case(rng, n, m), options):
        pass
    x, y = 10 ** rng.uniform(-8, 8, n), 10 ** rng.uniform(-8, 8, m)
    scaled, exact = in_units(case, x, y), posterior(case, **options)
    found = kf.smooth(to_model(scaled, **options), scaled["y"], inputs=case["u"], form=form)
    assert found.status == kf.Status.OK
    jacobian = (~np.isnan(case["y"])).sum(0) @ np.log(y) - np.log(
        x[: options.get("diffuse", 0)]
    ).sum()
    close(found.log_likelihood + jacobian, exact.log_likelihood)
    close(found.smoothed.mean / x, exact.mean)
    close(found.smoothed.cov / np.outer(x, x), exact.cov)
    close(found.lag_one_cov / np.outer(x, x), exact.lag_one_cov)


# The rows are orthogonal only to rounding, which a wide prior magnifies.
PRECISIONS = [("f8", "joseph", 1e6, 1e-7), ("f8", "sqrt", 1e8, 1e-7), ("f4", "sqrt", 1e3, 1e-3)]


@pytest.mark.optimised
@pytest.mark.parametrize(("dtype", "form", "widest", "tolerance"), PRECISIONS)
@examples
@given(rng=seeds)
def test_an_exact_output_that_is_already_known_adds_nothing(dtype, form, widest, tolerance, rng):
    """Two constraints take turns on one output; the other outputs and the shocks keep to them."""
    length, unit = 300, 10 ** rng.uniform(-8, 8)
    basis = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    which = rng.integers(2, size=length)
    rows = np.stack([basis[which], np.broadcast_to(basis[2] + 0.3 * basis[0], (length, 3))], 1)
    y = np.column_stack([1.0 + which, rng.normal(size=length)])
    y[rng.random(y.shape) < 0.2] = y[1 : rng.integers(1, 100), 0] = np.nan
    once = y.copy()
    for value in (1.0, 2.0):
        once[np.flatnonzero(y[:, 0] == value)[1:], 0] = np.nan
    shocks = rng.choice([0, 0.1]) * np.outer(basis[2], basis[2])
    variances = widest ** rng.random() * rng.uniform(1, 3, 3)

    def scaled(x, power):
        return (unit**power * np.asarray(x)).astype(dtype)

    model = kf.StateSpaceModel(
        transition=np.eye(3, dtype=dtype),
        process_cov=scaled(shocks, 2),
        observation=kf.PerStep(rows.astype(dtype)),
        observation_cov=kf.Diagonal(scaled([0, 1], 2)),
        initial=kf.Gaussian(np.zeros(3, dtype), kf.Diagonal(scaled(variances, 2))),
    )
    found = kf.filter(model, scaled([y, once], 1), form=form)
    assert not found.status.any()
    count = (~np.isnan(once)).sum()
    close(*(found.log_likelihood + count * np.log(unit)), tolerance)
    close(*found.filtered.mean / unit, tolerance)


@pytest.mark.parametrize(
    ("dtype", "form"), [pytest.param("f8", "joseph", marks=pytest.mark.exhaustive), ("f4", "sqrt")]
)
@examples
@given(rng=seeds)
def test_padding_leaves_an_explosive_model_alone(dtype, form, rng):
    case = random_case(rng.integers(2**31), 2, 1, 6, varying=False, gaps=0)
    case["A"] *= rng.uniform(1.05, 3) / np.abs(np.linalg.eigvals(case["A"])).max()
    assume(np.linalg.cond(np.vstack([case["C"][0], case["C"][0] @ case["A"][0]])) < 30)
    exact, tolerance = posterior(case, diffuse=1), 1e-9 if dtype == "f8" else 2e-3
    case["y"] = np.pad(case["y"], ((0, 1000), (0, 0)), constant_values=np.nan)
    case["u"] = np.pad(case["u"], ((0, 1000), (0, 0)))
    case = {name: value.astype(dtype) for name, value in case.items()}
    found = kf.smooth(to_model(case, diffuse=1), case["y"], inputs=case["u"], form=form)
    close(found.log_likelihood, exact.log_likelihood, tolerance)
    close(found.smoothed.mean[:6], exact.mean, tolerance)
    close(found.smoothed.cov[:6], exact.cov, tolerance)
    close(found.lag_one_cov[:5], exact.lag_one_cov, tolerance)
