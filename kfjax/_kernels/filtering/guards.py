"""What keeps the update in `equations` right when an output has no noise. The symbols are its own.

An output with F = 0 is redundant: the earlier ones have fixed its value. It must change nothing,
and makes the data impossible if it disagrees. Rounding leaves such an F near zero rather than at
it, so each test is against the size of the terms that cancelled.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Index, Lanes, Matrix, Vector
from kfjax._algebra.rounding import epsilon, flush, inverse_where, long_cancellation
from kfjax._algebra.transitions import Transition
from kfjax._kernels.filtering.forms import Covariance, Form
from kfjax._kernels.filtering.outputs import Outputs
from kfjax._kernels.filtering.state import State

_ByOutput = Bool[Array, "_outputs _lanes"]


def at_least(variance: Lanes, noise: Lanes) -> Lanes:
    """F, or r if c' P c has rounded below zero."""
    return variance + lax.stop_gradient(jnp.where(variance < noise, noise - variance, 0))


def is_redundant(output: Outputs, variance: Lanes, wanted: Flags) -> Flags | None:
    """In which of the `wanted` lanes F is zero but for rounding; None if it cannot be."""
    if output.floor is None:
        return None
    return wanted & (output.noise == 0) & (variance <= output.floor)


def contradicts(output: Outputs, mean: Vector, innovation: Lanes) -> Flags:
    """Whether a redundant output's v is more than rounding error."""
    assert output.floor is not None
    size = output.magnitude + la.dot(jnp.abs(output.row), jnp.abs(mean))
    return ~(innovation**2 <= epsilon(mean) * size**2 + 100 * output.floor)


def cleaning_gain(form: Form, cov: Covariance, c: Vector, redundant: Flags) -> Vector:
    """A k that removes P's rounding errors along a redundant c; zero in the other lanes.

    P c is zero there, so any k with c' k = 1 changes nothing else.
    """
    weights = c * jnp.abs(lax.stop_gradient(form.variances(cov)))
    total = la.dot(c, weights)
    return lax.stop_gradient(weights * inverse_where(redundant & (total > 0), total)[None])


def predicted_scale(form: Form, state: State, transition: Transition, noise: Covariance) -> Vector:
    """The predicted variances if nothing cancelled: what their rounding is relative to."""
    variances = jnp.abs(form.variances(state.cov))
    scale = transition.map(jnp.square).times_vector(variances) + form.variances(noise)
    return lax.stop_gradient(scale)


def is_shocked(rows: Matrix, process_cov: Matrix) -> _ByOutput:
    """Whether the process noise reaches each output: c' Q c is more than rounding error."""
    rows, process_cov = lax.stop_gradient((rows, process_cov))
    variances = la.total(la.matmul(rows, process_cov) * rows, 1)
    return variances > long_cancellation(rows) * la.matvec(rows**2, la.diagonal(process_cov))


def with_floor(
    form: Form, outputs: Outputs, shocked: _ByOutput, scale: Vector, peak: Vector
) -> Outputs:
    """The outputs, with the variance below which each is redundant.

    One that is not `shocked` keeps the rounding errors of all earlier steps, so it is judged by the
    `peak` of the variances and not by this step's `scale`.
    """
    sizes = jnp.where(shocked[:, None], scale[None], peak[None])
    squares = la.total(lax.stop_gradient(outputs.row) ** 2 * sizes, 1)
    return outputs._replace(floor=form.resolution(scale) * squares)


def without_residue(form: Form, state: State, outputs: Outputs, scale: Vector) -> State:
    """The updated state with zero variance where outputs without noise have fixed it."""
    exact = jnp.any(outputs.observed & (outputs.noise == 0), 0)
    known = exact[None] & (form.variances(state.cov) <= form.resolution(scale) * scale)
    peak = None if state.peak is None else flush(state.peak, known)
    return state._replace(cov=form.clear(state.cov, known), peak=peak)


def exact_output(form: Form, index: Index, wanted: Flags, scale: Vector) -> Outputs:
    """One of the states as an output with no noise, whose `slot` is -1: it fills no column."""
    c, zero = (la.positions(len(scale)) == index).astype(scale.dtype), jnp.zeros(1, scale.dtype)
    return Outputs(c, zero, zero, wanted, zero, form.resolution(c) * la.row(scale, index))
