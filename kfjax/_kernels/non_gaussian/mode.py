"""The signal's posterior mode under noise that is not normal.

With g and w the slope and the curvature of log p(y | s) at a trial signal s, Newton's next trial is
the smoothed signal of a Gaussian model with the data s + g / w and the noise 1 / w.
Source: Durbin and Koopman (2012), chapter 10.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Lanes
from kfjax._algebra.rounding import epsilon
from kfjax._kernels import time_loop
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Answer, DirectKernel, Outcome
from kfjax._kernels.non_gaussian.families import Family
from kfjax._kernels.smoothing.backward import Needs, backward_pass, recorded_pass
from kfjax._kernels.system import Plan, System

_MOST_STEPS, _MOST_HALVINGS = 300, 40
# Heavy tails have many modes. So the first steps are for Huber's loss, which has one, and which
# bends at this many units, so that no outlier pulls hard.
_CONVEX_STEPS, _BEND = 8, 0.4
# With no mode, the signal runs off in steps of about one, though there is less than this to gain.
_NOTHING_TO_GAIN = 1e-7
# Weights are kept above these shares of the slope, and of one; neither moves the mode.
_LEAST_SHARE, _LEAST_WEIGHT = 1e-6, 1e-15


def with_family(system: System, family: Family) -> System:
    """A batch-first system with the family's arrays, each (batch, steps, outputs), as extras."""
    arrays = {f"family {i}": x for i, x in enumerate(jax.tree.leaves(family))}
    timed = {name for name, x in arrays.items() if x.shape[1] > 1}
    arrays = {name: x if name in timed else x[:, 0] for name, x in arrays.items()}
    return system.replace(**arrays, varying=system.varying | timed)


def family_of(structure: PyTreeDef, arrays: dict[str, Array]) -> Family:
    """The family that `with_family` put among these extras."""
    return structure.unflatten([arrays[f"family {i}"] for i in range(structure.num_leaves)])


def noise_at(family: Family, y: Array, signal: Array) -> Array:
    """One over the family's weight."""
    return 1 / (family.slopes(y, signal)[1] + _LEAST_WEIGHT * family.is_count)


def _total(x: Array) -> Lanes:
    return la.total(la.total(x))


class _Trial(NamedTuple):
    signal: Array
    pull: Array  # minus the gradient of the signal's log prior
    y: Array
    is_fresh: Flags  # a rough signal has no prior density, so its step is taken whole
    is_over: Flags
    is_found: Flags
    number: Array


@dataclasses.dataclass(frozen=True)
class Mode(DirectKernel):
    """The mode, and the data that it is for. A series with none that was found is `unidentified`.

    The search begins at the extra "middle" if there is one, and otherwise at the data.
    Counts that let a diffuse state run off to infinity, such as those of a day with no sales
    ever, share half a count for each such state: Jeffreys' prior for a rate.
    """

    family: PyTreeDef
    tol: float
    needs_float64 = True

    def __call__(self, system: System, plan: Plan) -> Answer:
        names = [name for name in system.streams() if name.startswith(("y", "family"))]

        def read(_: None, t: Array, now: System, __: None) -> tuple[None, dict[str, Array]]:
            return None, {name: now.arrays()[name] for name in names}

        arrays = {name: x[None] for name, x in system.extras.items() if name not in names}
        arrays |= time_loop.scan(read, None, system, plan)[1]
        family, y = family_of(self.family, arrays), la.broadcast_lanes(arrays["y"], system.lanes)
        seen, no = ~jnp.isnan(y), jnp.zeros(system.lanes, bool)
        y = jnp.where(seen, y, 0)
        states = 0 if system.diffuse is None or not family.is_count else system.diffuse.shape[1]

        def advance(trial: _Trial) -> _Trial:
            signal, y, is_fresh = trial.signal, trial.y, trial.is_fresh
            slope, weight = family.slopes(y, signal)
            if family.is_count:
                weight = jnp.maximum(weight, _LEAST_SHARE * jnp.abs(slope) + _LEAST_WEIGHT)
            else:
                slope, weight = _robust_slopes(family, y, signal, trial.number)
                is_fresh |= trial.number < _CONVEX_STEPS
            noise = 1 / weight
            data = jnp.where(seen, signal + slope * noise, jnp.nan)
            pull = _pull(system.replace(y=data, observation_cov=noise), plan, family.is_count)
            move = jnp.where(seen, (slope - pull) * noise, 0)
            rounding = 64 * epsilon(y) * (jnp.abs(signal) + jnp.abs(slope * noise))
            size = la.largest(la.largest((jnp.abs(move) - rounding) / family.unit))
            is_finite = jnp.isfinite(_total(move))
            is_found = is_finite & (size <= self.tol) & (family.is_count | ~is_fresh)
            is_safe = is_fresh | trial.is_over | ~(size > (1 if family.is_count else 1e-4))
            share = _backtracked(family, trial, seen, move, pull, is_safe)[None, None]
            moved = signal + share * move, trial.pull + share * (pull - trial.pull), y, no
            if states:
                runs_off = ~is_fresh & (size > 0.5)
                runs_off &= _total((slope - trial.pull) * move) < _NOTHING_TO_GAIN
                moved = lax.cond(
                    runs_off.any(),
                    lambda: la.select(runs_off, restarted(y, move), moved),
                    lambda: moved,
                )
            is_over = is_found | ~is_finite
            found = la.select(trial.is_over, trial[:-1], (*moved, is_over, is_found))
            return _Trial._make([*found, trial.number + 1])

        def restarted(y: Array, move: Array) -> tuple[Array, Array, Array, Flags]:
            falls, rises = (y == 0) & (move < -0.1), (y == family.most) & (move > 0.1)
            ways = (seen & falls).astype(y.dtype) - (seen & rises).astype(y.dtype)
            counts = (jnp.maximum(_total(x), 1) for x in (jnp.abs(ways), seen.astype(y.dtype)))
            y = y + ways * 0.5 * jnp.maximum(1 / next(counts), states / next(counts))[None, None]
            return family.rough(y), jnp.zeros_like(y), y, ~no

        first = arrays["middle"] + 0 * y if "middle" in arrays else family.rough(y)
        start = _Trial(first, jnp.zeros_like(y), y, ~no, no, no, jnp.int32(0))
        last = loops.while_loop(
            lambda trial: ~trial.is_over.all() & (trial.number < _MOST_STEPS),
            advance,
            start,
            system,
        )
        signal = jnp.where(seen & last.is_found[None, None], last.signal, 0)
        return (signal, last.y), Outcome(unidentified=~last.is_found)


def _robust_slopes(family: Family, y: Array, signal: Array, number: Array) -> tuple[Array, Array]:
    """Huber's; then from reweighting, which is steady, to Newton's method, which is quick."""
    (slope, weight), excess = family.slopes(y, signal), family.excess(y, signal)
    assert excess is not None
    least = jnp.maximum(0.7 ** (number - _CONVEX_STEPS).astype(y.dtype), 0.02)
    error = slope / weight
    convex = family.slopes(y, y)[1] * lax.rsqrt(1 + (error / (_BEND * family.unit)) ** 2)
    is_convex = number < _CONVEX_STEPS
    weight = jnp.where(is_convex, convex, jnp.maximum(weight - excess**2, least * weight))
    return jnp.where(is_convex, convex * error, slope), weight


def _pull(system: System, plan: Plan, exact: bool) -> Array:
    """The data less the smoothed signal, over the noise: u of the disturbance smoother.

    The `exact` start would take in an early outlier whole, and lose its digits to that.
    """
    stepper, needs = Stepper(system, plan, exact=exact), Needs(n=False)
    done = recorded_pass(stepper, needs)
    return backward_pass(stepper, done, needs, lambda x, _: (None, x.outputs.u[:, -1]), None)[2]


def _backtracked(
    family: Family, trial: _Trial, seen: Array, move: Array, pull: Array, is_safe: Flags
) -> Lanes:
    """The share of a move, halved until the posterior density does not fall."""

    def halve(carry: tuple[Lanes, Flags, Array]) -> tuple[Lanes, Flags, Array]:
        share, is_safe, count = carry
        step = share[None, None] * move
        gain = family.kernel(trial.y, trial.signal + step) - family.kernel(trial.y, trial.signal)
        gain -= step * (trial.pull + share[None, None] * (pull - trial.pull) / 2)
        is_safe |= _total(jnp.where(seen, gain, 0)) >= -1e-3 * _NOTHING_TO_GAIN
        return jnp.where(is_safe, share, share / 2), is_safe, count + 1

    start = jnp.ones(is_safe.shape, move.dtype), is_safe, jnp.int32(0)
    return loops.while_loop(lambda x: ~x[1].all() & (x[2] < _MOST_HALVINGS), halve, start, move)[0]
