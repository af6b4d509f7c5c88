"""The information form: start from a precision matrix, and read precisions back.

The filter itself is the usual one. Directions of zero precision are its diffuse part, so
neither A nor R has to be inverted.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from kfjax._algebra import products as la
from kfjax._algebra.factors import decorrelate
from kfjax._algebra.products import Matrix
from kfjax._algebra.rounding import inverse_where, long_cancellation, root
from kfjax._batch import transforms
from kfjax._kernels import steps
from kfjax._kernels.diffuse import mark_infinite
from kfjax._kernels.forms import Form
from kfjax._kernels.forward import Step, forward_pass, state_moments, unidentified
from kfjax._kernels.kernel import Kernel, drop_noise_states
from kfjax._kernels.stepper import Stepper
from kfjax._kernels.steps import Outputs, State
from kfjax._kernels.system import Plan, System
from kfjax._model.builders import as_state_space
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Problem
from kfjax._model.starts import Before, Diffuse
from kfjax._model.status import HasStatus
from kfjax._sequential.calls import renamed
from kfjax._verbs.call import FormName, execute, prepare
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

    Each gives an innovation l' x of variance F, and the precision is the sum of l l' / F.
    """
    size, lanes = len(state.mean), form.variances(state.spread).shape[-1]
    zero = jnp.zeros(1, state.mean.dtype)

    def take(carry: Any, j: Array) -> tuple[Any, None]:
        state, scale, gains, precision, exact = carry
        c = (la.positions(size) == j).astype(zero.dtype)
        output = Outputs(c, zero, zero, jnp.ones(1, bool), zero)
        # A noise-free output fills no new column, so the slot lies outside the factor.
        state, scale, taken, _ = steps.condition(form, state, output, scale, -1)
        loading = c[:count] - la.row(gains, j)
        square = la.outer(loading, loading)
        is_known = (taken.gain == 0).all(0)
        return (
            state,
            scale,
            gains + la.outer(taken.gain, loading),
            precision + square * taken.precision[None, None],
            exact + jnp.where(is_known[None, None], square, 0),
        ), None

    gains = jnp.zeros((size, count, lanes), zero.dtype)
    scale = lax.stop_gradient(form.variances(state.spread))
    start = (state, scale, gains, gains[:count], gains[:count])
    *_, precision, exact = lax.scan(take, start, jnp.arange(count, dtype=jnp.int32))[0]
    sizes = root(la.diagonal(exact))
    infinite = jnp.abs(exact) > long_cancellation(exact) * la.outer(sizes, sizes)
    return mark_infinite(precision, exact, infinite)


@dataclasses.dataclass(frozen=True)
class _Precisions(Kernel):
    states: int

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        stepper = Stepper(system, plan)

        def keep(step: Step) -> tuple[dict[str, Any], None]:
            kept: dict[str, Any] = {}
            for name, state in (("predicted", step.predicted), ("filtered", step.filtered)):
                kept[name] = state_moments(stepper.form, state)
                kept[f"{name}_precision"] = _precision(stepper.form, state, self.states)
            return kept, None

        done = forward_pass(stepper, keep)
        return done.results | {
            "log_likelihood": done.log_likelihood,
            "unidentified": unidentified(done.last),
        }


def _inverted_start(system: System, states: int) -> System:
    """The system whose start has the precision that stands in `cov`."""
    transform, precisions = decorrelate(jnp.moveaxis(system.cov[:, :states, :states], 0, -1))
    directions = la.transpose(transform)
    variances = inverse_where(precisions != 0, precisions)
    cov = la.symmetrize(la.matmul(directions * variances[None], transform))
    diffuse = jnp.where((precisions == 0)[None], directions, 0)
    return system.replace(
        cov=system.cov.at[:, :states, :states].set(jnp.moveaxis(cov, -1, 0)),
        diffuse=jnp.moveaxis(la.pad(diffuse, system.cov.shape[1] - states), -1, 0),
    )


@dataclasses.dataclass(frozen=True)
class _InformationFilter:
    from_precision: bool

    def __call__(self, problem: Problem, plan: Plan) -> InformationResult:
        system, n = problem.system, problem.states
        system = _inverted_start(system, n) if self.from_precision else system
        found = drop_noise_states(transforms.run(_Precisions(n), system, plan), n)
        value = problem.voided(found["log_likelihood"])
        invalid = (problem.model_status > 0)[:, None, None, None]
        return InformationResult(
            predicted=Gaussian(*found["predicted"]),
            filtered=Gaussian(*found["filtered"]),
            predicted_precision=jnp.where(invalid, jnp.nan, found["predicted_precision"]),
            filtered_precision=jnp.where(invalid, jnp.nan, found["filtered_precision"]),
            log_likelihood=value,
            status=problem.status(value, found["unidentified"], found["filtered"].cov[:, -1]),
        )


def _start_with(initial: Any, precision: Any) -> Any:
    if isinstance(initial, Before):
        return Before(_start_with(initial.law, precision))
    if not isinstance(initial, Gaussian | Diffuse):
        raise ValueError(
            "With precision=, the model's initial only gives the mean, so it must be one "
            "kf.Gaussian, or kf.Diffuse() for a mean of zero."
        )
    return Gaussian(initial.mean if isinstance(initial, Gaussian) else 0.0, precision)


def information_filter(
    model: Any, y: Any, *, precision: Any = None, inputs: Any = None, form: FormName = "auto"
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
        model, names = as_state_space(model), {"initial__cov": "precision"}
        model = dataclasses.replace(model, initial=_start_with(model.initial, precision))
    with renamed(**names):
        job = prepare("information_filter", model, y, inputs, form, kept=filter_size, running=True)
        verb = _InformationFilter(precision is not None)
        return execute(verb, job, kept=2 * filter_size(job.layout))
