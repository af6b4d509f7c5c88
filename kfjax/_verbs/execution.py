"""Runs a checked call: whole if it is traced, and otherwise in blocks of a rounded shape."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, Int, PyTree

from kfjax._batch import blocks, memory, sizes
from kfjax._batch.blocks import BySeries
from kfjax._batch.devices import without_typed_sharding
from kfjax._kernels.system import Plan, static
from kfjax._model.builders import term_name
from kfjax._model.lowering import Approximate, flatten_batch, lower
from kfjax._model.problem import Problem
from kfjax._model.protocol import Description
from kfjax._model.shapes import Layout, Shape, read_terms
from kfjax._model.terms import Numbers
from kfjax._programs.program import Effort, jitted, program

_Result = TypeVar("_Result")
# A verb is a hashable function of a `Problem` and any extras. It gives its result, batch first, and
# the `fault` of its `Solution`, for which a direct call may raise.
Reply = tuple[_Result, Int[Array, " size"]]
Verb = Callable[..., Reply]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batched:
    """A further argument of a verb: arrays whose leading axes, `batch`, run over series."""

    value: PyTree[Array]
    batch: Shape = static(())


class Job(NamedTuple):
    """All that is static about a call."""

    verb: Verb
    layout: Layout
    plan: Plan
    effort: Effort
    approximate: Approximate


class Arrays(NamedTuple):
    """All the rest."""

    models: list[tuple[Description, Numbers | None]]  # each with its inputs
    y: Numbers | None
    extras: dict[str, Batched]
    rows: np.ndarray | None = None  # how many of y's are not padding


@program(1, lambda job: job.effort)
def _compiled(job: Job, arrays: Arrays) -> tuple[PyTree, list[Array]]:
    layout = job.layout
    y = jnp.zeros((layout.length, layout.outputs), layout.dtype) if arrays.y is None else arrays.y

    def flat(x: Array, batch: Shape) -> Array:
        x = x.astype(layout.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x
        return flatten_batch(x, x.ndim - len(batch), layout.batch)

    def unflat(x: Array) -> Array:
        return jnp.broadcast_to(x, (layout.size, *x.shape[1:])).reshape(layout.batch + x.shape[1:])

    def lowered(model: Description, inputs: Numbers | None) -> Problem:
        problem = lower(model, y, inputs, layout, job.plan, job.approximate)
        return dataclasses.replace(problem, system=problem.system.replace(data_rows=arrays.rows))

    problems = [lowered(*model) for model in arrays.models]
    further = {
        name: jax.tree.map(functools.partial(flat, batch=x.batch), x.value)
        for name, x in arrays.extras.items()
    }
    results, fault = job.verb(*problems, **further)
    return jax.tree.map(unflat, (results, [fault, *(problem.fault for problem in problems[1:])]))


def _with_rows(arrays: Arrays, layout: Layout, rows: int, extra: int) -> Arrays:
    """With that many more rows of gaps, which the kernels are told to leave out."""

    def padded(description: Description) -> Description:
        if not extra:
            return description
        terms = read_terms(description.terms)

        def pad(path: KeyPath, x: Array) -> Numbers:
            if not (term := terms[term_name(path)]).per_step:
                return x
            return sizes.with_rows(np.asarray(x, layout.dtype), len(term.batch), rows, extra)

        if not any(term.per_step for term in terms.values()):
            return description
        return dataclasses.replace(
            description, terms=jax.tree.map_with_path(pad, description.terms)
        )

    def pad_data(x: Numbers | None, gaps: bool) -> Numbers | None:
        if x is None:
            return None
        return sizes.with_rows(np.asarray(x, layout.dtype), -2, rows, extra, gaps)

    models = [(padded(model), pad_data(inputs, False)) for model, inputs in arrays.models]
    return Arrays(models, pad_data(arrays.y, True), arrays.extras, np.full(1, rows, np.int32))


def _by_series(arrays: Arrays, batch: Shape, size: int) -> Arrays:
    """With a `BySeries` for each array that differs among the series, to be cut to that size."""

    def mark(x: Numbers | None, own: int) -> BySeries | Numbers | None:
        if x is None or math.prod(x.shape[: x.ndim - own]) == 1:
            return x
        return BySeries(x, x.ndim - own, batch)

    def mark_extra(extra: Batched) -> Batched:
        if math.prod(extra.batch) == 1:
            return extra
        marked = jax.tree.map(lambda x: BySeries(x, len(extra.batch), batch), extra.value)
        return Batched(marked, (size,))

    return arrays._replace(
        models=[(model.map(mark), mark(inputs, 2)) for model, inputs in arrays.models],  # type: ignore[misc]
        y=mark(arrays.y, 2),  # type: ignore[arg-type]
        extras={name: mark_extra(x) for name, x in arrays.extras.items()},
    )


def _cut(marked: Arrays, series: slice | np.ndarray) -> Arrays:
    return jax.tree.map(lambda x: x[series] if isinstance(x, BySeries) else x, marked)


def _resized(job: Job, **changes: object) -> Job:
    return job._replace(layout=dataclasses.replace(job.layout, **changes))  # type: ignore[arg-type]


def _piece_size(job: Job, arrays: Arrays) -> int | None:
    def need(size: int | None) -> int:
        own, given = job, arrays
        if size is not None:
            marked = _by_series(arrays, job.layout.batch, size)
            own, given = _resized(job, batch=(size,)), _cut(marked, slice(size))
        return memory.bytes_needed(jitted(_compiled).lower(own, given).compile())

    return memory.piece_size(job.layout.size, job.layout.stored, need)


def _whole(job: Job, arrays: Arrays) -> tuple[PyTree, list[Array]]:
    return without_typed_sharding(functools.partial(_compiled, job), job.layout.batch, arrays)


def run_job(
    job: Job, arrays: Arrays, passes: float, kept: int, timed: tuple[str, ...] | None
) -> tuple[PyTree, list[Array]]:
    """The verb's results, and each model's fault codes. See `execute`."""
    if not blocks.is_on_one_device(arrays):
        return _whole(job, arrays)
    layout, device, extra = job.layout, blocks.chosen_device(arrays), 0
    if memory.device_capacity() is None:
        values = layout.length * layout.outputs
        bytes_each = (kept + values) * layout.dtype.itemsize
        size = sizes.block_size(layout.size, layout.states, passes * layout.work, bytes_each)
        if timed is not None and arrays.y is not None:
            rows, work = arrays.y.shape[-2], layout.size * layout.work
            extra = sizes.rounded_rows(rows, layout.size * values, work) - rows
            arrays = _with_rows(arrays, layout, rows, extra)
            job = _resized(job, length=layout.length + extra)
    elif (piece := _piece_size(job, arrays)) is not None:
        size = piece
    else:
        return _whole(job, arrays)
    job = _resized(job, batch=(size,))
    if layout.batch == (size,) and not (extra and timed) and device is None:
        return _compiled(job, arrays)

    def trim(path: KeyPath, x: Array) -> Numbers:
        is_timed = extra and timed and path[0].name in timed
        return np.asarray(x)[:, :-extra] if is_timed else x

    def on_block(series: slice | np.ndarray) -> tuple[PyTree, list[Array]]:
        results, faults = _compiled(job, _cut(marked, series))
        return jax.tree.map_with_path(trim, results), faults

    marked = _by_series(arrays, layout.batch, size)
    with blocks.running_on(device):
        results, faults = blocks.in_blocks(on_block, layout.batch, size)
    return blocks.placed(results, device), faults
