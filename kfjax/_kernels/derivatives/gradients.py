"""What the kernels that give gradients share: the sums over time, and the way to their terms."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, IfWanted, Matrix
from kfjax._kernels import time_loop
from kfjax._kernels.filtering.equations import Gains
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Answer, Kernel, Launch
from kfjax._kernels.noise_states import noise_in_state
from kfjax._kernels.smoothing.cumulants import BackwardState, through_update
from kfjax._kernels.system import TRANSITION_TERMS, Lengths, Moments, Plan, System

Arrays = dict[str, Array]
# One step's gradient in each of A, Q, b, C, R, d and y, computed on demand.
Formulas = dict[str, Callable[[], Array]]


class Gradients(NamedTuple):
    """The gradients by their arrays' names, series by series; and for EM, smoothed moments."""

    gradients: Arrays
    smoothed: Moments | None = None
    start: Moments | None = None
    summed_covs: Arrays | None = None


def _of_step(formulas: Formulas, now: System, moves: Flags | None, name: str) -> Array:
    offsets = {"control": "transition_offset", "feedthrough": "observation_offset"}
    if name in offsets:
        return la.outer(_of_step(formulas, now, moves, offsets[name]), now.arrays()["inputs"])
    if name == "inputs":
        terms = {offsets[k]: x for k, x in now.arrays().items() if k in offsets}
        parts = [la.vecmat(_of_step(formulas, now, moves, k), x) for k, x in terms.items()]
        return sum(parts[1:], parts[0])
    found = formulas[name]()
    if name == "observation_cov" and now.diagonal and found.ndim == 3:
        return la.diagonal(found)
    return la.select(moves, found, 0) if name in TRANSITION_TERMS else found


@dataclasses.dataclass(frozen=True)
class GradientKernel(Kernel):
    """A kernel whose results are `Gradients` in the `wanted` arrays."""

    wanted: frozenset[str]

    def can_speculate(self, system: System, plan: Plan) -> bool:
        takes_rts_steps = plan.form == "sqrt" and bool(self.wanted & {"transition", "observation"})
        return system.diffuse is not None or takes_rts_steps

    def failed(self, answer: Answer) -> Flags:
        found = [jnp.isnan(x).reshape(len(x), -1).any(1) for x in jax.tree.leaves(answer[0])]
        return functools.reduce(jnp.logical_or, found, super().failed(answer))

    def no_sums(self, system: System) -> Arrays:
        """The gradients in the constant terms, before any step."""
        # A set's order differs between processes, and would defeat the compilation cache.
        constant = sorted(self.wanted - system.varying - {"mean", "cov"})
        shapes = {name: getattr(system, name).shape[:-1] for name in constant}
        return {k: jnp.zeros((*x, system.lanes), system.mean.dtype) for k, x in shapes.items()}

    def add_step(
        self, sums: Arrays, formulas: Formulas, now: System, moves: Flags | None
    ) -> tuple[Arrays, Arrays]:
        """The sums with one more step, and its gradients in the per-step terms."""
        sums = {name: x + _of_step(formulas, now, moves, name) for name, x in sums.items()}
        names = sorted(self.wanted & now.varying)
        return sums, {name: _of_step(formulas, now, moves, name) for name in names}

    def of_start(self, mean: Callable[[], Array], cov: Callable[[], Array]) -> Arrays:
        """Those of the start's two gradients that are wanted."""
        return {name: f() for name, f in (("mean", mean), ("cov", cov)) if name in self.wanted}

    def for_autodiff(self, system: System, launch: Launch) -> Answer:
        if system.diagonal:
            return launch(self, system)
        size, wanted = system.batch_size, self.wanted
        own = {k: v for k, v in system.arrays().items() if k in wanted}
        own = {k: jnp.broadcast_to(v, (size, *v.shape[1:])) for k, v in own.items()}
        if "observation_cov" in wanted:
            wanted = wanted - {"observation_cov"} | {"process_cov", "cov"}

        def augment(own: Arrays) -> tuple[Arrays, System]:
            augmented = noise_in_state(system.replace(**own))
            return {name: getattr(augmented, name) for name in sorted(wanted)}, augmented

        _, pull_back, augmented = jax.vjp(augment, own, has_aux=True)
        found, outcome = launch(dataclasses.replace(self, wanted=wanted), augmented)
        return Gradients(pull_back(found.gradients)[0]), outcome


def cotangent(now: System, name: str) -> IfWanted:
    """A step's cotangent of the result `name`, widened over any noise states; None if unused."""
    value = now.extras.get(name)
    if value is None or name.startswith("outputs"):
        return value
    return la.pad(value, *[now.noise_states] * (value.ndim - 1))


def lengths_that_count(system: System, plan: Plan) -> Lengths:
    """The steps up to each series' last observation or cotangent. Later ones may overflow."""

    def counts(now: System) -> Flags:
        found = now.observed().any(0)
        for x in now.extras.values():
            found = found | (x != 0).any(tuple(range(x.ndim - 1)))
        return found

    return time_loop.observed_lengths(system, plan, counts)


def gram_cotangent(loadings: Matrix, pulled: Matrix) -> Matrix:
    """Minus the cotangent of the standardised Gram matrix of a diffuse start's regression.

    With the symbols of `diffuse/augmented.py`, the `loadings` are [U K, a + U e], and `pulled` is
    their cotangent. This is its effect through K and e.
    """
    products = la.pad(la.matmul(la.transpose(loadings[:, :-1]), pulled), 1)
    is_mean = la.positions(len(products))[None] == len(products) - 1
    return la.symmetrize(jnp.where(is_mean, products, 0.5 * products))


class JointUpdate(NamedTuple):
    """A step's update as one on all its outputs; missing and redundant ones have zeros.

    It has the innovation v, of covariance F, and the gain K.
    """

    kept: Matrix  # L' = (I - K C)'
    gain: Matrix  # K'
    weighted: Matrix  # u = F^-1 v, for each of the state's means
    precision: IfWanted  # F^-1

    @classmethod
    def of(cls, stepper: Stepper, now: System, gains: Gains, precision: bool) -> "JointUpdate":
        """From the outputs' own gains: it is the backward recursion from r = 0, N = 0, Z = I."""
        _, n, lanes = gains.gain.shape
        zeros = jnp.zeros((n, n, lanes), gains.gain.dtype)
        r = jnp.zeros((n, gains.weighted.shape[1], lanes), zeros.dtype)
        start = BackwardState(r, zeros if precision else None, zeros + la.identity(n, zeros))
        outputs, transform = stepper.outputs(now)
        after, (u, d, gain) = through_update(start, outputs.row, gains, transform, precision)
        return cls(after.z, gain, u, d)
