"""`fit`: check the call, run a step rule over the batch, and wrap the result."""

import dataclasses
import functools
import types
import warnings

import jax
import numpy as np
from jaxtyping import Array

from kfjax._batch.blocks import is_on_one_device
from kfjax._learning import launch
from kfjax._learning.derivatives import implicit
from kfjax._learning.em.component_em import ComponentEM
from kfjax._learning.em.rule import EM
from kfjax._learning.gradient import Gradient
from kfjax._learning.parameters.grouping import Grouping, read_model
from kfjax._learning.result import FitResult, fit_result, resumed
from kfjax._learning.schedule import stages_of
from kfjax._model.faults import raise_if_general
from kfjax._model.protocol import AnyModel
from kfjax._model.status import Status
from kfjax._model.terms import ArrayLike
from kfjax._programs.progress import ProgressBar, Show
from kfjax._verbs.arguments import positive_count
from kfjax._verbs.call import Call, FormName, check
from kfjax._verbs.nans import raise_at_nan

_EXCLUDED = (*range(Status.NON_FINITE_MODEL, Status.IMPOSSIBLE_DATA), Status.NOT_COUNTS)


def warn_of_excluded(status: Array) -> None:
    """Say when a shared fit went on without some of its series."""
    codes = np.asarray(status).ravel()
    left_out = codes[np.isin(codes, _EXCLUDED)]
    if 0 < len(left_out) < len(codes):
        warnings.warn(
            f"{len(left_out)} of {len(codes)} series were left out of the shared fit; see its "
            f"status. The first: {Status(left_out[0]).message}",
            RuntimeWarning,
            stacklevel=3,
        )


def _refuse_constant_outputs(call: Call, grouping: Grouping) -> None:
    """One among a dynamical system's many, such as a silent neuron, would stall the whole fit."""
    blueprint = grouping.blueprint
    noise = blueprint.learned_terms.get("observation_cov")
    if not (blueprint.is_module and blueprint.traits.dynamics and noise and noise.free.all()):
        return
    if isinstance(call.y, jax.core.Tracer) or not (noise.shared or grouping.size == 1):
        return
    y = np.asarray(call.y).reshape(-1, call.layout.outputs)
    if len(constant := np.flatnonzero(np.fmin.reduce(y) == np.fmax.reduce(y))):
        raise ValueError(
            f"The outputs {constant.tolist()} never vary, so their noise would go to zero and the "
            "likelihood has no maximum. Drop them, or write NaN in them."
        )


def fit(
    model: AnyModel,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    form: FormName = "auto",
    method: Gradient | EM = Gradient(),  # noqa: B008 (immutable)
    pool: bool = False,
    max_steps: int | None = None,
    tol: float | None = None,
    history: bool = False,
    starts: int = 1,
    progress: Show = None,
) -> FitResult:
    """Learn the terms marked `Free` by maximum likelihood.

    Each series stops on its own, keeps its best iterate and gets a status.

    The estimates and the log-likelihood are differentiable in the data, in the model's fixed
    terms and in whatever `log_prior` closes over, by the implicit function theorem. An estimate
    on a bound has derivative zero, and so have those of a series that did not converge.

    Args:
        model: A `StateSpaceModel`, or an equinox module whose `build()` returns one. A
            module with no `Free` learns all of its floating-point arrays. A `FitResult`
            learns the same terms again, from its estimates.
        y: Data of shape (..., T, m); each series gets its own estimates.
        inputs: u, shape (..., T, k).
        form: As for `log_likelihood`.
        method: `Gradient` or `EM`.
        pool: Learn one model for all the series.
        max_steps: By default 500 for `Gradient()`, and 2,000 otherwise.
        tol: Stop when the log-likelihood per observed value has less than this to gain.
            Zero runs exactly `max_steps` steps. The default is near rounding error.
        history: Keep the log-likelihood at each step.
        starts: Fit from this many starts and keep each series' best, for likelihoods with
            several peaks. The others are scattered around values drawn from the data.
        progress: Show a progress bar; by default, on a terminal after one second. Or a
            function to call with (done, total) in its place.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=0.0, observation=1.0, observation_cov=kf.Free(1.0),
        ...     initial=kf.Diffuse(),
        ... )
        >>> result = kf.fit(model, [1.0, 2.0, 6.0])  # the sample variance
        >>> round(float(result.params["observation_cov"]), 3), bool(result.converged)
        (7.0, True)
    """
    if not isinstance(method, Gradient | EM):
        raise TypeError(
            "method must be kf.Gradient(), kf.Gradient(an optax optimiser) or kf.EM(); "
            f"got {method!r}."
        )
    last_rule = method.finish or method if isinstance(method, EM) else method
    max_steps = last_rule.default_steps if max_steps is None else max_steps
    max_steps = positive_count(max_steps, "max_steps", least=0)
    kept_steps = max_steps + 1 if history else 0
    starts = positive_count(starts, "starts")
    model = resumed(model) if isinstance(model, FitResult) else model
    call = check("fit", model, y, inputs, form, kept=lambda layout: kept_steps)
    tol = last_rule.default_tol(call.layout.dtype) if tol is None else tol
    if not isinstance(tol, jax.core.Tracer):
        tol = float(tol)
        if not tol >= 0:
            raise ValueError(f"tol must be at least zero; got {tol}.")
    grouping, data = read_model(call, pool)
    if isinstance(method, EM) and call.model.hooks._has_component_em:
        method = ComponentEM(accelerate=method.accelerate, finish=method.finish)
    method.check(call.model, grouping.blueprint)
    _refuse_constant_outputs(call, grouping)

    given = implicit.given_to(grouping, data, getattr(last_rule, "log_prior", None))
    (data, log_prior), tol = implicit.without_derivatives((given, tol))
    if implicit.has_tracers(given.log_prior) and isinstance(last_rule, Gradient):
        # A rule is hashed, which the prior's arrays cannot be.
        still = dataclasses.replace(last_rule, log_prior=functools.partial(log_prior))
        method = dataclasses.replace(method, finish=still) if isinstance(method, EM) else still

    stages = stages_of(method, max_steps, may_converge=not (isinstance(tol, float) and tol == 0))
    options = launch.Options(stages, starts, kept_steps, bool(pool))
    if is_on_one_device((data, log_prior, tol)):
        by_steps = grouping.joint or grouping.size == 1
        total, unit = (max_steps, "steps") if by_steps else (grouping.size, "series")
        with ProgressBar(total, unit, progress) as bar:
            fields, fault = launch.direct(call, grouping, options, data, tol, bar)
    else:
        fields, fault = launch.traced(grouping, options, data, tol)

    if jax.debug_nans.value:
        start = call.description, call.y, call.inputs
        raise_at_nan(types.SimpleNamespace(**fields), fault, start, call.layout, call.plan)
    with call.model.explaining():
        raise_if_general(fault)
    if grouping.joint and not isinstance(fault, jax.core.Tracer):
        warn_of_excluded(fields["status"])
    if implicit.has_tracers(given):
        found = implicit.Found(fields["params"], fields["log_likelihood"])
        found = implicit.with_derivatives(given, found, fields["status"], grouping=grouping)
        fields = fields | found._asdict()
    return fit_result(model, grouping.blueprint.parameters, grouping.batch, fields)
