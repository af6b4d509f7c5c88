"""Tests of standardised residuals, of shape (series, steps, outputs), in which NaN marks a gap."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Float

from kfjax._learning.matrices import ratio

Residuals = Float[Array, "series steps outputs"]
DEFAULT_LAGS = 10


class HypothesisTest(eqx.Module):
    """A statistic and its p-value; both are NaN where there are too few values.

    Attributes:
        statistic: Shape (..., m), for each output.
        p_value: The same shape.
    """

    statistic: Float[Array, "..."]
    p_value: Float[Array, "..."]


def _count(flags: Array, like: Array) -> Array:
    return flags.sum(1).astype(like.dtype)


def _centred(e: Residuals) -> tuple[Residuals, Array]:
    """The residuals less their mean, with zero in the gaps, and their number."""
    seen = ~jnp.isnan(e)
    e, count = jnp.where(seen, e, 0), _count(seen, e)
    return jnp.where(seen, e - (e.sum(1) / jnp.maximum(count, 1))[:, None], 0), count


def _chi2_tail(statistic: Array, freedom: Array) -> Array:
    return special.gammaincc(jnp.maximum(freedom, 1) / 2, statistic / 2)


def ljung_box(
    e: Residuals, lags: int | None
) -> tuple[HypothesisTest, Float[Array, "series lags outputs"]]:
    """The test for serial correlation, and the autocorrelations from lag one on."""
    (z, count), seen, most = _centred(e), ~jnp.isnan(e), lags or DEFAULT_LAGS
    later = [jnp.pad(x, ((0, 0), (0, most), (0, 0))) for x in (z, seen)]

    def at(lag: Array) -> tuple[Array, Array]:
        z_later, seen_later = (lax.dynamic_slice_in_dim(x, lag, e.shape[1], 1) for x in later)
        return (z * z_later).sum(1), _count(seen & seen_later, e)

    index = jnp.arange(1, most + 1)
    products, pairs = lax.map(at, index)
    correlations = jnp.where(pairs > 0, ratio(products, (z**2).sum(1)[None]), jnp.nan)
    used = pairs > 0
    if lags is None:
        used &= index[:, None, None] <= jnp.maximum(seen.sum(1) // 5, 1)[None]
    # Each lag is weighed by its own number of pairs, which is n - lag without gaps.
    terms = jnp.where(used, correlations, 0) ** 2 / jnp.maximum(pairs, 1)
    statistic = jnp.where(used.any(0) & (count > 2), count * (count + 2) * terms.sum(0), jnp.nan)
    test = HypothesisTest(statistic, _chi2_tail(statistic, used.sum(0).astype(e.dtype)))
    return test, jnp.swapaxes(correlations, 0, 1)


def jarque_bera(e: Residuals) -> tuple[HypothesisTest, Array, Array]:
    """The test for normality, the skewness, and the kurtosis."""
    z, count = _centred(e)
    second, third, fourth = ((z**power).sum(1) / jnp.maximum(count, 1) for power in (2, 3, 4))
    second = jnp.where(count > 2, second, 0)
    skewness, kurtosis = ratio(third, second**1.5), ratio(fourth, second**2)
    statistic = count * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    return HypothesisTest(statistic, jnp.exp(-statistic / 2)), skewness, kurtosis


def heteroskedasticity(e: Residuals) -> HypothesisTest:
    """The sum of squares of the last third over that of the first: a two-sided F test."""
    seen = ~jnp.isnan(e)
    rank, count = jnp.cumsum(seen, 1), seen.sum(1, keepdims=True)
    third, squares = (count + 1) // 3, jnp.where(seen, e, 0) ** 2
    first, last = (jnp.where(x, squares, 0).sum(1) for x in (rank <= third, rank > count - third))
    statistic = ratio(last, jnp.where(third[:, 0] >= 2, first, 0))
    half = jnp.maximum(third[:, 0], 1).astype(e.dtype) / 2
    tail = special.betainc(half, half, jnp.minimum(statistic, 1) / (1 + statistic))
    return HypothesisTest(statistic, jnp.minimum(2 * tail, 1))


def mean_square(e: Residuals) -> HypothesisTest:
    """The mean square of all of a series' residuals, against chi-squared; two-sided."""
    seen = ~jnp.isnan(e)
    count = seen.sum((1, 2)).astype(e.dtype)
    statistic = ratio((jnp.where(seen, e, 0) ** 2).sum((1, 2)), count)
    upper = _chi2_tail(statistic * count, count)
    return HypothesisTest(statistic, 2 * jnp.minimum(upper, 1 - upper))
