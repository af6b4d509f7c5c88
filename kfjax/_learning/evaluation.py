"""The two programs of a fit: one surveys the data, and the other evaluates a trial.

Both take the data of some series, and arrays with an entry for each of their groups on a last axis.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from kfjax._algebra.rounding import epsilon
from kfjax._batch.transforms import either
from kfjax._learning.optimiser import loop
from kfjax._learning.optimiser.loop import Progress, Survey
from kfjax._learning.optimiser.rule import Evaluation, Rule
from kfjax._learning.parameters import scales
from kfjax._learning.parameters.flattening import Flattening
from kfjax._learning.parameters.group import Blueprint, Group, Split
from kfjax._learning.parameters.restarts import scattered
from kfjax._model.hooks import hooks_of
from kfjax._model.status import Status, first_failure
from kfjax._programs.program import Effort, program, vmapped


@dataclasses.dataclass(frozen=True)
class Task:
    """All that is static about one rule's run on one route."""

    rule: Rule
    blueprint: Blueprint
    joint: bool  # whether all the series are one group
    effort: Effort  # for the evaluation
    light_effort: Effort  # for what runs once, or has no loop over time

    def each(
        self, function: Callable, data: Split, *trees: PyTree, found: Split | None = None
    ) -> PyTree:
        """`function(group, *trees)` for each group; `found` is by series, and comes last."""
        more = () if found is None else (found,)
        if self.joint:
            own = jax.tree.map(lambda x: x[..., 0], trees)
            result = function(Group(data, self.blueprint), *own, *more)
            return jax.tree.map(lambda x: x[..., None], result)

        def one(series: tuple, trees: tuple) -> PyTree:
            own, *rest = jax.tree.map(lambda x: x[None], series)
            return function(Group(data._replace(own=own), self.blueprint), *trees, *rest)

        return vmapped(one, (0, -1), -1)((data.own, *more), trees)

    def stepper(self, size: int) -> Callable[[Progress, Evaluation], Progress]:
        """One turn of the optimiser, for groups of that size."""
        kinds = self.rule.kinds(self.blueprint, size)
        return functools.partial(loop.advance, self.rule, kinds, self.blueprint.may_defer)


def with_usable(data: Split, usable: Array | np.ndarray) -> Split:
    """The data with only these series counting."""
    return data._replace(own=data.own | {"usable": usable})


def _model_refusals(rule: Rule, group: Group, start: Split) -> tuple[Array, Array, int]:
    """Each series' status and fault code, judging by its model; and the diffuse states."""
    if (reduced := group.blueprint.traits.reduced) is not None:
        # An invalid model has no likelihood there, so it goes on to the general route.
        return jnp.zeros(group.size, jnp.int32), jnp.zeros(group.size, jnp.int32), reduced.diffuse
    problem, fault = group.problem(start), rule.faults(group, start)
    status = first_failure(
        (problem.model_status > 0, problem.model_status), (fault > 0, Status.NO_EM_STEP)
    )
    diffuse = 0 if problem.system.diffuse is None else problem.system.diffuse.shape[-1]
    return status, jnp.where(problem.fault > 0, problem.fault, fault), diffuse


def _sizes(model: PyTree, y: Array, _: Array | None) -> tuple[Array, Array]:
    """As the starting values ask for them, so that XLA finds them once."""
    y = hooks_of(model)._typical(y)
    return scales.magnitude(y), scales.output_scales(y)


def _surveyed(
    rule: Rule, number: Array | None, group: Group, vector: Array, attempt: Array
) -> tuple:
    y, flattening = group.y, Flattening.of(group)
    start, seen = flattening.unflatten(vector), ~jnp.isnan(y)
    model_status, fault, diffuse = _model_refusals(rule, group, start)
    counts = seen.sum(1, dtype=jnp.int32)
    refusal = first_failure(
        (model_status > 0, model_status),
        (jnp.isinf(y).any((1, 2)), Status.INFINITE_DATA),
        (counts.sum(1) <= diffuse, Status.TOO_FEW_OBSERVATIONS),
    )
    group = dataclasses.replace(group, data=with_usable(group.data, refusal == 0))
    counts = group.only_usable(counts).astype(y.dtype)
    magnitude, changes = group.per_series(_sizes, start)
    start = rule.moved_start(group, start)
    if number is not None:  # one for all the groups, so that it is drawn once
        start = either(attempt > 0, scattered(group, start, number), start)
    survey = Survey(
        start=flattening.flatten(start),
        refusal=refusal,
        fault=fault,
        observations=jnp.maximum(counts.sum(), 1),
        degrees=jnp.maximum(counts.sum() - diffuse * group.usable.sum().astype(y.dtype), 1),
        level=jnp.sqrt((counts * (magnitude / changes) ** 2).sum()),
        ceiling=-(counts * jnp.log(16 * epsilon(y) * magnitude)).sum(),
        length=jnp.where(seen, lax.broadcasted_iota(jnp.int32, y.shape, 1), 0).max(),
    )
    return survey, *rule.prepare(group, start, survey.observations)


@program(1, lambda task: task.light_effort)
def survey(task: Task, data: Split, start: Array, attempt: Array | None) -> tuple:
    """The `Survey`, and the rule's context and setup. An `attempt` after 0 scatters the start."""
    number = None if attempt is None else attempt.max()
    return task.each(functools.partial(_surveyed, task.rule, number), data, start, attempt)


@program(1, lambda task: task.light_effort)
def request(task: Task, data: Split, context: PyTree, trial: PyTree) -> Split:
    """The first part of `evaluate`. What it gives is by series."""
    asked = task.each(task.rule.request, data, context, trial)
    return jax.tree.map(lambda x: x[..., 0] if task.joint else jnp.moveaxis(x[0], -1, 0), asked)


@program(1, lambda task: task.effort)
def filtered(task: Task, data: Split, asked: Split) -> Split:
    """The second and costly part, which a joint fit can share out."""
    return task.rule.evaluate(asked, Group(data, task.blueprint))


@program(1, lambda task: task.light_effort)
def read(task: Task, data: Split, context: PyTree, trial: PyTree, found: Split) -> Evaluation:
    """The last part."""
    return task.each(task.rule.read, data, context, trial, found=found)


@program(1, lambda task: task.effort)
def evaluate(task: Task, data: Split, context: PyTree, trial: PyTree) -> Evaluation:
    """Each group's trial."""
    found = filtered(task, data, request(task, data, context, trial))
    return read(task, data, context, trial, found)
