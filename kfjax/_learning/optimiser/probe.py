"""Tests whether a point where a descent has settled is a minimum, one evaluation per call.

Differences of the gradient measure the curvature along conjugate directions: a full set, or for
many parameters a Krylov basis. They give a Newton step, and any direction that curves the
wrong way. Only a real gain along that step counts against the point, so a false alarm is harmless.
"""

from typing import NamedTuple

import numpy as np

from kfjax._learning.optimiser.groupwise import (
    Scalars,
    Vectors,
    computed_where,
    dot,
    filled,
    inverse_where,
    longest,
    repeated,
)
from kfjax._learning.optimiser.line_search import Point
from kfjax._programs.namespace import namespace

_MOST_DIRECTIONS = 32


class Probe(NamedTuple):
    """How far the test has come. Once every direction is measured, it tries the `step`."""

    spacing: Scalars  # of the differences
    measured: Scalars
    direction: Vectors
    directions: Vectors  # those measured, on a first axis
    duals: Vectors  # H p / p' H p for the Hessian H and each direction p; zero if it is flat
    step: Vectors
    first_order: Scalars  # the step's gain, by the slope
    second_order: Scalars  # what the curvature adds to that gain

    @property
    def is_measuring(self) -> Scalars:
        """Whether some direction is left."""
        return self.measured < len(self.directions)

    @property
    def offset(self) -> Vectors:
        """From the point to the next trial."""
        measuring = self.spacing[None] * self.direction
        return namespace(self.step).where(self.is_measuring[None], measuring, self.step)


def begin(like: Vectors, noise: Scalars) -> Probe:
    """The test before its first trial, for a loss with that rounding error."""
    k, xp, zero = len(like), namespace(like), filled(like, 0)
    first = np.eye(1, k)[0] if k <= _MOST_DIRECTIONS else np.cos(np.arange(k) ** 2)
    none, measured = (
        repeated(np.zeros((min(k, _MOST_DIRECTIONS), k)), like),
        filled(like, 0, np.int32),
    )
    return Probe(xp.cbrt(noise), measured, repeated(first, like), none, none, none[0], zero, zero)


def _measured(probe: Probe, centre: Point, point: Point, noise: Scalars) -> Probe:
    xp, p, spacing = namespace(noise), probe.direction, probe.spacing
    # This is H p. A curvature below `flat` is lost in the rounding error.
    image = xp.where(point.is_finite[None], (point.gradient - centre.gradient) / spacing[None], 0)
    curvature, flat, size = dot(p, image), noise / spacing, longest(image)
    is_curved = abs(curvature) > flat
    # A direction that is flat itself, but changes the gradient in others, lies across a saddle.
    turn = 0.3 * inverse_where(~is_curved & (size > xp.sqrt(spacing)), size)
    direction, curving = p - turn[None] * image, curvature - 2 * turn * dot(image, image)
    slope = dot(direction, centre.gradient)
    length = xp.where(curving < -flat, 1, xp.minimum(abs(slope) / xp.maximum(curving, flat), 1))

    (most, k, _), count = probe.directions.shape, probe.measured + 1
    indices = np.arange(most, dtype=np.int32)[:, None]
    slot = (indices == probe.measured[None])[:, None]
    directions = xp.where(slot, p[None], probe.directions)
    dual = image * inverse_where(is_curved, curvature)[None]
    duals = xp.where(slot, dual[None], probe.duals)
    # The next direction is a unit vector, or else H p, made conjugate to those before it.
    raw = (indices == count[None]).astype(p.dtype) if k == most else image
    following = raw - dot(directions, (duals * raw[None]).sum(1, keepdims=True))
    reach = longest(following)
    return Probe(
        spacing,
        count,
        following * inverse_where(reach > 0, reach)[None],
        directions,
        duals,
        probe.step + xp.where(slope > 0, -length, length)[None] * direction,
        probe.first_order + length * abs(slope),
        probe.second_order - 0.5 * length**2 * curving,
    )


def advance(probe: Probe, centre: Point, point: Point, noise: Scalars) -> Probe:
    """Take in a trial that did not beat the `centre`."""
    shorter = probe._replace(
        step=probe.step / 4, first_order=probe.first_order / 4, second_order=probe.second_order / 16
    )
    return computed_where(
        probe.is_measuring, lambda: _measured(probe, centre, point, noise), shorter
    )


def is_passed(probe: Probe, margin: Scalars) -> Scalars:
    """Whether no trial can beat the centre by the `margin`."""
    return ~probe.is_measuring & ~(probe.first_order + probe.second_order > margin)
