"""The log-likelihood of many complete series under one model.

Covariances depend on the gaps but not on the data, so here all series have the same gains.
One run on a series of zeros then gives each step as a small affine map,

    [a_t; v_t / sqrt(F_t)] = M_t [a_{t-1}; y_t; 1],

from the filtered mean a and the data y to the next mean, and to the innovations v of variances F.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Vector
from kfjax._algebra.rounding import epsilon
from kfjax._kernels import sweeps, time_loop
from kfjax._kernels.filtering import equations
from kfjax._kernels.filtering.forward import Totals, outcome_of
from kfjax._kernels.filtering.state import State
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Answer, Kernel, Launch, Outcome
from kfjax._kernels.system import Plan, System

LEAST_BATCH = 64
_MOST_STORED = 2**18  # numbers in the maps, which bounds the memory
_NO_OFFSETS = dict.fromkeys(("inputs", "transition_offset", "observation_offset"))
_MAPS = ("transition", "control", "transition_offset")


@dataclasses.dataclass(frozen=True)
class _Maps(Kernel):
    """The maps, as the terms of a system whose inputs are the data; and the sum of log F."""

    def __call__(self, system: System, plan: Plan) -> Answer:
        centred = system.replace(mean=jnp.zeros_like(system.mean))
        stepper = Stepper(centred, plan, running=True, exact=True)
        n, m = len(system.mean), system.y.shape[1]
        # A linear map's matrix is its image of the identity, whose columns serve as lanes.
        unit = jnp.eye(n + m + 1, dtype=system.mean.dtype)
        by_argument = (slice(n), slice(n, -1), -1)  # the mean, the outputs and a one

        def step(state: State, totals: Totals, t: Array, now: System) -> tuple:
            # With no mean and no offsets the innovations are zero, which leaves log F alone.
            done = stepper.step(state, t, now.replace(**_NO_OFFSETS))
            gains, (outputs, transform) = done.marginal, stepper.outputs(now)
            predicted = stepper.transition(now).times_vector(unit[:n])
            if (offset := now.drift()) is not None:
                predicted = predicted + offset * unit[-1:]
            predicted = la.select(system.moving(t), predicted, unit[:n])
            values = unit[n:-1] if transform is None else la.matvec(transform, unit[n:-1])
            values = values + outputs.value * unit[-1:]
            mean, errors = equations.update_mean(predicted, outputs.row, values, gains.gain)
            # The full kernel must test a redundant output for a contradiction, and carry a
            # diffuse start whose gains would cancel.
            usable = done.gains.precision > 0
            if (start := state.unresolved) is not None and done.filtered.unresolved is not None:
                usable |= (done.filtered.unresolved.rank < start.rank)[None]
            if (information := done.filtered.information) is not None:
                usable &= information.estimate.condition[None] < epsilon(mean) ** -0.25
            errors = errors * jnp.where(usable, jnp.sqrt(gains.precision), jnp.nan)
            parts = [la.join([mean, errors], 0)[:, columns, None] for columns in by_argument]
            return (
                done.filtered,
                totals.add(done.log_density),
                dict(zip(_MAPS, parts, strict=True)),
                None,
            )

        last, totals, maps, _ = sweeps.forward(step, stepper.start(), Totals.zero(system), stepper)
        return maps, Outcome(outcome_of(stepper, last, totals).log_likelihood)


@dataclasses.dataclass(frozen=True)
class _SquaredErrors(Kernel):
    """The sum of v^2 / F, by the maps."""

    stores_steps = False

    def __call__(self, system: System, plan: Plan) -> Answer:
        def step(carry: tuple[Vector, Totals], t: Array, now: System, _: None) -> tuple:
            assert now.control is not None
            # The errors stand below the mean, so that one loop over the lanes gives both.
            both = la.sum_of_columns(now.transition, carry[0][:n])
            both = both + la.sum_of_columns(now.control, now.y)
            if now.transition_offset is not None:
                both = both + now.transition_offset
            return (both, carry[1].add(la.sum_of_columns(both[None, n:], both[n:])[0])), None

        n, mean = len(system.mean), la.broadcast_lanes(system.mean, system.lanes)
        start = la.pad(mean, system.y.shape[1]), Totals.zero(system)
        return time_loop.scan(step, start, system, plan)[0][1].value, Outcome()


def shared_log_likelihood(system: System, launch: Launch) -> Array | None:
    """The log-likelihoods of a batch-first system, NaN at gaps; None if it does not apply."""
    size, length, outputs = system.y.shape
    one_model = all(x.shape[0] == 1 for name, x in system.arrays().items() if name != "y")
    stored = length * (system.mean.shape[1] + outputs) ** 2
    is_few = jax.export.is_symbolic_dim(size) or size < LEAST_BATCH
    if not one_model or is_few or stored > _MOST_STORED or system.approximation:
        return None
    maps, constant = launch(_Maps(), system.replace(y=jnp.zeros_like(system.y[:1])))
    if not system.arrays().keys() & _NO_OFFSETS.keys():
        maps |= {"transition_offset": None}
    unused = dict.fromkeys(("inputs", "diffuse", "feedthrough", "observation_offset"))
    varying = (system.varying | maps.keys()) - unused.keys()
    mapped = system.replace(**maps, **unused, varying=varying)
    return constant.log_likelihood - 0.5 * launch(_SquaredErrors(), mapped)[0]
