"""The normal law: a start, a belief, and the type of most results."""

from statistics import NormalDist

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from kfjax._algebra.rounding import root
from kfjax._model.terms import Diagonal, Stored, TermLike, as_readable_term, as_term, at_start
from kfjax._programs.program import program


class Gaussian(eqx.Module):
    """A normal law, or a stack of them.

    As a model's `initial`, it is the law of the first observed state. In results, a
    direction that is still diffuse has infinite variance.

    Attributes:
        mean: Shape (..., n), or a scalar for all n entries.
        cov: Shape (..., n, n), a `Diagonal`, or a scalar multiple of the identity.

    Example:
        >>> law = kf.Gaussian([1.0, 2.0], kf.Diagonal([4.0, 9.0]))
        >>> law.std.tolist()
        [2.0, 3.0]
        >>> lower, upper = law.interval(0.95)
    """

    mean: Stored
    cov: Stored

    def __init__(self, mean: TermLike, cov: TermLike):
        self.mean = as_term(mean, "Gaussian's mean")
        self.cov = as_readable_term(cov, "Gaussian's cov")  # to see whether a prior is wide

    @property
    def std(self) -> Float[Array, "..."]:
        """The standard deviation of each entry, shape (..., n)."""
        return _std(self)

    def interval(
        self, level: float | Array = 0.95
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The (lower, upper) ends of each entry's central interval of probability `level`."""
        if isinstance(level, jax.core.Tracer):
            return _interval(self, -ndtri((1 - level) / 2))
        if not 0 < level < 1:
            raise ValueError(f"level is a probability between 0 and 1, such as 0.95; got {level}.")
        return _interval(self, -NormalDist().inv_cdf((1 - np.asarray(level).item()) / 2))


@program()
def _std(law: Gaussian) -> Array:
    mean, cov = at_start((law.mean, law.cov))
    if isinstance(cov, Diagonal):
        cov = cov.value
    elif cov.ndim >= 2:
        cov = jnp.diagonal(cov, axis1=-2, axis2=-1)
    return jnp.broadcast_to(root(cov), jnp.broadcast_shapes(mean.shape, cov.shape))


@program()
def _interval(law: Gaussian, deviations: float | Array) -> tuple[Array, Array]:
    std = law.std
    mean = jnp.broadcast_to(at_start(law.mean), std.shape)
    half_width = jnp.asarray(deviations, std.dtype) * std
    return mean - half_width, mean + half_width
