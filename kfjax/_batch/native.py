"""Asks XLA to compile a whole CPU kernel into one native loop nest.

Its runtime otherwise dispatches each small operation, which costs more than the arithmetic. Such
a function cannot call a library, so sums and products in it, a user's or autodiff's too, are
written out as loops. One that needs a library all the same, say for LAPACK, is compiled as usual.
"""

import functools
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array, PyTree

from kfjax._algebra import products as la
from kfjax._algebra.arctangent import arctan2
from kfjax._algebra.target import Target, target
from kfjax._programs.keys import as_plain
from kfjax._programs.program import IS_TESTED_JAX

_NEED_NO_LIBRARY = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atanh bitcast_convert_type broadcast_in_dim
    ceil checkpoint clamp closed_call concatenate cond convert_element_type copy cos cosh
    custom_jvp_call custom_vjp_call div dynamic_slice dynamic_update_slice eq erf exp exp2 expm1
    floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg
    not optimization_barrier or pad platform_index pow reduce reduce_and reduce_or rem remat2
    reshape rev round rsqrt scan select_n shift_left shift_right_logical sign sin sinh slice split
    sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
""".split()
)
# The package's own primitives, each with a function that gives the program it stands for.
EXPANSIONS: dict[str, Callable[[JaxprEqn], ClosedJaxpr]] = {}


class _NeedsLibraryError(Exception):
    pass


def _sum(x: Array, *, axes: tuple[int, ...], **_: object) -> Array:
    return functools.reduce(la.total, sorted(axes, reverse=True), x)


def _extreme(is_better: Callable, x: Array, *, axes: tuple[int, ...], **_: object) -> Array:
    limits = jnp.iinfo(x.dtype) if jnp.issubdtype(x.dtype, jnp.integer) else None
    ends = (-np.inf, np.inf) if limits is None else (limits.min, limits.max)
    worst = np.array(ends[is_better is lax.lt], x.dtype)
    return lax.reduce(x, worst, lambda a, b: lax.select(is_better(a, b) | (a != a), a, b), axes)


def _product(a: Array, b: Array, *, dimension_numbers: tuple, **_: object) -> Array:
    """`lax.dot_general`, as a product of arrays laid out (summed, batch, a's own, b's own)."""
    (summed, _), (batch, _) = dimension_numbers
    shared = len(summed) + len(batch)
    a, b = (
        jnp.moveaxis(x, (*first, *second), tuple(range(shared)))
        for x, first, second in zip((a, b), *dimension_numbers, strict=True)
    )
    left = jnp.expand_dims(a, range(a.ndim, a.ndim + b.ndim - shared))
    return _sum(left * jnp.expand_dims(b, range(shared, a.ndim)), axes=tuple(range(len(summed))))


_AS_LOOPS: dict[str, Callable[..., Array]] = {
    "reduce_sum": _sum,
    "reduce_max": functools.partial(_extreme, lax.gt),
    "reduce_min": functools.partial(_extreme, lax.lt),
    "dot_general": _product,
    "atan2": lambda y, x: arctan2(*jnp.broadcast_arrays(y, x)),
}


def _as_call(step: JaxprEqn, function: Callable[..., PyTree]) -> JaxprEqn:
    (call,) = jax.make_jaxpr(jax.jit(function))(*(x.aval for x in step.invars)).eqns
    return step.replace(primitive=call.primitive, params=call.params)


def _without_libraries(program: Jaxpr) -> Jaxpr:
    """The same program with `_AS_LOOPS` in place; unchanged if it has none of those."""

    def inside(value: object) -> object:
        if isinstance(value, Jaxpr):
            return _without_libraries(value)
        if isinstance(value, ClosedJaxpr):
            body = _without_libraries(value.jaxpr)
            return value if body is value.jaxpr else ClosedJaxpr(body, value.consts)
        if type(value) is tuple and any(isinstance(x, Jaxpr | ClosedJaxpr) for x in value):
            parts = tuple(map(inside, value))
            return value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
        return value

    def rewritten(step: JaxprEqn) -> JaxprEqn:
        if (rule := _AS_LOOPS.get(step.primitive.name)) is not None:
            dtype = jnp.result_type(step.outvars[0].aval)
            return _as_call(step, lambda *x: rule(*(a.astype(dtype) for a in x), **step.params))
        if (expand := EXPANSIONS.get(step.primitive.name)) is not None:
            return rewritten(_as_call(step, jaxpr_as_fun(expand(step))))
        if step.primitive.name not in _NEED_NO_LIBRARY:
            raise _NeedsLibraryError(step.primitive.name)
        params = {name: inside(value) for name, value in step.params.items()}
        is_same = all(params[name] is value for name, value in step.params.items())
        return step if is_same else step.replace(params=params)

    steps = list(map(rewritten, program.eqns))
    is_same = all(a is b for a, b in zip(steps, program.eqns, strict=True))
    return program if is_same else program.replace(eqns=steps)


def zero_reading(tree: PyTree) -> Array:
    """Zero, from every array, for a function that might not read them all."""
    corners = [x[(0,) * x.ndim] for x in map(as_plain, jax.tree.leaves(tree)) if x.size]
    return jnp.minimum(sum((x > jnp.zeros_like(x)).astype(jnp.int32) for x in corners), 0)


def as_one_function(function: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    """`function(argument)`, which must read every array in `argument`: XLA aborts otherwise.

    The hint is the one XLA puts on its own small loops. It is no stable interface, so it is
    given only to the versions of JAX that it was tested with.
    """
    is_tested = "1" if IS_TESTED_JAX else "0"
    if os.environ.get("KFJAX_ONE_FUNCTION", is_tested) == "0":
        return function(argument)
    with target(Target.ONE_FUNCTION):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    try:
        program = _without_libraries(traced.jaxpr)
    except _NeedsLibraryError:
        leaves = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(argument))
    else:
        whole = jax.jit(lambda leaves: jax.core.eval_jaxpr(program, traced.consts, *leaves))
        # XLA would move a constant argument inside, which also leaves that argument unused.
        leaves = whole(lax.optimization_barrier(jax.tree.leaves(argument)))
        leaves = [
            set_xla_metadata(x, xla_cpu_small_call="true", inlineable="false") for x in leaves
        ]
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
