"""Free coordinates for constrained parameters, all of about unit size.

A standard deviation is a multiple of sinh(x). That is like exp(x) when large, so steps
span orders of magnitude, and like x near zero, so a variance whose optimum is zero is an
ordinary optimum and not one at minus infinity. A sine does the same for an interval's ends.
An interval with one end is a length or a rate, which is measured by its logarithm.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra.factors import decorrelate
from kfjax._algebra.rounding import epsilon, inverse_where, root
from kfjax._learning.parameters.group import Parameter
from kfjax._programs.namespace import namespace

# Where sinh turns from linear to exponential, as a share of the scale's square root.
_KNEE = 0.3
# At zero a standard deviation has no gradient, so a start is kept at least this far off.
_LEAST_START = 0.01
_NEAR_ZERO, _FAIR, _SHRINK = 0.1, 1.0, 20.0


def free_blocks(free: np.ndarray) -> bool:
    """Whether the free entries of a covariance are whole blocks on its diagonal."""
    reach = free.astype(int)
    return bool((((reach @ reach) > 0) == free).all())


def _by_factor(parameter: Parameter) -> bool:
    return parameter.constraint == "covariance" and free_blocks(parameter.free)


def _is_polynomial(parameter: Parameter) -> bool:
    return parameter.constraint in ("stationary", "invertible")


def finite_end(parameter: Parameter) -> tuple[float, int] | None:
    """If its interval has just one end: that end, and the side of it on which the values lie."""
    if not isinstance(bounds := parameter.constraint, tuple) or np.isfinite(bounds).sum() != 1:
        return None
    return (bounds[0], 1) if np.isfinite(bounds[0]) else (bounds[1], -1)


def _mask(parameter: Parameter, like: Array) -> Array:
    return jnp.broadcast_to(parameter.free, like.shape)


def entry_scales(scale: Array) -> Array:
    """The scale of each entry of a covariance, from that of its diagonal."""
    size = jnp.sqrt(scale)
    return size[..., :, None] * size[..., None, :]


def _cholesky(cov: Array) -> Array:
    """A lower triangular factor, of a singular matrix too."""
    lanes_last = jnp.moveaxis(cov.reshape(-1, *cov.shape[-2:]), 0, -1)
    transform, variances = decorrelate(lanes_last)
    columns = (lanes_last[:, None] * transform[None]).sum(2)
    factor = columns * inverse_where(variances > 0, root(variances))[None]
    return jnp.tril(jnp.moveaxis(factor, -1, 0)).reshape(cov.shape)


def from_partial_correlations(partial: Array) -> Array:
    """The Durbin-Levinson recursion, which maps (-1, 1)^p onto stationary polynomials."""
    coefficients = partial[..., :0]
    for k in range(partial.shape[-1]):
        last = partial[..., k : k + 1]
        coefficients = jnp.concatenate([coefficients - last * coefficients[..., ::-1], last], -1)
    return coefficients


def to_partial_correlations(coefficients: Array) -> Array:
    partial: list[Array] = []
    edge = 1 - epsilon(coefficients) ** 0.5
    while coefficients.shape[-1]:
        last, rest = jnp.clip(coefficients[..., -1:], -edge, edge), coefficients[..., :-1]
        partial.insert(0, last)
        coefficients = (rest + last * rest[..., ::-1]) / (1 - last**2)
    return jnp.concatenate(partial, -1)


def interval_margin(like: Array) -> float:
    """The share of an interval that a fit keeps from its ends, so a damping stays stationary."""
    return max(epsilon(like) ** 0.75, 64 * epsilon(like))


def _largest_partial(lag: Array) -> Array:
    """An autoregression's scale is its last lag: a root is that much nearer the circle."""
    return 1 - jnp.minimum(interval_margin(lag) * jnp.maximum(lag, 1), 0.01)


def _interval(bounds: tuple[float, float], scale: Array) -> tuple[float, float, Array]:
    """The lowest value, the range, and the angle of a unit."""
    width = bounds[1] - bounds[0]
    margin = interval_margin(scale) * width
    return bounds[0] + margin, width - 2 * margin, jnp.minimum(scale / width, 1) / 2


def innovation_share(coefficients: Array) -> Array:
    """The variance of an autoregression's shocks over its own."""
    partial = to_partial_correlations(coefficients) if coefficients.shape[-1] > 1 else coefficients
    return jnp.maximum(((1 - partial) * (1 + partial)).prod(-1), epsilon(partial))


def other_variance(x: Array) -> Array:
    """From a variance's coordinate, that of a much smaller one; or of a fair one, from zero."""
    xp = namespace(x)
    return xp.where(abs(x) < _NEAR_ZERO, _FAIR, xp.arcsinh(xp.sinh(x) / _SHRINK**0.5))


def _deviation(x: Array) -> Array:
    """A multiple of sinh(x), from one exponential. XLA's own and its derivative take five."""
    sign = jnp.where(x < 0, -1, 1).astype(x.dtype)
    growth = jnp.expm1(sign * x)
    return _KNEE / 2 * sign * growth * (1 + 1 / (1 + growth))


def to_value(parameter: Parameter, x: Array, start: Array, scale: Array) -> Array:
    """The parameter at coordinates `x`; entries that are not free keep their `start`."""
    constraint = parameter.constraint
    if constraint == "variance":
        value = scale * _deviation(x) ** 2
    elif _by_factor(parameter):
        factor = jnp.where(_mask(parameter, x), jnp.tril(_deviation(x)), 0)
        value = entry_scales(scale) * (factor[..., :, None, :] * factor[..., None, :, :]).sum(-1)
    elif constraint == "covariance":
        # No factor has this pattern; an indefinite trial has no likelihood and is refused.
        value = entry_scales(scale) * (x + jnp.swapaxes(x, -1, -2)) / 2
    elif _is_polynomial(parameter):
        # A root on the circle is often the optimum of an MA polynomial, and sin reaches it.
        partial = (
            _largest_partial(scale) * jnp.tanh(x) if constraint == "stationary" else jnp.sin(x)
        )
        shape = x.shape if parameter.shape else (*x.shape, 1)
        value = from_partial_correlations(partial.reshape(shape)).reshape(x.shape)
        value = value if constraint == "stationary" else -value
    elif (end := finite_end(parameter)) is not None:
        value = end[0] + end[1] * scale * jnp.exp(x)
    elif isinstance(constraint, tuple):
        low, width, unit = _interval(constraint, scale)
        value = low + width * jnp.sin(unit * x) ** 2
    else:
        value = start + scale * x
    return jnp.where(_mask(parameter, value), value, start)


def to_coordinates(parameter: Parameter, value: Array, start: Array, scale: Array) -> Array:
    """The inverse of `to_value`."""
    constraint = parameter.constraint
    if constraint == "variance":
        return jnp.arcsinh(root(value / scale) / _KNEE)
    if _by_factor(parameter):
        cov = jnp.where(_mask(parameter, value), value / entry_scales(scale), 0)
        return jnp.arcsinh(_cholesky(cov) / _KNEE)
    if constraint == "covariance":
        return value / entry_scales(scale)
    if _is_polynomial(parameter):
        shape = value.shape if parameter.shape else (*value.shape, 1)
        if constraint == "invertible":
            return jnp.arcsin(to_partial_correlations(-value.reshape(shape))).reshape(value.shape)
        partial = to_partial_correlations(value.reshape(shape)).reshape(value.shape)
        edge = 1 - 4 * epsilon(value)
        return jnp.arctanh(jnp.clip(partial / _largest_partial(scale), -edge, edge))
    if (end := finite_end(parameter)) is not None:
        return jnp.log(end[1] * (value - end[0]) / scale)
    if isinstance(constraint, tuple):
        low, width, unit = _interval(constraint, scale)
        return jnp.arcsin(root(jnp.minimum((value - low) / width, 1))) / unit
    return (value - start) / scale


def off_zero(parameter: Parameter, x: Array) -> Array:
    """Coordinates with no standard deviation so near zero that it could never grow."""
    if parameter.constraint == "variance":
        is_deviation = _mask(parameter, x)
    elif _by_factor(parameter):
        on_diagonal = jnp.broadcast_to(np.eye(x.shape[-1], dtype=bool), x.shape)
        is_deviation = _mask(parameter, x) & on_diagonal
    else:
        return x
    return jnp.where(is_deviation, jnp.maximum(x, _LEAST_START), x)
