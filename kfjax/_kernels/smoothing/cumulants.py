"""The backward (r, N) recursion, shared by the gradient and the smoothers.

For a law N(a, P) that the filter held, the log-likelihood of the later data has gradient
r in a and (r r' - N) / 2 in P; the smoothed law is N(a + P r, P Z) with Z = I - N P.

    an output      u = v / F - k' r      r <- r + c u      N <- c c' / F + L' N L,  L = I - k c'
    a transition   r <- A' r             N <- A' N A

Only innovation variances are ever inverted, so singular covariances do no harm. Over a diffuse
start, r and the mean have further columns: their loadings on the standardised error of its
estimate. An expectation such as E[r r'] is then a sum over the columns.

Sources: de Jong (1989), Smoothing and interpolation with the state-space model; Koopman (1993),
Disturbance smoother for state space models.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._algebra import products as la
from kfjax._algebra.products import IfWanted, Index, Matrix, Vector
from kfjax._kernels.filtering.equations import Gains, over_outputs
from kfjax._kernels.filtering.state import State, plus_mean
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.smoothing import rts_gain
from kfjax._kernels.system import System


class Adjoint(NamedTuple):
    """The backward state. Parts that the caller does not need are None."""

    r: Matrix
    n: IfWanted
    z: IfWanted = None
    means: IfWanted = None  # smoothed
    cov: IfWanted = None  # smoothed, given the diffuse part of the start
    flat: Matrix | None = None  # the directions that stay diffuse


class OutputAdjoint(NamedTuple):
    """With e the outputs' noise: R^-1 E[e | y] and the terms of its second moments."""

    u: Float[Array, "..."]
    d: IfWanted  # Var(u), or its diagonal
    gain_z: IfWanted  # -R^-1 Cov(e, x | y)


class Crossing(NamedTuple):
    """What going back through a transition gives, beside the new r and N."""

    z: Matrix
    shift: Matrix  # the smoothed means less the filtered ones
    cov: IfWanted
    shock_cross_cov: Matrix  # N A P, which is -Q^-1 Cov(w, x | y) for the earlier x
    lag_one_cov: IfWanted
    # G and Cov(e, x_next) of the regression in `rts`. A G that is always zero is None.
    gain: IfWanted
    residual_cross_cov: IfWanted


def undo_update(
    adjoint: Adjoint, rows: Matrix, gains: Gains, transform: Matrix | None, full: bool
) -> tuple[Adjoint, OutputAdjoint]:
    """Go back through a step's outputs, which `transform` had made independent."""
    count = rows.shape[0]

    def one(carry: tuple, i: Index, item: tuple[Vector, Gains]) -> tuple[tuple, OutputAdjoint]:
        r, n, z, cross = carry
        c, (k, precision, weighted) = item
        u = weighted - la.vecmat(k, r)
        r = r + la.outer(c, u)
        d = gain_z = None
        if n is not None:
            nk = la.matvec(n, k)
            d = precision + la.dot(k, nk)
            n = n + la.outer(c, c * d[None] - nk) - la.outer(nk, c)
        if cross is not None and d is not None:
            # Column j of `cross` is Cov(r, u_j), for the outputs already passed.
            is_own = (la.positions(count) == i).astype(k.dtype)
            d = is_own * d[None] - la.vecmat(k, cross)
            cross = cross + la.outer(c, d) - la.outer(nk, is_own)
        if z is not None:
            gain_z = la.vecmat(k, z)
            z = z - la.outer(c, gain_z)
        return (r, n, z, cross), OutputAdjoint(u, d, gain_z)

    cross = jnp.zeros_like(la.transpose(gains.gain)) if full else None
    (r, n, z, _), (u, d, gain_z) = over_outputs(
        one, (adjoint.r, adjoint.n, adjoint.z, cross), (rows, gains), reverse=True
    )
    if full:
        d = d + la.transpose(d) - la.diagonal_matrix(la.diagonal(d))
    if transform is not None:
        back = la.transpose(transform)
        u, gain_z = la.matmul(back, u), None if gain_z is None else la.matmul(back, gain_z)
        d = la.matmul(back, la.matmul(d, transform)) if full else None
    return adjoint._replace(r=r, n=n, z=z), OutputAdjoint(u, d, gain_z)


def undo_predict(
    stepper: Stepper, adjoint: Adjoint, previous: State | None, now: System, regression: bool
) -> tuple[Adjoint, Crossing | None]:
    """Go back through a transition; `previous` is the filtered law that it started from."""
    back = stepper.transition(now).transposed()
    earlier = Adjoint(
        back.times(adjoint.r), None if adjoint.n is None else back.sandwich(adjoint.n)
    )
    if previous is None:
        return earlier, None

    def kept(crossing: Crossing) -> Crossing:
        return crossing if regression else crossing._replace(gain=None, residual_cross_cov=None)

    def by_adjoint() -> Crossing:
        return kept(_cross_by_adjoint(stepper, adjoint, earlier.r, previous, now))

    def by_gain() -> Crossing:
        return kept(_cross_by_gain(stepper, adjoint, previous, now))

    if adjoint.cov is None:
        crossing = by_adjoint()
    elif stepper.plan.differentiable:
        crossing = by_gain()  # JAX cannot reverse a vmapped cond, and G = 0 gives the other
    elif stepper.plan.speculative:
        crossing, is_needed = by_adjoint(), rts_gain.needed(stepper, previous, now, adjoint.cov)
        earlier = earlier._replace(
            r=la.select(is_needed, jnp.full_like(earlier.r, jnp.nan), earlier.r)
        )
        crossing = crossing._replace(shift=la.select(is_needed, earlier.r, crossing.shift))
    else:
        is_needed = rts_gain.needed(stepper, previous, now, adjoint.cov)
        crossing = lax.cond(is_needed.any(), by_gain, by_adjoint)
    return earlier._replace(
        z=crossing.z, means=previous.means + crossing.shift, cov=crossing.cov
    ), crossing


def _cross_by_adjoint(
    stepper: Stepper, later: Adjoint, r: Matrix, previous: State, now: System
) -> Crossing:
    transition, p = stepper.transition(now), stepper.form.matrix(previous.cov)
    shift, ap = la.matmul(p, r), transition.times(p)
    shock = la.matmul(later.n, ap)
    z = la.identity(len(p), p) - transition.transposed().times(shock)
    if later.cov is None:
        return Crossing(z, shift, None, shock, None, None, la.transpose(ap))
    cov = la.symmetrize(la.matmul(p, z))
    lag_one = la.matmul(la.transpose(later.z), ap)
    return Crossing(z, shift, cov, shock, lag_one, jnp.zeros_like(z), la.transpose(ap))


def _cross_by_gain(stepper: Stepper, later: Adjoint, previous: State, now: System) -> Crossing:
    """The same results from x = G x_next + e; see `rts`."""
    transition = stepper.transition(now)
    g, e, residual_cov = rts_gain.regress(stepper, previous, now, later.cov)
    surprise = later.means - plus_mean(transition.times(previous.means), now.drift())
    # A long gap may have overflowed; G is zero there, and must not meet an infinity.
    next_z, surprise, next_cov = (
        jnp.where(jnp.isfinite(x), x, 0) for x in (later.z, surprise, later.cov)
    )
    shift = la.matmul(g, surprise) + la.matmul(e, later.r)
    eye, g_t, e_t = la.identity(len(g), g), la.transpose(g), la.transpose(e)
    ne, zg = la.matmul(later.n, e_t), la.matmul(next_z, g_t)
    shock = ne + g_t - zg
    lag_one = la.matmul(next_cov, g_t) + la.matmul(la.transpose(next_z), e_t)
    cov = la.symmetrize(la.matmul(g, lag_one) + residual_cov + la.matmul(e, zg - ne))
    return Crossing(eye - transition.transposed().times(shock), shift, cov, shock, lag_one, g, e)
