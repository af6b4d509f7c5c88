"""The predict step and the update step. Every filter in the package calls these two."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from kfjax._algebra import products as la
from kfjax._algebra.logarithm import log
from kfjax._algebra.products import Flags, Index, Lanes, Matrix, Vector
from kfjax._algebra.rounding import epsilon, inverse_where
from kfjax._algebra.transitions import Transition
from kfjax._kernels import diffuse
from kfjax._kernels.forms import Form, Spread

_Carry = TypeVar("_Carry")


class State(NamedTuple):
    """A law of the state: N(mean, spread + k diffuse diffuse') as k grows."""

    mean: Vector
    spread: Spread
    diffuse: Matrix | None = None


class Outputs(NamedTuple):
    """One step's outputs, with independent noises: value_i = row_i' x + N(0, noise_i)."""

    row: Matrix
    noise: Vector
    value: Vector  # zero where missing
    observed: Bool[Array, "_outputs _lanes"]
    magnitude: Vector  # of the terms that were summed into `value`


class Gains(NamedTuple):
    """What each output did to the state; zero for a missing or redundant one."""

    gain: Matrix  # k
    precision: Vector  # 1 / F
    weighted: Vector  # v / F


def over_outputs(
    step: Callable[[_Carry, Index, Any], tuple[_Carry, Any]],
    carry: _Carry,
    items: Any,
    reverse: bool = False,
) -> tuple[_Carry, Any]:
    """Scan `step(carry, index, item)` over the outputs of one time step.

    Unrolling would be slower: XLA then recomputes each output's terms in every use.
    """
    count = jax.tree.leaves(items)[0].shape[0]
    return lax.scan(
        lambda carry, indexed: step(carry, *indexed),
        carry,
        (jnp.arange(count, dtype=jnp.int32), items),
        reverse=reverse,
    )


def predict(
    form: Form, state: State, transition: Transition, noise: Spread, drift: Vector | None = None
) -> State:
    """The law of A x + drift + noise."""
    mean = transition.times_vector(state.mean)
    return State(
        mean if drift is None else mean + drift,
        form.predict(state.spread, transition, noise),
        None if state.diffuse is None else diffuse.transform(transition.matrix, state.diffuse),
    )


def predicted_scale(form: Form, state: State, transition: Transition, noise: Spread) -> Vector:
    """The predicted variances if nothing cancelled: what their rounding is relative to."""
    variances = jnp.abs(form.variances(state.spread))
    return transition.squared_entries().times_vector(variances) + form.variances(noise)


def condition(
    form: Form, state: State, output: Outputs, scale: Vector | None, slot: Index
) -> tuple[State, Vector | None, Gains, Lanes]:
    """Condition on one scalar output: also returns the scale, the gains and the log-density."""
    c, r = output.row, output.noise
    seen = form.project(state.spread, c)
    innovation = output.value - la.dot(c, state.mean)
    variance = seen.variance + r
    # c' P c can round below zero, where the noise alone is the better answer.
    variance = variance + lax.stop_gradient(jnp.where(variance < r, r - variance, 0))

    informative, impossible = output.observed, None
    if scale is not None:
        floor = form.resolution(c) * la.dot(c * c, scale)
        redundant = output.observed & (r == 0) & (variance <= floor)
        informative = output.observed & ~redundant
        size = output.magnitude + la.dot(jnp.abs(c), jnp.abs(state.mean))
        impossible = redundant & ~(innovation**2 <= epsilon(c) * size**2 + 100 * floor)

    factor, counted, counted_variance = state.diffuse, informative, variance
    if factor is not None:
        sees, diffuse_variance, diffuse_gain, factor = diffuse.observe(factor, c, output.observed)
        informative, counted = informative & ~sees, informative | sees
        counted_variance = jnp.where(sees, diffuse_variance, variance)
        impossible = None if impossible is None else impossible & ~sees

    precision = inverse_where(informative, variance)
    gain = seen.cross * precision[None]
    if factor is not None:
        # c' k is one. If its terms are far larger, the step would keep too few digits.
        lost = la.dot(jnp.abs(c), jnp.abs(diffuse_gain)) > form.largest_gain(c)
        gain = jnp.where(sees[None], jnp.where(lost[None], jnp.nan, diffuse_gain), gain)
    spread = form.correct(state.spread, seen, c, r, gain, slot)
    if factor is not None and scale is not None:
        scale = jnp.maximum(scale, form.variances(spread))

    weighted = innovation * precision
    normaliser = log(jnp.where(counted, counted_variance, 1))
    normaliser += counted.astype(c.dtype) * math.log(2 * math.pi)
    log_density = -0.5 * (normaliser + innovation * weighted)
    if impossible is not None:
        log_density = jnp.where(impossible, -jnp.inf, log_density)
    updated = State(state.mean + gain * innovation[None], spread, factor)
    return updated, scale, Gains(gain, precision, weighted), log_density


def update_mean(mean: Vector, rows: Matrix, values: Vector, gains: Matrix) -> tuple[Vector, Vector]:
    """The mean's part of `update`, by gains that are already known; and the innovations."""

    def one(mean: Vector, _: Index, item: Any) -> tuple[Vector, Lanes]:
        c, value, k = item
        innovation = value - la.dot(c, mean)
        return mean + k * innovation[None], innovation

    return over_outputs(one, mean, (rows, values, gains))


def update(
    form: Form, state: State, outputs: Outputs, scale: Vector | None
) -> tuple[State, Gains, Lanes]:
    """Condition on a step's outputs, one at a time; `form.close` then finishes the spread.

    `scale` comes from `predicted_scale`, or is None if every output has noise. The last
    result is the log-density of the outputs.
    """

    def one(carry: Any, slot: Index, output: Outputs) -> tuple[Any, Gains]:
        state, scale, summed = carry
        state, scale, gains, log_density = condition(form, state, output, scale, slot)
        return (state, scale, summed + log_density), gains

    state = state._replace(spread=form.open(state.spread, outputs.value.shape[0]))
    start = (state, lax.stop_gradient(scale), jnp.zeros_like(state.mean[0]))
    (state, scale, log_density), gains = over_outputs(one, start, outputs)
    if scale is not None:
        exact: Flags = jnp.any(outputs.observed & (outputs.noise == 0), 0)
        known = exact[None] & (form.variances(state.spread) <= form.resolution(scale) * scale)
        state = state._replace(spread=form.clear(state.spread, known))
    return state, gains, log_density
