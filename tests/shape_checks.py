"""A type checker for jaxtyping's import hook, which checks arrays' shapes and nothing else.

Other arguments are left to kfjax's own checks, whose messages are tested.
"""

import functools
import inspect
import types
import typing

import jax
import numpy as np
from jaxtyping import AbstractArray


def _array_type(annotation):
    """The jaxtyping annotation in `X` or `X | None`, if it is one."""
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    kinds = set(typing.get_args(annotation)) - {type(None)} if is_union else {annotation}
    kind = kinds.pop()
    return kind if not kinds and inspect.isclass(kind) and issubclass(kind, AbstractArray) else None


def _check(value, kind, where):
    if isinstance(value, np.ndarray):  # a constant, which JAX takes as it would its own
        kind = kind.dtype[np.ndarray, kind.dim_str]
    if isinstance(value, jax.Array | np.ndarray) and not isinstance(value, kind):
        raise TypeError(f"{where} is {value.dtype}{list(value.shape)}, not {kind.__name__}")


def checked(function):
    signature = inspect.signature(function)
    given = {name: p.annotation for name, p in signature.parameters.items()}
    given["return"] = signature.return_annotation
    kinds = {name: kind for name, x in given.items() if (kind := _array_type(x))}
    if not kinds:
        return function

    @functools.wraps(function)
    def wrapper(*arguments, **options):
        values = dict(zip(given, arguments, strict=False)) | options
        values["return"] = function(*arguments, **options)
        for name in filter(values.__contains__, kinds):
            _check(values[name], kinds[name], f"{name} of {function.__qualname__}")
        return values["return"]

    return wrapper
