"""The log-likelihood's gradient, by one forward and one backward pass."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Matrix
from kfjax._kernels.adjoint import (
    Adjoint,
    Crossing,
    OutputAdjoint,
    last_adjoint,
    undo_predict,
    undo_update,
)
from kfjax._kernels.forward import Step, forward_pass
from kfjax._kernels.kernel import Kernel, Moments
from kfjax._kernels.noise_states import noise_in_state
from kfjax._kernels.stepper import Stepper
from kfjax._kernels.sweeps import at_step, observed_lengths, sweep_backward
from kfjax._kernels.system import Plan, System

_COVARIANCES = frozenset({"process_cov", "observation_cov", "cov"})
_MATRICES = frozenset({"transition", "observation"})
_Terms = dict[str, Callable[[], Array]]


def _cov_gradient(adjoint: Adjoint) -> Matrix:
    assert adjoint.n is not None
    return 0.5 * (la.outer(adjoint.r, adjoint.r) - adjoint.n)


def _output_terms(now: System, out: OutputAdjoint, transform: Any, mean: Any) -> _Terms:
    """One step's gradients in y, C, D, d and R, computed on demand."""

    def restore(x: Any) -> Matrix:
        return x if transform is None else la.matmul(la.transpose(transform), x)

    def noise() -> Array:
        assert out.d is not None
        if transform is None:
            return 0.5 * (u * u - out.d)
        full = out.d + la.transpose(out.d) - la.diagonal_matrix(la.diagonal(out.d))
        return 0.5 * (la.outer(u, u) - restore(la.transpose(restore(full))))

    u = out.u if transform is None else la.vecmat(out.u, transform)
    inputs: Any = now.inputs
    return {
        "y": lambda: -u,
        "observation_offset": lambda: u,
        "feedthrough": lambda: la.outer(u, inputs),
        "observation": lambda: la.outer(u, mean) - restore(out.gain_z),
        "observation_cov": noise,
    }


def _transition_terms(now: System, adjoint: Adjoint, crossing: Crossing | None) -> _Terms:
    """One step's gradients in A, B, b and Q, computed on demand."""
    known: Any = crossing
    inputs: Any = now.inputs
    return {
        "transition_offset": lambda: adjoint.r,
        "control": lambda: la.outer(adjoint.r, inputs),
        "transition": lambda: la.outer(adjoint.r, known.mean) - known.nap,
        "process_cov": lambda: _cov_gradient(adjoint),
    }


def _where(moves: Array | None, new: Any, old: Any) -> Any:
    if moves is None:
        return new
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(moves, a.shape), a, b), new, old)


@dataclasses.dataclass(frozen=True)
class Score(Kernel):
    """The log-likelihood and its gradient in the `wanted` arrays, series by series.

    With `moments`, also the smoothed moments at each step and at the start, for EM. If
    neither noise varies in time, covariances come summed over each term's steps instead.
    Unless those, A or C are wanted, the forward pass stores no covariance.
    """

    wanted: frozenset[str]
    moments: bool = False

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        stepper, lengths, wanted = Stepper(system, plan), observed_lengths(system), self.wanted
        states = self.moments or bool(wanted & _MATRICES)
        full = not system.diagonal and "observation_cov" in wanted

        def record(step: Step) -> tuple[None, Any]:
            return None, (step.gains, step.previous if states else None)

        done = forward_pass(stepper, record, lengths)

        def step(carry: Any, t: Array, now: System, recorded: Any) -> tuple[Any, Any]:
            (later, sums, covs), (gains, previous) = carry, recorded
            outputs, transform = stepper.outputs(now)
            adjoint, out = undo_update(later, outputs.row, gains, full)
            earlier, crossing = undo_predict(stepper, adjoint, previous, now)
            moves = stepper.moves(t, lengths)
            seen = _output_terms(now, out, transform, later.mean)
            moved = _transition_terms(now, adjoint, crossing)

            def gradient(name: str) -> Array:
                if name in seen:
                    return seen[name]()
                if name in moved:
                    return _where(moves, moved[name](), 0)
                through = [
                    (now.feedthrough, "observation_offset"),
                    (now.control, "transition_offset"),
                ]
                parts = [la.vecmat(gradient(via), x) for x, via in through if x is not None]
                return sum(parts[1:], parts[0])  # the inputs

            # A set's order differs between processes, and would defeat the compilation cache.
            result: dict[str, Any] = {x: gradient(x) for x in sorted(wanted & system.varying)}
            if self.moments:
                result["smoothed"] = Moments(later.mean, None if covs else later.cov)
            if covs:
                rows = outputs.observed if now.diagonal else outputs.observed.any(0)[None]
                covs = {
                    "transition": covs["transition"] + _where(moves, earlier.cov, 0)[None],
                    "observation": covs["observation"]
                    + jnp.where(rows[:, None, None], later.cov[None], 0),
                }
            sums = {name: summed + gradient(name) for name, summed in sums.items()}
            return (_where(moves, earlier, adjoint), sums, covs), result

        adjoint = last_adjoint(
            stepper.form,
            done.last,
            n=states or bool(wanted & _COVARIANCES),
            z=states,
            mean=states,
            # Tracking the covariance lets the backward pass anchor itself under a huge
            # prior, which float32 needs.
            cov=self.moments or (states and plan.form == "sqrt"),
        )
        terms = at_step(system, 0).arrays()
        sums = {
            name: la.broadcast_lanes(jnp.zeros_like(terms[name]), system.lanes)
            for name in sorted(wanted - system.varying - {"mean", "cov"})
        }
        covs = {}
        if self.moments and not system.varying & _COVARIANCES:
            shape, rows = done.last.mean.shape, len(terms["y"]) if system.diagonal else 1
            counts = {"transition": 1, "observation": rows}
            covs = {
                k: jnp.zeros((v, shape[0], *shape), terms["y"].dtype) for k, v in counts.items()
            }
        (first, sums, covs), results = sweep_backward(
            step, (adjoint, sums, covs), lambda carry: carry, done.tape, system, plan
        )
        answer: dict[str, Any] = {"log_likelihood": done.log_likelihood}
        if self.moments:
            answer |= {"smoothed": results.pop("smoothed"), "summed_covs": covs}
            answer["start"] = Moments(first.mean, first.cov)
        start = {"mean": lambda: first.r, "cov": lambda: _cov_gradient(first)}
        gradients = sums | results | {name: start[name]() for name in sorted(wanted & start.keys())}
        return answer | {"gradients": gradients}

    def smoothly(self, run: Callable[[Kernel, System], Any], system: System) -> Any:
        if system.diagonal:
            return run(self, system)
        if self.moments:
            raise NotImplementedError("An EM step cannot be differentiated.")
        size = system.batch_size
        own = {k: v for k, v in system.arrays().items() if k in self.wanted}
        own = {k: jnp.broadcast_to(v, (size, *v.shape[1:])) for k, v in own.items()}
        wanted = self.wanted
        if "observation_cov" in wanted:
            wanted = wanted - {"observation_cov"} | {"process_cov", "cov"}

        def augment(own: dict[str, Array]) -> tuple[dict[str, Array], System]:
            augmented = noise_in_state(system.replace(**own))
            return {name: getattr(augmented, name) for name in sorted(wanted)}, augmented

        _, pull_back, augmented = jax.vjp(augment, own, has_aux=True)
        answer = run(Score(wanted), augmented)
        return answer | {"gradients": pull_back(answer["gradients"])[0]}
