"""The E-step: one forward and one backward pass, summed into each regression's statistics."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from kfjax._algebra.products import IfWanted
from kfjax._algebra.rounding import inverse_where, long_cancellation
from kfjax._kernels.derivatives.gradients import Gradients
from kfjax._kernels.derivatives.score import Score
from kfjax._kernels.noise_states import as_matrix
from kfjax._kernels.system import Moments, System
from kfjax._learning.em.m_step import Regression, Statistics
from kfjax._learning.matrices import einsum, precision
from kfjax._learning.parameters.group import Group, Split
from kfjax._model import faults
from kfjax._model.shapes import Term
from kfjax._model.starts import start_blocks
from kfjax._model.status import first_failure

_COEFFICIENTS = {
    "process_cov": ("transition", "control", "transition_offset"),
    "observation_cov": ("observation", "feedthrough", "observation_offset"),
}


def regressions(terms: dict[str, Term], learned: set[str]) -> list[Regression]:
    """The regressions that have something to learn."""
    starts = {n: (n.replace(".cov", ".mean"),) for n in terms if n.endswith(".cov")}
    every = [
        Regression(tuple(n for n in names if n in learned), noise, terms[noise].is_diagonal)
        for noise, names in (_COEFFICIENTS | starts).items()
    ]
    return [r for r in every if r.coefficients or r.noise in learned]


def _field(name: str) -> str:
    return name.split(".")[-1]


def _read(name: str, arrays: dict[str, Array], system: System, states: dict[str, slice]) -> Array:
    """A term, or its gradient, as matrices."""
    x = arrays[_field(name)]
    if name.startswith("initial"):
        own = states[name.split(".")[0]]
        return x[:, own, own] if name.endswith("cov") else x[:, own, None]
    if name == "observation_cov" and system.diagonal:
        return as_matrix(x)
    return x[..., None] if name.endswith("offset") else x


def _weights(regression: Regression, system: System) -> Array:
    """Which steps enter each row of a regression: shape (series, steps, rows or 1)."""
    seen = ~jnp.isnan(system.y)
    if regression.noise == "observation_cov":
        return seen if regression.by_row else seen.any(2, keepdims=True)
    if regression.noise != "process_cov":
        return jnp.ones((seen.shape[0], 1, 1), bool)
    # Steps after the last observation are padding, and must not slow the M-step down.
    t = lax.broadcasted_iota(jnp.int32, (*seen.shape[:2], 1), 1)
    last = jnp.where(seen, t, -1).max((1, 2), keepdims=True)
    return (t <= last) & ((t > 0) | system.before)


def _one_step_back(path: IfWanted, start: Array) -> IfWanted:
    return None if path is None else jnp.concatenate([start[:, None], path[:, :-1]], 1)


def _second_moments(
    regression: Regression, system: System, found: Gradients, weights: Array
) -> Array:
    """The sum over time of weights times E[f f']: shape (series, weights, size, size)."""
    leading, dtype = weights.shape[:2], weights.dtype
    means: list[IfWanted] = []
    cov = None
    for name in regression.coefficients:
        if name in ("transition", "observation"):
            assert found.smoothed is not None and found.start is not None
            state = found.smoothed
            if name == "transition":
                state = Moments(*map(_one_step_back, state, found.start))
            means.append(state.mean)
            summed = found.summed_covs
            cov = summed[name] if summed else einsum("stw,stjk->swjk", weights, state.cov)
        else:
            is_input = name in ("control", "feedthrough")
            means.append(system.inputs if is_input else jnp.ones((1, 1, 1), dtype))
    f = jnp.concatenate([jnp.broadcast_to(x, (*leading, x.shape[2])) for x in means], 2)
    f = jnp.where((weights != 0).any(2, keepdims=True), f, 0)
    moments = einsum("stw,stj,stk->swjk", weights, f, f)
    if cov is None:
        return moments
    extra = f.shape[2] - cov.shape[2]
    return moments + jnp.pad(cov, ((0, 0), (0, 0), (0, extra), (0, extra)))


def _statistics(
    regression: Regression, system: System, found: Gradients, states: dict[str, slice]
) -> Statistics:
    size, gradients = system.batch_size, found.gradients
    noise = _read(regression.noise, system.arrays(), system, states)
    noise = jnp.broadcast_to(noise, (size, *noise.shape[1:]))
    weights = _weights(regression, system).astype(noise.dtype)
    weights = jnp.broadcast_to(weights, (size, *weights.shape[1:]))
    varies = regression.noise in system.varying
    gradient = noise_gradient = moments = information = None
    if regression.coefficients:
        parts = [_read(name, gradients, system, states) for name in regression.coefficients]
        gradient = jnp.concatenate(parts, 2)
        if not varies:
            moments = _second_moments(regression, system, found, weights)
        elif regression.by_row:
            variances = jnp.diagonal(noise, axis1=2, axis2=3)
            weighted = weights * inverse_where(variances > 0, variances)
            information = _second_moments(regression, system, found, weighted)
        else:
            rows, columns = gradient.shape[1:]
            weighted = weights * precision(noise).reshape(size, -1, rows * rows)
            information = _second_moments(regression, system, found, weighted)
            information = information.reshape(size, rows, rows, columns, columns).swapaxes(2, 3)
    if _field(regression.noise) in gradients and not varies:
        noise_gradient = _read(regression.noise, gradients, system, states)
    count = weights.sum(1)
    return Statistics(
        None if varies else noise, gradient, noise_gradient, count, moments, information
    )


def _state_slices(group: Group, values: Split) -> dict[str, slice]:
    blocks = start_blocks(group.describe(values).terms.initial, group.blueprint.layout.states)
    return {block.name: slice(block.states.start, block.states.stop) for block in blocks}


def e_step(values: Split, group: Group) -> dict[str, PyTree]:
    """The log-likelihood of each series, and its statistics under each noise term's name."""
    problem = group.problem(values)
    learned = set(values.merged())
    score = Score(frozenset(map(_field, learned)), bool(learned & {"transition", "observation"}))
    found, log_likelihood, *_ = problem.solve(score)
    states = _state_slices(group, values)
    statistics = {
        regression.noise: _statistics(regression, problem.system, found, states)
        for regression in regressions(group.terms(values), learned)
    }
    return statistics | {"log_likelihood": log_likelihood}


def immovable(values: Split, group: Group) -> Array:
    """A fault code where a free coefficient lies outside the range of its noise covariance.

    There the complete data fix the coefficient exactly, so EM would return its start.
    """
    system, states = group.problem(values).system, _state_slices(group, values)
    parameters, terms = {p.name: p for p in group.blueprint.parameters}, group.terms(values)
    checks = []
    for regression in regressions(terms, set(parameters)):
        if not regression.coefficients:
            continue
        noise = _read(regression.noise, system.arrays(), system, states)
        varies = regression.noise in system.varying
        noise = noise if varies else noise[:, None]
        # In the range of V, a unit vector is its own projection V V^- e.
        size = jnp.sqrt(jnp.diagonal(noise, axis1=2, axis2=3))
        scale = inverse_where(size > 0, size)
        correlation = noise * scale[..., :, None] * scale[..., None, :]
        projection = einsum("stij,stjk->stik", correlation, precision(correlation))
        error = jnp.abs(projection - np.eye(noise.shape[-1], dtype=noise.dtype)[None, None])
        outside = error.max(2) > long_cancellation(noise) ** 0.25
        outside = (outside & _weights(regression, system) if varies else outside).any(1)
        for name in regression.coefficients:
            free_rows = parameters[name].free_rows(terms[name].shape[0])
            checks.append(
                ((outside & free_rows[None]).any(1), faults.code(name, faults.NO_EM_STEP))
            )
    return jnp.broadcast_to(first_failure(*checks), group.size)
