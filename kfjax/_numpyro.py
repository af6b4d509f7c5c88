"""A model's outputs as a NumPyro distribution."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.distributions import Distribution, biject_to, constraints

from kfjax._model.protocol import AnyModel
from kfjax._model.terms import ArrayLike, Numbers, as_numbers
from kfjax._verbs.arguments import positive_count
from kfjax._verbs.call import check
from kfjax._verbs.inference import likelihood_of
from kfjax._verbs.sampling import continuation, simulate

_REPEATS = 1e5  # of the gradient, in a run of NUTS


class _Series(constraints.Constraint):
    """Matrices of numbers, with NaN in any gaps."""

    event_dim = 2

    def __call__(self, x: Float[Array, "... steps outputs"]) -> Bool[Array, "..."]:
        return ~jnp.isinf(x).any((-2, -1) if jnp.ndim(x) > 1 else -1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {})


biject_to.register(_Series, lambda _: biject_to(constraints.real_matrix))


class StateSpace(Distribution):
    """The law of a model's outputs over some steps, with the states integrated out.

    Its batch shape is the model's, and its event shape is (steps, m). `log_prob` is
    `kf.log_likelihood`, so NaN marks a gap in `obs`; NumPyro's masks take whole series. A diffuse
    start, such as a `Level` has, can be scored but not drawn from, unless earlier rows are `given`.

    Args:
        model: Anything that `kf.log_likelihood` takes.
        steps: The number of rows.
        inputs: u, shape (..., T, k), for a model that takes them.
        given: Earlier rows, shape (..., T, m). The law is then that of the `steps` after them, and
            its draws are forecasts. Per-step terms and `inputs` cover both.

    Example:
        >>> import numpyro
        >>> from kfjax.components import Level, Noise
        >>> from kfjax.distributions import StateSpace
        >>> def local_level(y):
        ...     sd = numpyro.sample("sd", numpyro.distributions.HalfNormal(100.0))
        ...     numpyro.sample("y", StateSpace(Level(sd**2) + Noise(15e3), len(y)), obs=y)
        >>> StateSpace(Level(np.ones(50)) + Noise(2.0), 96).shape()
        (50, 96, 1)
    """

    arg_constraints: ClassVar[dict] = {}
    support = _Series()
    pytree_data_fields = ("model", "inputs", "given")

    def __init__(
        self,
        model: AnyModel,
        steps: int,
        *,
        inputs: ArrayLike | None = None,
        given: ArrayLike | None = None,
        validate_args: bool | None = None,
    ):
        steps = positive_count(steps, "steps")
        call = check("StateSpace", model, given, inputs, future=steps)
        if given is not None and not isinstance(call.y, jax.core.Tracer):
            seen = (~np.isnan(np.asarray(call.y, float))).sum((-2, -1)).min()
            if seen < call.diffuse_states:
                raise ValueError(
                    f"A series of given has {seen} values, too few to pin down the model's "
                    f"{call.diffuse_states} diffuse states. Give it more rows, or leave it out."
                )
        self.model, self.inputs, self.given = model, call.inputs, call.y
        super().__init__(
            call.layout.batch, (steps, call.layout.outputs), validate_args=validate_args
        )

    def _likelihood(self, y: Numbers) -> Array:
        return likelihood_of(check("StateSpace", self.model, y, self.inputs), _REPEATS)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        """The log-density of rows of shape (..., steps, m); NaN if the model is invalid."""
        y = as_numbers(value, "obs")
        y = y[:, None] if y.ndim == 1 else y
        if y.shape[-2:] != self.event_shape:
            raise ValueError(
                f"obs must have shape (..., {self.event_shape[0]}, {self.event_shape[1]}): the "
                f"steps and the model's outputs. It has {y.shape}; for a batch of single-output "
                "series write y[..., None]."
            )
        if self.given is None:
            return self._likelihood(y)
        batch = jnp.broadcast_shapes(y.shape[:-2], self.given.shape[:-2])
        past, y = (jnp.broadcast_to(x, batch + x.shape[-2:]) * 1.0 for x in (self.given, y))
        both, alone = (jnp.concatenate([past, x], -2) for x in (y, jnp.full_like(y, jnp.nan)))
        return self._likelihood(both) - self._likelihood(alone)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Draws of shape (*sample_shape, ..., steps, m)."""
        steps, draws = self.event_shape[0], tuple(sample_shape)
        if self.given is not None:
            return continuation(self.model, self.given, steps, key, self.inputs, draws)
        if check("StateSpace", self.model, None, self.inputs, future=steps).diffuse_states:
            raise ValueError(
                "A diffuse start has no law to draw from. To draw forecasts, write "
                "StateSpace(model, steps, given=y). To draw whole series, give the model a known "
                "start: dataclasses.replace(model.build(), initial=kf.Gaussian(0.0, 1.0))."
            )
        return simulate(self.model, key, steps, inputs=self.inputs, draws=draws).observation
