"""The backward pass: `cumulants` and the `rts` step, over a forward pass and its diffuse start.

The symbols are theirs, and for a diffuse start those of `diffuse/augmented.py`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from kfjax._algebra import products as la
from kfjax._algebra.factors import decorrelate
from kfjax._algebra.products import Flags, IfWanted, Matrix
from kfjax._kernels import sweeps
from kfjax._kernels.diffuse.augmented import Information
from kfjax._kernels.diffuse.rescaling import before_rescaling
from kfjax._kernels.filtering.equations import Gains
from kfjax._kernels.filtering.forward import Pass, forward_pass
from kfjax._kernels.filtering.state import State, flat_directions, plus_mean
from kfjax._kernels.filtering.stepper import Step, Stepper
from kfjax._kernels.smoothing.cumulants import (
    BackwardState,
    SmoothingErrors,
    through_transition,
    through_update,
)
from kfjax._kernels.smoothing.rts import RtsStep, rts_step
from kfjax._kernels.system import Lengths, System

_Sums = TypeVar("_Sums")


class Needs(NamedTuple):
    """Which parts of the backward state a kernel reads, besides r."""

    n: bool = True
    means: bool = False  # the smoothed ones, and Z
    cov: bool = False
    flat: bool = False  # the directions that stay diffuse
    noise_cov: bool = False  # all of Var(u), not just its diagonal
    cross_moment: bool = False  # see `BackStep`
    regression: bool = False  # see `RtsStep`


class BackStep(NamedTuple):
    """All that one backward step produced."""

    t: Array
    now: System
    record: "Record"
    weights: IfWanted  # of this step's columns, over a diffuse start
    later: BackwardState  # at the filtered law
    predicted: BackwardState
    earlier: BackwardState  # at the filtered law of the step before
    outputs: SmoothingErrors
    rts: RtsStep | None
    cross_moment: IfWanted  # E[r x'], for the predicted r and the earlier smoothed mean
    moves: Flags | None


class Record(NamedTuple):
    """What the backward pass needs of one step."""

    gains: Gains
    terms: dict[str, Array]  # those that were approximated
    previous: State | None = None
    basis: Matrix | None = None
    unseen: Array | None = None

    @classmethod
    def of(cls, step: Step, needs: Needs) -> "Record":
        """The record of a forward step."""
        approximation, information = step.now.approximation, step.previous.information
        names = sorted(() if approximation is None else approximation.terms)
        record = cls(step.gains, {name: getattr(step.now, name) for name in names})
        if not needs.means:
            return record
        unseen = None if information is None else information.squares == 0
        return cls(*record[:2], State(*step.previous[:2]), step.basis, unseen)


class _Start(NamedTuple):
    """The final estimate of the diffuse part d, in the basis of the step at hand."""

    weights: Matrix
    flat: Matrix
    # The weights in the last basis. They serve all innovations, since no output had seen the
    # columns that a new basis changed.
    last_weights: Matrix
    moment: IfWanted  # E[r d'], which stays in range where r and d do not


def _augmented(
    state: BackwardState, last: State, factor: Matrix | None
) -> tuple[BackwardState, Matrix]:
    """The backward state given the diffuse part d, and the weights for d's final estimate.

    The collapse wrote x = a + B e + N(0, P) with e standard normal. The later data give e the
    mean B' r and the covariance H = I - B' N B, which `may_collapse` keeps well conditioned.
    """
    assert last.information is not None
    weights, (r, n, z, means, cov, _) = last.information.estimate.weights, state
    count = len(weights) - 1
    if means is not None:
        means = plus_mean(la.matmul(last.means[:, :-1], weights[:-1]), means[:, 0])
    if factor is None:
        return BackwardState(
            la.join([jnp.zeros_like(last.means[:, :-1]), r], 1), n, z, means, cov
        ), weights

    factor = jnp.where(jnp.isfinite(factor), factor, 0)  # padding may have overflowed
    posterior = la.identity(count, factor)
    if n is not None:
        posterior = posterior - la.matmul(la.transpose(factor), la.matmul(n, factor))
    separating, variances = decorrelate(posterior)
    whitening = la.transpose(separating) / jnp.sqrt(variances)[None]
    change = la.join([la.matmul(posterior, whitening), la.matmul(la.transpose(factor), r)], 1)
    weights = plus_mean(la.matmul(weights[:, :-1], change), weights[:, -1])
    whitened, columns = la.matmul(factor, whitening), jnp.zeros_like(factor)
    if n is not None:
        columns = -la.matmul(n, whitened)
        n = n + la.gram(columns)
    if z is not None and means is not None:
        loadings = la.matmul(la.transpose(z), whitened)
        z, means = z - la.matmul(columns, la.transpose(loadings)), means + la.pad(loadings, 0, 1)
        cov = None if cov is None else cov - la.gram(loadings)
    return BackwardState(la.join([columns, r], 1), n, z, means, cov), weights


def _before_step(
    stepper: Stepper, now: System, start: _Start, u: Matrix, record: Record, last: Information
) -> tuple[_Start, IfWanted]:
    """The estimate in the basis of the step before; and E[r d'] U' there, at the predicted r."""
    previous, basis, moment, share = record.previous, record.basis, None, None
    assert previous is not None and basis is not None and record.unseen is not None
    if start.moment is not None:
        transition, loadings = (
            stepper.transition(now),
            la.matmul(u, la.transpose(start.weights[:-1])),
        )
        loadings = jnp.where((u != 0).any(1)[:, None], loadings, 0)
        moment = start.moment + la.matmul(la.transpose(now.observation), loadings)
        columns = transition.times(previous.means[:, :-1])
        moment = before_rescaling(moment, columns, basis, record.unseen, last, 1)
        share = la.matmul(moment, la.transpose(previous.means[:, :-1]))
        moment = transition.transposed().times(moment)
    weights = la.join([la.matmul(basis, start.weights[:-1]), start.weights[-1:]], 0)
    return _Start(weights, la.matmul(basis, start.flat), start.last_weights, moment), share


def _at_the_end(stepper: Stepper, last: State, needs: Needs) -> BackwardState:
    """With no later data, r and N are zero and the smoothed law is the filtered one."""
    cov, mean = stepper.form.matrix(last.cov), last.means[:, -1:]
    return BackwardState(
        r=jnp.zeros_like(mean),
        n=jnp.zeros_like(cov) if needs.n else None,
        z=jnp.zeros_like(cov) + la.identity(len(cov), cov) if needs.means and needs.n else None,
        means=mean if needs.means else None,
        cov=cov if needs.cov else None,
    )


def backward_pass(
    stepper: Stepper,
    done: Pass,
    needs: Needs,
    keep: Callable[[BackStep, _Sums], tuple[_Sums, PyTree]],
    sums: _Sums,
    lengths: Lengths | None = None,
    last: BackwardState | None = None,
) -> tuple[BackwardState, _Sums, PyTree]:
    """Go back over a pass of `Record`s, from the `last` backward state if it is not the end.

    `keep` gives the new sums and each step's result. The backward state at the start comes first.
    """
    form, information = stepper.form, done.last.information

    def step(carry: tuple, t: Array, now: System, record: Record) -> tuple[tuple, PyTree]:
        (later, sums, start), gains, previous = carry, record.gains, record.previous
        now, weights = now.replace(**record.terms), None if start is None else start.weights
        if start is not None:
            gains = gains._replace(weighted=la.matmul(gains.weighted, start.last_weights))

        outputs, transform = stepper.outputs(now)
        predicted, errors = through_update(later, outputs.row, gains, transform, needs.noise_cov)

        rts = moment = flat = None
        if previous is None:  # no smoothed state is needed
            earlier = through_transition(predicted, stepper.transition(now))
        else:
            if needs.cross_moment:
                moment = la.outer(predicted.r[:, -1], previous.means[:, -1])
            if start is not None and information is not None:
                start, share = _before_step(stepper, now, start, errors.u, record, information)
                moment = None if moment is None else moment + share
                flat = flat_directions(form, previous, start.flat) if needs.flat else None
                previous = previous._replace(means=la.matmul(previous.means, start.weights))
            earlier, rts = rts_step(stepper, predicted, previous, now, needs.regression)
            if moment is not None:
                moment += la.matmul(predicted.r, la.transpose(rts.shift))

        earlier, moves = earlier._replace(flat=flat), stepper.system.moving(t, lengths)
        states = later, predicted, earlier
        found = BackStep(t, now, record, weights, *states, errors, rts, moment, moves)
        sums, result = keep(found, sums)
        earlier = earlier if lengths is None else la.select(moves, earlier, predicted)
        return (earlier, sums, start), result

    def augment(carry: tuple) -> tuple:
        assert information is not None
        state, weights = _augmented(carry[0], done.last, done.tape.factor)
        if needs.flat:
            state = state._replace(
                flat=flat_directions(form, done.tape.before_collapse or done.last)
            )
        moment = la.matmul(state.r, la.transpose(weights[:-1])) if needs.cross_moment else None
        return state, carry[1], _Start(weights, information.estimate.flat, weights, moment)

    last = _at_the_end(stepper, done.last, needs) if last is None else last
    carry, results = sweeps.backward(step, (last, sums, None), augment, done.tape, stepper)
    return carry[0], carry[1], results


def recorded_pass(stepper: Stepper, needs: Needs, lengths: Lengths | None = None) -> Pass:
    """The forward pass that `backward_pass` goes back over."""
    return forward_pass(stepper, record=lambda step: Record.of(step, needs), lengths=lengths)
