"""Moves the series to the last axis: all at once on a GPU, a tile at a time on a CPU."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from kfjax._algebra import products as la
from kfjax._algebra.products import Index
from kfjax._algebra.target import Target, target
from kfjax._batch.native import as_one_function, zero_reading
from kfjax._batch.sizes import judged
from kfjax._kernels.kernel import Kernel
from kfjax._kernels.sweeps import LARGE_JOB
from kfjax._kernels.system import Plan, System
from kfjax._kernels.time_loop import Window

# A tile's stored steps stay below this, so long series get narrower tiles.
_TILE_BYTES, _GPU_TILE_BYTES = 2**26, 2**30
# Beyond this size a matrix library is worth its calls, which one function cannot make.
_LARGEST_IN_ONE_FUNCTION = 32
_WIDEST = 128
_PIECE_BYTES, _MOST_IN_ONE_PIECE = 2**14, 2**18  # of a tile's results; see `_written`


def batch_first(results: PyTree, lanes: int) -> PyTree:
    """Move the lanes of each result to the front."""
    return jax.tree.map(lambda x: jnp.moveaxis(la.broadcast_lanes(x, lanes), -1, 0), results)


def run_whole(kernel: Kernel, system: System, plan: Plan) -> PyTree:
    """Run a kernel on the whole batch at once."""
    lanes_last = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), system)
    return batch_first(kernel(lanes_last, plan), system.batch_size)


def _matrix_size(system: System) -> int:
    return max(system.mean.shape[1], 1 if system.diagonal else system.y.shape[-1])


def tile_width(kernel: Kernel, system: System) -> int:
    """How many series keep one step's matrices in the processor's nearest cache."""
    if system.shares_covs:  # each tile finds the covariances anew
        return min(_WIDEST, judged(system.batch_size))
    if (size := _matrix_size(system)) > la.SMALL:
        return 1
    width = _WIDEST // size if size <= 2 else 32 if system.mean.shape[1] <= 8 else 16
    stored = kernel.stored(system) * system.y.dtype.itemsize
    return max(1, min(width, _TILE_BYTES // max(stored, 1), judged(system.batch_size)))


def _tile(system: System, first: Index, width: int) -> System:
    def cut(name: str, x: Array) -> Array | Window:
        start, lanes = (0, 1) if x.shape[0] == 1 else (first, width)
        if name in system.varying:
            return Window(x, start, lanes, range(x.shape[1]))
        return jnp.moveaxis(lax.dynamic_slice_in_dim(x, start, lanes), 0, -1)

    return system.replace(**{name: cut(name, x) for name, x in system.arrays().items()})


@functools.partial(jax.jit, static_argnums=(0, 1, 2), inline=True)
def _on_tile(kernel: Kernel, plan: Plan, width: int, system: System, first: Index) -> PyTree:
    results = kernel(_tile(system, first, width), plan)
    if system.shares_covs:  # what they share is written once
        return results
    return jax.tree.map(lambda x: la.broadcast_lanes(x, width), results)


def _written(whole: Array, part: Array, first: Index) -> Array:
    """The batch-first `whole`, with a tile's `part` from the series `first` on.

    Moving the lanes reads each cache line once for each series, so it goes a few steps at a time.
    """

    def write(start: Index, whole: Array, piece: Array) -> Array:
        corner = [
            jnp.asarray(i, jnp.int32) for i in (first, start, *[0] * whole.ndim)[: whole.ndim]
        ]
        return lax.dynamic_update_slice(
            whole, jnp.moveaxis(piece, -1, 0), corner, allow_negative_indices=False
        )

    if part.size * part.dtype.itemsize <= _MOST_IN_ONE_PIECE or part.shape[-1] == 1:
        return write(0, whole, part)
    count = max(_PIECE_BYTES * len(part) // (part.size * part.dtype.itemsize), 1)

    def write_piece(index: Array, whole: Array) -> Array:
        start = jnp.minimum(index * count, len(part) - count)
        return write(
            start, whole, lax.dynamic_slice_in_dim(part, start, count, allow_negative_indices=False)
        )

    return lax.fori_loop(np.int32(0), np.int32(-(-len(part) // count)), write_piece, whole)


def _tile_by_tile(
    kernel: Kernel, plan: Plan, width: int, system: System, unused: frozenset[int] = frozenset()
) -> PyTree:
    """The last tile overlaps its neighbour, so only a batch that may not fill one is padded."""
    size, work = system.batch_size, system.y.shape[1] * 2 * system.mean.shape[1] ** 3
    series = size
    if jax.export.is_symbolic_dim(series):
        size = jax.core.max_dim(series, width)
        rows = jnp.minimum(jnp.arange(size), series - 1)
        system = jax.tree.map(lambda x: x if x.shape[0] == 1 else x[rows], system)
    # Only here is the size of a caller's `vmap` known.
    is_large = plan.is_large or judged(size) * work >= LARGE_JOB
    plan = dataclasses.replace(plan, early_exit=True, is_large=is_large)

    def one(first: Index) -> PyTree:
        leaves, structure = jax.tree.flatten(_on_tile(kernel, plan, width, system, first))
        return jax.tree.unflatten(
            structure, [None if i in unused else x for i, x in enumerate(leaves)]
        )

    def fill(index: Array, results: PyTree) -> PyTree:
        first = jnp.minimum(index * width, size - width).astype(jnp.int32)
        return jax.tree.map(
            functools.partial(_written, first=first),
            results,
            one(first),
        )

    shapes = jax.eval_shape(one, jnp.int32(0))
    empty = jax.tree.map(
        lambda x: jnp.zeros((size if x.shape[-1] == width else 1, *x.shape[:-1]), x.dtype), shapes
    )
    whole = lax.fori_loop(zero_reading(system), jnp.int32(-(-size // width)), fill, empty)
    return (
        whole if size is series else jax.tree.map(lambda x: lax.slice_in_dim(x, 0, series), whole)
    )


def run_tiles(
    kernel: Kernel, system: System, plan: Plan, unused: frozenset[int] = frozenset()
) -> PyTree:
    """Run a kernel on a CPU, tile by tile.

    If some leaves of its answer are `unused`, XLA never computes them, and they are None.
    """
    width = tile_width(kernel, system)
    all_tiles = functools.partial(_tile_by_tile, kernel, plan, width, unused=unused)
    is_small = _matrix_size(system) <= _LARGEST_IN_ONE_FUNCTION
    results = as_one_function(all_tiles, system) if is_small else all_tiles(system)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (system.batch_size, *x.shape[1:])), results)


def _run_exiting(kernel: Kernel, system: System, plan: Plan) -> PyTree:
    return run_whole(kernel, system, dataclasses.replace(plan, early_exit=True))


def run_on_gpu(kernel: Kernel, system: System, plan: Plan) -> PyTree:
    """Run the whole batch in loops of fixed length with no branch, so that the host never waits.

    If that does not suit some series, run it again as a CPU would, but in very wide tiles.
    """
    speculates = kernel.can_speculate(system, plan)
    with target(Target.GPU):
        answer = run_whole(kernel, system, dataclasses.replace(plan, speculative=speculates))
    if not speculates:
        return answer
    stored = max(kernel.stored(system) * system.y.dtype.itemsize, 1)
    width = min(max(_GPU_TILE_BYTES // stored, 1), judged(system.batch_size))
    again = functools.partial(_tile_by_tile, kernel, plan, width, system)
    return lax.cond(kernel.failed(answer).any(), again, lambda: answer)


# By where the batch runs. XLA must take it whole if it is to share it among devices.
Arrangement = Literal["tiles", "one tile", "gpu", "whole"]
ARRANGEMENTS: dict[Arrangement, Callable[[Kernel, System, Plan], PyTree]] = {
    "tiles": run_tiles,
    "one tile": _run_exiting,
    "gpu": run_on_gpu,
    "whole": run_whole,
}
