"""The log-likelihood of a constant model, which skips the covariances once they have settled."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.logarithm import log
from kfjax._algebra.products import Index, Vector
from kfjax._algebra.rounding import epsilon
from kfjax._kernels import time_loop
from kfjax._kernels.filtering.equations import Gains, update_mean
from kfjax._kernels.filtering.forward import Totals
from kfjax._kernels.filtering.state import State
from kfjax._kernels.filtering.stepper import Step, Stepper
from kfjax._kernels.system import COVARIANCE_TERMS, Lengths, Plan, System

# Settling pays when the series is long, or when a step is costly beside the test for it.
_LEAST_SETTLING_LENGTH, _LEAST_SETTLING_SIZE = 1000, 16
_FULL_R_LENGTH = 100
_STEPS_PER_TEST = 4


def with_settling(
    stepper: Stepper, lengths: Lengths, state: State, totals: Totals, first: Index, stop: Index
) -> tuple[State, Totals]:
    """Alternate full steps with runs of complete rows over which the covariance stands still."""
    system, form, plan = stepper.system, stepper.form, stepper.plan
    complete = time_loop.at_step(system, 0)
    outputs, transform = stepper.outputs(complete.replace(y=jnp.zeros_like(complete.y)))

    def has_settled(step: Step) -> Array:
        old, new = form.matrix(step.previous.cov), form.matrix(step.filtered.cov)
        size = jnp.sqrt(jnp.abs(la.diagonal(new)))
        still = jnp.abs(new - old) <= 16 * epsilon(new) * la.outer(size, size)
        # A missing or redundant output has no precision.
        is_plain = (step.gains.precision > 0).all()
        if (start := step.filtered.unresolved) is not None:
            is_plain &= (start.rank == 0).all()
        return still.all() & is_plain

    def full(carry: tuple, t: Array, now: System, _: None) -> tuple[tuple, None]:
        step = stepper.step(carry[0], t, now, lengths)
        is_due = t % _STEPS_PER_TEST == _STEPS_PER_TEST - 1
        settled = lax.cond(is_due, lambda: has_settled(step), lambda: jnp.bool(False))
        return (step.filtered, carry[1].add(step.log_density), step.gains, settled), None

    def is_complete(_: tuple, t: Array) -> Array:
        return ~jnp.isnan(time_loop.at_step(system, jnp.minimum(t, stop - 1)).y).any()

    def stretch(carry: tuple) -> tuple:
        t, start = carry[0], (*carry[1:], jnp.bool(False))
        (state, totals, gains, _), _, t = time_loop.scan(
            full, start, system, plan, span=(t, stop), proceed=lambda carry, _: ~carry[-1]
        )
        constant = 0.5 * la.total(log(gains.precision / (2 * math.pi)))

        def mean_only(carry: tuple[Vector, Totals], t: Array, now: System, _: None) -> tuple:
            values = now.y if (offset := now.output_offset()) is None else now.y - offset
            values = values if transform is None else la.matvec(transform, values)
            mean, errors = update_mean(now.next_mean(carry[0]), outputs.row, values, gains.gain)
            return (mean, carry[1].add(constant - 0.5 * la.dot(errors**2, gains.precision))), None

        (mean, totals), _, t = time_loop.scan(
            mean_only,
            (state.means[:, 0], totals),
            system,
            plan,
            span=(t, stop),
            proceed=is_complete,
        )
        return t, state._replace(means=mean[:, None]), totals, gains

    gain = jnp.zeros((*outputs.row.shape[:2], system.lanes), system.mean.dtype)
    start = (jnp.asarray(first, jnp.int32), state, totals, Gains(gain, gain[:, 0], gain[:, :1]))
    return lax.while_loop(lambda carry: carry[0] < stop, stretch, start)[1:3]


def may_settle(system: System, plan: Plan) -> bool:
    """Whether to try it."""
    # In float32 a slowly shrinking covariance would pass for a settled one.
    is_precise = system.mean.dtype == jnp.float64
    if not (plan.early_exit and is_precise and system.is_constant(*COVARIANCE_TERMS)):
        return False
    # Seasonal models are large too, but settle too slowly to repay the tests.
    is_large = max(len(system.mean), system.y.shape[1]) >= _LEAST_SETTLING_SIZE
    # A full R makes steps costly too. With a small diagonal one, gaps stay free.
    is_costly = is_large or (not system.diagonal and system.length >= _FULL_R_LENGTH)
    return system.length >= _LEAST_SETTLING_LENGTH or (is_costly and system.diffuse is None)
