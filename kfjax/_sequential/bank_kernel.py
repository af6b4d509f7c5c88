"""A bank of K filters, run side by side: with N series, model j of series i is lane j N + i.

Each model's weight is multiplied by its density of each step's outputs (Magill 1965). With a
chance p_ij of switching from model i to j, filter j first restarts from the moments of the mixture
of all the filters, with weights in proportion to weight_i p_ij (Blom and Bar-Shalom 1988).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.factors import triangularize
from kfjax._algebra.products import Lanes, Matrix, Vector
from kfjax._algebra.rounding import root
from kfjax._kernels import sweeps
from kfjax._kernels.diffuse.collapse import collapsed, may_collapse
from kfjax._kernels.filtering.forms import Form
from kfjax._kernels.filtering.forward import Totals, outcome_of
from kfjax._kernels.filtering.state import Law, State, law_of
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Answer, DirectKernel, Outcome
from kfjax._kernels.system import Moments, Plan, System

# Mixing needs a collapsed diffuse start, and may lose this share of the digits to get one.
_DIGITS_TO_MIX = 0.5


class BankStep(NamedTuple):
    """What `Bank` gives at each step."""

    log_probabilities: Array
    filtered: Moments
    by_model: Moments


class _Weights(NamedTuple):
    logs: Vector
    totals: Totals
    # Each model's log-likelihood that is not yet in its weight, less the diffuse start's term.
    pending: Vector


def _log(probability: Array) -> Array:
    zero = probability == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, probability)))


def _normalised(logs: Array) -> tuple[Array, Array]:
    """Logs whose exponentials sum to one over the first axis, and the log of their old sum."""
    top = lax.stop_gradient(logs).max(0)
    empty = jnp.isneginf(top)
    shifted = logs - jnp.where(empty, 0, top)[None]
    log_sum = jnp.log(jnp.where(empty, 1, la.total(jnp.exp(shifted))))
    return shifted - log_sum[None], top + log_sum


def _mixtures(
    mean: Vector, cov: Matrix, factor: Matrix | None, weights: Array
) -> tuple[Vector, Matrix, Matrix | None]:
    """The moments of J mixtures of the K filters, for weights of shape (K, J, N)."""
    count, _, lanes = weights.shape

    def by_model(x: Array) -> Array:
        x = x.reshape(*x.shape[:-1], count, 1, lanes)
        # A model that is ruled out may have diverged.
        return jnp.where(jnp.expand_dims(weights == 0, range(x.ndim - 3)), 0, x)

    def weighted(x: Array) -> Array:
        return la.total(x * jnp.expand_dims(weights, range(x.ndim - 3)), x.ndim - 3)

    def merged(x: Array) -> Array:
        return x.reshape(*x.shape[:-2], -1)

    means = by_model(mean)
    mean = weighted(means)
    apart = means - mean[:, None]
    cov = merged(weighted(by_model(cov) + apart[:, None] * apart[None]))
    if factor is not None:
        wide = jnp.concatenate([by_model(factor), apart[:, None]], 1) * root(weights)[None, None]
        factor = triangularize(lax.stop_gradient(wide).reshape(len(mean), -1, cov.shape[-1]))[0]
    return merged(mean), cov, factor


def _combined(law: Law, weights: Vector) -> Law:
    flat = law.flat
    if flat is not None:
        flat = jnp.where(
            (weights > 0)[None, None], flat.reshape(*flat.shape[:2], *weights.shape), 0
        )
        flat = flat.reshape(len(flat), -1, weights.shape[1])
    return Law(*_mixtures(law.mean, law.cov, None, weights[:, None])[:2], flat)


def _interact(form: Form, state: State, logs: Vector, switching: Matrix) -> tuple[State, Vector]:
    """The filters and their weights after a chance to switch."""
    count, lanes = logs.shape
    origins, logs = _normalised(logs[:, None] + _log(switching))
    # Nothing flows into a model that cannot be reached, and diffuse laws have no mixture.
    alone = jnp.isneginf(logs)
    if state.information is not None:
        proper = may_collapse(form, state, _DIGITS_TO_MIX).reshape(count, lanes).all(0)
        state, alone = collapsed(form, state, jnp.tile(proper, count))[0], alone | ~proper[None]
    weights = jnp.where(alone[None], la.identity(count, logs), jnp.exp(origins))
    moments = state.means[:, -1], form.matrix(state.cov), form.factor(state.cov)
    mean, cov, factor = _mixtures(*moments, weights)
    means = la.join([state.means[:, :-1], mean[:, None]], 1)
    peak = jnp.maximum(state.peak, lax.stop_gradient(la.diagonal(cov)))
    return State(means, form.join(cov, factor), peak, state.information), logs


@dataclasses.dataclass(frozen=True)
class Bank(DirectKernel):
    """`BankStep` at each step. Every term has a last own axis over the K models.

    The extra "prior" has shape (K,), and any "switching" (K, K).
    """

    def __call__(self, system: System, plan: Plan) -> Answer:
        prior, switching = system.extras["prior"], system.extras.get("switching")
        count, lanes = len(prior), system.lanes

        def side_by_side(name: str, x: Array) -> Array:
            x = x[..., None, :] if name == "y" else x
            return jnp.broadcast_to(x, (*x.shape[:-2], count, lanes)).reshape(*x.shape[:-2], -1)

        def by_model(x: Array) -> Array:
            x = la.broadcast_lanes(x, count * lanes)
            return jnp.moveaxis(x.reshape(*x.shape[:-1], count, lanes), -2, 0)

        models = system.replace(extras={})
        constants = {k: x for k, x in models.arrays().items() if k not in system.varying}
        models = models.replace(**{k: side_by_side(k, x) for k, x in constants.items()})
        stepper = Stepper(models, plan, running=True)

        def step(state: State, weights: _Weights, t: Array, now: System) -> tuple:
            logs, totals, pending = weights
            if switching is not None:
                chances = la.select(system.moving(t), switching, la.identity(count, prior))
                state, logs = _interact(stepper.form, state, logs, chances)
            now = models.replace(**{k: side_by_side(k, x) for k, x in now.streams().items()})
            done = stepper.step(state, t, now)
            gained = by_model(done.log_density)
            if (information := done.filtered.information) is not None:
                # The weights stay as they are while rounding hides what is known of the start.
                term, owed = by_model(information.estimate.log_likelihood), pending + gained
                waits = by_model(information.estimate.is_weak).any(0)
                gained, pending = la.select(
                    waits, (jnp.zeros_like(owed), owed), (owed + term, -term)
                )
            logs, evidence = _normalised(jnp.where(jnp.isneginf(logs), logs, logs + gained))
            law = law_of(stepper.form, done.filtered)
            mixture = _combined(law, jnp.exp(logs)).moments(stepper.own)
            result = BankStep(logs, mixture, jax.tree.map(by_model, law.moments(stepper.own)))
            return done.filtered, _Weights(logs, totals.add(evidence), pending), result, None

        logs = la.broadcast_lanes(_log(prior), lanes)
        start = _Weights(logs, Totals.zero(system), jnp.zeros_like(logs))
        last, weights, results, _ = sweeps.forward(
            step, stepper.start(), start, stepper, system=system
        )
        value: Lanes = weights.totals.value
        if last.information is not None:
            value = jnp.where(by_model(last.information.estimate.is_weak).any(0), jnp.nan, value)
        each = outcome_of(stepper, last, Totals.zero(models))
        overflowed = (by_model(each.overflowed) & ~jnp.isneginf(weights.logs)).any(0)
        return results, Outcome(value, by_model(each.unidentified).any(0), overflowed)
