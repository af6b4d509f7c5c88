"""Running a model forward with given noises."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Vector
from kfjax._kernels import sweeps
from kfjax._kernels.kernel import Answer, DirectKernel, Outcome
from kfjax._kernels.stepper import moving, next_mean, output_mean
from kfjax._kernels.system import Plan, System


@dataclasses.dataclass(frozen=True)
class Trajectory(DirectKernel):
    """x_t = A x_{t-1} + B u + b from `mean`, and C x_t + D u + d + y_t.

    So the process noise comes in the offset b, and the output noise in y.
    """

    def __call__(self, system: System, plan: Plan) -> Answer:
        def step(x: Vector, t: Array, now: System, _: None) -> tuple[Vector, tuple]:
            x = la.select(moving(system, t), next_mean(now, x), x)
            return x, (x[: len(x) - system.noise_states], output_mean(now, x) + now.y)

        path = sweeps.scan(step, la.broadcast_lanes(system.mean, system.lanes), system, plan)[1]
        return path, Outcome(overflowed=~jnp.isfinite(path[1][-1]).all(0))
