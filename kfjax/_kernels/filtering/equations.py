"""The predict step and the update step. Every filter in the package calls these two.

The state's law is N(a, P). The model's terms A, B, b and Q, and its inputs u, are as in `System`.
Outputs are taken one at a time (Durbin and Koopman 2012, section 6.4), so that only scalars are
inverted: an output has the value y, the loadings c, and a noise of variance r.

    predict   a <- A a + B u + b        P <- A P A' + Q

    update    v = y - c' a              the innovation
              F = c' P c + r            its variance
              k = P c / F               the gain
              a <- a + k v              P <- (I - k c') P (I - k c')' + k r k'

`forms` has the arithmetic on P, and `guards` the tests against rounding. The columns U of a diffuse
start (see `diffuse/augmented.py`) stand beside a as further means, which see no data.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.logarithm import log
from kfjax._algebra.products import Flags, Index, Lanes, Matrix, Vector
from kfjax._algebra.rounding import inverse_where, root
from kfjax._algebra.transitions import Transition
from kfjax._kernels.diffuse import augmented
from kfjax._kernels.filtering import guards
from kfjax._kernels.filtering.forms import Covariance, Form
from kfjax._kernels.filtering.outputs import Outputs, Stacked
from kfjax._kernels.filtering.state import State, plus_mean

_Carry = TypeVar("_Carry")


class Gains(NamedTuple):
    """What each output did to the state; zero for a missing or redundant one."""

    gain: Stacked  # k
    precision: Stacked  # 1 / F
    weighted: Stacked  # v / F, for each of the state's means


class Updated(NamedTuple):
    """What an update gives."""

    state: State
    gains: Gains  # given the diffuse part of the start
    marginal: Gains | None  # with that part at its running estimate, if there is one
    log_density: Lanes


def predict(
    form: Form, state: State, transition: Transition, noise: Covariance, drift: Vector | None = None
) -> State:
    """The predict step, for the `transition` A, the `noise` Q and the `drift` B u + b."""
    means = transition.times(state.means)  # A a
    if state.information is not None:
        sizes = transition.map(jnp.abs).times(jnp.abs(state.means[:, :-1]))
        means = augmented.without_residue(means, sizes)
    cov = form.predict(state.cov, transition, noise)  # A P A' + Q
    return state._replace(means=plus_mean(means, drift), cov=cov)


def update_one(form: Form, state: State, output: Outputs, slot: Index, running: bool) -> Updated:
    """The update step, for one output. `running` keeps the estimate of a diffuse start current."""
    c, r, seen = output.row, output.noise, form.project(state.cov, output.row)
    innovation = _less(output.value, la.vecmat(c, state.means))  # v = y - c' a
    variance = guards.at_least(seen.variance + r, r)  # F = c' P c + r
    use = _Use.of(output, variance)
    precision = inverse_where(use.is_ordinary, variance)
    gain = seen.cross * precision[None]  # k = P c / F

    v, k = use.masked(innovation, gain)
    means = state.means + la.outer(k, v)  # a + k v
    cov = form.correct(state.cov, seen, c, r, use.for_cov(k, form, state), slot)  # Joseph's form

    after, gains = state._replace(means=means, cov=cov), Gains(k, precision, v * precision[None])
    marginal, squares = None, v[-1] * gains.weighted[-1]  # v^2 / F
    if state.information is not None:
        after, marginal, squares = _regressed(state, after, gains, v, use, running)
    return Updated(
        after, gains, marginal, use.log_density(variance, squares, innovation[-1], state)
    )


def update(form: Form, state: State, outputs: Outputs, running: bool = False) -> Updated:
    """Update on a step's outputs in turn; `form.close` then finishes the covariance."""

    def one(carry: tuple[State, Lanes], slot: Index, output: Outputs) -> tuple[tuple, tuple]:
        done = update_one(form, carry[0], output, slot, running)
        return (done.state, carry[1] + done.log_density), (done.gains, done.marginal)

    opened = state._replace(cov=form.open(state.cov, len(outputs.value)), peak=None)
    (last, log_density), (gains, marginal) = over_outputs(
        one, (opened, jnp.zeros_like(state.means[0, 0])), outputs
    )
    return Updated(last._replace(peak=state.peak), gains, marginal, log_density)


def update_mean(mean: Vector, rows: Matrix, values: Vector, gains: Matrix) -> tuple[Vector, Vector]:
    """The mean's part of `update`, by gains that are already known; and the innovations."""

    def one(mean: Vector, _: Index, item: tuple[Vector, Lanes, Vector]) -> tuple[Vector, Lanes]:
        c, value, k = item
        innovation = value - la.dot(c, mean)
        return mean + k * innovation[None], innovation

    return over_outputs(one, mean, (rows, values, gains))


def over_outputs(
    step: Callable[[_Carry, Index, PyTree], tuple[_Carry, PyTree]],
    carry: _Carry,
    items: PyTree,
    reverse: bool = False,
) -> tuple[_Carry, PyTree]:
    """Scan `step(carry, index, item)` over the outputs of one time step.

    Unrolling would be slower: XLA then recomputes each output's terms in every use.
    """
    count = jax.tree.leaves(items)[0].shape[0]
    return loops.scan(
        lambda carry, indexed: step(carry, *indexed),
        carry,
        (jnp.arange(count, dtype=jnp.int32), items),
        reverse=reverse,
    )


def _less(value: Lanes, predictions: Vector) -> Vector:
    """y less the prediction from each of the state's means. Only the last, a, is set against y."""
    return plus_mean(-predictions[None], value[None])[0]


class _Use(NamedTuple):
    """How each lane takes an output: it is ordinary, diffuse, redundant or missing."""

    output: Outputs
    is_ordinary: Flags
    is_counted: Flags  # ordinary, or with a diffuse update from `exact_start`
    is_redundant: Flags | None

    @classmethod
    def of(cls, output: Outputs, variance: Lanes) -> "_Use":
        diffuse = output.diffuse
        ordinary = output.observed if diffuse is None else output.observed & ~diffuse.is_diffuse
        if (redundant := guards.is_redundant(output, variance, ordinary)) is not None:
            ordinary &= ~redundant
        counted = ordinary if diffuse is None else ordinary | diffuse.is_diffuse
        return cls(output, ordinary, counted, redundant)

    def masked(self, innovation: Vector, gain: Vector) -> tuple[Vector, Vector]:
        """v and k, zero where the output does not count. In a gap the state may have overflowed."""
        otherwise = 0 if self.output.diffuse is None else self.output.diffuse.gain
        return (
            jnp.where(self.is_counted[None], innovation, 0),
            jnp.where(self.is_ordinary[None], gain, otherwise),
        )

    def for_cov(self, gain: Vector, form: Form, state: State) -> Vector:
        """The gain by which to correct P."""
        if self.is_redundant is None:
            return gain
        return gain + guards.cleaning_gain(form, state.cov, self.output.row, self.is_redundant)

    def log_density(
        self, variance: Lanes, squares: Lanes, innovation: Lanes, state: State
    ) -> Lanes:
        """-(log F + log(2 pi) + v^2 / F) / 2, given the last term as `squares`."""
        log_variance = log(jnp.where(self.is_ordinary, variance, 1))
        if self.output.diffuse is not None:
            log_variance += self.output.diffuse.log_variance
        constant = self.is_counted.astype(variance.dtype) * math.log(2 * math.pi)
        value = -0.5 * (log_variance + constant + squares)
        if self.is_redundant is None:
            return value
        is_impossible = guards.contradicts(self.output, state.means[:, -1], innovation)
        return jnp.where(self.is_redundant & is_impossible, -jnp.inf, value)


def _regressed(
    before: State, after: State, gains: Gains, v: Vector, use: _Use, running: bool
) -> tuple[State, Gains | None, Lanes]:
    """Add the output to the regression for a diffuse start.

    It gives the new state, any marginal gains, and what the start cannot explain of v^2 / F.
    """
    assert before.information is not None
    columns, scale = jnp.abs(before.means[:, :-1]), root(gains.precision)
    sizes = jnp.where(use.is_ordinary[None], la.vecmat(jnp.abs(use.output.row), columns), 0)
    sizes, row = sizes * scale[None], v * scale[None]
    information, residual = augmented.with_row(before.information, row, sizes)
    means, marginal = augmented.without_residue(after.means, columns), None
    if running:
        information = augmented.estimated(information)
        found = augmented.marginal_gains(*gains, v, means, before.information, information)
        marginal = Gains(*found)
    return after._replace(means=means, information=information), marginal, residual**2
