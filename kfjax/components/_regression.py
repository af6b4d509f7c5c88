"""Regression on known series."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra import loops
from kfjax._algebra.transitions import ONE, Pattern
from kfjax._learning.parameters.scales import magnitude
from kfjax._model.hooks import Data, Guesses
from kfjax._model.model import StateSpaceModel
from kfjax._model.starts import Diffuse
from kfjax._model.terms import ArrayLike, Diagonal, PerStep, Stored, as_array
from kfjax._verbs.arguments import positive_count
from kfjax.components._component import Component, as_pattern, model_of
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


def _as_regressors(x: ArrayLike) -> Array:
    x = as_array(x, "Regression's x")
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim < 2 or 0 in x.shape:
        raise ValueError(f"Regression's x must have shape (..., T, k), but has shape {x.shape}.")
    if not isinstance(x, jax.core.Tracer) and not np.isfinite(x).all((-2, -1)).any():
        raise ValueError(
            "Regression's x holds NaN or infinity. Where a regressor is missing, write zero in x "
            "and NaN in y."
        )
    return x


@jax.jit  # traced once, though the starting values call it several times
def _cochrane_orcutt(x: Array, target: Array) -> Array:
    """The coefficients of a regression with AR(1) errors, from three rounds of least squares."""

    def refit(lag: Array, is_first: Array) -> tuple[Array, Array]:
        # The first round keeps the rows that follow a gap.
        rows = (
            jnp.where(is_first, z, (1 - lag) * z + lag * moments.difference(z)) for z in (x, target)
        )
        found = moments.least_squares(*rows)
        residual = target - moments.product(x, found)
        return moments.yule_walker(residual[:, None], 1)[0][0, 0, 0], found

    return loops.scan(refit, jnp.zeros((), x.dtype), np.arange(3) == 0, (x, target))[1][-1]


class Regression(Component):
    """The effect x_t' coefficients of k known series.

    Fixed coefficients are parameters, with standard errors. Drifting ones are states: random
    walks with a diffuse start. To forecast, give the past and future rows of `x` to
    `with_regressors`.

    Args:
        x: Shape (..., T, k), or (T,) for one regressor.
        coefficients: The fixed coefficients, shape (k,).
        drifting: Let the coefficients drift.
        variance: Of each coefficient's steps, shape (k,); giving it implies `drifting`. Zero
            gives a constant coefficient whose uncertainty enters the bands.
        outputs: m. With several, each has its own coefficients, and the shapes (k,) are (m, k).
        name: The component's name in results.

    Example:
        >>> from kfjax.components import Level, Noise, Regression
        >>> after_the_dam = np.arange(100) >= 28
        >>> model = Level() + Regression(after_the_dam) + Noise()
    """

    x: Array = array_field(2)
    coefficients: Stored = array_field(lambda part: len(part._shape))
    variance: Stored = array_field(lambda part: len(part._shape))
    name: str = static_field()
    outputs: int = eqx.field(default=1, static=True)
    _removal_order = -2
    _has_regressors = True
    _linear_fields = ("coefficients",)
    _per_step_fields = ("x",)

    def __init__(
        self,
        x: ArrayLike,
        coefficients: ParameterLike = None,
        *,
        drifting: bool = False,
        variance: ParameterLike = None,
        outputs: int = 1,
        name: str = "regression",
    ):
        self.x, self.name = _as_regressors(x), name
        self.outputs = positive_count(outputs, "outputs")
        self.coefficients = self.variance = None
        shape = self._shape
        if not drifting and variance is None:
            self.coefficients = parameter(coefficients, "Regression's coefficients", 0.0, shape)
        elif coefficients is None:
            self.variance = variance_parameter(variance, "Regression's variance", shape)
        else:
            raise ValueError("Drifting coefficients are states, so coefficients cannot be given.")

    @property
    def _shape(self) -> tuple[int, ...]:
        """Of the coefficients."""
        return (self.outputs,) * (self.outputs > 1) + self.x.shape[-1:]

    def _with_regressors(self, x: ArrayLike) -> "Regression":
        x = _as_regressors(x)
        if x.shape[-1] != self.x.shape[-1]:
            raise ValueError(
                f"x must have shape (..., rows, {self.x.shape[-1]}), but has shape {x.shape}."
            )
        return eqx.tree_at(lambda part: part.x, self, x)

    def build(self) -> StateSpaceModel:
        if self.variance is None:
            with jax.numpy_dtype_promotion("standard"):  # x may be in another precision
                effect = (self.x[:, None] * self.coefficients.reshape(1, self.outputs, -1)).sum(2)
            return without_states(self.outputs, observation_offset=PerStep(effect))
        own = np.eye(self.outputs, dtype=bool)[None, :, :, None]
        rows = jnp.where(own, self.x[:, None, None], 0).reshape(len(self.x), self.outputs, -1)
        return model_of(
            self,
            transition=np.eye(self._state_count),
            process_cov=Diagonal(self.variance.ravel()),
            observation=PerStep(rows),
            initial=Diffuse(),
        )

    @property
    def _state_count(self) -> int:
        return 0 if self.variance is None else self.outputs * self.x.shape[-1]

    @property
    def transition_pattern(self) -> Pattern | None:
        return as_pattern(ONE * np.eye(self._state_count)) or None

    @property
    def _differenced(self) -> Differenced | None:
        return Differenced((1.0,), ()) if self.variance is None else None

    def _shock_arrays(self) -> list[dict[str, Array]]:
        return []

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        return steps

    def _seen_rows(self, y: Data) -> Array:
        """The regressors, NaN where nothing is observed, since those rows may hold anything."""
        return jnp.where(jnp.isnan(y).all(1, keepdims=True), jnp.nan, self.x.astype(y.dtype))

    def named_states(self) -> dict[str, slice]:
        return {} if self.variance is None else {"coefficients": slice(None)}

    def _rough_coefficients(self, y: Data) -> Array:
        """For each output, least squares with the residuals' lag-one correlation removed.

        That is a regression in levels for white errors, and in changes beside a trend.
        """
        # Centred, or the origin of a date would take all the digits.
        x = jnp.concatenate([moments.centred(self._seen_rows(y)), jnp.ones_like(y[:, :1])], 1)
        return jax.vmap(_cochrane_orcutt, (None, 1))(x, y - moments.mean(y)[None])[:, :-1]

    def _unexplained(self, y: Data) -> Data:
        effect = moments.product(moments.centred(self._seen_rows(y)), self._rough_coefficients(y).T)
        return y - effect

    def starting_values(self, y: Data) -> Guesses:
        size = (
            moments.step_variance(self._unexplained(y))[:, None]
            / magnitude(self._seen_rows(y))[None] ** 2
        )
        size = size.reshape(self._shape)
        return {
            "coefficients": (self._rough_coefficients(y).reshape(self._shape), jnp.sqrt(size)),
            "variance": (size / 50, size / 50),
        }
