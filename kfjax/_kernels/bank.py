"""A bank of filters, run side by side in the lanes: model j of series i is lane j B + i."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.factors import triangularize
from kfjax._algebra.rounding import root
from kfjax._kernels.diffuse import with_infinities
from kfjax._kernels.forms import Form
from kfjax._kernels.forward import RunningSum, filter_step, state_moments, unidentified
from kfjax._kernels.kernel import Moments
from kfjax._kernels.stepper import Stepper
from kfjax._kernels.steps import State
from kfjax._kernels.sweeps import sweep_forward
from kfjax._kernels.system import Plan, System


def _log(probability: Array) -> Array:
    zero = probability == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, probability)))


def _normalised(logs: Array) -> tuple[Array, Array]:
    """Logs whose exponentials sum to one over the first axis, and the log of their old sum."""
    top = lax.stop_gradient(logs.max(0))
    empty = jnp.isneginf(top)
    shifted = logs - jnp.where(empty, 0, top)[None]
    log_sum = jnp.log(jnp.where(empty, 1, jnp.exp(shifted).sum(0)))
    return shifted - log_sum[None], top + log_sum


def _mixtures(form: Form, state: State, weights: Array) -> State:
    """The moments of J mixtures of the K filters, for weights of shape (K, J, B)."""
    count, _, lanes = weights.shape

    def by_model(x: Array) -> Array:
        x = x.reshape(*x.shape[:-1], count, 1, lanes)
        # A model that is ruled out may have diverged.
        return jnp.where(jnp.expand_dims(weights == 0, range(x.ndim - 3)), 0, x)

    def weighted(x: Array) -> Array:
        return (x * jnp.expand_dims(weights, range(x.ndim - 3))).sum(-3)

    def merged(x: Array) -> Array:
        return x.reshape(*x.shape[:-2], -1)

    means = by_model(state.mean)
    mean = weighted(means)
    apart = means - mean[:, None]
    cov = merged(weighted(by_model(form.cov(state.spread)) + apart[:, None] * apart[None]))
    factor = form.factor(state.spread)
    if factor is not None:
        wide = jnp.concatenate([by_model(factor), apart[:, None]], 1) * root(weights)[None, None]
        wide = lax.stop_gradient(wide).reshape(len(mean), -1, cov.shape[-1])
        factor = triangularize(wide)[0]
    return State(merged(mean), form.from_cov(cov, factor), state.diffuse)


def _combined(form: Form, state: State, weights: Array) -> Moments:
    mixture = _mixtures(form, state, weights[:, None])
    diffuse = state.diffuse
    if diffuse is not None:
        diffuse = diffuse.reshape(*diffuse.shape[:2], *weights.shape) * (weights > 0)[None, None]
        diffuse = diffuse.reshape(len(diffuse), -1, weights.shape[1])
    return Moments(mixture.mean, with_infinities(form.cov(mixture.spread), diffuse))


def run_bank(system: System, plan: Plan, prior: Array, switching: Array | None) -> dict[str, Any]:
    """Filter with `prior` (K, B) and `switching` (K, K, B); results have B lanes."""
    plan = dataclasses.replace(plan, differentiable=True)
    stepper, (count, lanes) = Stepper(system, plan), prior.shape
    form, stay = stepper.form, la.identity(count, prior)

    def interact(state: State, logs: Array, t: Array, switching: Array) -> tuple[State, Array]:
        switching = switching if system.before else jnp.where(t > 0, switching, stay)
        origins, logs = _normalised(logs[:, None] + _log(switching))
        # Diffuse laws have no mixture, and nothing flows into a model that cannot be reached.
        diffuse = (
            la.broadcast_lanes(unidentified(state), count * lanes).reshape(count, lanes).any(0)
        )
        alone = diffuse[None] | jnp.isneginf(logs)
        return _mixtures(form, state, jnp.where(alone[None], stay, jnp.exp(origins))), logs

    def step(state: State, carry: tuple[Array, RunningSum], t: Array, now: System) -> Any:
        logs, summed = carry
        if switching is not None:
            state, logs = interact(state, logs, t, switching)
        done, log_density = filter_step(stepper, state, t, now)
        log_density = log_density.reshape(count, lanes)
        logs, evidence = _normalised(jnp.where(jnp.isneginf(logs), logs, logs + log_density))
        result = {
            "log_probabilities": logs,
            "filtered": _combined(form, done.filtered, jnp.exp(logs)),
            "by_model": jax.tree.map(
                lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], count, lanes), -2, 0),
                state_moments(form, done.filtered),
            ),
        }
        return done.filtered, (logs, summed.add(evidence)), result, None

    start = (_log(prior), RunningSum.zero(prior[0]))
    last, (_, summed), results, _ = sweep_forward(step, stepper.start(), start, system, plan)
    lost = la.broadcast_lanes(unidentified(last), count * lanes).reshape(count, lanes).any(0)
    return results | {"log_likelihood": summed.value, "unidentified": lost}
