"""Running a model forward with given noises. The symbols are those of `System`."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.factors import square_root
from kfjax._algebra.products import Vector
from kfjax._algebra.rounding import root
from kfjax._kernels import time_loop
from kfjax._kernels.angles import wrapped
from kfjax._kernels.kernel import Answer, DirectKernel, Outcome
from kfjax._kernels.noise_states import over_time
from kfjax._kernels.system import Fault, Moments, Plan, System, first_fault


class White(NamedTuple):
    """Standard normal draws, each of shape (..., steps or 1, size)."""

    process: Array
    outputs: Array
    start: Array


def _coloured(white: Array, cov: Array) -> Array:
    """Draws (size, length, n) given covariances (size or 1, length or 1, n, n)."""
    n = cov.shape[-1]
    factor = square_root(jnp.moveaxis(cov.reshape(-1, n, n), 0, -1)).reshape(n, n, *cov.shape[:2])
    return jnp.moveaxis(la.total(factor * jnp.moveaxis(white, -1, 0)[None], 1), 0, -1)


def drawn_start(system: System, white: White) -> Array:
    """A draw from the initial law of a batch-first system."""
    return system.mean + _coloured(white.start, system.cov[:, None])[:, 0]


def with_noise(system: System, white: White) -> tuple[System, Array]:
    """Move a draw of the start and of the process noise into the system; also give one of v."""
    offset = _coloured(white.process, over_time(system, "process_cov"))
    if system.transition_offset is not None:
        offset = offset + over_time(system, "transition_offset")
    r = system.observation_cov
    r = r if "observation_cov" in system.varying else r[:, None]
    output_noise = root(r) * white.outputs if system.diagonal else _coloured(white.outputs, r)
    shifted = system.replace(
        mean=drawn_start(system, white),
        transition_offset=offset,
        varying=system.varying | {"transition_offset"},
    )
    return shifted, output_noise


@dataclasses.dataclass(frozen=True)
class Trajectory(DirectKernel):
    """x_t = A x_{t-1} + B u + b from `mean`, and C x_t + D u + d + y_t.

    So the process noise comes in the offset b, and the output noise in y.
    """

    def __call__(self, system: System, plan: Plan) -> Answer:
        def step(x: Vector, t: Array, now: System, _: None) -> tuple[Vector, tuple]:
            x = la.select(system.moving(t), now.next_mean(x), x)
            return x, (x[: len(x) - system.noise_states], now.output_mean(x) + now.y)

        path = time_loop.scan(step, la.broadcast_lanes(system.mean, system.lanes), system, plan)[1]
        return path, Outcome(overflowed=~jnp.isfinite(path[1][-1]).all(0))


@dataclasses.dataclass(frozen=True)
class NonlinearTrajectory(DirectKernel):
    """The same through a model's functions. Standard normal noises come in "shocks" and in y."""

    def __call__(self, system: System, plan: Plan) -> Answer:
        assert system.approximation is not None
        exactly = system.approximation.for_known_states()

        def step(carry: tuple[Vector, Fault], t: Array, now: System, _: None) -> tuple:
            (x, fault), shocks, errors = carry, now.extras["shocks"], now.y
            known, moves = jnp.zeros((len(x), *x.shape), x.dtype), system.moving(t)
            now, first = exactly("transition", now, Moments(x, known), None)
            moved = now.next_mean(x) + la.matvec(square_root(now.process_cov), shocks)
            x, first = la.select(moves, (moved, first), (x, 0 * first))
            now, second = exactly("observation", now, Moments(x, known), None)
            r = now.observation_cov
            noise = root(r) * errors if now.diagonal else la.matvec(square_root(r), errors)
            y = wrapped(now.output_mean(x) + noise, exactly.angles)
            shown = wrapped(x, exactly.state_angles)
            return (x, first_fault(fault, first_fault(first, second))), (shown, y)

        start = la.broadcast_lanes(system.mean, system.lanes), jnp.zeros(system.lanes, jnp.int32)
        (_, fault), path, _ = time_loop.scan(step, start, system, plan)
        return path, Outcome(overflowed=~jnp.isfinite(path[1][-1]).all(0), fault=fault)
