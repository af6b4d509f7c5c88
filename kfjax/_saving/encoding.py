"""Turns a value into JSON and a list of arrays, and back."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax._programs.keys import as_plain, as_typed, key_kind
from kfjax._saving.registry import CLASSES, NAMES, stored_fields


class UnsupportedError(ValueError):
    """A sound file that this installation cannot read faithfully."""


def encode(value: Any, arrays: list[np.ndarray], where: str = "value") -> Any:
    """The JSON node of a value. Its arrays are appended to `arrays`."""
    if isinstance(kind := key_kind(value), str):
        data = encode(as_plain(value), arrays, where)
        return {"class": "jax.random.key", "fields": {"data": data, "impl": kind}}
    if isinstance(value, jax.Array | np.ndarray | np.number | np.bool_):
        return _encode_array(value, arrays, where)
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (list, tuple):
        items = [encode(x, arrays, f"{where}[{i}]") for i, x in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    if type(value) is dict:
        if not all(isinstance(key, str) for key in value):
            raise TypeError(f"Cannot save {where}: the keys of a dict must be strings.")
        return {"dict": {k: encode(x, arrays, f"{where}[{k!r}]") for k, x in value.items()}}
    if type(value) in NAMES:
        fields = {
            name: encode(getattr(value, field.name), arrays, f"{where}.{name}")
            for name, field in stored_fields(type(value)).items()
        }
        return {"class": NAMES[type(value)], "fields": fields}
    raise TypeError(
        f"Cannot save {where}, a {type(value).__name__}: a file holds kfjax's models and fits, "
        "arrays, and dicts, lists and tuples of those and JSON values. For a module of your "
        "own, save its build(), or the fit's state_space and params."
    )


def _encode_array(value: Any, arrays: list[np.ndarray], where: str) -> dict[str, Any]:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"Cannot save {where} inside jit, vmap or grad. Return it, then save it.")
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"Cannot save {where}, a masked array. Use its filled(np.nan).")
    if not isinstance(value.dtype, np.dtype) or value.dtype.kind not in "biufcUMm":
        raise TypeError(
            f"Cannot save {where}, an array of {value.dtype}. Convert it to numbers or str."
        )
    if isinstance(value, jax.Array):
        kind = "jax-weak" if value.weak_type else "jax"
    else:
        kind = "numpy" if isinstance(value, np.ndarray) else "numpy-scalar"
    arrays.append(np.asarray(value))
    return {"array": len(arrays) - 1, "kind": kind}


def decode(node: Any, read_array: Callable[[int], np.ndarray]) -> Any:
    """The value of a JSON node."""
    match node:
        case list():
            return [decode(x, read_array) for x in node]
        case {"tuple": list(items)}:
            return tuple(decode(items, read_array))
        case {"dict": dict(items)}:
            return {key: decode(x, read_array) for key, x in items.items()}
        case {"float": str(text)}:
            return float(text)
        case {"array": int(index), "kind": "numpy"}:
            return read_array(index)
        case {"array": int(index), "kind": "numpy-scalar"}:
            return read_array(index)[()]
        case {"array": int(index), "kind": "jax" | "jax-weak" as kind}:
            return _on_device(read_array(index), weak=kind == "jax-weak")
        case {"class": "jax.random.key", "fields": {"data": data, "impl": str(kind)}}:
            return as_typed(decode(data, read_array), kind)
        case {"class": str(name), "fields": dict(fields)}:
            return _instance(name, decode({"dict": fields}, read_array))
        case dict():
            raise ValueError(f"unknown entry with keys {sorted(node)}")
    return node


def _on_device(array: np.ndarray, weak: bool) -> jax.Array:
    with np.errstate(over="ignore"):
        held = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
    if held.dtype != array.dtype and not np.array_equal(held, array, equal_nan=True):
        raise UnsupportedError(
            f"it holds {array.dtype} numbers, which JAX would round to {held.dtype}. First call "
            'jax.config.update("jax_enable_x64", True).'
        )
    if weak:
        # A term given as a Python number must go on adapting to the data's precision.
        return jnp.full(held.shape, held.dtype.type(0).item()).at[...].set(held)
    return jnp.asarray(held)


def _instance(name: str, values: dict[str, Any]) -> Any:
    if name not in CLASSES:
        raise UnsupportedError(f"it holds a {name}, which this release lacks. Upgrade kfjax.")
    fields = stored_fields(CLASSES[name])
    if unknown := sorted(values.keys() - fields.keys()):
        raise UnsupportedError(f"its {name} has {unknown}, unknown to this release. Upgrade kfjax.")
    # As when JAX rebuilds a pytree: constructors take other arguments than the fields.
    instance: Any = object.__new__(CLASSES[name])
    for key, field in fields.items():
        value = values.get(key, field.default)
        if value is dataclasses.MISSING:
            raise ValueError(f"{name} lacks its {key}")
        object.__setattr__(instance, field.name, value)
    return instance
