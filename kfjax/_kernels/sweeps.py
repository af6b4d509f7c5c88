"""Forward and backward over time, in two phases: with a diffuse start's columns, and without."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Index, Matrix
from kfjax._algebra.target import is_for_gpu
from kfjax._kernels.diffuse import augmented
from kfjax._kernels.diffuse.collapse import collapsed, may_collapse
from kfjax._kernels.filtering.state import State
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.packing import Packed
from kfjax._kernels.system import Lengths, Plan, System
from kfjax._kernels.time_loop import Body, Carry, scan

Sums = TypeVar("Sums")
# A collapse doubles the code, and at best halves the time. It repays that in a series of this many
# steps for each diffuse state, or in a job of this many multiplications.
_LONG_SERIES, LARGE_JOB = 16, 5e9
_SPARE_STEPS = 4  # in a speculative plan, beyond two for each diffuse state


class Tape(NamedTuple):
    """What a forward sweep recorded in its diffuse steps, [0, switch), and the later ones."""

    early: PyTree
    late: PyTree
    switch: Index
    stop: Index
    before_collapse: State | None = None
    factor: Matrix | None = None  # see `diffuse/collapse.py`


class _DiffusePhase(NamedTuple):
    """The steps before a collapse."""

    state: State
    sums: PyTree
    outputs: tuple[PyTree, PyTree]  # the results and the records
    switch: Index  # the first step after them
    ready: Flags  # which lanes to collapse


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
        is_packed = is_for_gpu() and len(jax.tree.leaves(record)) > 1
        return (state, sums), (result, Packed.of(record) if is_packed else record)

    def ordinary(state: State, sums: Sums, first: Index, into: Callable) -> tuple:
        if finish is not None:
            return *finish(state, sums, first, stop), None, None
        carry, outputs, _ = scan(body, (state, sums), system, plan, span=(first, stop), into=into)
        return *carry, *outputs

    if state.information is None:
        state, sums, results, late = ordinary(state, sums, 0, lambda fresh: fresh)
        return state, sums, results, Tape(None, late, 0, stop)
    count = len(state.information.rows)
    guess = 2 * count + _SPARE_STEPS
    if collapse and plan.speculative and 2 * guess <= system.length:
        phase = _for_fixed_steps(body, (state, sums), stepper, system, lengths, guess)
    elif collapse and plan.early_exit and _repays_collapse(system, plan, count):
        phase = _until_ready(body, (state, sums), stepper, system, lengths, stop)
    else:
        (state, sums), (results, early), _ = scan(body, (state, sums), system, plan, span=(0, stop))
        return _estimated(stepper, state), sums, results, Tape(early, None, stop, stop)
    state, sums, (results, early), switch, ready = phase

    def narrowed(state: State) -> State:
        state = collapsed(form, state, ready)[0]
        return state._replace(means=state.means[:, -1:], information=None)

    sums = sums if on_collapse is None else on_collapse(narrowed, state, sums)
    last, sums, results, late = ordinary(narrowed(state), sums, switch, lambda x: (results, x[1]))
    aside, factor = collapsed(form, state, ready)
    means = la.join([aside.means[:, :-1], last.means], 1)
    last = last._replace(means=means, information=state.information)
    return last, sums, results, Tape(early, late, switch, stop, state, factor)


def _repays_collapse(system: System, plan: Plan, diffuse_states: int) -> bool:
    return plan.is_large or system.length > _LONG_SERIES * diffuse_states


def _estimated(stepper: Stepper, state: State) -> State:
    """The state, with the estimate of its diffuse part up to date."""
    assert state.information is not None
    if stepper.running:
        return state
    return state._replace(information=augmented.estimated(state.information))


def _until_ready(
    body: Body, start: tuple, stepper: Stepper, system: System, lengths: Lengths | None, stop: Index
) -> _DiffusePhase:
    """Run until every lane may be collapsed, as a CPU does."""

    def tested(carry: tuple, t: Array, now: System, _: None) -> tuple[tuple, tuple]:
        (state, sums), outputs = body(carry[:2], t, now, None)
        next_test, information, steps = carry[3], state.information, t + 1

        def test() -> tuple[augmented.Estimate, Flags, Array]:
            current = _estimated(stepper, state)
            assert current.information is not None
            ready = may_collapse(stepper.form, current)
            return current.information.estimate, ready, steps + 1 + t // 4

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

    start = *start, jnp.zeros(start[0].means.shape[-1], bool), jnp.int32(0), jnp.bool(False)
    (state, sums, ready, *_), outputs, switch = scan(
        tested, start, system, stepper.plan, span=(0, stop), proceed=lambda carry, _: ~carry[-1]
    )
    return _DiffusePhase(state, sums, outputs, switch, ready & (switch < stop))


def _for_fixed_steps(
    body: Body, start: tuple, stepper: Stepper, system: System, lengths: Lengths | None, count: int
) -> _DiffusePhase:
    """Run `count` steps, as a GPU does. A lane that needs more gets a log-likelihood of NaN."""

    def short_tape(fresh: tuple) -> tuple:
        return fresh[0], jax.tree.map(lambda x: x[:count], fresh[1])

    (state, sums), outputs, _ = scan(
        body, start, system, stepper.plan, span=(0, count), into=short_tape
    )
    state = _estimated(stepper, state)
    assert state.information is not None
    ready, estimate = may_collapse(stepper.form, state), state.information.estimate
    is_sound = ready if lengths is None else ready | (lengths <= count)
    estimate = estimate._replace(
        log_likelihood=jnp.where(is_sound, estimate.log_likelihood, jnp.nan)
    )
    state = state._replace(information=state.information._replace(estimate=estimate))
    return _DiffusePhase(state, sums, outputs, count, ready)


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
