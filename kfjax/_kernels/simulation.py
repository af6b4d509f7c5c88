"""Running a model forward with given noises."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Vector
from kfjax._algebra.transitions import Transition
from kfjax._kernels.kernel import Kernel
from kfjax._kernels.stepper import drift, output_offset
from kfjax._kernels.steps import State
from kfjax._kernels.sweeps import sweep_forward
from kfjax._kernels.system import Plan, System


@dataclasses.dataclass(frozen=True)
class Trajectory(Kernel):
    """The path from `mean`, with the process noise in the offset and the output noise in y."""

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        def step(state: State, _: None, t: Array, now: System) -> Any:
            x: Vector = Transition(now.transition, now.pattern).times_vector(state.mean)
            if (offset := drift(now)) is not None:
                x = x + offset
            x = x if now.before else lax.select(t > 0, x, state.mean)
            y = la.matvec(now.observation, x) + now.y
            if (offset := output_offset(now)) is not None:
                y = y + offset
            return State(x, None), None, {"mean": x, "outputs": y}, None

        start = State(jnp.asarray(la.broadcast_lanes(system.mean, system.lanes)), None)
        return sweep_forward(step, start, None, system.replace(diffuse=None), plan)[2]

    def smoothly(self, run: Any, system: System) -> Any:
        return run(self, system)
