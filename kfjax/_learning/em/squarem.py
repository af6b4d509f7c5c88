"""SQUAREM, which speeds up EM by leaping along the curve through two of its steps.

From a point x, let the first plain step be r and the second r + v. The leap goes to

    x + 2 a r + a^2 v        with the length a = |r| / |v|

which for a = 1 is where the two steps end. A plain step from there gives the next cycle's x. The
caller drops a leap that lowers the likelihood, and takes the second plain step in its place.

Source: Varadhan and Roland (2008), Simple and globally convergent methods for accelerating the
convergence of any EM algorithm.
"""

from typing import NamedTuple

import numpy as np

from kfjax._learning.optimiser.groupwise import Scalars, Vectors, filled, select
from kfjax._programs.namespace import namespace

# The limit on the length at first, and the factor by which it grows whenever it is reached.
_FIRST_LIMIT, _GROWTH = 8, 4


class Cycle(NamedTuple):
    """How far each group's cycle has come, in NumPy or JAX."""

    steps: Scalars  # taken from x to the point under evaluation: none, r, or r and the leap
    last_step: Vectors
    longest: Scalars
    weights: Vectors  # of the entries in a length; zero for one that does not count

    @property
    def is_second(self) -> Scalars:
        """Whether the point under evaluation is x + r, so that its own step is the second."""
        return self.steps == 1

    @property
    def is_leap(self) -> Scalars:
        """Whether it is where a leap went."""
        return self.steps == 2


def begin(weights: Vectors) -> Cycle:
    """The state before the first point."""
    return Cycle(filled(weights, 0, np.int32), weights, filled(weights, _FIRST_LIMIT), weights)


def advance(cycle: Cycle, step: Vectors, dropped: Scalars) -> tuple[Cycle, Vectors]:
    """Take in the plain `step` from a point, and give what a leap adds to it."""
    xp, r, v = namespace(step), cycle.last_step, step - cycle.last_step
    rr, vv = (xp.where(cycle.weights > 0, (x * cycle.weights) ** 2, 0).sum(0) for x in (r, v))
    a = xp.minimum(xp.maximum(xp.sqrt(rr / xp.where(vv > 0, vv, np.inf)), 1), cycle.longest)
    beyond = 2 * (a - 1)[None] * r + (a**2 - 1)[None] * v

    longest = xp.where(cycle.is_second & (a == cycle.longest), _GROWTH * a, cycle.longest)
    longest = xp.where(dropped, xp.maximum(longest / _GROWTH**2, 2), longest)
    following = Cycle((cycle.steps + 1) % 3, step, longest, cycle.weights)
    return following, select(cycle.is_second, beyond, xp.zeros_like(step))
