"""A proper variance for each diffuse direction, of the size that one observation leaves it.

Adding it to a diffuse state changes no result, so its value matters only for rounding. With
it, an output that sees the diffuse part has a variance given that part, even if it has no noise,
and the filter in `augmented` is as stable as any other. Arrays here are batch first.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.products import Matrix, Vector
from kfjax._algebra.rounding import inverse_where
from kfjax._kernels.system import Moments, System

_ENTRIES_READ = 16


def _typical(system: System, columns: Matrix) -> System:
    """One step's terms, lanes last, that stand for the first steps' terms."""

    def typical(name: str, x: Array) -> Array:
        if name not in system.varying:
            return x
        if name == "observation":  # a regressor may be zero at first
            return jnp.abs(x).max(1)
        x = x[:, -1:] if x.shape[1] < 2 else x[:, 1 : 1 + _ENTRIES_READ]
        # A geometric mean, which one huge interval or variance does not sway.
        count = jnp.maximum((x != 0).sum(1), 1).astype(x.dtype)
        logs = jnp.log(jnp.where(x != 0, jnp.abs(x), 1)).sum(1)
        return jnp.sign(x.sum(1)) * jnp.exp(logs / count)

    arrays = {k: jnp.moveaxis(typical(k, x), 0, -1) for k, x in system.arrays().items()}
    now = system.replace(**arrays)
    if now.approximation is not None:
        for equation in ("transition", "observation"):
            now = now.approximation(equation, now, Moments(now.mean, now.cov), columns)[0]
    return now


def _variances(now: System, columns: Matrix) -> Vector:
    """For each column, the least that an output varies by, over its squared loading."""
    noise = now.observation_cov if now.diagonal else la.diagonal(now.observation_cov)
    shocks = la.diagonal(now.process_cov)

    def look(carry: tuple[Matrix, Matrix, Vector], lag: Array) -> tuple[tuple, None]:
        rows, reach, noise = carry
        # The discount keeps an integrated shock near its one-step effect.
        noise = noise + la.matvec(rows**2, shocks) / (1 + lag) ** 3
        return (la.matmul(rows, now.transition), jnp.maximum(reach, rows**2), noise), None

    lanes = la.lanes_of(now.observation, now.transition, noise, shocks)
    rows, noise = la.broadcast_lanes(now.observation, lanes), la.broadcast_lanes(noise, lanes)
    lags = jnp.arange(len(shocks), dtype=shocks.dtype)
    _, reach, noise = loops.scan(look, (rows, jnp.zeros_like(rows), noise), lags, now)[0]

    def least(noise: Vector) -> Vector:
        precision = la.matmul(reach, columns**2) * inverse_where(noise > 0, noise)[:, None]
        precision = la.largest(precision)
        return inverse_where((precision > 0) & jnp.isfinite(precision), precision)

    # An output with no noise at all takes its scale from the other states that it sees.
    found = least(noise)
    others = la.matvec(reach, la.diagonal(now.cov) + la.matvec(columns**2, found))
    return jnp.where(found > 0, found, least(jnp.where(others > 0, others, 1)))


def with_diffuse(system: System, columns: Float[Array, "_batch states columns"]) -> System:
    """The system whose start is diffuse along these columns too."""
    fixed, lanes_last = lax.stop_gradient((system, jnp.moveaxis(columns, 0, -1)))
    factor = lanes_last * jnp.sqrt(_variances(_typical(fixed, lanes_last), lanes_last))[None]
    return system.replace(diffuse=columns, cov=system.cov + jnp.moveaxis(la.gram(factor), -1, 0))
