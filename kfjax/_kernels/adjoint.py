"""The backward (r, N) recursion of de Jong and Koopman, shared by gradient and smoother.

For a law N(a, P) that the filter held, the log-likelihood of the later data has gradient
r in a and (r r' - N) / 2 in P; the smoothed law is N(a + P r, P Z) with Z = I - N P.
Only innovation variances are ever inverted, so singular covariances do no harm.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Index, Matrix, Vector
from kfjax._kernels import rts
from kfjax._kernels.forms import Form
from kfjax._kernels.stepper import Stepper, drift
from kfjax._kernels.steps import Gains, State, over_outputs
from kfjax._kernels.system import System


class Adjoint(NamedTuple):
    """The backward state. Parts that the caller does not need are None."""

    r: Vector
    n: Matrix | None
    z: Matrix | None = None
    mean: Vector | None = None  # smoothed
    cov: Matrix | None = None  # smoothed
    diffuse_cov: Matrix | None = None  # the part of it that stays infinite


class OutputAdjoint(NamedTuple):
    """With e the outputs' noise: R^-1 E[e | y] and the terms of its second moments."""

    u: Vector
    d: Array | None  # Var(u): its diagonal, or its upper triangle
    gain_z: Matrix | None  # -R^-1 Cov(e, x | y)


def last_adjoint(form: Form, last: State, *, n: bool, z: bool, mean: bool, cov: bool) -> Adjoint:
    """The backward state after the last step, with the parts asked for."""
    filtered = form.cov(last.spread)
    return Adjoint(
        r=jnp.zeros_like(last.mean),
        n=jnp.zeros_like(filtered) if n else None,
        z=jnp.zeros_like(filtered) + la.identity(len(filtered), filtered) if z else None,
        mean=last.mean if mean else None,
        cov=filtered if cov else None,
    )


def undo_update(
    adjoint: Adjoint, rows: Matrix, gains: Gains, full: bool = False
) -> tuple[Adjoint, OutputAdjoint]:
    """Go back through a step's outputs; `full` asks for all of Var(u), not its diagonal."""
    count = rows.shape[0]

    def one(carry: Any, i: Index, item: tuple[Vector, Gains]) -> tuple[Any, OutputAdjoint]:
        r, n, z, cross = carry
        c, (k, precision, weighted) = item
        u = weighted - la.dot(k, r)
        r = r + c * u[None]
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
    (r, n, z, _), outputs = over_outputs(
        one, (adjoint.r, adjoint.n, adjoint.z, cross), (rows, gains), reverse=True
    )
    return adjoint._replace(r=r, n=n, z=z), outputs


class Crossing(NamedTuple):
    """What going back through a transition gives, beside the new r and N."""

    z: Matrix | None
    mean: Vector
    cov: Matrix | None
    diffuse_cov: Matrix | None
    nap: Matrix | None  # N A P
    lag_one_cov: Matrix | None


def undo_predict(
    stepper: Stepper, adjoint: Adjoint, previous: State | None, now: System
) -> tuple[Adjoint, Crossing | None]:
    """Go back through a transition; `previous` is the filtered law that it started from."""
    back = stepper.transition(now).transposed()
    earlier = Adjoint(
        back.times_vector(adjoint.r), None if adjoint.n is None else back.sandwich(adjoint.n)
    )
    if previous is None:
        return earlier, None

    def plain() -> Crossing:
        return _cross_plainly(stepper, adjoint, earlier.r, previous, now)

    def anchored() -> Crossing:
        return _cross_anchored(stepper, adjoint, previous, now)

    # JAX cannot reverse a vmapped cond; with no coordinate to anchor on, the two agree.
    if previous.diffuse is not None or (stepper.plan.differentiable and adjoint.cov is not None):
        crossing = anchored()
    elif adjoint.cov is None:
        crossing = plain()
    else:
        crossing = lax.cond(rts.needed(stepper, previous, now, adjoint.cov), anchored, plain)
    return Adjoint(earlier.r, earlier.n, *crossing[:4]), crossing


def _cross_plainly(
    stepper: Stepper, later: Adjoint, r: Vector, previous: State, now: System
) -> Crossing:
    transition, p = stepper.transition(now), stepper.form.cov(previous.spread)
    mean = previous.mean + la.matvec(p, r)
    if later.z is None or later.n is None:
        return Crossing(None, mean, None, None, None, None)
    ap = transition.times(p)
    nap = la.matmul(later.n, ap)
    z = la.identity(len(p), p) - transition.transposed().times(nap)
    if later.cov is None:
        return Crossing(z, mean, None, None, nap, None)
    cov = la.symmetrize(la.matmul(p, z))
    return Crossing(z, mean, cov, None, nap, la.matmul(la.transpose(later.z), ap))


def _cross_anchored(stepper: Stepper, later: Adjoint, previous: State, now: System) -> Crossing:
    """The same results from x = G x_next + e; G = 0 gives the plain formulas."""
    assert later.mean is not None
    transition = stepper.transition(now)
    g, e, residual_cov, lost = rts.regress(stepper, previous, now, later.cov)
    predicted = transition.times_vector(previous.mean)
    if (offset := drift(now)) is not None:
        predicted = predicted + offset
    mean = previous.mean + la.matvec(g, later.mean - predicted) + la.matvec(e, later.r)
    if later.z is None or later.n is None:
        return Crossing(None, mean, None, None, None, None)

    eye, g_t, e_t = la.identity(len(g), g), la.transpose(g), la.transpose(e)
    ne = la.matmul(later.n, e_t)
    zg = la.matmul(later.z, g_t)
    nap = ne + g_t - zg
    z = eye - transition.transposed().times(nap)
    if later.cov is None:
        return Crossing(z, mean, None, None, nap, None)
    lag_one = la.matmul(later.cov, g_t) + la.matmul(la.transpose(later.z), e_t)
    cov = la.symmetrize(la.matmul(g, lag_one) + residual_cov + la.matmul(e, zg - ne))
    diffuse_cov = None
    if later.diffuse_cov is not None and lost is not None:
        diffuse_cov = la.matmul(g, la.matmul(later.diffuse_cov, g_t)) + la.gram(lost)
    return Crossing(z, mean, cov, diffuse_cov, nap, lag_one)
