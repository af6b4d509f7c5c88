"""Reads a system's terms at one step and hands them to the predict and update steps."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from kfjax._algebra import products as la
from kfjax._algebra.factors import decorrelate
from kfjax._algebra.products import Matrix, Vector
from kfjax._algebra.rounding import long_cancellation
from kfjax._algebra.transitions import Transition
from kfjax._kernels import steps
from kfjax._kernels.forms import Spread, form_of
from kfjax._kernels.steps import Outputs, State
from kfjax._kernels.system import Plan, System

Moves = Bool[Array, " _lanes"] | None


def _offset(constant: Vector | None, matrix: Matrix | None, inputs: Vector | None) -> Vector | None:
    if matrix is None or inputs is None:
        return constant
    driven = la.matvec(matrix, inputs)
    return driven if constant is None else driven + constant


def drift(now: System) -> Vector | None:
    """B u + b."""
    return _offset(now.transition_offset, now.control, now.inputs)


def output_offset(now: System) -> Vector | None:
    """D u + d."""
    return _offset(now.observation_offset, now.feedthrough, now.inputs)


def observed_entries(now: System) -> Bool[Array, "_outputs _lanes"]:
    """Which outputs are not missing."""
    return ~jnp.isnan(now.y)


class Stepper:
    """The steps of one system, with the work on its constant terms done once.

    Methods take `now`: the system with each per-step array cut to the current step.
    """

    def __init__(self, system: System, plan: Plan):
        self.system, self.plan, self.form = system, plan, form_of(plan)
        self._noise = self._complete = None
        if "process_cov" not in system.varying:
            self._noise = self.form.from_cov(system.process_cov)
        if not system.diagonal and "observation_cov" not in system.varying:
            self._complete = self._decorrelate(system.observation_cov)

    def start(self) -> State:
        """The initial law, with every lane filled."""
        system = self.system
        spread = self.form.from_cov(system.cov, system.factor)
        state = State(system.mean, spread, system.diffuse)
        return jax.tree.map(lambda x: la.broadcast_lanes(x, system.lanes), state)

    def moves(self, t: Array, lengths: Array | None = None) -> Moves:
        """Which lanes make a transition into step t; None if all do."""
        moves = None if self.system.before else (t > 0)[None]
        if lengths is None:
            return moves
        return t < lengths if moves is None else moves & (t < lengths)

    def transition(self, now: System) -> Transition:
        """A."""
        return Transition(now.transition, now.pattern)

    def noise(self, now: System) -> Spread:
        """Q."""
        return self.form.from_cov(now.process_cov) if self._noise is None else self._noise

    def predict(self, state: State, now: System, moves: Moves) -> tuple[State, Vector | None]:
        """The predicted law and its scale. Lanes that do not move keep their law."""
        form, transition, noise = self.form, self.transition(now), self.noise(now)
        moved = steps.predict(form, state, transition, noise, drift(now))
        scale = held_scale = None
        if self.plan.noise_free:
            scale = steps.predicted_scale(form, state, transition, noise)
            held_scale = form.variances(state.spread)
        if moves is None:
            return moved, scale
        held = (state._replace(spread=form.hold(state.spread)), held_scale)
        return jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(moves, new.shape), new, old),
            (moved, scale),
            held,
        )

    def outputs(self, now: System) -> tuple[Outputs, Matrix | None]:
        """The step's outputs with independent noises, and the T that made them so."""
        observed = observed_entries(now)
        # The NaN goes before any arithmetic, or it would reach the gradients.
        value = jnp.where(observed, now.y, 0)
        magnitude = jnp.abs(value)
        if (offset := output_offset(now)) is not None:
            value = jnp.where(observed, value - offset, 0)
            magnitude = magnitude + jnp.abs(offset)
        if now.diagonal:
            return Outputs(now.observation, now.observation_cov, value, observed, magnitude), None

        transform, noise = self._decorrelation(now, observed)
        rows = la.matmul(transform, now.observation)
        if self.plan.noise_free:
            # A duplicated output cancels to a row of rounding errors.
            terms = la.matmul(jnp.abs(transform), jnp.abs(now.observation))
            residue = (noise == 0)[:, None] & (jnp.abs(rows) <= long_cancellation(rows) * terms)
            rows = jnp.where(residue, 0, rows)
            magnitude = la.matvec(jnp.abs(transform), magnitude)
        return Outputs(rows, noise, la.matvec(transform, value), observed, magnitude), transform

    def _decorrelate(self, cov: Matrix) -> tuple[Matrix, Vector]:
        transform, noise = decorrelate(cov)
        lanes = self.system.lanes
        return la.broadcast_lanes(transform, lanes), la.broadcast_lanes(noise, lanes)

    def _decorrelation(self, now: System, observed: Array) -> tuple[Matrix, Vector]:
        def for_pattern() -> tuple[Matrix, Vector]:
            both = observed[:, None] & observed[None]
            return self._decorrelate(jnp.where(both, now.observation_cov, 0))

        if self._complete is None:
            return for_pattern()
        return lax.cond(observed.all(), lambda: self._complete, for_pattern)
