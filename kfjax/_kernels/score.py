"""The log-likelihood's gradient, by one forward and one backward pass.

With r, N and u from `adjoint`, D = Var(u), and x the smoothed mean, each step adds

    to b:  r      to A:  r x_previous' - N A P       to Q:  (r r' - N) / 2
    to d:  u      to C:  u x' + R^-1 Cov(v, x | y)   to R:  (u u' - D) / 2      to y:  -u.

Source: Koopman and Shephard (1992), Exact score for time series models in state space form.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Matrix
from kfjax._kernels import sweeps
from kfjax._kernels.adjoint import Adjoint
from kfjax._kernels.backward import BackStep, Needs, backward_pass, recorded_pass
from kfjax._kernels.kernel import Answer, Kernel, Launch, Outcome
from kfjax._kernels.noise_states import noise_in_state
from kfjax._kernels.state import mixed
from kfjax._kernels.stepper import Stepper, observed_entries
from kfjax._kernels.system import Moments, Plan, System

_COVARIANCES = frozenset({"process_cov", "observation_cov", "cov"})
_MATRICES = frozenset({"transition", "observation"})
_Arrays = dict[str, Array]


class Scores(NamedTuple):
    """What `Score` gives; all but the gradients are for EM."""

    gradients: _Arrays
    smoothed: Moments | None = None
    start: Moments | None = None
    summed_covs: _Arrays | None = None


def _cov_gradient(adjoint: Adjoint) -> Matrix:
    return 0.5 * (la.gram(adjoint.r) - adjoint.n)


def _gradient(step: BackStep, name: str) -> Array:
    """One step's gradient in a term."""
    now, (u, d, gain_z), r, crossing = step.now, step.outputs, step.predicted.r, step.crossing

    def through(matrix: Matrix | None, offset: str) -> Array | float:
        return 0.0 if matrix is None else la.vecmat(_gradient(step, offset), matrix)

    of_outputs: dict[str, Callable] = {
        "y": lambda: -u[:, -1],
        "observation_offset": lambda: u[:, -1],
        "feedthrough": lambda: la.outer(u[:, -1], now.arrays()["inputs"]),
        "observation": lambda: jnp.where(
            observed_entries(now)[:, None], la.matmul(u, la.transpose(step.later.means)) - gain_z, 0
        ),
        "observation_cov": lambda: 0.5 * ((la.total(u**2, 1) if now.diagonal else la.gram(u)) - d),
        "inputs": lambda: (
            through(now.feedthrough, "observation_offset")
            + through(now.control, "transition_offset")
        ),
    }
    if name in of_outputs:
        return of_outputs[name]()
    if name == "transition":
        assert crossing is not None
        found = step.cross_moment - crossing.shock_cross_cov
    elif name == "process_cov":
        found = _cov_gradient(step.predicted)
    else:
        found = la.outer(r[:, -1], now.arrays()["inputs"]) if name == "control" else r[:, -1]
    return la.select(step.moves, found, 0)


def _smoothed(adjoint: Adjoint) -> Moments:
    return mixed(adjoint.means, adjoint.cov)


@dataclasses.dataclass(frozen=True)
class Score(Kernel):
    """The gradient in the `wanted` arrays, series by series.

    With `moments`, also the smoothed moments at each step and at the start, for EM. If
    neither noise varies in time, covariances come summed over each term's steps instead.
    Unless those, A or C are wanted, the forward pass stores no covariance.
    """

    wanted: frozenset[str]
    moments: bool = False

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper, lengths = Stepper(system, plan), sweeps.observed_lengths(system, plan)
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

        def keep(step: BackStep, carry: tuple[_Arrays, _Arrays]) -> tuple[tuple, tuple]:
            (sums, covs), smoothed = carry, _smoothed(step.later) if self.moments else None
            if smoothed is not None and covs:
                seen = observed_entries(step.now)
                rows = seen if system.diagonal else seen.any(0)[None]
                earlier = la.select(step.moves, _smoothed(step.earlier).cov, 0)
                covs = {
                    "transition": covs["transition"] + earlier[None],
                    "observation": covs["observation"]
                    + jnp.where(rows[:, None, None], smoothed.cov[None], 0),
                }
                smoothed = Moments(smoothed.mean, None)
            sums = {name: summed + _gradient(step, name) for name, summed in sums.items()}
            # A set's order differs between processes, and would defeat the compilation cache.
            per_step = {name: _gradient(step, name) for name in sorted(wanted & system.varying)}
            return (sums, covs), (per_step, smoothed)

        def zeros(*shape: int) -> Array:
            return jnp.zeros((*shape, system.lanes), system.mean.dtype)

        constant = sorted(wanted - system.varying - {"mean", "cov"})
        sums, covs = {name: zeros(*getattr(system, name).shape[:-1]) for name in constant}, {}
        if self.moments and not system.varying & _COVARIANCES:
            n, rows = len(system.mean), system.y.shape[1] if system.diagonal else 1
            covs = {"transition": zeros(1, n, n), "observation": zeros(rows, n, n)}
        done = recorded_pass(stepper, needs, lengths)
        first, (sums, covs), (per_step, smoothed) = backward_pass(
            stepper, done, needs, keep, (sums, covs), lengths
        )
        start = {"mean": lambda: first.r[:, -1], "cov": lambda: _cov_gradient(first)}
        gradients = sums | per_step | {k: start[k]() for k in sorted(wanted & start.keys())}
        moments = (smoothed, _smoothed(first), covs) if self.moments else ()
        return Scores(gradients, *moments), Outcome(done.outcome.log_likelihood)

    def for_autodiff(self, system: System, launch: Launch) -> Answer:
        if system.diagonal:
            return launch(self, system)
        if self.moments:
            raise NotImplementedError("An EM step cannot be differentiated.")
        size = system.batch_size
        own = {k: v for k, v in system.arrays().items() if k in self.wanted}
        own = {k: jnp.broadcast_to(v, (size, *v.shape[1:])) for k, v in own.items()}
        wanted = self.wanted
        if "observation_cov" in wanted:
            wanted = wanted - {"observation_cov"} | {"process_cov", "cov"}

        def augment(own: _Arrays) -> tuple[_Arrays, System]:
            augmented = noise_in_state(system.replace(**own))
            return {name: getattr(augmented, name) for name in sorted(wanted)}, augmented

        _, pull_back, augmented = jax.vjp(augment, own, has_aux=True)
        found, outcome = launch(Score(wanted), augmented)
        return Scores(pull_back(found.gradients)[0]), outcome
