"""The likelihood of a stationary ARMA series with no gaps, in O(n) a step.

The series is z, and x is the mean of its n states. The covariance changes by a matrix of rank one
at each step, so two vectors carry it: a, the covariances of the state with the innovation v, and b,
those with the backward innovation. F is the variance of v. With S the shift, ar the
autoregression, L the lag, and g the first n coefficients of (1 - ar(L)) times the generating
function of the autocovariances,

    start   a = g     b = S g + ar g[0]     x = 0
    step    F = a[0]     v = z - x[0]     r = b[0] / F
            x <- S (x + a v / F) + ar z     a <- a - r b     b <- S (b - r a)

Sources: Morf, Sidhu and Kailath (1974); Melard (1984), algorithm AS 197.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.logarithm import log
from kfjax._algebra.polynomials import shifted
from kfjax._algebra.products import Flags, IfWanted, Index, Lanes, Matrix, Vector
from kfjax._kernels import time_loop
from kfjax._kernels.system import Plan, System


class Start(NamedTuple):
    """A model as the recursion takes it; or the gradient in those terms."""

    a: Vector
    b: Vector
    ar: IfWanted  # of length n, or None for a moving average


class Errors(NamedTuple):
    """What a forward pass gives."""

    observed: Lanes  # the number of rows that are not gaps
    squares: Lanes  # the sum of v^2 / F
    log_variances: Lanes  # the sum of log F
    tape: tuple[Vector, Vector, Lanes]  # each step's a, b and v


def _observed(now: System) -> tuple[Flags, Vector]:
    """Which lanes have this row, and its values."""
    seen = ~jnp.isnan(now.y[-1])
    return seen, jnp.where(seen[None], now.y, 0)


class Recursion:
    """The passes over the rows of z, shape (T, columns, lanes). Its last column is NaN in gaps."""

    def __init__(self, start: Start, z: Matrix, like: System, plan: Plan):
        self.start, self.plan = start, plan
        self.rows = like.replace(y=z, extras={}, varying=frozenset({"y"}))
        self.span: tuple[Index, Index] = 0, la.largest(time_loop.observed_lengths(self.rows, plan))

    def _scan(self, body: time_loop.Body, carry: tuple, z: Matrix, **options: object) -> tuple:
        rows = self.rows.replace(y=z)
        return time_loop.scan(body, carry, rows, self.plan, span=self.span, **options)[:2]  # type: ignore[arg-type]

    def _step(self, state: tuple, now: System) -> tuple[tuple, Vector, Lanes]:
        (a, b, x), (seen, z) = state, _observed(now)
        precision = seen.astype(a.dtype) / a[0]
        v, r = z - x[0], (b[0] * precision)[None]
        x = shifted(x + la.outer(a, v * precision[None]))
        if self.start.ar is not None:
            x = x + la.outer(self.start.ar, z)
        return (a - r * b, jnp.where(seen[None], shifted(b - r * a), b), x), v, precision

    def _first(self, z: Matrix) -> tuple[Vector, Vector, Matrix]:
        a, b, _ = self.start
        return a, b, jnp.zeros((len(a), *z.shape[1:]), a.dtype)

    def standardized(self, z: Matrix) -> Matrix:
        """v / sqrt(F) for each column."""

        def step(state: tuple, t: Array, now: System, _: None) -> tuple[tuple, Vector]:
            state, v, precision = self._step(state, now)
            return state, v * jnp.sqrt(precision)[None]

        return self._scan(step, self._first(z), z)[1]

    def forward(self, z: Matrix) -> Errors:
        """The pass over one column."""

        def step(carry: tuple, t: Array, now: System, _: None) -> tuple[tuple, tuple]:
            ((a, b, x), count, squares, logs), seen = carry, _observed(now)[0].astype(z.dtype)
            state, (v,), precision = self._step((a, b, x), now)
            logs += seen * jnp.where(a[0] > 0, log(a[0]), jnp.nan)
            return (state, count + seen, squares + v * v * precision, logs), (a, b, v)

        zero = jnp.zeros_like(z[0, 0])
        (_, *sums), tape = self._scan(step, (self._first(z), zero, zero, zero), z)
        return Errors(*sums, tape)  # type: ignore[call-arg]

    def backward(self, z: Matrix, done: Errors, weight: Lanes) -> tuple[Start, Vector]:
        """The gradient of (log_variances + weight squares) / 2, in the start and in z."""
        ar, first = self.start.ar, la.positions(len(self.start.a)) == 0

        def unshifted(x: Vector) -> Vector:
            return jnp.pad(x[:-1], ((1, 0), (0, 0)))

        def step(later: tuple, t: Array, now: System, record: tuple) -> tuple[tuple, Lanes]:
            (of_a, of_b, of_x, of_ar), (a, b, v), (seen, z) = later, record, _observed(now)
            precision, moved_x = seen.astype(a.dtype) / a[0], unshifted(of_x)
            moved_b = jnp.where(seen[None], unshifted(of_b), of_b)
            k, r = v * precision, b[0] * precision
            of_k, of_r = la.dot(moved_x, a), -la.total(of_a * b + moved_b * a)
            of_z = of_v = (of_k + weight * v) * precision
            of_f = (0.5 - (of_k + 0.5 * weight * v) * k - of_r * r) * precision
            if ar is not None:
                of_ar, of_z = of_ar + of_x * z, of_v + la.dot(of_x, ar)
            return (
                of_a - r[None] * moved_b + k[None] * moved_x + jnp.where(first, of_f[None], 0),
                moved_b - r[None] * of_a + jnp.where(first, (of_r * precision)[None], 0),
                jnp.where(first, -of_v[None], moved_x),
                of_ar,
            ), of_z

        zero = jnp.zeros_like(self.start.a)
        last = zero, zero, zero, None if ar is None else zero
        (of_a, of_b, _, of_ar), of_z = self._scan(step, last, z, records=done.tape, reverse=True)
        return Start(of_a, of_b, of_ar), of_z
