"""The gain G of the RTS step, for where V = P - P N P would cancel. The symbols are those of `rts`.

Under a very wide prior the filter knows far less than the smoother, and the formulas in r and N
lose every digit. The gain has no such trouble, but inverts the predicted covariance, which may be
singular. So the state x is regressed on just those coordinates of the next state x+ that the later
data pin down, and r and N account for the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Matrix
from kfjax._algebra.rounding import epsilon
from kfjax._algebra.transitions import Transition
from kfjax._kernels.filtering import equations, guards
from kfjax._kernels.filtering.state import State
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.system import System


class Regression(NamedTuple):
    """x = G x+ + e, with the residual e, given the data so far."""

    gain: Matrix  # G
    cross: Matrix  # Cov(e, x+)
    cov: Matrix  # Cov(e)


def pinned_down(predicted: Array, smoothed: Array) -> Array:
    """Whether a variance shrinks so much that the plain formulas would lose digits."""
    # They err by about epsilon times the square of the ratio.
    return predicted > epsilon(predicted) ** -0.15 * smoothed


def needed(stepper: Stepper, previous: State, now: System, next_cov: Matrix) -> Flags:
    """Which lanes may need the gain, given the next state's smoothed covariance."""
    # Only the variance that the transition carries over can cancel, not fresh noise.
    squared = stepper.transition(now).map(jnp.square)
    carried = squared.times_vector(stepper.form.variances(previous.cov))
    return pinned_down(carried, la.diagonal(next_cov)).any(0)


def regress(stepper: Stepper, previous: State, now: System, next_cov: Matrix) -> Regression:
    """Regress on the coordinates that `next_cov` shows to be pinned down."""
    form, n, noise = stepper.form, len(next_cov), stepper.noise(now)
    previous = State(jnp.zeros_like(previous.means[:, -1:]), previous.cov)
    to_pair = Transition(la.join([now.transition, la.identity(n, next_cov)], 0))
    pair = equations.predict(form, previous, to_pair, form.pad(noise, n))
    scale = la.pad(guards.predicted_scale(form, previous, stepper.transition(now), noise), n)

    def take(carry: tuple[State, Matrix], j: Array) -> tuple[tuple[State, Matrix], None]:
        pair, gains = carry
        variances = la.row(form.variances(pair.cov), j), la.row(la.diagonal(next_cov), j)
        output = guards.exact_output(form, j, pinned_down(*variances), scale)
        done = equations.update_one(form, pair, output, -1, False)
        gains = gains + la.outer(done.gains.gain, output.row[:n] - la.row(gains, j))
        return (done.state, gains), None

    gains = jnp.zeros((2 * n, n, scale.shape[-1]), scale.dtype)
    (pair, gains), _ = loops.scan(take, (pair, gains), jnp.arange(n, dtype=jnp.int32))
    cov = form.matrix(pair.cov)
    return Regression(gains[n:], cov[n:, :n], cov[n:, n:])
