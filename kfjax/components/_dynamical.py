"""The linear dynamical system, every term of which is learned."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._model.gaussian import Gaussian
from kfjax._model.model import StateSpaceModel
from kfjax._model.starts import Stationary
from kfjax._model.terms import Diagonal, Stored
from kfjax._verbs.arguments import positive_count
from kfjax.components._component import Component, model_of
from kfjax.components._parameters import (
    ParameterLike,
    array_field,
    optional,
    parameter,
    static_field,
    variance_parameter,
)

_TERMS = (
    "transition",
    "process_cov",
    "observation",
    "observation_cov",
    "observation_offset",
    "control",
    "feedthrough",
)


class LinearDynamicalSystem(Component):
    """Outputs driven by a few hidden states, with any inputs u::

        x_t = transition x_{t-1} + control u_t + N(0, process_cov)
        y_t = observation x_t + feedthrough u_t + observation_offset + N(0, observation_cov)

    The first state of each trial is N(initial_mean, initial_cov). `kf.fit(model, trials,
    pool=True)` learns one system from them all, from a start found by subspace identification.
    The data fix the states only up to a change of basis, so compare fits by the eigenvalues of
    `transition`, or by what they predict. Pad short trials with NaN in y, and zeros in the inputs.

    Args:
        outputs: m.
        states: n, which may be more than m.
        inputs: k. If it is not zero, pass `inputs=` of shape (..., T, k) to each verb.
        diagonal: Whether the outputs' noises are independent, which is much faster for many.
        stationary: Start from the stationary law. Use it for one short series, from which the
            first state's law cannot be learned: its likelihood has no maximum.
        transition, process_cov: Shape (n, n).
        observation: The loadings, shape (m, n).
        observation_cov: The variances, shape (m,); or shape (m, m), unless it is `diagonal`.
        observation_offset: Shape (m,); write 0.0 for none.
        control, feedthrough: Shapes (n, k) and (m, k); write 0.0 for none.
        initial_mean, initial_cov: Shapes (n,) and (n, n).
        name: The component's name in results.

    Example:
        >>> from kfjax.components import LinearDynamicalSystem
        >>> neurons = LinearDynamicalSystem(80, 10)
        >>> plant = LinearDynamicalSystem(2, 4, inputs=1, diagonal=False, feedthrough=0.0)
    """

    transition: Stored = array_field(2)
    process_cov: Stored = array_field(2)
    observation: Stored = array_field(2)
    observation_cov: Stored = array_field(lambda part: 1 if part.diagonal else 2)
    observation_offset: Stored = array_field(1)
    control: Stored = array_field(2)
    feedthrough: Stored = array_field(2)
    initial_mean: Stored = array_field(1)
    initial_cov: Stored = array_field(2)
    outputs: int = static_field()
    states: int = static_field()
    inputs: int = static_field()
    diagonal: bool = static_field()
    stationary: bool = static_field()
    name: str = static_field()
    _per_step_fields = ()

    def __init__(
        self,
        outputs: int,
        states: int,
        *,
        inputs: int = 0,
        diagonal: bool = True,
        stationary: bool = False,
        transition: ParameterLike = None,
        process_cov: ParameterLike = None,
        observation: ParameterLike = None,
        observation_cov: ParameterLike = None,
        observation_offset: ParameterLike = None,
        control: ParameterLike = None,
        feedthrough: ParameterLike = None,
        initial_mean: ParameterLike = None,
        initial_cov: ParameterLike = None,
        name: str = "dynamics",
    ):
        self.outputs = m = positive_count(outputs, "outputs")
        self.states = n = positive_count(states, "states")
        self.inputs = k = positive_count(inputs, "inputs, the number of them,", least=0)
        self.diagonal, self.stationary, self.name = bool(diagonal), bool(stationary), name
        if not k and not (control is None and feedthrough is None):
            raise ValueError("control and feedthrough need inputs. Set inputs= to their number.")

        def cov(value: ParameterLike, name: str, size: int) -> Stored:
            return parameter(value, name, np.eye(size), (size, size), "covariance")

        self.transition = parameter(transition, "transition", 0.0, (n, n))
        self.process_cov = cov(process_cov, "process_cov", n)
        self.observation = parameter(observation, "observation", 0.0, (m, n))
        if diagonal:
            label = "observation_cov, unless diagonal=False,"
            self.observation_cov = variance_parameter(observation_cov, label, (m,))
        else:
            self.observation_cov = cov(observation_cov, "observation_cov", m)
        self.observation_offset = parameter(observation_offset, "observation_offset", 0.0, (m,))
        self.control = optional(k > 0, control, "control", 0.0, (n, k))
        self.feedthrough = optional(k > 0, feedthrough, "feedthrough", 0.0, (m, k))
        self.initial_mean = self.initial_cov = None
        if not stationary:
            self.initial_mean = parameter(initial_mean, "initial_mean", 0.0, (n,))
            self.initial_cov = cov(initial_cov, "initial_cov", n)
        elif not (initial_mean is None and initial_cov is None):
            raise ValueError(
                "A stationary start has no initial_mean or initial_cov. Make both None."
            )

    def build(self) -> StateSpaceModel:
        terms = {name: getattr(self, name) for name in _TERMS}
        if self.diagonal:
            terms["observation_cov"] = Diagonal(self.observation_cov)
        start = Stationary() if self.stationary else Gaussian(self.initial_mean, self.initial_cov)
        return model_of(self, **terms, initial=start)

    @property
    def _term_fields(self) -> tuple[str, ...]:
        return _TERMS if self.stationary else (*_TERMS, "initial_mean", "initial_cov")

    @property
    def _has_component_em(self) -> bool:  # type: ignore[override]
        # A subclass may build other terms than these, and a stationary start has no M-step.
        return self.stationary or type(self).build is not LinearDynamicalSystem.build

    @property
    def _state_count(self) -> int:
        return self.states

    def named_states(self) -> dict[str, slice]:
        return {"states": slice(None)}

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        if field == "observation_cov":
            return seen.sum(0) if self.diagonal else seen.any(1).sum()
        return steps + self.stationary if field == "process_cov" else jnp.ones_like(steps)
