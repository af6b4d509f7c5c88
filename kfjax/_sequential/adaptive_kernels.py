"""Two rules that re-estimate the noise covariances Q and R of a `System` while filtering."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.factors import solve, square_root
from kfjax._algebra.products import Lanes, Matrix, Vector
from kfjax._algebra.rounding import inverse_where
from kfjax._kernels import sweeps
from kfjax._kernels.diffuse import directions
from kfjax._kernels.filtering.equations import Gains
from kfjax._kernels.filtering.forward import Laws, Totals, outcome_of
from kfjax._kernels.filtering.state import State, law_of
from kfjax._kernels.filtering.stepper import Step, Stepper
from kfjax._kernels.kernel import Answer, DirectKernel
from kfjax._kernels.system import Plan, System

_Memory = TypeVar("_Memory")
_Covs = dict[str, Matrix]
# The starting values count as this many steps of data.
_FIRST_WEIGHT = 5.0
# One step changes the log of a variance by at most this, however large an outlier is.
_LONGEST_STEP = 0.5


@dataclasses.dataclass(frozen=True)
class AdaptedCov:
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


def _step(now: System, plan: Plan, state: State, t: Array, covs: _Covs) -> Step:
    if now.diagonal and "observation_cov" in covs:
        covs = covs | {"observation_cov": la.diagonal(covs["observation_cov"])}
    now = now.replace(**covs, varying=now.varying | {"process_cov", "observation_cov"})
    return Stepper(now, plan, running=True).step(state, t, now)


def _sweep(
    step: Callable[[State, _Memory, Array, System], tuple[Step, _Memory, _Covs]],
    memory: _Memory,
    stepper: Stepper,
    on_collapse: Callable | None = None,
) -> Answer:
    """The `Laws` of each step, and the covariances that `step` gives after it."""

    def advance(state: State, sums: tuple[Totals, _Memory], t: Array, now: System) -> tuple:
        done, memory, covs = step(state, sums[1], t, now)
        totals = sums[0].add(done.log_density, done.fault)
        return done.filtered, (totals, memory), (Laws.of(stepper, done), covs), None

    start = stepper.start(), (Totals.zero(stepper.system), memory)
    last, sums, results, _ = sweeps.forward(advance, *start, stepper, on_collapse=on_collapse)
    return results, outcome_of(stepper, last, sums[0])


def _score_and_information(gains: Gains, slopes: Gains) -> tuple[Vector, Matrix]:
    """One step's score, and its Fisher information dF dF' / (2 F^2) + dv dv' / F.

    dv and dF are the derivatives of the innovation v and its variance F along each allowed change.
    """
    variance, weighted = inverse_where(gains.precision > 0, gains.precision), gains.weighted[:, 0]
    of_variance = slopes.precision * variance[None]  # -dF / F
    of_error = slopes.weighted[:, :, 0] - weighted[None] * of_variance  # dv / F
    error = weighted * variance
    score = 0.5 * la.matvec(of_variance, 1 - error * weighted) - la.matvec(of_error, error)
    errors = la.matmul(of_error * variance[None], la.transpose(of_error))
    return score, 0.5 * la.gram(of_variance) + errors


class _Scoring(NamedTuple):
    factors: _Covs  # L, with L L' the covariance
    slopes: State  # the derivatives of the filter's state, one for each change
    information: Matrix  # the running mean of the Fisher information
    weight: Lanes  # how many steps that mean stands for


@dataclasses.dataclass(frozen=True)
class RecursiveLikelihood(DirectKernel):
    """One Fisher-scoring step on each new log-density, with the extra "forgetting".

    A symmetric step X moves the covariance L L' to L exp(X) L', so it stays positive semi-definite
    and units do not matter. The score includes the effect of the noise on the filter's whole past,
    which is what tells Q from R: matching the innovations' variance alone cannot.
    It is the recursive prediction-error method of Ljung and Soderstrom (1983).
    """

    noises: tuple[AdaptedCov, ...]

    def __call__(self, system: System, plan: Plan) -> Answer:
        dtype, lanes = system.mean.dtype, system.lanes
        stepper = Stepper(system, dataclasses.replace(plan, differentiable=True), running=True)
        own = {noise.name: noise.basis() for noise in self.noises}
        count, first, bases = sum(map(len, own.values())), 0, {}
        for name, basis in own.items():
            around = ((first, count - first - len(basis)), (0, 0), (0, 0))
            bases[name] = jnp.asarray(np.pad(basis, around)[..., None], dtype)
            first += len(basis)
        eye, loss = la.identity(count, system.mean), 1 - system.extras["forgetting"]

        def moved(factor: Matrix, basis: Array, change: Vector) -> Matrix:
            half = 0.5 * la.total(basis * change[:, None, None], 0)
            return factor + la.matmul(factor, half + 0.5 * la.matmul(half, half))

        def step(state: State, memory: _Scoring, t: Array, now: System) -> tuple:
            def advance(state: State, covs: _Covs) -> tuple[tuple[State, Gains], Step]:
                done = _step(now, stepper.plan, state, t, covs)
                return (done.filtered, done.marginal), done

            def along(slope: State, basis: _Covs) -> tuple:
                changes = {
                    name: la.matmul(la.matmul(factor, basis[name]), la.transpose(factor))
                    for name, factor in memory.factors.items()
                }
                covs = jax.tree.map(la.gram, memory.factors)
                return jax.jvp(advance, (state, covs), (slope, changes), has_aux=True)

            (_, gains), (slopes, gain_slopes), done = jax.vmap(along, out_axes=(None, 0, None))(
                memory.slopes, bases
            )
            seen = (gains.precision > 0).any(0).astype(dtype)
            # The weight grows at half speed, so that steps from a bad start are soon forgotten.
            weight = memory.weight + 0.5 * seen * (1 - memory.weight * loss)
            score, latest = _score_and_information(gains, gain_slopes)
            information = (
                memory.information + (latest - memory.information) * (seen / weight)[None, None]
            )
            # The identity is prior information: it keeps still what the data do not identify.
            change = solve(information * weight[None, None] + eye, score[:, None])[:, 0]
            excess = jnp.maximum(la.dot(change, change) / _LONGEST_STEP**2, 1)
            change = change * lax.rsqrt(excess)[None]
            factors = {k: moved(x, bases[k], change) for k, x in memory.factors.items()}
            covs = {name: la.symmetrize(la.gram(x)) for name, x in factors.items()}
            return done, _Scoring(factors, slopes, information, weight), covs

        def on_collapse(collapse: Callable, state: State, sums: tuple[Totals, _Scoring]) -> tuple:
            slopes = jax.vmap(lambda x: jax.jvp(collapse, (state,), (x,))[1])(sums[1].slopes)
            return sums[0], sums[1]._replace(slopes=slopes)

        memory = _Scoring(
            {noise.name: square_root(noise.read(system)) for noise in self.noises},
            jax.tree.map(lambda x: jnp.zeros((count, *x.shape), dtype), stepper.start()),
            la.broadcast_lanes(0.5 * eye, lanes),
            la.broadcast_lanes(1 / jnp.maximum(loss, 1 / _FIRST_WEIGHT), lanes),
        )
        return _sweep(step, memory, stepper, on_collapse)


def _sample_cov(noise: AdaptedCov, recent: Array, previous: Matrix) -> Matrix:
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


def _residuals(stepper: Stepper, done: Step, t: Array) -> dict[str, Vector]:
    """x_t - A x_{t-1} and y_t - C x_t at the filtered mean x; NaN where they show no noise."""
    now, observed = done.now, done.now.observed()
    previous, predicted, filtered = (law_of(stepper.form, state) for state in done[1:4])
    of_state = filtered.mean - now.next_mean(previous.mean)
    of_outputs = jnp.where(observed, now.y, 0) - now.output_mean(filtered.mean)
    proper = ~directions.remains(predicted.flat)[None]
    moved = observed.any(0)[None] & (now.before | (t > 0))
    return {
        "process_cov": jnp.where(proper & moved, of_state, jnp.nan),
        "observation_cov": jnp.where(proper & observed, of_outputs, jnp.nan),
    }


@dataclasses.dataclass(frozen=True)
class WindowedVariances(DirectKernel):
    """Sample covariances of the last `window` of the `_residuals` (Federer 2001)."""

    noises: tuple[AdaptedCov, ...]
    window: int

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper = Stepper(system, plan, running=True)

        def step(state: State, memory: tuple[_Covs, dict], t: Array, now: System) -> tuple:
            done = _step(now, plan, state, t, memory[0])
            residuals, covs, recent = _residuals(stepper, done, t), {}, {}
            for noise in self.noises:
                name, previous = noise.name, memory[0][noise.name]
                recent[name] = jnp.concatenate([memory[1][name][1:], residuals[name][None]])
                estimate = _sample_cov(noise, recent[name], previous)
                covs[name] = jnp.where(t + 1 >= self.window, estimate, previous)
            return done, (covs, recent), covs

        covs = {noise.name: noise.read(system) for noise in self.noises}
        kept = min(self.window, system.y.shape[0])
        recent = {k: jnp.full((kept, *x.shape[1:]), jnp.nan, x.dtype) for k, x in covs.items()}
        return _sweep(step, (covs, recent), stepper)
