"""The fading-memory filter."""

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra.products import Vector
from kfjax._kernels.diffuse import augmented
from kfjax._kernels.diffuse.collapse import collapsed, may_collapse
from kfjax._kernels.filtering.forward import Filter
from kfjax._kernels.filtering.state import State
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.system import System
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel
from kfjax._model.status import Status
from kfjax._model.terms import ArrayLike
from kfjax._verbs.arguments import as_forgetting
from kfjax._verbs.call import FormName, run
from kfjax._verbs.execution import Batched, Reply
from kfjax._verbs.inference import FilterResult, filter_result, filter_size


class _FadingStepper(Stepper):
    """P <- A P A' / forgetting + Q, where P includes what is known of a diffuse start."""

    def advance(self, state: State, now: System) -> tuple[State, Vector]:
        factor = now.extras["forgetting"]
        if (information := state.information) is not None:
            # After the collapse the information is not discounted, or it would underflow.
            ready = may_collapse(self.form, state)
            faded = augmented.discounted(information, jnp.where(ready, 1, factor))
            state = collapsed(self.form, state, ready)[0]._replace(information=faded)
        stretched = now.transition / jnp.sqrt(factor)[None, None]
        wider, scale = super().advance(state, now.replace(transition=stretched, pattern=None))
        # The means do not fade; the compiler drops the unused half of each call.
        return super().advance(state, now)[0]._replace(cov=wider.cov), scale


def _fading_filter(problem: Problem, forgetting: Array) -> Reply[FilterResult]:
    problem = problem.refused(jnp.isnan(forgetting), Status.NON_FINITE_MODEL)
    system = problem.system.replace(forgetting=forgetting)
    found = problem.solve(Filter(_FadingStepper), system)
    return filter_result(problem, found), found.fault


def fading_filter(
    model: AnyModel,
    y: ArrayLike,
    *,
    forgetting: ArrayLike,
    inputs: ArrayLike | None = None,
    form: FormName = "auto",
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
    factor = as_forgetting(forgetting)
    extras = {"forgetting": Batched(factor, factor.shape)}
    return run(
        "fading_filter", _fading_filter, model, y, inputs, form, extras=extras, kept=filter_size
    )
