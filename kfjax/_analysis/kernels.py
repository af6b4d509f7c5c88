"""Kernels for checking a model: innovations, the signal, and the disturbance smoother."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Matrix, Vector
from kfjax._algebra.rounding import inverse_where, root
from kfjax._kernels.filtering.forward import forward_pass
from kfjax._kernels.filtering.state import State
from kfjax._kernels.filtering.stepper import Step, Stepper
from kfjax._kernels.kernel import Answer, Kernel, Launch
from kfjax._kernels.smoothing.backward import BackStep, Needs, backward_pass, recorded_pass
from kfjax._kernels.system import Moments, Plan, System


@dataclasses.dataclass(frozen=True)
class Innovations(Kernel):
    """Each output's innovation over its standard deviation, given all earlier outputs.

    It is NaN for an output that is missing, redundant, or taken up by the diffuse start. See Durbin
    and Koopman (2012, section 7.5).
    """

    def __call__(self, system: System, plan: Plan) -> Answer:
        def standardized(step: Step) -> Vector:
            _, precision, weighted = step.marginal
            error = weighted[:, 0] * inverse_where(precision > 0, root(precision))
            return jnp.where(jnp.broadcast_to(precision > 0, error.shape), error, jnp.nan)

        done = forward_pass(Stepper(system, plan, running=True, exact=True), standardized)
        return done.results, done.outcome


@dataclasses.dataclass(frozen=True)
class StepDensities(Kernel):
    """Each row's log-density given the earlier rows. They add up to the exact log-likelihood."""

    def __call__(self, system: System, plan: Plan) -> Answer:
        def of_start(state: State) -> Array | int:
            if (known := state.information) is None:
                return 0
            # While the start is seen too faintly, its term waits for the step that resolves it.
            return jnp.where(known.estimate.is_weak, 0, known.estimate.log_likelihood)

        def density(step: Step) -> Array:
            return step.log_density + of_start(step.filtered) - of_start(step.previous)

        done = forward_pass(Stepper(system, plan, running=True, exact=True), density)
        return done.results, done.outcome


@dataclasses.dataclass(frozen=True)
class RunningSignal(Kernel):
    """The law of the outputs without their noise, before and after each step's data."""

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper = Stepper(system, plan, running=True, exact=True)

        def laws(step: Step) -> list[Moments]:
            c, r = step.now.observation, step.now.observation_cov
            own = la.pad(c[:, stepper.own], 0, system.noise_states)
            now = step.now.replace(observation=own, observation_cov=jnp.zeros_like(r))
            return [stepper.output_moments(state, now) for state in (step.predicted, step.filtered)]

        done = forward_pass(stepper, laws)
        return done.results, done.outcome


class Shocks(NamedTuple):
    """The score of an extra shock at each step, and the covariance of that score."""

    state: Moments  # r and N
    outputs: Moments  # u and D


@dataclasses.dataclass(frozen=True)
class DisturbanceSmoother(Kernel):
    """The `Shocks` of each step (de Jong and Penzer 1998).

    Given the data, the process noise has the mean Q r and the observation noise R u, where Q and R
    are their covariances, and r, N, u and D are as in `_kernels/smoothing/cumulants.py`.
    """

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper, needs = Stepper(system, plan, exact=True), Needs(noise_cov=True)

        def marginal(score: Matrix, cov: Matrix | None) -> Moments:
            assert cov is not None
            return Moments(
                score[:, -1], cov - la.gram(score[:, :-1]) if score.shape[1] > 1 else cov
            )

        def keep(step: BackStep, _: None) -> tuple[None, Shocks]:
            return None, Shocks(marginal(*step.predicted[:2]), marginal(*step.outputs[:2]))

        done = recorded_pass(stepper, needs)
        return backward_pass(stepper, done, needs, keep, None)[2], done.outcome

    def for_autodiff(self, system: System, launch: Launch) -> Answer:
        (found, outcome), n = super().for_autodiff(system, launch), system.mean.shape[-1]
        r: Array = found.state.mean[..., :n]
        return found._replace(state=Moments(r, found.state.cov[..., :n, :n])), outcome
