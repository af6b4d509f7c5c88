"""The backward recursion for r and N, which the smoothers and the gradient share.

For a law N(a, P) that the filter held, the log-likelihood of the later data has the gradient r in
a, and (r r' - N) / 2 in P. Durbin and Koopman (2012, section 4.4) call r the smoothing cumulant,
and u below the smoothing error. With c, v, F and k as in `filtering/equations.py`, going back

    through an output      u = v / F - k' r        L = I - k c'
                           r <- r + c u            N <- c c' / F + L' N L
    through a transition   r <- A' r               N <- A' N A

Only innovation variances are ever inverted, so singular covariances do no harm. Over a diffuse
start, r and the mean have further columns: their loadings on the standardised error of its
estimate. An expectation such as E[r r'] is then a sum over the columns.

Sources: de Jong (1989), Smoothing and interpolation with the state-space model; Koopman (1993),
Disturbance smoother for state space models.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._algebra import products as la
from kfjax._algebra.products import IfWanted, Index, Matrix, Vector
from kfjax._algebra.transitions import Transition
from kfjax._kernels.filtering.equations import Gains, over_outputs


class BackwardState(NamedTuple):
    """The backward state. Parts that the caller does not need are None."""

    r: Matrix
    n: IfWanted
    z: IfWanted = None  # Z = I - N P, so that the smoothed covariance is P Z
    means: IfWanted = None  # smoothed
    cov: IfWanted = None  # smoothed, given the diffuse part of the start
    flat: Matrix | None = None  # the directions that stay diffuse


class SmoothingErrors(NamedTuple):
    """What the data y say of the outputs' noise e, of covariance R, beside the state x."""

    u: Float[Array, "..."]  # R^-1 E[e | y]
    d: IfWanted  # D = Var(u), or its diagonal
    gain_z: IfWanted  # -R^-1 Cov(e, x | y)


def through_update(
    later: BackwardState, rows: Matrix, gains: Gains, transform: Matrix | None, full: bool
) -> tuple[BackwardState, SmoothingErrors]:
    """Go back through a step's outputs, which `transform` had made independent.

    With `full`, D is the whole matrix and not its diagonal.
    """
    count = rows.shape[0]

    def one(carry: tuple, i: Index, item: tuple[Vector, Gains]) -> tuple[tuple, SmoothingErrors]:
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
        return (r, n, z, cross), SmoothingErrors(u, d, gain_z)

    cross = jnp.zeros_like(la.transpose(gains.gain)) if full else None
    (r, n, z, _), (u, d, gain_z) = over_outputs(
        one, (later.r, later.n, later.z, cross), (rows, gains), reverse=True
    )
    if full:
        d = d + la.transpose(d) - la.diagonal_matrix(la.diagonal(d))
    if transform is not None:
        back = la.transpose(transform)
        u, gain_z = la.matmul(back, u), None if gain_z is None else la.matmul(back, gain_z)
        d = la.matmul(back, la.matmul(d, transform)) if full else None
    return later._replace(r=r, n=n, z=z), SmoothingErrors(u, d, gain_z)


def through_transition(later: BackwardState, transition: Transition) -> BackwardState:
    """r and N at the filtered law of the step before."""
    back = transition.transposed()
    return BackwardState(back.times(later.r), None if later.n is None else back.sandwich(later.n))
