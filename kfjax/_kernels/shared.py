"""The log-likelihood of many complete series under one model.

Covariances depend on the gaps but not on the data, so here all series have the same gains.
One run on a series of zeros then gives each step as a small affine map, from the mean and the
outputs to the next mean and the standardised errors.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Lanes
from kfjax._kernels import steps
from kfjax._kernels.forward import RunningSum, filter_step
from kfjax._kernels.kernel import Kernel
from kfjax._kernels.stepper import Stepper, drift
from kfjax._kernels.steps import State
from kfjax._kernels.sweeps import sweep_forward
from kfjax._kernels.system import Plan, System

_LEAST_BATCH = 64
_MOST_STORED = 2**18  # numbers in the maps, which bounds the memory
_NO_OFFSETS = dict.fromkeys(("inputs", "transition_offset", "observation_offset"))
_MAPS = ("transition", "control", "transition_offset")


@dataclasses.dataclass(frozen=True)
class _Maps(Kernel):
    """The maps, as the terms of a system whose inputs are the data; and the sum of log F."""

    def __call__(self, system: System, plan: Plan) -> tuple[dict[str, Array], Lanes]:
        stepper, n, m = Stepper(system, plan), len(system.mean), system.y.shape[1]
        # A linear map's matrix is its image of the identity, whose columns ride as lanes.
        unit = jnp.eye(n + m + 1, dtype=system.mean.dtype)
        by_argument = (slice(n), slice(n, -1), -1)  # the mean, the outputs and a one

        def step(state: State, summed: RunningSum, t: Array, now: System) -> Any:
            # With no mean and no offsets the innovations are zero, which leaves log F alone.
            done, constant = filter_step(stepper, state, t, now.replace(**_NO_OFFSETS))
            gains, (outputs, transform) = done.gains, stepper.outputs(now)
            predicted = stepper.transition(now).times_vector(unit[:n])
            if (offset := drift(now)) is not None:
                predicted = predicted + offset * unit[-1:]
            if (moves := stepper.moves(t)) is not None:
                predicted = jnp.where(moves[None], predicted, unit[:n])
            values = unit[n:-1] if transform is None else la.matvec(transform, unit[n:-1])
            values = values + outputs.value * unit[-1:]
            mean, errors = steps.update_mean(predicted, outputs.row, values, gains.gain)
            # A redundant output needs the full kernel's test for a contradiction.
            used = (gains.precision > 0) | (gains.gain != 0).any(1)
            errors = errors * jnp.where(used, jnp.sqrt(gains.precision), jnp.nan)
            parts = [la.join([mean, errors], 0)[:, columns, None] for columns in by_argument]
            return done.filtered, summed.add(constant), dict(zip(_MAPS, parts, strict=True)), None

        start = stepper.start()._replace(mean=jnp.zeros_like(system.mean))
        _, summed, maps, _ = sweep_forward(
            step, start, RunningSum.zero(start.mean[0]), system, plan
        )
        return maps, summed.value


@dataclasses.dataclass(frozen=True)
class _SquaredErrors(Kernel):
    """The sum of v^2 / F, by the maps."""

    stores_steps = False

    def __call__(self, system: System, plan: Plan) -> Lanes:
        def step(state: State, summed: RunningSum, t: Array, now: System) -> Any:
            assert now.control is not None
            # The errors ride below the mean, so that one loop over the lanes gives both.
            both = la.sum_of_columns(now.transition, state.mean[:n])
            both = both + la.sum_of_columns(now.control, now.y)
            if now.transition_offset is not None:
                both = both + now.transition_offset
            squares = la.sum_of_columns(both[None, n:], both[n:])[0]
            return State(both, None), summed.add(squares), None, None

        n, mean = len(system.mean), la.broadcast_lanes(system.mean, system.lanes)
        start = State(la.pad(mean, system.y.shape[1]), None)
        return sweep_forward(step, start, RunningSum.zero(start.mean[0]), system, plan)[1].value


def shared_log_likelihood(system: System, launch: Callable[[Kernel, System], Any]) -> Array | None:
    """The log-likelihoods of a batch-first system, NaN at gaps; None if it does not apply."""
    size, length, outputs = system.y.shape
    one_model = all(len(x) == 1 for name, x in system.arrays().items() if name != "y")
    stored = length * (system.mean.shape[1] + outputs) ** 2
    if not one_model or size < _LEAST_BATCH or stored > _MOST_STORED:
        return None
    maps, constant = launch(_Maps(), system.replace(y=jnp.zeros_like(system.y[:1])))
    if not system.arrays().keys() & _NO_OFFSETS.keys():
        maps |= {"transition_offset": None}
    unused = dict.fromkeys(("inputs", "diffuse", "feedthrough", "observation_offset"))
    varying = (system.varying | maps.keys()) - unused.keys()
    mapped = system.replace(**maps, **unused, varying=varying)
    return constant - 0.5 * launch(_SquaredErrors(), mapped)
