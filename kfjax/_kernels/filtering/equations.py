"""The predict step and the update step. Every filter in the package calls these two.

    predict   a <- A a + B u + b        P <- A P A' + Q
    update    v = y - c' a              F = c' P c + r             k = P c / F
              a <- a + k v              P <- (I - k c') P (I - k c')' + k r k'

Outputs are taken one at a time (Durbin and Koopman 2012, section 6.4), so that only scalars are
inverted. The columns of a diffuse start are further means, which see no data.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.logarithm import log
from kfjax._algebra.products import Flags, Index, Lanes, Matrix, Vector
from kfjax._algebra.rounding import cleaned, epsilon, flush, inverse_where, root
from kfjax._algebra.transitions import Transition
from kfjax._kernels.diffuse import augmented
from kfjax._kernels.diffuse.augmented import Information
from kfjax._kernels.diffuse.exact_start import Spending
from kfjax._kernels.filtering.forms import Covariance, Form
from kfjax._kernels.filtering.state import State, plus_mean

_Carry = TypeVar("_Carry")
_Stacked = Float[Array, "..."]  # for one output, or with a leading axis over the outputs


class Outputs(NamedTuple):
    """One step's outputs, with independent noises: value_i = row_i' x + N(0, noise_i)."""

    row: _Stacked
    noise: _Stacked
    value: _Stacked  # zero where missing
    observed: Bool[Array, "..."]
    magnitude: _Stacked  # of the terms that were summed into `value`
    # A variance up to this is rounding error. None says that every output has noise.
    floor: _Stacked | None = None
    spending: Spending | None = None


class Gains(NamedTuple):
    """What each output did to the state; zero for a missing or redundant one."""

    gain: _Stacked  # k
    precision: _Stacked  # 1 / F
    weighted: _Stacked  # v / F, for each of the state's means


class Updated(NamedTuple):
    """What an update gives."""

    state: State
    gains: Gains  # given the diffuse part of the start
    # The gains with that part at its running estimate, if there is one. An output that is
    # spent on the estimate has no precision.
    marginal: Gains | None
    log_density: Lanes


def over_outputs(
    step: Callable[[_Carry, Index, PyTree], tuple[_Carry, PyTree]],
    carry: _Carry,
    items: PyTree,
    reverse: bool = False,
) -> tuple[_Carry, PyTree]:
    """Scan `step(carry, index, item)` over the outputs of one time step.

    Unrolling would be slower: XLA then recomputes each output's terms in every use.
    """
    count = jax.tree.leaves(items)[0].shape[0]
    return loops.scan(
        lambda carry, indexed: step(carry, *indexed),
        carry,
        (jnp.arange(count, dtype=jnp.int32), items),
        reverse=reverse,
    )


def _cleaned(means: Matrix, terms: Matrix) -> Matrix:
    """[U, a], with U zero where it has cancelled: its residue would pass for information."""
    return cleaned(means, la.pad(terms, 0, 1))


def predict(
    form: Form, state: State, transition: Transition, noise: Covariance, drift: Vector | None = None
) -> State:
    """The law of A x + drift + noise."""
    means = transition.times(state.means)
    if state.information is not None:
        means = _cleaned(means, transition.map(jnp.abs).times(jnp.abs(state.means[:, :-1])))
    cov = form.predict(state.cov, transition, noise)
    return state._replace(means=plus_mean(means, drift), cov=cov)


def predicted_scale(form: Form, state: State, transition: Transition, noise: Covariance) -> Vector:
    """The predicted variances if nothing cancelled: what their rounding is relative to."""
    variances = jnp.abs(form.variances(state.cov))
    scale = transition.map(jnp.square).times_vector(variances) + form.variances(noise)
    return lax.stop_gradient(scale)


def condition(form: Form, state: State, output: Outputs, slot: Index, running: bool) -> Updated:
    """Condition on one scalar output. `running` keeps the estimate of a diffuse start current."""
    c, r = output.row, output.noise
    seen = form.project(state.cov, c)
    innovations = plus_mean(-la.vecmat(c, state.means)[None], output.value[None])[0]
    variance = seen.variance + r
    # c' P c can round below zero, where the noise alone is the better answer.
    variance = variance + lax.stop_gradient(jnp.where(variance < r, r - variance, 0))
    informative, spending = output.observed, output.spending
    if spending is not None:
        informative &= ~spending.is_spent
    if output.floor is not None:
        redundant = informative & (r == 0) & (variance <= output.floor)
        informative &= ~redundant
        size = output.magnitude + la.dot(jnp.abs(c), jnp.abs(state.means[:, -1]))
        slack = epsilon(c) * size**2 + 100 * output.floor
        impossible = redundant & ~(innovations[-1] ** 2 <= slack)

    # Masked rather than multiplied by zero: in a gap the state may have overflowed.
    precision = inverse_where(informative, variance)
    counts = informative if spending is None else informative | spending.is_spent
    innovations = jnp.where(counts[None], innovations, 0)
    otherwise = 0 if spending is None else spending.gain
    gain = correction = jnp.where(informative[None], seen.cross * precision[None], otherwise)
    if output.floor is not None:
        # P c is zero, so any k with c' k = 1 changes nothing but to remove P's rounding along c.
        weights = c * jnp.abs(lax.stop_gradient(form.variances(state.cov)))
        total = la.dot(c, weights)
        correction += lax.stop_gradient(
            weights * inverse_where(redundant & (total > 0), total)[None]
        )
    means = state.means + la.outer(gain, innovations)
    updated = state._replace(means=means, cov=form.correct(state.cov, seen, c, r, correction, slot))
    gains = Gains(gain, precision, innovations * precision[None])

    marginal, squares = gains, innovations[-1] * gains.weighted[-1]
    if (before := state.information) is not None:
        columns, scale = jnp.abs(state.means[:, :-1]), root(precision)
        terms = jnp.where(informative[None], la.vecmat(jnp.abs(c), columns), 0) * scale[None]
        after, residual = augmented.with_row(before, innovations * scale[None], terms)
        after = augmented.estimated(after) if running else after
        updated = updated._replace(means=_cleaned(means, columns), information=after)
        marginal, squares = _marginal(gains, innovations, updated.means, before, after), residual**2

    normaliser = log(jnp.where(informative, variance, 1))
    if spending is not None:
        normaliser += spending.log_variance
    log_density = -0.5 * (normaliser + counts.astype(c.dtype) * math.log(2 * math.pi) + squares)
    if output.floor is not None:
        log_density = jnp.where(impossible, -jnp.inf, log_density)
    return Updated(
        updated, gains, marginal if running and before is not None else None, log_density
    )


def _marginal(
    gains: Gains, innovations: Vector, means: Matrix, before: Information, after: Information
) -> Gains:
    """v* = v - E e,  F* = F + E K K' E',  and with the new U and K,  k* = k + U K K' E' / F."""
    seen = la.vecmat(innovations, before.estimate.weights)
    spent = before.estimate.is_weak | (after.filled & ~before.filled).any(0)
    precision = gains.precision / (1 + gains.precision * la.dot(seen[:-1], seen[:-1]))
    precision = jnp.where(spent, 0, precision)
    factor = after.estimate.weights[:, :-1]
    gain = gains.gain - la.matvec(means, la.matvec(factor, la.vecmat(gains.weighted, factor)))
    return Gains(gain, precision, seen[-1:] * precision[None])


def exact_output(form: Form, index: Index, wanted: Flags, scale: Vector) -> Outputs:
    """One of the states as an output with no noise, whose `slot` is -1: it fills no column."""
    c, zero = (la.positions(len(scale)) == index).astype(scale.dtype), jnp.zeros(1, scale.dtype)
    return Outputs(c, zero, zero, wanted, zero, form.resolution(c) * la.row(scale, index))


def update_mean(mean: Vector, rows: Matrix, values: Vector, gains: Matrix) -> tuple[Vector, Vector]:
    """The mean's part of `update`, by gains that are already known; and the innovations."""

    def one(mean: Vector, _: Index, item: tuple[Vector, Lanes, Vector]) -> tuple[Vector, Lanes]:
        c, value, k = item
        innovation = value - la.dot(c, mean)
        return mean + k * innovation[None], innovation

    return over_outputs(one, mean, (rows, values, gains))


def update(form: Form, state: State, outputs: Outputs, running: bool = False) -> Updated:
    """Condition on a step's outputs, one at a time; `form.close` then finishes the covariance."""

    def one(carry: tuple[State, Lanes], slot: Index, output: Outputs) -> tuple[tuple, tuple]:
        done = condition(form, carry[0], output, slot, running)
        return (done.state, carry[1] + done.log_density), (done.gains, done.marginal)

    opened = state._replace(cov=form.open(state.cov, len(outputs.value)), peak=None)
    (last, log_density), (gains, marginal) = over_outputs(
        one, (opened, jnp.zeros_like(state.means[0, 0])), outputs
    )
    return Updated(last._replace(peak=state.peak), gains, marginal, log_density)


def without_residue(form: Form, state: State, outputs: Outputs, scale: Vector) -> State:
    """The updated state with zero variance where outputs without noise have fixed it."""
    exact = jnp.any(outputs.observed & (outputs.noise == 0), 0)
    known = exact[None] & (form.variances(state.cov) <= form.resolution(scale) * scale)
    peak = None if state.peak is None else flush(state.peak, known)
    return state._replace(cov=form.clear(state.cov, known), peak=peak)
