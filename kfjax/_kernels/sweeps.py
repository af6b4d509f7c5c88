"""The loops over time. `scan` is the only one; `forward` and `backward` add the diffuse phase."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Index, Matrix
from kfjax._kernels.diffuse import augmented
from kfjax._kernels.filtering.state import State, collapsed, may_collapse
from kfjax._kernels.filtering.stepper import Lengths, Stepper, observed_entries
from kfjax._kernels.packing import Packed
from kfjax._kernels.system import Plan, System

Carry = TypeVar("Carry")
Sums = TypeVar("Sums")
# A collapse doubles the code, and at best halves the time. It repays that in a series of this many
# steps for each diffuse state, or in a job of this many multiplications.
_LONG_SERIES, LARGE_JOB = 16, 5e9
_SPARE_STEPS = 4  # in a hopeful plan, beyond two for each diffuse state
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
    if not (plan.early_exit or loops.is_unrolling()):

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
    counts: Callable[[System], Flags] = lambda now: observed_entries(now).any(0),
) -> Lengths:
    """The number of steps up to each series' last one that `counts`: by default, with data."""
    if not plan.early_exit:
        seen = jax.vmap(lambda streams: counts(system.replace(**streams)))(system.streams())
        return la.largest(jnp.where(seen, la.positions(system.length) + 1, 0))

    def look(lengths: Lengths, t: Array, now: System, _: None) -> tuple[Lengths, None]:
        return jnp.where(counts(now) & (lengths == 0), t + 1, lengths), None

    unknown = jnp.zeros(system.lanes, jnp.int32)
    return scan(look, unknown, system, plan, reverse=True, proceed=lambda x, _: (x == 0).any())[0]


class Tape(NamedTuple):
    """What a forward sweep recorded in its diffuse steps, [0, switch), and the later ones."""

    early: PyTree
    late: PyTree
    switch: Index
    stop: Index
    before_collapse: State | None = None
    factor: Matrix | None = None  # see `state.collapsed`


def _voided(state: State, is_sound: Flags) -> State:
    """The state, with a log-likelihood of NaN in the other lanes."""
    assert state.information is not None
    estimate = state.information.estimate
    value = jnp.where(is_sound, estimate.log_likelihood, jnp.nan)
    return state._replace(
        information=state.information._replace(estimate=estimate._replace(log_likelihood=value))
    )


def forward(
    step: Callable[[State, Sums, Array, System], tuple[State, Sums, PyTree, PyTree]],
    state: State,
    sums: Sums,
    stepper: Stepper,
    lengths: Lengths | None = None,
    *,
    system: System | None = None,
    collapse: bool = True,
    on_collapse: Callable[[Callable[[State], State], State, Sums], Sums] | None = None,
    finish: Callable[[State, Sums, Index, Index], tuple[State, Sums]] | None = None,
) -> tuple[State, Sums, PyTree, Tape]:
    """Run `step(state, sums, t, now) -> (state, sums, result, record)` over time.

    Results are stacked, and records go on the tape for `backward`. Where the plan allows, a
    diffuse start is collapsed once every lane is ready, and steps beyond all `lengths` are skipped.

    Args:
        system: Gives `now`, if the stepper's own does not.
        collapse: Whether a diffuse start may be collapsed.
        on_collapse: Brings the sums along, given the collapse and the state before it.
        finish: Takes the place of the ordinary steps from some first one to a stop.
    """
    system, form, plan = system or stepper.system, stepper.form, stepper.plan
    stop = la.largest(lengths) if plan.early_exit and lengths is not None else system.stop

    def body(carry: tuple[State, Sums], t: Array, now: System, _: None) -> tuple[tuple, tuple]:
        state, sums, result, record = step(*carry, t, now)
        is_packed = loops.is_unrolling() and len(jax.tree.leaves(record)) > 1
        return (state, sums), (result, Packed.of(record) if is_packed else record)

    def ordinary(state: State, sums: Sums, first: Index, into: Callable) -> tuple:
        if finish is not None:
            return *finish(state, sums, first, stop), None, None
        carry, outputs, _ = scan(body, (state, sums), system, plan, span=(first, stop), into=into)
        return *carry, *outputs

    def estimated(state: State) -> State:
        assert state.information is not None
        information = (
            state.information if stepper.running else augmented.estimated(state.information)
        )
        return state._replace(information=information)

    if state.information is None:
        state, sums, results, late = ordinary(state, sums, 0, lambda fresh: fresh)
        return state, sums, results, Tape(None, late, 0, stop)
    hoped = 2 * len(state.information.rows) + _SPARE_STEPS
    is_hopeful = plan.hopeful and 2 * hoped <= system.length
    repays = plan.is_large or system.length > _LONG_SERIES * len(state.information.rows)
    if not (collapse and (is_hopeful or (plan.early_exit and repays))):
        (state, sums), (results, early), _ = scan(body, (state, sums), system, plan, span=(0, stop))
        return estimated(state), sums, results, Tape(early, None, stop, stop)

    def diffuse_step(carry: tuple, t: Array, now: System, _: None) -> tuple[tuple, tuple]:
        (state, sums), outputs = body(carry[:2], t, now, None)
        next_test, information, steps = carry[3], state.information, t + 1
        assert information is not None

        def test() -> tuple[augmented.Estimate, Flags, Array]:
            current = estimated(state)
            assert current.information is not None
            return current.information.estimate, may_collapse(form, current), steps + 1 + t // 4

        # A test costs several steps. It waits for the last pivot, unless that may never come.
        may_pass = information.filled.all() | (steps > 2 * len(information.rows) + 8)
        is_due = (may_pass & (steps >= next_test)) | (steps == stop)
        estimate, ready, next_test = lax.cond(
            is_due, test, lambda: (information.estimate, *carry[2:4])
        )
        state = state._replace(information=information._replace(estimate=estimate))
        # A lane that has ended need not be ready.
        is_over = is_due & (ready if lengths is None else ready | (lengths <= steps)).all()
        return (state, sums, ready, next_test, is_over), outputs

    switch: Index
    if is_hopeful:

        def short_tape(fresh: tuple) -> tuple:
            return fresh[0], jax.tree.map(lambda x: x[:hoped], fresh[1])

        (state, sums), (results, early), _ = scan(
            body, (state, sums), system, plan, span=(0, hoped), into=short_tape
        )
        state, switch = estimated(state), hoped
        ready = may_collapse(form, state)
        state = _voided(state, ready if lengths is None else ready | (lengths <= hoped))
    else:
        start: tuple = (
            state,
            sums,
            jnp.zeros(state.means.shape[-1], bool),
            jnp.int32(0),
            jnp.bool(False),
        )
        (state, sums, ready, *_), (results, early), switch = scan(
            diffuse_step, start, system, plan, span=(0, stop), proceed=lambda carry, _: ~carry[-1]
        )
        ready = ready & (switch < stop)

    def narrowed(state: State) -> State:
        state = collapsed(form, state, ready)[0]
        return state._replace(means=state.means[:, -1:], information=None)

    sums = sums if on_collapse is None else on_collapse(narrowed, state, sums)
    last, sums, results, late = ordinary(narrowed(state), sums, switch, lambda x: (results, x[1]))
    aside, factor = collapsed(form, state, ready)
    means = la.join([aside.means[:, :-1], last.means], 1)
    last = last._replace(means=means, information=state.information)
    return last, sums, results, Tape(early, late, switch, stop, state, factor)


def backward(
    body: Body[Carry], carry: Carry, augment: Callable[[Carry], Carry], tape: Tape, stepper: Stepper
) -> tuple[Carry, PyTree]:
    """Run `body(carry, t, now, record) -> (carry, result)` from the last step to the first.

    `augment` gives the carry the columns of a diffuse start, undoing any collapse.
    """
    system, plan, results = stepper.system, stepper.plan, None
    if tape.late is not None:
        span = tape.switch, tape.stop
        carry, results, _ = scan(body, carry, system, plan, tape.late, reverse=True, span=span)
    if tape.early is not None:
        carry, results, _ = scan(
            body,
            augment(carry),
            system,
            plan,
            tape.early,
            reverse=True,
            span=(0, tape.switch),
            into=lambda fresh: fresh if results is None else results,
        )
    return carry, results
