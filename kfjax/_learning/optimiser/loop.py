"""What every step rule's loop does: it counts, keeps the best iterate and stops.

This is array code for NumPy or JAX, with the groups on the last axis.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from kfjax._algebra.rounding import epsilon
from kfjax._kernels.shortcuts.reduced_form import LARGEST_ERROR
from kfjax._learning.optimiser.groupwise import (
    Scalars,
    Vectors,
    computed_where,
    filled,
    repeated,
    select,
    with_entries,
)
from kfjax._learning.optimiser.rule import Evaluation, Limits, Rule, Verdict
from kfjax._model.status import Status, first_failure, has_estimates
from kfjax._programs.namespace import namespace

RUNNING = -1
DEFERRED = -2  # waiting for a route: at first, and when a quick one could not serve it
_MEANINGLESS = 0.5  # at this rounding error in the log-likelihood a fit has stalled
# A gain in log-likelihood that shows that a rule had not found a peak.
_MATERIAL = 1e-3


class Survey(NamedTuple):
    """What the data and the start say of a group."""

    start: Vectors
    refusal: Vectors  # per series: the status of one that cannot be fitted at all
    fault: Vectors  # per series
    observations: Scalars  # this and the next two are as in `Limits`
    degrees: Scalars
    level: Scalars
    ceiling: Scalars  # the likelihood of data that are predicted to within rounding error
    length: Scalars  # the last step that has an observation


class Record(NamedTuple):
    """What a group's fit has come to so far."""

    best: Vectors
    objective: Scalars  # of the best iterate
    log_likelihood: Vectors  # of the best iterate, per series
    rounding_error: Scalars  # of the best iterate
    steps: Scalars
    status: Scalars
    history: Vectors | None
    culprit: Scalars  # the index of the parameter to blame for a stall, or -1
    refusal: Vectors
    fault: Vectors


class Progress(NamedTuple):
    """The loop's state."""

    record: Record
    rule: PyTree  # the rule's own state
    started: Scalars
    has_moved: Scalars
    limits: Limits
    last_step: Scalars
    ceiling: Scalars
    length: Scalars

    @property
    def is_running(self) -> Scalars:
        """Which groups have not stopped."""
        return self.record.status == RUNNING


def unfitted(start: Vectors, size: int, history: int) -> Record:
    """The record of groups of that size that no rule has taken yet."""
    zero, each = filled(start, 0, np.int32), repeated(namespace(start).zeros(size), start)
    return Record(
        best=start,
        objective=filled(start, -np.inf),
        log_likelihood=each,
        rounding_error=filled(start, 0),
        steps=zero,
        status=zero + DEFERRED,
        history=repeated(np.zeros(history), start) if history else None,
        culprit=zero - 1,
        refusal=each.astype(np.int32),
        fault=each.astype(np.int32),
    )


def begin(
    rule: Rule,
    survey: Survey,
    setup: PyTree,
    earlier: Record,
    chosen: Scalars,
    may_move: Scalars,
    tol: PyTree,
    max_steps: int,
) -> Progress:
    """Set the `chosen` groups to go on from their `earlier` record."""
    xp, refusal = namespace(survey.start), survey.refusal
    record = unfitted(survey.start, refusal.shape[0], 0)._replace(
        steps=earlier.steps,
        status=xp.where((refusal == 0).any(0), RUNNING, refusal[0]),
        history=earlier.history,
        refusal=refusal,
        fault=survey.fault,
    )
    tol = xp.broadcast_to(xp.asarray(tol, survey.level.dtype), chosen.shape)
    limits, no = Limits(survey.observations, survey.degrees, tol, survey.level), chosen & False
    return Progress(
        record=select(chosen, record, earlier),
        rule=rule.init(setup, survey.start, may_move, limits),
        started=no,
        has_moved=no,
        limits=limits,
        last_step=filled(tol, max_steps, np.int32),
        ceiling=survey.ceiling,
        length=survey.length,
    )


def blank(rule: Rule, survey: Survey, setup: PyTree, history: int) -> Progress:
    """A state of the right shapes, for compiling."""
    record, every = unfitted(survey.start, len(survey.refusal), history), survey.length >= 0
    return begin(rule, survey, setup, record, every, every, 0.0, 0)


def advance(
    rule: Rule, kinds: PyTree, may_defer: bool, progress: Progress, found: Evaluation
) -> Progress:
    """Take in an evaluation. A group that has stopped keeps its record."""
    state, verdict = rule.advance(progress.rule, found, progress.limits, kinds)
    # A candidate start is no step unless it beats all before it.
    is_worse = verdict.is_candidate & (found.objective <= progress.record.objective)
    verdict = verdict._replace(accepted=verdict.accepted & ~is_worse)
    record = _recorded(progress, found, verdict, may_defer)
    has_moved = progress.has_moved | (record.steps > progress.record.steps)
    return progress._replace(
        record=record, rule=state, started=has_moved | True, has_moved=has_moved
    )


def _with_history(
    record: Record, steps: Scalars, is_new: Scalars, found: Evaluation
) -> Vectors | None:
    if record.history is None:
        return None
    xp = namespace(steps)
    total = xp.where(record.refusal == 0, found.log_likelihood, 0).sum(0)
    last = record.history[record.steps, xp.arange(steps.shape[0])]
    return with_entries(record.history, steps, xp.where(is_new, total, last))


def _recorded(progress: Progress, found: Evaluation, verdict: Verdict, may_defer: bool) -> Record:
    record, counts = progress.record, progress.is_running
    xp, first = namespace(counts), counts & ~progress.started
    accepted, may_stop = counts & verdict.accepted, progress.limits.tol > 0
    finite = xp.isfinite(found.objective)
    # With tol = 0 a step that finds nothing better still counts.
    idle = counts & ~may_stop & finite & (verdict.converged | verdict.stalled)
    is_counted = verdict.is_candidate & progress.has_moved
    steps = record.steps + (~first & ~is_counted & (accepted | idle)).astype(np.int32)
    is_best = first | (accepted & ~(found.objective < record.objective))
    best = _, objective, _, rounding_error = select(is_best, found[:4], record[:4])

    endings = (
        (finite & (found.objective > progress.ceiling), Status.DEGENERATE),
        (may_stop & verdict.converged, Status.OK),
        (verdict.stalled & (may_stop | ~finite), Status.STALLED),
        (steps >= progress.last_step, Status.MAX_STEPS),
    )
    ends = endings[0][0] | endings[1][0] | endings[2][0] | endings[3][0]
    has_no_start = first & ~finite & may_defer

    def ending() -> tuple[Scalars, Scalars]:
        status = first_failure(*endings, otherwise=record.status)
        if not may_defer:
            is_lost = (status == Status.OK) & (rounding_error > _MEANINGLESS)
            return first_failure((is_lost, Status.STALLED), otherwise=status), verdict.culprit
        is_sure = rounding_error <= LARGEST_ERROR + progress.limits.noise(objective)
        is_lost = (has_estimates(status) & ~is_sure) | (status == Status.STALLED) | has_no_start
        return xp.where(is_lost, DEFERRED, status), verdict.culprit

    status, culprit = computed_where(
        counts & (ends | has_no_start), ending, (record.status, record.culprit)
    )
    history = _with_history(record, steps, first | accepted, found)
    return Record(*best, steps, status, history, culprit, record.refusal, record.fault)  # type: ignore[call-arg]


def better(first: Record, second: Record) -> Record:
    """Group by group, the record with the higher objective; the first, within rounding."""
    xp, margin = namespace(first.objective), epsilon(first.objective) ** 0.7 * abs(first.objective)
    bar = xp.where(xp.isfinite(first.objective), first.objective + margin, -np.inf)
    return select(second.objective > bar, second, first)


def unless_beaten(earlier: Record, later: Record, limits: Limits) -> Record:
    """Group by group, the earlier record, unless the check of it gained enough to matter."""
    xp, noise = namespace(earlier.objective), limits.noise(earlier.objective)
    least = xp.maximum(xp.maximum(10 * limits.tol * limits.observations, 100 * noise), _MATERIAL)
    return select(later.objective - earlier.objective > least, later, earlier)


def conclude(record: Record) -> Record:
    """The record with a status per series, and its history run on to the end."""
    xp, value, refused = namespace(record.best), record.log_likelihood, record.refusal > 0
    status = first_failure(
        (refused, record.refusal),
        (xp.isneginf(value), Status.IMPOSSIBLE_DATA),
        (~xp.isfinite(value), Status.OVERFLOW),
        otherwise=record.status[None],
    )
    value = xp.where(refused, np.nan, value)
    value = xp.where(record.refusal == Status.TOO_FEW_OBSERVATIONS, 0, value)
    if (history := record.history) is not None:
        steps = xp.minimum(np.arange(len(history), dtype=np.int32)[:, None], record.steps[None])
        history = xp.take_along_axis(history, steps, 0)
    return record._replace(log_likelihood=value, status=status, history=history)
