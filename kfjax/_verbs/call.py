"""What every verb does around its kernel: check the call, compile it, use the cores."""

import dataclasses
import functools
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._algebra.transitions import Pattern
from kfjax._batch import threads
from kfjax._batch.memory import require_memory
from kfjax._kernels.system import Plan
from kfjax._model.builders import as_state_space, pattern_of
from kfjax._model.faults import raise_if_general
from kfjax._model.lowering import Part, Problem, lower
from kfjax._model.model import StateSpaceModel
from kfjax._model.shapes import Layout, as_inputs, as_series, read_layout, read_terms, working_dtype
from kfjax._model.starts import is_slow
from kfjax._model.terms import as_numbers

FormName = Literal["auto", "joseph", "sqrt"]
Verb = Callable[..., PyTree]

# Below this many multiplications, starting threads costs more than it saves.
_THREADED_WORK = 5e6
# A part's results stay in the cache, and in memory that the allocator reuses.
_PART_BYTES = 2**23


class Job(NamedTuple):
    """A checked call."""

    model: StateSpaceModel
    y: Any
    inputs: Any
    layout: Layout
    plan: Plan
    pattern: Pattern | None


def choose_plan(form: str, dtype: Any, parallel: bool = False) -> Plan:
    """The plan for a `form` argument."""
    if form not in ("auto", "joseph", "sqrt"):
        raise ValueError(f'form must be "auto", "joseph" or "sqrt"; got {form!r}.')
    use_factors = form == "sqrt" or (form == "auto" and dtype != np.float64)
    return Plan("sqrt" if use_factors else "joseph", parallel=parallel)


def positive_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number that sets a shape."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer (a static argument under jit); got {value!r}."
        ) from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}.")
    return count


def _warn_if_cast_loses_variation(y: Any, dtype: Any) -> None:
    if not isinstance(y, np.ndarray) or y.dtype.itemsize <= np.dtype(dtype).itemsize:
        return
    series = y.reshape(-1, *y.shape[-2:])
    for first in range(0, len(series), 4096):
        block = series[first : first + 4096].astype(float, copy=False)
        with np.errstate(invalid="ignore", over="ignore"):
            spread = np.fmax.reduce(block, 1) - np.fmin.reduce(block, 1)
            moves = np.abs(np.diff(block, axis=1))
            count = (moves > 0).sum(1)
            typical = np.where(count, np.nansum(moves, 1) / np.maximum(count, 1), spread)
            error = np.fmax.reduce(np.abs(block.astype(dtype) - block), 1)
            lossy = ((spread > 0) & (error > 0.05 * typical)).any()
        if lossy:
            warnings.warn(
                f"Casting y from {y.dtype} to {np.dtype(dtype)} wipes out much of its variation: "
                "its level is too large beside its changes. Subtract the level, or turn on "
                'float64 with jax.config.update("jax_enable_x64", True).',
                RuntimeWarning,
                stacklevel=4,
            )
            return


@functools.lru_cache(maxsize=256)
def _checked_layout(
    structure: Any,
    shapes: tuple[Any, ...],
    y_shape: Any,
    inputs_shape: Any,
    future: int,
    dtype: Any,
) -> Layout:
    """The checks on shapes, remembered since they take longer than a small kernel does."""

    def blank(shape: Any) -> Any:
        return None if shape is None else np.broadcast_to(0.0, shape)

    terms = read_terms(jax.tree.unflatten(structure, map(blank, shapes)))
    y = None if y_shape is None else as_series(blank(y_shape), terms["observation"].shape[0])
    past = 0 if y is None else y.shape[-2]
    rows = "one for each step"
    if past and future:
        rows = f"one for each of the {past} rows of y and the {future} steps ahead"
    inputs = as_inputs(blank(inputs_shape), terms, past + future, rows)
    return dataclasses.replace(read_layout(terms, y, inputs, past + future, rows), dtype=dtype)


def prepare(
    name: str,
    model: Any,
    y: Any,
    inputs: Any,
    form: str,
    *,
    future: int = 0,
    parallel: bool = False,
    running: bool = False,
    kept: Callable[[Layout], int] = lambda layout: 0,
) -> Job:
    """Check a call. `kept` counts the numbers that the verb returns for one series.

    A `running` verb reports each step from the data so far, so it must resolve a slow diffuse
    start from the first rows. That takes the square-root form.
    """
    state_space = as_state_space(model)
    y = None if y is None and name == "simulate" else as_numbers(y, "y")
    inputs = None if inputs is None else as_numbers(inputs, "inputs")
    if (
        isinstance(y, jax.Array)
        and not isinstance(y, jax.core.Tracer)
        and not y.is_fully_replicated
    ):
        raise ValueError(
            f"y is split among devices, which kf.{name} cannot share out by itself. Write "
            f"kf.sharded(kf.{name})(model, y, ...)."
        )
    leaves, structure = jax.tree.flatten(state_space)
    data_shapes = [None if x is None else x.shape for x in (y, inputs)]
    dtype = working_dtype([x for x in (*leaves, y, inputs) if hasattr(x, "dtype")])
    shapes = tuple(x.shape if hasattr(x, "shape") else np.shape(x) for x in leaves)
    layout = _checked_layout(structure, shapes, *data_shapes, future, dtype)
    y, inputs = (x[:, None] if x is not None and x.ndim == 1 else x for x in (y, inputs))
    numbers = kept(layout) + (math.prod(y.shape[-2:]) if y is not None and y.ndim > 2 else 0)
    require_memory(f"kf.{name}", layout.size, numbers * layout.dtype.itemsize)
    _warn_if_cast_loses_variation(y, layout.dtype)
    form = "sqrt" if running and form == "auto" and is_slow(state_space.initial) else form
    plan = choose_plan(form, dtype, bool(parallel))
    return Job(state_space, y, inputs, layout, plan, pattern_of(model))


def unflattened(results: PyTree, batch: tuple[int, ...]) -> PyTree:
    """Batch-first results, with the batch in the caller's shape."""
    return jax.tree.map(
        lambda x: jnp.broadcast_to(x, (math.prod(batch), *x.shape[1:])).reshape(
            batch + x.shape[1:]
        ),
        results,
    )


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _compiled(
    verb: Verb,
    layout: Layout,
    plan: Plan,
    pattern: Pattern | None,
    part: Part | None,
    model: StateSpaceModel,
    y: Array | None,
    inputs: Array | None,
    *arguments: Any,
) -> tuple[PyTree, Array]:
    if y is None:
        y = jnp.zeros((layout.length, layout.outputs), layout.dtype)
    problem: Problem = lower(model, y, inputs, layout, pattern, part)
    results = verb(problem, plan, *arguments), problem.fault
    return unflattened(results, layout.batch if part is None else (part.size,))


def step_work(layout: Layout) -> int:
    """Roughly the multiplications in one step of one series."""
    n, m = layout.states, layout.outputs
    return 2 * n**3 + 4 * m * n**2 + 20 * m


def worth_threads(job: Job, passes: float = 1) -> bool:
    """Whether to share this job among the cores."""
    layout = job.layout
    work = passes * layout.size * layout.length * step_work(layout)
    if work < _THREADED_WORK or layout.size == 1:
        return False
    return threads.on_one_cpu((job.model, job.y, job.inputs))


def on_device(job: Job) -> Job:
    """The job with its data moved once, rather than by each part."""
    y, inputs = jax.device_put((job.y, job.inputs))
    return job._replace(y=y, inputs=inputs)


def _in_parts(call: Callable[..., PyTree], job: Job, kept: int) -> PyTree:
    layout = job.layout
    each = (kept + layout.length * layout.outputs) * layout.dtype.itemsize
    size = threads.part_size(layout.size, max(_PART_BYTES // each, 32))
    # A NumPy view hands a part its rows without a copy, but would forget a chosen device.
    is_cut = job.y.shape[:-2] == layout.batch and not getattr(job.y, "committed", False)
    rows = np.asarray(job.y).reshape(-1, *job.y.shape[-2:]) if is_cut else jnp.asarray(job.y)
    inputs = None if job.inputs is None else jnp.asarray(job.inputs)

    def run(first: int) -> PyTree:
        y = rows[first : first + size] if is_cut else rows
        return call(Part(np.int32(first), size, is_cut), job.model, y, inputs)

    return threads.in_parts(run, layout.batch, size)


def execute(verb: Verb, job: Job, *arguments: Any, kept: int = 0, passes: float = 1) -> PyTree:
    """Run `verb(problem, plan, *arguments)`, whose results are batch first.

    A verb with further arguments (a random key) takes the batch whole. `passes` is its cost
    in full passes of the filter.
    """
    layout = job.layout
    call = functools.partial(_compiled, verb, layout, job.plan, job.pattern)
    if not arguments and worth_threads(job, passes):
        results, fault = _in_parts(call, job, kept)
    else:
        results, fault = call(None, job.model, job.y, job.inputs, *arguments)
    raise_if_general(fault)
    return results
