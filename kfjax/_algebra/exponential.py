"""The integrals that turn dx = F x dt + noise, with the drift F, into one step of length h.

Van Loan's block exponential holds exp(-F h), which overflows for a fast decay. Here a
Taylor series covers a short step, and the step is then doubled, so nothing grows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.powers import Power
from kfjax._algebra.products import Lanes, Matrix

# A fixed count, since JAX cannot reverse an open-ended loop. It covers |F| h up to 1e14.
_MOST_DOUBLINGS = 48


class Sampled(NamedTuple):
    """One step of length h; the integrals run over s in [0, h]."""

    transition: Matrix  # exp(F h)
    held: Matrix  # the integral of exp(F s), which multiplies a constant input
    noise: Matrix  # the integral of exp(F s) W exp(F' s)


_Step = tuple[Power, Matrix, Matrix]


def _short_step(drift: Matrix, intensity: Matrix, step: Lanes) -> _Step:
    size, scaled = len(drift), drift * step[None, None]
    eye = jnp.broadcast_to(la.identity(size, drift), scaled.shape)

    def horner(sums: tuple[Matrix, Matrix], order: Array) -> tuple[tuple[Matrix, Matrix], None]:
        held, noise = sums
        growth = la.matmul(scaled, noise) + la.matmul(noise, la.transpose(scaled))
        return (eye + la.matmul(scaled, held) / order, intensity + growth / order), None

    # In a chain of integrators, the first state's variance begins at order 2 n - 1.
    orders = jnp.arange(18 + 2 * size, 1, -1).astype(drift.dtype)
    (held, noise), _ = loops.scan(horner, (eye, intensity), orders, scaled)
    power = Power.identity_plus(la.matmul(scaled, held))
    return power, held * step[None, None], noise * step[None, None]


def sample(drift: Matrix, intensity: Matrix, step: Lanes) -> Sampled:
    """Sample each lane exactly. A step that is negative, or far too long, gives NaN."""
    lanes = la.lanes_of(drift, intensity, step)
    drift, intensity, step = (la.broadcast_lanes(x, lanes) for x in (drift, intensity, step))
    sizes = jnp.abs(drift)
    reach = la.largest(la.total(sizes, 0) + la.total(sizes, 1)) * lax.stop_gradient(step)
    doublings = jnp.maximum(jnp.frexp(reach)[1], 0)
    shrink = jnp.ldexp(jnp.ones_like(reach), -doublings)
    shrink = jnp.where((step >= 0) & (doublings <= _MOST_DOUBLINGS), shrink, jnp.nan)

    def doubled(short: _Step, wanted: Array) -> _Step:
        power, held, noise = short
        a = power.matrix
        carried = la.matmul(la.matmul(a, noise), la.transpose(a))
        long = power.squared(), held + la.matmul(a, held), noise + carried
        return la.select(wanted, long, short)

    @jax.checkpoint
    def double(short: _Step, count: Array) -> tuple[_Step, None]:
        wanted = count < doublings
        return lax.cond(wanted.any(), doubled, lambda short, _: short, short, wanted), None

    start = loops.varying_as(_short_step(drift, intensity, step * shrink), ())
    (power, held, noise), _ = loops.scan(
        double, start, jnp.arange(_MOST_DOUBLINGS, dtype=jnp.int32)
    )
    return Sampled(power.matrix, held, noise)
