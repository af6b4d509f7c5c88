"""The fixed-lag smoother.

Each of the last `lag` states is paired with the current one, and the pairs run side by side
through the ordinary steps. The cost is linear in the lag, where one long augmented state
would make it cubic.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from kfjax._algebra import products as la
from kfjax._batch import transforms
from kfjax._kernels.forward import RunningSum, filter_step, state_moments
from kfjax._kernels.kernel import Kernel, Moments, drop_noise_states
from kfjax._kernels.stepper import Stepper
from kfjax._kernels.steps import State
from kfjax._kernels.sweeps import sweep_forward
from kfjax._kernels.system import Plan, System
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Problem
from kfjax._model.shapes import Layout
from kfjax._model.status import HasStatus
from kfjax._verbs.call import FormName, execute, positive_count, prepare

# Which axes of each array run over the states.
_STATE_AXES = {
    "transition": (1, 1),
    "process_cov": (1, 1),
    "cov": (1, 1),
    "factor": (1, 1),
    "observation": (0, 1),
    "mean": (1,),
    "diffuse": (1,),
    "control": (1,),
    "transition_offset": (1,),
}


class FixedLagResult(eqx.Module, HasStatus):
    """What `fixed_lag_smooth` returns. Leading axes are the batch.

    Attributes:
        smoothed: Entry t is x_t given y up to t + lag, or to the end; mean (..., T, n).
        log_likelihood: One number per series.
        status: A `Status` code per series; `message` has it in words.
    """

    smoothed: Gaussian
    log_likelihood: Float[Array, "..."]
    status: Int[Array, "..."]


@dataclasses.dataclass(frozen=True)
class _FixedLag(Kernel):
    """After step t, slot j of the lanes holds the pair (x_t, x_{t-1-j})."""

    lag: int

    def __call__(self, system: System, plan: Plan) -> dict[str, Any]:
        n, lanes, slots = len(system.mean), system.lanes, max(self.lag, 1)
        # The first slot copies the state that is being left; the others keep their copy.
        copies = np.zeros((2 * n, 2 * n, slots), system.mean.dtype)
        copies[n:, :n, 0], copies[n:, n:, 1:] = np.eye(n), np.eye(n)[:, :, None]

        def paired(name: str, x: Array) -> Array:
            x = la.pad(x, *(n * grows for grows in _STATE_AXES.get(name, ())))[..., None, :]
            if name == "transition":
                x = x + copies[..., None]
            elif x.shape[-1] == 1 and name != "mean":
                return x[..., 0]
            return jnp.broadcast_to(x, (*x.shape[:-2], slots, lanes)).reshape(*x.shape[:-2], -1)

        constants = {k: paired(k, x) for k, x in system.arrays().items() if k not in system.varying}
        pairs = system.replace(**constants, pattern=None)
        stepper = Stepper(pairs, plan)
        form = stepper.form

        def slot(state: State, j: int, half: slice) -> Moments:
            own = jax.tree.map(lambda x: x[..., j * lanes : (j + 1) * lanes], state)
            mean, cov = state_moments(form, own)
            return Moments(mean[half], cov[half, half])

        def step(state: State, summed: RunningSum, t: Array, now: System) -> Any:
            now = pairs.replace(**{k: paired(k, x) for k, x in now.streams().items()})
            state = jax.tree.map(
                lambda x: jnp.concatenate([x[..., :lanes], x[..., :-lanes]], -1), state
            )
            done, log_density = filter_step(stepper, state, t, now)
            state = done.filtered
            oldest = slot(state, slots - 1, slice(n, None) if self.lag else slice(n))
            return state, summed.add(log_density[:lanes]), oldest, None

        start = stepper.start()
        last, summed, smoothed, _ = sweep_forward(
            step, start, RunningSum.zero(start.mean[0, :lanes]), system, plan
        )
        if self.lag:
            mean, cov = state_moments(form, last)
            waiting, newest = Moments(mean[n:], cov[n:, n:]), slot(last, 0, slice(n))

            def in_order(done: Array, waiting: Array, newest: Array) -> Array:
                waiting = jnp.moveaxis(waiting.reshape(*waiting.shape[:-1], slots, lanes), -2, 0)
                return jnp.concatenate([done[self.lag :], waiting[:-1][::-1], newest[None]])

            smoothed = jax.tree.map(in_order, smoothed, waiting, newest)
        return {"smoothed": smoothed, "log_likelihood": summed.value}


@dataclasses.dataclass(frozen=True)
class _FixedLagSmoother:
    lag: int

    def __call__(self, problem: Problem, plan: Plan) -> FixedLagResult:
        found = transforms.run(_FixedLag(self.lag), problem.system, plan)
        smoothed = Gaussian(*drop_noise_states(found, problem.states)["smoothed"])
        value, last_cov = problem.voided(found["log_likelihood"]), smoothed.cov[:, -1]
        unidentified = jnp.isinf(last_cov).any((1, 2)) & (problem.system.diffuse is not None)
        return FixedLagResult(smoothed, value, problem.status(value, unidentified, last_cov))


def _size(layout: Layout) -> int:
    return layout.length * layout.states * (layout.states + 1)


def fixed_lag_smooth(
    model: Any, y: Any, lag: int, *, inputs: Any = None, form: FormName = "auto"
) -> FixedLagResult:
    """The law of each state given the data up to `lag` steps after it.

    A lag of zero is the filter, and one of T - 1 or more is the smoother. Other arguments
    are as for `log_likelihood`.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=0.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Diffuse(),
        ... )
        >>> kf.fixed_lag_smooth(model, [1.0, 2.0, 6.0], 1).smoothed.mean[:, 0].round(3).tolist()
        [1.5, 3.0, 3.0]
    """
    lag = positive_count(lag, "lag", least=0)
    job = prepare("fixed_lag_smooth", model, y, inputs, form, kept=_size, running=True)
    verb = _FixedLagSmoother(min(lag, job.layout.length - 1))
    return execute(verb, job, kept=_size(job.layout))
