"""Finds the learned entries that are on the edge of their range."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._algebra.factors import decorrelate
from kfjax._learning.parameters import coordinates
from kfjax._learning.parameters.entries import Entries

# A change of the log-likelihood below this is negligible: a step of 0.014 standard errors.
_NEGLIGIBLE = 1e-4
# A fit that is still creeping towards a boundary has no more than this left to gain there.
_CREEPING = 0.5

_Reaches = Callable[[Array], tuple[Array, Array]]


def _polynomial_flags(entries: Entries, value: Array, judge: _Reaches) -> tuple[Array, Array]:
    """Push each polynomial's largest partial correlation out to one, and to minus one."""
    sign = 1 if entries.parameter.constraint == "stationary" else -1
    rows = sign * value.reshape(-1, value.shape[-1] if value.ndim else 1)
    partial = coordinates.to_partial_correlations(rows)
    largest = jax.nn.one_hot(jnp.abs(partial).argmax(-1), rows.shape[1], dtype=bool)

    def moved(side: int) -> tuple[Array, Array]:
        edge = jnp.where(largest, side * jnp.where(partial < 0, -1, 1), partial)
        step = sign * (coordinates.from_partial_correlations(edge) - rows)
        each = jnp.where(np.eye(len(rows), dtype=bool)[:, :, None], step[None], 0)
        return judge(each.reshape(len(rows), -1))

    (reached, near_free), (_, far_free) = moved(1), moved(-1)
    return jnp.repeat(reached, rows.shape[1]), jnp.repeat(near_free & far_free, rows.shape[1])


def _covariance_flags(entries: Entries, value: Array, judge: _Reaches) -> Array:
    """A variance of zero holds its row and column; any other singularity, the whole matrix."""
    size = value.shape[-1]
    stacked = value.reshape(-1, size, size)
    free = np.diagonal(entries.parameter.free.reshape(stacked.shape), axis1=1, axis2=2)
    basis = np.eye(free.size).reshape(-1, *free.shape)[..., None] * np.eye(size)
    units = entries.flatten(jnp.asarray(basis.reshape(-1, *value.shape), value.dtype))

    def reached(amounts: Array) -> Array:
        return judge(-amounts.reshape(-1, 1) * units)[0].reshape(free.shape) & free

    empty = reached(jnp.diagonal(stacked, axis1=1, axis2=2))
    singular = reached(decorrelate(jnp.moveaxis(stacked, 0, -1))[1].T) & ~empty
    flags = empty[:, :, None] | empty[:, None] | singular.any(1)[:, None, None]
    return entries.flatten(flags.reshape(value.shape))


def boundary_flags(
    entries: Entries,
    value: Array,
    gradient: Float[Array, " k"],
    information: Float[Array, "k k"],
) -> tuple[Bool[Array, " k"], Bool[Array, " k"]]:
    """Which entries are on the edge of their range, and which do not matter within it.

    Distance is measured in log-likelihood, so the data's units play no part.
    """

    def judge(steps: Float[Array, "moves k"]) -> tuple[Array, Array]:
        """Whether the fit has as good as made each move, and whether it costs nothing."""
        slope = (steps * gradient[None]).sum(1)
        curvature = jnp.abs((steps[:, :, None] * information[None] * steps[:, None]).sum((1, 2)))
        is_free = jnp.abs(slope) + curvature / 2 < _NEGLIGIBLE
        return is_free | ((slope >= curvature) & (slope < _CREEPING)), is_free

    constraint, vector = entries.parameter.constraint, entries.flatten(value)
    reached = idle = jnp.zeros(entries.count, bool)
    if constraint == "variance":
        reached = judge(jnp.diag(-vector))[0]
    elif constraint == "covariance":
        reached = _covariance_flags(entries, value, judge)
    elif (one_end := coordinates.finite_end(entries.parameter)) is not None:
        reached = judge(jnp.diag(one_end[0] - vector))[0]
    elif isinstance(constraint, tuple):
        (low, low_free), (high, high_free) = (judge(jnp.diag(end - vector)) for end in constraint)
        reached = jnp.where(vector < (constraint[0] + constraint[1]) / 2, low, high)
        # A fit goes no nearer, and there a damping's last digits still count.
        gap = jnp.minimum(vector - constraint[0], constraint[1] - vector)
        reached |= gap < 10 * coordinates.interval_margin(gap) * (constraint[1] - constraint[0])
        idle = low_free & high_free
    elif constraint is not None:
        reached, idle = _polynomial_flags(entries, value, judge)
    idle |= (gradient == 0) & (jnp.diagonal(information) == 0)
    return reached & ~idle, idle
