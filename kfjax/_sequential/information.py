"""The information form: start from a precision matrix, and read precisions back.

The filter itself is the usual one. Directions of zero precision are its diffuse part, so
neither A nor R has to be inverted.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.factors import decorrelate
from kfjax._algebra.products import Matrix
from kfjax._algebra.rounding import inverse_where, long_cancellation, root
from kfjax._kernels.diffuse.directions import mark_infinite
from kfjax._kernels.diffuse.start_scale import with_diffuse
from kfjax._kernels.filtering import equations, guards
from kfjax._kernels.filtering.forms import Form
from kfjax._kernels.filtering.forward import forward_pass
from kfjax._kernels.filtering.state import State
from kfjax._kernels.filtering.stepper import Step, Stepper
from kfjax._kernels.kernel import Answer, Kernel
from kfjax._kernels.system import Moments, Plan, System
from kfjax._model.errors import renamed
from kfjax._model.gaussian import Gaussian
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.starts import Before, Diffuse, Laws
from kfjax._model.status import HasStatus
from kfjax._model.terms import ArrayLike, TermLike
from kfjax._verbs.call import FormName, run
from kfjax._verbs.execution import Reply
from kfjax._verbs.inference import filter_size


class InformationResult(eqx.Module, HasStatus):
    """What `information_filter` returns. Leading axes are the batch.

    Attributes:
        predicted: As in `FilterResult`.
        filtered: As in `FilterResult`.
        predicted_precision: The inverse of `predicted.cov`, (..., T, n, n): zero along
            directions that are still diffuse, and infinite where the state is known exactly.
        filtered_precision: The same for `filtered.cov`.
        log_likelihood: One number per series; the diffuse one if the start is singular.
        status: A `Status` code per series; `message` has it in words.
    """

    predicted: Gaussian
    filtered: Gaussian
    predicted_precision: Float[Array, "..."]
    filtered_precision: Float[Array, "..."]
    log_likelihood: Float[Array, "..."]
    status: Int[Array, "..."]


def _precision(form: Form, state: State, count: int) -> Matrix:
    """The precision of the first `count` states, by conditioning on each in turn.

    Each gives an innovation of variance F, which is the state times some loadings l. The precision
    is the sum of l l' / F.
    """
    scale = lax.stop_gradient(form.variances(state.cov))
    size, lanes = scale.shape

    def take(carry: tuple[State, Matrix, Matrix, Matrix], j: Array) -> tuple[tuple, None]:
        state, gains, precision, exact = carry
        output = guards.exact_output(form, j, jnp.ones(1, bool), scale)
        done = equations.update_one(form, state, output, -1, True)
        taken, loading = done.marginal or done.gains, output.row[:count] - la.row(gains, j)
        square = la.outer(loading, loading)
        return (
            done.state,
            gains + la.outer(taken.gain, loading),
            precision + square * taken.precision[None, None],
            exact + jnp.where((done.gains.precision == 0)[None, None], square, 0),
        ), None

    gains = jnp.zeros((size, count, lanes), scale.dtype)
    start = (state, gains, gains[:count], gains[:count])
    *_, precision, exact = loops.scan(take, start, jnp.arange(count, dtype=jnp.int32))[0]
    sizes = root(la.diagonal(exact))
    infinite = jnp.abs(exact) > long_cancellation(exact) * la.outer(sizes, sizes)
    return mark_infinite(precision, exact, infinite)


@dataclasses.dataclass(frozen=True)
class _Precisions(Kernel):
    """The predicted and the filtered law at each step, then the precision of each."""

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper, count = Stepper(system, plan, running=True), len(system.mean) - system.noise_states

        def laws(step: Step) -> tuple[list[Moments], list[Matrix]]:
            states = step.predicted, step.filtered
            moments = list(map(stepper.moments, states))
            return moments, [_precision(stepper.form, x, count) for x in states]

        done = forward_pass(stepper, laws)
        return done.results, done.outcome


def _inverted_start(system: System, states: int) -> System:
    """The system whose start has the precision that stands in `cov`."""
    transform, precisions = decorrelate(jnp.moveaxis(system.cov[:, :states, :states], 0, -1))
    directions = la.transpose(transform)
    variances = inverse_where(precisions != 0, precisions)
    cov = la.symmetrize(la.matmul(directions * variances[None], transform))
    flat = la.pad(jnp.where((precisions == 0)[None], directions, 0), system.noise_states)
    system = system.replace(cov=system.cov.at[:, :states, :states].set(jnp.moveaxis(cov, -1, 0)))
    return with_diffuse(system, jnp.moveaxis(flat, -1, 0))


@dataclasses.dataclass(frozen=True)
class _InformationFilter:
    from_precision: bool

    def __call__(self, problem: Problem) -> Reply[InformationResult]:
        system = problem.system
        system = _inverted_start(system, problem.states) if self.from_precision else system
        (laws, precisions), *rest, fault = problem.solve(_Precisions(), system)
        predicted, filtered = (Gaussian(*law) for law in laws)
        return InformationResult(predicted, filtered, *problem.voided(precisions), *rest), fault


def _start_with(initial: Laws | Before, precision: TermLike) -> Gaussian | Before:
    if isinstance(initial, Before):
        return Before(_start_with(initial.law, precision))  # type: ignore[arg-type]
    if not isinstance(initial, Gaussian | Diffuse):
        raise ValueError(
            "With precision=, the model's initial only gives the mean, so it must be one "
            "kf.Gaussian, or kf.Diffuse() for a mean of zero."
        )
    return Gaussian(initial.mean if isinstance(initial, Gaussian) else 0.0, precision)


def information_filter(
    model: AnyModel,
    y: ArrayLike,
    *,
    precision: TermLike | None = None,
    inputs: ArrayLike | None = None,
    form: FormName = "auto",
) -> InformationResult:
    """Filter, and give precisions (inverse covariances) too.

    Other arguments are as for `log_likelihood`.

    Args:
        precision: The precision of the start, in place of the covariance of the model's
            `initial`: shape (..., n, n), a `Diagonal` or a scalar. It may be singular or zero.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=0.0, observation=1.0, observation_cov=0.5,
        ...     initial=kf.Diffuse(),
        ... )
        >>> result = kf.information_filter(model, [1.0, 2.0, 6.0], precision=0.0)
        >>> result.predicted_precision[:, 0, 0].round(3).tolist()
        [0.0, 2.0, 4.0]
    """
    names = {}
    if precision is not None:
        terms = Model.of(model).linear_terms("kf.information_filter with precision=")
        terms = dataclasses.replace(terms, initial=_start_with(terms.initial, precision))
        model, names = terms, {"initial__cov": "precision"}
    with renamed(**names):
        verb = _InformationFilter(precision is not None)
        return run(
            "information_filter", verb, model, y, inputs, form, kept=lambda x: 2 * filter_size(x)
        )
