"""The log-likelihood, the filter and the smoother."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from kfjax._batch import memory
from kfjax._batch.blocks import is_on_one_device
from kfjax._kernels.filtering.forward import Filter
from kfjax._kernels.filtering.likelihood import LogLikelihood
from kfjax._kernels.non_gaussian.filters import CountFilter, RobustFilter
from kfjax._kernels.non_gaussian.mode import with_family
from kfjax._kernels.shortcuts.differenced import DifferencedLikelihood
from kfjax._kernels.shortcuts.reduced_form import ReducedForm, has_inner_gaps
from kfjax._kernels.shortcuts.shared_model import LEAST_BATCH
from kfjax._kernels.smoothing.smoother import Smoother
from kfjax._kernels.system import Plan
from kfjax._model.builders import over_batch
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Approximate
from kfjax._model.non_gaussian.predictive import Predictive
from kfjax._model.problem import Problem, Solution
from kfjax._model.protocol import AnyModel
from kfjax._model.shapes import Layout
from kfjax._model.status import HasStatus
from kfjax._model.terms import ArrayLike
from kfjax._programs.program import is_traced
from kfjax._verbs.call import Call, FormName, check, execute, noting_direct_noise
from kfjax._verbs.execution import Batched, Reply, Verb
from kfjax._verbs.sharing import quick_plan

_PASSES_IF_SHARED = 0.05  # the covariances are most of the filter's work
# Compiling a model's ARIMA form takes about as long as this many multiplications without it.
_WORTH_A_FORM, _FEW_STATES, _USUAL_REPEATS = 1e10, 3, 1000


class FilterResult(eqx.Module, HasStatus):
    """What `filter` returns. Leading axes are the batch.

    Attributes:
        predicted: Entry t is x_t given y before t; mean (..., T, n).
        filtered: Entry t is x_t given y up to t.
        innovation: Its mean, (..., T, m), is y_t less its prediction, NaN where y_t is
            missing; its covariance is that of the prediction error.
        log_likelihood: One number per series.
        status: A `Status` code per series; `message` has it in words.
    """

    predicted: Gaussian
    filtered: Gaussian
    innovation: Gaussian
    log_likelihood: Float[Array, "..."]
    status: Int[Array, "..."]


class SmoothResult(eqx.Module, HasStatus):
    """What `smooth` returns. Leading axes are the batch.

    Attributes:
        smoothed: Entry t is x_t given all of y; mean (..., T, n).
        lag_one_cov: Entry t is Cov(x_{t+1}, x_t) given all of y; (..., T - 1, n, n).
        log_likelihood: One number per series.
        status: A `Status` code per series; `message` has it in words.
    """

    smoothed: Gaussian
    lag_one_cov: Float[Array, "..."]
    log_likelihood: Float[Array, "..."]
    status: Int[Array, "..."]


def _shared_model_plan(call: Call) -> Plan | None:
    """If many series have one model and, to judge by the first few, no gaps."""
    layout, on_cpu = call.layout, memory.device_capacity() is None
    if not (on_cpu and layout.one_model and call.model.is_linear and layout.size >= LEAST_BATCH):
        return None
    if np.isnan(np.asarray(call.y).reshape(layout.size, -1)[:LEAST_BATCH]).any():
        return None
    return dataclasses.replace(call.plan, shortcut="alone", same_gaps=True)


def _executed(
    verb: Verb,
    call: Call,
    timed: tuple[str, ...],
    quick: Callable[[Call], Plan | None] = lambda call: None,
) -> PyTree:
    """A direct call compiles the plain kernel only if it has no quick way, or that fails."""
    run = functools.partial(execute, verb, timed=timed, approximate=Approximate.NOISE)
    if not is_on_one_device((call.description, call.y, call.inputs)):
        return run(call)
    call = noting_direct_noise(call)
    plan = dataclasses.replace(call.plan, shortcut="alone") if call.plan.parallel else quick(call)
    if plan is not None:
        found = run(call._replace(plan=plan), passes=_PASSES_IF_SHARED if plan.same_gaps else 1)
        if np.isfinite(np.asarray(getattr(found, "log_likelihood", found))).all():
            return found
    return run(call._replace(plan=dataclasses.replace(call.plan, shortcut="never")))


def _log_likelihood(problem: Problem) -> Reply[Array]:
    found = problem.solve(LogLikelihood())
    return found.log_likelihood, found.fault


@dataclasses.dataclass(frozen=True)
class _ByDifferences:
    form: ReducedForm

    def __call__(self, problem: Problem, arrays: dict[str, Array]) -> Reply[Array]:
        found = problem.solve(DifferencedLikelihood(self.form), problem.system.replace(**arrays))
        return found.log_likelihood, found.fault


def _repaying_form(call: Call, repeats: float) -> ReducedForm | None:
    """The model's ARIMA form, if the call is traced and that many runs repay compiling it too."""
    layout, form = call.layout, call.model.hooks._traits.reduced
    if form is None or not is_traced((call.description, call.y)) or call.plan.parallel:
        return None
    if jax.default_backend() != "cpu" or jax.export.is_symbolic_dim(layout.size):
        return None
    fits = layout.outputs == 1 and layout.length > form.diffuse and layout.states > _FEW_STATES
    if not (fits and repeats * layout.size * layout.work >= _WORTH_A_FORM):
        return None
    is_known = not isinstance(call.y, jax.core.Tracer)
    return (
        None
        if is_known and has_inner_gaps(np.asarray(call.y).reshape(-1, layout.length, 1)).any()
        else form
    )


def likelihood_of(call: Call, repeats: float) -> Array:
    """Of a checked call. If it is traced, it is expected to be run about that many times."""
    if (form := _repaying_form(call, repeats)) is None:
        return _executed(_log_likelihood, call, (), _shared_model_plan)
    arrays = over_batch(lambda one: one._reduced_arrays(), call.model.source, call.model.batches)
    return execute(_ByDifferences(form), call, extras={"arrays": Batched(*arrays)})


def log_likelihood(
    model: AnyModel,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    form: FormName = "auto",
    parallel: bool = False,
) -> Float[Array, "..."]:
    """The exact log-likelihood of each series, in memory that does not grow with T.

    It is the sum of -(log(2 pi) + log F + v^2 / F) / 2 over the observed values, with v
    a prediction error and F its variance; under a diffuse start, the diffuse likelihood
    of Durbin and Koopman. A series that fails gives NaN or minus infinity, and a zero
    gradient; `filter` gives the reason. For a nonlinear or non-Gaussian model it is approximate.

    Args:
        model: A `StateSpaceModel`, a module that builds one, a `NonlinearModel`, or a
            `FitResult` for its model.
        y: Data of shape (..., T, m), or (T,) when m = 1. NaN marks a missing entry.
        inputs: u, shape (..., T, k), for a model with `control` or `feedthrough`.
        form: "joseph", "sqrt", or "auto": Joseph, but for float32 or a vast prior.
        parallel: Scan over time in logarithmic depth, for long series on a GPU. It gives
            the same results, but its memory grows with T and derivatives stay sequential.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=1.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Gaussian(0.0, 1.0),
        ... )
        >>> round(float(kf.log_likelihood(model, [0.5, np.nan, 1.5])), 4)
        -3.0965
    """
    call = check("log_likelihood", model, y, inputs, form, parallel=parallel)
    value = likelihood_of(call, _USUAL_REPEATS)
    is_readable = not isinstance(value, jax.core.Tracer) and value.is_fully_addressable
    if is_readable and (failed := np.count_nonzero(~np.isfinite(np.asarray(value)))):
        warnings.warn(
            f"The log-likelihood of {failed} of {value.size} series is not finite. "
            "kf.filter(model, y).message gives the reason.",
            RuntimeWarning,
            stacklevel=2,
        )
    return value


def filter_size(layout: Layout) -> int:
    """How many numbers a `FilterResult` holds for one series."""
    n, m = layout.states, layout.outputs
    return layout.length * (2 * n * (n + 1) + m * (m + 1))


def prediction_errors(y: Array, predicted: Array) -> Array:
    """y less its prediction; NaN at gaps, with finite derivatives."""
    gaps = jnp.isnan(y)
    return jnp.where(gaps, y, jnp.where(gaps, 0, y) - predicted)


def filter_result(problem: Problem, found: Solution) -> FilterResult:
    """The result for a solution whose results are `Laws`."""
    predicted, filtered, outputs = found.results
    innovation = Gaussian(prediction_errors(problem.system.y, outputs.mean), outputs.cov)
    return FilterResult(Gaussian(*predicted), Gaussian(*filtered), innovation, *found[1:3])


def _filter(problem: Problem) -> Reply[FilterResult]:
    if problem.family is None or problem.matched is None:
        found = problem.solve(Filter())
        return filter_result(problem, found), found.fault
    # The Laplace step has used all the data, so it gives only the likelihood. A filtered law must
    # not depend on later rows, and so has a kernel of its own.
    system, family = problem.matched.system, problem.matched.family
    value = problem.solve(LogLikelihood()).log_likelihood
    kernel = (CountFilter if family.is_count else RobustFilter)(jax.tree.structure(family))
    laws, _, status, fault = problem.solve(kernel, with_family(system, family))
    predicted, filtered, signal = (Gaussian(*law) for law in problem.voided(laws))
    outputs = Predictive(signal, problem.family)
    innovation = Gaussian(prediction_errors(problem.original.y, outputs.mean), outputs.cov)
    return FilterResult(predicted, filtered, innovation, value, status), fault


def filter(
    model: AnyModel,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    form: FormName = "auto",
    parallel: bool = False,
) -> FilterResult:
    """The law of each state given the data so far.

    Arguments are as for `log_likelihood`.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=0.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Diffuse(),
        ... )
        >>> kf.filter(model, [1.0, 2.0, 6.0]).filtered.mean[:, 0].round(3).tolist()
        [1.0, 1.5, 3.0]
    """
    call = check("filter", model, y, inputs, form, parallel=parallel, kept=filter_size)
    return _executed(_filter, call, ("predicted", "filtered", "innovation"))


def _smooth(problem: Problem) -> Reply[SmoothResult]:
    found, log_likelihood, status, fault = problem.solve(Smoother())
    return SmoothResult(Gaussian(*found.law), found.lag_one_cov, log_likelihood, status), fault


def smoother_size(layout: Layout) -> int:
    """How many numbers the smoother gives for one series."""
    return layout.length * layout.states * (2 * layout.states + 1)


def smooth(
    model: AnyModel,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    form: FormName = "auto",
    parallel: bool = False,
) -> SmoothResult:
    """The law of each state given all the data (the Rauch-Tung-Striebel moments).

    Arguments are as for `log_likelihood`.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=1.0, observation=1.0, observation_cov=0.0,
        ...     initial=kf.Diffuse(),
        ... )
        >>> kf.smooth(model, [1.0, np.nan, 5.0]).smoothed.mean[:, 0].round(3).tolist()
        [1.0, 3.0, 5.0]
    """
    call = check(
        "smooth", model, y, inputs, form, parallel=parallel, smooths=True, kept=smoother_size
    )
    return _executed(_smooth, call, ("smoothed", "lag_one_cov"), lambda call: quick_plan(call, 1))
