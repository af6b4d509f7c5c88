"""Shared by the tests and by the examples in docstrings."""

import os

# The suite's time goes on compiling, so LLVM's optimiser is off unless asked for. XLA's
# own passes still run. KFJAX_TEST_OPTIMISED=1 tests the code exactly as users get it.
if not os.environ.get("KFJAX_TEST_OPTIMISED"):
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + os.environ.get(
        "XLA_FLAGS", ""
    )

import jax
import numpy as np
import pytest

import kfjax as kf

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jax=jax, np=np, kf=kf)
