"""The cache of compiled code, in fresh processes."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import sys, warnings, jax, numpy as np, kfjax as kf
warnings.simplefilter("always")
folder, events = kf.enable_cache(sys.argv[1]), []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
jax.jit(lambda x: x @ x + 1)(np.eye(3))
print(folder is not None, events.count("cache_hits"))
"""


def run(folder, **environment):
    command = [sys.executable, "-c", PROGRAM, str(folder)]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    )
    return done.stdout.strip(), done.stderr


def test_a_torn_entry_is_replaced(tmp_path):
    folder = tmp_path / "made"
    assert [run(folder)[0] for _ in range(2)] == ["True 0", "True 1"]
    assert folder.stat().st_mode & 0o077 == 0
    (entry,) = folder.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:-20])
    found = [run(folder) for _ in range(2)]
    assert [x for x, _ in found] == ["True 0", "True 1"] and "Warning" not in found[0][1]


@pytest.mark.parametrize("exposed", ["inner", "."])
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, exposed):
    (folder := tmp_path / "inner").mkdir()
    (tmp_path / exposed).chmod(0o777)
    shown, said = run(
        folder,
        JAX_COMPILATION_CACHE_DIR=str(folder),
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
    )
    assert shown == "False 0" and "other users can write to" in said and not list(folder.iterdir())
