"""What all the data say about the diffuse part of the start (de Jong 1991).

With the start at mean + U d, the innovations are linear in d: v - E d. So d has the
information S = sum E' E / F, and its estimate solves S d = sum E' v / F.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Index, Matrix, Vector
from kfjax._kernels.forward import filter_step
from kfjax._kernels.kernel import Kernel
from kfjax._kernels.stepper import Stepper, observed_entries
from kfjax._kernels.steps import State, over_outputs
from kfjax._kernels.sweeps import observed_lengths, sweep_forward
from kfjax._kernels.system import Plan, System


@dataclasses.dataclass(frozen=True)
class StartInformation(Kernel):
    """S and the right-hand side. S is NaN if an output has no variance once d is known."""

    stores_steps = False

    def __call__(self, system: System, plan: Plan) -> tuple[Matrix, Vector]:
        assert system.diffuse is not None
        loadings = la.broadcast_lanes(system.diffuse, system.lanes)
        known = system.replace(diffuse=None)
        stepper = Stepper(known, plan)

        def take(sums: Any, _: Index, item: Any) -> tuple[Any, None]:
            (loadings, information, right), (c, gains, observed) = sums, item
            e = la.vecmat(c, loadings)
            precision = jnp.where(observed & (gains.precision == 0), jnp.nan, gains.precision)
            return (
                loadings - la.outer(gains.gain, e),
                information + la.outer(e * precision[None], e),
                right + e * gains.weighted[None],
            ), None

        def step(state: State, sums: Any, t: Array, now: System) -> Any:
            done, _ = filter_step(stepper, state, t, now)
            moved = stepper.transition(now).times(sums[0])
            moves = stepper.moves(t)
            moved = moved if moves is None else jnp.where(moves[None, None], moved, sums[0])
            items = (stepper.outputs(now)[0].row, done.gains, observed_entries(now))
            return done.filtered, over_outputs(take, (moved, *sums[1:]), items)[0], None, None

        empty = jnp.zeros_like(la.gram(la.transpose(loadings)))
        sums = (loadings, empty, empty[0])
        sums = sweep_forward(step, stepper.start(), sums, known, plan, observed_lengths(system))[1]
        return sums[1:]
