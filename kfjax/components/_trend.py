"""The local level and the local linear trend."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra.transitions import ANY, ONE, ZERO, Pattern
from kfjax._kernels.shortcuts.reduced_form import Shock
from kfjax._model.hooks import Data, Guesses
from kfjax._model.model import StateSpaceModel
from kfjax._model.starts import Diffuse, Stationary
from kfjax._model.terms import Diagonal, Stored
from kfjax.components._component import Component, model_of
from kfjax.components._parameters import (
    ParameterLike,
    array_field,
    optional,
    static_field,
    variance_parameter,
)
from kfjax.components._reduction import Differenced, product
from kfjax.components._starts import moments

_CHANGE = (1.0, -1.0)


class Level(Component):
    """A random walk with a diffuse start: level_t = level_{t-1} + N(0, variance).

    Args:
        variance: Of the level's steps. Zero gives a constant.
        name: The component's name in results.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> local_level = Level() + Noise()
    """

    variance: Stored = array_field(0)
    name: str = static_field()
    _per_step_fields = ()

    def __init__(self, variance: ParameterLike = None, *, name: str = "level"):
        self.variance = variance_parameter(variance, "Level's variance")
        self.name = name

    def build(self) -> StateSpaceModel:
        return model_of(
            self, transition=1.0, process_cov=self.variance, observation=1.0, initial=Diffuse()
        )

    @property
    def transition_pattern(self) -> Pattern:
        return ((ONE,),)

    @property
    def _differenced(self) -> Differenced:
        return Differenced(_CHANGE, (Shock((1.0,)),))

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        return steps

    def starting_values(self, y: Data) -> Guesses:
        size = moments.step_variance(y)[0]
        return {"variance": (size / 4, size / 4)}


class Trend(Component):
    """The local linear trend, with states (level, slope) and a diffuse start::

        level_t = level_{t-1} + slope_{t-1} + N(0, level_variance)
        slope_t = damping slope_{t-1}       + N(0, slope_variance)

    Args:
        level_variance: Of the level's own steps.
        slope_variance: Of the slope's steps. Zero gives a random walk with drift.
        smooth: Fix `level_variance` at zero, which gives an integrated random walk.
        damped: Let the slope decay towards zero. It then starts from its stationary law.
        damping: Between 0 and 1; giving it makes the trend damped.
        name: The component's name in results.

    Example:
        >>> from kfjax.components import Noise, Trend
        >>> hodrick_prescott = Trend(smooth=True, slope_variance=1.0) + Noise(1600.0)
        >>> damped = Trend(damped=True) + Noise()
    """

    level_variance: Stored = array_field(0)
    slope_variance: Stored = array_field(0)
    damping: Stored = array_field(0)
    name: str = static_field()
    _damped_fields: ClassVar[dict[str, str]] = {"slope_variance": "damping"}
    _per_step_fields = ()

    def __init__(
        self,
        level_variance: ParameterLike = None,
        slope_variance: ParameterLike = None,
        *,
        smooth: bool = False,
        damped: bool = False,
        damping: ParameterLike = None,
        name: str = "trend",
    ):
        if smooth and level_variance is not None:
            raise ValueError("A smooth trend has no level_variance. Drop one of the two.")
        level_variance = 0.0 if smooth else level_variance
        self.level_variance = variance_parameter(level_variance, "Trend's level_variance")
        self.slope_variance = variance_parameter(slope_variance, "Trend's slope_variance")
        self.damping = optional(damped, damping, "Trend's damping", 0.9, constraint=(0.0, 1.0))
        self.name = name

    def build(self) -> StateSpaceModel:
        damped = self.damping is not None
        return model_of(
            self,
            transition=jnp.array([[1.0, 1.0], [0.0, self.damping if damped else 1.0]]),
            process_cov=Diagonal(jnp.stack([self.level_variance, self.slope_variance])),
            observation=[1.0, 0.0],
            initial=[Diffuse(), Stationary()] if damped else Diffuse(),
        )

    @property
    def transition_pattern(self) -> Pattern:
        return ((ONE, ONE), (ZERO, ONE if self.damping is None else ANY))

    @property
    def _differenced(self) -> Differenced:
        if self.damping is None:
            return Differenced(product(_CHANGE, _CHANGE), (Shock(_CHANGE), Shock((1.0,))))
        return Differenced(_CHANGE, (Shock((1.0,)), Shock((1.0,), ar_lags=(0, 1))))

    def _shock_arrays(self) -> list[dict[str, Array]]:
        slope = {"variance": self.slope_variance}
        if self.damping is not None:
            slope["ar"] = jnp.stack([jnp.ones_like(self.damping), -self.damping])
        return [{"variance": self.level_variance}, slope]

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        return steps + (field == "slope_variance" and self.damping is not None)

    def named_states(self) -> dict[str, slice]:
        return {"slope": slice(1, 2)}

    def starting_values(self, y: Data) -> Guesses:
        size = moments.step_variance(y)[0]
        # The slope starts large: from a small value a fit misses the peak at a smooth trend.
        slope = size / 50
        if self.damping is not None:  # a slope that barely decays must not start with a vast law
            own = size / 10 + moments.mean(moments.difference(y))[0] ** 2
            slope = jnp.minimum(slope, own * (1 - self.damping) * (1 + self.damping))
        return {"level_variance": (size / 10, size / 10), "slope_variance": (slope, slope)}
