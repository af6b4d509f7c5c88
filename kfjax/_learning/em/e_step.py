"""The E-step: one forward and one backward pass give the expected sums of squares.

The model is three regressions z = W f + e, each with a residual e ~ N(0, V):

    z                  f                              W            V
    the state          the state before, inputs, 1    A, B, b      Q
    the outputs        the state, inputs, 1           C, D, d      R
    the first state    1                              its mean     its covariance

The M-step needs three sums over a regression's N steps, of expectations given all the data. Let m
and P be the smoothed mean and covariance of f, and G_W and G_V the log-likelihood's gradients in W
and V. By Fisher's identity those are also the gradients of the expected complete-data one, so

    S_ff = sum E[f f'] = sum (m m' + P)
    S_ef = sum E[e f'] = V G_W
    S_ee = sum E[e e'] = N V + 2 V G_V V

Written so, they need no V^-1, and treat a partly missing row exactly, as the gradients already do.

Source: Shumway and Stoffer (1982), An approach to time series smoothing and forecasting using the
EM algorithm. Their sums are of z in place of e; these are the same sums, centred on the present W.
"""

import dataclasses
from typing import NamedTuple

import jax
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
from kfjax._learning.matrices import diagonal, einsum, precision, product
from kfjax._learning.parameters.group import Group, Split
from kfjax._model import faults
from kfjax._model.shapes import Term
from kfjax._model.starts import start_blocks
from kfjax._model.status import first_failure

_COEFFICIENTS = {
    "process_cov": ("transition", "control", "transition_offset"),
    "observation_cov": ("observation", "feedthrough", "observation_offset"),
}


@dataclasses.dataclass(frozen=True)
class Regression:
    """Which terms make up one regression."""

    coefficients: tuple[str, ...]  # the learned ones, side by side in W
    noise: str
    by_row: bool  # whether V is diagonal, so that the rows are separate regressions


class Statistics(NamedTuple):
    """A regression's sums for each series, on a first axis. Parts that are not needed are None."""

    steps: Array  # N, for each row or once for all
    noise: IfWanted  # V, unless it varies in time
    gradient: IfWanted  # G_W
    noise_gradient: IfWanted  # G_V
    s_ff: IfWanted  # for each row or once for all
    information: IfWanted  # in place of that, if V varies in time: see `_information`

    @property
    def s_ef(self) -> Array:
        """S_ef = V G_W."""
        return product(self.noise, self.gradient)

    @property
    def excess(self) -> Array:
        """S_ee - N V = 2 V G_V V."""
        return 2 * product(product(self.noise, self.noise_gradient), self.noise)


def e_step(values: Split, group: Group) -> Split:
    """The log-likelihood of each series, and its `Statistics` under each noise term's name.

    Series with one model need only their sums, which `statistics_in` reads.
    """
    problem, learned = group.problem(values), set(group.blueprint.learned_terms)
    score = Score(frozenset(map(_field, learned)), bool(learned & {"transition", "observation"}))
    found, log_likelihood, *_ = problem.solve(score)  # G_W, G_V, m and P
    states, pool = _state_slices(group, values), group if _has_one_model(group, values) else None
    statistics = {
        regression.noise: _statistics(regression, problem.system, found, states, pool)
        for regression in regressions(group.terms(values), learned)
    }
    own: dict[str, PyTree] = {"log_likelihood": log_likelihood}
    return Split(own | statistics, {}) if pool is None else Split(own, statistics)


def statistics_in(found: Split, regression: Regression, values: Split, group: Group) -> Statistics:
    """From an `e_step`. With one model they are an average series', which stands for all."""
    if regression.noise in found.own:
        return found.own[regression.noise]
    average = jax.tree.map(lambda x: x / group.count, found.common[regression.noise])
    system, states = group.problem(values).system, _state_slices(group, values)
    if regression.noise in system.varying:
        return average
    return average._replace(noise=_read(regression.noise, system.arrays(), system, states))


def _has_one_model(group: Group, values: Split) -> bool:
    return not group.leaves(values).own


def _s_ff(regression: Regression, system: System, found: Gradients, weights: Array) -> Array:
    """S_ff, for each of the `weights` that a step has: shape (series, weights, size, size)."""
    means, summed_cov = _regressors(regression, system, found, weights)
    return einsum("stw,stj,stk->swjk", weights, means, means) + summed_cov  # sum (m m' + P)


def _pooled_s_ff(
    regression: Regression, system: System, found: Gradients, weights: Array, pool: Group
) -> Array:
    """Its sum over the series, for much less work; most of all if they have the same `weights`."""
    means, summed_cov = _regressors(regression, system, found, weights)
    means, is_alike = pool.only_usable(means), len(weights) == 1
    squares = einsum("stj,stk->tjk" if is_alike else "stj,stk->stjk", means, means)
    squares = squares.reshape(-1, *squares.shape[-2:])
    s_ff = einsum("tw,tjk->wjk", weights.reshape(len(squares), -1), squares)
    if not isinstance(summed_cov, int):
        s_ff += pool.total(summed_cov[:1] if is_alike else summed_cov)
    return s_ff[None]


def _statistics(
    regression: Regression,
    system: System,
    found: Gradients,
    states: dict[str, slice],
    pool: Group | None,
) -> Statistics:
    """For each series, or as one sum over those of the `pool`."""

    def each(x: Array) -> Array:
        return jnp.broadcast_to(x, (system.batch_size, *x.shape[1:]))

    def gathered(x: Array) -> Array:
        return each(x) if pool is None else pool.total(x)[None]

    noise, varies = (
        _read(regression.noise, system.arrays(), system, states),
        regression.noise in system.varying,
    )
    is_alike = pool is not None and pool.blueprint.plan.same_gaps
    weights = _counted_steps(regression, system.replace(y=system.y[:1]) if is_alike else system)
    weights, gradients = weights.astype(noise.dtype), jax.tree.map(gathered, found.gradients)
    gradient = noise_gradient = s_ff = information = None
    if regression.coefficients:
        parts = [_read(name, gradients, system, states) for name in regression.coefficients]
        gradient = jnp.concatenate(parts, 2)
        if varies:
            information = gathered(
                _information(regression, system, found, each(weights), each(noise))
            )
        elif pool is None:
            s_ff = _s_ff(regression, system, found, each(weights))
        else:
            s_ff = _pooled_s_ff(regression, system, found, weights, pool)
    if _field(regression.noise) in gradients and not varies:
        noise_gradient = _read(regression.noise, gradients, system, states)
    own_noise = each(noise) if pool is None and not varies else None
    return Statistics(
        gathered(weights.sum(1)), own_noise, gradient, noise_gradient, s_ff, information
    )


def _information(
    regression: Regression, system: System, found: Gradients, weights: Array, noise: Array
) -> Array:
    """The sum of V^-1[i, k] E[f f'][j, l], with axes (series, i, j, k, l); by row, without k."""
    if regression.by_row:
        variances = diagonal(noise)
        return _s_ff(regression, system, found, weights * inverse_where(variances > 0, variances))
    size, _, rows, _ = noise.shape
    sums = _s_ff(regression, system, found, weights * precision(noise).reshape(size, -1, rows**2))
    return sums.reshape(size, rows, rows, *sums.shape[2:]).swapaxes(2, 3)


def _regressors(
    regression: Regression, system: System, found: Gradients, weights: Array
) -> tuple[Array, Array | int]:
    """Each step's m, and the weighted sum of P. Of the parts of f, only a state is uncertain."""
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
            cov = summed[name] if summed else einsum("...tw,...tjk->...wjk", weights, state.cov)
        else:
            is_input = name in ("control", "feedthrough")
            means.append(system.inputs if is_input else jnp.ones((1, 1, 1), weights.dtype))
    leading = system.batch_size, weights.shape[1]
    m = jnp.concatenate([jnp.broadcast_to(x, (*leading, x.shape[2])) for x in means], 2)
    m = jnp.where((weights != 0).any(2, keepdims=True), m, 0)  # padding may have overflowed
    if cov is None:
        return m, 0
    extra = m.shape[2] - cov.shape[2]
    return m, jnp.pad(cov, ((0, 0), (0, 0), (0, extra), (0, extra)))


def _one_step_back(path: IfWanted, start: Array) -> IfWanted:
    return None if path is None else jnp.concatenate([start[:, None], path[:, :-1]], 1)


def _counted_steps(regression: Regression, system: System) -> Array:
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


def _state_slices(group: Group, values: Split) -> dict[str, slice]:
    blocks = start_blocks(group.describe(values).terms.initial, group.blueprint.layout.states)
    return {block.name: slice(block.states.start, block.states.stop) for block in blocks}


def immovable(values: Split, group: Group) -> Array:
    """A fault code where a free coefficient lies outside the range of its noise covariance.

    There the complete data fix the coefficient exactly, so EM would return its start.
    """
    system, states = group.problem(values).system, _state_slices(group, values)
    parameters, terms = group.blueprint.learned_terms, group.terms(values)
    checks = []
    for regression in regressions(terms, set(parameters)):
        if not regression.coefficients:
            continue
        noise = _read(regression.noise, system.arrays(), system, states)
        varies = regression.noise in system.varying
        noise = noise if varies else noise[:, None]
        # A unit vector in the range of V is unchanged by V times its generalised inverse.
        size = jnp.sqrt(diagonal(noise))
        scale = inverse_where(size > 0, size)
        correlation = noise * scale[..., :, None] * scale[..., None, :]
        projection = product(correlation, precision(correlation))
        error = jnp.abs(projection - np.eye(noise.shape[-1], dtype=noise.dtype)[None, None])
        outside = error.max(2) > long_cancellation(noise) ** 0.25
        outside = (outside & _counted_steps(regression, system) if varies else outside).any(1)
        for name in regression.coefficients:
            free_rows = parameters[name].free_rows(terms[name].shape[0])
            checks.append(
                ((outside & free_rows[None]).any(1), faults.code(name, faults.NO_EM_STEP))
            )
    return jnp.broadcast_to(first_failure(*checks), group.size)
