"""Runs a fit's loop in JAX: under `jit` or `vmap`, and on a GPU."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._algebra import loops
from kfjax._batch.sizes import judged
from kfjax._learning import evaluation
from kfjax._learning.evaluation import Task
from kfjax._learning.optimiser.groupwise import taken
from kfjax._learning.optimiser.loop import Progress
from kfjax._learning.parameters.group import Split
from kfjax._programs.program import program

_ONE_TILE = 32
_UNLIMITED = np.int32(2**31 - 1)


def _without_finished(data: Split, is_running: Array) -> Split:
    """A tile stops at its last observation, so series with none cost next to nothing."""
    y = jnp.where(is_running[:, None, None], data.own["y"], jnp.nan)
    return data._replace(own=data.own | {"y": y})


@program(1, lambda task: task.effort)
def run_rounds(
    task: Task, data: Split, context: PyTree, progress: Progress, rounds: Array
) -> Progress:
    """Advance every unfinished group by at most this many rounds, each of one evaluation."""
    advance, groups = task.stepper(progress.record.refusal.shape[0]), progress.length.shape[0]

    def step(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
        count, progress = carry
        order: PyTree = slice(None)
        own, restored = data, order
        if judged(groups) > _ONE_TILE:
            # Unfinished series first, and by length, since a tile runs as long as its longest.
            order = jnp.argsort(jnp.where(progress.is_running, -progress.length, 1))
            restored = jnp.argsort(order)
            own = data._replace(own=jax.tree.map(lambda x: x[order], data.own))
        own = own if task.joint else _without_finished(own, taken(progress.is_running, order))
        asked = taken((context, task.rule.trial(progress.rule)), order)
        return count + 1, advance(progress, taken(evaluation.evaluate(task, own, *asked), restored))

    def goes_on(carry: tuple[Array, Progress]) -> Array:
        return (carry[0] < rounds) & carry[1].is_running.any()

    return loops.while_loop(goes_on, step, (jnp.int32(0), progress), data)[1]


@dataclasses.dataclass(frozen=True)
class Traced:
    """The series of a fit that is being traced."""

    data: Split

    def counting(self, usable: Array) -> "Traced":
        """With only these series counting."""
        return Traced(evaluation.with_usable(self.data, usable))

    def surveyed(self, task: Task, start: Array, attempt: Array | None) -> tuple:
        """`evaluation.survey`."""
        return evaluation.survey(task, self.data, start, attempt)

    def run(self, task: Task, context: PyTree, progress: Progress) -> Progress:
        """Advance every group until it stops."""
        return run_rounds(task, self.data, context, progress, _UNLIMITED)
