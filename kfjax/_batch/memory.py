"""How much memory there is, and how many series fit in it."""

import contextlib
import functools
import math
import os
import pathlib
from collections.abc import Callable

import jax

from kfjax._programs.program import is_traced

_CGROUPS, _OWN_CGROUPS = pathlib.Path("/sys/fs/cgroup"), pathlib.Path("/proc/self/cgroup")
_USABLE = 0.8  # the share of a device's memory that one call plans on
# A program is asked what it needs only if this many times its stored steps might not fit.
_MOST_OVERHEAD = 64


def _container_limit() -> float:
    """The least limit of this process's control groups and those above them (Linux)."""
    paths, limits = {"/"}, [math.inf]
    with contextlib.suppress(OSError):
        paths |= {line.split(":", 2)[2] for line in _OWN_CGROUPS.read_text().splitlines()}
    groups = {
        x.relative_to("/")
        for path in map(pathlib.PurePosixPath, paths)
        for x in (path, *path.parents)
    }
    for group in groups:
        for file in (
            _CGROUPS / group / "memory.max",
            _CGROUPS / "memory" / group / "memory.limit_in_bytes",
        ):
            with contextlib.suppress(OSError, ValueError):  # it may be absent, or say "max"
                limits.append(int(file.read_text()))
    return min(limits)


@functools.cache
def host_capacity() -> float:
    """The bytes that this process may use."""
    try:
        return min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), _container_limit())
    except (AttributeError, ValueError):  # Windows
        return math.inf


def device_capacity() -> float | None:
    """The bytes of the one accelerator that a call runs on; None on a CPU."""
    device = jax.config.jax_default_device or jax.local_devices()[0]  # type: ignore[attr-defined]
    device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


def require_memory(job: str, series: int, bytes_each: int) -> None:
    """Raise MemoryError, with the way out, if the series' data and results cannot be held.

    A direct call can gather them on the host. A traced one keeps them on its mesh's devices.
    """
    if jax.export.is_symbolic_dim(series * bytes_each):
        return
    capacity = host_capacity()
    if is_traced():
        devices, own = max(jax.sharding.get_abstract_mesh().size, 1), device_capacity()
        capacity = capacity * jax.process_count() if own is None else own * devices
    if series * bytes_each <= capacity:
        return
    piece = int(capacity / 4 / bytes_each)
    advice = (
        f"Run it in pieces of at most {piece:,} series, such as y[:{piece}]"
        if piece
        else "Run it in pieces of time, starting each with kf.Before(the last filtered law)"
    )
    raise MemoryError(
        f"{job} of {series:,} series needs {series * bytes_each / 1e9:,.1f} GB, but this machine "
        f"has {capacity / 1e9:,.1f} GB. {advice}. kf.log_likelihood keeps nothing per step."
    )


def bytes_needed(compiled: jax.stages.Compiled) -> int:
    """For a program's arguments, results and temporaries."""
    found = compiled.memory_analysis()
    assert found is not None
    return found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes


def piece_size(series: int, stored_each: int, need: Callable[[int | None], int]) -> int | None:
    """How many series an accelerator can take at a time; None for all, as on a CPU.

    `need` gives the bytes of the program for that many, and `stored_each` is about what one
    series' steps take. A CPU needs no pieces, since its tiles and threads take few series at once.
    """
    if (capacity := device_capacity()) is None or _MOST_OVERHEAD * series * stored_each <= capacity:
        return None
    size, capacity = None, _USABLE * capacity
    while (needed := need(size)) > capacity:
        if size == 1 or series == 1:
            raise MemoryError(
                f"One series needs {needed / 1e9:,.1f} GB, but the device has room for "
                f"{capacity / 1e9:,.1f} GB. Run it in pieces of time, or on the CPU."
            )
        pieces = math.ceil(series / max(int(0.95 * (size or series) * capacity / needed), 1))
        size = math.ceil(series / pieces)
    return size
