"""The log-likelihood and its score by a model's ARIMA form, for a caller who repeats them often.

The system has the form's arrays as its extras, beside the usual terms. Both are made from the same
parameters, so the gradient may go to either: the form's arrays get it where `reduced_form` serves,
and the terms elsewhere.
"""

import dataclasses

import jax.numpy as jnp

from kfjax._algebra.products import Flags
from kfjax._algebra.rounding import epsilon
from kfjax._kernels.derivatives.gradients import Gradients
from kfjax._kernels.derivatives.score import Score
from kfjax._kernels.filtering.likelihood import LogLikelihood
from kfjax._kernels.kernel import Answer, Launch, Outcome
from kfjax._kernels.shortcuts.reduced_form import (
    LARGEST_ERROR,
    ReducedForm,
    ReducedScore,
    as_system,
    has_inner_gaps,
)
from kfjax._kernels.system import Plan, System


def _by_form(form: ReducedForm, system: System, launch: Launch) -> tuple[dict, Outcome, Flags]:
    """The gradients in the form's arrays, the outcome, and the series for which they hold."""
    y = system.y
    reduced = as_system(form, system.extras, y).replace(solves=jnp.zeros(1, y.dtype))
    found, outcome = launch(ReducedScore(form, (), False, epsilon(y)), reduced)
    suits = ~has_inner_gaps(y) & ((~jnp.isnan(y)).sum((1, 2)) > form.diffuse)
    is_exact = jnp.isfinite(outcome.log_likelihood) & (found.rounding_error <= LARGEST_ERROR)
    return found.gradients, outcome, suits & is_exact


@dataclasses.dataclass(frozen=True)
class DifferencedLikelihood(LogLikelihood):
    """`LogLikelihood`, with the `form` as its shortcut."""

    form: ReducedForm
    needs_float64 = True

    def shortcut(self, system: System, launch: Launch) -> tuple[Answer, Flags]:
        _, outcome, trusted = _by_form(self.form, system, launch)
        return (None, outcome), trusted


@dataclasses.dataclass(frozen=True)
class DifferencedScore(Score):
    """`Score`, likewise."""

    form: ReducedForm = dataclasses.field(kw_only=True)
    needs_float64 = True

    def _filled(self, gradients: dict, system: System) -> Gradients:
        arrays = system.arrays()
        zeros = {k: jnp.zeros(arrays[k].shape, system.mean.dtype) for k in sorted(self.wanted)}
        return Gradients({name: gradients.get(name, x) for name, x in zeros.items()})

    def __call__(self, system: System, plan: Plan) -> Answer:
        found, outcome = Score(self.wanted - system.extras.keys())(system, plan)
        return self._filled(found.gradients, system), outcome

    def shortcut(self, system: System, launch: Launch) -> tuple[Answer, Flags] | None:
        if self.wanted & {"y", "regressors"}:
            return None
        gradients, outcome, trusted = _by_form(self.form, system, launch)
        found = self._filled(gradients, system).gradients
        whole = {
            k: jnp.broadcast_to(x, (system.batch_size, *x.shape[1:])) for k, x in found.items()
        }
        return (Gradients(whole), outcome), trusted
