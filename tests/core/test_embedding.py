"""Calls beside and on sharded arrays, and in other corners of a larger program."""

import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import model_of, random_walks
from oracle import close, posterior

import kfjax as kf

pytestmark = pytest.mark.slow


def loss(q, y):
    return (kf.smooth(model_of(q=q), y).smoothed.mean ** 2).sum()


def test_vmap_over_an_empty_axis():
    y = jnp.zeros((0, 5, 1))
    found = jax.vmap(lambda y: kf.filter(model_of(), y))(y)
    assert found.filtered.cov.shape == (0, 5, 1, 1) and found.status.shape == (0,)
    assert jax.grad(lambda q: jax.vmap(loss, (None, 0))(q, y).sum())(1.0) == 0


def test_checkpoint_changes_no_gradient():
    y, one, step = random_walks(0, 3, 6), np.ones((1, 1, 1)), 1e-20j  # a complex step is exact
    case = {"A": one, "Q": (0.5 + step) * one, "C": one, "R": one, "mean": [0.0], "cov": one[0]}
    dense = sum((posterior(case | {"y": own}, diffuse=1).mean ** 2).sum() for own in y)
    close(jax.jit(jax.grad(jax.checkpoint(loss)))(0.5, y), dense.imag / step.imag)


@pytest.mark.exhaustive
def test_two_devices():
    program = pathlib.Path(__file__).with_name("on_two_devices.py")
    done = subprocess.run([sys.executable, program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert np.array(done.stdout.split(), int).tolist() == [5]


@pytest.mark.parametrize(
    "checks",
    ["split_arrays fit nonlinear", pytest.param("hessian em counts", marks=pytest.mark.exhaustive)],
)
def test_derivatives_and_fits_in_shard_map(checks):
    command = [sys.executable, "-m", "core.in_shard_map", *checks.split()]
    tests = pathlib.Path(__file__).parents[1]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tests)
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stdout.split() == checks.split()
