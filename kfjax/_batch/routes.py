"""Which code gives a kernel's answer: its precision, its layout, and any shortcut or fallback."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from kfjax._algebra.products import Flags
from kfjax._batch.tiles import ARRANGEMENTS, Arrangement, run_tiles, run_whole
from kfjax._kernels.derivatives import wide_prior
from kfjax._kernels.derivatives.gradients import GradientKernel
from kfjax._kernels.derivatives.pullbacks import by_autodiff, may_cancel
from kfjax._kernels.derivatives.score import Score
from kfjax._kernels.kernel import Answer, Kernel, Launch, Outcome
from kfjax._kernels.shortcuts.parallel import Parallel
from kfjax._kernels.shortcuts.trials import Savings, quickly
from kfjax._kernels.system import Plan, System
from kfjax._programs.debugging import without_debugging
from kfjax._programs.program import same_traces

_Arrays = dict[str, Array]
TANGENT = "tangent of "


def either(chosen: Bool[Array, "..."], first: PyTree, second: PyTree) -> PyTree:
    """Series by series, the `first` of two batch-first results where `chosen` holds."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(chosen, range(chosen.ndim, a.ndim)), a, b),
        first,
        second,
    )


def plain_launch(plan: Plan) -> Launch:
    """Runs kernels on the whole batch, by scans that JAX can differentiate."""
    return functools.partial(run_whole, plan=dataclasses.replace(plan, differentiable=True))


def tangents_of(kernel: Kernel, system: System, tangents: _Arrays, launch: Launch) -> Answer:
    """The derivative of a kernel's answer along these tangents, by autodiff."""
    primals = {name: system.arrays()[name] for name in tangents}
    answer = lambda arrays: kernel.for_autodiff(system.replace(**arrays), launch)  # noqa: E731
    with without_debugging():
        return jax.jvp(answer, (primals,), (tangents,))[1]


@dataclasses.dataclass(frozen=True)
class Tangent(Kernel):
    """The derivative of a kernel's results and log-likelihood, along tangents among the extras."""

    kernel: Kernel
    needs_float64 = True  # as the reverse passes do

    def __call__(self, system: System, plan: Plan) -> Answer:
        raise NotImplementedError("It is only ever run by autodiff, or transposed.")

    @staticmethod
    def split(system: System) -> tuple[System, _Arrays]:
        """The kernel's own system, and the tangents by their arrays' names."""
        found = {k: x for k, x in system.extras.items() if k.startswith(TANGENT)}
        tangents = {name.removeprefix(TANGENT): x for name, x in found.items()}
        return system.replace(**dict.fromkeys(found)), tangents

    def for_autodiff(self, system: System, launch: Launch) -> Answer:
        system, tangents = self.split(system)
        # Under `vmap`, only one of an array and its tangent may have a batch.
        pairs = {k: jnp.broadcast_arrays(system.arrays()[k], x) for k, x in tangents.items()}
        system = system.replace(**{name: pair[0] for name, pair in pairs.items()})
        tangents = {name: pair[1] for name, pair in pairs.items()}
        results, outcome = tangents_of(self.kernel, system, tangents, launch)
        return results, Outcome(outcome.log_likelihood)


def _shortcut(
    kernel: Kernel, system: System, plan: Plan, launch: Launch, on_gpu: bool
) -> tuple[Answer, Flags] | None:
    """A GPU waits on launches and not on arithmetic, so only fewer outputs help it."""
    savings = Savings.of(kernel, system, plan)
    if on_gpu:
        return quickly(kernel, system, plan, launch, savings._replace(shares=False))
    return kernel.shortcut(system, launch) or quickly(kernel, system, plan, launch, savings)


@functools.partial(jax.jit, static_argnums=(0, 2, 3, 4))
def _laid_out(
    kernel: Kernel, system: System, plan: Plan, layout: Arrangement, unused: frozenset[int]
) -> Answer:
    def launch(kernel: Kernel, system: System = system) -> Answer:
        if unused:
            return run_tiles(kernel, system, plan, unused)
        return ARRANGEMENTS[layout](kernel, system, plan)

    if isinstance(kernel, Tangent):
        return kernel.for_autodiff(system, plain_launch(plan))
    if plan.has_wide_prior and wide_prior.applies(kernel, system):
        assert isinstance(kernel, GradientKernel)
        usual = dataclasses.replace(plan, has_wide_prior=False)
        return wide_prior.gradients(
            kernel, system, lambda x: _laid_out(kernel, x, usual, layout, unused), launch
        )
    if may_cancel(kernel, system):
        gradients, outcome = launch(kernel)
        assert outcome.cancelled is not None
        sound = ~outcome.cancelled

        def mended() -> PyTree:
            return either(sound, gradients, by_autodiff(kernel, system, plain_launch(plan)))

        return lax.cond(sound.all(), lambda: gradients, mended), outcome
    if plan.shortcut == "never":
        return launch(kernel)
    if plan.parallel and system.y.shape[1] > 1:
        (results, trusted), outcome = run_whole(Parallel(kernel), system, plan)
        quick = results, outcome
    elif found := _shortcut(kernel, system, plan, launch, layout == "gpu"):
        quick, trusted = found
    else:
        return launch(kernel)
    if plan.shortcut == "alone":
        value = jnp.where(trusted, quick[1].log_likelihood, jnp.nan)
        return quick[0], quick[1]._replace(log_likelihood=value)
    return lax.cond(trusted.all(), lambda: quick, lambda: either(trusted, quick, launch(kernel)))


def needs_float64(kernel: Kernel, system: System, plan: Plan) -> bool:
    """Whether the kernel does; or it reduces its outputs, or gives the score of a given prior."""
    if isinstance(kernel, Score) and system.has_prior and "cov" in kernel.wanted:
        return True
    return kernel.needs_float64 or Savings.of(kernel, system, plan).reduces


@contextlib.contextmanager
def precision_for(is_wide: bool) -> Iterator[None]:
    """The settings under which to trace `precisely`."""
    width = jax.enable_x64(True) if is_wide else contextlib.nullcontext()
    with same_traces(), without_debugging(), width:
        yield


def precisely(
    kernel: Kernel,
    system: System,
    plan: Plan,
    layout: Arrangement,
    is_wide: bool,
    unused: frozenset[int] = frozenset(),
) -> Answer:
    """The answer, worked out in float64 if it `is_wide`. Its `unused` leaves are None."""
    if not is_wide and needs_float64(kernel, system, plan) and system.y.dtype != jnp.float64:
        plan = dataclasses.replace(plan, has_wide_prior=True)  # here even a modest one may be
    if not is_wide or system.y.dtype == jnp.float64:
        return _laid_out(kernel, system, plan, layout, unused)

    def cast_all(tree: PyTree, old: type, new: type) -> PyTree:
        return jax.tree.map(lambda x: x.astype(new) if x.dtype == old else x, tree)

    # Joseph's form in float64 keeps more digits than a factor in float32, in less code.
    plan = dataclasses.replace(plan, form="joseph")
    answer = _laid_out(kernel, cast_all(system, jnp.float32, jnp.float64), plan, layout, unused)
    return cast_all(answer, jnp.float64, jnp.float32)
