"""Calls beside and on sharded arrays, and in other corners of a larger program."""

import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from cases import model_of, random_walks
from oracle import close

import kfjax as kf


def loss(q, y):
    return (kf.smooth(model_of(q=q), y).smoothed.mean ** 2).sum()


def test_vmap_over_an_empty_axis():
    y = jnp.zeros((0, 5, 1))
    found = jax.vmap(lambda y: kf.filter(model_of(), y))(y)
    assert found.filtered.cov.shape == (0, 5, 1, 1) and found.status.shape == (0,)
    assert jax.grad(lambda q: jax.vmap(loss, (None, 0))(q, y).sum())(1.0) == 0


def test_checkpoint_changes_no_gradient():
    y = random_walks(0, 3, 6)
    close(jax.grad(jax.checkpoint(loss))(0.5, y), jax.grad(loss)(0.5, y))


def test_two_devices():
    program = pathlib.Path(__file__).with_name("on_two_devices.py")
    done = subprocess.run([sys.executable, program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert np.array(done.stdout.split(), int).tolist() == [5]


def test_derivatives_and_fits_in_shard_map():
    command, tests = [sys.executable, "-m", "core.in_shard_map"], pathlib.Path(__file__).parents[1]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tests)
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stdout.split() == ["hessian", "em", "fit", "nonlinear", "counts"]
