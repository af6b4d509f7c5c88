"""The log-likelihood's gradient, by one forward and one backward pass.

With r, N and u from `adjoint`, D = Var(u), and x the smoothed mean, each step adds

    to b:  r      to A:  r x_previous' - N A P       to Q:  (r r' - N) / 2
    to d:  u      to C:  u x' + R^-1 Cov(v, x | y)   to R:  (u u' - D) / 2      to y:  -u.

Source: Koopman and Shephard (1992), Exact score for time series models in state space form.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Matrix
from kfjax._kernels import time_loop
from kfjax._kernels.derivatives.gradients import Arrays, Formulas, GradientKernel, Gradients
from kfjax._kernels.diffuse import exact_start
from kfjax._kernels.filtering.state import mixed
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Answer, Outcome
from kfjax._kernels.smoothing.backward import BackStep, Needs, backward_pass, recorded_pass
from kfjax._kernels.smoothing.cumulants import BackwardState
from kfjax._kernels.system import Moments, Plan, System

_COVARIANCES = frozenset({"process_cov", "observation_cov", "cov"})
_MATRICES = frozenset({"transition", "observation"})


def _cov_gradient(state: BackwardState) -> Matrix:
    return 0.5 * (la.gram(state.r) - state.n)


def _formulas(step: BackStep) -> Formulas:
    now, (u, d, gain_z), rts = step.now, step.outputs, step.rts

    def of_transition() -> Matrix:
        assert rts is not None
        return step.cross_moment - rts.shock_cross_cov

    def of_observation() -> Matrix:
        found = la.matmul(u, la.transpose(step.later.means)) - gain_z
        return jnp.where(now.observed()[:, None], found, 0)

    return {
        "transition_offset": lambda: step.predicted.r[:, -1],
        "transition": of_transition,
        "process_cov": lambda: _cov_gradient(step.predicted),
        "y": lambda: -u[:, -1],
        "observation_offset": lambda: u[:, -1],
        "observation": of_observation,
        "observation_cov": lambda: 0.5 * ((la.total(u**2, 1) if now.diagonal else la.gram(u)) - d),
    }


def _smoothed(state: BackwardState) -> Moments:
    return mixed(state.means, state.cov)


@dataclasses.dataclass(frozen=True)
class Score(GradientKernel):
    """The log-likelihood's `Gradients`.

    With `moments`, also the smoothed moments at each step and at the start, for EM. If
    neither noise varies in time, covariances come summed over each term's steps instead.
    Unless those, A or C are wanted, the forward pass stores no covariance.
    """

    moments: bool = False

    def can_speculate(self, system: System, plan: Plan) -> bool:
        return self.moments or super().can_speculate(system, plan)

    def __call__(self, system: System, plan: Plan) -> Answer:
        wanted, states = self.wanted, self.moments or bool(self.wanted & _MATRICES)
        needs = Needs(
            n=states or bool(wanted & _COVARIANCES),
            means=states,
            # With the covariance, the backward pass can take the RTS steps that float32 needs
            # under a huge prior.
            cov=self.moments or (states and plan.form == "sqrt"),
            cross_moment="transition" in wanted,
            noise_cov=not system.diagonal and "observation_cov" in wanted,
        )

        exact = not needs.cov and exact_start.serves_gradient(system, wanted)
        stepper, lengths = (
            Stepper(system, plan, exact=exact),
            time_loop.observed_lengths(system, plan),
        )

        def keep(step: BackStep, carry: tuple[Arrays, Arrays]) -> tuple[tuple, tuple]:
            (sums, covs), smoothed = carry, _smoothed(step.later) if self.moments else None
            if smoothed is not None and covs:
                seen = step.now.observed()
                rows = seen if system.diagonal else seen.any(0)[None]
                earlier = la.select(step.moves, _smoothed(step.earlier).cov, 0)
                covs = {
                    "transition": covs["transition"] + earlier[None],
                    "observation": covs["observation"]
                    + jnp.where(rows[:, None, None], smoothed.cov[None], 0),
                }
                smoothed = Moments(smoothed.mean, None)
            sums, per_step = self.add_step(sums, _formulas(step), step.now, step.moves)
            return (sums, covs), (per_step, smoothed)

        def zeros(*shape: int) -> Array:
            return jnp.zeros((*shape, system.lanes), system.mean.dtype)

        sums, covs = self.no_sums(system), {}
        if self.moments and not system.varying & _COVARIANCES:
            n, rows = len(system.mean), system.y.shape[1] if system.diagonal else 1
            covs = {"transition": zeros(1, n, n), "observation": zeros(rows, n, n)}
        done = recorded_pass(stepper, needs, lengths)
        first, (sums, covs), (per_step, smoothed) = backward_pass(
            stepper, done, needs, keep, (sums, covs), lengths
        )
        start = self.of_start(lambda: first.r[:, -1], lambda: _cov_gradient(first))
        moments = (smoothed, _smoothed(first), covs) if self.moments else ()
        return Gradients(sums | per_step | start, *moments), Outcome(done.outcome.log_likelihood)
