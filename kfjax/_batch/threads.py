"""Uses every core of a CPU, from host threads. XLA runs a loop over small tiles on one."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from kfjax._batch import memory

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# JAX keeps these per thread when they are set by a `with` block.
_SETTINGS = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_device": jax.default_device,
    "jax_debug_nans": jax.debug_nans,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_default_prng_impl": jax.default_prng_impl,
    "jax_threefry_partitionable": jax.threefry_partitionable,
}


def core_count() -> int:
    """How many threads to use: KFJAX_THREADS, or the cores this process may run on."""
    if chosen := os.environ.get("KFJAX_THREADS"):
        if not chosen.isdigit() or not int(chosen):
            raise ValueError(f"KFJAX_THREADS must be a positive whole number; got {chosen!r}.")
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    """Threads that last between calls; a forked process needs its own."""
    return ThreadPoolExecutor(helpers, thread_name_prefix="kfjax")


def on_all_cores(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """The function of each item, under the caller's JAX settings.

    The caller takes items too, and waits only for threads that have begun, so calls may nest.
    """
    # A GPU has room for one item at a time.
    if len(items) == 1 or (cores := core_count()) == 1 or memory.device_capacity() is not None:
        return list(map(function, items))
    settings = {enter: getattr(jax.config, name) for name, enter in _SETTINGS.items()}
    # Both end empty: a cancelled helper stays in a busy pool's queue, and keeps what it can reach.
    waiting, results = [(i, function, item) for i, item in enumerate(items)][::-1], {}

    def work() -> None:
        try:
            while True:
                try:
                    index, call, item = waiting.pop()
                except IndexError:
                    return
                results[index] = call(item)
        finally:  # after an error or Ctrl-C, the others stop too
            waiting.clear()

    def help_out() -> None:
        with contextlib.ExitStack() as stack:
            for enter, value in settings.items():
                stack.enter_context(enter(value))
            work()

    pool = _pool(cores - 1, os.getpid())
    helpers = [pool.submit(help_out) for _ in range(min(cores, len(items)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results.pop(index) for index in range(len(items))]
