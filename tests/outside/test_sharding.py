"""Several devices, and two real processes, give the results of one device."""

import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import sharded_work as work
from numpy.testing import assert_allclose
from selection import in_ci

import kfjax as kf


def run(commands, meanwhile):
    processes = [subprocess.Popen([sys.executable, work.__file__, *map(str, x)]) for x in commands]
    try:
        expected = meanwhile()
        assert [process.wait(600) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    return [kf.load(command[0]) for command in commands], expected


def assert_close(found, expected, rtol):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        assert_allclose(a, b, rtol=rtol)


def assert_only_sums_travel(program, name):
    sent = re.findall(r"= (.*) (all-\w+|collective-\w+|reduce-scatter)(?:-\w+)?\(", program)
    if name == "each":
        assert sent == []
    else:
        assert "all-reduce" in {kind for _, kind in sent}
        assert not [shape for shape, _ in sent if re.search(r"\b30\b", shape)]  # a series' length


@pytest.mark.parametrize("name", in_ci(["each", "pooled"], "each"))
@pytest.mark.slow
def test_a_mesh_of_devices(tmp_path, name):
    y = work.data()
    (found,), (fit, forecast) = run(
        [[tmp_path / "out", name]],
        lambda: (work.fitted(kf.fit, name, y), work.ahead(kf.forecast, y)),
    )
    assert found["forecast"]["status"].shape == (3, 7) and found["fit"].converged.any()
    assert "kf.sharded(kf.smooth)" in found["plain"]
    assert_close(found["forecast"], forecast, 1e-12)
    assert_close(found["fit"], fit, 1e-9)
    assert_only_sums_travel(found["program"], name)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", in_ci(["each", "em", "partly shared"], "partly shared"))
def test_two_processes_with_series_of_different_number_and_length(tmp_path, name):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    both, whole = run(
        [[tmp_path / str(rank), name, port, rank] for rank in range(2)],
        lambda: work.fitted(kf.fit, name, work.data()),
    )
    for found, share in zip(both, work.SHARES, strict=True):
        assert "different models or options" in found["mismatch"]
        fit = found["fit"]
        assert fit.status.tolist() == whole.status[share].tolist()
        own = jax.tree.map(
            lambda x, share=share: x[share] if x.shape[:1] == (7,) else x,
            (whole.params, whole.log_likelihood, whole.history, whole.model),
        )
        assert_close((fit.params, fit.log_likelihood, fit.history, fit.model), own, 1e-7)
        assert_only_sums_travel(found["program"], name)
    assert whole.status[2] == kf.Status.TOO_FEW_OBSERVATIONS


def test_a_bad_call_is_explained():
    model, y = work.level(1.0, 1.0), work.data()
    for call, message in [
        (lambda: kf.sharded(model), r"kf.sharded\(kf.fit\)"),
        (lambda: kf.sharded(kf.filter, jax.devices())(model, y), "must be a jax.sharding.Mesh"),
        (lambda: kf.sharded(kf.filter)(model, y[..., 0]), r"y\[..., None\]"),
        (lambda: kf.sharded(kf.filter)(work.level(np.ones((3, 1, 1)), 1.0), y), "its own series"),
        (lambda: kf.sharded(kf.sample_posterior)(model, y, jax.random.key(0)), "same numbers"),
        (lambda: kf.sharded(kf.fading_filter)(model, y, forgetting=[0.9] * 7), "has batch axes"),
        (lambda: jax.jit(kf.sharded(kf.filter))(model, y), "cannot run under jit"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
