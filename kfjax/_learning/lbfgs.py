"""optax's L-BFGS with a line search that makes one trial per call.

A line search with a loop of its own would, in a batch, hold every series until the slowest
had finished. Here each series is at its own stage, and every trial counts. All minimise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array

from kfjax._learning.group import select

_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9
_MOST_TRIALS = 20
_LONGEST_FIRST_TRIAL = 3.0


class Search(NamedTuple):
    """The last iterate, and the search along a line from it."""

    x: Array
    value: Array
    slope: Array
    direction: Array
    length: Array
    too_short: Array
    too_long: Array
    trials: Array
    fresh: Array  # whether the direction used no memory
    memory: optax.OptState

    @property
    def trial(self) -> Array:
        """The point to evaluate next."""
        return self.x + self.length * self.direction


class Outcome(NamedTuple):
    """What a trial meant."""

    accepted: Array
    converged: Array
    stalled: Array


def _scaling(x: Array) -> optax.GradientTransformation:
    return optax.scale_by_lbfgs(memory_size=min(max(2 * x.size + 2, 6), 20))


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum()


def empty(x: Array) -> Search:
    """A search whose first trial is `x`."""
    zero = jnp.zeros((), x.dtype)
    return Search(
        x, zero, zero, 0 * x, zero, zero, zero, jnp.int32(0), jnp.bool(True), _scaling(x).init(x)
    )


def _from(x: Array, value: Array, gradient: Array, memory: optax.OptState, fresh: Array) -> Search:
    step, memory = _scaling(x).update(gradient, memory, x)
    # Rounding can spoil the memory; the gradient always points downhill.
    usable = jnp.isfinite(step).all() & (_dot(step, gradient) > 0)
    direction = -jnp.where(usable, step, gradient / jnp.maximum(jnp.abs(gradient).max(), 1))
    longest = jnp.maximum(_LONGEST_FIRST_TRIAL, jnp.abs(x).max())
    length = longest / jnp.maximum(jnp.abs(direction).max(), longest)
    zero = jnp.zeros_like(value)
    slope = _dot(direction, gradient)
    return Search(x, value, slope, direction, length, zero, zero, jnp.int32(0), fresh, memory)


def advance(
    search: Search,
    x: Array,
    value: Array,
    gradient: Array,
    restart: Array,
    tol: Array,
    noise: Array,
) -> tuple[Search, Outcome]:
    """Take in the trial at `x`; with `restart`, begin a new descent from there."""
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    slope, gain = _dot(gradient, search.direction), search.value - value
    # Where rounding hides the gain, the slope still shows that the step did not overshoot.
    lower = (gain >= -_SUFFICIENT_DECREASE * search.length * search.slope) | (
        (gain >= -noise) & (slope <= -_CURVATURE * search.slope)
    )
    lower = finite & lower
    flatter = slope >= _CURVATURE * search.slope
    expected = -search.slope / 2
    spent = (search.trials + 1 >= _MOST_TRIALS) | (search.length * expected < noise / 100)
    accepted = restart | (lower & (flatter | spent))
    failed = ~accepted & spent

    too_short = jnp.where(lower, search.length, search.too_short)
    too_long = jnp.where(lower, search.too_long, search.length)
    curvature = -gain - search.length * search.slope
    parabola = -search.slope * search.length / (2 * jnp.where(curvature > 0, curvature, 1))
    shrunk = search.length * jnp.clip(jnp.where(finite, parabola, 0), 0.1, 0.5)
    length = jnp.where(too_short > 0, (too_short + too_long) / 2, shrunk)
    length = jnp.where(too_long > 0, length, 4 * search.length)
    # After a failed search, look at the iterate again and forget the memory.
    searching = search._replace(
        length=jnp.where(failed, 0, length),
        too_short=too_short,
        too_long=too_long,
        trials=jnp.where(failed, _MOST_TRIALS, search.trials + 1),
    )

    retry = ~restart & (search.length == 0)
    forget = restart | retry | ~flatter
    memory = select(forget, _scaling(x).init(x), search.memory)
    onward = _from(x, value, gradient, memory, forget)
    settled = (-onward.slope / 2 <= tol) & (gain <= jnp.maximum(100 * tol, noise))
    at_floor = failed & (expected <= jnp.maximum(tol, 100 * noise))
    converged = (accepted & ~restart & ~retry & settled) | at_floor
    stalled = failed & search.fresh & ~at_floor
    return select(accepted | retry, onward, searching), Outcome(
        accepted | retry, converged, stalled
    )
