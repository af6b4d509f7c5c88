"""Runs a direct fit's loop in NumPy, which picks the unfinished series and compiles nothing."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from kfjax._batch import blocks, threads
from kfjax._learning import evaluation, on_device
from kfjax._learning.evaluation import Task
from kfjax._learning.optimiser import loop
from kfjax._learning.optimiser.groupwise import taken
from kfjax._learning.optimiser.loop import Progress
from kfjax._learning.optimiser.rule import Evaluation
from kfjax._learning.parameters.group import Split
from kfjax._programs.program import rehearsal
from kfjax._programs.progress import ProgressBar

# The unfinished groups are gathered again once they are down to this share of those at work, if
# that also saves this many multiplications a pass.
_REGROUPING, _WORTH_REGROUPING = 7 / 8, 1e6
_BETWEEN_REPORTS = np.int32(8)  # evaluations on a GPU, after which the progress bar moves


def _on_host(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)


def _joined(parts: list[PyTree], count: int, axis: int = -1) -> PyTree:
    """The first `count` entries along that axis, of them all in turn."""
    kept = (..., slice(count)) if axis else slice(count)
    return jax.tree.map(lambda *x: (np.concatenate(x, axis) if x[1:] else x[0])[kept], *parts)


@dataclasses.dataclass(frozen=True)
class Hosted:
    """The series of a direct fit, as NumPy arrays. `part` is their number on the progress bar."""

    data: Split
    bar: ProgressBar
    part: int
    block_size: Callable[[Task], int]
    on_gpu: bool = False  # and within its memory

    def counting(self, usable: np.ndarray) -> "Hosted":
        """With only these series counting."""
        return dataclasses.replace(self, data=evaluation.with_usable(self.data, usable))

    def _blocks(self, task: Task, count: int) -> list[slice | np.ndarray]:
        size = self.block_size(task)
        return [blocks.block_of(first, size, count) for first in range(0, count, size)]

    def _block_data(self, series: np.ndarray) -> Split:
        """Any series that repeats the one before it only fills the block, and has no data."""
        own = jax.tree.map(lambda x: blocks.gathered(x, series), self.data.own)
        if len(spare := np.flatnonzero(series[1:] == series[:-1]) + 1):
            own["y"][spare], own["usable"][spare] = np.nan, False
        return self.data._replace(own=own)

    def _evaluator(
        self, function: Callable, task: Task, groups: np.ndarray, *fixed: PyTree
    ) -> Callable:
        """`function(task, data, *fixed, *trees)` as a function of some groups' `trees`."""
        if task.joint:
            whole = jax.device_put((self.data, *fixed))
            return lambda *trees: _on_host(function(task, *whole, *trees))
        spans, placed = self._blocks(task, len(groups)), {}

        def on_block(trees: tuple, index: int) -> PyTree:
            if index not in placed:
                own = groups[spans[index]]
                placed[index] = self._block_data(own), *taken(fixed, own)
            return _on_host(function(task, *placed[index], *taken(trees, spans[index])))

        return lambda *trees: _joined(
            threads.on_all_cores(functools.partial(on_block, trees), range(len(spans))), len(groups)
        )

    def _is_shared_out(self, task: Task) -> bool:
        return task.joint and self.block_size(task) < len(self.data.own["usable"])

    def _shared_out(self, task: Task, context: PyTree) -> Callable[[PyTree], Evaluation]:
        """The evaluation of a joint fit, with its series in blocks."""
        series = np.arange(len(self.data.own["usable"]))
        spans, whole = self._blocks(task, len(series)), jax.device_put((self.data, context))
        parts = [(self._block_data(series[span]), span) for span in spans]

        def on_block(asked: Split, part: tuple) -> Split:
            own = jax.tree.map(lambda x: x[part[1]], asked.own)
            return _on_host(evaluation.filtered(task, part[0], asked._replace(own=own)))

        def evaluate(trial: PyTree) -> Evaluation:
            asked = _on_host(evaluation.request(task, *whole, trial))
            own, common = zip(
                *threads.on_all_cores(functools.partial(on_block, asked), parts), strict=True
            )
            found = Split(
                _joined(list(own), len(series), 0), jax.tree.map(lambda *x: sum(x), *common)
            )
            return _on_host(evaluation.read(task, *whole, trial, found))

        return evaluate

    def surveyed(self, task: Task, start: np.ndarray, attempt: PyTree) -> tuple:
        """`evaluation.survey`. Meanwhile another core compiles the evaluation that follows it."""

        def survey() -> tuple:
            groups = np.arange(len(self.data.own["usable"]))
            return self._evaluator(evaluation.survey, task, groups)(start, attempt)

        def compile_evaluation() -> tuple:
            one, blank = np.zeros(1, int), rehearsal(evaluation.survey, compiles=False)
            found, context, setup = self._evaluator(blank, task, one)(*taken((start, attempt), one))
            trial = task.rule.trial(loop.blank(task.rule, found, setup, 0).rule)
            compiled = rehearsal(evaluation.evaluate, compiles=True)
            return self._evaluator(compiled, task, one, context)(trial)

        if self.on_gpu or self._is_shared_out(task):
            return survey()
        return threads.on_all_cores(lambda job: job(), [survey, compile_evaluation])[0]

    def _goes_on(self, progress: Progress, least: float, groups: int) -> bool:
        """Whether over that many are running, of this fit's `groups`; it also says so."""
        running, step = int(np.count_nonzero(progress.is_running)), int(progress.record.steps.max())
        if self.bar.counts_steps:
            self.bar.report(self.part, step)
        else:
            self.bar.report(self.part, groups - running, f", step {step}")
        if self.bar.cancelled:
            raise KeyboardInterrupt  # another thread's, which has ended the fit
        return running > least

    def _run_on_gpu(self, task: Task, context: PyTree, progress: Progress) -> Progress:
        given = jax.device_put((self.data, context))
        while self._goes_on(progress, 0, len(progress.length)):
            progress = on_device.run_rounds(task, *given, progress, _BETWEEN_REPORTS)
        return _on_host(progress)

    def run(self, task: Task, context: PyTree, progress: Progress) -> Progress:
        """Advance every group until it stops."""
        if self.on_gpu:
            return self._run_on_gpu(task, context, progress)
        whole, size = jax.tree.map(np.array, progress), len(progress.record.refusal)
        advance, count = task.stepper(size), len(progress.length)
        # By length, since a tile runs as long as its longest series.
        groups = np.flatnonzero(progress.is_running)
        groups = groups[np.argsort(-progress.length[groups], kind="stable")]
        progress = taken(progress, groups)
        while len(groups):
            if self._is_shared_out(task):
                evaluate = self._shared_out(task, context)
            else:
                evaluate = self._evaluator(evaluation.evaluate, task, groups, context)
            worthwhile = len(groups) - _WORTH_REGROUPING / task.blueprint.work
            while self._goes_on(progress, np.clip(worthwhile, 0, _REGROUPING * len(groups)), count):
                progress = advance(progress, evaluate(task.rule.trial(progress.rule)))
            left, done = np.flatnonzero(progress.is_running), np.flatnonzero(~progress.is_running)
            for kept, found in zip(*map(jax.tree.leaves, (whole, progress)), strict=True):
                kept[..., groups[done]] = found[..., done]
            groups, progress = groups[left], taken(progress, left)
        return whole
