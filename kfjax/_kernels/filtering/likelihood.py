"""The log-likelihood."""

import dataclasses
import functools

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra.products import Flags
from kfjax._kernels import sweeps, time_loop
from kfjax._kernels.filtering.forward import Totals, outcome_of
from kfjax._kernels.filtering.state import State
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Answer, Kernel, Launch, Outcome
from kfjax._kernels.shortcuts.settling import may_settle, with_settling
from kfjax._kernels.shortcuts.shared_model import shared_log_likelihood
from kfjax._kernels.system import Plan, System


@dataclasses.dataclass(frozen=True)
class LogLikelihood(Kernel):
    """The sum of -(log(2 pi F) + v^2 / F) / 2, over the innovations v of variances F.

    Source: Durbin and Koopman (2012), section 7.2.
    """

    stores_steps = False

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper, lengths = (
            Stepper(system, plan, exact=True),
            time_loop.observed_lengths(system, plan),
        )

        def step(state: State, totals: Totals, t: Array, now: System) -> tuple:
            done = stepper.step(state, t, now, lengths)
            return done.filtered, totals.add(done.log_density, done.fault), None, None

        finish = (
            functools.partial(with_settling, stepper, lengths) if may_settle(system, plan) else None
        )
        start = stepper.start(), Totals.zero(system)
        last, totals, _, _ = sweeps.forward(step, *start, stepper, lengths, finish=finish)
        return None, Outcome(outcome_of(stepper, last, totals).log_likelihood, fault=totals.fault)

    def can_speculate(self, system: System, plan: Plan) -> bool:
        return system.diffuse is not None

    def shortcut(self, system: System, launch: Launch) -> tuple[Answer, Flags] | None:
        if (value := shared_log_likelihood(system, launch)) is None:
            return None
        return (None, Outcome(value)), jnp.isfinite(value)
