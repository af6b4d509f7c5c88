"""Tests whether a point where a descent has settled is a minimum, one evaluation per call.

Differences of the gradient measure the curvature along conjugate directions: all k of them, or
for many parameters a Krylov basis. They give a Newton step, and any direction that curves the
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
    duals: Vectors  # H p / p' H p for each direction p, or zero if it is flat
    step: Vectors
    slope: Scalars  # what the step gains to first order
    bend: Scalars  # and to second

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
    image = xp.where(point.is_finite[None], (point.gradient - centre.gradient) / spacing[None], 0)
    curvature, flat, size = dot(p, image), noise / spacing, longest(image)
    is_curved = abs(curvature) > flat
    # A direction that is flat itself, but changes the gradient in others, lies across a saddle.
    turn = 0.3 * inverse_where(~is_curved & (size > xp.sqrt(spacing)), size)
    way, bend = p - turn[None] * image, curvature - 2 * turn * dot(image, image)
    slope = dot(way, centre.gradient)
    length = xp.where(bend < -flat, 1, xp.minimum(abs(slope) / xp.maximum(bend, flat), 1))

    (most, k, _), count = probe.directions.shape, probe.measured + 1
    places = np.arange(most, dtype=np.int32)[:, None]
    slot = (places == probe.measured[None])[:, None]
    directions = xp.where(slot, p[None], probe.directions)
    dual = image * inverse_where(is_curved, curvature)[None]
    duals = xp.where(slot, dual[None], probe.duals)
    raw = (places == count[None]).astype(p.dtype) if k == most else image
    following = raw - dot(directions, (duals * raw[None]).sum(1, keepdims=True))
    reach = longest(following)
    return Probe(
        spacing,
        count,
        following * inverse_where(reach > 0, reach)[None],
        directions,
        duals,
        probe.step + xp.where(slope > 0, -length, length)[None] * way,
        probe.slope + length * abs(slope),
        probe.bend - 0.5 * length**2 * bend,
    )


def advance(probe: Probe, centre: Point, point: Point, noise: Scalars) -> Probe:
    """Take in a trial that did not beat the `centre`."""
    shorter = probe._replace(step=probe.step / 4, slope=probe.slope / 4, bend=probe.bend / 16)
    return computed_where(
        probe.is_measuring, lambda: _measured(probe, centre, point, noise), shorter
    )


def is_passed(probe: Probe, margin: Scalars) -> Scalars:
    """Whether no trial can beat the centre by the `margin`."""
    return ~probe.is_measuring & ~(probe.slope + probe.bend > margin)
