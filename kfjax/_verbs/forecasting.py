"""Forecasts."""

import dataclasses
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from kfjax._kernels.filtering.forward import Forecast
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Approximate
from kfjax._model.non_gaussian import laplace
from kfjax._model.non_gaussian.predictive import Predictive
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel
from kfjax._model.shapes import Layout
from kfjax._model.status import HasStatus, Status
from kfjax._model.terms import ArrayLike, as_numbers
from kfjax._verbs.arguments import positive_count
from kfjax._verbs.call import FormName, check, execute, noting_noise
from kfjax._verbs.execution import Reply


class ForecastResult(eqx.Module, HasStatus):
    """What `forecast` returns. Leading axes are the batch.

    Attributes:
        state: Entry h is the state h + 1 steps ahead; mean (..., steps, n).
        observation: The same for the outputs, their noise included; mean (..., steps, m).
            It is a `Predictive` if the noise is not Gaussian.
        status: A `Status` code per series; `message` has it in words.
    """

    state: Gaussian
    observation: Gaussian
    status: Int[Array, "..."]


@dataclasses.dataclass(frozen=True)
class _Forecaster:
    steps: int
    last_observed: bool

    def __call__(self, problem: Problem) -> Reply[ForecastResult]:
        kernel, family = Forecast(self.steps, self.last_observed), problem.family
        (state, _, outputs), _, status, fault = laplace.for_means(problem).solve(kernel)
        law = Gaussian(*outputs)
        if family is not None:
            law = Predictive(law, laplace.during(family, slice(-self.steps, None)))
            overflowed = (status == Status.OK) & ~jnp.isfinite(law.cov).all((1, 2, 3))
            status = jnp.where(overflowed, Status.OVERFLOW, status)
        return ForecastResult(Gaussian(*state), law, status), fault


def forecast(
    model: AnyModel,
    y: ArrayLike,
    steps: int,
    *,
    inputs: ArrayLike | None = None,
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

    verb = _Forecaster(steps, origin == "last_observed")
    call = check("forecast", model, as_numbers(y, "y"), inputs, form, future=steps, kept=kept)
    return execute(verb, noting_noise(call), timed=(), approximate=Approximate.NOISE)
