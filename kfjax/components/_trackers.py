"""Kinematic models for tracking."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra.transitions import ANY, ONE, Pattern
from kfjax._learning.parameters.scales import typical_size
from kfjax._model.gaussian import Gaussian
from kfjax._model.hooks import Data, Guesses
from kfjax._model.model import StateSpaceModel
from kfjax._model.starts import Diffuse
from kfjax._model.terms import ArrayLike, PerStep, Stored, as_array
from kfjax._verbs.arguments import positive_count
from kfjax.components._component import Component, as_pattern, model_of
from kfjax.components._parameters import (
    ParameterLike,
    array_field,
    parameter,
    static_field,
    variance_parameter,
)
from kfjax.components._starts import moments


class _Kinematic(Component):
    """Positions and their derivatives, the highest of which is a Brownian motion."""

    intensity: Stored = array_field(0)
    dt: Stored = array_field(0)
    intervals: Stored = array_field(1)
    initial_mean: Stored = array_field(1)
    initial_cov: Stored = array_field(2)
    dimensions: int = static_field()
    name: str | None = static_field()
    _derivatives: ClassVar[tuple[str, ...]]
    _linear_fields = ("initial_mean",)
    _removal_order = 1
    _per_step_fields = ("intervals",)

    def __init__(
        self,
        dimensions: int = 1,
        intensity: ParameterLike = None,
        *,
        dt: ParameterLike = None,
        intervals: ArrayLike | None = None,
        initial_mean: ParameterLike = None,
        initial_cov: ParameterLike = None,
        name: str | None = None,
    ):
        self.dimensions, self.name = positive_count(dimensions, "dimensions"), name
        self.intensity = variance_parameter(intensity, "intensity")
        self.dt = self.intervals = self.initial_mean = self.initial_cov = None
        if intervals is None:
            self.dt = parameter(1.0 if dt is None else dt, "dt", None, (), (0.0, math.inf))
        elif dt is None and as_array(intervals, "intervals").ndim:
            self.intervals = as_array(intervals, "intervals")
        else:
            raise ValueError("Give either one dt, or intervals of shape (..., T) and dt=None.")
        if (initial_mean is None) != (initial_cov is None):
            raise ValueError(
                "Give both initial_mean and initial_cov, or neither for a diffuse start."
            )
        if initial_mean is not None:
            size = self.dimensions * self._order
            self.initial_mean = parameter(initial_mean, "initial_mean", None, (size,))
            self.initial_cov = parameter(
                initial_cov, "initial_cov", None, (size, size), "covariance"
            )

    @property
    def _order(self) -> int:
        return len(self._derivatives) + 1

    def _step(self, dt: Array) -> tuple[Array, Array]:
        """The exact transition and noise over a time `dt`."""
        own, factorial = range(self._order), math.factorial
        transition = [[dt ** (j - i) / factorial(j - i) if j >= i else 0 for j in own] for i in own]
        noise = [
            [dt ** (i + j + 1) / (factorial(i) * factorial(j) * (i + j + 1)) for j in own[::-1]]
            for i in own[::-1]
        ]
        each = jnp.eye(self.dimensions, dtype=dt.dtype)
        return (
            jnp.kron(jnp.array(transition), each),
            self.intensity * jnp.kron(jnp.array(noise), each),
        )

    def build(self) -> StateSpaceModel:
        terms: Stored
        if self.intervals is None:
            terms = self._step(self.dt)
        else:
            # The first is never read, but a NaN or an overflow there would reach the gradients.
            first = self.intervals[0]
            first = jnp.where(jnp.isfinite(first ** (2 * self._order)), first, 0)
            terms = map(PerStep, jax.vmap(self._step)(self.intervals.at[0].set(first)))
        transition, noise = terms
        known = self.initial_mean is not None
        return model_of(
            self,
            transition=transition,
            process_cov=noise,
            observation=np.eye(self.dimensions, self.dimensions * self._order),
            initial=Gaussian(self.initial_mean, self.initial_cov) if known else Diffuse(),
        )

    @property
    def transition_pattern(self) -> Pattern:
        own = ONE * np.eye(self._order) + ANY * np.triu(np.ones((self._order,) * 2), 1)
        return as_pattern(np.kron(own, np.eye(self.dimensions)))

    def named_states(self) -> dict[str, slice]:
        size = self.dimensions
        return {
            name: slice(i * size, (i + 1) * size) for i, name in enumerate(self._derivatives, 1)
        }

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        return steps * self._state_count if field == "intensity" else jnp.ones_like(steps)

    @property
    def _usual_interval(self) -> Array:
        return self.dt if self.intervals is None else typical_size(self.intervals[1:])

    def _unexplained(self, y: Data) -> Data:
        # The noise shows in the highest differences; in the first, motion would swamp it.
        for _ in self._derivatives:
            y = moments.difference(y)
            if self.intervals is not None:
                stretch = (self.intervals / self._usual_interval).astype(y.dtype)
                y = y / jnp.where(stretch > 0, stretch, jnp.nan)[:, None]
        return y

    def starting_values(self, y: Data) -> Guesses:
        dt = self._usual_interval
        size = moments.step_variance(y).mean() / dt ** (2 * self._order - 1) / 10
        return {"intensity": (size, size)}


class ConstantVelocity(_Kinematic):
    """A point whose acceleration is white noise. The outputs are its position.

    The state is the position, then the velocity. Each axis has A = [[1, dt], [0, 1]] and
    Q = intensity [[dt^3 / 3, dt^2 / 2], [dt^2 / 2, dt]]. Add `Noise` for the sensor.

    Args:
        dimensions: The number of axes, m.
        intensity: The spectral density of the acceleration, the same on each axis.
        dt: The time between steps, one by default.
        intervals: For irregular times, the time leading into each step, shape (..., T).
        initial_mean, initial_cov: The law of the first state, which is otherwise diffuse.
        name: The component's name in results.

    Example:
        >>> from kfjax.components import ConstantVelocity, Noise
        >>> tracker = ConstantVelocity(2, dt=0.1) + Noise(0.25)
    """

    _derivatives = ("velocity",)


class ConstantAcceleration(_Kinematic):
    """A point whose jerk is white noise. The outputs are its position.

    The state is the position, the velocity, then the acceleration. The arguments are those
    of `ConstantVelocity`, with `intensity` the spectral density of the jerk.

    Example:
        >>> from kfjax.components import ConstantAcceleration, Noise
        >>> tracker = ConstantAcceleration(3, dt=0.1) + Noise()
    """

    _derivatives = ("velocity", "acceleration")
