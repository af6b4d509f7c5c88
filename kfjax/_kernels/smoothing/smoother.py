"""The smoother: a forward pass, and then the RTS step from the last row to the first."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Matrix
from kfjax._kernels.diffuse import directions
from kfjax._kernels.filtering.forward import Pass
from kfjax._kernels.filtering.state import Law, mixed
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Answer, Kernel, Outcome
from kfjax._kernels.smoothing.backward import BackStep, Needs, backward_pass, recorded_pass
from kfjax._kernels.smoothing.cumulants import BackwardState
from kfjax._kernels.smoothing.rts_square_root import smooth_factors
from kfjax._kernels.system import Moments, Plan, System

NEEDS = Needs(means=True, cov=True, flat=True)


class Smoothed(NamedTuple):
    """What `Smoother` gives."""

    law: Moments
    lag_one_cov: Float[Array, "..."] | None  # Cov(x_{t+1}, x_t)
    diffuse_cov: Float[Array, "..."] | None


@dataclasses.dataclass(frozen=True)
class Smoother(Kernel):
    """The law of each state x_t given all the data, and Cov(x_{t+1}, x_t); see `rts`.

    With `split`, each covariance comes as its finite and its diffuse part, and there is no
    Cov(x_{t+1}, x_t). A sum of states may be known even though its terms are not.
    """

    split: bool = False

    def can_speculate(self, system: System, plan: Plan) -> bool:
        return system.diffuse is not None or plan.form == "joseph"

    def failed(self, answer: Answer) -> Flags:
        return super().failed(answer) | jnp.isnan(answer[0].law.mean[:, 0]).any(1)

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper = Stepper(system, plan)
        if plan.form == "sqrt" and not plan.differentiable:
            return self._answer(*smooth_factors(stepper, self._report))
        return self.backward(stepper, recorded_pass(stepper, NEEDS))

    def backward(self, stepper: Stepper, done: Pass, last: BackwardState | None = None) -> Answer:
        """The answer, from a recorded pass and the backward state at its last step."""

        def keep(step: BackStep, _: None) -> tuple[None, tuple[Smoothed, Flags]]:
            means, cov, rts = step.later.means, step.later.cov, step.rts
            assert rts is not None
            lag_one = rts.lag_one_cov
            if means.shape[1] > 1:
                lag_one += la.matmul(means[:, :-1], la.transpose(step.earlier.means[:, :-1]))
            return None, self._report(stepper, Law(*mixed(means, cov), step.later.flat), lag_one)

        reports = backward_pass(stepper, done, NEEDS, keep, None, last=last)[2]
        return self._answer(reports, done.outcome)

    def _report(self, stepper: Stepper, law: Law, with_previous: Matrix) -> tuple[Smoothed, Flags]:
        own, law = stepper.own, stepper.shown(law)
        lost = la.broadcast_lanes(directions.remains(law.flat), law.cov.shape[-1])
        if not self.split:
            return Smoothed(law.moments(own), with_previous[own, own], None), lost
        part = jnp.zeros_like(law.cov) if law.flat is None else directions.diffuse_part(law.flat)
        return Smoothed(Law(*law[:2]).moments(own), None, part[own, own]), lost

    def _answer(self, reports: tuple[Smoothed, Array], outcome: Outcome) -> Answer:
        found, lost = reports
        if found.lag_one_cov is not None:  # the first step has no previous one
            found = found._replace(lag_one_cov=found.lag_one_cov[1:])
        # Going back through a long leading gap can overflow too.
        first = jnp.isfinite(found.law.mean[0]) & jnp.isfinite(la.diagonal(found.law.cov[0]))
        overflowed = outcome.overflowed | (~first.all(0) & ~lost[0])
        return found, outcome._replace(unidentified=lost.any(0), overflowed=overflowed)
