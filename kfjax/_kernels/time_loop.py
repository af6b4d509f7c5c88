"""The one loop over time, which every kernel runs."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Index
from kfjax._algebra.target import is_for_gpu
from kfjax._kernels.packing import Packed
from kfjax._kernels.system import Lengths, Plan, System

Carry = TypeVar("Carry")
Body = Callable[[Carry, Array, System, PyTree], tuple[Carry, PyTree]]


@dataclasses.dataclass(frozen=True)
class Window:
    """Some series of a (batch, T, ...) array, read a step at a time so that none is copied."""

    array: Array
    first: Index
    lanes: int
    steps: range

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the (T, ..., lanes) array that this stands for."""
        return (len(self.steps), *self.array.shape[2:], self.lanes)

    def __getitem__(self, steps: slice) -> "Window":
        return dataclasses.replace(self, steps=self.steps[steps])

    def at(self, t: Index) -> Array:
        """Step t, with the series last."""
        own, t = self.array.shape[2:], t + self.steps.start if self.steps.start else t
        corner = [jnp.asarray(i, jnp.int32) for i in (self.first, t, *[0] * len(own))]
        block = lax.dynamic_slice(
            self.array, corner, (self.lanes, 1, *own), allow_negative_indices=False
        )
        return jnp.moveaxis(block[:, 0], 0, -1)


def _entry(stream: Array | Window, t: Index) -> Array:
    return stream.at(t) if isinstance(stream, Window) else la.row(stream, t)


def at_step(system: System, t: Index) -> System:
    """The system with each per-step array cut to step t."""
    return system.replace(**{name: _entry(x, t) for name, x in system.streams().items()})


def scan(
    body: Body[Carry],
    carry: Carry,
    system: System,
    plan: Plan,
    records: PyTree = None,
    *,
    reverse: bool = False,
    span: tuple[Index, Index] | None = None,
    proceed: Callable[[Carry, Array], Bool[Array, ""]] | None = None,
    into: Callable[[PyTree], PyTree] = lambda fresh: fresh,
) -> tuple[Carry, PyTree, Index]:
    """Run `body(carry, t, now, records[t]) -> (carry, output)`; also gives the t it stopped at.

    It is one `lax.scan`, unless the plan allows an early exit, or is for a GPU. Then it covers only
    the steps in `span`, and those only while `proceed(carry, t)`. The outputs are written `into`
    what that function makes of fresh arrays of zeros.
    """
    length = system.length
    if not (plan.early_exit or is_for_gpu()):

        def scanned(counted: tuple[Array, Carry], items: PyTree) -> tuple[tuple, PyTree]:
            t, carry = counted
            carry, output = body(carry, t, system.replace(**items[0]), items[1])
            return (t - 1 if reverse else t + 1, carry), output

        # Recomputing a step is cheaper than storing its many intermediates for autodiff.
        loop = jax.checkpoint(scanned, prevent_cse=False) if plan.differentiable else scanned
        start = (jnp.int32(length - 1 if reverse else 0), carry)
        (_, carry), outputs = loops.scan(
            loop, start, (system.streams(), records), system, reverse=reverse, unroll=1
        )
        return carry, outputs, 0 if reverse else length

    def at(carry: Carry, t: Array, y: Array) -> tuple[Carry, PyTree]:
        record = jax.tree.map(lambda x: la.row(x, t), records)
        record = record.unpacked() if isinstance(record, Packed) else record
        return body(carry, t, at_step(system, t).replace(y=y), record)

    def row(t: Array) -> Array:
        return _entry(system.y, jnp.clip(t, 0, length - 1))

    def write(buffer: Array, x: Array, t: Array) -> Array:
        x = jnp.broadcast_to(x, buffer.shape[1:])
        return lax.dynamic_update_index_in_dim(buffer, x, t, 0, allow_negative_indices=False)

    def advance(loop: tuple) -> tuple:
        carry, t, y, outputs = loop
        carry, output = traced(carry, t, y)
        following = t - 1 if reverse else t + 1
        # Carrying the next row stops XLA from gathering it again for each of its uses.
        return (
            carry,
            following,
            row(following),
            jax.tree.map(lambda old, x: write(old, x, t), outputs, output),
        )

    def goes_on(loop: tuple) -> Array:
        within = loop[1] >= first if reverse else loop[1] < stop
        return within if proceed is None else within & proceed(*loop[:2])

    first, stop = span or (0, system.stop)
    if not (plan.early_exit or isinstance(stop, int)):
        first, stop = 0, length
    t = jnp.asarray(stop - 1 if reverse else first, jnp.int32)
    traced = jax.jit(at, inline=True)  # so that asking for the shapes does not trace it twice
    shapes = traced.eval_shape(carry, t, row(t))[1]
    outputs = into(jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes))
    if not plan.early_exit:

        def counted(i: Array, loop: tuple) -> tuple:
            t = jnp.int32(stop - 1 - i if reverse else first + i)
            carry, _, _, outputs = advance((loop[0], t, _entry(system.y, t), loop[1]))
            return carry, outputs

        carry, outputs = lax.fori_loop(
            np.int32(0), np.int32(stop - first), counted, (carry, outputs)
        )
        return carry, outputs, first if reverse else stop
    carry, t, _, outputs = lax.while_loop(goes_on, advance, (carry, t, row(t), outputs))
    return carry, outputs, t


def observed_lengths(
    system: System,
    plan: Plan,
    counts: Callable[[System], Flags] = lambda now: now.observed().any(0),
) -> Lengths:
    """The number of steps up to each series' last one that `counts`: by default, with data."""
    if not plan.early_exit:
        seen = jax.vmap(lambda streams: counts(system.replace(**streams)))(system.streams())
        return la.largest(jnp.where(seen, la.positions(system.length) + 1, 0))

    def look(lengths: Lengths, t: Array, now: System, _: None) -> tuple[Lengths, None]:
        return jnp.where(counts(now) & (lengths == 0), t + 1, lengths), None

    unknown = jnp.zeros(system.cov_lanes, jnp.int32)
    return scan(look, unknown, system, plan, reverse=True, proceed=lambda x, _: (x == 0).any())[0]
