"""Second derivatives of each series' objective in its k learned entries."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from kfjax._learning.parameters.entries import Entries, spans
from kfjax._learning.parameters.group import Split

# Directions that are differentiated together, which keeps the work in the cache.
MOST_DIRECTIONS = 8
Shift = Float[Array, "series k"]


def shifted(layout: list[Entries], estimates: dict[str, Array], shift: Shift) -> Split:
    """Each series' own copy of the estimates, with its learned entries moved."""
    values = {}
    for entries, span in spans(layout):
        name = entries.parameter.name
        values[name] = estimates[name] + entries.unflatten(shift[:, span], 0)
    return Split(values, {})


def with_jacobian(
    function: Callable[[Shift], tuple[PyTree, PyTree]], zero: Shift
) -> tuple[PyTree, PyTree, PyTree]:
    """`function(zero)`'s first result, its Jacobian on a last axis of k, and its second result."""
    count = zero.shape[1]

    def along(direction: Float[Array, " k"]) -> tuple[PyTree, PyTree, PyTree]:
        # The series are independent, so one pass moves the same entry of them all.
        return jax.jvp(function, (zero,), (zero + direction[None],), has_aux=True)

    passes = math.ceil(count / MOST_DIRECTIONS)
    directions = jnp.eye(passes * math.ceil(count / passes), count, dtype=zero.dtype)
    together = jax.vmap(along, out_axes=(None, 0, None))
    if passes == 1:
        value, columns, other = together(directions)
    else:
        value, columns, other = lax.map(together, directions.reshape(passes, -1, count))
        value, other = jax.tree.map(lambda x: x[0], (value, other))
        columns = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], columns)
    return value, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), columns), other
