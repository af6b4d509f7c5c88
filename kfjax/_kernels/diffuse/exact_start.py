"""The diffuse start of levels, trends, seasons and differences, by Koopman's exact filter.

The start is x = a + U d + N(0, P), with nothing known of d. An output with e = U' c not zero is
spent on d: it has the gain k = U e / e'e and no precision, adds -log(e'e) / 2 to the
log-likelihood, and leaves U - k e'. Joseph's update holds for any gain, so the rest of the step,
and the backward recursion, are the ordinary ones.

This is a third of the code of the augmented filter in `diffuse`. But it must tell a zero e from a
small one at once, so it serves only models in which no e is small; see `applies`.

Sources: Koopman (1997), Exact initial Kalman filtering and smoothing; Koopman and Shephard (1992).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from kfjax._algebra import products as la
from kfjax._algebra.logarithm import log
from kfjax._algebra.products import Flags, Lanes, Matrix, Vector
from kfjax._algebra.rounding import cleaned, epsilon, flush, inverse_where, long_cancellation
from kfjax._algebra.transitions import Transition
from kfjax._kernels.system import System

# Over a gap of t steps a trend's U can lose the digits of t squared.
_LONGEST = 2**14


class Unresolved(NamedTuple):
    """The part of the start that no output has been spent on."""

    columns: Matrix  # U, divided by its largest entry
    log_scale: Lanes  # of that entry
    rank: Lanes


class Spending(NamedTuple):
    """What an output does for the start. The numbers are zero unless it `is_spent`."""

    is_spent: Flags
    gain: Vector
    log_variance: Lanes  # log e'e


def applies(system: System) -> bool:
    """Whether each e is plainly zero or not: it is a number, or a fraction of whole numbers."""
    if system.diffuse is None or system.y.shape[1] > 1:
        return False
    if len(system.mean) == 1:
        return system.is_constant("observation")
    is_precise = system.mean.dtype == jnp.float64 and system.length <= _LONGEST
    return system.has_plain_roots and (system.diffuse.shape[1] == 1 or is_precise)


def begin(columns: Matrix) -> Unresolved:
    """Before any output."""
    zero = jnp.zeros(1, columns.dtype)
    return Unresolved(columns, zero, zero + columns.shape[1])


def moved(start: Unresolved, transition: Transition, moves: Flags | None) -> Unresolved:
    """A U, scaled so that it cannot overflow or vanish in a long gap."""
    columns = la.select(moves, transition.times(start.columns), start.columns)
    size = la.largest(la.largest(jnp.abs(columns)))
    size = jnp.where(size > 0, size, 1)
    return Unresolved(columns / size[None, None], start.log_scale + log(size), start.rank)


def no_spending(start: Unresolved) -> Spending:
    """For a step at which the whole start is resolved."""
    zero = jnp.zeros_like(start.rank)
    return Spending(zero > 0, jnp.zeros_like(start.columns[:, 0]), zero)


def _is_seen(columns: Matrix, c: Vector, squared: Lanes) -> Flags:
    """Whether e'e is more than rounding error."""
    loadings = la.largest(jnp.where((columns != 0).any(1), jnp.abs(c), 0))
    return squared > epsilon(c) * loadings**2


def spend(start: Unresolved, c: Vector, observed: Flags) -> tuple[Unresolved, Spending]:
    """Take in an output with the loadings c."""
    columns = start.columns
    e = la.vecmat(c, columns)
    squared = la.dot(e, e)
    is_spent = observed & _is_seen(columns, c, squared)
    gain = la.matvec(columns, e) * inverse_where(is_spent, squared)[None]
    rank = start.rank - is_spent.astype(c.dtype)
    rest = cleaned(columns - la.outer(gain, e), jnp.abs(columns))
    log_variance = jnp.where(
        is_spent, log(jnp.where(is_spent, squared, 1)) + 2 * start.log_scale, 0
    )
    left = Unresolved(jnp.where((rank > 0)[None, None], rest, 0), start.log_scale, rank)
    return left, Spending(is_spent, gain, log_variance)


def flat_directions(start: Unresolved) -> Matrix:
    """The directions of the state that are still diffuse, without the rows of rounding errors."""
    sizes = la.largest(la.transpose(jnp.abs(start.columns)))
    is_residue = sizes <= long_cancellation(sizes) * la.largest(sizes)[None]
    return lax.stop_gradient(flush(start.columns, is_residue[:, None]))


def flat_output(start: Unresolved, c: Vector) -> Matrix:
    """The same for an output with the loadings c: none, unless it would be spent."""
    e = la.vecmat(c, start.columns)
    return lax.stop_gradient(flush(e, ~_is_seen(start.columns, c, la.dot(e, e))[None])[None])
