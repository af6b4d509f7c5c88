"""Refuses a job that cannot fit in memory before it is started."""

import functools
import os

import jax


@functools.cache
def _capacity() -> float:
    device = jax.devices()[0]
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", float("inf")) * jax.device_count()
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * jax.process_count()
    except (AttributeError, ValueError):  # Windows
        return float("inf")


def require_memory(job: str, series: int, bytes_each: int) -> None:
    """Raise MemoryError, with the way out, if the series need more than the machine has."""
    capacity = _capacity()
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
