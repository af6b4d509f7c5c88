"""The log-likelihood's gradient, by one forward and one backward pass.

Let r, N and the smoothing error u be as in `smoothing/cumulants.py`, with r and N at a step's
prediction. Let m be the step's smoothed mean, and m0 and P the smoothed mean and the filtered
covariance of the step before. With the terms and the noise v of `System`, each step adds

    to b:  r      to A:  r m0' - N A P                to Q:  (r r' - N) / 2
    to d:  u      to C:  u m' + R^-1 Cov(v, x | y)    to R:  (u u' - Var(u)) / 2      to y:  -u.

The gradients in B and D are those in b and d times the inputs. Those in the start's mean and
covariance are r and (r r' - N) / 2 at the start.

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
    return 0.5 * (la.gram(state.r) - state.n)  # (r r' - N) / 2


def _formulas(step: BackStep) -> Formulas:
    """The equations above. A last column is the mean's; any others are a diffuse start's."""
    now, (u, var_u, gain_z) = step.now, step.outputs  # gain_z is -R^-1 Cov(v, x | y)

    def of_transition() -> Matrix:
        assert step.rts is not None
        return step.cross_moment - step.rts.shock_cross_cov  # r m0' - N A P

    def of_observation() -> Matrix:
        found = la.matmul(u, la.transpose(step.later.means)) - gain_z  # u m' + R^-1 Cov(v, x | y)
        return jnp.where(now.observed()[:, None], found, 0)

    def of_observation_cov() -> Array:
        return 0.5 * ((la.total(u**2, 1) if now.diagonal else la.gram(u)) - var_u)

    return {
        "transition_offset": lambda: step.predicted.r[:, -1],
        "transition": of_transition,
        "process_cov": lambda: _cov_gradient(step.predicted),
        "observation_offset": lambda: u[:, -1],
        "observation": of_observation,
        "observation_cov": of_observation_cov,
        "y": lambda: -u[:, -1],
    }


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

    def _needs(self, system: System, plan: Plan) -> Needs:
        states = self.moments or bool(self.wanted & _MATRICES)
        return Needs(
            n=states or bool(self.wanted & _COVARIANCES),
            means=states,
            # With the covariance, the backward pass can take the RTS gain, which float32 needs
            # under a very wide prior.
            cov=self.moments or (states and plan.form == "sqrt"),
            cross_moment="transition" in self.wanted,
            noise_cov=not system.diagonal and "observation_cov" in self.wanted,
        )

    def __call__(self, system: System, plan: Plan) -> Answer:
        needs = self._needs(system, plan)
        exact = not needs.cov and exact_start.serves_gradient(system, self.wanted)
        stepper = Stepper(system, plan, exact=exact)
        lengths = time_loop.observed_lengths(system, plan)

        def keep(step: BackStep, carry: tuple[Arrays, Arrays]) -> tuple[tuple, tuple]:
            smoothed, covs = _for_em(step, carry[1]) if self.moments else (None, {})
            sums, per_step = self.add_step(carry[0], _formulas(step), step.now, step.moves)
            return (sums, covs), (per_step, smoothed)

        zeros = self.no_sums(system), no_summed_covs(system) if self.moments else {}
        done = recorded_pass(stepper, needs, lengths)
        first, (sums, covs), (per_step, smoothed) = backward_pass(
            stepper, done, needs, keep, zeros, lengths
        )
        start = self.of_start(lambda: first.r[:, -1], lambda: _cov_gradient(first))
        moments = (smoothed, _smoothed(first), covs) if self.moments else ()
        return Gradients(sums | per_step | start, *moments), Outcome(done.outcome.log_likelihood)


def _smoothed(state: BackwardState) -> Moments:
    return mixed(state.means, state.cov)


def no_summed_covs(system: System) -> Arrays:
    """Zeros for the sums of smoothed covariances; none if a noise varies in time."""
    if system.varying & _COVARIANCES:
        return {}
    n, rows = len(system.mean), system.y.shape[1] if system.diagonal else 1
    counts = {"transition": 1, "observation": rows}
    lanes, dtype = system.cov_lanes, system.mean.dtype
    return {name: jnp.zeros((count, n, n, lanes), dtype) for name, count in counts.items()}


def _for_em(step: BackStep, sums: Arrays) -> tuple[Moments, Arrays]:
    """The step's smoothed moments, with the covariance moved into the `sums` if there are any."""
    smoothed = _smoothed(step.later)
    if not sums:
        return smoothed, sums
    seen = step.now.observed()
    rows = seen if step.now.diagonal else seen.any(0)[None]
    earlier = la.select(step.moves, _smoothed(step.earlier).cov, 0)
    return Moments(smoothed.mean, None), {
        "transition": sums["transition"] + earlier[None],
        "observation": sums["observation"] + jnp.where(rows[:, None, None], smoothed.cov[None], 0),
    }
