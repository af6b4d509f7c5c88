"""Models that several test files use."""

import itertools
import pathlib

import numpy as np
import pytest

import kfjax as kf

DATA = pathlib.Path(__file__).parent.parent / "data"
both_forms = pytest.mark.parametrize("form", ["joseph", "sqrt"])
FORMS = ["joseph", "sqrt"]


def covering(*, optimised=(), quick=(), slow=(), **parameters):
    """Parametrize a test by every combination of the `parameters`, and say where each runs.

    Each combination compiles a program, so CI runs only those that are listed, and the others are
    `exhaustive`. The `quick` ones get no marker. With one parameter, list its bare values.
    """
    marks = dict.fromkeys(optimised, pytest.mark.optimised) | dict.fromkeys(slow, pytest.mark.slow)
    marks |= dict.fromkeys(quick, ())
    cases = []
    for values in itertools.product(*parameters.values()):
        mark = marks.pop(values if len(values) > 1 else values[0], pytest.mark.exhaustive)
        cases.append(pytest.param(*values, marks=mark))
    assert not marks, f"These are not among the combinations: {list(marks)}"
    return pytest.mark.parametrize(list(parameters), cases)


def model_of(a=1.0, q=1.0, c=1.0, r=1.0, initial=None, **terms):
    """A model by its letters; by default the local level with a diffuse start."""
    initial = kf.Diffuse() if initial is None else initial
    return kf.StateSpaceModel(
        transition=a, process_cov=q, observation=c, observation_cov=r, initial=initial, **terms
    )


def one_state(a):
    """The terms of a case for the oracle, all of them one but the transition and the mean."""
    terms = {"A": a, "Q": 1.0, "C": 1.0, "R": 1.0}
    start = {"mean": np.zeros(1), "cov": np.eye(1)}
    return {name: np.full((1, 1, 1), x) for name, x in terms.items()} | start


def free_level(q=1.0, r=1.0):
    return model_of(q=kf.Free(q), r=kf.Free(r))


def random_walks(seed, series, length, step=0.5):
    rng = np.random.default_rng(seed)
    walk = step * rng.normal(size=(series, length, 1)).cumsum(1)
    return walk + rng.normal(size=walk.shape)
