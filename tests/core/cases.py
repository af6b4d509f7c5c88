"""Models that several test files use."""

import pathlib

import numpy as np
import pytest

import kfjax as kf

DATA = pathlib.Path(__file__).parent.parent / "data"
both_forms = pytest.mark.parametrize("form", ["joseph", "sqrt"])
FORMS = ["joseph", "sqrt"]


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
