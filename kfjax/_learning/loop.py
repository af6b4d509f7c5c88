"""The one loop that every step rule runs in: it counts, keeps the best iterate and stops."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from kfjax._algebra.rounding import epsilon
from kfjax._batch.transforms import either
from kfjax._learning import scales
from kfjax._learning.group import Group, Split, select
from kfjax._learning.restarts import scattered
from kfjax._learning.rule import Limits, Rule, Verdict
from kfjax._model import laplace
from kfjax._model.status import Status, first_failure, has_estimates
from kfjax._programs.program import program

RUNNING = -1
UNSCORED = -2  # out of steps, with a last iterate that `score_last` has yet to evaluate
DEFERRED = -3  # from the reduced form to the general route
# Rounding errors of the log-likelihood: for the general route to take over, and to give up at.
_DOUBTFUL, _MEANINGLESS = 1e-6, 0.5
# A gain in log-likelihood that shows that a rule had not found a peak.
_MATERIAL = 1e-3


class Record(NamedTuple):
    """What a group's fit has come to so far."""

    best: Split
    objective: Array  # of the best iterate
    log_likelihood: Array  # of the best iterate, per series
    steps: Array
    status: Array
    history: Array | None
    doubt: Array  # of the best iterate
    culprit: Array
    fault: Array  # per series
    refusal: Array  # per series: the status of one that could not be fitted at all


class Progress(NamedTuple):
    """The loop's state for one group."""

    record: Record
    rule: PyTree
    started: Array
    has_moved: Array
    limits: Limits
    last_step: Array
    ceiling: Array
    length: Array


class Budget(NamedTuple):
    """Where to start and when to stop."""

    tol: float | Array
    max_steps: int
    attempt: np.int32 | Array | None = None  # which of several starts this is


def with_usable(group: Group, usable: Array) -> Group:
    """The group with only these series counting."""
    return dataclasses.replace(
        group, data=group.data._replace(own=group.data.own | {"usable": usable})
    )


def _model_refusals(rule: Rule, group: Group, start: Split) -> tuple[Array, Array, int]:
    """Each series' status and fault code, judging by its model; and the diffuse states."""
    if (reduced := group.blueprint.traits.reduced) is not None:
        # An invalid model has no likelihood there, so it goes on to the general route.
        return jnp.zeros(group.size, jnp.int32), jnp.zeros(group.size, jnp.int32), reduced.diffuse
    problem, fault = group.problem(start), rule.faults(group, start)
    if problem.family is not None:
        laplace.observed(problem)  # which refuses what are not counts
    status = first_failure(
        (problem.model_status > 0, problem.model_status), (fault > 0, Status.NO_EM_STEP)
    )
    diffuse = 0 if problem.system.diffuse is None else problem.system.diffuse.shape[-1]
    return status, jnp.where(problem.fault > 0, problem.fault, fault), diffuse


def begin(
    rule: Rule,
    group: Group,
    start: Split,
    budget: Budget,
    history: int,
    earlier: Record | None,
    resumes: int | None,
) -> Progress:
    """Set up a fit, or go on from an `earlier` record: if it `resumes` a status, only from that."""
    y, dtype = group.y, group.blueprint.layout.dtype
    start = start if earlier is None else earlier.best
    model_status, fault, diffuse = _model_refusals(rule, group, start)
    seen = ~jnp.isnan(y)
    counts = seen.sum(1, dtype=jnp.int32)
    refusal = first_failure(
        (model_status > 0, model_status),
        (jnp.isinf(y).any((1, 2)), Status.INFINITE_DATA),
        (counts.sum(1) <= diffuse, Status.TOO_FEW_OBSERVATIONS),
    )
    group = with_usable(group, refusal == 0)
    counts = group.only_usable(counts).astype(dtype)
    # The likelihood of data that are predicted to within rounding error.
    magnitude = jax.vmap(scales.magnitude)(y)
    ceiling = -(counts * jnp.log(16 * epsilon(y) * magnitude)).sum()
    level = jnp.sqrt((counts * (magnitude / jax.vmap(scales.output_scales)(y)) ** 2).sum())
    t = lax.broadcasted_iota(jnp.int32, y.shape, 1)

    may_move = jnp.bool(True)
    if budget.attempt is not None:
        may_move = budget.attempt == 0
        start = scattered(group, start, budget.attempt) if earlier is None else start
    if earlier is not None and resumes is not None:
        may_move &= ~jnp.isfinite(earlier.objective)

    status = jnp.where(group.usable.any(), RUNNING, refusal[0])
    if group.blueprint.traits.reduced is not None:
        runs = (seen[:, 1:] & ~seen[:, :-1]).sum((1, 2)) + seen[:, 0, 0]
        status = jnp.where(((runs > 1) & group.usable).any(), DEFERRED, status)
    zero = jnp.zeros((), dtype)
    record = Record(
        best=start,
        objective=zero - jnp.inf,
        log_likelihood=jnp.zeros(group.size, dtype),
        steps=jnp.int32(0),
        status=status,
        history=jnp.zeros(history, dtype) if history else None,
        doubt=zero,
        culprit=jnp.int32(-1),
        fault=fault,
        refusal=refusal,
    )
    if earlier is not None:
        record = record._replace(steps=earlier.steps, history=earlier.history)
        goes_on = earlier.status != DEFERRED if resumes is None else earlier.status == resumes
        record = select(goes_on, record, earlier)
    degrees = counts.sum() - diffuse * group.usable.sum().astype(dtype)
    tol = jnp.asarray(budget.tol, dtype)
    limits = Limits(jnp.maximum(counts.sum(), 1), jnp.maximum(degrees, 1), tol, level)
    return Progress(
        record=record,
        rule=rule.init(group, start, may_move, limits),
        started=jnp.bool(False),
        has_moved=jnp.bool(False),
        limits=limits,
        last_step=jnp.asarray(budget.max_steps, jnp.int32),
        ceiling=ceiling,
        length=jnp.where(seen, t, 0).max(),
    )


def counted(group: Group, progress: Progress) -> Group:
    """The group without the series that were refused."""
    return with_usable(group, progress.record.refusal == 0)


def advance(rule: Rule, progress: Progress, found: Split, group: Group) -> Progress:
    """Take in an evaluation. A group that has stopped keeps its record."""
    state, verdict = rule.advance(progress.rule, found, group, progress.limits)
    # An opening that beats none before it is no step.
    is_worse = verdict.is_opening & (verdict.objective <= progress.record.objective)
    verdict = verdict._replace(accepted=verdict.accepted & ~is_worse)
    updated = _recorded(progress, verdict, found.own["log_likelihood"], group)
    record = select(progress.record.status == RUNNING, updated, progress.record)
    state = select(progress.record.status == UNSCORED, progress.rule, state)
    has_moved = progress.has_moved | (record.steps > progress.record.steps)
    return progress._replace(record=record, rule=state, started=jnp.bool(True), has_moved=has_moved)


def _recorded(progress: Progress, verdict: Verdict, each: Array, group: Group) -> Record:
    record, first = progress.record, ~progress.started
    objective, may_stop = verdict.objective, progress.limits.tol > 0
    finite = jnp.isfinite(objective)
    # With tol = 0 a step that finds nothing better still counts.
    idle = ~verdict.accepted & ~may_stop & finite & (verdict.converged | verdict.stalled)
    is_counted = verdict.is_opening & progress.has_moved
    steps = record.steps + (~first & ~is_counted & (verdict.accepted | idle))
    is_best = first | (verdict.accepted & ~(objective < record.objective))

    history = record.history
    if history is not None:
        total = group.total(each)
        entry = jnp.where(first | verdict.accepted, total, history[record.steps])
        history = history.at[steps].set(entry)
    status = first_failure(
        (finite & (objective > progress.ceiling), Status.DEGENERATE),
        (may_stop & verdict.converged, len(Status)),
        (verdict.stalled & (may_stop | ~finite), Status.STALLED),
        (steps >= progress.last_step, Status.MAX_STEPS),
    )
    status = jnp.where(status == 0, RUNNING, status % len(Status))
    best, objective, each, doubt = select(
        is_best,
        (verdict.values, objective, each, verdict.doubt),
        (record.best, record.objective, record.log_likelihood, record.doubt),
    )
    if group.blueprint.traits.reduced is None:
        status = jnp.where((status == Status.OK) & (doubt > _MEANINGLESS), Status.STALLED, status)
    else:
        is_doubtful = has_estimates(status) & ~(
            doubt <= _DOUBTFUL + progress.limits.noise(objective)
        )
        is_lost = is_doubtful | (status == Status.STALLED) | (first & ~finite)
        status = jnp.where(is_lost, DEFERRED, status)
    culprit = jnp.asarray(verdict.culprit, jnp.int32)
    return Record(best, objective, each, steps, status, history, doubt, culprit, *record[-2:])


def defer_last(progress: Progress) -> Progress:
    """Set aside the groups whose next evaluation is their last, and needs only a likelihood."""
    record = progress.record
    is_last = (
        progress.started & (record.status == RUNNING) & (record.steps + 1 == progress.last_step)
    )
    return progress._replace(
        record=record._replace(status=jnp.where(is_last, UNSCORED, record.status))
    )


def score_last(rule: Rule, progress: Progress, group: Group) -> Progress:
    """Finish a group that `defer_last` set aside."""
    group = counted(group, progress)
    values = rule.request(progress.rule, group)
    each = group.log_likelihood(values)
    objective = group.total(each)
    finite = jnp.isfinite(objective)
    updated = _recorded(
        progress, Verdict(values, objective, finite, jnp.bool(False), ~finite), each, group
    )
    return progress._replace(
        record=select(progress.record.status == UNSCORED, updated, progress.record)
    )


@program()
def better(first: Record, second: Record) -> Record:
    """Group by group, the record with the higher objective; the first, within rounding."""
    margin = epsilon(first.objective) ** 0.7 * jnp.abs(first.objective)
    bar = jnp.where(jnp.isfinite(first.objective), first.objective + margin, -jnp.inf)
    return either(second.objective > bar, second, first)


@program()
def unless_beaten(earlier: Record, later: Progress) -> Record:
    """Group by group, the earlier record, unless the check of it gained enough to matter."""
    limits, gain = later.limits, later.record.objective - earlier.objective
    least = jnp.maximum(
        10 * limits.tol * limits.observations, 100 * limits.noise(earlier.objective)
    )
    return either(gain > jnp.maximum(least, _MATERIAL), later.record, earlier)


@program()
def where_deferred(earlier: Record, later: Record) -> Record:
    """The later record of the groups that the earlier one handed over."""
    return either(earlier.status == DEFERRED, later, earlier)


def conclude(record: Record) -> Record:
    """The record with a status per series, and its history run on to the end."""
    value, refused = record.log_likelihood, record.refusal > 0
    status = first_failure(
        (refused, record.refusal),
        (jnp.isneginf(value), Status.IMPOSSIBLE_DATA),
        (~jnp.isfinite(value), Status.OVERFLOW),
        (jnp.bool(True), record.status),
    )
    value = jnp.where(
        refused, jnp.where(record.refusal == Status.TOO_FEW_OBSERVATIONS, 0, jnp.nan), value
    )
    history = record.history
    if history is not None:
        history = history[jnp.minimum(jnp.arange(len(history)), record.steps)]
    return record._replace(log_likelihood=value, status=status, history=history)
