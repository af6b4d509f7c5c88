"""The filter and smoother in logarithmic depth, by associative scan.

A few first steps run in sequence, which gets past a diffuse start or a huge prior. A prefix
scan gives the later filtered laws; then the ordinary step runs from all of them at once, with
time as lanes. That yields every other result, and checks the scan: a series whose laws it
does not reproduce is reported, for the sequential kernel to redo.

Source: Sarkka and Garcia-Fernandez (2021), Temporal parallelization of Bayesian smoothers.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from kfjax._algebra import products as la
from kfjax._algebra.factors import solve_general
from kfjax._algebra.products import Index, Matrix, Vector
from kfjax._algebra.rounding import long_cancellation, root
from kfjax._kernels.diffuse.collapse import collapsed, may_collapse
from kfjax._kernels.filtering.equations import Gains, over_outputs
from kfjax._kernels.filtering.forward import Filter, Laws, forward_pass
from kfjax._kernels.filtering.state import State
from kfjax._kernels.filtering.stepper import Step, Stepper
from kfjax._kernels.kernel import Answer, Kernel, Outcome
from kfjax._kernels.smoothing.backward import Record
from kfjax._kernels.smoothing.cumulants import BackwardState
from kfjax._kernels.smoothing.rts_gain import pinned_down
from kfjax._kernels.smoothing.smoother import NEEDS, Smoothed, Smoother
from kfjax._kernels.system import Moments, Plan, System


class _Effect(NamedTuple):
    """How some steps depend on the state x before them."""

    slope: Matrix  # of the filtered mean after them
    score: Vector  # their log-likelihood is score' x - x' information x / 2
    information: Matrix


class _Span(NamedTuple):
    """Some steps, given x: the state after them is N(slope x + shift, cov)."""

    effect: _Effect
    shift: Vector
    cov: Matrix


def _effect(stepper: Stepper, step: Step) -> _Effect:
    def one(effect: _Effect, _: Index, item: tuple[Vector, Gains]) -> tuple[_Effect, None]:
        c, (k, precision, weighted) = item
        seen = la.vecmat(c, effect.slope)
        return _Effect(
            effect.slope - la.outer(k, seen),
            effect.score + seen * weighted,
            effect.information + la.outer(seen, seen * precision[None]),
        ), None

    a = la.broadcast_lanes(step.now.transition, step.filtered.means.shape[-1])
    start = _Effect(a, jnp.zeros_like(a[0]), jnp.zeros_like(a))
    return over_outputs(one, start, (stepper.outputs(step.now)[0].row, step.gains))[0]


def _chain_effects(later: _Effect, earlier: _Effect) -> _Effect:
    back = la.transpose(earlier.slope)
    return _Effect(
        la.matmul(later.slope, earlier.slope),
        earlier.score + la.matvec(back, later.score),
        earlier.information
        + la.symmetrize(la.matmul(back, la.matmul(later.information, earlier.slope))),
    )


def _chain_spans(earlier: _Span, later: _Span) -> _Span:
    first, second = earlier.effect, later.effect
    eye = la.identity(len(earlier.cov), earlier.cov)
    damping = solve_general(eye + la.matmul(earlier.cov, second.information), eye)
    onward, back = la.matmul(second.slope, damping), la.transpose(la.matmul(damping, first.slope))
    surprise = second.score - la.matvec(second.information, earlier.shift)
    information = la.matmul(back, la.matmul(second.information, first.slope))
    cov = la.matmul(onward, la.matmul(earlier.cov, la.transpose(second.slope)))
    return _Span(
        _Effect(
            la.matmul(onward, first.slope),
            first.score + la.matvec(back, surprise),
            first.information + la.symmetrize(information),
        ),
        later.shift + la.matvec(onward, earlier.shift + la.matvec(earlier.cov, second.score)),
        later.cov + la.symmetrize(cov),
    )


def _as_lanes(tree: PyTree) -> PyTree:
    """(T, ..., lanes) to (..., T * lanes)."""
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], len(x) * x.shape[-1]), tree
    )


def _as_steps(tree: PyTree, lanes: int) -> PyTree:
    """The inverse of `_as_lanes`."""
    return jax.tree.map(
        lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], x.shape[-1] // lanes, lanes), -2, 0), tree
    )


def _prefixes(
    chain: Callable[..., PyTree], items: PyTree, lanes: int, reverse: bool = False
) -> PyTree:
    def combine(a: PyTree, b: PyTree) -> PyTree:
        is_empty = not len(jax.tree.leaves(a)[0])
        return a if is_empty else _as_steps(chain(_as_lanes(a), _as_lanes(b)), lanes)

    return lax.associative_scan(combine, items, reverse)


def _joined(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: la.join([a, b], 0), first, second)


def _all_at_once(system: System, first: int) -> System:
    """The steps from `first` on as one step, with a lane for each step of each series."""
    lanes, count = system.lanes, len(system.y) - first

    def repeated(name: str, x: Array) -> Array:
        if name in system.varying:
            return _as_lanes(la.broadcast_lanes(x[first:], lanes))
        return x if x.shape[-1] == 1 else jnp.tile(x, count)

    arrays = {name: repeated(name, x) for name, x in system.arrays().items()}
    return system.replace(**arrays | {"diffuse": None}, before=True)


@dataclasses.dataclass(frozen=True)
class Parallel(Kernel):
    """The answer of `LogLikelihood`, `Filter` or `Smoother`, its results paired with a flag
    that says whether to trust them.
    """

    kernel: Kernel

    def __call__(self, system: System, plan: Plan) -> Answer:
        lanes, n = system.lanes, len(system.mean)
        first = min(system.length // 2, 2 * n + 16)
        filters, smooths = isinstance(self.kernel, Filter), isinstance(self.kernel, Smoother)
        head, now = Stepper(system.during(slice(first)), plan, filters), _all_at_once(system, first)
        form, tail = head.form, Stepper(now, plan)

        def step_from(law: Moments) -> tuple[Step, Moments]:
            state = State(law.mean[:, None], form.from_matrix(law.cov), la.diagonal(law.cov))
            step = tail.step(state, first, now)
            return step, Moments(step.filtered.means[:, 0], form.matrix(step.filtered.cov))

        done = forward_pass(
            head,
            lambda step: Laws.of(head, step) if filters else None,
            lambda step: Record.of(step, NEEDS) if smooths else None,
        )
        trusted = jnp.ones(lanes, bool)
        if done.last.information is not None:
            trusted = may_collapse(form, done.last)
            last, factor = collapsed(form, done.last, trusted)
            tape = done.tape._replace(before_collapse=done.last, factor=factor)
            done = done._replace(last=last, tape=tape)
        zeros = jnp.zeros((n, n, now.lanes), system.mean.dtype)
        step, from_zero = step_from(Moments(zeros[0], zeros))
        spans = _as_steps(_Span(_effect(tail, step), *from_zero), lanes)
        nothing = jax.tree.map(lambda x: jnp.zeros_like(x[:1]), spans.effect)
        first_span = _Span(nothing, done.last.means[None, :, -1], form.matrix(done.last.cov)[None])
        laws = Moments(*_prefixes(_chain_spans, _joined(first_span, spans), lanes)[1:])

        step, again = step_from(_as_lanes(jax.tree.map(lambda x: x[:-1], laws)))
        scanned = _as_lanes(jax.tree.map(lambda x: x[1:], laws))
        size = root(form.variances(step.predicted.cov))
        slack = long_cancellation(size)
        agrees = (jnp.abs(again.cov - scanned.cov) <= slack * la.outer(size, size)).all((0, 1))
        agrees &= (jnp.abs(again.mean - scanned.mean) <= slack * (size + abs(again.mean))).all(0)
        # Telling a redundant output from rounding takes the whole past.
        outputs = tail.outputs(now)[0]
        agrees &= (~outputs.observed | (outputs.noise > 0) | tail.is_shocked(now, outputs)).all(0)
        trusted &= _as_steps(agrees, lanes).all(0)
        value = done.outcome.log_likelihood + _as_steps(step.log_density, lanes).sum(0)

        if filters:
            results = _joined(done.results, _as_steps(Laws.of(tail, step), lanes))
            return (results, trusted), done.outcome._replace(log_likelihood=value)
        if not isinstance(self.kernel, Smoother):
            return (None, trusted), Outcome(value)
        effects = _as_steps(_effect(tail, step), lanes)
        after = _prefixes(_chain_effects, _joined(effects, nothing), lanes, reverse=True)
        backward_states = _as_steps(_backward_state(_as_lanes(laws), _as_lanes(after)), lanes)
        results, outcome = self.kernel.backward(
            head, done, jax.tree.map(lambda x: x[0], backward_states)
        )
        later, own = _as_lanes(jax.tree.map(lambda x: x[1:], backward_states)), head.own
        carried = la.matmul(_as_lanes(effects.slope), _as_lanes(laws.cov[:-1]))
        lag_one = la.matmul(la.transpose(later.z), carried)[own, own]
        rest = Smoothed(Moments(later.means[own, 0], later.cov[own, own]), lag_one, None)
        cancels = pinned_down(
            *(jnp.diagonal(x.cov, axis1=1, axis2=2) for x in (laws, backward_states))
        )
        results = _joined(results, _as_steps(rest, lanes))
        return (results, trusted & ~cancels.any((0, 2))), outcome._replace(log_likelihood=value)


def _backward_state(filtered: Moments, after: _Effect) -> BackwardState:
    """The backward state at each step, from the effect of all the later steps."""
    z = la.identity(len(filtered.cov), filtered.cov) - la.matmul(after.information, filtered.cov)
    mean = filtered.mean + la.matvec(filtered.cov, after.score)
    cov = la.symmetrize(la.matmul(filtered.cov, z))
    return BackwardState(after.score[:, None], after.information, z, mean[:, None], cov)
