"""Kernels under JAX's transforms.

From the outside in: the log-likelihood's derivative is the hand-written gradient; any
other derivative is autodiff of the plain scan; `vmap` joins the batch; and the platform
picks the layout.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, PyTree

from kfjax._batch.devices import on_each_device, series_devices
from kfjax._batch.memory import require_memory
from kfjax._batch.tiles import run_tiles, run_whole
from kfjax._kernels.kernel import Answer, Kernel, Outcome
from kfjax._kernels.likelihood import LogLikelihood
from kfjax._kernels.parallel import Parallel
from kfjax._kernels.score import Score
from kfjax._kernels.system import Plan, System


def either(chosen: Bool[Array, "..."], first: PyTree, second: PyTree) -> PyTree:
    """Series by series, the `first` of two batch-first results where `chosen` holds."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(chosen, range(chosen.ndim, a.ndim)), a, b),
        first,
        second,
    )


@functools.partial(jax.jit, static_argnums=(0, 2))
def _on_platform(kernel: Kernel, system: System, plan: Plan) -> Answer:
    if (devices := series_devices()) > 1 and system.batch_size % devices == 0:
        return on_each_device(lambda own: _on_platform(kernel, own, plan), system)

    def launch(kernel: Kernel, system: System = system) -> Answer:
        return lax.platform_dependent(
            system,
            cpu=lambda system: run_tiles(kernel, system, plan),
            default=lambda system: run_whole(kernel, system, plan),
        )

    if plan.parallel and system.y.shape[1] > 1:
        (results, trusted), outcome = run_whole(Parallel(kernel), system, plan)
        quick = results, outcome
    elif (found := kernel.shortcut(system, launch)) is not None:
        quick, trusted = found
    else:
        return launch(kernel)
    return lax.cond(trusted.all(), lambda: quick, lambda: either(trusted, quick, launch(kernel)))


def _joining_vmap(kernel: Kernel, system: System, plan: Plan) -> Answer:
    call = custom_vmap(lambda system: _on_platform(kernel, system, plan))

    @call.def_vmap
    def join(outer: int, mapped: list[System], system: System) -> tuple[PyTree, PyTree]:
        system = jax.tree.map(lambda x, is_mapped: x if is_mapped else x[None], system, mapped[0])
        inner = max(x.shape[1] for x in jax.tree.leaves(system))

        def flatten(x: Array) -> Array:
            if x.shape[:2] != (1, 1):
                x = jnp.broadcast_to(x, (outer, inner, *x.shape[2:]))
            return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])

        results = run(kernel, jax.tree.map(flatten, system), plan)
        kept = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(results))
        require_memory("A vmapped call", outer * inner, kept // (outer * inner))
        results = jax.tree.map(lambda x: x.reshape(outer, inner, *x.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return call(system)


def _live(tangent: System) -> dict[str, Array]:
    return {k: v for k, v in tangent.arrays().items() if not isinstance(v, SymbolicZero)}


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 2))
def run(kernel: Kernel, system: System, plan: Plan) -> Answer:
    """A kernel's answer for a batch-first system, batch first."""
    return _joining_vmap(kernel, system, plan)


@functools.partial(run.defjvp, symbolic_zeros=True)
def _run_jvp(
    kernel: Kernel, plan: Plan, primals: tuple[System], tangents: tuple[System]
) -> tuple[Answer, Answer]:
    (system,), live = primals, _live(tangents[0])
    if isinstance(kernel, LogLikelihood) and system.approximation is None:
        return _by_score(system, live, dataclasses.replace(plan, parallel=False))
    plain = functools.partial(run_whole, plan=dataclasses.replace(plan, differentiable=True))
    _, tangent = jax.jvp(
        lambda arrays: kernel.for_autodiff(system.replace(**arrays), plain),
        ({name: system.arrays()[name] for name in live},),
        (live,),
    )
    return run(kernel, system, plan), tangent


def _by_score(system: System, live: dict[str, Array], plan: Plan) -> tuple[Answer, Answer]:
    found, outcome = run(Score(frozenset(live) - {"diffuse"}), system, plan)
    value = outcome.log_likelihood
    tangent = jnp.zeros_like(value)
    for name, gradient in found.gradients.items():
        own_axes = tuple(range(1, gradient.ndim))
        # A failed series must not spoil the gradient of a term that it shares with others.
        gradient = jnp.where(jnp.expand_dims(jnp.isfinite(value), own_axes), gradient, 0)
        tangent += jnp.sum(gradient * live[name], own_axes)
    return (None, outcome), (None, Outcome(tangent))
