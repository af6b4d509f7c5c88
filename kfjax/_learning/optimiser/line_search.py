"""A quasi-Newton descent whose Wolfe line search makes one trial per call.

A line search with a loop of its own would, in a batch, hold every series until the slowest
had finished. Here each series is at its own stage, and every trial counts.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from kfjax._learning.optimiser import metric
from kfjax._learning.optimiser.groupwise import (
    Scalars,
    Vectors,
    computed_where,
    dot,
    filled,
    longest,
)
from kfjax._programs.namespace import namespace

# The constants of the two Wolfe conditions.
_SUFFICIENT_DECREASE, _CURVATURE = 1e-4, 0.9
_MOST_TRIALS = 20
_LONGEST_FIRST_TRIAL = 3.0


class Point(NamedTuple):
    """An evaluation of the loss, which is minimised."""

    x: Vectors
    value: Scalars
    gradient: Vectors

    @property
    def is_finite(self) -> Scalars:
        """Whether it can be used."""
        return namespace(self.x).isfinite(self.value + dot(self.gradient, self.gradient))


class Search(NamedTuple):
    """The last iterate, and the search along a line from it."""

    iterate: Point
    slope: Scalars  # of the loss at the iterate, along the direction
    direction: Vectors
    length: Scalars
    too_short: Scalars  # these two bracket the length; each is zero until it is known
    too_long: Scalars
    trials: Scalars
    fresh: Scalars  # whether the direction is only the gradient's
    metric: PyTree

    @property
    def trial(self) -> Vectors:
        """The point to evaluate next."""
        return self.iterate.x + self.length[None] * self.direction

    @property
    def expected(self) -> Scalars:
        """What is left to gain, if the loss is as the metric has it."""
        return -0.5 * self.slope


class Outcome(NamedTuple):
    """What a trial meant."""

    accepted: Scalars
    converged: Scalars
    stalled: Scalars

    @classmethod
    def nothing(cls, like: Vectors) -> "Outcome":
        """For a trial that was not the descent's."""
        return cls(*[filled(like, False, bool)] * 3)


def empty(x: Vectors, memory: int = metric.MEMORY) -> Search:
    """A search that has yet to begin."""
    zero, no = filled(x, 0), namespace(x).zeros_like(x)
    trials, fresh = filled(x, 0, np.int32), filled(x, True, bool)
    start = Point(x, filled(x, np.inf), no)
    return Search(start, zero, no, zero, zero, zero, trials, fresh, metric.empty(x, memory))


def from_point(
    point: Point, estimate: PyTree, move: Vectors, change: Vectors, fresh: Scalars
) -> Search:
    """The search from a point that a `move` led to, with this `change` in the gradient."""
    (x, _, gradient), xp = point, namespace(point.x)
    learned = estimate, move, change
    estimate, move, change = computed_where(
        fresh, lambda: (metric.forgotten(learned[0], x), *[xp.zeros_like(x)] * 2), learned
    )
    step, estimate = metric.newton_step(estimate, move, change, gradient)
    # Rounding can spoil the metric; the gradient always points downhill.
    descent = dot(step, gradient)
    usable = ~fresh & xp.isfinite(descent) & (descent > 0)
    direction = -computed_where(
        ~usable, lambda: gradient / xp.maximum(longest(gradient), 1)[None], step
    )
    reach = xp.maximum(_LONGEST_FIRST_TRIAL, longest(x))
    length, zero = reach / xp.maximum(longest(direction), reach), filled(x, 0)
    slope, trials = dot(direction, gradient), filled(x, 0, np.int32)
    return Search(point, slope, direction, length, zero, zero, trials, fresh, estimate)


def _narrowed(
    search: Search, gain: Scalars, finite: Scalars, lower: Scalars, failed: Scalars
) -> Search:
    """The search after a trial that was too short, if it is `lower`, or else too long."""
    xp = namespace(gain)
    too_short = xp.where(lower, search.length, search.too_short)
    too_long = xp.where(lower, search.too_long, search.length)
    curvature = -gain - search.length * search.slope
    parabola = -search.slope * search.length / (2 * xp.where(curvature > 0, curvature, 1))
    shrunk = search.length * xp.minimum(xp.maximum(xp.where(finite, parabola, 0), 0.1), 0.5)
    length = xp.where(too_short > 0, (too_short + too_long) / 2, shrunk)
    length = xp.where(too_long > 0, length, 4 * search.length)
    # After a failed search, look at the iterate again and forget the metric.
    return search._replace(
        length=xp.where(failed, 0, length),
        too_short=too_short,
        too_long=too_long,
        trials=xp.where(failed, _MOST_TRIALS, search.trials + 1),
    )


def advance(
    search: Search, point: Point, restart: Scalars, tol: Scalars, noise: Scalars
) -> tuple[Search, Outcome]:
    """Take in a trial; with `restart`, begin a new descent from there."""
    xp, finite, old = namespace(point.x), point.is_finite, search.iterate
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

    retry = ~restart & (search.length == 0)
    move, change = point.x - old.x, point.gradient - old.gradient
    onward = from_point(point, search.metric, move, change, restart | retry | ~flatter)
    settled = (onward.expected <= tol) & (gain <= xp.maximum(100 * tol, noise))
    at_floor = failed & (search.expected <= xp.maximum(tol, 100 * noise))
    converged = (accepted & ~restart & ~retry & settled) | at_floor
    stalled = (failed & search.fresh & ~at_floor) | (restart & ~finite)
    moves = accepted | retry
    following = computed_where(
        ~moves, lambda: _narrowed(search, gain, finite, lower, failed), onward
    )
    return following, Outcome(moves & finite, converged, stalled)
