"""Observation noise."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._kernels.shortcuts.reduced_form import Shock
from kfjax._model.hooks import Data, Guesses
from kfjax._model.model import StateSpaceModel
from kfjax._model.terms import Diagonal, Stored, at_start
from kfjax.components._component import Component
from kfjax.components._parameters import (
    ParameterLike,
    array_field,
    parameter,
    static_field,
    variance_parameter,
)
from kfjax.components._reduction import Differenced
from kfjax.components._stacking import without_states
from kfjax.components._starts import moments


def _output_count(value: ParameterLike, name: str, example: str) -> int:
    shape = np.shape(at_start(value))
    if not shape:
        raise ValueError(f"Noise's {name} must have an axis over the outputs, as in {example}.")
    return shape[-1]


class Noise(Component):
    """White noise on the outputs (the "irregular"). Give at most one of the three forms.

    Args:
        variance: One variance, shared by all outputs.
        variances: A variance for each output, shape (..., m).
        cov: A full covariance, shape (..., m, m).
        name: The component's name in results.

    Example:
        >>> from kfjax.components import Noise
        >>> learned, known = Noise(), Noise(0.25)
        >>> one_for_each = Noise(variances=kf.Free(np.ones(3)))
    """

    variance: Stored = array_field(0)
    variances: Stored = array_field(1)
    cov: Stored = array_field(2)
    name: str = static_field()
    _is_noise = True
    _state_count = 0
    _per_step_fields = ()

    def __init__(
        self,
        variance: ParameterLike = None,
        *,
        variances: ParameterLike = None,
        cov: ParameterLike = None,
        name: str = "noise",
    ):
        if sum(x is not None for x in (variance, variances, cov)) > 1:
            raise ValueError(
                "Give Noise only one of variance, variances and cov; the others are None."
            )
        self.variance = self.variances = self.cov = None
        if variances is not None:
            size = _output_count(variances, "variances", "kf.Free(np.ones(m))")
            self.variances = variance_parameter(variances, "Noise's variances", (size,))
        elif cov is not None:
            size = _output_count(cov, "cov", "kf.Free(np.eye(m))")
            self.cov = parameter(cov, "Noise's cov", None, (size, size), "covariance")
        else:
            self.variance = variance_parameter(variance, "Noise's variance")
        self.name = name

    def build(self) -> StateSpaceModel:
        if self.variances is not None:
            return without_states(len(self.variances), observation_cov=Diagonal(self.variances))
        if self.cov is not None:
            return without_states(len(self.cov), observation_cov=self.cov)
        return without_states(1, observation_cov=self.variance)

    @property
    def _differenced(self) -> Differenced | None:
        return None if self.variance is None else Differenced((1.0,), (Shock((1.0,)),))

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        return {"variance": seen.sum(), "variances": seen.sum(0), "cov": seen.any(1).sum()}[field]

    def starting_values(self, y: Data) -> Guesses:
        sizes = moments.step_variance(y) / 5
        return {
            "variance": (sizes.mean(), sizes.mean()),
            "variances": (sizes, sizes),
            "cov": (jnp.diag(sizes), sizes),
        }
