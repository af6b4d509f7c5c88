"""Further starts, for likelihoods with more than one peak."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._learning.parameters import coordinates, scales
from kfjax._learning.parameters.group import Group, Split

# A variance's coordinate is about half its logarithm, so this spans a factor of 20.
_VARIANCE_SCATTER, _OTHER_SCATTER = 1.5, 0.7


def scattered(group: Group, start: Split, attempt: Array) -> Split:
    """A point around the data's suggestion.

    The offsets depend on the attempt alone, so a series' fit does not depend on its batch.
    """
    guess, scale = scales.guess(group, start)
    key, values = jax.random.fold_in(jax.random.key(0), attempt), {}
    for i, parameter in enumerate(group.blueprint.parameters):
        name, given = parameter.name, start.merged()[parameter.name]
        x = coordinates.to_coordinates(parameter, guess.merged()[name], given, scale.merged()[name])
        scatter = _VARIANCE_SCATTER if parameter.constraint == "variance" else _OTHER_SCATTER
        offset = jax.random.normal(jax.random.fold_in(key, i), parameter.shape, x.dtype)
        x = x + scatter * jnp.broadcast_to(offset, x.shape)
        values[name] = coordinates.to_value(parameter, x, given, scale.merged()[name])
    return start.like(values)
