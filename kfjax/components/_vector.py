"""Models of several outputs: vector autoregression and dynamic factors."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._algebra.rounding import inverse_where, root
from kfjax._algebra.transitions import ANY, ONE, ZERO, Pattern
from kfjax._model.hooks import Data, Guesses
from kfjax._model.model import StateSpaceModel
from kfjax._model.starts import Stationary
from kfjax._model.terms import Diagonal, Stored
from kfjax._verbs.arguments import positive_count
from kfjax.components._component import Component, as_pattern, model_of
from kfjax.components._parameters import (
    ParameterLike,
    array_field,
    optional,
    parameter,
    static_field,
    variance_parameter,
)
from kfjax.components._stacking import Part, in_precision_of, stack
from kfjax.components._starts import moments

_POWER_STEPS = 50


def _companion(coefficients: Float[Array, "order size size"]) -> Array:
    order, size, _ = coefficients.shape
    shift = jnp.eye((order - 1) * size, order * size, dtype=coefficients.dtype)
    return jnp.concatenate([jnp.concatenate(list(coefficients), 1), shift])


def _companion_codes(first_rows: np.ndarray, order: int) -> np.ndarray:
    size = len(first_rows)
    return np.vstack([np.tile(first_rows, order), ONE * np.eye((order - 1) * size, order * size)])


class VAR(Component):
    """A stationary vector autoregression, started from its stationary law::

        y_t - mean = sum over i of coefficients[i] (y_{t-1-i} - mean) + N(0, cov)

    A fit stays stationary, because the exact likelihood does not exist outside that region.

    Args:
        outputs: m.
        order: The number of lags, p.
        coefficients: Shape (p, m, m). A `kf.Free` with a mask leaves some out.
        cov: Shape (m, m).
        mean: Shape (m,); write 0.0 for none.
        name: The component's name in results.

    Example:
        >>> from kfjax.components import VAR
        >>> model = VAR(3, order=2)
    """

    coefficients: Stored = array_field(3)
    cov: Stored = array_field(2)
    mean: Stored = array_field(1)
    outputs: int = static_field()
    order: int = static_field()
    name: str = static_field()
    _linear_fields = ("mean",)
    _per_step_fields = ()

    def __init__(
        self,
        outputs: int,
        order: int = 1,
        *,
        coefficients: ParameterLike = None,
        cov: ParameterLike = None,
        mean: ParameterLike = None,
        name: str = "var",
    ):
        self.outputs = m = positive_count(outputs, "outputs")
        self.order, self.name = positive_count(order, "order"), name
        self.coefficients = parameter(coefficients, "VAR's coefficients", 0.0, (self.order, m, m))
        self.cov = parameter(cov, "VAR's cov", np.eye(m), (m, m), "covariance")
        self.mean = parameter(mean, "VAR's mean", 0.0, (m,))

    def build(self) -> StateSpaceModel:
        states = self.order * self.outputs
        return model_of(
            self,
            transition=_companion(self.coefficients),
            process_cov=jnp.pad(self.cov, (0, states - self.outputs)),
            observation=np.eye(self.outputs, states),
            observation_offset=self.mean,
            initial=Stationary(),
        )

    @property
    def transition_pattern(self) -> Pattern | None:
        codes = _companion_codes(np.full((self.outputs,) * 2, ANY), self.order)
        return as_pattern(codes) if self.order > 1 else None

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        return steps + self.order

    def starting_values(self, y: Data) -> Guesses:
        coefficients, cov = moments.yule_walker(y, self.order)
        spread, noise = jnp.sqrt(moments.variance(y)), jnp.diagonal(cov)
        scale = jnp.broadcast_to(root(noise)[:, None] / spread[None], coefficients.shape)
        return {
            "coefficients": (coefficients, scale),
            "cov": (cov, noise),
            "mean": (moments.mean(y), spread),
        }


def _principal_loadings(correlation: Float[Array, "m m"], count: int) -> Float[Array, "m count"]:
    """The leading principal components, turned so that their upper triangle is zero."""
    rest = correlation
    for _ in range(count):

        def sharpen(_: Array, v: Array, rest: Array = rest) -> Array:
            v = moments.product(rest, v)
            return v * inverse_where((v**2).sum() > 0, root((v**2).sum()))

        v = lax.fori_loop(0, _POWER_STEPS, sharpen, rest[jnp.argmax((rest**2).sum(1))])
        rest = rest - jnp.outer(moments.product(rest, v), v)
    common, columns = correlation - rest, []
    for j in range(count):
        columns.append(common[j] * inverse_where(common[j, j] > 0, root(common[j, j])))
        common = common - jnp.outer(columns[-1], columns[-1])
    return jnp.tril(jnp.stack(columns, 1))


class DynamicFactor(Component):
    """Outputs driven by a few stationary factors, started from the stationary law::

        y_t = mean + loadings f_t + e_t
        f_t = sum over i of coefficients[i] f_{t-1-i} + N(0, I)

    Each entry of e is white noise, or an autoregression of its own. By default the loadings
    above the diagonal are fixed at zero, which identifies the factors up to their signs and
    does not restrict the model.

    Args:
        outputs: m.
        factors: k, fewer than m.
        order: The factors' number of lags, p. With none it is the static factor model.
        noise_order: The number of lags of each entry of e, q.
        loadings: Shape (m, k).
        coefficients: Shape (p, k, k).
        noise_variances: Of the shocks to e, shape (m,).
        noise_ar: Shape (m, q).
        constant: Learn the mean, which is otherwise zero.
        mean: Shape (m,); giving it implies `constant`.
        name: The component's name in results.

    Example:
        >>> from kfjax.components import DynamicFactor
        >>> coincident_index = DynamicFactor(4, factors=1, order=2, noise_order=2)
    """

    loadings: Stored = array_field(2)
    coefficients: Stored = array_field(3)
    noise_variances: Stored = array_field(1)
    noise_ar: Stored = array_field(2)
    mean: Stored = array_field(1)
    outputs: int = static_field()
    factors: int = static_field()
    order: int = static_field()
    noise_order: int = static_field()
    name: str = static_field()
    _linear_fields = ("mean",)
    _per_step_fields = ()

    def __init__(
        self,
        outputs: int,
        factors: int = 1,
        order: int = 1,
        *,
        noise_order: int = 0,
        loadings: ParameterLike = None,
        coefficients: ParameterLike = None,
        noise_variances: ParameterLike = None,
        noise_ar: ParameterLike = None,
        constant: bool = False,
        mean: ParameterLike = None,
        name: str = "factor",
    ):
        self.outputs = m = positive_count(outputs, "outputs")
        self.factors = k = positive_count(factors, "factors")
        self.order = p = positive_count(order, "order", least=0)
        self.noise_order = q = positive_count(noise_order, "noise_order", least=0)
        if k >= m:
            raise ValueError(f"There must be fewer factors than outputs; got {k} and {m}.")
        if noise_ar is not None and not q:
            raise ValueError("noise_ar was given, but noise_order is zero. Set it to match.")
        if coefficients is not None and not p:
            raise ValueError("coefficients were given, but order is zero. Set it to match.")
        lower = np.tri(m, k, dtype=bool)
        mask = lower if loadings is None and k > 1 else None
        self.loadings = parameter(loadings, "loadings", lower, (m, k), mask=mask)
        self.coefficients = optional(p > 0, coefficients, "coefficients", 0.0, (p, k, k))
        self.noise_variances = variance_parameter(noise_variances, "noise_variances", (m,))
        self.noise_ar = optional(q > 0, noise_ar, "noise_ar", 0.0, (m, q), constraint="stationary")
        self.mean, self.name = optional(constant, mean, "mean", 0.0, (m,)), name

    def build(self) -> StateSpaceModel:
        m, k, q = self.outputs, self.factors, self.noise_order
        states = max(self.order, 1) * k
        common = model_of(
            self,
            transition=_companion(self.coefficients) if self.order else np.zeros((k, k)),
            process_cov=Diagonal(np.arange(states) < k),
            observation=jnp.pad(self.loadings, ((0, 0), (0, states - k))),
            observation_cov=0.0 if q else Diagonal(self.noise_variances),
            observation_offset=self.mean,
            initial=Stationary(),
        )
        if not q:
            return common
        own = model_of(
            self,
            transition=_companion(jnp.stack([jnp.diag(lag) for lag in self.noise_ar.T])),
            process_cov=Diagonal(jnp.pad(self.noise_variances, (0, (q - 1) * m))),
            observation=np.eye(m, q * m),
            initial=Stationary(),
        )
        parts = [Part("factors", common, states), Part("noise", own, q * m)]
        return in_precision_of(self, stack(parts))

    @property
    def transition_pattern(self) -> Pattern | None:
        first_rows = np.full((self.factors,) * 2, ANY if self.order else ZERO)
        codes = _companion_codes(first_rows, max(self.order, 1))
        if self.noise_order:
            own = _companion_codes(ANY * np.eye(self.outputs), self.noise_order)
            codes = np.pad(codes, (0, len(own))) + np.pad(own, (len(codes), 0))
        return None if (codes == ANY).all() else as_pattern(codes)

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        return steps + self.noise_order if self.noise_order else seen.sum(0)

    def named_states(self) -> dict[str, slice]:
        return {"factors": slice(self.factors)}

    def starting_values(self, y: Data) -> Guesses:
        spread = jnp.sqrt(moments.variance(y))
        z = moments.centred(y) / spread[None]
        loadings = _principal_loadings(
            moments.autocovariances(y / spread[None], [0])[0], self.factors
        )
        gram = moments.product(loadings.T, loadings)
        scores = moments.solve(gram, moments.product(loadings.T, z.T)).T
        scores = jnp.where(jnp.isnan(y).all(1, keepdims=True), jnp.nan, scores)
        coefficients, shocks = moments.yule_walker(scores, max(self.order, 1))
        shocks = shocks if self.order else jnp.eye(self.factors, dtype=y.dtype)
        # Rescale the factors so that their shocks have variance one.
        size = root(jnp.diagonal(shocks))
        noise = spread**2 * jnp.maximum(1 - (loadings**2).sum(1), 0.1)
        scale = spread[:, None] * size[None]
        rescaled = coefficients * (size[None] / size[:, None])[None]
        return {
            "loadings": (loadings * scale, scale),
            "coefficients": (rescaled, 0 * coefficients + 1),
            "noise_variances": (noise, noise),
            "mean": (moments.mean(y), spread),
        }
