"""The reverse pass of the filter, and so of a forecast.

The terms are those of `System`. A step predicts N(a, P), sees all its outputs at once with the
innovation v, its covariance F and the gain K, and filters to N(a+, P+). Let g and G be the
cotangents of a+ and P+, later steps included, and sym(X) = (X + X') / 2. With L = I - K C,
u = F^-1 v and c = C' u, going back through the update gives

    to a:  L' g        to P:  L' G L + sym(L' g c')        to y:  K' g
    to R:  K' G K - sym(K' g u')                           to C:  u g' P+ - K' g a+' - 2 K' G P+

With g and G now those of the prediction, and N(a, P) the law before it, the transition gives

    to b:  g           to Q:  G                            to A:  g a' + 2 G A P.

Nothing is inverted.

Over a diffuse start g has a column for each of the state's means, and the results depend on the
Gram matrix S of the regression in `diffuse/augmented.py` too. Its cotangent H adds 2 u H to that of
v, and -u H u' to that of F. H is held about the regression's last estimate, lest it cancel.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import IfWanted, Matrix, Vector
from kfjax._algebra.transitions import Transition
from kfjax._kernels import sweeps, time_loop
from kfjax._kernels.derivatives.gradients import (
    Arrays,
    Formulas,
    GradientKernel,
    Gradients,
    JointUpdate,
    cotangent,
    gram_cotangent,
    lengths_that_count,
)
from kfjax._kernels.diffuse import augmented, exact_start, rescaling
from kfjax._kernels.diffuse.augmented import Estimate
from kfjax._kernels.filtering.equations import Gains
from kfjax._kernels.filtering.forward import Totals, outcome_of
from kfjax._kernels.filtering.state import State, mixed, plus_mean
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Answer, Outcome
from kfjax._kernels.system import Lengths, Plan, System


class _Cotangent(NamedTuple):
    """Of the filter's state."""

    means: Matrix  # g
    cov: Matrix  # G
    gram: IfWanted = None  # H, for d less `centre`
    centre: IfWanted = None


class _Law(NamedTuple):
    """What is recorded of a state."""

    means: Matrix
    cov: IfWanted
    estimate: Estimate | None


class _Record(NamedTuple):
    previous: _Law
    predicted: _Law | None
    filtered: _Law
    gains: Gains
    basis: IfWanted
    unseen: IfWanted


def _shifted(matrix: Matrix, shift: Vector) -> Matrix:
    """[[I, shift], [0, 1]] times a matrix."""
    return matrix + la.outer(la.pad(shift, 1), matrix[-1])


def _through_law(to: _Cotangent, law: _Law, mean: IfWanted, cov: IfWanted) -> _Cotangent:
    """Add the cotangents of the mean a + U e and the covariance P + U K K' U'."""
    if cov is not None:
        to = to._replace(cov=to.cov + la.symmetrize(cov))
    if law.estimate is None or (mean is None and cov is None):
        return to._replace(means=plus_mean(to.means, mean))
    weights, flat = law.estimate[:2]
    loadings = la.matmul(law.means, weights)
    pulled = jnp.zeros_like(loadings)
    if cov is not None:
        pulled = la.pad(la.matmul(cov + la.transpose(cov), loadings[:, :-1]), 0, 1)
    pulled = plus_mean(pulled, mean)
    of_means = la.matmul(pulled, la.transpose(weights))
    centred = _shifted(weights, -to.centre)
    gram = la.matmul(centred, la.matmul(gram_cotangent(loadings, pulled), la.transpose(centred)))
    # The least-norm estimate also turns with the directions that are still unknown.
    factor = weights[:-1, :-1]
    turning = la.matmul(la.transpose(la.matmul(law.means[:, :-1], flat)), of_means[:, :-1])
    turning = la.matmul(flat, la.matmul(turning, la.gram(factor)))
    gram = la.pad(la.symmetrize(turning), 1, 1) - gram
    return to._replace(means=to.means + of_means, gram=to.gram + gram)


@dataclasses.dataclass(frozen=True)
class FilterPullback(GradientKernel):
    """The gradients, given per-step extras that are the cotangents of `Laws`' fields.

    With `pause`, each series stands still from its last observation until that step.
    """

    pause: int | None = None
    # It multiplies by covariances, which under a wide prior cancels float32's digits.
    needs_float64 = True

    def __call__(self, system: System, plan: Plan) -> Answer:
        wanted, given = self.wanted, {name.split(".")[0] for name in system.extras}
        reads_cov = bool(wanted & {"transition", "observation"})
        exact = exact_start.serves_gradient(system, wanted)
        stepper = Stepper(system, plan, running=True, exact=exact)
        form, counted = stepper.form, lengths_that_count(system, plan)

        def lengths(t: Array) -> Lengths:
            if self.pause is None or seen is None:
                return counted
            observed = jnp.maximum(seen, 1)
            return jnp.where(t < self.pause, jnp.minimum(observed, counted), counted)

        def law(state: State, with_cov: bool) -> _Law:
            estimate = None if state.information is None else state.information.estimate
            return _Law(state.means, form.matrix(state.cov) if with_cov else None, estimate)

        def forward(state: State, totals: Totals, t: Array, now: System) -> tuple:
            done, information = stepper.step(state, t, now, lengths(t)), state.information
            reports = given & {"predicted", "outputs"}
            record = _Record(
                law(state, "transition" in wanted)._replace(estimate=None),
                law(done.predicted, reads_cov and "outputs" in given) if reports else None,
                law(done.filtered, "observation" in wanted),
                done.gains,
                done.basis,
                None if information is None else information.squares == 0,
            )
            return done.filtered, totals.add(done.log_density), None, record

        def backward(
            carry: tuple[_Cotangent, Arrays], t: Array, now: System, record: _Record
        ) -> tuple:
            moves = system.moving(t, lengths(t))
            predicted, formulas = _through_update(stepper, carry[0], now, record)
            earlier, more = _through_transition(stepper, predicted, now, record, last)
            sums, per_step = self.add_step(carry[1], formulas | more, now, moves)
            return (la.select(moves, earlier, predicted), sums), per_step

        def augment(carry: tuple[_Cotangent, Arrays]) -> tuple[_Cotangent, Arrays]:
            state, late = tape.before_collapse or last, carry[0]
            assert state.information is not None
            weights = state.information.estimate.weights
            means, gram = jnp.zeros_like(state.means), jnp.zeros_like(weights)
            empty = _Cotangent(means, jnp.zeros_like(late.cov), gram, weights[:-1, -1])
            if tape.factor is None:
                return empty, carry[1]
            return _through_law(empty, law(state, False), late.means[:, 0], late.cov), carry[1]

        seen = None if self.pause is None else time_loop.observed_lengths(system, plan)
        start = stepper.start(), Totals.zero(system)
        last, totals, _, tape = sweeps.forward(forward, *start, stepper, counted)
        nothing = _Cotangent(
            jnp.zeros_like(last.means[:, -1:]), jnp.zeros_like(form.matrix(last.cov))
        )
        (first, sums), per_step = sweeps.backward(
            backward, (nothing, self.no_sums(system)), augment, tape, stepper
        )
        gradients = sums | per_step | self.of_start(lambda: first.means[:, -1], lambda: first.cov)
        return Gradients(gradients), Outcome(outcome_of(stepper, last, totals).log_likelihood)


def _through_update(
    stepper: Stepper, later: _Cotangent, now: System, record: _Record
) -> tuple[_Cotangent, Formulas]:
    """The cotangent of the predicted state, and the gradients in the outputs' terms."""

    def given(name: str) -> tuple[IfWanted, IfWanted]:
        return cotangent(now, f"{name}.mean"), cotangent(now, f"{name}.cov")

    filtered, c, back = record.filtered, now.observation, la.transpose(now.observation)
    g, big_g, gram, centre = later = _through_law(later, filtered, *given("filtered"))
    kept, gain, u, _ = JointUpdate.of(stepper, now, record.gains, False)
    of_errors, gain_g = la.matmul(gain, g), la.matmul(gain, big_g)
    of_noise = la.matmul(gain_g, la.transpose(gain)) - la.matmul(of_errors, la.transpose(u))
    means = la.matmul(kept, g)
    cov = Transition(kept).sandwich(big_g)
    cov = cov + la.symmetrize(la.matmul(means, la.transpose(la.matmul(back, u))))
    if gram is not None:
        centred = plus_mean(u, la.matvec(u[:, :-1], centre))
        pulled = la.matmul(centred, gram)
        of_variance = la.matmul(pulled, la.transpose(centred))
        pulled = 2 * la.transpose(_shifted(la.transpose(pulled), centre))
        of_errors, means = of_errors + pulled, means - la.matmul(back, pulled)
        of_noise, cov = of_noise - of_variance, cov - Transition(back).sandwich(of_variance)
    predicted = later._replace(means=means, cov=cov)

    def of_observation() -> Matrix:
        through_cov = la.matmul(u, la.transpose(g)) - 2 * gain_g
        found = la.matmul(through_cov, filtered.cov) - la.matmul(
            of_errors, la.transpose(filtered.means)
        )
        if mean is not None or variance is not None:
            assert record.predicted is not None
            estimate, loadings = record.predicted.estimate, record.predicted.means
            loadings = loadings if estimate is None else la.matmul(loadings, estimate.weights)
            moments = mixed(loadings, record.predicted.cov)
            found += 0 if mean is None else la.outer(mean, moments.mean)
            found += 0 if variance is None else 2 * la.matmul(variance, la.matmul(c, moments.cov))
        return found

    (mean, variance), (of_mean, of_cov) = given("outputs"), given("predicted")
    if mean is not None:
        of_mean = la.matvec(back, mean) + (0 if of_mean is None else of_mean)
    if variance is not None:
        variance = la.symmetrize(variance)
        of_cov = Transition(back).sandwich(variance) + (0 if of_cov is None else of_cov)
    if record.predicted is not None:
        predicted = _through_law(predicted, record.predicted, of_mean, of_cov)
    return predicted, {
        "y": lambda: of_errors[:, -1],
        "observation_offset": lambda: (0 if mean is None else mean) - of_errors[:, -1],
        "observation": of_observation,
        "observation_cov": lambda: la.symmetrize(of_noise) + (0 if variance is None else variance),
    }


def _through_transition(
    stepper: Stepper, later: _Cotangent, now: System, record: _Record, last: State
) -> tuple[_Cotangent, Formulas]:
    """The cotangent of the step before's filtered state, and the gradients in A, Q and b."""
    (g, big_g, gram, centre), previous, transition = later, record.previous, stepper.transition(now)
    if record.basis is not None and last.information is not None:
        columns = transition.times(previous.means[:, :-1])
        of_columns = rescaling.before_rescaling(
            g[:, :-1], columns, record.basis, record.unseen, last.information, 0
        )
        g = la.join([of_columns, g[:, -1:]], 1)
        # Far back the estimate of an unseen column may overflow, and nothing needs it.
        moved = jnp.where(record.unseen, centre, 0)
        gram, centre = _shifted(la.transpose(_shifted(gram, moved)), moved), centre - moved
        basis = la.pad(record.basis, 1, 1) + augmented.corner(len(gram)).astype(gram.dtype)
        gram = jnp.nan_to_num(Transition(basis).sandwich(gram), posinf=0, neginf=0)

    def of_transition() -> Matrix:
        through_cov = la.matmul(big_g, transition.times(previous.cov))
        return la.matmul(g, la.transpose(previous.means)) + 2 * through_cov

    back = transition.transposed()
    return _Cotangent(back.times(g), back.sandwich(big_g), gram, centre), {
        "transition": of_transition,
        "process_cov": lambda: big_g,
        "transition_offset": lambda: g[:, -1],
    }
