"""The RTS smoother on factors, in the filter's own standardised coordinates.

The filter holds the state as x = a + S e, with the mean a, a factor S of the covariance, and e
standard normal. The previous step's e goes through a step as extra states, which gives it as a
linear function of the new e plus independent noise:

    e_previous = shift + slope e + noise N(0, I).

Running those maps backwards inverts nothing and subtracts no covariance, so it suits singular
models and huge priors alike. It is the recursion of Rauch, Tung and Striebel (1965), with the
gain read off the same triangularisation that ends the filter's step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from kfjax._algebra import products as la
from kfjax._algebra.factors import triangularize
from kfjax._algebra.products import Matrix
from kfjax._kernels import sweeps, time_loop
from kfjax._kernels.filtering.forms import SQUARE_ROOT
from kfjax._kernels.filtering.forward import Totals, outcome_of
from kfjax._kernels.filtering.state import Law, State, flat_directions, mixed, plus_mean
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Outcome
from kfjax._kernels.system import System


class _Link(NamedTuple):
    """The map from one step's e to that of the step before."""

    shift: Matrix
    slope: Matrix
    noise: Matrix


def _with_coordinates(factor: Matrix, count: int) -> Matrix:
    """The factor, and below it rows for the e of its first `count` columns."""
    eye = la.identity(count, factor)
    return la.join([factor, la.pad(eye, 0, factor.shape[1] - count)], 0)


def _earlier(link: _Link, e: State) -> tuple[State, Matrix]:
    """The law of the previous e, and its loadings on the error of this one."""
    carried = la.matmul(link.slope, e.cov)
    factor = triangularize(la.join([carried, link.noise], 1))[0]
    return State(link.shift + la.matmul(link.slope, e.means), factor), carried


def smooth_factors(
    stepper: Stepper, report: Callable[[Stepper, Law, Matrix], PyTree]
) -> tuple[PyTree, Outcome]:
    """Each step's `report(stepper, law, Cov(x_t, x_{t-1}))`, and the outcome."""
    system, n = stepper.system, len(stepper.system.mean)
    lengths = time_loop.observed_lengths(system, stepper.plan)

    def forward(state: State, totals: Totals, t: Array, now: System) -> tuple:
        now, predicted, scale, basis, fault = stepper.predict(state, now, system.moving(t))
        joint = predicted._replace(
            means=la.pad(predicted.means, n),
            cov=_with_coordinates(predicted.cov, n),
            peak=la.pad(predicted.peak, n),
        )
        padded = now.replace(observation=la.pad(now.observation, 0, n))
        done = stepper.update(joint, padded, la.pad(scale, n))
        means, wide, peak, information, _ = done.state
        factor, rest = triangularize(wide, n)
        filtered = State(means[:n], factor[:n], peak[:n], information)
        link = _Link(means[n:], factor[n:], rest[n:])
        record = State(*filtered[:2]), link, State(*state[:2]), basis
        return filtered, totals.add(done.log_density, fault), None, record

    def backward(carry: tuple, t: Array, now: System, record: tuple) -> tuple[tuple, PyTree]:
        (e, final, weights, flat), (filtered, link, previous, basis) = carry, record
        means, before, directions = filtered.means, previous.means, None
        if basis is not None:
            means, directions = (
                la.matmul(means, weights),
                flat_directions(SQUARE_ROOT, filtered, flat),
            )
            weights = la.join([la.matmul(basis, weights[:-1]), weights[-1:]], 0)
            before, flat = la.matmul(before, weights), la.matmul(basis, flat)
            link = link._replace(shift=la.matmul(link.shift, final))
        earlier, carried = _earlier(link, e)
        # Padding says nothing of the steps before it, and may have overflowed.
        earlier = la.select(t < lengths, earlier, State(jnp.zeros_like(e.means), standard.cov))
        means, factor = means + la.matmul(filtered.cov, e.means), la.matmul(filtered.cov, e.cov)
        with_previous = la.matmul(factor, la.transpose(la.matmul(previous.cov, carried)))
        if basis is not None:
            before = before + la.matmul(previous.cov, earlier.means)
            with_previous += la.matmul(means[:, :-1], la.transpose(before[:, :-1]))
        law = Law(*mixed(means, SQUARE_ROOT.matrix(factor)), directions)
        return (earlier, final, weights, flat), report(stepper, law, with_previous)

    def augment(carry: tuple) -> tuple:
        assert last.information is not None
        e, (weights, flat, *_) = carry[0], last.information.estimate
        q = len(flat)
        if tape.factor is None or tape.before_collapse is None:
            return State(jnp.zeros_like(last.means), e.cov), weights, weights, flat
        # The collapse is a step too, from the columns [S, B] to one factor. B's coordinates go
        # first, so that the triangle gives those of S conditional on them.
        wide = _with_coordinates(la.join([tape.before_collapse.cov, tape.factor], 1), n + q)
        factor, rest = triangularize(la.join([wide[:n], wide[2 * n :], wide[n : 2 * n]], 0), n)
        shift = jnp.zeros((q + n, 1, system.lanes), factor.dtype)
        both = _earlier(_Link(shift, factor[n:], rest[n:]), e)[0]
        both = la.select(tape.switch < lengths, both, State(shift, la.identity(q + n, shift)))
        columns = la.join([both.cov[:, :q], both.means], 1)
        weights = plus_mean(la.matmul(weights[:, :-1], columns[:q]), weights[:, -1])
        return State(columns[q:], both.cov[q:, q:]), weights, weights, flat

    start = stepper.start()
    last, totals, _, tape = sweeps.forward(forward, start, Totals.zero(system), stepper)
    eye = la.broadcast_lanes(la.identity(n, start.means), system.cov_lanes)
    standard = State(jnp.zeros_like(start.means[:, -1:]), eye)
    reports = sweeps.backward(backward, (standard, None, None, None), augment, tape, stepper)[1]
    return reports, outcome_of(stepper, last, totals)
