"""Polynomials in the lag operator L, and the autocovariances of ARMA processes."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.products import Lanes, Vector

_MOST_UNROLLED = 6


class Polynomial(NamedTuple):
    """The sum of coefficients[i] L^lags[i]. The lags increase from zero."""

    lags: tuple[int, ...]
    coefficients: Vector

    @classmethod
    def constant(cls, dense: tuple[float, ...], like: Array) -> "Polynomial":
        """From the coefficient of every lag."""
        lags = np.flatnonzero(dense)
        return cls(tuple(lags.tolist()), jnp.asarray(np.array(dense)[lags, None], like.dtype))

    @property
    def degree(self) -> int:
        """The last lag."""
        return self.lags[-1]

    def dense(self) -> Vector:
        """The coefficient of every lag."""
        if len(self.lags) > self.degree:
            return self.coefficients
        return self.times(jnp.ones_like(self.coefficients[:1]), self.degree + 1)

    def applied(self, sequence: Array, ahead: bool = False) -> Array:
        """p(L), or p(1 / L) if `ahead`, of a sequence on the first axis: `degree` entries fewer."""
        length = len(sequence) - self.degree
        starts = self.lags if ahead else [self.degree - lag for lag in self.lags]
        weights = jnp.expand_dims(self.coefficients, range(1, sequence.ndim))
        if len(starts) <= _MOST_UNROLLED:
            terms = [weights[i] * sequence[t : t + length] for i, t in enumerate(starts)]
            return functools.reduce(jnp.add, terms)

        def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            part = lax.dynamic_slice_in_dim(sequence, term[0], length, allow_negative_indices=False)
            return total + term[1] * part, None

        zero = jnp.zeros_like(weights[0] * sequence[:length])
        return loops.scan(add, zero, (jnp.array(starts, jnp.int32), weights), sequence)[0]

    def times(self, other: Vector, length: int) -> Vector:
        """The first `length` coefficients of the product with a dense polynomial."""
        return self.applied(jnp.pad(other, ((self.degree, length - len(other)), (0, 0))))


def shifted(x: Array) -> Array:
    """Each entry moved one place toward the front, and zero in the last."""
    return la.pad(x[1:], 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _powers(x: Lanes, count: int) -> Vector:
    """1, x, x^2, ... by squaring."""
    found = jnp.ones((count, *x.shape), x.dtype)
    for bit in range((count - 1).bit_length()):
        found, x = jnp.where(la.positions(count) & (1 << bit) > 0, found * x[None], found), x * x
    return found


@_powers.defjvp
def _powers_jvp(count: int, primals: tuple[Lanes], tangents: tuple[Lanes]) -> tuple[Vector, Vector]:
    found = _powers(*primals, count)
    slopes = la.positions(count).astype(found.dtype) * jnp.pad(found[:-1], ((1, 0), (0, 0)))
    return found, slopes * tangents[0][None]


def _spread(x: Vector, spacing: int, length: int) -> Vector:
    """With zeros between the entries, up to that length."""
    rest = length - 1 - spacing * (len(x) - 1)
    return lax.pad(x, np.zeros((), x.dtype), ((0, rest, spacing - 1), (0, 0, 0)))


def autoregression_covariances(polynomial: Polynomial, count: int) -> Vector:
    """The first autocovariances of x, where polynomial(L) x is white noise of variance one.

    They are NaN unless x is stationary. A seasonal polynomial is a short one in a power of L.
    """
    spacing = math.gcd(*polynomial.lags)
    own = polynomial._replace(lags=tuple(lag // spacing for lag in polynomial.lags)).dense()
    needed = -(-count // spacing)
    if len(own) > 2:
        return _spread(_by_levinson(own, needed), spacing, count)
    return _spread(_powers(-own[1], needed) * _gain(own[1:]), spacing, count)


def _gain(partial: Vector) -> Vector:
    """What a partial correlation multiplies the variance by."""
    return 1 / jnp.where(jnp.abs(partial) < 1, (1 - partial) * (1 + partial), jnp.nan)


def _by_levinson(polynomial: Vector, count: int) -> Vector:
    """Run down, the recursion gives each order's predictor, and that the next autocovariance."""
    order = len(polynomial) - 1

    def down(carry: tuple[Vector, Vector, Lanes], _: None) -> tuple[tuple, Vector]:
        forward, backward, variance = carry
        r = backward[:1]
        gain = _gain(r)
        lower = (forward - r * backward) * gain, shifted((backward - r * forward) * gain)
        return (*lower, variance * gain[0]), forward[1:]

    def up(past: Vector, predictor: Vector) -> tuple[Vector, Lanes]:
        return jnp.concatenate([-la.dot(predictor, past)[None], past[:-1]]), past[0]

    start = polynomial, polynomial[::-1], jnp.ones_like(polynomial[0])
    (_, _, variance), predictors = loops.scan(down, start, length=order)
    last = jnp.broadcast_to(predictors[:1], (max(count - order, 0), *predictors.shape[1:]))
    predictors = jnp.concatenate([predictors[::-1], last])[:count]
    return loops.scan(up, la.pad(variance[None], order - 1), predictors)[1]


def filtered_covariances(polynomial: Polynomial, covariances: Vector) -> Vector:
    """The autocovariances of polynomial(L) x from those of x: `degree` fewer."""
    both_sides = jnp.concatenate([covariances[1 : polynomial.degree + 1][::-1], covariances])
    return polynomial.applied(polynomial.applied(both_sides, ahead=True))
