"""Kernels for checking a model: innovations, the signal, and the disturbance smoother."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from kfjax._algebra import products as la
from kfjax._algebra.rounding import inverse_where, root
from kfjax._kernels.adjoint import Adjoint, last_adjoint, undo_predict, undo_update
from kfjax._kernels.forward import Step, forward_pass, output_moments, unidentified
from kfjax._kernels.kernel import Kernel
from kfjax._kernels.stepper import Stepper
from kfjax._kernels.sweeps import sweep_backward
from kfjax._kernels.system import Plan, System


def _outcome(stepper: Stepper, done: Any) -> dict[str, Array]:
    """What a status is judged by."""
    return {
        "log_likelihood": done.log_likelihood,
        "unidentified": unidentified(done.last),
        "cov": stepper.form.cov(done.last.spread),
    }


@dataclasses.dataclass(frozen=True)
class Innovations(Kernel):
    """Each output's prediction error over its standard deviation, given all earlier outputs.

    It is NaN for an output that is missing, redundant, or spent on the diffuse start.
    """

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        def keep(step: Step) -> tuple[Array, None]:
            counts = step.gains.precision > 0
            error = step.gains.weighted * inverse_where(counts, root(step.gains.precision))
            return jnp.where(jnp.broadcast_to(counts, error.shape), error, jnp.nan), None

        stepper = Stepper(system, plan)
        done = forward_pass(stepper, keep)
        return _outcome(stepper, done) | {"standardized": done.results}


@dataclasses.dataclass(frozen=True)
class RunningSignal(Kernel):
    """The law of C x + D u + d before and after each step's data.

    Only the first `states` states count, since any others carry noise.
    """

    states: int

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        stepper = Stepper(system, plan)

        def keep(step: Step) -> tuple[PyTree, None]:
            c, r = step.now.observation, step.now.observation_cov
            own = la.pad(c[:, : self.states], 0, c.shape[1] - self.states)
            now = step.now.replace(observation=own, observation_cov=jnp.zeros_like(r))
            laws = {"before": step.predicted, "after": step.filtered}
            return {name: output_moments(stepper.form, x, now) for name, x in laws.items()}, None

        return forward_pass(stepper, keep).results


@dataclasses.dataclass(frozen=True)
class DisturbanceSmoother(Kernel):
    """The scores of a shock at each step, and their covariances (de Jong and Penzer 1998).

    A shock to the state has score r with covariance N; one to the outputs, u with D.
    """

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        stepper = Stepper(system, plan)
        done = forward_pass(stepper, lambda step: (None, step.gains))

        def step(later: Adjoint, t: Array, now: System, gains: Any) -> tuple[Adjoint, Any]:
            outputs, transform = stepper.outputs(now)
            adjoint, out = undo_update(later, outputs.row, gains, full=True)
            assert out.d is not None
            u, d = out.u, out.d + la.transpose(out.d) - la.diagonal_matrix(la.diagonal(out.d))
            if transform is not None:
                u = la.vecmat(u, transform)
                d = la.matmul(la.transpose(transform), la.matmul(d, transform))
            result = {"r": adjoint.r, "n": adjoint.n, "u": u, "d": d}
            return undo_predict(stepper, adjoint, None, now)[0], result

        last = last_adjoint(stepper.form, done.last, n=True, z=False, mean=False, cov=False)
        _, results = sweep_backward(step, last, lambda carry: carry, done.tape, system, plan)
        return _outcome(stepper, done) | results

    def smoothly(self, run: Callable[[Kernel, System], Any], system: System) -> Any:
        found = super().smoothly(run, system)
        n = system.mean.shape[-1]
        return found | {"r": found["r"][..., :n], "n": found["n"][..., :n, :n]}
