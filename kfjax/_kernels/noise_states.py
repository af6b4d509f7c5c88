"""Carrying the observation noise in the state, which makes any correlation ordinary.

The symbols are those of `System`, and S = Cov(w, v). With the state z = (x, v) the outputs are
y = [C, I] z with no noise, and z has the process covariance [[Q, S], [S', R]]. Arrays here are
batch first.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._kernels.system import System


def _grow(x: Array, *extra: int) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - len(extra)) + [(0, count) for count in extra])


def joint_cov(first: Array, cross: Array | None, second: Array) -> Array:
    """[[first, cross], [cross', second]], broadcasting the leading axes."""
    if cross is None:
        cross = jnp.zeros((first.shape[-1], second.shape[-1]), first.dtype)
    leading = jnp.broadcast_shapes(first.shape[:-2], cross.shape[:-2], second.shape[:-2])
    first, cross, second = (
        jnp.broadcast_to(x, leading + x.shape[-2:]) for x in (first, cross, second)
    )
    return jnp.block([[first, cross], [jnp.swapaxes(cross, -1, -2), second]])


def over_time(system: System, name: str) -> Float[Array, "batch steps *own"]:
    """A term with a time axis, of length one if it is constant; R comes as a matrix."""
    value = getattr(system, name)
    value = as_matrix(value) if name == "observation_cov" and system.diagonal else value
    return value if name in system.varying else value[:, None]


def as_matrix(variances: Array) -> Array:
    """Diagonal matrices from their diagonals, on the last axis."""
    size = variances.shape[-1]
    on_diagonal = np.eye(size, dtype=bool).reshape((1,) * (variances.ndim - 1) + (size, size))
    return jnp.where(on_diagonal, variances[..., None], 0)


def noise_in_state(
    system: System, cross_cov: Array | None = None, first_cross_cov: Array | None = None
) -> System:
    """The same system with state (x, v).

    `cross_cov` is S, with a time axis of length one or T. `first_cross_cov` is the
    covariance of the initial state with the first noise.
    """
    outputs = system.y.shape[-1]
    q, r = system.process_cov, system.observation_cov
    r = as_matrix(r) if system.diagonal else r
    q = q if "process_cov" in system.varying else q[:, None]
    r = r if "observation_cov" in system.varying else r[:, None]
    noise = joint_cov(q, cross_cov, r)
    varying = system.varying - {"process_cov", "observation_cov"}
    if noise.shape[1] > 1 or "process_cov" in system.varying:
        varying |= {"process_cov"}
    else:
        noise = noise[:, 0]

    c = system.observation
    picks_noise = jnp.broadcast_to(jnp.eye(outputs, dtype=c.dtype), (*c.shape[:-1], outputs))
    b, offset, columns = system.control, system.transition_offset, system.diffuse
    return system.replace(
        transition=_grow(system.transition, outputs, outputs),
        process_cov=noise,
        control=None if b is None else _grow(b, outputs, 0),
        transition_offset=None if offset is None else _grow(offset, outputs),
        observation=jnp.concatenate([c, picks_noise], -1),
        observation_cov=jnp.zeros((1, outputs), c.dtype),
        mean=_grow(system.mean, outputs),
        cov=joint_cov(system.cov, first_cross_cov, r[:, 0]),
        diffuse=None if columns is None else _grow(columns, outputs, 0),
        varying=varying,
        diagonal=True,
        pattern=None,
        noise_states=system.noise_states + outputs,
    )
