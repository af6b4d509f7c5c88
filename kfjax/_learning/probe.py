"""Tests whether a point where a descent has settled is a minimum, one evaluation per call.

Differences of the gradient measure the curvature along conjugate directions: all k of them, or
for many parameters a Krylov basis. They give a Newton step, and any direction that curves the
wrong way. Only a real gain along that step counts against the point, so a false alarm is harmless.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._algebra import products as la
from kfjax._algebra.rounding import inverse_where
from kfjax._learning.group import select
from kfjax._learning.line_search import Point
from kfjax._learning.metric import Coordinates, dot, longest

_MOST_DIRECTIONS = 32


class Probe(NamedTuple):
    """How far the test has come. Once every direction is measured, it tries the `step`."""

    measured: Array
    direction: Coordinates
    directions: Float[Array, "most k"]
    duals: Float[Array, "most k"]  # H p / p' H p for each direction p, or zero if it is flat
    step: Coordinates
    slope: Array  # what the step gains to first order
    bend: Array  # and to second

    @property
    def is_measuring(self) -> Array:
        """Whether some direction is left."""
        return self.measured < len(self.directions)

    def offset(self, noise: Array) -> Coordinates:
        """From the point to the next trial."""
        return jnp.where(self.is_measuring, jnp.cbrt(noise) * self.direction, self.step)


def begin(like: Coordinates) -> Probe:
    """The test before its first trial."""
    k, zero = like.size, jnp.zeros_like(like)
    first = np.eye(1, k)[0] if k <= _MOST_DIRECTIONS else np.cos(np.arange(k) ** 2)
    none = jnp.zeros((min(k, _MOST_DIRECTIONS), k), like.dtype)
    return Probe(jnp.int32(0), jnp.asarray(first, like.dtype), none, none, zero, zero[0], zero[0])


def _measured(probe: Probe, centre: Point, point: Point, noise: Array) -> Probe:
    p, spacing = probe.direction, jnp.cbrt(noise)
    image = jnp.where(point.is_finite, (point.gradient - centre.gradient) / spacing, 0)
    curvature, flat = dot(p, image), noise / spacing
    is_curved = jnp.abs(curvature) > flat
    # A direction that is flat itself, but changes the gradient in others, lies across a saddle.
    across = ~is_curved & (longest(image) > spacing**0.5)
    turn = jnp.where(across, 0.3 * inverse_where(across, longest(image)), 0)
    way, bend = p - turn * image, curvature - 2 * turn * dot(image, image)
    slope = dot(way, centre.gradient)
    length = jnp.where(bend < -flat, 1, jnp.minimum(jnp.abs(slope) / jnp.maximum(bend, flat), 1))

    (most, k), count = probe.directions.shape, probe.measured + 1
    slot = la.positions(most) == probe.measured
    directions = jnp.where(slot, p[None], probe.directions)
    duals = jnp.where(slot, image[None] * inverse_where(is_curved, curvature), probe.duals)
    raw = (jnp.arange(k) == count).astype(p.dtype) if k == most else image
    following = raw - (directions * (duals * raw[None]).sum(1, keepdims=True)).sum(0)
    return Probe(
        count,
        following * inverse_where(longest(following) > 0, longest(following)),
        directions,
        duals,
        probe.step + jnp.where(slope > 0, -length, length) * way,
        probe.slope + length * jnp.abs(slope),
        probe.bend - 0.5 * length**2 * bend,
    )


def advance(
    probe: Probe, centre: Point, point: Point, noise: Array, margin: Array
) -> tuple[Probe, Array]:
    """Take in a trial that did not beat the `centre` by the `margin`; and whether none can."""
    shorter = probe._replace(step=probe.step / 4, slope=probe.slope / 4, bend=probe.bend / 16)
    probe = select(probe.is_measuring, _measured(probe, centre, point, noise), shorter)
    return probe, ~probe.is_measuring & ~(probe.slope + probe.bend > margin)
