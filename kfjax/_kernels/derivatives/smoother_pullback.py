"""The reverse pass of the smoother.

The terms are those of `System`, r, u and Z those of `smoothing/cumulants.py`, and K, L, F, P+ and
sym those of `filter_pullback`. Let x_t be the state, and m its smoothed mean at the step before.

The derivative of a posterior expectation is a posterior covariance with the complete-data score.
So for cotangents g_t on the means, let f = sum g_t' x_t, and let a dot mark Cov(., f | y). Then

    to b:  r.      to A:  r. m' + r m.'      to Q:  sym(r r.')

and likewise to d, C and R with u for r. The dotted terms are the smoother's own, in a model with
no data and no offsets whose filtered means are each moved by P+ g_t.

Cotangents G on the covariances give f = sum (x - E[x])' G (x - E[x]). Cut the series at any step.
A variable's covariance with the later states is alpha Phi, and with the earlier ones beta Psi,
where only alpha and beta depend on the variable. So three matrices are all that need be carried:
B = Phi G Phi' backward, E = Psi G Psi' forward, and the lag-one term X across the cut. With
W = [[B, X / 2], [X' / 2, E]], the gradient in Q is [alpha, beta] W [alpha, beta]' for r, and that
in A is twice the same between r and the earlier state.

A diffuse start is never collapsed here. Its columns are further means, with their own cotangents.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import IfWanted, Index, Matrix
from kfjax._algebra.rounding import epsilon
from kfjax._algebra.transitions import Transition
from kfjax._kernels import time_loop
from kfjax._kernels.derivatives.gradients import (
    Arrays,
    GradientKernel,
    Gradients,
    JointUpdate,
    cotangent,
    gram_cotangent,
    lengths_that_count,
)
from kfjax._kernels.diffuse import rescaling
from kfjax._kernels.filtering.equations import Gains, over_outputs
from kfjax._kernels.filtering.forward import Pass, forward_pass
from kfjax._kernels.filtering.state import plus_mean
from kfjax._kernels.filtering.stepper import Step, Stepper
from kfjax._kernels.kernel import Answer, Outcome
from kfjax._kernels.smoothing.backward import BackStep, Needs, Record, backward_pass
from kfjax._kernels.smoothing.cumulants import BackwardState, through_update
from kfjax._kernels.system import Lengths, Plan, System

_T = la.transpose


class _Update(NamedTuple):
    """What the forward pass keeps of a step's update. Only a loss on covariances needs it all."""

    pushed: IfWanted = None  # P+ g, if g is known by then
    cov: IfWanted = None  # P+
    kept: IfWanted = None  # L'
    gain: IfWanted = None  # K'
    seen: IfWanted = None  # F^-1 C


class _Past(NamedTuple):
    """What the cotangents up to some filtered law add up to."""

    means: IfWanted  # dotted
    cov: IfWanted  # P+
    squares: IfWanted  # E


class _Future(NamedTuple):
    """What the later cotangents add up to."""

    r: IfWanted  # dotted
    means: IfWanted  # dotted and smoothed
    squares: IfWanted  # B
    lag: IfWanted  # the term of B that awaits this step's Z
    moment: IfWanted  # r. d', as in `backward`


def _product(*matrices: Matrix) -> Matrix:
    return matrices[0] if len(matrices) == 1 else la.matmul(matrices[0], _product(*matrices[1:]))


def _finite(x: Matrix) -> Matrix:
    """Far back in a leading gap the states may overflow, where they have no cotangent."""
    return jnp.where(jnp.isfinite(x), x, 0)


def _without_data(means: Matrix, rows: Matrix, gains: Gains) -> tuple[Matrix, Matrix]:
    """The update of the dotted means, whose outputs are zero; and each one's v / F."""

    def one(means: Matrix, _: Index, item: tuple) -> tuple[Matrix, Matrix]:
        c, (k, precision, _) = item
        innovation = jnp.where(precision[None] > 0, -la.vecmat(c, means), 0)
        return means + la.outer(k, innovation), innovation * precision[None]

    return over_outputs(one, means, (rows, gains))


def _of_columns(
    stepper: Stepper, done: Pass, needs: Needs, lengths: Lengths
) -> tuple[Matrix, Matrix]:
    """The cotangents of the smoothed columns at each step, and their `gram_cotangent`."""

    def keep(step: BackStep, sums: tuple[Matrix, ...]) -> tuple[tuple, Matrix]:
        mean, cov, lag = (cotangent(step.now, name) for name in ("means", "covs", "lag_one_covs"))
        (pulled, gram), loadings = sums, _finite(step.later.means)
        waiting = jnp.zeros_like(pulled)
        if cov is not None:
            pulled = pulled + la.matmul(cov + _T(cov), loadings[:, :-1])
        if lag is not None:
            pulled = pulled + la.matmul(lag, _finite(step.earlier.means[:, :-1]))
            waiting = la.matmul(_T(lag), loadings[:, :-1])
        pulled = plus_mean(la.pad(pulled, 0, 1), mean)
        return (waiting, gram + gram_cotangent(loadings, pulled)), pulled

    assert done.last.information is not None
    zeros = map(jnp.zeros_like, (done.last.means[:, :-1], done.last.information.estimate.weights))
    _, (_, gram), pulled = backward_pass(stepper, done, needs, keep, tuple(zeros), lengths)
    return pulled, gram


def _bilinear(squares: tuple, left: tuple[Matrix, Matrix], right: tuple[Matrix, Matrix]) -> Matrix:
    """[alpha, beta] W [alpha, beta]' between two variables, given (B, X or None, E)."""
    future, across, past = squares
    first, second = la.matmul(left[0], future), la.matmul(left[1], past)
    if across is not None:
        first = first + 0.5 * la.matmul(left[1], _T(across))
        second = second + 0.5 * la.matmul(left[0], across)
    return la.matmul(first, _T(right[0])) + la.matmul(second, _T(right[1]))


@dataclasses.dataclass(frozen=True)
class SmootherPullback(GradientKernel):
    """The gradients, given the per-step extras "means", "covs" and "lag_one_covs" as cotangents.

    Entry t of the last is that of Cov(x_t, x_{t-1}).
    """

    needs_float64 = True  # as `FilterPullback` does

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper, lengths = Stepper(system, plan), lengths_that_count(system, plan)
        form, wanted, is_diffuse = stepper.form, self.wanted, system.diffuse is not None
        quadratic = bool(system.extras.keys() - {"means"})
        linear = is_diffuse or "means" in system.extras
        states = is_diffuse or quadratic or bool(wanted & {"transition", "observation"})
        takes_gain = states and plan.form == "sqrt"
        needs = Needs(n=quadratic or takes_gain, means=states, cov=takes_gain, regression=True)

        def update(step: Step) -> _Update:
            cov = form.matrix(step.filtered.cov)
            if quadratic:
                kept, gain, _, precision = JointUpdate.of(stepper, step.now, step.gains, True)
                return _Update(None, cov, kept, gain, la.matmul(precision, step.now.observation))
            if is_diffuse:
                return _Update(cov=cov)
            return _Update(la.matvec(cov, cotangent(step.now, "means"))[:, None])

        done = forward_pass(stepper, update, lambda x: Record.of(x, needs), lengths, collapse=False)
        pulled, gram = _of_columns(stepper, done, needs, lengths) if is_diffuse else (None, None)
        shape, span = done.last.means.shape, (0, done.tape.stop)
        nothing = jnp.zeros(shape, system.mean.dtype) if linear else None
        no_squares = jnp.zeros_like(form.matrix(done.last.cov)) if quadratic else None

        def of_means(now: System, t: Array) -> Matrix:
            return cotangent(now, "means")[:, None] if pulled is None else la.row(pulled, t)

        def forward(past: _Past, t: Array, now: System, record: Record) -> tuple[_Past, tuple]:
            own, gains = jax.tree.map(lambda x: la.row(x, t), done.results), record.gains
            a, moves = stepper.transition(now), system.moving(t, lengths)
            means = squares = errors = None
            if linear:
                ahead = la.select(moves, a.times(past.means), past.means)
                means, errors = _without_data(ahead, stepper.outputs(now)[0].row, gains)
                means += la.matmul(own.cov, of_means(now, t)) if own.pushed is None else own.pushed
            if quadratic:
                squares = Transition(_T(own.kept)).sandwich(
                    la.select(moves, a.sandwich(past.squares), past.squares)
                )
                if (cov := cotangent(now, "covs")) is not None:
                    squares = squares + Transition(own.cov).sandwich(la.symmetrize(cov))
                if (lag := cotangent(now, "lag_one_covs")) is not None:
                    pair = _product(own.cov, lag, _T(a.times(past.cov)), own.kept)
                    squares = squares + la.symmetrize(pair)
            return _Past(means, own.cov if quadratic else None, squares), (past, errors)

        first_cov = la.broadcast_lanes(system.cov, system.lanes) if quadratic else None
        start = _Past(nothing, first_cov, no_squares)
        records = done.tape.late if done.tape.early is None else done.tape.early
        last, pasts, _ = time_loop.scan(forward, start, system, plan, records, span=span)

        def keep(step: BackStep, carry: tuple[_Future, Arrays]) -> tuple[tuple, Arrays]:
            own, (past, errors) = jax.tree.map(lambda x: la.row(x, step.t), (done.results, pasts))
            future, parts = carry[0], []
            earlier = predicted = future
            if linear:
                g = of_means(step.now, step.t)
                predicted, earlier, formulas = _linear(
                    stepper, step, errors, past, future, g, gram, done
                )
                parts.append(formulas)
            if quadratic:
                at_start, before, formulas = _quadratic(stepper, step, own, past, future)
                predicted, earlier = predicted._replace(**at_start), earlier._replace(**before)
                parts.append(formulas)
            names = {name for part in parts for name in part}
            formulas = {k: lambda k=k: sum(x[k]() for x in parts if k in x) for k in names}
            sums, per_step = self.add_step(carry[1], formulas, step.now, step.moves)
            if quadratic:
                # The error grows as the square of filtered over smoothed variance.
                smoothed = la.diagonal(la.matmul(own.cov, step.later.z))
                least = epsilon(smoothed) ** (1 / 3) * la.diagonal(own.cov)
                per_step["cancelled"] = (smoothed < least).any(0)
            return (la.select(step.moves, earlier, predicted), sums), per_step

        has_moment = is_diffuse and "transition" in wanted
        moment = nothing[:, :-1] if nothing is not None and has_moment else None
        means = last.means if states else None
        future = _Future(nothing, means, no_squares, no_squares, moment)
        first, (future, sums), per_step = backward_pass(
            stepper, done, needs, keep, (future, self.no_sums(system)), lengths
        )

        def of_mean() -> Array:
            if not linear:
                return jnp.zeros_like(first.r[:, -1])
            return _with_gram(future.r, first.r, gram, 2)[:, -1]

        def of_cov() -> Array:
            if not linear:
                return future.squares
            found = _outer_sum(first.r, _with_gram(future.r, first.r, gram, 1))
            return found + future.squares if quadratic else found

        cancelled = per_step.pop("cancelled").any(0) if quadratic else None
        gradients = sums | per_step | self.of_start(of_mean, of_cov)
        return Gradients(gradients), Outcome(done.outcome.log_likelihood, cancelled=cancelled)


def _with_gram(dotted: Matrix, plain: Matrix, gram: IfWanted, times: int) -> Matrix:
    """A dotted term, with the effect that a change of S has through the estimate of d."""
    return dotted if gram is None else dotted + times * la.matmul(plain, gram)


def _outer_sum(a: Matrix, b: Matrix) -> Matrix:
    return la.symmetrize(la.matmul(a, _T(b)))


def _linear(
    stepper: Stepper,
    step: BackStep,
    errors: Matrix,
    past: _Past,
    future: _Future,
    g: Matrix,
    gram: IfWanted,
    done: Pass,
) -> tuple[_Future, _Future, dict]:
    """The future before the update and before the transition, and the means' share of each term."""
    now, rts, a, r, u = (
        step.now,
        step.rts,
        stepper.transition(step.now),
        step.predicted.r,
        step.outputs.u,
    )
    ahead = la.select(step.moves, a.times(past.means), past.means)
    (outputs, transform), gains = stepper.outputs(now), step.record.gains._replace(weighted=errors)
    dotted = through_update(BackwardState(future.r + g, None), outputs.row, gains, transform, False)
    r_dot, u_dot = dotted[0].r, dotted[1].u
    r_both, u_both = _with_gram(r_dot, r, gram, 2), _with_gram(u_dot, u, gram, 2)
    means = moment = None
    back = a.transposed()
    if rts is not None and rts.gain is None:
        assert step.record.previous is not None
        cov = stepper.form.matrix(step.record.previous.cov)
        means = past.means + la.matmul(cov, back.times(r_dot))
    elif rts is not None:
        means = past.means + la.matmul(rts.residual_cross_cov, r_dot)
        means += la.matmul(rts.gain, future.means - ahead)
    if future.moment is not None:
        record, information = step.record, done.last.information
        assert record.previous is not None and record.basis is not None and information is not None
        source = g + la.matmul(_T(now.observation), u_both)
        moment = future.moment + la.matmul(source, _T(_finite(step.weights[:-1])))
        # The identity that this restores holds only if no earlier state has a cotangent.
        unseen = record.unseen & (past.means == 0).all((0, 1))[None]
        columns = a.times(record.previous.means[:, :-1])
        moment = rescaling.before_rescaling(moment, columns, record.basis, unseen, information, 0)

    def of_transition() -> Matrix:
        assert rts is not None and means is not None and step.record.previous is not None
        found = la.matmul(r, _T(means))
        if moment is None:
            return found + la.matmul(r_both, _T(step.earlier.means))
        local = la.join([moment, r_both[:, -1:]], 1)
        found = found + la.matmul(local, _T(step.record.previous.means))
        return found + la.matmul(r_both, _T(rts.shift))

    def of_observation() -> Matrix:
        found = la.matmul(u_both, _T(step.later.means)) + la.matmul(u, _T(future.means))
        return jnp.where(now.observed()[:, None], found, 0)

    earlier = future._replace(
        r=back.times(r_dot), means=means, moment=None if moment is None else back.times(moment)
    )
    return (
        future._replace(r=r_dot),
        earlier,
        {
            "transition_offset": lambda: r_both[:, -1],
            "process_cov": lambda: _outer_sum(r, _with_gram(r_dot, r, gram, 1)),
            "transition": of_transition,
            "y": lambda: -u_both[:, -1],
            "observation_offset": lambda: u_both[:, -1],
            "observation_cov": lambda: _outer_sum(u, _with_gram(u_dot, u, gram, 1)),
            "observation": of_observation,
        },
    )


def _quadratic(
    stepper: Stepper, step: BackStep, own: _Update, past: _Past, future: _Future
) -> tuple[dict, dict, dict]:
    """The same for the covariances; the futures come as their changed fields."""
    now, later, predicted, a = step.now, step.later, step.predicted, stepper.transition(step.now)
    back, cov, lag = a.transposed(), cotangent(now, "covs"), cotangent(now, "lag_one_covs")
    filtered = future.squares + la.symmetrize(la.matmul(future.lag, _T(later.z)))
    if cov is not None:
        filtered = filtered + Transition(later.z).sandwich(la.symmetrize(cov))
    squares = Transition(own.kept).sandwich(filtered)
    carried = a.times(past.cov)

    def at_transition(with_state: bool) -> Matrix:
        across = None if lag is None else _product(predicted.z, lag, past.cov)
        shock = la.identity(len(squares), squares), -_T(back.times(predicted.n))
        right = (_T(carried), _T(step.earlier.z)) if with_state else shock
        return _bilinear((squares, across, past.squares), shock, right)

    def at_outputs(with_state: bool) -> Matrix:
        across = None if lag is None else _product(later.z, lag, _T(carried))
        noise = -own.gain, _product(own.gain, later.n, _T(own.kept)) - own.seen
        right = (own.cov, _T(predicted.z)) if with_state else noise
        earlier = la.select(step.moves, a.sandwich(past.squares), past.squares)
        return _bilinear((filtered, across, earlier), noise, right)

    none = jnp.zeros_like(squares)
    waiting = none if lag is None else back.times(la.matmul(predicted.z, lag))
    no_output = jnp.zeros_like(own.gain[:, 0])
    return (
        {"squares": squares, "lag": none},
        {"squares": back.sandwich(squares), "lag": waiting},
        {
            "process_cov": lambda: la.symmetrize(at_transition(False)),
            "transition": lambda: 2 * at_transition(True),
            "observation_cov": lambda: la.symmetrize(at_outputs(False)),
            "observation": lambda: 2 * at_outputs(True),
            "transition_offset": lambda: none[0],
            "observation_offset": lambda: no_output,
            "y": lambda: no_output,
        },
    )
