"""Two rules that re-estimate Q and R while filtering.

Both are ordinary scans: the first differentiates the filter's step, which code compiled as
one function cannot hold.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.factors import solve, square_root
from kfjax._algebra.products import Lanes, Matrix, Vector
from kfjax._algebra.rounding import inverse_where
from kfjax._kernels.forms import form_of
from kfjax._kernels.forward import RunningSum, Step, filter_step, step_laws, unidentified
from kfjax._kernels.kernel import Kernel
from kfjax._kernels.stepper import Stepper, drift, observed_entries, output_offset
from kfjax._kernels.steps import Gains, State
from kfjax._kernels.sweeps import sweep_forward
from kfjax._kernels.system import Plan, System
from kfjax._kernels.tuned import setting_of

# The starting values count as this many steps of data.
_FIRST_WEIGHT = 5.0
# No step multiplies a variance by more than exp of this, whatever the outlier.
_LONGEST_STEP = 0.5


@dataclasses.dataclass(frozen=True)
class Noise:
    """A covariance to adapt: in full, or as groups of variances that are equal."""

    name: str
    size: int
    groups: tuple[tuple[bool, ...], ...] | None

    def basis(self) -> np.ndarray:
        """The relative changes allowed, as symmetric matrices."""
        if self.groups is not None:
            return np.array([np.diag(group) for group in self.groups], float)
        eye = np.eye(self.size)
        pairs = [np.outer(eye[i], eye[j]) for i in range(self.size) for j in range(i + 1)]
        return np.array([(x + x.T) / np.linalg.norm(x + x.T) for x in pairs])

    def read(self, system: System) -> Matrix:
        """The system's value, as a matrix."""
        value = getattr(system, self.name)
        return la.broadcast_lanes(
            la.diagonal_matrix(value) if value.ndim == 2 else value, system.lanes
        )


def _step(
    now: System, plan: Plan, state: State, t: Array, covs: dict[str, Matrix]
) -> tuple[Step, Lanes]:
    if now.diagonal and "observation_cov" in covs:
        covs = covs | {"observation_cov": la.diagonal(covs["observation_cov"])}
    now = now.replace(**covs, varying=now.varying | {"process_cov", "observation_cov"})
    return filter_step(Stepper(now, plan), state, t, now)


def _sweep(step: Any, memory: Any, system: System, plan: Plan) -> dict[str, Any]:
    """Run `step(state, memory, t, now) -> (Step, log-density, memory, new covariances)`."""

    def advance(state: State, carry: Any, t: Array, now: System) -> Any:
        done, log_density, memory, covs = step(state, carry[1], t, now)
        kept = step_laws(form_of(plan), done) | covs
        return done.filtered, (carry[0].add(log_density), memory), kept, None

    start = Stepper(system, plan).start()
    carry = (RunningSum.zero(start.mean[0]), memory)
    last, (summed, _), results, _ = sweep_forward(advance, start, carry, system, plan)
    return results | {"log_likelihood": summed.value, "unidentified": unidentified(last)}


def _mean_information(gains: Gains, slopes: Gains) -> Matrix:
    """One step's Fisher information: dF dF' / (2 F^2) + dv dv' / F, summed over the outputs."""
    variance = inverse_where(gains.precision > 0, gains.precision)
    of_variance = slopes.precision * variance[None]
    of_error = slopes.weighted - gains.weighted[None] * of_variance
    return 0.5 * la.gram(of_variance) + la.matmul(of_error * variance[None], la.transpose(of_error))


class _Scoring(NamedTuple):
    factors: dict[str, Matrix]  # L, with L L' the covariance
    slopes: State  # the derivatives of the filter's state, one for each change
    information: Matrix  # the running mean of the Fisher information
    weight: Lanes  # how many steps that mean stands for


@dataclasses.dataclass(frozen=True)
class RecursiveLikelihood(Kernel):
    """One Fisher-scoring step on each new log-density; the setting is the forgetting factor.

    A covariance L L' moves to L exp(X) L', so it stays positive semi-definite and units do
    not matter. The score includes the effect of the noise on the filter's whole past, which
    is what tells Q from R: matching the innovations' variance alone cannot.
    """

    noises: tuple[Noise, ...]

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        dtype, lanes = system.mean.dtype, system.lanes
        own = {noise.name: noise.basis() for noise in self.noises}
        count, first, bases = sum(map(len, own.values())), 0, {}
        for name, basis in own.items():
            around = ((first, count - first - len(basis)), (0, 0), (0, 0))
            bases[name] = jnp.asarray(np.pad(basis, around)[..., None], dtype)
            first += len(basis)
        eye, loss = la.identity(count, system.mean), 1 - setting_of(system)

        def moved(factor: Matrix, basis: Array, change: Vector) -> Matrix:
            half = 0.5 * la.total(basis * change[:, None, None], 0)
            return factor + la.matmul(factor, half + 0.5 * la.matmul(half, half))

        def step(state: State, memory: _Scoring, t: Array, now: System) -> Any:
            def advance(state: State, covs: dict[str, Matrix]) -> tuple[Any, Step]:
                done, log_density = _step(now, plan, state, t, covs)
                return (done.filtered, done.gains, log_density), done

            def along(slope: State, basis: dict[str, Matrix]) -> Any:
                changes = {
                    name: la.matmul(la.matmul(factor, basis[name]), la.transpose(factor))
                    for name, factor in memory.factors.items()
                }
                covs = jax.tree.map(la.gram, memory.factors)
                return jax.jvp(advance, (state, covs), (slope, changes), has_aux=True)

            (_, gains, log_density), (slopes, gain_slopes, score), done = jax.vmap(
                along, out_axes=(None, 0, None)
            )(memory.slopes, bases)
            seen = (gains.precision > 0).any(0).astype(dtype)
            # Growing at half speed, the weight soon forgets the steps taken from a bad start.
            weight = memory.weight + 0.5 * seen * (1 - memory.weight * loss)
            news = _mean_information(gains, gain_slopes) - memory.information
            information = memory.information + news * (seen / weight)[None, None]
            # The identity is a unit of prior information, which holds what the data cannot tell.
            change = solve(information * weight[None, None] + eye, score[:, None])[:, 0]
            excess = jnp.maximum(la.dot(change, change) / _LONGEST_STEP**2, 1)
            change = change * lax.rsqrt(excess)[None]
            factors = {k: moved(x, bases[k], change) for k, x in memory.factors.items()}
            covs = {name: la.symmetrize(la.gram(x)) for name, x in factors.items()}
            return done, log_density, _Scoring(factors, slopes, information, weight), covs

        memory = _Scoring(
            {noise.name: square_root(noise.read(system)) for noise in self.noises},
            jax.tree.map(
                lambda x: jnp.zeros((count, *x.shape), dtype), Stepper(system, plan).start()
            ),
            la.broadcast_lanes(0.5 * eye, lanes),
            la.broadcast_lanes(1 / jnp.maximum(loss, 1 / _FIRST_WEIGHT), lanes),
        )
        return _sweep(step, memory, system, plan)


def _sample_cov(noise: Noise, recent: Array, previous: Matrix) -> Matrix:
    """The sample covariance of (window, size, lanes) values; `previous` if they are too few."""
    seen = ~jnp.isnan(recent)
    if noise.groups is None:
        # Whole rows only, or the result might not be positive semi-definite.
        seen = jnp.broadcast_to(seen.all(1, keepdims=True), seen.shape)
    values, count = jnp.where(seen, recent, 0), seen.sum(0).astype(recent.dtype)
    centred = jnp.where(seen, values - (values.sum(0) * inverse_where(count > 0, count))[None], 0)
    freedom = jnp.maximum(count - 1, 0)
    if noise.groups is None:
        share = inverse_where(freedom[:1] > 0, freedom[:1])[None]
        return jnp.where(
            share > 0, (centred[:, :, None] * centred[:, None]).sum(0) * share, previous
        )
    groups = np.array(noise.groups)
    together = jnp.asarray((groups.T @ groups)[:, :, None], recent.dtype)
    squares, freedom = (la.matvec(together, x) for x in ((centred**2).sum(0), freedom))
    variances = squares * inverse_where(freedom > 0, freedom)
    return la.diagonal_matrix(jnp.where(freedom > 0, variances, la.diagonal(previous)))


def _residuals(done: Step, t: Array) -> dict[str, Vector]:
    """The filtered mean's residual in each equation; NaN where it says nothing of the noise."""
    now, mean = done.now, done.filtered.mean
    observed = observed_entries(now)
    of_state = mean - la.matvec(now.transition, done.previous.mean)
    if (push := drift(now)) is not None:
        of_state = of_state - push
    of_outputs = jnp.where(observed, now.y, 0) - la.matvec(now.observation, mean)
    if (offset := output_offset(now)) is not None:
        of_outputs = of_outputs - offset
    proper = ~unidentified(done.predicted)[None]
    moved = observed.any(0)[None] & (now.before | (t > 0))
    return {
        "process_cov": jnp.where(proper & moved, of_state, jnp.nan),
        "observation_cov": jnp.where(proper & observed, of_outputs, jnp.nan),
    }


@dataclasses.dataclass(frozen=True)
class WindowedVariances(Kernel):
    """Federer's rule: the sample covariances of the last `window` residuals."""

    noises: tuple[Noise, ...]
    window: int

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        def step(state: State, memory: Any, t: Array, now: System) -> Any:
            done, log_density = _step(now, plan, state, t, memory[0])
            residuals, covs, recent = _residuals(done, t), {}, {}
            for noise in self.noises:
                name, previous = noise.name, memory[0][noise.name]
                recent[name] = jnp.concatenate([memory[1][name][1:], residuals[name][None]])
                estimate = _sample_cov(noise, recent[name], previous)
                covs[name] = jnp.where(t + 1 >= self.window, estimate, previous)
            return done, log_density, (covs, recent), covs

        covs = {noise.name: noise.read(system) for noise in self.noises}
        kept = min(self.window, system.y.shape[0])
        recent = {k: jnp.full((kept, *x.shape[1:]), jnp.nan, x.dtype) for k, x in covs.items()}
        return _sweep(step, (covs, recent), system, plan)
