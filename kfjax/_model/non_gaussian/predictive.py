"""The law of outputs that are not normal, given a normal law for their signal."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from kfjax._algebra.rounding import epsilon, root
from kfjax._kernels.noise_states import as_matrix
from kfjax._kernels.non_gaussian.families import Family
from kfjax._model.gaussian import Gaussian
from kfjax._programs.program import Effort, program

# The edges of the panels of a Gauss-Legendre rule, in each law's own widths.
_OF_THRESHOLD, _OF_SIGNAL = (1, 2.5, 5, 10, 25, 80, 400, 4000), (2.5, 6)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MOST_BISECTIONS = 200


class Predictive(Gaussian):
    """The law of outputs under `Poisson` and the like. It is not normal.

    Attributes:
        mean: In the data's units, shape (..., T, m).
        cov: Shape (..., T, m, m).
        signal: The normal law of the sum of the other components: a log, or log-odds, for counts.

    Example:
        >>> from kfjax.components import Level, Poisson
        >>> ahead = kf.forecast(Level(0.01) + Poisson(), [0, 2, 1, 0, 1], 1).observation
        >>> [x.item() for x in ahead.interval(0.9)]
        [0.0, 3.0]
    """

    signal: Gaussian
    _family: Family
    _has_noise: bool = eqx.field(static=True)

    def __init__(self, signal: Gaussian, family: Family, has_noise: bool = True):
        mean, between, within = family.moments(signal.mean, signal.cov)
        self.mean, self.cov = mean, between + as_matrix(within) if has_noise else between
        self.signal, self._has_noise = signal, has_noise
        self._family = jax.tree.map(lambda x: jnp.broadcast_to(x, mean.shape), family)

    def interval(
        self, level: float | Array = 0.95
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The quantiles that leave at most (1 - `level`) / 2 below and above; whole, for counts."""
        lower, upper = self.signal.interval(level)
        if not self._has_noise:
            return self._family.mean(lower), self._family.mean(upper)
        return _quantile(self, (1 - level) / 2), _quantile(self, (1 + level) / 2)


def _above(family: Family, mean: Array, std: Array, k: Array) -> Array:
    """P(y > k): the chance that the signal exceeds a random threshold, by quadrature over that."""
    law, y = family.threshold(k)
    centre = law.rough(y, 0.0)
    width = lax.rsqrt(law.slopes(y, centre)[1])
    edges = [centre + sign * x * width for x in _OF_THRESHOLD for sign in (-1, 1)]
    edges += [mean + sign * x * std for x in _OF_SIGNAL for sign in (-1, 1)]
    ordered = jnp.sort(jnp.stack([centre, mean, *edges]), 0)

    def add(sums: Array, panel: tuple[Array, Array]) -> tuple[Array, None]:
        half = (panel[1] - panel[0]) / 2

        def at_node(sums: Array, rule: tuple[Array, Array]) -> tuple[Array, None]:
            s = panel[0] + (1 + rule[0]) * half
            # Far out, the kernel overflows where the density is zero.
            mass = rule[1] * half * jnp.nan_to_num(jnp.exp(law.kernel(y, s)), posinf=0)
            above = mass * jnp.where(std > 0, ndtr((mean - s) / std), (mean > s).astype(s.dtype))
            return sums + jnp.stack([above, mass]), None

        rule = jnp.asarray(_NODES, half.dtype), jnp.asarray(_WEIGHTS, half.dtype)
        return lax.scan(at_node, sums, rule)

    above, whole = lax.scan(add, jnp.zeros_like(ordered[:2]), (ordered[:-1], ordered[1:]))[0]
    return above / whole


@program(0, lambda: Effort.FAIR)
def _quantile(law: Predictive, p: Array) -> Array:
    """By bisection, from the bounds of Cantelli's inequality."""
    law, family = lax.stop_gradient((law, law._family))
    mean, std, spread = law.signal.mean, law.signal.std, law.std
    low, high = law.mean - spread * root((1 - p) / p), law.mean + spread * root(p / (1 - p))
    close = jnp.ones_like(spread) if family.is_count else 1e-7 * spread
    if family.is_count:
        # The variance can overflow, so Markov's inequality above a high signal bounds it too.
        beyond = family.mean(mean + std * jax.scipy.special.ndtri((1 + p) / 2)) * 2 / (1 - p)
        low = jnp.fmax(jnp.ceil(low) - 1, -1)
        high = jnp.minimum(jnp.ceil(jnp.fmin(high, beyond)), family.most)

    def is_open(low: Array, high: Array) -> Array:
        return high - low > jnp.maximum(close, 4 * epsilon(mean) * jnp.abs(high))

    def halve(carry: tuple) -> tuple:
        low, high, count = carry
        k = jnp.floor((low + high) / 2) if family.is_count else (low + high) / 2
        is_low, goes_on = _above(family, mean, std, k) > 1 - p, is_open(low, high)
        return jnp.where(goes_on & is_low, k, low), jnp.where(goes_on & ~is_low, k, high), count + 1

    found = lax.while_loop(
        lambda x: is_open(*x[:2]).any() & (x[2] < _MOST_BISECTIONS), halve, (low, high, 0)
    )[1]
    widest = jnp.where(p > 0.5, family.most, 0 if family.is_count else -jnp.inf)
    return jnp.where(jnp.isinf(std), widest, jnp.where(jnp.isnan(mean), mean, found))
