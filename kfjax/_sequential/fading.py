"""The fading-memory filter."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra.products import Vector
from kfjax._batch import transforms
from kfjax._kernels.forward import Filter
from kfjax._kernels.kernel import drop_noise_states
from kfjax._kernels.stepper import Moves, Stepper
from kfjax._kernels.steps import State
from kfjax._kernels.system import Plan, System
from kfjax._kernels.tuned import setting_of, tuned
from kfjax._model.lowering import Problem, flatten_batch
from kfjax._model.status import Status, first_failure
from kfjax._sequential.calls import as_forgetting, with_batch
from kfjax._verbs.call import FormName, execute, prepare
from kfjax._verbs.inference import FilterResult, filter_result, filter_size


class _FadingStepper(Stepper):
    def predict(self, state: State, now: System, moves: Moves) -> tuple[State, Vector | None]:
        stretched = now.transition / jnp.sqrt(setting_of(now))[None, None]
        faded, scale = super().predict(
            state, now.replace(transition=stretched, pattern=None), moves
        )
        # Only the finite covariance fades; the compiler drops the unused half of each call.
        return super().predict(state, now, moves)[0]._replace(spread=faded.spread), scale


@dataclasses.dataclass(frozen=True)
class _FadingFilter:
    batch: tuple[int, ...]

    def __call__(self, problem: Problem, plan: Plan, forgetting: Array) -> FilterResult:
        forgetting = flatten_batch(forgetting.astype(problem.system.y.dtype), 0, self.batch)
        found = transforms.run(Filter(_FadingStepper), tuned(problem.system, forgetting), plan)
        status = first_failure(
            (jnp.isnan(forgetting), Status.NON_FINITE_MODEL),
            (problem.model_status > 0, problem.model_status),
        )
        problem = dataclasses.replace(problem, model_status=status)
        return filter_result(problem, drop_noise_states(found, problem.states))


def fading_filter(
    model: Any, y: Any, *, forgetting: Any, inputs: Any = None, form: FormName = "auto"
) -> FilterResult:
    """Filter with the predicted covariance A P A' / forgetting + Q, so that old data fade.

    Other arguments are as for `log_likelihood`.

    Args:
        forgetting: Above 0 and at most 1, which is the ordinary filter. It may have batch axes.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=0.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Diffuse(),
        ... )
        >>> result = kf.fading_filter(model, [0.0, 3.0], forgetting=0.5)
        >>> result.filtered.mean[:, 0].round(3).tolist()
        [0.0, 2.0]
    """
    forgetting = as_forgetting(forgetting)
    job = prepare("fading_filter", model, y, inputs, form, kept=filter_size, running=True)
    job = with_batch(job, forgetting=forgetting.shape)
    return execute(_FadingFilter(job.layout.batch), job, forgetting)
