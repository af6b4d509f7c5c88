"""The forward pass, and the kernels that need no more: filter and forecast."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from kfjax._algebra.products import Flags, Lanes
from kfjax._kernels import sweeps, time_loop
from kfjax._kernels.diffuse import directions
from kfjax._kernels.filtering.state import State, flat_directions
from kfjax._kernels.filtering.stepper import Step, Stepper
from kfjax._kernels.kernel import Answer, Kernel, Outcome
from kfjax._kernels.sweeps import Tape
from kfjax._kernels.system import Fault, Lengths, Moments, Plan, System, first_fault


class Totals(NamedTuple):
    """The log-densities so far, and the first fault.

    In float32 the sum is compensated (Kahan), so that long series keep their digits.
    """

    value: Lanes
    error: Lanes | None
    fault: Fault | None

    @classmethod
    def zero(cls, system: System) -> "Totals":
        """The totals before the first step."""
        zero = jnp.zeros(system.lanes, system.mean.dtype)
        fault = None if system.approximation is None else jnp.zeros(system.lanes, jnp.int32)
        return cls(zero, None if zero.dtype == jnp.float64 else zero, fault)

    def add(self, term: Lanes, fault: Fault | None = None) -> "Totals":
        """The totals after one more step."""
        fault = first_fault(self.fault, fault)
        if self.error is None:
            return Totals(self.value + term, None, fault)
        term = term - self.error
        value = self.value + term
        return Totals(value, jnp.where(jnp.isfinite(value), (value - self.value) - term, 0), fault)


class Pass(NamedTuple):
    """What a forward pass gives."""

    last: State
    outcome: Outcome
    results: PyTree
    tape: Tape


def is_diffuse(stepper: Stepper, state: State) -> Flags:
    """Whether part of the state is still diffuse."""
    return directions.remains(flat_directions(stepper.form, state))


def outcome_of(stepper: Stepper, last: State, totals: Totals) -> Outcome:
    """The outcome of a pass that ended in the state `last`."""
    value = totals.value
    if last.information is not None:
        value = value + last.information.estimate.log_likelihood
    finite = jnp.isfinite(stepper.form.variances(last.cov)) & jnp.isfinite(last.means[:, -1])
    return Outcome(value, is_diffuse(stepper, last), ~finite.all(0), totals.fault)


def forward_pass(
    stepper: Stepper,
    result: Callable[[Step], PyTree] = lambda step: None,
    record: Callable[[Step], PyTree] = lambda step: None,
    lengths: Lengths | None = None,
    collapse: bool = True,
) -> Pass:
    """Filter the system, keeping each step's `result`, and its `record` for a backward pass.

    With `lengths`, each series stands still once it has run that many steps.
    """

    def step(state: State, totals: Totals, t: Array, now: System) -> tuple:
        done = stepper.step(state, t, now, lengths)
        return done.filtered, totals.add(done.log_density, done.fault), result(done), record(done)

    zero = Totals.zero(stepper.system)
    last, totals, results, tape = sweeps.forward(
        step, stepper.start(), zero, stepper, lengths, collapse=collapse
    )
    return Pass(last, outcome_of(stepper, last, totals), results, tape)


class Laws(NamedTuple):
    """What the filter reports of one step."""

    predicted: Moments
    filtered: Moments | None  # none in a forecast
    outputs: Moments

    @classmethod
    def of(cls, stepper: Stepper, step: Step) -> "Laws":
        """The laws of a step that a running stepper took."""
        return cls(
            stepper.moments(step.predicted),
            stepper.moments(step.filtered),
            stepper.output_moments(step.predicted, step.now),
        )


@dataclasses.dataclass(frozen=True)
class Filter(Kernel):
    """The `Laws` of each step, by the predict and update steps (Kalman 1960)."""

    stepper: type[Stepper] = Stepper

    def can_speculate(self, system: System, plan: Plan) -> bool:
        return system.diffuse is not None

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper = self.stepper(system, plan, running=True, exact=self.stepper is Stepper)
        done = forward_pass(stepper, lambda step: Laws.of(stepper, step))
        return done.results, done.outcome


@dataclasses.dataclass(frozen=True)
class Forecast(Kernel):
    """The `Laws` of the `steps` after the data.

    They are the predict step's alone (Durbin and Koopman 2012, section 4.11). Per-step terms
    have that many more entries than `y`.
    """

    steps: int
    last_observed: bool  # whether each series starts from its own last observation
    stores_steps = False

    def can_speculate(self, system: System, plan: Plan) -> bool:
        return system.diffuse is not None

    def __call__(self, system: System, plan: Plan) -> Answer:
        past = system.during(slice(system.length))
        lengths = None
        if self.last_observed:  # a series with no data stands at its first step
            lengths = jnp.maximum(time_loop.observed_lengths(past, plan), 1)
        done = forward_pass(Stepper(past, plan, exact=True), lengths=lengths)

        shape = self.steps, system.y.shape[1], system.lanes
        no_data = jnp.full(shape, jnp.nan, system.mean.dtype)
        future = system.during(slice(system.length, None)).replace(
            y=no_data, before=True, data_rows=None
        )
        stepper = Stepper(future, plan, running=True)

        def step(state: State, totals: Totals, t: Array, now: System) -> tuple:
            ahead = stepper.predict(state, now, None)
            state = ahead.state._replace(cov=stepper.form.close(ahead.state.cov))
            laws = Laws(stepper.moments(state), None, stepper.output_moments(state, ahead.now))
            return state, totals._replace(fault=first_fault(totals.fault, ahead.fault)), laws, None

        start = Totals.zero(system)._replace(fault=done.outcome.fault)
        last, totals, laws, _ = sweeps.forward(step, done.last, start, stepper, collapse=False)
        overflowed = outcome_of(stepper, last, totals).overflowed
        return laws, done.outcome._replace(overflowed=overflowed, fault=totals.fault)


@dataclasses.dataclass(frozen=True)
class Linearised(Kernel):
    """By name, the linear terms that stood in for a model's functions at each step."""

    def __call__(self, system: System, plan: Plan) -> Answer:
        assert system.approximation is not None
        names = system.approximation.terms
        done = forward_pass(
            Stepper(system, plan), lambda step: {name: getattr(step.now, name) for name in names}
        )
        return done.results, Outcome(fault=done.outcome.fault)
