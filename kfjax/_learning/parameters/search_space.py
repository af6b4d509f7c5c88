"""The one vector in which an optimiser moves a group's parameters."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._learning.parameters import coordinates
from kfjax._learning.parameters.entries import Entries
from kfjax._learning.parameters.flattening import Flattening
from kfjax._learning.parameters.group import Group, Split

Coordinates = Float[Array, " k"]


class Frame(NamedTuple):
    """The origin and the units of the coordinates."""

    start: Split
    scale: Split

    def packed(self, flattening: Flattening) -> tuple[Array, Array]:
        """As two vectors."""
        return flattening.flatten(self.start), flattening.flatten(self.scale)

    @classmethod
    def unpacked(cls, vectors: tuple[Array, Array], flattening: Flattening) -> "Frame":
        """The inverse."""
        return cls(
            flattening.unflatten(vectors[0]), flattening.unflatten(vectors[1], are_scales=True)
        )


def owners(flattening: Flattening, held: frozenset[str]) -> np.ndarray:
    """The index of each coordinate's parameter. An empty vector has a spare coordinate, with -1."""
    counts = [
        flattening.copies(p) * Entries(p).count * (p.name not in held)
        for p in flattening.parameters
    ]
    found = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return found if len(found) else np.array([-1], np.int32)


@dataclasses.dataclass(frozen=True)
class SearchSpace:
    """The learned entries of a group, but for the `held` parameters, which stay at their start."""

    group: Group
    held: frozenset[str] = frozenset()

    @functools.cached_property
    def layout(self) -> list[Entries]:
        """The parameters in the vector."""
        return [Entries(p) for p in self.group.blueprint.parameters if p.name not in self.held]

    @property
    def flattening(self) -> Flattening:
        """Of all the group's parameters."""
        return Flattening.of(self.group)

    def _copies(self, entries: Entries) -> int:
        return self.flattening.copies(entries.parameter)

    def _stretch(self, entries: Entries) -> Array | int:
        """One series' own parameters carry 1 / size of the objective's curvature."""
        return 1 if self._copies(entries) == 1 else jnp.sqrt(self.group.count)

    def flatten(self, named: dict[str, Array]) -> Coordinates:
        """The vector of coordinates that are in their parameters' shapes."""
        parts = [x.flatten(named[x.parameter.name]).ravel() / self._stretch(x) for x in self.layout]
        return jnp.concatenate(parts) if parts else jnp.zeros(1, self.group.y.dtype)

    def unflatten(self, x: Coordinates) -> dict[str, Array]:
        """The inverse of `flatten`."""
        named, first = {}, 0
        for entries in self.layout:
            own = x[first : (first := first + self._copies(entries) * entries.count)]
            own = own if entries.parameter.shared else own.reshape(self.group.size, -1)
            named[entries.parameter.name] = entries.unflatten(own * self._stretch(entries), 0)
        return named

    def _scales(self, frame: Frame, values: dict[str, Array], power: int = 1) -> dict[str, Array]:
        """A damped state's shocks are measured by the variance that they add up to.

        That stays finite where the damping tends to one and their own variance to zero.
        """
        scales, moving = frame.scale.merged(), {x.parameter.name: x.parameter for x in self.layout}
        own, common = self.group.leaves(frame.start.like(values))
        for name, damping in self.group.blueprint.traits.damped:
            if (
                name in moving
                and damping in (own | common)
                and not (moving[name].shared and damping in own)
            ):
                value = (own | common)[damping]
                is_polynomial = value.ndim > (damping in own)
                share = coordinates.innovation_share(value if is_polynomial else value[..., None])
                scales[name] = scales[name] * share.astype(scales[name].dtype) ** power
        return scales

    def frame(self, start: Split, guess: Split, scale: Split) -> Frame:
        """The frame whose units at the `guess` are `scale`."""
        return Frame(start, scale.like(self._scales(Frame(start, scale), guess.merged(), -1)))

    def values(self, x: Coordinates, frame: Frame) -> Split:
        """The parameters at `x`."""
        named, start = self.unflatten(x), frame.start.merged()
        values = dict(start)
        for is_variance in (False, True):
            scales = self._scales(frame, values) if is_variance else frame.scale.merged()
            for p in (entries.parameter for entries in self.layout):
                if (p.constraint == "variance") == is_variance:
                    name = p.name
                    values[name] = coordinates.to_value(p, named[name], start[name], scales[name])
        return frame.start.like(values)

    def locate(self, values: Split, frame: Frame) -> Coordinates:
        """Where to start from these parameters: off any edge that would hold them."""
        given, start, named = values.merged(), frame.start.merged(), {}
        scales = self._scales(frame, given)
        for p in (entries.parameter for entries in self.layout):
            x = coordinates.to_coordinates(p, given[p.name], start[p.name], scales[p.name])
            # An entry that is never read may hold anything.
            named[p.name] = coordinates.off_zero(p, jnp.where(jnp.isfinite(x), x, 0))
        return self.flatten(named)
