"""The smoother kernels."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._kernels.adjoint import Adjoint, last_adjoint, undo_predict, undo_update
from kfjax._kernels.diffuse import never_identified
from kfjax._kernels.forward import Pass, Step, forward_pass
from kfjax._kernels.kernel import Kernel, Moments
from kfjax._kernels.sqrt_smoother import smooth_factors
from kfjax._kernels.stepper import Stepper
from kfjax._kernels.sweeps import sweep_backward
from kfjax._kernels.system import Plan, System


def record_for_smoother(step: Step) -> Any:
    """What `smooth_backward` needs on the tape."""
    return step.gains, step.previous, step.filtered.diffuse


def smooth_backward(stepper: Stepper, done: Pass, last: Adjoint) -> dict[str, Any]:
    """The results of `Smoother`, from the backward state at the last step of a forward pass."""

    def step(later: Adjoint, t: Array, now: System, recorded: Any) -> tuple[Adjoint, Any]:
        gains, previous, filtered_diffuse = recorded
        adjoint, _ = undo_update(later, stepper.outputs(now)[0].row, gains)
        earlier, crossing = undo_predict(stepper, adjoint, previous, now)
        assert crossing is not None and later.mean is not None and later.cov is not None
        cov, lost = never_identified(later.cov, later.diffuse_cov, filtered_diffuse)
        return earlier, (Moments(later.mean, cov), crossing.lag_one_cov, lost)

    def widen(adjoint: Adjoint) -> Adjoint:
        assert done.last.diffuse is not None
        return adjoint._replace(diffuse_cov=la.gram(done.last.diffuse))

    _, results = sweep_backward(step, last, widen, done.tape, stepper.system, stepper.plan)
    return smoother_results(done.log_likelihood, *results)


@dataclasses.dataclass(frozen=True)
class Smoother(Kernel):
    """The smoothed law at each step, and Cov(x_{t+1}, x_t)."""

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        stepper = Stepper(system, plan)
        if plan.form == "sqrt" and not plan.differentiable:
            return smoother_results(*smooth_factors(stepper))
        done = forward_pass(stepper, lambda step: (None, record_for_smoother(step)))
        last = last_adjoint(stepper.form, done.last, n=True, z=True, mean=True, cov=True)
        return smooth_backward(stepper, done, last)


def smoother_results(
    log_likelihood: Array, smoothed: Moments, with_previous: Array, lost: Array
) -> dict[str, Any]:
    """Name the results; the first step has no previous state to covary with."""
    return {
        "log_likelihood": log_likelihood,
        "smoothed": smoothed,
        "lag_one_cov": with_previous[1:],
        "unidentified": jnp.any(lost, 0),
    }
