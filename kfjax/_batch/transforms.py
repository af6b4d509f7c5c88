"""Kernels under JAX's transforms.

A kernel's call is one primitive, so that it needs one rule for each. `vmap` joins the batch.
The log-likelihood's derivative is `Score`; that of a kernel with a reverse pass of its own is a
second, linear call, which transposes to that pass; any other is autodiff of the plain scan.
`routes` chooses the layout last, when the platform and the devices are known.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from kfjax._algebra.loops import varying_as
from kfjax._algebra.products import common_size
from kfjax._batch.devices import on_each_device, series_devices
from kfjax._batch.memory import require_memory
from kfjax._batch.native import EXPANSIONS
from kfjax._batch.routes import (
    TANGENT,
    Tangent,
    either,
    needs_float64,
    plain_launch,
    precisely,
    precision_for,
    tangents_of,
)
from kfjax._batch.tiles import Arrangement
from kfjax._kernels.derivatives.gradients import GradientKernel
from kfjax._kernels.derivatives.pullbacks import has_pullback, pullback
from kfjax._kernels.derivatives.score import Score
from kfjax._kernels.filtering.likelihood import LogLikelihood
from kfjax._kernels.kernel import Answer, Kernel, Outcome
from kfjax._kernels.shortcuts.differenced import DifferencedLikelihood, DifferencedScore
from kfjax._kernels.system import Plan, System
from kfjax._programs import progress
from kfjax._programs.debugging import without_debugging
from kfjax._programs.program import IS_TESTED_JAX

_Arrays = dict[str, Array]


class _Job(NamedTuple):
    """All that is static about a call of the primitive."""

    kernel: Kernel
    plan: Plan
    system: PyTreeDef
    answer: PyTreeDef
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # of one series' answer
    unused: frozenset[int] = frozenset()  # the results that the caller never reads


_call = Primitive("kalman_kernel")
_call.multiple_results = True


def _bind(kernel: Kernel, system: System, plan: Plan, like: Answer) -> Answer:
    # A model's functions were traced for the types that their extras have.
    kept = {} if system.approximation is None else system.extras
    system = varying_as(system, ()).replace(**kept)
    (arrays, structure), (results, answer) = map(jax.tree.flatten, (system, like))
    shapes = tuple(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in results)
    job = _Job(kernel, plan, structure, answer, shapes)
    return jax.tree.unflatten(answer, _call.bind(*arrays, job=job))


def run(kernel: Kernel, system: System, plan: Plan) -> Answer:
    """A kernel's answer for a batch-first system, batch first."""
    if (devices := series_devices()) > 1 and system.batch_size % devices == 0:
        return on_each_device(lambda own: run(kernel, own, plan), system)
    blank = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), system)
    if isinstance(kernel, LogLikelihood) and system.approximation is None:
        # Known without a trace, which would be wasted if only the gradient is wanted.
        return _bind(
            kernel, system, plan, (None, Outcome(jax.ShapeDtypeStruct((1,), blank.y.dtype)))
        )
    # The likely layout, so that it is found traced already when it is run.
    layout: Arrangement = "tiles" if jax.default_backend() == "cpu" else "gpu"
    with precision_for(is_wide := needs_float64(kernel, system, plan)):
        like = jax.eval_shape(lambda x: precisely(kernel, x, plan, layout, is_wide), blank)
    return _bind(kernel, system, plan, like)


@functools.partial(jax.jit, static_argnames="job")
def _compiled(*arrays: Array, job: _Job) -> list[Array]:
    progress.note_compiling()
    return _call.bind(*arrays, job=job)


@_call.def_impl
def _eagerly(*arrays: Array, job: _Job) -> list[Array]:
    with without_debugging():
        return _compiled(*arrays, job=job)


def _alike(
    array: jax.core.ShapedArray, shape: Sequence[int], dtype: jnp.dtype
) -> jax.core.ShapedArray:
    sharding = array.sharding.update(spec=PartitionSpec())
    return array.update(shape=tuple(shape), dtype=dtype, weak_type=False, sharding=sharding)


@_call.def_abstract_eval
def _shapes(*arrays: jax.core.ShapedArray, job: _Job) -> list[jax.core.ShapedArray]:
    size = common_size(x.shape[0] for x in arrays)
    return [_alike(arrays[0], (size, *x.shape), x.dtype) for x in job.shapes]


def _lower(
    platform: str | None, context: mlir.LoweringRuleContext, *values: object, job: _Job
) -> Sequence:
    # JAX cannot switch precision in a program that has symbolic sizes.
    on_cpu, has_float64 = platform == "cpu", platform != "tpu" and not context.dim_var_values
    # XLA cannot partition a tile's loop among devices, so they each need their own series.
    devices = context.module_context.axis_context
    if isinstance(devices, mlir.SPMDAxisContext):
        is_own = set(devices.mesh.axis_names) == set(devices.manual_axes)
    else:
        is_own = getattr(devices, "num_devices", None) == 1

    layout: Arrangement = "tiles" if on_cpu and is_own else "gpu" if is_own else "whole"
    blank = jax.tree.unflatten(job.system, context.avals_in)
    is_wide = has_float64 and needs_float64(job.kernel, blank, job.plan)

    def answer(*arrays: Array) -> list[Array]:
        system = jax.tree.unflatten(job.system, arrays)
        is_special = isinstance(job.kernel, GradientKernel) or job.kernel.needs_float64
        unused = (
            job.unused
            if layout == "tiles" and not (job.plan.parallel or is_special)
            else frozenset()
        )
        used = iter(
            jax.tree.leaves(precisely(job.kernel, system, job.plan, layout, is_wide, unused))
        )
        return [
            jnp.zeros((system.batch_size, *x.shape), x.dtype) if i in unused else next(used)
            for i, x in enumerate(job.shapes)
        ]

    # Inside `shard_map`, the loops' constants need not vary among devices as their data do.
    typed = cast(Sequence[jax.core.ShapedArray], context.avals_in)
    plain = [jax.core.ShapedArray(x.shape, x.dtype) for x in typed]
    context = context.replace(avals_in=plain)
    with precision_for(is_wide):
        return mlir.lower_fun(answer)(context, *values)


for _platform in (None, "cpu", "tpu"):
    mlir.register_lowering(_call, functools.partial(_lower, _platform), platform=_platform)


def _expanded(step: JaxprEqn) -> ClosedJaxpr:
    """The call's own program, for a larger one that is compiled as one function."""
    job, typed = step.params["job"], cast(list[jax.core.ShapedArray], [x.aval for x in step.invars])
    is_wide = needs_float64(job.kernel, jax.tree.unflatten(job.system, typed), job.plan)

    def answer(*arrays: Array) -> list[Array]:
        system = jax.tree.unflatten(job.system, arrays)
        return jax.tree.leaves(precisely(job.kernel, system, job.plan, "one tile", is_wide))

    with precision_for(is_wide):
        return jax.make_jaxpr(answer)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in typed))


EXPANSIONS[_call.name] = _expanded


def _unused_results(used: list[bool], job: _Job) -> frozenset[int]:
    verdict = jax.tree.unflatten(job.answer, range(len(used)))[1].log_likelihood  # on a shortcut
    unused = frozenset(i for i, is_used in enumerate(used) if not is_used) - {verdict}
    # Results with no time axis would not repay another trace.
    return frozenset() if not any(job.shapes[i].shape for i in unused) else unused


def _note_unused(used: list[bool], *others: JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """XLA cannot see into a native function, so it is told what nothing reads."""
    step = others[-1]  # newer versions of JAX pass another argument before it
    if not any(used):
        return [False] * len(step.invars), None
    job = step.params["job"]
    job = job._replace(unused=_unused_results(used, job))
    return [True] * len(step.invars), step.replace(params={"job": job})


if IS_TESTED_JAX:  # the rule only saves time, and its interface is not stable
    from jax.interpreters import partial_eval

    partial_eval.dce_rules[_call] = _note_unused


def _join_vmap(arrays: Sequence[Array], axes: Sequence[int | None], *, job: _Job) -> tuple:
    mapped = [
        x[None] if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(arrays, axes, strict=True)
    ]
    outer = next(x.shape[0] for x, i in zip(mapped, axes, strict=True) if i is not None)
    inner = common_size(x.shape[1] for x in mapped)

    def flatten(x: Array) -> Array:
        if x.shape[:2] != (1, 1):
            x = jnp.broadcast_to(x, (outer, inner, *x.shape[2:]))
        return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])

    kept = sum(x.size * x.dtype.itemsize for x in job.shapes)
    require_memory("A vmapped call", outer * inner, kept)
    if outer != 0:
        results = _call.bind(*map(flatten, mapped), job=job)
    else:
        results = [jnp.zeros((0, *x.shape), x.dtype) for x in job.shapes]
    return [x.reshape(outer, inner, *x.shape[1:]) for x in results], [0] * len(results)


batching.primitive_batchers[_call] = _join_vmap


def _scores(
    kernel: Kernel, system: System, names: frozenset[str], plan: Plan
) -> tuple[_Arrays, Outcome]:
    """The gradient of that kernel's log-likelihood."""
    score = (
        DifferencedScore(names, form=kernel.form)
        if isinstance(kernel, DifferencedLikelihood)
        else Score(names)
    )
    found, outcome = run(score, system, dataclasses.replace(plan, parallel=False))
    return _where_valid(found.gradients, outcome), outcome


def _where_valid(gradients: _Arrays, outcome: Outcome) -> _Arrays:
    """A failed series must not spoil the gradient of a term that it shares with others."""
    nothing = jax.tree.map(jnp.zeros_like, gradients)
    return either(jnp.isfinite(outcome.log_likelihood), gradients, nothing)


def _finite_variances_only(x: Array, tangent: Array) -> Array:
    """An infinite variance stays so. A mean is not read, so that it need not be computed."""
    return jnp.where(jnp.isinf(x), 0, tangent) if x.ndim == 4 else tangent


def _jvp(arrays: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, job: _Job) -> tuple:
    kernel, plan = job.kernel, job.plan
    system, given = (jax.tree.unflatten(job.system, x) for x in (arrays, tangents))
    live = {name: x for name, x in given.arrays().items() if not isinstance(x, ad.Zero)}
    # The columns of a diffuse start are constants, but for a filter that finds them itself.
    wanted = {name: x for name, x in live.items() if name != "diffuse"}
    tangent: Answer
    if isinstance(kernel, LogLikelihood) and system.approximation is None:
        gradients, outcome = _scores(kernel, system, frozenset(wanted), plan)
        terms = [jnp.sum(x * live[k], tuple(range(1, x.ndim))) for k, x in gradients.items()]
        return [outcome.log_likelihood], [sum(terms, jnp.zeros_like(outcome.log_likelihood))]

    if isinstance(kernel, DifferencedScore):  # the gradient must go where its derivative will
        job = job._replace(plan=dataclasses.replace(plan, shortcut="never"))
    results = _call.bind(*arrays, job=job)
    answer = jax.tree.unflatten(job.answer, results)
    if has_pullback(kernel) and system.approximation is None:
        extended = system.replace(**{TANGENT + name: x for name, x in wanted.items()})
        like = answer[0], Outcome(answer[1].log_likelihood)
        moved, outcome = _bind(Tangent(kernel), extended, plan, like)
        if system.diffuse is not None:
            moved = jax.tree.map(_finite_variances_only, answer[0], moved)
        tangent = moved, answer[1]._replace(log_likelihood=outcome.log_likelihood)
    else:
        tangent = tangents_of(kernel, system, live, plain_launch(plan))
    return results, [
        dx if jnp.issubdtype(x.dtype, jnp.floating) else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x, dx in zip(results, jax.tree.leaves(tangent), strict=True)
    ]


ad.primitive_jvps[_call] = _jvp


def _transpose(
    cotangents: Sequence[Array | ad.Zero], *arrays: Array, job: _Job
) -> list[Array | None]:
    assert isinstance(job.kernel, Tangent)
    plan, extended = (
        dataclasses.replace(job.plan, parallel=False),
        jax.tree.unflatten(job.system, arrays),
    )
    system, tangents = Tangent.split(extended)
    wanted = {name: x.aval for name, x in tangents.items() if ad.is_undefined_primal(x)}
    given = [None if isinstance(x, ad.Zero) else x for x in cotangents]
    of_results, (of_value, *_) = jax.tree.unflatten(job.answer, given)

    parts = []
    if jax.tree.leaves(of_results):
        found, outcome = run(
            *pullback(job.kernel.kernel, system, of_results, frozenset(wanted)), plan
        )
        parts.append(_where_valid(found.gradients, outcome))
    if of_value is not None:
        scores = _scores(job.kernel.kernel, system, frozenset(wanted), plan)[0]
        parts.append(
            {k: x * jnp.expand_dims(of_value, range(1, x.ndim)) for k, x in scores.items()}
        )
    gradients = {}
    for name, like in wanted.items() if parts else ():
        # A forecast's pass has gaps after the data.
        total = functools.reduce(jnp.add, (part[name][:, : like.shape[1]] for part in parts))
        gradients[TANGENT + name] = total.sum(0, keepdims=True) if like.shape[0] == 1 else total
    names = jax.tree.leaves(extended.replace(**{name: name for name in extended.arrays()}))
    return [gradients.get(name) for name in names]


ad.primitive_transposes[_call] = _transpose
