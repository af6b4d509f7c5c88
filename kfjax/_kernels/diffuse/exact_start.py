"""The diffuse start of levels, trends, seasons and differences, by Koopman's exact filter.

The start is x = a + U d + N(0, P), with nothing known of d. For an output with the loadings c, let
e = U' c. If e is not zero, the output gives a diffuse update:

    k = U e / e'e        U <- U - k e'        log-likelihood += -log(e'e) / 2

and its innovation has no precision. Joseph's update holds for any gain k, so the rest of the step,
and the backward recursion, are the ordinary ones.

This is a third of the code of the filter in `augmented`. But it must tell a zero e from a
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
    """The part of the start that no output has seen yet."""

    columns: Matrix  # U, divided by its largest entry
    log_scale: Lanes  # of that entry
    rank: Lanes


class DiffuseUpdate(NamedTuple):
    """What an output does for the start. The numbers are zero unless it `is_diffuse`."""

    is_diffuse: Flags
    gain: Vector  # k
    log_variance: Lanes  # log e'e


def applies(system: System) -> bool:
    """Whether each e is plainly zero or not: it is a number, or a fraction of whole numbers."""
    if system.diffuse is None or system.y.shape[1] > 1:
        return False
    if len(system.mean) == 1:
        return system.is_constant("observation")
    is_precise = system.mean.dtype == jnp.float64 and system.length <= _LONGEST
    return system.has_plain_roots and (system.diffuse.shape[1] == 1 or is_precise)


def serves_gradient(system: System, wanted: frozenset[str]) -> bool:
    """Whether a reverse pass for the `wanted` terms may take the exact start.

    It leaves out the diffuse states' smoothed means. Only their own columns of A and C need those,
    and with plain roots these columns are constants.
    """
    return system.has_plain_roots or wanted.isdisjoint({"transition", "observation"})


def begin(columns: Matrix) -> Unresolved:
    """Before any output."""
    zero = jnp.zeros(1, columns.dtype)
    return Unresolved(columns, zero, zero + columns.shape[1])


def predict(start: Unresolved, transition: Transition, moves: Flags | None) -> Unresolved:
    """A U, scaled so that it cannot overflow or vanish in a long gap."""
    columns = la.select(moves, transition.times(start.columns), start.columns)
    size = la.largest(la.largest(jnp.abs(columns)))
    size = jnp.where(size > 0, size, 1)
    return Unresolved(columns / size[None, None], start.log_scale + log(size), start.rank)


def no_update(start: Unresolved) -> DiffuseUpdate:
    """For a step at which the whole start is resolved."""
    zero = jnp.zeros_like(start.rank)
    return DiffuseUpdate(zero > 0, jnp.zeros_like(start.columns[:, 0]), zero)


def _is_seen(columns: Matrix, c: Vector, squared: Lanes) -> Flags:
    """Whether e'e is more than rounding error."""
    loadings = la.largest(jnp.where((columns != 0).any(1), jnp.abs(c), 0))
    return squared > epsilon(c) * loadings**2


def update(start: Unresolved, c: Vector, observed: Flags) -> tuple[Unresolved, DiffuseUpdate]:
    """The diffuse update, if any, by an output with the loadings c."""
    columns = start.columns
    e = la.vecmat(c, columns)
    squared = la.dot(e, e)
    is_diffuse = observed & _is_seen(columns, c, squared)
    gain = la.matvec(columns, e) * inverse_where(is_diffuse, squared)[None]
    rank = start.rank - is_diffuse.astype(c.dtype)
    rest = cleaned(columns - la.outer(gain, e), jnp.abs(columns))
    log_variance = jnp.where(
        is_diffuse, log(jnp.where(is_diffuse, squared, 1)) + 2 * start.log_scale, 0
    )
    left = Unresolved(jnp.where((rank > 0)[None, None], rest, 0), start.log_scale, rank)
    return left, DiffuseUpdate(is_diffuse, gain, log_variance)


def flat_directions(start: Unresolved) -> Matrix:
    """The directions of the state that are still diffuse, without the rows of rounding errors."""
    sizes = la.largest(la.transpose(jnp.abs(start.columns)))
    is_residue = sizes <= long_cancellation(sizes) * la.largest(sizes)[None]
    return lax.stop_gradient(flush(start.columns, is_residue[:, None]))


def flat_output(start: Unresolved, c: Vector) -> Matrix:
    """The same for an output with the loadings c: none, unless its update would be diffuse."""
    e = la.vecmat(c, start.columns)
    return lax.stop_gradient(flush(e, ~_is_seen(start.columns, c, la.dot(e, e))[None])[None])
