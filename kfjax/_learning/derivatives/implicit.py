"""The derivative of a fit, by the implicit function theorem.

At a peak the objective's gradient g(estimates, data) is zero, and stays so as the data move. With
the information H, which is minus the objective's Hessian in the estimates,

    d estimates = H^-1 (dg / d data) d data

So the optimiser's steps are never differentiated, whichever method took them.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from kfjax._algebra.loops import varying_as
from kfjax._batch.devices import without_typed_sharding
from kfjax._batch.routes import either
from kfjax._learning.derivatives.hessian import Shift, shifted, with_jacobian
from kfjax._learning.derivatives.peak import move_of_peak
from kfjax._learning.parameters.entries import Entries, spans
from kfjax._learning.parameters.group import Group, LogPrior
from kfjax._learning.parameters.grouping import Data, Grouping
from kfjax._model.status import Status, has_estimates


class Given(NamedTuple):
    """All that a fit can be differentiated in."""

    data: Data
    log_prior: LogPrior | None  # a pytree of the traced arrays that it closes over


class Found(NamedTuple):
    """The fields of a fit that have derivatives."""

    params: dict[str, Array]
    log_likelihood: Array


def has_tracers(tree: PyTree) -> bool:
    """Whether a transform follows any of these arrays."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def given_to(grouping: Grouping, data: Data, log_prior: LogPrior | None) -> Given:
    """The data and the prior, with any traced arrays in its closure brought out."""
    if log_prior is None:
        return Given(data, None)
    converted = eqx.filter_closure_convert(
        lambda model: log_prior(model), grouping.blank_model(data)
    )
    return Given(data, converted if has_tracers(converted) else log_prior)


def without_derivatives(tree: PyTree) -> PyTree:
    """The tree with no derivatives."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if has_tracers(x) else x, tree)


@eqx.filter_custom_jvp
def with_derivatives(given: Given, found: Found, status: Array, *, grouping: Grouping) -> Found:
    """What a fit of `without_derivatives(given)` found, as a function of `given`."""
    return found


@with_derivatives.def_jvp
def _jvp(primals: tuple, tangents: tuple, *, grouping: Grouping) -> tuple[Found, Found]:
    given, _, status = primals
    found = with_derivatives(*primals, grouping=grouping)
    arrays, static = eqx.partition((given, tangents[0], found, status), eqx.is_array)

    def moves(arrays: tuple) -> Found:
        return _moves(grouping, *eqx.combine(arrays, static))

    return found, without_typed_sharding(moves, () if grouping.joint else grouping.batch, arrays)


def _with_stand_ins(sound: Bool[Array, " series"], own: PyTree) -> PyTree:
    """A sound series in place of each other one, whose NaN would reach the shared terms."""
    index = jnp.where(sound, jnp.arange(sound.shape[0]), sound.argmax())
    return jax.tree.map(lambda x: x[index], own)


@eqx.filter_jit
def _moves(grouping: Grouping, given: Given, move: Given, found: Found, status: Array) -> Found:
    status = status.reshape(-1)
    parameters, dtype = grouping.blueprint.parameters, grouping.blueprint.layout.dtype
    layout, sound = [Entries(parameter) for parameter in parameters], has_estimates(status)
    weight = 1 / jnp.maximum(sound.sum(), 1).astype(dtype) if grouping.joint else 1
    is_live = jax.tree.map(lambda _, dx: dx is not None, given, move, is_leaf=lambda x: x is None)
    live, still = eqx.partition(given, is_live, is_leaf=lambda x: x is None)

    estimates = {p.name: grouping.by_series(found.params[p.name], len(p.shape)) for p in parameters}

    def laid_out(live: Given) -> tuple[Group, dict[str, Array]]:
        data = eqx.combine(live, still).data
        group, start = grouping.lay_out(data._replace(y=jnp.asarray(data.y)))
        values = {
            p.name: jnp.where(p.free[None], estimates[p.name], start.merged()[p.name])
            for p in parameters
        }
        return group, values

    def objective(shift: Shift, live: Given) -> tuple[Array, Array]:
        group, values = laid_out(live)
        own, values = _with_stand_ins(sound, (group.data.own, values))
        group = dataclasses.replace(group, data=group.data._replace(own=own))
        moved = shifted(layout, values, shift)
        prior = group.log_prior(moved, eqx.combine(live, still).log_prior)
        return varying_as((group.log_likelihood(moved), weight * prior), ())

    def slopes(shift: Shift) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """In the estimates and along the move: the objective's, then the likelihood's alone."""
        (value, _), linear = jax.linearize(objective, shift, point)
        nothing, ones = jax.tree.map(jnp.zeros_like, point), jnp.ones_like(value)
        pull = jax.linear_transpose(lambda shift: linear(shift, nothing), shift)
        along = linear(jnp.zeros_like(shift), tangent)
        return (pull((ones, ones))[0], along[0] + along[1]), (pull((ones, 0 * ones))[0], along[0])

    tangent = jax.tree.map(lambda dx: jnp.where(sound.any(), dx, 0), move)
    point, tangent = varying_as((live, tangent), ())
    zero = jnp.zeros((grouping.size, sum(entries.count for entries in layout)), dtype)
    (gradient, _), (hessian, change), (score, direct) = with_jacobian(
        slopes, varying_as(zero, estimates)
    )
    converged = status == Status.OK
    step = move_of_peak(layout, estimates, converged, gradient, -hessian, change)

    # Entries that a mask keeps fixed move with their start.
    kept = jax.jvp(lambda live: laid_out(live)[1], (live,), (move,))[1]
    params = {}
    for entries, span in spans(layout):
        p = entries.parameter
        moved = kept[p.name] + entries.unflatten(step[:, span], 0)
        params[p.name] = (moved[0] if p.shared else moved).reshape(found.params[p.name].shape)
    score, each = either(sound, (score, direct), (jnp.zeros_like(score), jnp.zeros_like(direct)))
    each += (score * step).sum(1)
    is_pooled = found.log_likelihood.shape != grouping.batch
    return Found(params, each.sum() if is_pooled else each.reshape(grouping.batch))
