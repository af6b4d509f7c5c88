"""The forward pass, and the kernels that need no more: filter and forecast."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Lanes, Matrix, Vector
from kfjax._kernels import diffuse, steps
from kfjax._kernels.forms import Form
from kfjax._kernels.kernel import Kernel, Moments
from kfjax._kernels.stepper import Stepper, output_offset
from kfjax._kernels.steps import Gains, State
from kfjax._kernels.sweeps import Tape, observed_lengths, sweep_forward
from kfjax._kernels.system import Plan, System


class RunningSum(NamedTuple):
    """A sum over time; in float32 it is compensated, so long series keep their digits."""

    value: Lanes
    error: Lanes | None

    @classmethod
    def zero(cls, like: Lanes) -> "RunningSum":
        """The empty sum."""
        zero = jnp.zeros_like(like)
        return cls(zero, None if like.dtype == jnp.float64 else zero)

    def add(self, term: Lanes) -> "RunningSum":
        """The sum with one more term."""
        if self.error is None:
            return RunningSum(self.value + term, None)
        term = term - self.error
        value = self.value + term
        return RunningSum(value, jnp.where(jnp.isfinite(value), (value - self.value) - term, 0))


class Step(NamedTuple):
    """All that one step of the filter produced."""

    now: System
    previous: State
    predicted: State
    filtered: State
    gains: Gains


class Pass(NamedTuple):
    """The outcome of a forward pass."""

    last: State
    log_likelihood: Lanes
    results: PyTree
    tape: Tape


def filter_step(
    stepper: Stepper, state: State, t: Array, now: System, lengths: Array | None = None
) -> tuple[Step, Lanes]:
    """Predict into step t and update; also gives the log-density of the step's outputs."""
    form = stepper.form
    predicted, scale = stepper.predict(state, now, stepper.moves(t, lengths))
    outputs = stepper.outputs(now)[0]
    guarded, bare = (
        functools.partial(steps.update, form, predicted, outputs, s) for s in (scale, None)
    )
    if stepper.plan.early_exit and scale is not None:
        # The tests against rounding cost a quarter of a step, and only zero noise needs them.
        filtered, gains, log_density = lax.cond((outputs.noise == 0).any(), guarded, bare)
    else:
        filtered, gains, log_density = guarded()
    filtered = filtered._replace(spread=form.close(filtered.spread))
    return Step(now, state, predicted, filtered, gains), log_density


def forward_pass(
    stepper: Stepper,
    keep: Callable[[Step], tuple[PyTree, PyTree]] = lambda step: (None, None),
    lengths: Array | None = None,
) -> Pass:
    """Filter the system. `keep` picks each step's (result, record).

    With `lengths`, each series stands still once it has run that many steps.
    """

    def step(state: State, summed: RunningSum, t: Array, now: System) -> Any:
        done, log_density = filter_step(stepper, state, t, now, lengths)
        return done.filtered, summed.add(log_density), *keep(done)

    start = stepper.start()
    last, summed, results, tape = sweep_forward(
        step, start, RunningSum.zero(start.mean[0]), stepper.system, stepper.plan, lengths
    )
    return Pass(last, summed.value, results, tape)


def unidentified(state: State) -> Flags:
    """Whether part of the state is still diffuse."""
    return jnp.zeros(1, bool) if state.diffuse is None else diffuse.remains(state.diffuse)


def state_moments(form: Form, state: State) -> Moments:
    """The mean and covariance of the state."""
    return Moments(state.mean, diffuse.with_infinities(form.cov(state.spread), state.diffuse))


def output_moments(form: Form, state: State, now: System) -> Moments:
    """The mean and covariance of C x + D u + d + v."""
    c, r = now.observation, now.observation_cov
    mean: Vector = la.matvec(c, state.mean)
    if (offset := output_offset(now)) is not None:
        mean = mean + offset
    cov: Matrix = form.image(state.spread, c) + (la.diagonal_matrix(r) if now.diagonal else r)
    factor = None if state.diffuse is None else diffuse.transform(c, state.diffuse)
    return Moments(mean, diffuse.with_infinities(cov, factor))


def step_laws(form: Form, step: Step) -> dict[str, Moments]:
    """What the filter reports of one step."""
    return {
        "predicted": state_moments(form, step.predicted),
        "filtered": state_moments(form, step.filtered),
        "outputs": output_moments(form, step.predicted, step.now),
    }


@dataclasses.dataclass(frozen=True)
class Filter(Kernel):
    """The predicted and filtered laws, and the law of the outputs, at each step."""

    stepper: type[Stepper] = Stepper

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        stepper = self.stepper(system, plan)
        done = forward_pass(stepper, lambda step: (step_laws(stepper.form, step), None))
        return done.results | {
            "log_likelihood": done.log_likelihood,
            "unidentified": unidentified(done.last),
        }


@dataclasses.dataclass(frozen=True)
class LastState(Kernel):
    """The filtered law after the last row, or after each series' last observation."""

    last_observed: bool = False
    stores_steps = False

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        stepper = Stepper(system, plan)
        lengths = None
        if self.last_observed:
            # A series with no data stands at its first step.
            lengths = jnp.maximum(observed_lengths(system), 1)
        done = forward_pass(stepper, lengths=lengths)
        return {
            "mean": done.last.mean,
            "cov": stepper.form.cov(done.last.spread),
            "factor": stepper.form.factor(done.last.spread),
            "diffuse": done.last.diffuse,
            "log_likelihood": done.log_likelihood,
        }


@dataclasses.dataclass(frozen=True)
class Forecast(Kernel):
    """The laws of the state and the outputs with no data; `y` only gives the length."""

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        stepper = Stepper(system, plan)
        form = stepper.form

        def step(state: State, _: None, t: Array, now: System) -> Any:
            state, _scale = stepper.predict(state, now, stepper.moves(t))
            state = state._replace(spread=form.close(state.spread))
            result = {
                "predicted": state_moments(form, state),
                "outputs": output_moments(form, state, now),
            }
            return state, None, result, None

        return sweep_forward(step, stepper.start(), None, system, plan)[2]
