"""The log-likelihood, and two shortcuts that skip covariance work which would be repeated.

Covariances do not depend on the data, only on its gaps. So series with one model and no
gaps share them, and under a constant model they settle, leaving only the means to update.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.logarithm import log
from kfjax._algebra.products import Lanes, Matrix, Vector
from kfjax._algebra.rounding import epsilon
from kfjax._kernels import diffuse
from kfjax._kernels.forward import RunningSum, filter_step, forward_pass
from kfjax._kernels.kernel import Kernel
from kfjax._kernels.stepper import Stepper, drift, output_offset
from kfjax._kernels.steps import Gains, State, over_outputs
from kfjax._kernels.sweeps import at_step, observed_lengths, sweep_forward
from kfjax._kernels.system import Plan, System

_COVARIANCE_TERMS = frozenset({"transition", "process_cov", "observation", "observation_cov"})
_LEAST_SHARED_BATCH = 64
# Settling pays when the series is long, or when a step is costly beside the test for it.
_LEAST_SETTLING_LENGTH, _LEAST_SETTLING_SIZE = 1000, 16
_STEPS_PER_TEST = 4


def _update_mean(mean: Vector, rows: Matrix, values: Vector, gains: Gains) -> tuple[Vector, Lanes]:
    """The update of the mean by known gains, and the sum of v^2 / F."""

    def one(carry: tuple[Vector, Lanes], _: Any, item: Any) -> tuple[tuple[Vector, Lanes], None]:
        (mean, squares), (c, value, k, precision) = carry, item
        innovation = value - la.dot(c, mean)
        return (mean + k * innovation[None], squares + innovation**2 * precision), None

    items = (rows, values, gains.gain, gains.precision)
    return over_outputs(one, (mean, jnp.zeros_like(mean[0])), items)[0]


def _predict_mean(stepper: Stepper, mean: Vector, now: System) -> Vector:
    mean, offset = stepper.transition(now).times_vector(mean), drift(now)
    return mean if offset is None else mean + offset


def _centred(now: System, transform: Matrix | None) -> Vector:
    offset = output_offset(now)
    values = now.y if offset is None else now.y - offset
    return values if transform is None else la.matvec(transform, values)


def _settling(stepper: Stepper) -> Lanes:
    """Alternate full steps with runs of complete rows over which the covariance stands still."""
    system, form = stepper.system, stepper.form
    lengths = observed_lengths(system)
    stop = la.largest(lengths)
    first = at_step(system, 0)
    outputs, transform = stepper.outputs(first.replace(y=jnp.zeros_like(first.y)))

    def has_settled(before: State, after: State, gains: Gains) -> Array:
        old, new = form.cov(before.spread), form.cov(after.spread)
        size = jnp.sqrt(jnp.abs(la.diagonal(new)))
        still = jnp.abs(new - old) <= 16 * epsilon(new) * la.outer(size, size)
        # A missing, redundant or diffuse output has no precision.
        settled = still.all() & (gains.precision > 0).all()
        return settled if after.diffuse is None else settled & ~diffuse.remains(after.diffuse).any()

    def full(carry: Any) -> Any:
        t, state, summed, _, _ = carry
        step, log_density = filter_step(stepper, state, t, at_step(system, t), lengths)
        settled = lax.cond(
            t % _STEPS_PER_TEST == _STEPS_PER_TEST - 1,
            lambda: has_settled(state, step.filtered, step.gains),
            lambda: jnp.bool(False),
        )
        return t + 1, step.filtered, summed + log_density, step.gains, settled

    def is_complete(t: Array) -> Array:
        return (t < stop) & ~jnp.isnan(at_step(system, jnp.minimum(t, stop - 1)).y).any()

    def stretch(carry: Any) -> Any:
        t, state, summed, gains, _ = lax.while_loop(
            lambda carry: (carry[0] < stop) & ~carry[-1], full, (*carry, jnp.bool(False))
        )
        constant = 0.5 * la.total(log(gains.precision / (2 * math.pi)))

        def mean_only(carry: Any) -> Any:
            t, mean, summed = carry
            now = at_step(system, t)
            mean, squares = _update_mean(
                _predict_mean(stepper, mean, now), outputs.row, _centred(now, transform), gains
            )
            return t + 1, mean, summed + (constant - 0.5 * squares)

        t, mean, summed = lax.while_loop(
            lambda carry: is_complete(carry[0]), mean_only, (t, state.mean, summed)
        )
        return t, state._replace(mean=mean), summed, gains

    start = stepper.start()
    gain = jnp.zeros((*outputs.row.shape[:2], system.lanes), start.mean.dtype)
    carry = (jnp.int32(0), start, jnp.zeros_like(gain[0, 0]), Gains(gain, gain[:, 0], gain[:, 0]))
    return lax.while_loop(lambda carry: carry[0] < stop, stretch, carry)[2]


def _may_settle(system: System, plan: Plan) -> bool:
    # In float32 a slowly shrinking covariance would pass for a settled one.
    if (
        not plan.early_exit
        or system.varying & _COVARIANCE_TERMS
        or system.mean.dtype != jnp.float64
    ):
        return False
    length, outputs = system.y.shape[:2]
    # The loop keeps the diffuse step throughout, which only a long settled run repays.
    is_large = max(len(system.mean), outputs) >= _LEAST_SETTLING_SIZE and system.diffuse is None
    return length >= _LEAST_SETTLING_LENGTH or is_large


@dataclasses.dataclass(frozen=True)
class LogLikelihood(Kernel):
    """The log-likelihood alone."""

    stores_steps = False

    def __call__(self, system: System, plan: Plan) -> Lanes:
        stepper = Stepper(system, plan)
        if _may_settle(system, plan):
            return _settling(stepper)
        return forward_pass(stepper, lengths=observed_lengths(system)).log_likelihood

    def shortcut(self, system: System) -> Kernel | None:
        shared = all(len(getattr(system, name)) == 1 for name in (*_COVARIANCE_TERMS, "cov"))
        return (
            SharedLogLikelihood() if shared and system.batch_size >= _LEAST_SHARED_BATCH else None
        )


@dataclasses.dataclass(frozen=True)
class SharedLogLikelihood(Kernel):
    """The log-likelihood under one model; NaN where there is a gap or a redundant output."""

    stores_steps = False
    tile_scale = 16

    def __call__(self, system: System, plan: Plan) -> Lanes:
        def without_data(now: System) -> System:
            return now.replace(
                y=jnp.zeros((now.y.shape[-2], 1), system.mean.dtype),
                mean=jnp.zeros_like(system.mean[:, :1]),
                **dict.fromkeys(("inputs", "transition_offset", "observation_offset")),
            )

        # One series of zeros gives the gains, and all of the likelihood but v^2 / F.
        stepper = Stepper(without_data(at_step(system, 0)), plan)

        def step(state: State, sums: tuple[Vector, RunningSum], t: Array, now: System) -> Any:
            (mean, summed), blank = sums, without_data(now)
            done, constant = filter_step(stepper, state, t, blank)
            gains, (outputs, transform) = done.gains, stepper.outputs(blank)
            used = (gains.precision > 0) | (gains.gain != 0).any(1)
            constant = jnp.where(used.all(0), constant, jnp.nan)
            predicted = _predict_mean(stepper, mean, now)
            if (moves := stepper.moves(t)) is not None:
                predicted = jnp.where(moves[None], predicted, mean)
            mean, squares = _update_mean(predicted, outputs.row, _centred(now, transform), gains)
            return done.filtered, (mean, summed.add(constant - 0.5 * squares)), None, None

        mean = la.spread_over(system.mean, system.lanes)
        sums = (mean, RunningSum.zero(mean[0]))
        return sweep_forward(step, stepper.start(), sums, system, plan)[1][1].value
