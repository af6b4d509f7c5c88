"""`jax.jit`, with the compiler's effort chosen by the size of the job.

LLVM takes several times longer to optimise a kernel than to translate it, and the plain
translation runs about ten times slower. So a job gets the effort that it repays. The choice reads
shapes alone, so the same call always runs the same code.
"""

import contextlib
import enum
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from kfjax._programs import progress
from kfjax._programs.debugging import without_debugging

_Result = TypeVar("_Result")
IS_TESTED_JAX = jax.__version_info__ < (0, 13)
# In multiplications. Unoptimised, this many take about a tenth of a second.
_WORTH_OPTIMISING = 2e7
_WORK_FOR_A_NUMBER = 100  # in the arguments of a program with no loop over time
with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


class Effort(enum.IntEnum):
    """LLVM's levels of optimisation."""

    LEAST = 0
    FAIR = 1
    FULL = 3


def effort_for(work: float, most: Effort = Effort.FAIR) -> Effort:
    """For a job of that many multiplications, and code that repays at `most` that effort."""
    is_small = work < _WORTH_OPTIMISING and os.environ.get("KFJAX_ALWAYS_COMPILE", "0") == "0"
    return Effort.LEAST if is_small else most


def is_traced(arguments: PyTree = ()) -> bool:
    """Whether this call is inside a JAX transform, even one that only closes over it."""
    if get_opaque_trace_state() != _NO_TRACE:
        return True
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments))


def same_traces() -> contextlib.AbstractContextManager:
    """Changes nothing, but JAX then finds the traces that it made while lowering, and vice versa.

    It tells the lack of a mesh from the empty mesh, which its transforms and its lowering set.
    """
    return jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())


def vmapped(function: Callable, in_axes: Any = 0, out_axes: Any = 0) -> Callable:
    """`jax.vmap`, which is much quicker over a whole trace than over each call of `jax.numpy`."""
    return jax.vmap(jax.jit(function, inline=True), in_axes, out_axes)


def compiler_options(effort: Effort) -> dict[str, Any]:
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # if the processor has it
    if effort < Effort.FULL:
        options["xla_backend_optimization_level"] = int(effort)
    if jax.__version_info__ < (0, 11):  # later versions have only the slower emitters
        options["xla_cpu_use_fusion_emitters"] = False
    return options


class Program:
    """`jax.jit` of a function whose first `static` arguments are hashable.

    `effort` takes those; by default the arrays' size decides. Under a transform, and on a GPU, the
    compiler's settings are not ours to choose.
    """

    def __init__(self, function: Callable, static: int, effort: Callable[..., Effort] | None):
        @functools.wraps(function)
        def announced(*arguments: PyTree) -> PyTree:
            progress.note_compiling()
            with same_traces():
                return function(*arguments)

        self.static, self._effort = static, effort
        jit = functools.partial(jax.jit, announced, static_argnums=range(static))
        self.jitted = jit()
        self._by_effort = {
            effort: jit(compiler_options=compiler_options(effort)) for effort in Effort
        }

    def _effort_for(self, arguments: tuple) -> Effort:
        if self._effort is not None:
            return self._effort(*arguments[: self.static])
        numbers = sum(getattr(x, "size", 1) for x in jax.tree.leaves(arguments[self.static :]))
        return effort_for(_WORK_FOR_A_NUMBER * numbers)

    def _direct(self, arguments: tuple) -> Any:
        on_cpu = jax.default_backend() == "cpu"
        return self._by_effort[self._effort_for(arguments)] if on_cpu else self.jitted

    def __call__(self, *arguments: PyTree) -> PyTree:
        with without_debugging():
            if is_traced():
                return self.jitted(*arguments)
            with progress.showing_compiling():
                return self._direct(arguments)(*arguments)

    def rehearse(self, *arguments: PyTree, compiles: bool) -> PyTree:
        """Trace a direct call and perhaps compile it, but give zeros in place of its results."""
        with without_debugging(), progress.showing_compiling():
            traced = self._direct(arguments).trace(*arguments)
            if compiles:
                traced.lower().compile()
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), traced.out_info)


def program(
    static: int = 0, effort: Callable[..., Effort] | None = None
) -> Callable[[Callable[..., _Result]], Callable[..., _Result]]:
    """Makes a function a `Program`."""
    return lambda function: functools.wraps(function)(Program(function, static, effort))


def jitted(function: Callable) -> Any:
    """The `jax.jit` of a function that `program` has wrapped."""
    return cast(Program, function).jitted


def rehearsal(function: Callable, compiles: bool) -> Callable:
    """The `Program.rehearse` of such a function."""
    return functools.partial(cast(Program, function).rehearse, compiles=compiles)
