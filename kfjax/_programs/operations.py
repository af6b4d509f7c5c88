"""JAX's primitives in NumPy.

A rule gives a Python expression in {0}, {1}, ... for its operands, or a function of them.
"""

import functools
import importlib
import importlib.util
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

Operation = str | Callable[..., Any]
Shape = tuple[int, ...]

_OPERATORS = {
    **{"add": "+", "add_any": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"},
    **{"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="},
}
_FUNCTIONS = {
    **{name: name for name in "abs sign sqrt exp expm1 log log1p floor ceil square".split()},
    **{name: name for name in "sin cos tan sinh cosh tanh cbrt real imag".split()},
    **{f"a{name}": f"arc{name}" for name in "sin cos tan sinh cosh tanh tan2".split()},
    **{"max": "maximum", "min": "minimum", "rem": "fmod", "pow": "power", "is_finite": "isfinite"},
}
_REDUCTIONS = {
    **{"reduce_sum": np.add, "reduce_prod": np.multiply, "reduce_max": np.maximum},
    **{"reduce_min": np.minimum, "reduce_and": np.bitwise_and, "reduce_or": np.bitwise_or},
}
_SPECIAL = {
    **{"igamma": "gammainc", "igammac": "gammaincc", "regularized_incomplete_beta": "betainc"},
    **{"lgamma": "gammaln", "erf": "erf", "erfc": "erfc"},
}
UNCHANGED = frozenset({"stop_gradient", "copy", "optimization_barrier"})


class UnsupportedError(Exception):
    """The program does something that has no rule here."""


def _kind(step: JaxprEqn) -> str:
    """The name of the result's type."""
    return f"np.{np.dtype(step.outvars[0].aval.dtype).name}"  # type: ignore[attr-defined]


def shape_of(variable: Any) -> Shape:
    """Of a jaxpr's variable or literal."""
    return tuple(variable.aval.shape)


def elementwise(step: JaxprEqn) -> Operation | None:
    """The rule of a primitive whose operands may be left to broadcast; None for any other."""
    name, given = step.primitive.name, step.params
    if name in _OPERATORS:
        return f"{{0}} {_OPERATORS[name]} {{1}}"
    if name in _FUNCTIONS:
        return getattr(np, _FUNCTIONS[name])
    match name:
        case "neg" | "not":
            return "-{0}" if name == "neg" else "~{0}"
        case "div":
            return "({0} - np.fmod({0}, {1})) // {1}" if "int" in _kind(step) else "{0} / {1}"
        case "integer_pow":
            return f"{{0}} ** {given['y']}"
        case "rsqrt":
            return "1 / np.sqrt({0})"
        case "logistic":
            return "1 / (1 + np.exp(-{0}))"
        case "clamp":
            return "np.minimum(np.maximum({0}, {1}), {2})"
        case "convert_element_type":
            return f"{{0}}.astype({_kind(step)})"
        case "select_n" if step.invars[0].aval.dtype == bool:  # type: ignore[attr-defined]
            return "np.where({0}, {2}, {1})"
    return None


def _window(shape: Shape, sizes: Shape, first: int) -> str:
    """The index of a window that starts at operands `first`, ..., moved to lie within the shape."""
    parts = [
        ":"
        if size == whole
        else f"(i := min(max(int({{{first + axis}}}), 0), {whole - size})) : i + {size}"
        for axis, (whole, size) in enumerate(zip(shape, sizes, strict=True))
    ]
    return f"np.s_[{', '.join(parts) or '...'}]"


def _written(operand: np.ndarray, update: np.ndarray, index: tuple) -> np.ndarray:
    operand[index] = update
    return operand


def updated(step: JaxprEqn, in_place: bool) -> str:
    """The rule of `dynamic_update_slice`."""
    index = _window(shape_of(step.invars[0]), shape_of(step.invars[1]), 2)
    return f"written({'{0}' if in_place else 'np.array({0})'}, {{1}}, {index})"


NAMESPACE = {"np": np, "written": _written}


def _pad(step: JaxprEqn) -> Operation:
    before, after, config = (
        shape_of(step.invars[0]),
        shape_of(step.outvars[0]),
        step.params["padding_config"],
    )
    sizes = [
        size + max(-low, 0) + max(-high, 0)
        for size, (low, high, _) in zip(after, config, strict=True)
    ]
    inner = tuple(
        slice(max(low, 0), max(low, 0) + size * (gap + 1), gap + 1)
        for size, (low, _, gap) in zip(before, config, strict=True)
    )
    kept = tuple(
        slice(max(-x[0], 0), max(-x[0], 0) + n) for n, x in zip(after, config, strict=True)
    )

    def pad(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        whole = np.empty(sizes, x.dtype)
        whole.fill(value)
        whole[inner] = x
        return whole[kept]

    return pad


def _reduce(step: JaxprEqn) -> Operation:
    """The sum and the maxima that the kernels spell so as to keep XLA from its libraries."""
    body, axes = step.params["jaxpr"].jaxpr, step.params["dimensions"]
    match [inner.primitive.name for inner in body.eqns]:
        case ["neg", "sub", "neg"]:
            return f"np.add.reduce({{0}}, {axes}, {_kind(step)})"
        case ["gt", "select_n"]:
            return f"np.fmax.reduce({{0}}, {axes}, initial={{1}})"
    raise UnsupportedError("reduce")


def _product(step: JaxprEqn) -> Operation:
    (summed, batch), dtype = step.params["dimension_numbers"], step.outvars[0].aval.dtype  # type: ignore[attr-defined]
    shapes = [shape_of(x) for x in step.invars]
    own = [[i for i in range(len(shapes[k])) if i not in (*summed[k], *batch[k])] for k in (0, 1)]
    groups = (batch[0], own[0], summed[0]), (batch[1], summed[1], own[1])
    orders = [[i for group in side for i in group] for side in groups]
    sizes = [[math.prod(shapes[k][i] for i in group) for group in groups[k]] for k in (0, 1)]

    def product(*operands: np.ndarray) -> np.ndarray:
        a, b = (x.transpose(orders[k]).reshape(sizes[k]) for k, x in enumerate(operands))
        return (a @ b).reshape(shape_of(step.outvars[0])).astype(dtype, copy=False)

    return product


def places(step: JaxprEqn) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """For a gather or a scatter: from its indices, each entry's flat place, and if it is inside."""
    numbers, shape = step.params["dimension_numbers"], shape_of(step.invars[0])
    window_axes, collapsed, indexed, batched, index_batched = numbers
    moved = shape_of(step.outvars[0] if step.primitive.name == "gather" else step.invars[2])
    kept = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batched)]
    others = [axis for axis in range(len(moved)) if axis not in window_axes]
    along = dict(zip(kept, window_axes, strict=True))
    sizes = {axis: moved[own] for axis, own in along.items()}
    along |= {axis: others[own] for axis, own in zip(batched, index_batched, strict=True)}
    grids, strides = np.indices(moved, sparse=True), np.cumprod((*shape[1:], 1)[::-1])[::-1]
    offsets = sum((grids[own] * strides[axis] for axis, own in along.items()), np.zeros(moved, int))

    def find(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat, inside = offsets, np.ones(moved, bool)
        for j, axis in enumerate(indexed):
            start = np.expand_dims(indices[..., j], window_axes).astype(int)
            nearest = np.clip(start, 0, shape[axis] - sizes.get(axis, 1))
            flat, inside = flat + nearest * strides[axis], inside & (start == nearest)
        return flat, inside

    return find


def _scatter(step: JaxprEqn) -> Operation:
    clips, adds = step.params["mode"].name == "CLIP", step.primitive.name != "scatter"

    def scatter(operand: np.ndarray, found: tuple, updates: np.ndarray) -> np.ndarray:
        flat, kept = np.array(operand).ravel(), found[1] | clips
        (np.add.at if adds else np.put)(flat, np.asarray(found[0])[kept], np.asarray(updates)[kept])  # type: ignore[operator]
        return flat.reshape(operand.shape)

    return scatter


def _gather(step: JaxprEqn) -> Operation:
    if step.params["mode"].name != "FILL_OR_DROP":
        return "{0}.take({1}[0])"
    fill = np.array(step.params["fill_value"]).astype(step.outvars[0].aval.dtype)  # type: ignore[attr-defined]
    return lambda operand, found: np.where(found[1], operand.take(found[0]), fill)


def _sort(step: JaxprEqn) -> Operation:
    axis, count = step.params["dimension"], step.params["num_keys"]

    def sort(*operands: np.ndarray) -> Sequence[np.ndarray]:
        order = np.lexsort(operands[:count][::-1], axis)
        return [np.take_along_axis(x, order, axis) for x in operands]

    return sort


def _eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    finite = np.isfinite(matrices).all((-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, matrices, 0))
    return np.where(finite, vectors, np.nan), np.where(finite[..., 0], values, np.nan)


def structural(step: JaxprEqn) -> Operation:
    """The rule of a primitive whose operands have their full shapes."""
    name, given, shape = step.primitive.name, step.params, shape_of(step.outvars[0])
    if name in _REDUCTIONS:
        axes = tuple(map(int, given["axes"]))
        return f"np.{_REDUCTIONS[name].__name__}.reduce({{0}}, {axes}, {_kind(step)})"
    match name:
        case "reshape" | "squeeze" if given.get("dimensions") is None or name == "squeeze":
            return f"{{0}}.reshape({shape})" + "[()]" * (not shape)
        case "transpose":
            return f"{{0}}.transpose({tuple(map(int, given['permutation']))})"
        case "slice":
            bounds = (
                given["start_indices"],
                given["limit_indices"],
                given["strides"] or [1] * len(shape),
            )
            index = ", ".join(f"{a}:{b}:{c}" for a, b, c in zip(*bounds, strict=True))
            return f"{{0}}[{index or '()'}]"
        case "dynamic_slice":
            return f"{{0}}[{_window(shape_of(step.invars[0]), shape, 1)}]"
        case "dynamic_update_slice":
            return updated(step, False)
        case "rev":
            return f"np.flip({{0}}, {tuple(map(int, given['dimensions']))})"
        case "concatenate" | "stack":
            operands = "".join(f"{{{i}}}, " for i in range(len(step.invars)))
            return f"np.{name}(({operands}), {given.get('dimension', given.get('axis'))})"
        case "split":
            return f"np.split({{0}}, {np.cumsum(given['sizes'])[:-1].tolist()}, {given['axis']})"
        case "unstack":
            return f"np.moveaxis({{0}}, {given['axis']}, 0)"
        case "tile":
            return f"np.tile({{0}}, {tuple(map(int, given['reps']))})"
        case "iota":
            return f"np.indices({shape}, {_kind(step)})[{given['dimension']}]"
        case "argmax" | "argmin":
            return f"{{0}}.{name}({given['axes'][0]}).astype({_kind(step)})"
        case "cumsum" if not given["reverse"]:
            return f"{{0}}.cumsum({given['axis']}, {_kind(step)})"
        case "fft" if (
            given["fft_type"].name in ("RFFT", "IRFFT") and len(given["fft_lengths"]) == 1
        ):
            return functools.partial(
                getattr(np.fft, given["fft_type"].name.lower()), n=given["fft_lengths"][0]
            )
        case "platform_index":
            platforms = enumerate(given["platforms"])
            return f"np.int32({next(i for i, x in platforms if x is None or 'cpu' in x)})"
        case _ if name in _SPECIAL and importlib.util.find_spec("scipy"):  # as JAX has it
            special = getattr(importlib.import_module("scipy.special"), _SPECIAL[name])
            return lambda *x: special(*x).astype(x[0].dtype)
        case "eigh":
            return _eigh
    makers = {"pad": _pad, "reduce": _reduce, "dot_general": _product, "sort": _sort}
    makers |= {"gather": _gather, "scatter": _scatter, "scatter-add": _scatter}
    if name not in makers:
        raise UnsupportedError(name)
    return makers[name](step)
