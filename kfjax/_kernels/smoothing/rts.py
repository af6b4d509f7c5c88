"""The Rauch-Tung-Striebel step: from one state's smoothed law to that of the state before it.

Let N(a, P) be the earlier state's filtered law, N(a+, P+) its prediction of the next state, and
N(m+, V+) that state's smoothed law. With the transition A, the earlier smoothed law N(m, V) is

    G = P A' (P+)^-1        m = a + G (m+ - a+)        V = P + G (V+ - P+) G'

But P+ may be singular. The r and N of `cumulants`, taken back through the transition, give the
same law with no inverse (Durbin and Koopman 2012, section 4.4):

    m = a + P r             V = P - P N P = P Z        Cov(x+, x) = Z+' A P

where x and x+ are the two states, Z = I - N P (not the Z of Durbin and Koopman, which is C here),
and Z+ is the same for the prediction. That is the usual step.

Its subtraction cancels under a very wide prior, and there the gain takes over. `rts_gain` finds it
by regressing x on as much of x+ as it safely can: x = G x+ + e, with the residual e and
E = Cov(e, x+). `rts_square_root` has the step on factors.

Source: Rauch, Tung and Striebel (1965), Maximum likelihood estimates of linear dynamic systems.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from kfjax._algebra import products as la
from kfjax._algebra.products import IfWanted, Matrix
from kfjax._kernels.filtering.state import State, plus_mean
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.smoothing import rts_gain
from kfjax._kernels.smoothing.cumulants import BackwardState, through_transition
from kfjax._kernels.system import System


class RtsStep(NamedTuple):
    """What the step gives, beside the new r and N."""

    z: IfWanted  # Z
    shift: Matrix  # m - a
    cov: IfWanted  # V
    shock_cross_cov: IfWanted  # N A P with the prediction's N; it is -Q^-1 Cov(w, x | y)
    lag_one_cov: IfWanted  # Cov(x+, x)
    gain: IfWanted  # G, or None if it is always zero
    residual_cross_cov: IfWanted  # E


def _by_cumulants(
    stepper: Stepper, later: BackwardState, r: Matrix, filtered: State, now: System
) -> RtsStep:
    transition, p = stepper.transition(now), stepper.form.matrix(filtered.cov)
    shift, ap = la.matmul(p, r), transition.times(p)  # m - a = P r
    if later.n is None:
        return RtsStep(None, shift, None, None, None, None, None)
    shock = la.matmul(later.n, ap)
    z = la.identity(len(p), p) - transition.transposed().times(shock)  # Z = I - N P
    if later.cov is None:
        return RtsStep(z, shift, None, shock, None, None, la.transpose(ap))
    cov = la.symmetrize(la.matmul(p, z))  # V = P Z
    lag_one = la.matmul(la.transpose(later.z), ap)
    return RtsStep(z, shift, cov, shock, lag_one, jnp.zeros_like(z), la.transpose(ap))


def _by_gain(stepper: Stepper, later: BackwardState, filtered: State, now: System) -> RtsStep:
    """The step with the gain G. If all of x+ went into its regression, E is zero and the equations
    are the textbook's. If none did, G is zero and they are those of `_by_cumulants`.
    """
    transition = stepper.transition(now)
    g, e, residual_cov = rts_gain.regress(stepper, filtered, now, later.cov)
    surprise = later.means - plus_mean(transition.times(filtered.means), now.drift())  # m+ - a+
    # A long gap may have overflowed; G is zero there, and must not meet an infinity.
    next_z, surprise, next_cov = (
        jnp.where(jnp.isfinite(x), x, 0) for x in (later.z, surprise, later.cov)
    )
    shift = la.matmul(g, surprise) + la.matmul(e, later.r)  # m - a = G (m+ - a+) + E r
    eye, g_t, e_t = la.identity(len(g), g), la.transpose(g), la.transpose(e)
    ne, zg = la.matmul(later.n, e_t), la.matmul(next_z, g_t)
    shock = ne + g_t - zg
    lag_one = la.matmul(next_cov, g_t) + la.matmul(la.transpose(next_z), e_t)  # V+ G' + Z+' E'
    # V = G Cov(x+, x) + Cov(e) + E (Z+ G' - N E')
    cov = la.symmetrize(la.matmul(g, lag_one) + residual_cov + la.matmul(e, zg - ne))
    return RtsStep(eye - transition.transposed().times(shock), shift, cov, shock, lag_one, g, e)


def rts_step(
    stepper: Stepper, later: BackwardState, filtered: State, now: System, regression: bool
) -> tuple[BackwardState, RtsStep]:
    """Go back from the prediction of step `now` to the `filtered` law that it started from.

    The results have G and E only if the `regression` is wanted.
    """
    earlier = through_transition(later, stepper.transition(now))

    def kept(found: RtsStep) -> RtsStep:
        return found if regression else found._replace(gain=None, residual_cross_cov=None)

    def by_cumulants() -> RtsStep:
        return kept(_by_cumulants(stepper, later, earlier.r, filtered, now))

    def by_gain() -> RtsStep:
        return kept(_by_gain(stepper, later, filtered, now))

    if later.cov is None:
        found = by_cumulants()
    elif stepper.plan.differentiable:
        found = by_gain()  # JAX cannot reverse a vmapped cond, and G = 0 gives the other
    elif stepper.plan.speculative:  # a lane that needs the gain is made NaN, and is run again
        found, fails = by_cumulants(), rts_gain.needed(stepper, filtered, now, later.cov)
        earlier = earlier._replace(r=la.select(fails, jnp.full_like(earlier.r, jnp.nan), earlier.r))
        found = found._replace(shift=la.select(fails, earlier.r, found.shift))
    else:
        is_needed = rts_gain.needed(stepper, filtered, now, later.cov)
        found = lax.cond(is_needed.any(), by_gain, by_cumulants)
    return earlier._replace(z=found.z, means=filtered.means + found.shift, cov=found.cov), found
