"""The stationary law of x = A x + drift + noise, by repeated squaring of the transition A."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Matrix, Vector
from kfjax._algebra.rounding import epsilon

_Sum = TypeVar("_Sum")
_Product = Callable[[Matrix, Matrix], Matrix]


def _doubling(a: Matrix, add: Callable[[Matrix, _Sum], _Sum], summed: _Sum) -> tuple[Flags, _Sum]:
    """Sum a geometric series in A, doubling its length until the powers vanish."""

    def vanished(power: Matrix) -> Flags:
        return jnp.all(jnp.abs(power) < epsilon(a) ** 3, (0, 1))

    def proceed(carry: tuple[Array, Matrix, _Sum]) -> Array:
        count, power, _ = carry
        # Further squarings would let rounding pull a unit root inside the circle.
        pending = ~vanished(power) & jnp.isfinite(power).all((0, 1))
        return (count < jnp.finfo(a.dtype).nmant) & (pending.any() | ~loops.on_cpu())

    def double(carry: tuple[Array, Matrix, _Sum]) -> tuple[Array, Matrix, _Sum]:
        count, power, summed = carry
        return count + 1, la.matmul(power, power), add(power, summed)

    _, power, summed = loops.while_loop(proceed, double, (jnp.int32(0), a, summed))
    return vanished(power), summed


def _solve(apply: Callable[[_Product, Matrix, Array], Array], a: Matrix, right: Array) -> Array:
    """The x with x = apply(product, A, x) + right; derivatives solve the same equation."""

    def by_series(matrix: Matrix) -> Callable[[Callable, Array], Array]:
        return lambda _, b: _doubling(matrix, lambda power, x: x + apply(la.matmul, power, x), b)[1]

    right = la.broadcast_lanes(right, la.lanes_of(a, right))
    a, right = loops.varying_as((a, right), ())
    return lax.custom_linear_solve(
        lambda x: x - apply(_product, a, x), right, by_series(a), by_series(la.transpose(a))
    )


def is_stable(a: Matrix) -> Flags:
    """Whether every root of A is inside the unit circle."""
    return _doubling(lax.stop_gradient(a), lambda *_: None, None)[0]


def _product(a: Matrix, b: Matrix) -> Matrix:
    # A plain sum, which JAX can transpose.
    return (a[:, :, None] * b[None]).sum(1)


def stationary_mean(a: Matrix, drift: Vector) -> Vector:
    """The m with m = A m + drift, for a stable A."""
    return _solve(lambda times, a, m: times(a, m), a, drift[:, None])[:, 0]


def stationary_cov(a: Matrix, noise: Matrix) -> Matrix:
    """The P with P = A P A' + noise, for a stable A."""
    return la.symmetrize(_solve(lambda times, a, p: times(times(a, p), la.transpose(a)), a, noise))
