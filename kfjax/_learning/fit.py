"""`fit`: check the call, run a step rule over the batch, and wrap the result."""

import dataclasses
import functools
import time
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._batch import memory, threads
from kfjax._batch.devices import without_typed_sharding
from kfjax._batch.padding import trimmed
from kfjax._batch.threads import Part
from kfjax._learning import implicit, loop, padding, schedule
from kfjax._learning.component_em import ComponentEM
from kfjax._learning.em import EM
from kfjax._learning.gradient import Gradient
from kfjax._learning.loop import Budget, Record
from kfjax._learning.parameters import Data, Grouping, read_model
from kfjax._learning.result import FitResult, divided, fit_result, resumed
from kfjax._learning.rule import Rule
from kfjax._learning.schedule import Task
from kfjax._model.faults import raise_if_general
from kfjax._model.protocol import AnyModel
from kfjax._model.status import Status
from kfjax._model.terms import ArrayLike
from kfjax._programs.program import is_traced, program
from kfjax._programs.progress import ProgressBar, Show
from kfjax._verbs.arguments import positive_count
from kfjax._verbs.call import FormName, check

# Where EM hands over to gradient ascent: at this gain per observation, or this many steps.
_HANDOVER_TOL, _HANDOVER_STEPS = 1e-3, 50
_LARGEST_PART, _PART_BYTES = 16384, 2**25
_TYPICAL_PASSES = 30
_SECONDS_PER_REPORT = 0.2
_EXCLUDED = (*range(Status.NON_FINITE_MODEL, Status.IMPOSSIBLE_DATA), Status.NOT_COUNTS)
_UNLIMITED = np.int32(2**31 - 1)


_Stages = list[tuple[Task, Budget]]


def _stages(method: Rule, budget: Budget, task: Task) -> _Stages:
    """The tasks in turn: on the reduced form if there is one, then on the general route."""
    stages, last = [(task, budget)], method
    if isinstance(method, EM) and method.finish is not None:
        steps, last = min(_HANDOVER_STEPS, budget.max_steps // 2), method.finish
        handover = budget._replace(tol=_HANDOVER_TOL, max_steps=steps)
        stages = [(task, handover), (dataclasses.replace(task, rule=last), budget)]
    may_converge = not (isinstance(budget.tol, float) and budget.tol == 0)
    if may_converge and not (isinstance(last, Gradient) and last.optimizer is None):
        # Only the default optimiser tells a peak from a saddle or a slow ridge.
        default = Gradient(log_prior=getattr(last, "log_prior", None))
        stages.append((dataclasses.replace(task, rule=default, resumes=int(Status.OK)), budget))
    if task.grouping.blueprint.traits.reduced is None:
        return stages
    general = dataclasses.replace(task, grouping=task.grouping.general, resumes=loop.DEFERRED)
    return stages + _stages(method, budget, general)


def _run(
    stages: _Stages,
    starts: int,
    data: Data,
    part: Part | None,
    bar: ProgressBar | None,
    size: int | None,
) -> Record:
    """Fit one part of the batch from each start."""
    if starts == 1:
        return _attempt(stages, data, part, bar, size)

    def attempt(index: np.int32 | Array) -> Record:
        numbered = [(task, budget._replace(attempt=index)) for task, budget in stages]
        return _attempt(numbered, data, part, bar, size)

    if bar is not None:
        return functools.reduce(loop.better, map(attempt, np.arange(starts, dtype=np.int32)))
    return jax.lax.fori_loop(
        1, starts, lambda i, best: loop.better(best, attempt(jnp.int32(i))), attempt(np.int32(0))
    )


def _attempt(
    stages: _Stages, data: Data, part: Part | None, bar: ProgressBar | None, size: int | None
) -> Record:
    """Fit from one start. With a bar, return to the host now and then.

    With a `size`, each evaluation is shared among threads, in parts of that many series.
    """
    record: Record | None = None
    settled, first = None, 0 if part is None else int(part.first)
    for task, budget in stages:
        if task.resumes == loop.DEFERRED:
            settled = record
            if (
                bar is not None
                and record is not None
                and task.resumes not in np.asarray(record.status)
            ):
                break
        progress = schedule.begin(task, data, part, budget, record)
        if bar is None:
            progress = schedule.run_rounds(task, data, part, progress, _UNLIMITED)
        rounds = 1
        while bar is not None and not bar.cancelled:
            status, steps = np.asarray(progress.record.status), np.asarray(progress.record.steps)
            if status.size == 1:
                bar.report(first, int(steps.max()))
            else:
                bar.report(first, int((status != loop.RUNNING).sum()), f", step {steps.max()}")
            if (status != loop.RUNNING).all():
                break
            began = time.monotonic()
            if size is not None:
                progress = schedule.iterate_in_parts(task, data, progress, size)
                continue
            progress = schedule.run_rounds(task, data, part, progress, np.int32(rounds))
            jax.block_until_ready(progress.record.status)
            if time.monotonic() - began < _SECONDS_PER_REPORT:
                rounds *= 2
        if task.defers_last:
            progress = schedule.score_last(task, data, part, progress)
        is_check = task.resumes == Status.OK
        record = loop.unless_beaten(record, progress) if is_check else progress.record
    assert record is not None
    if settled is None:
        return record
    return loop.where_deferred(settled, record)


def _on_all_cores(stages: _Stages, starts: int, data: Data, bar: ProgressBar) -> Record:
    """Threads take whole fits of some series or, in a joint fit, their share of each evaluation."""
    task = stages[0][0]
    total, work, blueprint = task.grouping.size, task.grouping.work, task.grouping.blueprint
    piece = memory.piece_size(
        total,
        blueprint.layout.stored,
        lambda size: max(
            schedule.bytes_needed(task, data, budget, size) for task, budget in stages
        ),
    )
    if task.grouping.joint:
        # Least squares for a shared coefficient needs all the series at once.
        solved = {name for task, _ in stages for name in task.rule.solved(blueprint)}
        is_whole = any(p.shared and p.name in solved for p in blueprint.parameters)
        size = None if is_whole else piece or threads.part_size(total, work, total, data)
        return _run(stages, starts, data, None, bar, size)
    each = data.y.nbytes // total + 8 * task.history + 1
    largest = max(min(_LARGEST_PART, _PART_BYTES // each), 1)
    if (size := piece or threads.part_size(total, _TYPICAL_PASSES * work, largest, data)) is None:
        return _run(stages, starts, data, None, bar, None)
    return threads.in_parts(
        lambda part: _run(stages, starts, data, part, bar, None), (total,), size
    )


@program(2)
def _concluded(grouping: Grouping, pool: bool, record: Record) -> tuple[dict[str, PyTree], Array]:
    """The result's fields, but for the model, and the fault codes."""
    batch = grouping.batch
    if grouping.joint:
        record = loop.conclude(record)
        steps, history = record.steps, record.history
    else:
        record = jax.vmap(loop.conclude)(record)
        steps = record.steps.reshape(batch)
        history = None if record.history is None else record.history.reshape(*batch, -1)
    estimates = record.best.merged()
    params = {
        p.name: estimates[p.name].reshape(p.shape if p.shared else batch + p.shape)
        for p in grouping.blueprint.parameters
    }
    value, status = record.log_likelihood.reshape(batch), record.status.reshape(batch)
    converged = status == Status.OK
    if pool:
        counts = record.refusal.reshape(batch) == 0
        value = jnp.where(counts.any(), jnp.where(counts, value, 0).sum(), value.sum())
        converged = converged.any()
    return {
        "params": params,
        "log_likelihood": value,
        "converged": converged,
        "status": status,
        "steps": steps if pool else jnp.broadcast_to(steps, batch),
        "history": history,
        "_culprit": jnp.broadcast_to(record.culprit, grouping.size).reshape(batch),
    }, record.fault.reshape(batch)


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
    if isinstance(method, EM) and hasattr(call.model.source, "_shock_counts"):
        method = ComponentEM(accelerate=method.accelerate, finish=method.finish)
    method.check(call.model, grouping.blueprint)

    given = implicit.given_to(grouping, data, getattr(last_rule, "log_prior", None))
    (data, log_prior), tol = implicit.held_still((given, tol))
    if implicit.has_tracers(given.log_prior) and isinstance(last_rule, Gradient):
        # A rule is hashed, which the prior's arrays cannot be.
        still = dataclasses.replace(last_rule, log_prior=functools.partial(log_prior))
        method = dataclasses.replace(method, finish=still) if isinstance(method, EM) else still

    job = method, kept_steps, starts, pool, isinstance(tol, float) and tol == 0
    whole, data = (
        (grouping, data)
        if is_traced((log_prior, tol))
        else padding.padded(job, call, grouping, data)
    )
    on_cpu = None if is_traced((data, log_prior, tol)) else memory.device_capacity() is None
    # A fit that is sure to use all its steps gains most from a cheaper last one.
    defers_last = method == EM() and isinstance(tol, float) and tol == 0
    stages = _stages(
        method, Budget(tol, max_steps), Task(method, whole, kept_steps, defers_last, on_cpu)
    )
    if on_cpu is None:

        def traced(data: Data) -> tuple[dict[str, PyTree], Array]:
            return _concluded(grouping, pool, _run(stages, starts, data, None, None, None))

        fields, fault = without_typed_sharding(
            traced, () if grouping.joint else grouping.batch, data
        )
    else:
        by_steps = grouping.joint or grouping.size == 1
        total, unit = (max_steps, "steps") if by_steps else (grouping.size, "series")
        with ProgressBar(total, unit, progress) as bar:
            bar.spare = 0 if by_steps else whole.size - grouping.size
            fields, fault = _concluded(whole, pool, _on_all_cores(stages, starts, data, bar))
        if whole.batch != grouping.batch:
            own, common = divided(fields, grouping.blueprint.parameters)
            own, fault = trimmed((own, fault), padding.sizes_of(grouping), padding.sizes_of(whole))
            fields = eqx.combine(own, common)

    with call.model.explaining():
        raise_if_general(fault)
    if grouping.joint and not isinstance(fault, jax.core.Tracer):
        warn_of_excluded(fields["status"])
    if implicit.has_tracers(given):
        found = implicit.Found(fields["params"], fields["log_likelihood"])
        found = implicit.with_derivatives(given, found, fields["status"], grouping=grouping)
        fields = fields | found._asdict()
    return fit_result(model, grouping.blueprint.parameters, grouping.batch, fields)
