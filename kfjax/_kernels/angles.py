"""Outputs and states that are angles, in radians."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.products import Matrix, Vector
from kfjax._algebra.rounding import epsilon, inverse_where

_SAFE_CHANGE, _TIE_BREAK = 0.5, 0.01  # in radians
_TIED = 0.9  # a correlation that a shared heading gives, and a wide position seldom does


def _only(x: Array, angles: tuple[int, ...], axis: int = 0) -> Array:
    shape = [-1 if i == axis % x.ndim else 1 for i in range(x.ndim)]
    return jnp.where(np.isin(np.arange(x.shape[axis]), angles).reshape(shape), x, 0)


def _turns(x: Array) -> Array:
    return 2 * np.pi * jnp.round(x / (2 * np.pi))


def wrapped(x: Array, angles: tuple[int, ...], axis: int = 0) -> Array:
    """With those entries of an axis brought into [-pi, pi]."""
    return x - _only(_turns(x), angles, axis) if angles else x


def followed(change: Callable[[Matrix], Matrix], moves: Matrix, angles: tuple[int, ...]) -> Matrix:
    """`change(moves)`, each column's angles with the whole turns that they make on the way there.

    A tiny share of each move shows how far an angle can safely go, which is usually all the way.
    From there the share doubles, and the angle takes the turn nearest to twice its last change.
    That is exact for a heading, which is linear, for a bearing, which turns by less than pi along
    any line, and for their sum unless its slopes cancel. A tangent would overshoot a bearing.
    """
    found = change(moves)
    if not angles:
        return found

    def farther(carry: tuple[Vector, Matrix]) -> tuple[Vector, Matrix]:
        share, guess = carry
        miss = lax.stop_gradient(change(share[None] * moves)) - guess
        so_far = guess + _only(jnp.where(jnp.isfinite(miss), miss - _turns(miss), 0), angles)
        safe = tiny * _SAFE_CHANGE / jnp.maximum(la.largest(jnp.abs(so_far)), tiny**2)
        following = jnp.minimum(jnp.maximum(2 * share, jnp.where(share > tiny, 0, safe)), 1)
        # On a line from or through the sensor, a bearing would lie just between two turns.
        ahead = so_far * (following / share)[None] - jnp.clip(so_far, -_TIE_BREAK, _TIE_BREAK)
        return following, jnp.where((share < 1)[None], ahead, guess)

    tiny, zeros = epsilon(found) ** 0.6, jnp.zeros(found.shape, found.dtype)
    start = zeros[0] + tiny, zeros
    guess = loops.while_loop(lambda carry: (carry[0] < 1).any(), farther, start, found)[1]
    return found - _only(_turns(found - guess), angles)


def turns_to_data(errors: Vector, seen: Array, cov: Matrix, angles: tuple[int, ...]) -> Vector:
    """The whole turns in some prediction errors, which have that covariance.

    Under a vague heading, two compasses may read 3.1 and -3.1, which must not average zero. So the
    largest error that is `seen` draws those that are tied to it to its own side.
    """
    errors, cov = lax.stop_gradient((errors, cov))
    if len(angles) == 1:
        return _only(_turns(errors), angles)
    rest = _only(jnp.where(seen, errors - _turns(errors), 0), angles)
    is_largest = la.first_true(jnp.abs(rest) == la.largest(jnp.abs(rest))[None])
    column = la.total(jnp.where(is_largest[None], cov, 0), 1)
    variance, error = (la.total(jnp.where(is_largest, x, 0)) for x in (column, rest))
    is_tied = seen & (column**2 > _TIED**2 * variance[None] * la.diagonal(cov))
    drawn = jnp.where(is_tied, column, 0) * (error * inverse_where(variance > 0, variance))[None]
    # Far from the prediction, a linearised covariance tells little more than the side.
    return _only(_turns(errors - jnp.clip(drawn, -np.pi / 2, np.pi / 2)), angles)
