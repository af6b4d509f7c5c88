"""Uses every core of a CPU by running parts of a batch from host threads.

XLA runs a loop over small tiles on one core. This applies only to direct calls on a
single CPU device; traced calls and other platforms take the batch whole.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

_Result = TypeVar("_Result")
_ALIGNMENT = 64  # lets XLA adopt a NumPy buffer without a copy
# JAX keeps these per thread when they are set by a `with` block.
_SETTINGS = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_device": jax.default_device,
    "jax_debug_nans": jax.debug_nans,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
    "jax_default_matmul_precision": jax.default_matmul_precision,
}


def core_count() -> int:
    """How many threads to use: KFJAX_THREADS, or the cores this process may run on."""
    if chosen := os.environ.get("KFJAX_THREADS"):
        if not chosen.isdigit() or not int(chosen):
            raise ValueError(f"KFJAX_THREADS must be a positive whole number; got {chosen!r}.")
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_traced(arguments: PyTree) -> bool:
    """Whether this call is inside a JAX transform, even one that only closes over it."""
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
        return True
    return isinstance(jax.lax.stop_gradient(jax.lax.iota(np.int32, 1)), jax.core.Tracer)


def on_one_cpu(arguments: PyTree) -> bool:
    """Whether this is a direct call whose arrays are all on one CPU device."""
    if is_traced(arguments):
        return False
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)]
    devices: set[Any] = set().union(*(x.sharding.device_set for x in arrays))
    return len(devices) == 1 and devices.pop().platform == "cpu"


def part_size(total: int, largest: int) -> int:
    """A size, at most `largest`, whose parts share `total` series evenly among the cores."""
    cores = core_count()
    return math.ceil(total / (cores * math.ceil(total / (cores * largest))))


@functools.cache
def _pool(cores: int, process: int) -> ThreadPoolExecutor:
    """Threads that last between calls; a forked process needs its own."""
    return ThreadPoolExecutor(cores, thread_name_prefix="kfjax")


def map_threads(function: Callable[[Any], _Result], items: Iterable[Any]) -> Iterator[_Result]:
    """Apply a function on all cores, under the caller's JAX settings."""
    settings = {enter: getattr(jax.config, name) for name, enter in _SETTINGS.items()}

    def work(item: Any) -> _Result:
        with contextlib.ExitStack() as stack:
            for enter, value in settings.items():
                stack.enter_context(enter(value))
            return jax.block_until_ready(function(item))

    # A worker that waited on the pool could wait on itself.
    if threading.current_thread().name.startswith("kfjax"):
        return map(work, items)
    return _pool(core_count(), os.getpid()).map(work, items)


def _aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)


def in_parts(call: Callable[[int], PyTree], batch: tuple[int, ...], size: int) -> PyTree:
    """Assemble `call(first)`, the results for `size` series, over a whole flattened batch."""
    total, lock = math.prod(batch), threading.Lock()
    found: dict[str, Any] = {}

    def fill(wanted: int) -> None:
        first = min(wanted, total - size)
        leaves, structure = jax.tree.flatten(call(first))
        with lock:
            if not found:
                found["structure"] = structure
                found["device"] = leaves[0].device if leaves[0].committed else None
                found["wholes"] = [_aligned_empty((total, *x.shape[1:]), x.dtype) for x in leaves]
        for whole, leaf in zip(found["wholes"], leaves, strict=True):
            whole[wanted : first + size] = np.asarray(leaf)[wanted - first :]

    list(map_threads(fill, range(0, total, size)))
    wholes = [whole.reshape(batch + whole.shape[1:]) for whole in found["wholes"]]
    placed = jax.device_put(wholes, found["device"], may_alias=True)
    return jax.tree.unflatten(found["structure"], placed)
