"""The Gaussian model that matches a non-Gaussian one at its posterior mode.

The signal is s = C x + D u + d (see `System`). At its mode, each reading y of density p gives way
to a normal one z of density g, called a site, with the same slope and curvature in s:
z = s + slope * noise, where the noise is one over the curvature. The Laplace approximation is then

    log p(y) = log g(z) + sum of (log p(y | s) - log g(z | s))

and the mean of exp(that sum) over draws of s from the Gaussian posterior makes it exact.
`approximated` is that step. `sites` goes on from the mode where that is not enough.
Source: Durbin and Koopman (2012), chapter 11. Arrays here are batch first.
"""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, PyTree

from kfjax._algebra import loops
from kfjax._algebra.rounding import epsilon, inverse_where
from kfjax._batch import transforms
from kfjax._kernels.non_gaussian.families import Family, with_size
from kfjax._kernels.non_gaussian.mode import Mode, noise_at, with_family
from kfjax._kernels.simulation import White, with_noise
from kfjax._kernels.system import Plan, System
from kfjax._model import faults
from kfjax._model.non_gaussian.sites import (
    Matched,
    Sites,
    at_means,
    propagated,
    site_log_density,
    smoothed_signal,
)
from kfjax._model.problem import Problem
from kfjax._model.status import Status

_MOST_CONJUGATE_STEPS, _DRAWS_AT_ONCE = 100, 16
_MEAN_TERMS = ("control", "feedthrough", "transition_offset", "observation_offset")


def during(family: Family, steps: slice) -> Family:
    """Some of the steps."""
    return jax.tree.map(lambda x: x[:, steps] if x.shape[1] > 1 else x, family)


def _are_bad_counts(y: Array, family: Family) -> Bool[Array, "..."]:
    return jnp.isfinite(y) & ((y < 0) | (y != jnp.round(y)) | (y > family.most))


def checked(problem: Problem) -> Problem:
    """With a fault for each series whose family is out of range, or cannot have given its data."""
    assert problem.family is not None
    y = problem.system.y
    family = during(problem.family, slice(y.shape[1]))
    is_invalid = (jnp.isfinite(y) & ~family.is_valid()).any((1, 2))
    problem = problem.blamed(is_invalid, faults.code("the noise", faults.OUT_OF_RANGE))
    problem = problem.refused(jnp.isinf(y).any((1, 2)), Status.INFINITE_DATA)
    if not family.is_count:
        return problem
    return problem.blamed(
        _are_bad_counts(y, family).any((1, 2)), faults.code("y", faults.NOT_COUNTS)
    )


def _observed(system: System, family: Family) -> tuple[System, Family]:
    """The steps with data, with room for a noise at each. What cannot be used becomes a gap."""
    y, steps = system.y, slice(system.y.shape[1])
    family, seen = during(family, steps), jnp.isfinite(y)
    is_valid = family.is_valid()
    if family.is_count:
        has_size = family.size > 0  # type: ignore[attr-defined]
        seen &= has_size & ~_are_bad_counts(y, family)
        family = with_size(family, jnp.where(has_size & is_valid, family.size, 1))  # type: ignore[attr-defined]
    past = system.replace(**{name: x[:, steps] for name, x in system.streams().items()})
    return past.replace(
        y=jnp.where(seen & is_valid, y, jnp.nan),
        observation_cov=jnp.zeros((1, *y.shape[1:]), y.dtype),
        varying=system.varying | {"observation_cov"},
    ), family


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mode(plan: Plan, system: System, family: Family) -> tuple[Array, Array, Array]:
    """The mode, any half counts that `Mode` added to y, and 1.0 for the series that have one."""
    tol = epsilon(system.y) ** (0.4 if family.is_count else 0.65)
    given = with_family(system, family)
    if not family.is_count:
        given = given.replace(middle=jnp.nan_to_num(jnp.nanmedian(system.y, 1)))
    (signal, y), outcome = transforms.run(
        Mode(jax.tree.structure(family), tol), given, Plan("joseph")
    )
    assert outcome.unidentified is not None
    return signal, y - jnp.nan_to_num(system.y), (~outcome.unidentified).astype(y.dtype)


def _mode_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The mode is a fixed point of Newton's step, which does not move with its own start."""
    signal, added, found = _mode(plan, *primals)
    seen = ~jnp.isnan(primals[0].y) & (found > 0)[:, None, None]
    y = jnp.where(seen, primals[0].y, 0) + added
    noise = noise_at(primals[1], y, signal)
    is_live = jax.tree.map(lambda dx: not isinstance(dx, SymbolicZero), tangents)
    live, still = eqx.partition(primals, is_live)

    def step(live: PyTree) -> Array:
        system, family = eqx.combine(live, still)
        slope = family.slopes(jnp.where(seen, system.y, 0) + added, signal)[0]
        data = jnp.where(seen, signal + slope * noise, jnp.nan)
        return smoothed_signal(system.replace(y=data, observation_cov=noise), plan)

    move = jax.jvp(step, (live,), (eqx.filter(tangents, is_live),))[1]
    if (excess := primals[1].excess(y, signal)) is not None:
        centred = primals[0].replace(**dict.fromkeys(_MEAN_TERMS), observation_cov=noise)
        centred = centred.replace(mean=jnp.zeros_like(centred.mean))
        move = _under_true_curvature(centred, plan, seen, jnp.where(seen, excess, 0), move)
    return (signal, added, found), (move, jnp.zeros_like(added), jnp.zeros_like(found))


_mode.defjvp(_mode_jvp, symbolic_zeros=True)


def _under_true_curvature(
    system: System, plan: Plan, seen: Bool[Array, "..."], excess: Array, move: Array
) -> Array:
    """(I - S E^2)^-1 move, with S the smoothed signal's covariance.

    E^2, the square of the `excess`, is by how much each site's curvature exceeds the true one.
    """

    def spread(x: Array) -> Array:
        data = jnp.where(seen, system.observation_cov * excess * x, jnp.nan)
        return jnp.where(seen, smoothed_signal(system.replace(y=data), plan), 0)

    def dot(a: Array, b: Array) -> Array:
        return (a * b).sum((1, 2), keepdims=True)

    def conjugate_gradients(times: PyTree, right: Array) -> Array:
        def is_open(rest: Array) -> Array:
            return dot(rest, rest) > epsilon(right) ** 1.4 * dot(right, right)

        def advance(carry: tuple) -> tuple:
            x, rest, way, count = carry
            image, goes_on, before = times(way), is_open(rest), dot(rest, rest)
            length = before * inverse_where(goes_on, dot(way, image))
            rest = rest - length * image
            following = rest + dot(rest, rest) * inverse_where(goes_on, before) * way
            return x + length * way, rest, following, count + 1

        return loops.while_loop(
            lambda carry: is_open(carry[1]).any() & (carry[3] < _MOST_CONJUGATE_STEPS),
            advance,
            (jnp.zeros_like(right), right, right, jnp.int32(0)),
        )[0]

    def whole(x: Array) -> Array:
        return x - excess * spread(x)

    right = lax.custom_linear_solve(whole, excess * move, conjugate_gradients, symmetric=True)
    # `spread` is linear, but cannot be transposed; as its own derivative it can.
    return move + jax.jvp(spread, (jnp.zeros_like(excess),), (right,))[1]


def _importance_correction(fitted: Matched) -> Array:
    """The log of the mean weight, over pairs of opposite draws. All series share the draws."""
    system, plan, family, y, (signal, slope, noise) = fitted.gaussian(), *fitted[1:]
    seen, (_, length, outputs), n = ~jnp.isnan(system.y), y.shape, system.mean.shape[1]

    def log_weights(key: Array) -> Array:
        shapes = (1, length, n), (1, length, outputs), (1, 1, n)
        keys = jax.random.split(key, 3)
        white = [jax.random.normal(k, x, y.dtype) for k, x in zip(keys, shapes, strict=True)]
        shifted, errors = with_noise(system, White(*white))
        data = jnp.where(seen, jnp.where(seen, system.y, 0) + errors, jnp.nan)
        away = smoothed_signal(shifted.replace(y=data), plan) - signal
        gains = [
            family.kernel(y, signal + x) - family.kernel(y, signal) - x * (slope - x / noise / 2)
            for x in (away, -away)
        ]
        return jnp.stack([jnp.where(seen, x, 0).sum((1, 2)) for x in gains])

    pairs = -(-family.draws // 2)
    keys = jax.random.split(jax.random.key(0), pairs)
    size = math.gcd(pairs, _DRAWS_AT_ONCE)
    found = lax.map(jax.checkpoint(jax.vmap(log_weights)), keys.reshape(-1, size))
    return jax.nn.logsumexp(found, (0, 1, 2)) - math.log(2 * pairs)


def approximated(problem: Problem) -> Problem:
    """The Gaussian problem for one with a family. Its outputs after the data are the signal."""
    assert problem.family is not None
    past, family = _observed(problem.system, problem.family)
    plan = dataclasses.replace(problem.plan, parallel=False)
    signal, added, found = _mode(plan, past, family)
    problem = problem.refused(found == 0, Status.NO_MODE)
    if not family.is_count:
        # Errors this large are clipped, and so give the search no slope by which to return.
        is_lost = jnp.abs(past.y - signal) > family.unit / epsilon(signal)
        is_most = 2 * is_lost.sum((1, 2)) > (~jnp.isnan(past.y)).sum((1, 2))
        problem = problem.refused(is_most, Status.NO_MODE)
    seen = ~jnp.isnan(past.y) & (problem.model_status == 0)[:, None, None]
    y = jnp.where(seen, past.y, 0) + added
    signal = jnp.broadcast_to(signal, y.shape)  # several draws share one mode
    sites = Sites(signal, family.slopes(y, signal)[0], noise_at(family, y, signal))
    fitted = Matched(past.replace(y=jnp.where(seen, y, jnp.nan)), plan, family, y, sites)
    if family.is_count:
        gaussian = site_log_density(sites.slope, sites.noise)
        ratios = family.kernel(y, signal) + family.constant(y) - gaussian
    else:
        fitted, ratios = propagated(fitted)
    correction = jnp.where(seen, ratios, 0).sum((1, 2))
    if family.draws:
        correction += _importance_correction(fitted)
    return _with_sites(dataclasses.replace(problem, correction=correction), fitted)


def for_means(problem: Problem) -> Problem:
    """With the sites that give sound means of any counts. Its likelihood then means nothing."""
    if problem.matched is None or not problem.matched.family.is_count:
        return problem
    return _with_sites(problem, at_means(problem.matched))


def _with_sites(problem: Problem, fitted: Matched) -> Problem:
    past, system = fitted.gaussian(), problem.system
    ahead = (0, 0), (0, problem.length - past.y.shape[1]), (0, 0)
    system = system.replace(
        y=past.y,
        observation_cov=jnp.pad(past.observation_cov, ahead),
        mean=jnp.where((problem.model_status > 0)[:, None], jnp.nan, system.mean),
        varying=past.varying,
    )
    return dataclasses.replace(problem, system=system, matched=fitted)
