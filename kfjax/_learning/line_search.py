"""A quasi-Newton descent whose Wolfe line search makes one trial per call.

A line search with a loop of its own would, in a batch, hold every series until the slowest
had finished. Here each series is at its own stage, and every trial counts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from kfjax._learning import metric
from kfjax._learning.group import select
from kfjax._learning.metric import Coordinates, dot, longest

_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9
_MOST_TRIALS = 20
_LONGEST_FIRST_TRIAL = 3.0


class Point(NamedTuple):
    """An evaluation of the loss, which is minimised."""

    x: Coordinates
    value: Array
    gradient: Coordinates

    @property
    def is_finite(self) -> Array:
        """Whether it can be used."""
        return jnp.isfinite(self.value + dot(self.gradient, self.gradient))


class Search(NamedTuple):
    """The last iterate, and the search along a line from it."""

    iterate: Point
    slope: Array
    direction: Coordinates
    length: Array
    too_short: Array
    too_long: Array
    trials: Array
    fresh: Array  # whether the direction is only the gradient's
    metric: PyTree

    @property
    def trial(self) -> Coordinates:
        """The point to evaluate next."""
        return self.iterate.x + self.length * self.direction

    @property
    def expected(self) -> Array:
        """What is left to gain, if the loss is as the metric has it."""
        return -self.slope / 2


class Outcome(NamedTuple):
    """What a trial meant."""

    accepted: Array
    converged: Array
    stalled: Array


def empty(x: Coordinates) -> Search:
    """A search that has yet to begin."""
    zero, no = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    start = Point(x, zero + jnp.inf, no)
    return Search(start, zero, no, zero, zero, zero, jnp.int32(0), jnp.bool(True), metric.empty(x))


def from_point(
    point: Point, known: PyTree, move: Coordinates, change: Coordinates, fresh: Array
) -> Search:
    """The search from a point that a `move` led to, with this `change` in the gradient."""
    x, value, gradient = point
    move, change = (jnp.where(fresh, 0, z) for z in (move, change))
    step, known = metric.newton_step(select(fresh, metric.empty(x), known), move, change, gradient)
    # Rounding can spoil the metric; the gradient always points downhill.
    descent = dot(step, gradient)
    usable = ~fresh & jnp.isfinite(descent) & (descent > 0)
    direction = -jnp.where(usable, step, gradient / jnp.maximum(longest(gradient), 1))
    reach = jnp.maximum(_LONGEST_FIRST_TRIAL, longest(x))
    length, zero = reach / jnp.maximum(longest(direction), reach), jnp.zeros_like(value)
    slope = dot(direction, gradient)
    return Search(point, slope, direction, length, zero, zero, jnp.int32(0), fresh, known)


def advance(
    search: Search, point: Point, restart: Array, tol: Array, noise: Array
) -> tuple[Search, Outcome]:
    """Take in a trial; with `restart`, begin a new descent from there."""
    finite, old = point.is_finite, search.iterate
    slope, gain = dot(point.gradient, search.direction), old.value - point.value
    # Where rounding hides the gain, the slope still shows that the step did not overshoot.
    lower = (gain >= -_SUFFICIENT_DECREASE * search.length * search.slope) | (
        (gain >= -noise) & (slope <= -_CURVATURE * search.slope)
    )
    lower = finite & lower
    flatter = slope >= _CURVATURE * search.slope
    spent = (search.trials + 1 >= _MOST_TRIALS) | (search.length * search.expected < noise / 100)
    accepted = restart | (lower & (flatter | spent))
    failed = ~accepted & spent

    too_short = jnp.where(lower, search.length, search.too_short)
    too_long = jnp.where(lower, search.too_long, search.length)
    curvature = -gain - search.length * search.slope
    parabola = -search.slope * search.length / (2 * jnp.where(curvature > 0, curvature, 1))
    shrunk = search.length * jnp.clip(jnp.where(finite, parabola, 0), 0.1, 0.5)
    length = jnp.where(too_short > 0, (too_short + too_long) / 2, shrunk)
    length = jnp.where(too_long > 0, length, 4 * search.length)
    # After a failed search, look at the iterate again and forget the metric.
    searching = search._replace(
        length=jnp.where(failed, 0, length),
        too_short=too_short,
        too_long=too_long,
        trials=jnp.where(failed, _MOST_TRIALS, search.trials + 1),
    )

    retry = ~restart & (search.length == 0)
    move, change = point.x - old.x, point.gradient - old.gradient
    onward = from_point(point, search.metric, move, change, restart | retry | ~flatter)
    settled = (onward.expected <= tol) & (gain <= jnp.maximum(100 * tol, noise))
    at_floor = failed & (search.expected <= jnp.maximum(tol, 100 * noise))
    converged = (accepted & ~restart & ~retry & settled) | at_floor
    stalled = (failed & search.fresh & ~at_floor) | (restart & ~finite)
    outcome = Outcome((accepted | retry) & finite, converged, stalled)
    return select(accepted | retry, onward, searching), outcome
