"""One step of the filter: reads a system's terms at that time, and hands them to `equations`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Index, Lanes, Matrix, Vector
from kfjax._algebra.target import is_for_gpu
from kfjax._algebra.transitions import Transition
from kfjax._kernels.angles import wrapped
from kfjax._kernels.diffuse import augmented, exact_start, rescaling
from kfjax._kernels.diffuse.exact_start import Unresolved
from kfjax._kernels.filtering import equations, guards
from kfjax._kernels.filtering.equations import Gains, Updated
from kfjax._kernels.filtering.forms import Covariance, form_of
from kfjax._kernels.filtering.outputs import OutputReader, Outputs
from kfjax._kernels.filtering.state import Law, State, law_of
from kfjax._kernels.system import Equation, Fault, Lengths, Moments, Plan, System, first_fault


class Prediction(NamedTuple):
    """The first half of a step."""

    now: System  # with any approximated terms filled in
    state: State
    scale: Vector  # see `guards.predicted_scale`
    basis: Matrix | None  # see `diffuse/rescaling.py`
    fault: Fault | None


class Step(NamedTuple):
    """All that one step of the filter produced; see `Prediction` and `Updated`."""

    now: System
    previous: State
    predicted: State
    filtered: State
    gains: Gains  # with a diffuse start taken as known
    marginal: Gains  # with it estimated from the data so far, if the stepper is `running`
    log_density: Lanes
    basis: Matrix | None
    fault: Fault | None


class Stepper:
    """The steps of one system, with the work on its constant terms done once.

    Methods take `now`: the system with each per-step array cut to the current step. A kernel
    that reports from the data so far is `running`, and has a diffuse start estimated at each step.
    One that reads no smoothed state, nor the start's `information`, may allow the `exact_start`.
    """

    def __init__(self, system: System, plan: Plan, running: bool = False, exact: bool = False):
        self.system, self.plan, self.form = system, plan, form_of(plan)
        # A GPU has no branch by which to skip its work once the start is resolved.
        self._is_exact = exact and exact_start.applies(system) and not is_for_gpu()
        self.running = running or system.approximation is not None
        self.own = slice(len(system.mean) - system.noise_states)  # the states that users see
        self.outputs = OutputReader(system)
        self._noise = self._shocked = None
        if system.is_constant("process_cov"):
            self._noise = self.form.from_matrix(system.process_cov)
        if system.diagonal and system.is_constant("process_cov", "observation"):
            self._shocked = guards.is_shocked(system.observation, system.process_cov)

    def start(self) -> State:
        """The initial law, with every lane filled."""
        system, variances = self.system, lax.stop_gradient(la.diagonal(self.system.cov))
        state = State(system.mean[:, None], self.form.from_matrix(system.cov), variances)
        if system.diffuse is not None and self._is_exact:
            state = state._replace(unresolved=exact_start.begin(system.diffuse))
        elif system.diffuse is not None:
            count, differentiable = system.diffuse.shape[1], self.plan.differentiable
            state = state._replace(
                means=la.join([system.diffuse, state.means], 1),
                information=augmented.no_information(count, variances, differentiable),
            )
        means, rest = la.broadcast_lanes(state.means, system.lanes), state[1:]
        return State(means, *jax.tree.map(lambda x: la.broadcast_lanes(x, system.cov_lanes), rest))

    def transition(self, now: System) -> Transition:
        """The step's transition matrix A."""
        return Transition(now.transition, now.pattern)

    def noise(self, now: System) -> Covariance:
        """The step's process covariance Q."""
        return self.form.from_matrix(now.process_cov) if self._noise is None else self._noise

    def step(self, state: State, t: Index, now: System, lengths: Lengths | None = None) -> Step:
        """Predict into step t and update. Each series stands still after its `lengths`."""
        active = None if lengths is None else t < lengths
        ahead = self.predict(state, now, self.system.moving(t, lengths), active)
        if now.approximation is not None and now.approximation.iterations > 1:
            ahead = self._relinearised(ahead, now, active)
        done = self.update(ahead.state, ahead.now, ahead.scale)
        filtered = done.state._replace(cov=self.form.close(done.state.cov))
        marginal = done.gains if done.marginal is None else done.marginal
        found = done.gains, marginal, done.log_density, ahead.basis, ahead.fault
        return Step(ahead.now, state, ahead.state, filtered, *found)

    def advance(self, state: State, now: System) -> tuple[State, Vector]:
        """The state after the transition, and the scale of its variances."""
        terms = self.transition(now), self.noise(now)
        moved = equations.predict(self.form, state, *terms, now.drift())
        return moved, guards.predicted_scale(self.form, state, *terms)

    def predict(
        self, state: State, now: System, moves: Flags | None, active: Flags | None = None
    ) -> Prediction:
        """The predicted law. Lanes that do not move keep theirs; those not `active` have ended."""
        form = self.form
        now, fault = self._approximated("transition", now, state, moves)
        start, state = state.unresolved, state._replace(unresolved=None)
        moved, scale = self.advance(state, now)
        if moves is not None:
            held = state._replace(cov=form.hold(state.cov))
            moved, scale = la.select(moves, (moved, scale), (held, form.variances(state.cov)))
            scale = lax.stop_gradient(scale)
        moved = moved._replace(peak=jnp.maximum(state.peak, scale))
        moved, basis = rescaling.kept_in_range(moved, self.system, self.plan)
        if start is not None:
            start = self._while_unresolved(
                start, lambda: exact_start.predict(start, self.transition(now), moves), start
            )
            moved = moved._replace(unresolved=start)
        now, later = self._approximated("observation", now, moved, active)
        return Prediction(now, moved, scale, basis, first_fault(fault, later))

    def update(self, state: State, now: System, scale: Vector) -> Updated:
        """The law given the step's outputs; `form.close` has yet to finish its covariance."""
        outputs = self.outputs(now)[0]
        if (start := state.unresolved) is None:
            return self._guarded_update(state, now, outputs, scale)
        left, diffuse = self._while_unresolved(
            start,
            lambda: exact_start.update(start, outputs.row[0], outputs.observed[0]),
            (start, exact_start.no_update(start)),
        )
        outputs = outputs._replace(diffuse=jax.tree.map(lambda x: x[None], diffuse))
        done = self._guarded_update(state._replace(unresolved=None), now, outputs, scale)
        return done._replace(state=done.state._replace(unresolved=left))

    def _while_unresolved(self, start: Unresolved, work: Callable, otherwise: PyTree) -> PyTree:
        if not self.plan.early_exit:
            return work()
        return lax.cond((start.rank > 0).any(), work, lambda: otherwise)

    def _guarded_update(
        self, state: State, now: System, outputs: Outputs, scale: Vector
    ) -> Updated:
        """The update, with the `guards` wherever an output may have no noise."""
        form = self.form

        def plain() -> Updated:
            return equations.update(form, state, outputs, self.running)

        def guarded() -> Updated:
            shocked = self.is_shocked(now, outputs)
            floored = guards.with_floor(form, outputs, shocked, scale, state.peak)
            done = equations.update(form, state, floored, self.running)
            return done._replace(state=guards.without_residue(form, done.state, outputs, scale))

        if self.plan.has_noise and not self.system.noise_states:
            return plain()
        if not self._may_skip_guards(state):
            return guarded()
        return lax.cond((outputs.noise == 0).any(), guarded, plain)

    def _may_skip_guards(self, state: State) -> bool:
        """Whether to compile the update twice, so that steps whose outputs have noise go faster."""
        # A diffuse start's code is long enough without a second update, unless it has one state.
        is_long = state.information is not None or (self._is_exact and len(state.means) > 1)
        return self.plan.early_exit and not is_long

    def is_shocked(self, now: System, outputs: Outputs) -> Bool[Array, "_outputs _lanes"]:
        """Which outputs the step's process noise reaches."""
        if self._shocked is not None:
            return self._shocked
        return guards.is_shocked(outputs.row[:, : len(now.mean)], now.process_cov)

    def moments(self, state: State) -> Moments:
        """The mean and covariance of the states that users see."""
        return self.shown(law_of(self.form, state)).moments(self.own)

    def shown(self, law: Law) -> Law:
        """A law of the state, with its angles wrapped."""
        return law._replace(mean=wrapped(law.mean, self.system.state_angles))

    def output_moments(self, state: State, now: System) -> Moments:
        """The mean and covariance of C x + D u + d + v."""
        (mean, cov, flat), r = law_of(self.form, state, now.observation), now.observation_cov
        if (offset := now.output_offset()) is not None:
            mean = mean + offset
        return Law(mean, cov + (la.diagonal_matrix(r) if now.diagonal else r), flat).moments()

    def _approximated(
        self,
        equation: Equation,
        now: System,
        state: State,
        wanted: Flags | None,
        about: State | None = None,
    ) -> tuple[System, Fault | None]:
        if now.approximation is None:
            return now, None
        law = law_of(self.form, state)
        other = None if about is None else law_of(self.form, about)
        centre = None if other is None else (Moments(*other[:2]), other.flat)
        linear, fault = now.approximation(equation, now, Moments(*law[:2]), law.flat, centre)
        # After infinite data, the functions are not to blame for what they return.
        to_blame = jnp.isfinite(law.mean).all(0)
        if wanted is None:
            return linear, jnp.where(to_blame, fault, 0)
        terms = {k: x for k, x in linear.arrays().items() if x is not now.arrays().get(k)}
        terms = la.select(wanted, terms, jax.tree.map(jnp.zeros_like, terms))
        return linear.replace(**terms), jnp.where(to_blame & wanted, fault, 0)

    def _relinearised(self, ahead: Prediction, now: System, active: Flags | None) -> Prediction:
        """The prediction, with the observation linearised about the law that it leads to."""
        assert now.approximation is not None
        names = [name for name in now.approximation.terms if name.startswith("observation")]

        def terms(linear: System) -> dict[str, Array]:
            return {k: la.broadcast_lanes(getattr(linear, k), self.system.lanes) for k in names}

        def again(carry: tuple, _: None) -> tuple[tuple, None]:
            after = self.update(ahead.state, now.replace(**carry[0]), ahead.scale).state
            after = after._replace(cov=self.form.close(after.cov))
            linear, fault = self._approximated("observation", now, ahead.state, active, after)
            return (terms(linear), first_fault(carry[1], fault)), None

        start, count = (terms(ahead.now), ahead.fault), now.approximation.iterations - 1
        last, fault = loops.scan(again, start, None, ahead.state, length=count)[0]
        return ahead._replace(now=ahead.now.replace(**last), fault=fault)
