"""The closed-form M-step.

The model is three regressions, z = W f + N(0, V): of the state on (previous state, inputs,
1), of the outputs on (state, inputs, 1), and of the first state on 1. By Fisher's
identity the likelihood's gradients G_W and G_V are those of the expected complete-data
likelihood, whose maximum is therefore, with M = sum E[f f'] and N terms,

    W + E,  E = V G_W M^-1        V + (2 V G_V V - V G_W E' - E G_W' V + E M E') / N.

Written so, the step needs no V^-1, keeps a singular V singular, and treats a partly
missing row exactly, because the gradients already do. Where a mask or sharing makes E depend on
V, E is best for the old V and then V for that E, which also cannot lower the likelihood.
Arrays here have a leading series axis.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra.products import IfWanted
from kfjax._algebra.rounding import inverse_where
from kfjax._learning.matrices import einsum, precision, solve
from kfjax._learning.parameters.group import Group, Parameter, Split
from kfjax._model.shapes import Term


@dataclasses.dataclass(frozen=True)
class Regression:
    """Which terms make up one regression."""

    coefficients: tuple[str, ...]  # the learned ones, side by side in W
    noise: str
    by_row: bool  # whether V is diagonal, so that the rows are separate regressions


class Statistics(NamedTuple):
    """A regression's sums over time, for each series. Parts that are not needed are None."""

    noise: IfWanted  # V, unless it varies in time
    gradient: IfWanted  # G_W
    noise_gradient: IfWanted  # G_V
    terms: Array  # N, for each row
    moments: IfWanted  # M, for each row or once for all
    information: IfWanted  # sum of V_t^-1 (x) E[f f'] if V varies: (i, j, i', j') or (i, j, j')


class _Quadratic:
    """The expected likelihood as a function of a change E in W."""

    def __init__(self, regression: Regression, stats: Statistics, group: Group):
        self.by_row, self.stats, self.group = regression.by_row, stats, group
        self.information = stats.information
        if self.information is None and self.by_row:
            variances = jnp.diagonal(stats.noise, axis1=1, axis2=2)
            weights = inverse_where(variances > 0, variances)
            self.information = weights[:, :, None, None] * stats.moments

    def curvature_times(self, change: Array) -> Array:
        """How much the gradient falls after a change."""
        if self.by_row:
            return (self.information * change[:, :, None, :]).sum(-1)
        if self.information is not None:
            return einsum("sijkl,skl->sij", self.information, change)
        return solve(self.stats.noise, einsum("sij,sjk->sik", change, self.stats.moments[:, 0]))

    def best_change(
        self, gradient: Array, basis: np.ndarray, shared: bool, one_noise: bool
    ) -> Array:
        """The best E whose entries with the same label in `basis` are equal; zero is fixed."""

        def pooled(x: Array) -> Array:
            return self.group.total(x)[None] if shared else x

        free, gradient = basis > 0, pooled(gradient)
        tied = free.sum() > len(np.unique(basis[free]))
        if self.by_row and not tied:
            both = (free[:, :, None] & free[:, None, :])[None]
            information = jnp.where(both, pooled(self.information), 0)
            return solve(information, jnp.where(free[None], gradient, 0)[..., None])[..., 0]
        if self.information is None and not tied and (free == free[0]).all() and one_noise:
            noise = self.stats.noise[:1] if shared else self.stats.noise
            both = (free[0][:, None] & free[0][None])[None]
            moments = jnp.where(both, pooled(self.stats.moments[:, 0]), 0)
            return einsum("sik,sjk->sij", noise, solve(moments, jnp.swapaxes(gradient, 1, 2)))

        rows, columns = free.nonzero()
        i, k, j, l = rows[:, None], rows[None], columns[:, None], columns[None]  # noqa: E741
        if self.by_row:
            information = jnp.where((i == k)[None], self.information[:, i, j, l], 0)
        elif self.information is None:
            information = precision(self.stats.noise)[:, i, k] * self.stats.moments[:, 0, j, l]
        else:
            information = self.information[:, i, j, k, l]
        information, right = pooled(information), gradient[:, rows, columns]
        labels, owner = np.unique(basis[free], return_inverse=True)
        if tied:
            sums = jnp.asarray(owner[:, None] == np.arange(len(labels)), right.dtype)
            information = einsum("pa,spq,qb->sab", sums, information, sums)
            right = einsum("pa,sp->sa", sums, right)
        else:
            owner = np.arange(len(rows))
        change = solve(information, right[..., None])[..., 0]
        return (
            jnp.zeros((len(change), *free.shape), change.dtype)
            .at[:, rows, columns]
            .set(change[:, owner])
        )


def _labels(parameter: Parameter, term: Term) -> np.ndarray:
    """A positive label for each free entry, as a matrix; a scalar offset has just one."""
    labels = np.where(
        parameter.free, np.arange(parameter.free.size).reshape(parameter.shape) + 1, 0
    )
    labels = labels.reshape(term.shape) if labels.ndim else np.broadcast_to(labels, term.shape)
    return labels.reshape(term.shape[0], -1)


def _new_noise(
    parameter: Parameter,
    term: Term,
    old: Array,
    stats: Statistics,
    change: Array | None,
    group: Group,
) -> Array:
    """The M-step of V, in the form in which it was given."""
    v = stats.noise
    # V G first: V V alone can overflow in float32.
    excess = 2 * einsum("sik,skl->sil", einsum("sij,sjk->sik", v, stats.noise_gradient), v)
    if change is not None:
        residual = einsum("sik,slk->sil", einsum("sij,sjk->sik", v, stats.gradient), change)
        explained = einsum("sik,slk->sil", (change[..., None] * stats.moments).sum(2), change)
        excess = excess - residual - jnp.swapaxes(residual, 1, 2) + explained
    count = stats.terms
    if term.is_diagonal:
        excess = jnp.diagonal(excess, axis1=1, axis2=2)
        if not term.given:
            excess, count = excess.sum(1), jnp.broadcast_to(count, excess.shape).sum(1)
    else:
        excess, count = (excess + jnp.swapaxes(excess, 1, 2)) / 2, count[:, :, None]
    if parameter.shared:
        excess, count = group.total(excess), group.total(count)
    new = old + (excess * inverse_where(count > 0, count)).reshape(old.shape)
    new = jnp.maximum(new, 0) if term.is_diagonal else new
    return jnp.where(jnp.broadcast_to(parameter.free, old.shape), new, old)


def m_step(
    regression: Regression, stats: Statistics, values: Split, group: Group
) -> tuple[dict[str, Array], Array]:
    """The new values of one regression's learned terms, and the gain to first order."""
    parameters = {p.name: p for p in group.blueprint.parameters}
    terms, old, new = group.terms(values), values.merged(), {}
    change, gain = None, jnp.zeros((), stats.terms.dtype)
    if regression.coefficients:
        quadratic, gradient = _Quadratic(regression, stats, group), stats.gradient
        labels = [_labels(parameters[name], terms[name]) for name in regression.coefficients]
        offsets = np.cumsum([0] + [block.max() for block in labels])
        basis = np.hstack(
            [np.where(x > 0, x + o, 0) for x, o in zip(labels, offsets, strict=False)]
        )
        widths = [block.shape[1] for block in labels]
        is_shared = np.repeat([parameters[n].shared for n in regression.coefficients], widths)
        noise_is_own = regression.noise in group.leaves(values).own
        change = jnp.zeros_like(gradient)
        # Shared and per-series coefficients are maximised in turn; neither step can lose.
        for shared in np.unique(is_shared).tolist():
            own_basis = np.where(is_shared == shared, basis, 0)
            step = quadratic.best_change(gradient, own_basis, shared, not (shared and noise_is_own))
            step = jnp.broadcast_to(step, change.shape)
            gradient, change = gradient - quadratic.curvature_times(step), change + step
        gain += group.total(stats.gradient * change).sum()
        for name, step in zip(
            regression.coefficients, jnp.split(change, np.cumsum(widths)[:-1], 2), strict=True
        ):
            parameter = parameters[name]
            step = step.reshape(len(step), *parameter.shape) if parameter.shape else step[:, 0, 0]
            moved = old[name] + (step[0] if parameter.shared else step)
            new[name] = jnp.where(jnp.broadcast_to(parameter.free, moved.shape), moved, old[name])
    if (name := regression.noise) in parameters:
        new[name] = _new_noise(parameters[name], terms[name], old[name], stats, change, group)
        moved = terms[name].in_full(new[name] - old[name])
        gain += group.total(
            stats.noise_gradient * (moved[None] if moved.ndim == 2 else moved)
        ).sum()
    return new, gain
