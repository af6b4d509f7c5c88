"""The smoother kernels."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._kernels.adjoint import Adjoint, last_adjoint, undo_predict, undo_update
from kfjax._kernels.diffuse import mark_infinite, never_identified
from kfjax._kernels.forward import Pass, Step, forward_pass
from kfjax._kernels.kernel import Kernel, Moments
from kfjax._kernels.sqrt_smoother import smooth_factors
from kfjax._kernels.stepper import Stepper
from kfjax._kernels.sweeps import sweep_backward
from kfjax._kernels.system import Plan, System


def record_for_smoother(step: Step) -> Any:
    """What `smooth_backward` needs on the tape."""
    return step.gains, step.previous, step.filtered.diffuse


def _report(law: Moments, part: Array | None, with_previous: Any, split: bool) -> dict[str, Any]:
    """What is kept of one step, whose covariance has the diffuse `part`."""
    lost = jnp.zeros(law.cov.shape[-1], bool) if part is None else (part != 0).any((0, 1))
    if split:
        part = jnp.zeros_like(law.cov) if part is None else part
        return {"smoothed": law, "diffuse_cov": part, "unidentified": lost}
    cov = law.cov if part is None else mark_infinite(law.cov, part, part != 0)
    return {"smoothed": Moments(law.mean, cov), "lag_one_cov": with_previous, "unidentified": lost}


def _results(log_likelihood: Array, reports: dict[str, Any]) -> dict[str, Any]:
    lost = jnp.any(reports["unidentified"], 0)
    results = reports | {"log_likelihood": log_likelihood, "unidentified": lost}
    if "lag_one_cov" in results:
        results["lag_one_cov"] = results["lag_one_cov"][1:]  # the first step has no previous one
    return results


def smooth_backward(
    stepper: Stepper, done: Pass, last: Adjoint, split: bool = False
) -> dict[str, Any]:
    """The results of `Smoother`, from the backward state at the last step of a forward pass."""

    def step(later: Adjoint, t: Array, now: System, recorded: Any) -> tuple[Adjoint, Any]:
        gains, previous, filtered_diffuse = recorded
        adjoint, _ = undo_update(later, stepper.outputs(now)[0].row, gains)
        earlier, crossing = undo_predict(stepper, adjoint, previous, now)
        assert crossing is not None and later.mean is not None and later.cov is not None
        part = never_identified(later.diffuse_cov, filtered_diffuse)
        return earlier, _report(Moments(later.mean, later.cov), part, crossing.lag_one_cov, split)

    def widen(adjoint: Adjoint) -> Adjoint:
        assert done.last.diffuse is not None
        return adjoint._replace(diffuse_cov=la.gram(done.last.diffuse))

    _, results = sweep_backward(step, last, widen, done.tape, stepper.system, stepper.plan)
    return _results(done.log_likelihood, results)


@dataclasses.dataclass(frozen=True)
class Smoother(Kernel):
    """The smoothed law at each step, and Cov(x_{t+1}, x_t).

    With `split`, each covariance comes as its finite and its diffuse part, and there is no
    Cov(x_{t+1}, x_t). A sum of states may be known even though its terms are not.
    """

    split: bool = False

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        stepper = Stepper(system, plan)
        if plan.form == "sqrt" and not plan.differentiable:
            return _results(*smooth_factors(stepper, functools.partial(_report, split=self.split)))
        done = forward_pass(stepper, lambda step: (None, record_for_smoother(step)))
        last = last_adjoint(stepper.form, done.last, n=True, z=True, mean=True, cov=True)
        return smooth_backward(stepper, done, last, self.split)
