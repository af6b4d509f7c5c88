"""Loops over time: one scan, or with `Plan.early_exit` a diffuse loop and an ordinary one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from kfjax._algebra import products as la
from kfjax._algebra.products import Index
from kfjax._kernels import diffuse
from kfjax._kernels.stepper import observed_entries
from kfjax._kernels.steps import State
from kfjax._kernels.system import Plan, System


@dataclasses.dataclass(frozen=True)
class Window:
    """Some series of a (batch, T, ...) array, read a step at a time so that none is copied."""

    array: Array
    first: Index
    lanes: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the (T, ..., lanes) array that this stands for."""
        return (*self.array.shape[1:], self.lanes)

    def at(self, t: Index) -> Array:
        """Step t, with the series last."""
        own = self.array.shape[2:]
        corner = [jnp.asarray(i, jnp.int32) for i in (self.first, t, *[0] * len(own))]
        block = lax.dynamic_slice(
            self.array, corner, (self.lanes, 1, *own), allow_negative_indices=False
        )
        return jnp.moveaxis(block[:, 0], 0, -1)


class Tape(NamedTuple):
    """What a forward sweep recorded in its diffuse steps, [0, switch), and the later ones."""

    early: PyTree
    late: PyTree
    switch: Index
    stop: Index


def at_step(system: System, t: Index) -> System:
    """The system with each per-step array cut to step t."""
    streams: dict[str, Any] = system.streams()
    return system.replace(
        **{k: x.at(t) if isinstance(x, Window) else la.row(x, t) for k, x in streams.items()}
    )


def observed_lengths(system: System) -> Int[Array, " _lanes"]:
    """The number of steps up to each series' last observation."""
    system = system.replace(**{k: _constant(x) for k, x in system.streams().items()})

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t, lengths = carry
        seen = observed_entries(at_step(system, t - 1)).any(0)
        return t - 1, jnp.where(seen & (lengths == 0), t, lengths)

    start = (jnp.int32(system.y.shape[0]), jnp.zeros(system.lanes, jnp.int32))
    return lax.while_loop(lambda c: (c[0] > 0) & (c[1] == 0).any(), look, start)[1]


def _constant(stream: Any) -> Any:
    return stream if isinstance(stream, Window) else lax.stop_gradient(stream)


def _buffers(shapes: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)


def _write(buffers: PyTree, values: PyTree, t: Array) -> PyTree:
    return jax.tree.map(
        lambda buffer, x: lax.dynamic_update_index_in_dim(
            buffer, jnp.broadcast_to(x, buffer.shape[1:]), t, 0, allow_negative_indices=False
        ),
        buffers,
        values,
    )


def _scan(
    step: Callable[..., tuple[Any, Any]],
    carry: Any,
    system: System,
    plan: Plan,
    records: PyTree = None,
    reverse: bool = False,
) -> tuple[Any, Any]:
    def body(counted: tuple[Array, Any], items: Any) -> tuple[tuple[Array, Any], Any]:
        t, carry = counted
        carry, result = step(carry, t, system.replace(**items[0]), items[1])
        return (t - 1 if reverse else t + 1, carry), result

    # Recomputing a step is cheaper than storing its many intermediates for autodiff.
    loop: Any = jax.checkpoint(body, prevent_cse=False) if plan.differentiable else body
    first = jnp.int32(system.y.shape[0] - 1 if reverse else 0)
    (_, carry), results = lax.scan(
        loop, (first, carry), (system.streams(), records), reverse=reverse
    )
    return carry, results


def sweep_forward(
    step: Callable[[State, Any, Array, System], tuple[State, Any, PyTree, PyTree]],
    state: State,
    sums: Any,
    system: System,
    plan: Plan,
    lengths: Array | None = None,
) -> tuple[State, Any, PyTree, Tape]:
    """Run `step(state, sums, t, now) -> (state, sums, result, record)` over time.

    Results are stacked, and records go on the tape for `sweep_backward`. Steps beyond
    all `lengths` may be skipped.
    """
    length = system.y.shape[0]
    if not plan.early_exit:

        def scanned(carry: Any, t: Array, now: System, _: None) -> tuple[Any, Any]:
            state, sums, result, record = step(carry[0], carry[1], t, now)
            return (state, sums), (result, record)

        (state, sums), (results, records) = _scan(scanned, (state, sums), system, plan)
        return state, sums, results, Tape(records, None, length, length)

    stop = length if lengths is None else la.largest(lengths)

    def at(state: State, sums: Any, t: Array, y: Array) -> Any:
        return step(state, sums, t, at_step(system, t).replace(y=y))

    # Jitted so that asking for the shapes does not trace it twice.
    traced = jax.jit(at, inline=True)

    def body(loop: Any) -> Any:
        state, sums, t, y, results, records = loop
        state, sums, result, record = traced(state, sums, t, y)
        # Carrying the next row stops XLA from gathering it again for each of its uses.
        y = at_step(system, jnp.minimum(t + 1, length - 1)).y
        return state, sums, t + 1, y, _write(results, result, t), _write(records, record, t)

    def proceed(loop: Any) -> Array:
        factor, t = loop[0].diffuse, loop[2]
        return t < stop if factor is None else (t < stop) & diffuse.remains(factor).any()

    rest, early = [sums, jnp.int32(0), at_step(system, 0).y], None
    results, records = _buffers(traced.eval_shape(state, *rest)[2:], length)
    if state.diffuse is not None:
        loop: Any = (state, *rest, results, records)
        state, *rest, results, early = lax.while_loop(proceed, body, loop)
        records = _buffers(traced.eval_shape(state._replace(diffuse=None), *rest)[3], length)
    loop = (state._replace(diffuse=None), *rest, results, records)
    last, sums, _, _, results, late = lax.while_loop(proceed, body, loop)
    return last._replace(diffuse=state.diffuse), sums, results, Tape(early, late, rest[1], stop)


def sweep_backward(
    step: Callable[[Any, Array, System, PyTree], tuple[Any, PyTree]],
    carry: Any,
    widen: Callable[[Any], Any],
    tape: Tape,
    system: System,
    plan: Plan,
) -> tuple[Any, PyTree]:
    """Run `step(carry, t, now, record) -> (carry, result)` from the last step to the first.

    `widen` adds to the carry what the diffuse steps need.
    """
    if not plan.early_exit:
        carry = carry if system.diffuse is None else widen(carry)
        return _scan(step, carry, system, plan, tape.early, reverse=True)

    def at(carry: Any, t: Array, records: PyTree) -> tuple[Any, PyTree]:
        return step(carry, t, at_step(system, t), jax.tree.map(lambda x: la.row(x, t), records))

    traced = jax.jit(at, inline=True)

    def run(carry: Any, results: PyTree, records: PyTree, first: Index, stop: Index) -> Any:
        def body(loop: Any) -> Any:
            t = loop[0] - 1
            carry, result = traced(loop[1], t, records)
            return t, carry, _write(loop[2], result, t)

        start = (jnp.asarray(stop, jnp.int32), carry, results)
        return lax.while_loop(lambda loop: loop[0] > first, body, start)[1:]

    results = _buffers(traced.eval_shape(carry, jnp.int32(0), tape.late)[1], system.y.shape[0])
    carry, results = run(carry, results, tape.late, tape.switch, tape.stop)
    if system.diffuse is not None:
        carry, results = run(widen(carry), results, tape.early, 0, tape.switch)
    return carry, results
