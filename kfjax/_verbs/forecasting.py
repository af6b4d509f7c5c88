"""Forecasts."""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from kfjax._batch import transforms
from kfjax._kernels.forward import Forecast, LastState
from kfjax._kernels.kernel import drop_noise_states
from kfjax._kernels.system import Plan
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Problem
from kfjax._model.shapes import Layout
from kfjax._model.status import HasStatus
from kfjax._verbs.call import FormName, execute, positive_count, prepare
from kfjax._verbs.slow_start import given_all_data


class ForecastResult(eqx.Module, HasStatus):
    """What `forecast` returns. Leading axes are the batch.

    Attributes:
        state: Entry h is the state h + 1 steps ahead; mean (..., steps, n).
        observation: The same for the outputs, their noise included; mean (..., steps, m).
        status: A `Status` code per series; `message` has it in words.
    """

    state: Gaussian
    observation: Gaussian
    status: Int[Array, "..."]


@dataclasses.dataclass(frozen=True)
class _Forecaster:
    steps: int
    last_observed: bool

    def __call__(self, problem: Problem, plan: Plan) -> ForecastResult:
        problem = given_all_data(problem, plan)
        system = problem.system
        past, streams = system.y.shape[1], system.streams()
        history = system.replace(**{name: x[:, :past] for name, x in streams.items()})
        last = transforms.run(LastState(self.last_observed), history, plan)
        value = last.pop("log_likelihood")
        ahead = {name: x[:, past:] for name, x in streams.items()}
        ahead["y"] = jnp.zeros((1, self.steps, system.y.shape[2]), system.y.dtype)
        future = system.replace(**ahead, **last, before=True)
        found = drop_noise_states(transforms.run(Forecast(), future, plan), problem.states)
        state = Gaussian(*found["predicted"])
        unidentified = jnp.zeros(1, bool)
        if last["diffuse"] is not None:
            unidentified = (last["diffuse"] != 0).any((1, 2))
        status = problem.status(value, unidentified, state.cov[:, -1])
        return ForecastResult(state, Gaussian(*found["outputs"]), status)


def forecast(
    model: Any,
    y: Any,
    steps: int,
    *,
    inputs: Any = None,
    form: FormName = "auto",
    origin: Literal["end", "last_observed"] = "end",
) -> ForecastResult:
    """The laws of the states and outputs over the `steps` after the data.

    Per-step terms and `inputs` have T + `steps` entries, the last `steps` being the future.
    Other arguments are as for `log_likelihood`.

    Args:
        origin: "end" forecasts from the last row of `y`, so a batch stays aligned in time.
            "last_observed" takes trailing NaN as padding, and forecasts each series from
            its own last observation.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=0.5, process_cov=1.0, observation=1.0, observation_cov=0.0,
        ...     initial=kf.Stationary(),
        ... )
        >>> ahead = kf.forecast(model, [1.0, 4.0], 2).observation
        >>> ahead.mean[:, 0].round(3).tolist(), ahead.cov[:, 0, 0].round(3).tolist()
        ([2.0, 1.0], [1.0, 1.25])
    """
    steps = positive_count(steps, "steps")
    if origin not in ("end", "last_observed"):
        raise ValueError(f'origin must be "end" or "last_observed"; got {origin!r}.')

    def kept(layout: Layout) -> int:
        return steps * sum(size * (size + 1) for size in (layout.states, layout.outputs))

    job = prepare("forecast", model, y, inputs, form, future=steps, kept=kept)
    return execute(_Forecaster(steps, origin == "last_observed"), job, kept=kept(job.layout))
