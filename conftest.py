"""Shared by the tests and by the examples in docstrings."""

import gc
import importlib.metadata
import os
import pathlib

# The suite's time goes on compiling, so LLVM's optimiser is off unless asked for. XLA's
# own passes still run. KFJAX_TEST_OPTIMISED=1 tests the code exactly as users get it.
if not os.environ.get("KFJAX_TEST_OPTIMISED"):
    flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"

# Workers, the processes that tests start, and later runs all share what any of them has compiled.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(pathlib.Path(__file__).parent / ".jax_cache")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax
import numpy as np
import pytest
from jaxtyping import install_import_hook

# Checking the shapes in annotations slows a run by a sixth, so CI's two long runs leave it out.
_ENGINE = "algebra kernels batch model verbs learning sequential nonlinear analysis".split()
_CHECKED = [f"kfjax._{name}" for name in _ENGINE if os.environ.get("KFJAX_TEST_SHAPES") != "0"]
with install_import_hook(_CHECKED, "shape_checks.checked"):
    import kfjax as kf

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # source lines only slow lowering down
gc.set_threshold(50_000)  # tracing makes many objects, and few of them garbage

pytest_plugins = ["durations"]
# Programs, which tests run; and what `make test-gpu` runs, in an environment of its own.
collect_ignore = ["tests/core/on_two_devices.py", "tests/core/in_shard_map.py", "tests/gpu"]


@pytest.fixture
def rerouted(monkeypatch):
    """`monkeypatch`, for whatever steers a trace: JAX keeps traces, and would not see the change.

    So the test finds no earlier test's programs, and leaves none of its own to a later one.
    """
    jax.clear_caches()
    yield monkeypatch
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jax=jax, np=np, kf=kf)
