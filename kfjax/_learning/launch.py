"""Chooses a fit's routes and blocks, runs its schedule, and gathers the fields of its result."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._batch import blocks, memory, sizes, threads
from kfjax._batch.devices import without_typed_sharding
from kfjax._kernels.shortcuts.reduced_form import has_inner_gaps
from kfjax._kernels.sweeps import LARGE_JOB
from kfjax._kernels.system import Plan
from kfjax._learning import evaluation, on_device, padding
from kfjax._learning.evaluation import Task
from kfjax._learning.on_device import Traced
from kfjax._learning.on_host import Hosted
from kfjax._learning.optimiser import loop
from kfjax._learning.optimiser.groupwise import Scalars, taken
from kfjax._learning.optimiser.loop import Record
from kfjax._learning.padding import TYPICAL_PASSES
from kfjax._learning.parameters.flattening import Flattening
from kfjax._learning.parameters.group import Blueprint, Split
from kfjax._learning.parameters.grouping import Data, Grouping
from kfjax._learning.schedule import Schedule, Stage, fitted
from kfjax._model.status import Status
from kfjax._programs.namespace import namespace
from kfjax._programs.program import Effort, effort_for, jitted, program
from kfjax._programs.progress import ProgressBar
from kfjax._verbs.call import Call, effort_of, rough_work
from kfjax._verbs.sharing import quick_plan

Fields = tuple[dict[str, PyTree], Array]  # of the result, but for the model; and the fault codes
# The optimiser takes this many series at a time, whose state then stays in the cache.
_LARGEST_PART, _PART_BYTES = 16384, 2**25
_SHARING = 128  # series in a block
_SURVEY_WORK = 100  # for each value
# Compiling a second route takes about as long as this many multiplications on the general one.
_WORTH_A_ROUTE = 3e9


class Options(NamedTuple):
    """The static arguments of `fit`."""

    stages: tuple[Stage, ...]
    starts: int
    history: int
    pool: bool


def _flattening(grouping: Grouping, size: int) -> Flattening:
    return Flattening(grouping.blueprint.parameters, size if grouping.joint else 1)


def _suits_reduced_form(grouping: Grouping, y: Array | np.ndarray) -> Scalars:
    """Which groups have a reduced form, and gaps only at the ends of their series."""
    xp, groups = namespace(y), 1 if grouping.joint else y.shape[0]
    if grouping.blueprint.traits.reduced is None:
        return xp.zeros(groups, bool)
    return ~has_inner_gaps(y).reshape(groups, -1).any(1)


def _concluded(grouping: Grouping, pool: bool, record: Record, size: int) -> Fields:
    """For a record of that many series, of which any beyond the batch are padding."""
    record, xp, batch = loop.conclude(record), namespace(record.best), grouping.batch

    def by_series(x: Scalars) -> Scalars:
        return x.ravel()[: grouping.size].reshape(batch)

    own, common = _flattening(grouping, size).unflatten(record.best)
    params = {name: x.reshape(batch + x.shape[1:]) for name, x in own.items()} | common
    value, status = by_series(record.log_likelihood), by_series(record.status)
    converged, history = status == Status.OK, record.history
    if history is not None:
        history = history[:, 0] if grouping.joint else history.T.reshape(*batch, -1)
    if pool:
        counts = by_series(record.refusal) == 0
        value = xp.where(counts.any(), xp.where(counts, value, 0).sum(), value.sum())
        converged = converged.any()
    return {
        "params": {p.name: params[p.name] for p in grouping.blueprint.parameters},
        "log_likelihood": value,
        "converged": converged,
        "status": status,
        "steps": record.steps[0] if pool else by_series(xp.broadcast_to(record.steps, size)),
        "history": history,
        "_culprit": by_series(xp.broadcast_to(record.culprit, size)),
    }, by_series(record.fault)


def _schedule(
    grouping: Grouping, options: Options, is_reduced: bool, call: Call | None
) -> Schedule:
    """With the plan for a job of its size; and for a direct `call`, the efforts that it repays."""
    blueprint, rule = grouping.blueprint, options.stages[0].rule
    layout = dataclasses.replace(blueprint.layout, batch=grouping.batch)
    light = effort_for(rough_work(layout, _SURVEY_WORK * layout.length * layout.outputs))
    learned = sum(int(p.free.sum()) for p in blueprint.parameters)
    passes = options.starts * (TYPICAL_PASSES + learned)  # BFGS takes about one more for each

    def task(route: Blueprint) -> Task:
        work = passes * rough_work(layout, route.work)
        plan = dataclasses.replace(route.plan, is_large=call is not None and work >= LARGE_JOB)
        has_wide_steps = not route.traits.reduced and (plan.shortcut != "alone" or plan.same_gaps)
        effort = Effort.FULL if call is None else effort_of(call, work, has_wide_steps)
        route = dataclasses.replace(route, plan=plan)
        return Task(rule, route, grouping.joint, effort, light)

    def by(plan: Plan) -> Blueprint:
        return dataclasses.replace(blueprint.general, plan=plan)

    routes = [blueprint] * is_reduced + [blueprint.general]
    if call is not None:  # it compiles one way at a time
        routes[-1] = by(dataclasses.replace(blueprint.plan, shortcut="never"))
        if not is_reduced and (plan := quick_plan(call, passes, blueprint.is_pooled)) is not None:
            routes.insert(0, by(plan))
    return Schedule(tuple(map(task, routes)), options.stages, options.starts, options.history)


def _repays_reduced_form(blueprint: Blueprint) -> bool:
    """Under a trace, where the general route and its optimiser are compiled in any case."""
    if (reduced := blueprint.traits.reduced) is None:
        return False
    # With so few states the general route is as precise, and takes one to three times as long.
    few = 2 if blueprint.layout.dtype == np.float64 else 1
    return blueprint.layout.states > few or len(reduced.shocks) == 1  # a closed form for its size


@program(2, lambda *_: Effort.FULL)
def _whole_fit(grouping: Grouping, options: Options, data: Data, tol: PyTree) -> Fields:
    group, start = grouping.lay_out(data)
    suits, flattening = _suits_reduced_form(grouping, group.y), _flattening(grouping, group.size)
    schedule = _schedule(grouping, options, _repays_reduced_form(grouping.blueprint), None)
    record = fitted(
        Traced(group.data), schedule, tol, flattening.flatten(start, suits.shape), suits
    )
    return _concluded(grouping, options.pool, record, group.size)


def traced(grouping: Grouping, options: Options, data: Data, tol: PyTree) -> Fields:
    """The fit as one program."""
    is_mixed = grouping.joint and not grouping.blueprint.is_pooled
    if is_mixed and jax.export.is_symbolic_dim(grouping.size):
        raise ValueError(
            "The number of series is symbolic, so the fit must share all its parameters or none. "
            "Pass pool=True, drop shared=True, or export for a fixed number."
        )
    dtype = grouping.blueprint.layout.dtype
    data = data._replace(y=data.y.astype(dtype) if isinstance(data.y, np.ndarray) else data.y)
    return without_typed_sharding(
        functools.partial(_whole_fit, grouping, options),
        () if grouping.joint else grouping.batch,
        data,
        jnp.asarray(tol, dtype),
    )


def _bytes_needed(schedule: Schedule, data: Split, start: np.ndarray, size: int | None) -> int:
    """By the costliest program of a fit on a GPU that takes that many series at a time, or all."""
    some = data._replace(own=jax.tree.map(lambda x: x[:size], data.own))
    needs = []
    for route in schedule.routes:
        for stage in schedule.stages:
            task = dataclasses.replace(route, rule=stage.rule)
            given, first = (data, start) if task.joint else (some, start[:, :size])
            survey, context, setup = jitted(evaluation.survey).eval_shape(task, given, first, None)
            blank = functools.partial(loop.blank, task.rule, history=schedule.history)
            progress = jax.eval_shape(blank, survey, setup)
            if task.joint and size is not None:
                trial = jax.eval_shape(task.rule.trial, progress.rule)
                asked = jitted(evaluation.request).eval_shape(task, data, context, trial)
                own = jax.tree.map(lambda x: np.zeros((size, *x.shape[1:]), x.dtype), asked.own)
                lowered = jitted(evaluation.filtered).lower(task, some, asked._replace(own=own))
            else:
                lowered = jitted(on_device.run_rounds).lower(
                    task, some, context, progress, np.int32(1)
                )
            needs.append(memory.bytes_needed(lowered.compile()))
    return max(needs)


def _with_spare_series(data: Split, size: int) -> Split:
    """With series that have no data, up to that number."""
    count = len(data.own["usable"])
    own = jax.tree.map(lambda x: x[blocks.block_of(0, size, count)], data.own)
    if size > count:
        own["y"][count:] = np.nan
    return data._replace(own=own)


def _block_size(task: Task, size: int, tol: float) -> int:
    """For one of many evaluations of that many series."""
    blueprint = task.blueprint
    # Least squares for a shared coefficient needs all the series at once.
    if any(p.shared and p.name in task.rule.solved(blueprint) for p in blueprint.parameters):
        return size
    if blueprint.plan.same_gaps:  # each block finds the covariances anew
        return min(size, _SHARING)
    # Series that end apart leave a large block nearly empty; with no `tol` they end together.
    choose = sizes.block_size if task.joint or tol == 0 else sizes.least_block_size
    return choose(size, blueprint.layout.states, blueprint.work)


def direct(
    call: Call, grouping: Grouping, options: Options, data: Data, tol: float, bar: ProgressBar
) -> Fields:
    """The fit, led from the host."""
    device = blocks.chosen_device(data)
    passes = min(TYPICAL_PASSES, options.starts * (options.stages[-1].max_steps + 1))
    grouping, data = padding.on_host(call, grouping, data, passes)
    (group, values), layout = grouping.lay_out(data), grouping.blueprint.layout
    series, suits = group.data, _suits_reduced_form(grouping, group.y)
    saving = TYPICAL_PASSES * layout.work * grouping.size * suits.mean()
    is_reduced = bool(suits.all() or saving >= _WORTH_A_ROUTE)
    schedule = _schedule(grouping, options, is_reduced, call)
    start, size = _flattening(grouping, group.size).flatten(values, suits.shape), group.size

    on_gpu, piece = memory.device_capacity() is not None, None
    if on_gpu:
        need = functools.partial(_bytes_needed, schedule, series, start)
        piece = memory.piece_size(size, layout.stored, need)
    if grouping.joint and not values.own and group.y.size <= sizes.FEW_VALUES:
        series = _with_spare_series(series, size := sizes.rounded(size))
    each = group.y.nbytes // group.size + 8 * options.history
    most = piece or (size if on_gpu else sizes.rounded(min(_LARGEST_PART, _PART_BYTES / each)))
    most = size if grouping.joint else min(size, most)

    def block_size(task: Task) -> int:
        return (piece or most) if on_gpu else _block_size(task, most, tol)

    def on_part(first: int) -> Record:
        span = slice(first, first + most)
        own = series._replace(own=jax.tree.map(lambda x: x[span], series.own))
        part = Hosted(own, bar, first, block_size, on_gpu and not (grouping.joint and piece))
        with np.errstate(all="ignore"):
            return fitted(part, schedule, tol, *taken((start, suits), span))

    with blocks.running_on(device), np.errstate(all="ignore"):
        parts = threads.on_all_cores(on_part, range(0, size, most))
        record = jax.tree.map(lambda *x: np.concatenate(x, -1), *parts)
        fields, fault = _concluded(grouping, options.pool, record, size)
    return blocks.placed(jax.tree.map(np.array, fields), device), fault
