"""Lays all the entries of a group's parameters out as one vector, which the optimiser carries."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from kfjax._learning.optimiser.groupwise import Vectors
from kfjax._learning.parameters.group import Group, Parameter, Split
from kfjax._programs.namespace import namespace


def _scale_shape(parameter: Parameter) -> tuple[int, ...]:
    return parameter.shape[:-1] if parameter.constraint == "covariance" else parameter.shape


@dataclasses.dataclass(frozen=True)
class Flattening:
    """For a group of `size` series. Unlike a `SearchSpace`, it has the fixed entries too."""

    parameters: tuple[Parameter, ...]
    size: int

    @classmethod
    def of(cls, group: Group) -> "Flattening":
        """For all the group's parameters."""
        return cls(group.blueprint.parameters, group.size)

    def copies(self, parameter: Parameter) -> int:
        """How many values of the parameter a group has."""
        return 1 if parameter.shared else self.size

    def flatten(self, values: Split, groups: tuple[int, ...] = ()) -> Vectors:
        """The vector of one group; or with their number, those of `groups` of one series."""
        named = values.merged()
        parts = [named[p.name].reshape(*groups, -1).T for p in self.parameters]
        return namespace(parts[0]).concatenate(parts)

    def unflatten(self, vector: Vectors, are_scales: bool = False) -> Split:
        """The inverse of `flatten`. A covariance's scale has the shape of its diagonal."""
        values, first = Split({}, {}), 0
        for p in self.parameters:
            shape = _scale_shape(p) if are_scales else p.shape
            own = vector[first : (first := first + self.copies(p) * math.prod(shape))].T
            if p.shared:
                values.common[p.name] = own.reshape(shape)
            else:
                values.own[p.name] = own.reshape(self.size * math.prod(vector.shape[1:]), *shape)
        return values

    def per_entry(self, mark: Callable[[Parameter], np.ndarray | int]) -> np.ndarray:
        """A constant for each entry, from one that broadcasts to each parameter's shape."""
        return np.concatenate(
            [np.broadcast_to(mark(p), (self.copies(p), *p.shape)).ravel() for p in self.parameters]
        )
