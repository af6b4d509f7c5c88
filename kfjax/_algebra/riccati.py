"""The filter's algebraic Riccati equation, by Newton's method (Hewer's iteration).

Each step finds the covariance that a fixed gain would settle at, then improves the gain.
From any gain that makes the filter stable this falls to the solution that the filter itself
reaches. It never inverts R, and an unstable state needs no process noise.

A is the transition, C the observation, and Q and R the covariances of their noises. P is the
predicted covariance, and K a gain.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import loops, lyapunov
from kfjax._algebra import products as la
from kfjax._algebra.factors import solve, square_root
from kfjax._algebra.powers import Power
from kfjax._algebra.products import Flags, Matrix, Vector
from kfjax._algebra.rounding import epsilon, inverse_where
from kfjax._algebra.transitions import Transition

_Carry = TypeVar("_Carry")


class Terms(NamedTuple):
    """A, Q, C and R, each with all the lanes."""

    a: Matrix
    q: Matrix
    c: Matrix
    r: Matrix


def _sandwich(outer: Matrix, cov: Matrix) -> Matrix:
    return Transition(outer).sandwich(cov)


def _iterate(
    step: Callable[[_Carry], tuple[_Carry, Flags]], start: _Carry, most: int
) -> tuple[_Carry, Flags]:
    """Repeat `step`, freezing each lane once it says it is done."""

    def body(loop: tuple[int, _Carry, Flags]) -> tuple[int, _Carry, Flags]:
        count, carry, done = loop
        moved, finished = step(carry)
        return count + 1, la.select(done, carry, moved), done | finished

    pending = jnp.zeros(jax.tree.leaves(start)[0].shape[-1], bool)
    return loops.while_loop(lambda x: (x[0] < most) & ~x[2].all(), body, (0, start, pending))[1:]


def innovation_cov(terms: Terms, cov: Matrix) -> Matrix:
    """C P C' + R."""
    return _sandwich(terms.c, cov) + terms.r


def best_gain(terms: Terms, cov: Matrix, fallback: Matrix | None = None) -> Matrix:
    """P C' (C P C' + R)^-1. Where outputs are redundant, it keeps to `fallback`."""
    total, cross = innovation_cov(terms, cov), la.matmul(terms.c, cov)
    if fallback is None:
        return la.transpose(solve(total, cross))
    return fallback + la.transpose(solve(total, cross - la.matmul(total, la.transpose(fallback))))


def corrected(terms: Terms, cov: Matrix, gain: Matrix) -> Matrix:
    """(I - K C) P (I - K C)' + K R K'."""
    kept = la.identity(len(cov), cov) - la.matmul(gain, terms.c)
    return _sandwich(kept, cov) + _sandwich(gain, terms.r)


def _advanced(terms: Terms, cov: Matrix, gain: Matrix) -> Matrix:
    return _sandwich(terms.a, corrected(terms, cov, gain)) + terms.q


def _feedback(terms: Terms, gain: Matrix) -> Matrix:
    return la.matmul(la.matmul(terms.a, gain), terms.c)


def _balanced_noise(terms: Terms) -> tuple[Vector, Vector]:
    """State and output variances under which each observed state has a signal near one."""
    a, q, c, _ = terms
    outputs = la.diagonal(innovation_cov(terms, q))
    outputs = jnp.where(outputs > 0, outputs, la.total(c**2, 1))
    outputs = jnp.where(outputs > 0, outputs, 1)

    def look(rows: Matrix, _: None) -> tuple[Matrix, Vector]:
        return la.matmul(rows, a), la.total(rows**2 / outputs[:, None], 0)

    seen = la.total(loops.scan(look, c, length=len(a))[1], 0)
    return inverse_where(seen > 0, seen), outputs


def _shrunk(first: Matrix, second: Matrix) -> Matrix:
    """(first^-1 + second)^-1, with no inverse of `first` and no subtraction."""
    factor = square_root(first)
    inner = la.identity(len(first), first) + _sandwich(la.transpose(factor), second)
    return la.symmetrize(la.matmul(factor, solve(inner, la.transpose(factor))))


def _stabilising_gain(terms: Terms) -> Matrix:
    """The steady gain if every state and output had noise, by the doubling algorithm."""
    states, outputs = _balanced_noise(terms)

    def double(carry: tuple[Matrix, Matrix, Matrix]) -> tuple[tuple, Flags]:
        a, cov, information = carry
        filtered = _shrunk(cov, information)
        growth = _sandwich(a, filtered)
        growing = la.diagonal(growth) > epsilon(a) ** 0.5 * la.diagonal(cov)
        return (
            la.matmul(a, a - la.matmul(la.matmul(filtered, information), a)),
            cov + growth,
            information + _sandwich(la.transpose(a), _shrunk(information, cov)),
        ), ~growing.any(0)

    information = la.matmul(la.transpose(terms.c), terms.c / outputs[:, None])
    start = (terms.a, la.diagonal_matrix(states), information)
    (_, cov, _), _ = _iterate(double, start, jnp.finfo(states.dtype).nmant)
    return best_gain(terms._replace(r=la.diagonal_matrix(outputs)), cov)


def _settled(terms: Terms, gain: Matrix) -> Matrix:
    """The predicted covariance that a fixed gain settles at; NaN if it does not."""
    a = terms.a

    def double(carry: tuple[Power, Matrix]) -> tuple[tuple, Flags]:
        power, cov = carry
        vanished = jnp.all(jnp.abs(power.matrix) < epsilon(a) ** 3, (0, 1))
        cov = cov + _sandwich(power.matrix, cov)
        return (power.squared(), cov), vanished | ~jnp.isfinite(cov).all((0, 1))

    closed_loop = Power.identity_plus((a - la.identity(len(a), a)) - _feedback(terms, gain))
    noise = terms.q + _sandwich(la.matmul(a, gain), terms.r)
    (_, cov), done = _iterate(double, (closed_loop, noise), 2 * jnp.finfo(a.dtype).nmant)
    return la.select(done, cov, cov * jnp.nan)


@jax.custom_jvp
def predicted_cov(terms: Terms) -> tuple[Matrix, Matrix]:
    """The steady predicted covariance, NaN if there is none; and a gain to fall back on."""
    gain, eps = _stabilising_gain(terms), epsilon(terms.a)
    detectable = lyapunov.is_stable(terms.a - _feedback(terms, gain))

    def improve(carry: tuple[Matrix, Matrix, Vector]) -> tuple[tuple, Flags]:
        cov, gain, first = carry
        settled = _settled(terms, gain)
        old, new = la.diagonal(cov), la.diagonal(settled)
        first = jnp.where(jnp.isinf(first), new, first)
        # Exact steps only fall, so a rise is rounding at the edge of stability.
        sound = jnp.isfinite(settled).all((0, 1))
        sound &= (new <= old + eps**0.5 * jnp.abs(old) + eps * first).all(0)
        falling = (old - new > 16 * eps * jnp.abs(new) + eps**3 * first).any(0)
        better = (settled, best_gain(terms, settled, gain), first)
        return la.select(sound, better, carry), ~(sound & falling & detectable)

    # A root on the unit circle with no noise gains under one bit a step.
    unknown = jnp.full_like(terms.a, jnp.inf)
    start = (unknown, gain, la.diagonal(unknown))
    (cov, gain, first), _ = _iterate(improve, start, 8 * jnp.finfo(gain.dtype).nmant)
    variances = la.diagonal(cov)
    residual = jnp.abs(la.diagonal(_advanced(terms, cov, gain)) - variances)
    solved = detectable & (residual <= eps ** (1 / 3) * variances + eps**0.5 * first).all(0)
    return la.select(solved, cov, cov * jnp.nan), la.select(solved, gain, jnp.zeros_like(gain))


@predicted_cov.defjvp
def _predicted_cov_jvp(primals: tuple[Terms], tangents: tuple[Terms]) -> tuple:
    (terms,), (change,) = primals, tangents
    cov, fallback = predicted_cov(terms)
    solved: Array = jnp.isfinite(cov).all((0, 1))
    # A lane with no solution must not spoil the gradient of a term that it shares.
    safe, terms = la.select(solved, (cov, terms), jax.tree.map(jnp.zeros_like, (cov, terms)))
    gain = best_gain(terms, safe, fallback)
    # The gain is optimal, so its own change has no effect to first order.
    _, forcing = jax.jvp(lambda terms: _advanced(terms, safe, gain), (terms,), (change,))
    tangent = lyapunov.stationary_cov(terms.a - _feedback(terms, gain), forcing)
    return (cov, fallback), (tangent, jnp.zeros_like(fallback))
