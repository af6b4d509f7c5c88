"""The log-likelihood, which skips the covariances of a constant model once they have settled."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.logarithm import log
from kfjax._algebra.products import Lanes
from kfjax._algebra.rounding import epsilon
from kfjax._kernels import diffuse
from kfjax._kernels.forward import filter_step, forward_pass
from kfjax._kernels.kernel import Kernel
from kfjax._kernels.shared import shared_log_likelihood
from kfjax._kernels.stepper import Stepper, drift, output_offset
from kfjax._kernels.steps import Gains, State, update_mean
from kfjax._kernels.sweeps import at_step, observed_lengths
from kfjax._kernels.system import Plan, System

_COVARIANCE_TERMS = frozenset({"transition", "process_cov", "observation", "observation_cov"})
# Settling pays when the series is long, or when a step is costly beside the test for it.
_LEAST_SETTLING_LENGTH, _LEAST_SETTLING_SIZE = 1000, 16
_FULL_R_LENGTH = 100
_STEPS_PER_TEST = 4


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
            mean, values = stepper.transition(now).times_vector(mean), now.y
            if (offset := drift(now)) is not None:
                mean = mean + offset
            if (offset := output_offset(now)) is not None:
                values = values - offset
            values = values if transform is None else la.matvec(transform, values)
            mean, errors = update_mean(mean, outputs.row, values, gains.gain)
            squares = la.dot(errors**2, gains.precision)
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
    # A full R makes steps costly too. With a small diagonal one, gaps stay free.
    is_correlated = not system.diagonal and system.diffuse is None and length >= _FULL_R_LENGTH
    return length >= _LEAST_SETTLING_LENGTH or is_large or is_correlated


@dataclasses.dataclass(frozen=True)
class LogLikelihood(Kernel):
    """The log-likelihood alone."""

    stores_steps = False

    def __call__(self, system: System, plan: Plan) -> Lanes:
        stepper = Stepper(system, plan)
        if _may_settle(system, plan):
            return _settling(stepper)
        return forward_pass(stepper, lengths=observed_lengths(system)).log_likelihood

    def shortcut(self, system: System, launch: Callable[[Kernel, System], Any]) -> Array | None:
        return shared_log_likelihood(system, launch)
