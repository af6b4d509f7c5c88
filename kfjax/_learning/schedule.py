"""The order of a fit's work: from each start, on each route, each rule in turn."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from kfjax._algebra import loops
from kfjax._learning.em.rule import EM
from kfjax._learning.evaluation import Task
from kfjax._learning.gradient import Gradient
from kfjax._learning.on_device import Traced
from kfjax._learning.on_host import Hosted
from kfjax._learning.optimiser import loop
from kfjax._learning.optimiser.groupwise import Scalars, Vectors, filled, select
from kfjax._learning.optimiser.loop import DEFERRED, Record
from kfjax._learning.optimiser.rule import Rule
from kfjax._model.status import Status
from kfjax._programs.namespace import namespace

# Where EM hands over to gradient ascent: at this gain per observation, or this many steps.
_HANDOVER_TOL, _HANDOVER_STEPS = 1e-3, 50
Series = Hosted | Traced


class Stage(NamedTuple):
    """One rule's turn."""

    rule: Rule
    max_steps: int
    tol: float | None = None  # if not the fit's own
    is_check: bool = False  # of the groups that have converged


class Schedule(NamedTuple):
    """All that is static about a fit."""

    routes: tuple[Task, ...]  # any quick one, and then the general route
    stages: tuple[Stage, ...]
    starts: int
    history: int


def stages_of(method: Rule, max_steps: int, may_converge: bool) -> tuple[Stage, ...]:
    """The rules in turn."""
    stages, last = [Stage(method, max_steps)], method
    if isinstance(method, EM) and method.finish is not None:
        steps, last = min(_HANDOVER_STEPS, max_steps // 2), method.finish
        stages = [Stage(method, steps, _HANDOVER_TOL), Stage(last, max_steps)]
    if may_converge and not (isinstance(last, Gradient) and last.optimizer is None):
        # Only the default optimiser tells a peak from a saddle or a slow ridge.
        default = Gradient(log_prior=getattr(last, "log_prior", None))
        stages.append(Stage(default, max_steps, is_check=True))
    return tuple(stages)


def _is_none(chosen: Scalars) -> bool:
    """Whether it is known that no group is, so that nothing need be compiled for them."""
    return isinstance(chosen, np.ndarray) and not chosen.any()


def _staged(
    series: Series,
    task: Task,
    stage: Stage,
    tol: PyTree,
    earlier: Record,
    chosen: Scalars,
    may_move: Scalars,
    attempt: Scalars | None,
) -> Record:
    """The record once the `chosen` groups have been through one stage."""
    task = dataclasses.replace(task, rule=stage.rule)
    survey, context, setup = series.surveyed(task, earlier.best, attempt)
    tol = tol if stage.tol is None else stage.tol
    progress = loop.begin(task.rule, survey, setup, earlier, chosen, may_move, tol, stage.max_steps)
    series = series.counting((survey.refusal == 0).ravel())
    progress = series.run(task, context, progress)
    if stage.is_check:
        return loop.unless_beaten(earlier, progress.record, progress.limits)
    return progress.record


def _attempted(
    series: Series, schedule: Schedule, tol: PyTree, record: Record, suits: Scalars, attempt: PyTree
) -> Record:
    """The fit from one start. `suits` flags the groups for the reduced form."""
    xp = namespace(record.best)
    attempts = None if attempt is None else filled(record.best, attempt, np.int32)
    is_first = filled(record.best, True, bool) if attempts is None else attempts == 0
    for route in schedule.routes:
        taken = (record.status == DEFERRED) & (suits if route.blueprint.traits.reduced else True)
        for index, stage in enumerate(schedule.stages):
            chosen, may_move = taken, is_first & ~xp.isfinite(record.objective)
            if stage.is_check:
                chosen = taken & (record.status == Status.OK)
            elif index:
                chosen, may_move = taken & (record.status != DEFERRED), is_first
            if _is_none(chosen):
                continue
            # Only a start that has yet to be evaluated is scattered.
            is_new = xp.isneginf(record.objective)
            number = None if attempts is None or index else xp.where(is_new, attempts, 0)
            record = _staged(series, route, stage, tol, record, chosen, may_move, number)
    return record


def _best_of(
    attempted: Callable[[PyTree], Record], blank: Record, starts: int, reads: PyTree
) -> Record:
    numbers = np.arange(starts, dtype=np.int32)
    if isinstance(blank.best, np.ndarray):
        return functools.reduce(loop.better, map(attempted, numbers))

    def step(best: Record, number: jax.Array) -> tuple[Record, None]:
        found = attempted(number)
        return select(filled(best.best, number == 0, bool), found, loop.better(best, found)), None

    return loops.scan(step, blank, jnp.asarray(numbers), reads)[0]


def fitted(
    series: Series, schedule: Schedule, tol: PyTree, start: Vectors, suits: Scalars
) -> Record:
    """Each group's best fit. `suits` flags the groups for the reduced form."""
    size = series.data.own["usable"].shape[0] // start.shape[-1]
    blank = loop.unfitted(start, size, schedule.history)
    attempted = functools.partial(_attempted, series, schedule, tol, blank, suits)
    if schedule.starts == 1:
        return attempted(None)
    return _best_of(attempted, blank, schedule.starts, series.data)
