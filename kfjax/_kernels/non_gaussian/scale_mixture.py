"""One reading with Student's t noise, of a signal with a normal distribution.

Student's t is a normal whose precision p is Gamma(df / 2, df / 2). Given p, the reading's density
and the signal's moments are those of the ordinary update, so each is one integral over log p.
Everything is in units of the noise's scale, and entry by entry.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from kfjax._algebra import loops
from kfjax._algebra.logarithm import log

# The trapezoid rule's nodes, in widths of the density of log p. The integrand has a peak near zero
# and, for an outlier, one far below. The lower nodes slide down together to stay about that.
_SPACING = 0.7
_NODES = 4.5 - _SPACING * np.arange(32)
_LOWER_CENTRE, _SEAM, _SEAM_WIDTH = -10.0, -5.5, 0.6
_SLIDES = 1 / (1 + np.exp((_NODES - _SEAM) / _SEAM_WIDTH))
_RULE = np.stack([_NODES, _SLIDES, _SLIDES * (1 - _SLIDES) / _SEAM_WIDTH], 1)
_LARGEST_EXPONENT = 60


class Reading(NamedTuple):
    """What one reading says of its signal."""

    log_density: Array
    slope: Array  # of that, in the signal's prior mean
    precision: Array  # what it adds to the signal's; an outlier's is negative


def _integrated(error: Array, variance: Array, df: Array) -> Reading:
    shape, width = df / 2, jnp.sqrt(2 / df)
    far = log((df + 1) / (df + error**2))  # where an outlier's peak is
    slide = jnp.maximum(_LOWER_CENTRE - far / width, 0)

    def at(log_p: Array) -> tuple[Array, Array, Array]:
        """The integrand's exponent, the error's precision, and the noise's share of the error."""
        p = jnp.exp(log_p)
        noise_share = 1 / (1 + p * variance)
        precision = p * noise_share
        return shape * (log_p - p + 1) - 0.5 * error**2 * precision, precision, noise_share

    # Heights and slopes are taken from those at the higher peak, so that they keep their digits.
    peaks = [(x + 0.5 * log(weight), error * weight) for x, weight, _ in map(at, (0 * far, far))]
    is_near = peaks[0][0] > peaks[1][0]
    top, centre = lax.stop_gradient([jnp.where(is_near, a, b) for a, b in zip(*peaks, strict=True)])

    def add(sums: list[Array], node: Array) -> tuple[list[Array], None]:
        exponent, precision, noise_share = at(width * (node[0] - slide * node[1]))
        height = jnp.sqrt(precision) * jnp.exp(jnp.minimum(exponent - top, _LARGEST_EXPONENT))
        terms = jnp.ones_like(top), precision, noise_share, (error * precision - centre) ** 2
        mass = (1 + slide * node[2]) * height
        return [x + mass * term for x, term in zip(sums, terms, strict=True)], None

    start, rule = [jnp.zeros_like(top)] * 4, jnp.asarray(_RULE, top.dtype)
    mass, *sums = loops.scan(add, start, rule, (error, variance, df))[0]
    precision, noise_share, squares = (x / mass for x in sums)

    constant = (shape - 0.5) * log(shape) - shape - lax.lgamma(shape)
    log_density = top + constant + log(mass * (_SPACING / math.sqrt(2 * math.pi)))
    slope = error * precision
    slope_variance = squares - (slope - centre) ** 2
    variance_kept = noise_share + variance * slope_variance
    return Reading(log_density, slope, (precision - slope_variance) / variance_kept)


@jax.custom_jvp
def read(error: Array, variance: Array, df: Array) -> Reading:
    """For a reading that is `error` away from a signal of that `variance`."""
    return _integrated(error, variance, df)


def _read_jvp(primals: tuple, tangents: tuple) -> tuple[Reading, Reading]:
    """The derivatives go forward beside the sums, so that no node is stored or computed twice."""
    live = [i for i, dx in enumerate(tangents) if not isinstance(dx, SymbolicZero)]

    def along(way: Array) -> tuple[Reading, Reading]:
        def moved(by: Array) -> Reading:
            return _integrated(*(x + by[i] if i in live else x for i, x in enumerate(primals)))

        return jax.jvp(moved, (jnp.zeros_like(way),), (way,))

    ways = jnp.asarray(np.eye(len(primals))[live], primals[0].dtype)
    found, partials = jax.vmap(along, out_axes=(None, 0))(ways)
    return found, jax.tree.map(
        lambda x: sum(x[k] * tangents[i] for k, i in enumerate(live)), partials
    )


read.defjvp(_read_jvp, symbolic_zeros=True)
