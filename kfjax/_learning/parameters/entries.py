"""Lays a fit's learned entries out as one vector."""

import dataclasses
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._learning.parameters.group import Parameter

_Values = TypeVar("_Values", np.ndarray, Array)


@dataclasses.dataclass(frozen=True)
class Entries:
    """The distinct learned numbers of one parameter; a covariance counts its lower triangle."""

    parameter: Parameter

    @property
    def distinct(self) -> np.ndarray:
        """Which entries are in the vector."""
        free = self.parameter.free
        return np.tril(free) if self.parameter.constraint == "covariance" else free

    @property
    def count(self) -> int:
        """How many there are."""
        return int(self.distinct.sum())

    @property
    def labels(self) -> list[str]:
        """A name for each."""
        name = self.parameter.name
        if not self.parameter.shape:
            return [name]
        return [f"{name}[{', '.join(map(str, index))}]" for index in np.argwhere(self.distinct)]

    def flatten(self, value: _Values) -> _Values:
        """The vector of a value with any leading axes."""
        leading = value.shape[: value.ndim - len(self.parameter.shape)]
        value = value.reshape(*leading, self.distinct.size)
        return value if self.distinct.all() else value[..., np.flatnonzero(self.distinct)]

    def unflatten(self, vector: Array, fixed: float) -> Array:
        """The value of a vector, with `fixed` at the entries that are not learned."""
        if self.distinct.all():
            return vector.reshape(vector.shape[:-1] + self.parameter.shape)
        index = np.zeros(self.parameter.shape, int)
        index[self.distinct] = np.arange(self.count)
        if self.parameter.constraint == "covariance":
            index = np.maximum(index, index.swapaxes(-1, -2))
        value = vector[..., index]
        return jnp.where(np.broadcast_to(self.parameter.free, value.shape), value, fixed)


def spans(layout: list[Entries]) -> list[tuple[Entries, slice]]:
    """Each parameter's entries, and where they lie in the whole vector."""
    ends = np.cumsum([0, *(entries.count for entries in layout)]).tolist()
    return list(zip(layout, map(slice, ends, ends[1:]), strict=True))


def are_shared(layout: list[Entries]) -> np.ndarray:
    """Which entries of the whole vector the series share."""
    return np.repeat([x.parameter.shared for x in layout], [x.count for x in layout])
