"""Normal readings that stand in for others, and two ways to improve on those of the mode.

A mode says little of a posterior that is skewed or has heavy tails. Each way here takes a fixed
number of sweeps: it smooths, and then matches every reading afresh to its signal's distribution.
Arrays are batch first.

Sources: Minka (2001), Expectation propagation for approximate Bayesian inference; Opper and
Archambeau (2009), The variational Gaussian approximation revisited.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import loops
from kfjax._algebra.logarithm import log
from kfjax._algebra.rounding import epsilon
from kfjax._batch import transforms
from kfjax._kernels.noise_states import over_time
from kfjax._kernels.non_gaussian.families import Family, StudentT
from kfjax._kernels.non_gaussian.mode import noise_at
from kfjax._kernels.smoothing.smoother import Smoother
from kfjax._kernels.system import Moments, Plan, System

_PROPAGATIONS, _SWEEPS_FOR_MEANS = 2, 10


class Sites(NamedTuple):
    """Normal readings of this `noise`, whose log-densities have this `slope` at the `signal`."""

    signal: Array
    slope: Array
    noise: Array


class Matched(NamedTuple):
    """The steps with data, and the sites that stand in for their readings."""

    system: System
    plan: Plan
    family: Family
    y: Array  # zero in the gaps
    sites: Sites

    def gaussian(self) -> System:
        """The system whose data and noise are the sites'."""
        signal, slope, noise = self.sites
        data = jnp.where(jnp.isnan(self.system.y), jnp.nan, signal + slope * noise)
        return self.system.replace(y=data, observation_cov=noise)


def site_log_density(slope: Array, variance: Array) -> Array:
    """That of a normal reading of this `variance`, where its log-density has this `slope`."""
    return -0.5 * (log(2 * math.pi * variance) + slope**2 * variance)


def _times(system: System, name: str, x: Array) -> Array:
    return (over_time(system, name) * x[..., None, :]).sum(-1)


def _signal_of(system: System, state: Array) -> Array:
    signal = _times(system, "observation", state)
    if system.observation_offset is not None:
        signal += over_time(system, "observation_offset")
    if system.feedthrough is not None:
        signal += _times(system, "feedthrough", over_time(system, "inputs"))
    return jnp.where(jnp.isnan(system.y), 0, signal)


def smoothed_signal(system: System, plan: Plan) -> Array:
    """The smoothed signal where there are data, and zero elsewhere."""
    return _signal_of(system, transforms.run(Smoother(), system, plan)[0].law.mean)


def _smoothed_moments(fitted: Matched) -> Moments:
    """The same, with the variance of each entry."""
    system = fitted.gaussian()
    mean, cov = transforms.run(Smoother(split=True), system, fitted.plan)[0].law
    rows = over_time(system, "observation")
    variance = (rows[..., :, None] * cov[:, :, None] * rows[..., None, :]).sum((-2, -1))
    variance = jnp.where(jnp.isnan(system.y), 0, jnp.maximum(variance, 0))
    return Moments(_signal_of(system, mean), variance)


def propagated(fitted: Matched) -> tuple[Matched, Array]:
    """Sites for Student's t that give each signal its mean and variance, by propagation.

    Also, for each reading, the log of its density given the other readings over that of its site.
    Their sum corrects the Gaussian model's log-likelihood.
    """
    family, y = fitted.family, fitted.y
    assert isinstance(family, StudentT)

    def sweep(carry: tuple[Sites, Sites, Array], _: None) -> tuple[tuple, None]:
        mean, variance = _smoothed_moments(fitted._replace(sites=(sites := carry[0])))
        noise, slope = sites.noise, sites.slope + (sites.signal - mean) / sites.noise
        # The signal without this reading. It is diffuse if no other reading tells of it.
        others = variance / jnp.maximum(1 - variance / noise, math.sqrt(epsilon(y)))
        match = family.match(y, mean - others * slope, others)
        own = site_log_density(slope, others + noise)
        following = Sites(match.data, jnp.zeros_like(y), match.noise)
        return (following, Sites(mean, slope, noise), match.log_density - own), None

    start = fitted.sites, fitted.sites, jnp.zeros_like(y)
    _, sites, ratios = loops.scan(sweep, start, None, fitted.system, length=_PROPAGATIONS)[0]
    return fitted._replace(sites=sites), ratios


def at_means(fitted: Matched) -> Matched:
    """Sites for counts that match each log-density about the mean count, and not the mode.

    After many zeros the signal may be very low, but cannot be high. The mode's wide normal allows
    both, and the mean of its exponential is all but that upper tail.
    """
    family, y = fitted.family, fitted.y
    # The mode may have run far below one count in the whole series, near which the answer lies.
    readings = (~jnp.isnan(fitted.system.y)).sum(1, keepdims=True).astype(y.dtype)
    rare = family.rough(y, 1 / jnp.maximum(readings, 1))

    def sweep(carry: tuple[Sites, Array], is_first: Array) -> tuple[tuple, None]:
        (mean, variance), point = _smoothed_moments(fitted._replace(sites=carry[0])), carry[1]
        # A higher point narrows the signal, which lowers the target; so the steps are damped.
        target = mean + family.lean(y, point, variance)
        point += (target - point) / (1 + variance / 2)
        leap = jnp.clip(rare, jnp.minimum(point, target), jnp.maximum(point, target))
        point = jnp.where(is_first, leap, point)
        return (Sites(mean, family.slopes(y, point)[0], noise_at(family, y, point)), point), None

    start = fitted.sites, fitted.sites.signal
    sites = loops.scan(sweep, start, jnp.arange(_SWEEPS_FOR_MEANS) == 0, fitted.system)[0][0]
    return fitted._replace(sites=sites)
