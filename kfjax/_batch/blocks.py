"""Runs a direct call's program on blocks of series, and joins the results on the host."""

import contextlib
import math
import threading
from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from kfjax._batch import memory, threads
from kfjax._programs.program import is_traced

_ALIGNMENT = 64  # lets XLA adopt a NumPy buffer without a copy


class BySeries:
    """An array on the host, whose leading axes broadcast to the `batch`."""

    def __init__(self, x: Array | np.ndarray, rank: int, batch: tuple[int, ...]):
        leading = x.shape[:rank]
        self._rows = np.asarray(x).reshape(math.prod(leading), *x.shape[rank:])
        self._places = None
        if len(self._rows) != math.prod(batch):
            places = np.arange(len(self._rows)).reshape(leading)
            self._places = np.broadcast_to(places, batch).ravel()

    def __getitem__(self, series: slice | np.ndarray) -> np.ndarray:
        return self._rows[series if self._places is None else self._places[series]]


def block_of(first: int, size: int, total: int) -> slice | np.ndarray:
    """The series of a block. The last block is filled with copies of the last series."""
    if first + size <= total:
        return slice(first, first + size)
    return np.minimum(np.arange(first, first + size), total - 1)


def is_on_one_device(arguments: PyTree) -> bool:
    """Whether a call is direct, and has no array that spans several devices."""
    if is_traced(arguments) or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)]
    return len({device for x in arrays if x.committed for device in x.sharding.device_set}) <= 1


def chosen_device(arguments: PyTree) -> jax.Device | None:
    """The device to which some array is tied, which the host's copy would forget."""
    return next((x.device for x in jax.tree.leaves(arguments) if getattr(x, "committed", 0)), None)


def running_on(device: jax.Device | None) -> contextlib.AbstractContextManager:
    """Within this, the host's arrays go to that device."""
    return contextlib.nullcontext() if device is None else jax.default_device(device)


def placed(results: PyTree, device: jax.Device | None) -> PyTree:
    """The host's results as JAX arrays; on the CPU, if they are too large for an accelerator."""
    size = sum(x.nbytes for x in jax.tree.leaves(results))
    if 2 * size > (memory.device_capacity() or math.inf):
        device = jax.local_devices(backend="cpu")[0]
    return jax.device_put(results, device, may_alias=True)


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)


def gathered(x: np.ndarray, series: np.ndarray) -> np.ndarray:
    """x[series], laid out so that XLA need not copy it."""
    if (np.diff(series) == 1).all():
        return np.ascontiguousarray(x[series[0] : series[-1] + 1])
    return x.take(series, 0, _aligned_empty((len(series), *x.shape[1:]), x.dtype), "clip")


def in_blocks(
    call: Callable[[slice | np.ndarray], PyTree], batch: tuple[int, ...], size: int
) -> PyTree:
    """Join the batch-first results of `call(series)` on blocks of that size, on all cores."""
    total, lock = math.prod(batch), threading.Lock()
    wholes: list[np.ndarray] = []

    def fill(first: int) -> PyTreeDef:
        leaves, structure = jax.tree.flatten(call(block_of(first, size, total)))
        with lock:
            if not wholes:
                wholes.extend(_aligned_empty((total, *x.shape[1:]), x.dtype) for x in leaves)
        for whole, x in zip(wholes, leaves, strict=True):
            whole[first : first + size] = np.asarray(x)[: total - first]
        return structure

    structure = threads.on_all_cores(fill, range(0, total, size))[0]
    return jax.tree.unflatten(structure, [x.reshape(batch + x.shape[1:]) for x in wholes])
