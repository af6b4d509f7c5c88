"""Typed random keys, which NumPy cannot hold, as the integers inside them."""

from collections.abc import Hashable
from typing import Any

import jax


def key_kind(x: object) -> Hashable | None:
    """The generator of an array of typed keys; None for anything else."""
    is_key = isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
    return jax.random.key_impl(x) if is_key else None  # type: ignore[arg-type]


def as_plain(x: Any) -> Any:
    """The integers of typed keys, on further last axes; and anything else as it is."""
    return x if key_kind(x) is None else jax.random.key_data(x)


def as_typed(x: Any, kind: Any) -> Any:
    """The inverse, given the `key_kind`."""
    return x if kind is None else jax.random.wrap_key_data(x, impl=kind)
