"""Anchoring the smoother on the next state, where P - P N P would cancel.

Under a huge or diffuse prior the filter knows far less than the smoother, and the (r, N)
formulas lose every digit. The RTS gain has no such trouble, but inverts the predicted
covariance, which may be singular. So the state is regressed on just those coordinates of
the next state that the later data pin down, and (r, N) accounts for the rest.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from kfjax._algebra import products as la
from kfjax._algebra.products import Matrix, Vector
from kfjax._algebra.rounding import epsilon
from kfjax._algebra.transitions import Transition
from kfjax._kernels import diffuse, steps
from kfjax._kernels.stepper import Stepper
from kfjax._kernels.steps import Outputs, State
from kfjax._kernels.system import System


class Regression(NamedTuple):
    """x = G x_next + e, given the data so far."""

    gain: Matrix  # G
    cross: Matrix  # Cov(e, x_next)
    cov: Matrix  # Cov(e)
    diffuse: Matrix | None  # diffuse directions that the transition forgets


def pinned_down(predicted: Array, smoothed: Array) -> Array:
    """Whether a variance shrinks so much that the plain formulas would lose digits."""
    # They err by about epsilon times the square of the ratio.
    return predicted > epsilon(predicted) ** -0.15 * smoothed


def _scale(stepper: Stepper, previous: State, now: System) -> Vector:
    return steps.predicted_scale(
        stepper.form, previous, stepper.transition(now), stepper.noise(now)
    )


def needed(stepper: Stepper, previous: State, now: System, next_cov: Matrix) -> Bool[Array, ""]:
    """Whether any lane may need an anchor, given the next state's smoothed covariance."""
    # Only the variance that the transition carries over can cancel, not fresh noise.
    squared = stepper.transition(now).squared_entries()
    carried = squared.times_vector(stepper.form.variances(previous.spread))
    return pinned_down(carried, la.diagonal(next_cov)).any()


def regress(stepper: Stepper, previous: State, now: System, next_cov: Matrix | None) -> Regression:
    """Regress on the diffuse coordinates and, given `next_cov`, on those pinned down."""
    form, n = stepper.form, len(previous.mean)
    eye = la.identity(n, previous.mean)
    to_pair = Transition(la.join([now.transition, eye], 0))
    pair = steps.predict(form, previous, to_pair, form.pad(stepper.noise(now), n))
    scale = lax.stop_gradient(la.pad(_scale(stepper, previous, now), n))
    zero = jnp.zeros(1, eye.dtype)

    def take(carry: Any, j: Array) -> tuple[Any, None]:
        pair, scale, gains = carry
        c = (la.positions(2 * n) == j).astype(eye.dtype)
        wanted = jnp.zeros(1, bool)
        if pair.diffuse is not None:
            wanted = diffuse.remains(la.row(pair.diffuse, j)[None])
        if next_cov is not None:
            variance = la.row(form.variances(pair.spread), j)
            wanted = wanted | pinned_down(variance, la.row(la.diagonal(next_cov), j))
        # A noise-free output fills no new column, so the slot lies outside the factor.
        pair, scale, taken, _ = steps.condition(
            form, pair, Outputs(c, zero, zero, wanted, zero), scale, -1
        )
        return (pair, scale, gains + la.outer(taken.gain, c[:n] - la.row(gains, j))), None

    gains = jnp.zeros((2 * n, n, scale.shape[-1]), eye.dtype)
    (pair, _, gains), _ = lax.scan(take, (pair, scale, gains), jnp.arange(n, dtype=jnp.int32))
    cov = form.cov(pair.spread)
    lost = None if pair.diffuse is None else pair.diffuse[n:]
    return Regression(gains[n:], cov[n:, :n], cov[n:, n:], lost)
