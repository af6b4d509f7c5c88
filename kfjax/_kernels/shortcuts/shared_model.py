"""The log-likelihood of many complete series under one model.

Covariances depend on the gaps but not on the data, so here all series have the same gains.
One run on a series of zeros then gives each stride of a few steps as a small affine map,

    [a after; each v / sqrt(F)] = M [a before; each y; 1],

from the filtered mean a and the data y to the later mean, and to the innovations v of variances F.
A stride fills the processor's vectors with one series' numbers, so y is read as it lies in memory.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import Index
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
_VECTOR, _FEWEST_VALUES = 8, 4  # numbers in a processor's vector; and of y, in a stride
_MOST_WRITTEN_OUT = 48


def _stride(states: int, outputs: int, length: int) -> int:
    """As many steps as fit, with the state, in the fewest vectors."""
    least = states + outputs * -(-_FEWEST_VALUES // outputs)
    return min((least + -least % _VECTOR - states) // outputs, length)


def _first_row(index: Index, stride: int, length: int) -> Array:
    """Of the rows that a stride reads. The last may read some that the one before it took."""
    return jnp.minimum(index * stride, length - stride)


@dataclasses.dataclass(frozen=True)
class _Maps(Kernel):
    """Each stride's M', with zeros to fill its last vector; and the sum of log F."""

    stride: int

    def __call__(self, system: System, plan: Plan) -> Answer:
        centred = system.replace(mean=jnp.zeros_like(system.mean))
        stepper = Stepper(centred, plan, running=True, exact=True)
        n, m, stride = len(system.mean), system.y.shape[1], self.stride
        # A linear map's matrix is its image of the identity, whose columns serve as lanes.
        unit = jnp.eye(n + stride * m + 1, dtype=system.mean.dtype)

        def step(state: State, sums: tuple[Totals, Array], t: Array, now: System) -> tuple:
            # With no mean and no offsets the innovations are zero, which leaves log F alone.
            done = stepper.step(state, t, now.replace(**_NO_OFFSETS))
            gains, (outputs, transform) = done.marginal, stepper.outputs(now)
            mean = jnp.where(lax.rem(t, np.int32(stride)) == 0, unit[:n], sums[1])
            predicted = stepper.transition(now).times_vector(mean)
            if (offset := now.drift()) is not None:
                predicted = predicted + offset * unit[-1:]
            predicted = la.select(system.moving(t), predicted, mean)
            row = t - _first_row(lax.div(t, np.int32(stride)), stride, system.length)
            values = lax.dynamic_slice_in_dim(unit, n + row * m, m, allow_negative_indices=False)
            values = values if transform is None else la.matvec(transform, values)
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
            return done.filtered, (sums[0].add(done.log_density), mean), (mean, errors), None

        start = stepper.start(), (Totals.zero(system), unit[:n])
        last, (totals, _), steps, _ = sweeps.forward(step, *start, stepper)
        means, errors = (la.pad(x, -system.length % stride) for x in steps)
        maps = jnp.concatenate(
            [means[stride - 1 :: stride], errors.reshape(-1, stride * m, len(unit))], 1
        )
        maps = la.pad(maps.mT, 0, 0, -maps.shape[1] % _VECTOR)
        return maps[..., None], Outcome(outcome_of(stepper, last, totals).log_likelihood)


@dataclasses.dataclass(frozen=True)
class _SquaredErrors(Kernel):
    """The sum of v^2 / F, by the extra "maps"."""

    stride: int
    has_offsets: bool
    stores_steps = False

    def __call__(self, system: System, plan: Plan) -> Answer:
        n, m, maps = len(system.mean), system.y.shape[1], system.extras["maps"][..., 0]

        def advance(index: Array, carry: tuple[Array, Totals], is_last: bool = False) -> tuple:
            first, rows = _first_row(index, self.stride, system.length), la.row(maps, index)
            values = time_loop.rows_by_series(system.y, first, self.stride)
            if is_last:  # it may reach into padding; testing every stride would triple the time
                is_data = (system.stop - first) * m > la.positions(values.shape[1]).T
                values = jnp.where(is_data, values, 0)
            given = [carry[0][:, j] for j in range(n)] + [
                values[:, j] for j in range(values.shape[1])
            ]
            if len(given) <= _MOST_WRITTEN_OUT:
                both = functools.reduce(
                    jnp.add, (x[:, None] * rows[j][None] for j, x in enumerate(given))
                )
            else:
                columns = jnp.concatenate([carry[0][:, :n], values], 1).T
                both = la.sum_of_outers(columns[..., None], rows[:-1, :, None])[..., 0]
            both = both + rows[-1:] if self.has_offsets else both
            return both, carry[1].add(both * both)

        first = la.pad(la.broadcast_lanes(system.mean, system.lanes).T, 0, maps.shape[2] - n)
        zero = jax.tree.map(lambda _: jnp.zeros_like(first), Totals.zero(system))
        last = jnp.asarray((system.stop - 1) // self.stride, jnp.int32)
        squares = advance(last, lax.fori_loop(0 * last, last, advance, (first, zero)), True)[
            1
        ].value
        return la.total(squares[:, n:], 1), Outcome()


def shared_log_likelihood(system: System, launch: Launch) -> Array | None:
    """The log-likelihoods of a batch-first system, NaN at gaps; None if it does not apply."""
    (size, length, outputs), states = system.y.shape, system.mean.shape[1]
    one_model = all(x.shape[0] == 1 for name, x in system.arrays().items() if name != "y")
    is_few = jax.export.is_symbolic_dim(size) or size < LEAST_BATCH
    if (
        not one_model
        or is_few
        or length * (states + outputs) ** 2 > _MOST_STORED
        or system.approximation
    ):
        return None
    stride, has_offsets = (
        _stride(states, outputs, length),
        bool(system.arrays().keys() & _NO_OFFSETS.keys()),
    )
    maps, constant = launch(_Maps(stride), system.replace(y=jnp.zeros_like(system.y[:1])))
    squares = launch(_SquaredErrors(stride, has_offsets), system.replace(maps=maps))[0]
    return constant.log_likelihood - 0.5 * squares
