"""The M-step: least squares on the sums of `e_step`, whose symbols these are.

The expected complete-data log-likelihood is highest after a change E in the coefficients W:

    E = S_ef S_ff^-1
    new W = W + E        which is Shumway and Stoffer's S_zf S_ff^-1
    new V = (S_ee - S_ef E' - E S_ef' + E S_ff E') / N

Where a mask or sharing makes the best E depend on V, E is best for the old V and then V for that E,
which also cannot lower the likelihood. A singular V stays singular. Arrays have the series first.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra.rounding import inverse_where
from kfjax._learning.em.e_step import Regression, Statistics
from kfjax._learning.matrices import diagonal, einsum, pairs, precision, product, solve, symmetric
from kfjax._learning.parameters.group import Group, Parameter, Split
from kfjax._model.shapes import Term


def m_step(
    regression: Regression, stats: Statistics, values: Split, group: Group
) -> tuple[dict[str, Array], Array]:
    """One regression's new learned terms, and the rise in log-likelihood to first order."""
    parameters = group.blueprint.learned_terms
    terms, old = group.terms(values), values.merged()
    new: dict[str, Array] = {}
    change, rise = None, jnp.zeros((), stats.steps.dtype)
    if learned := [(parameters[name], terms[name]) for name in regression.coefficients]:
        noise_is_own = regression.noise in map(group.blueprint.term_of, group.leaves(values).own)
        change = _Quadratic(regression, stats, group).best_change(learned, noise_is_own)  # E
        new |= _new_coefficients(learned, old, change)  # W + E
        rise += group.total(stats.gradient * change).sum()
    if (p := parameters.get(regression.noise)) is not None:
        excess, term = _excess_after(stats, change), terms[regression.noise]  # N (new V - V)
        new[p.name] = _new_noise(p, term, old[p.name], excess, stats.steps, group)
        moved = term.in_full(new[p.name] - old[p.name])
        moved = moved[None] if moved.ndim == 2 else moved
        rise += group.total(stats.noise_gradient * moved).sum()
    return new, rise


def _least_squares(s_ef: Array, s_ff: Array) -> Array:
    return solve(s_ff, s_ef.mT).mT  # E = S_ef S_ff^-1


def _excess_after(stats: Statistics, change: Array | None) -> Array:
    """S_ee - N V for the residuals that are left after the change E."""
    if change is None:
        return stats.excess
    cross = product(stats.s_ef, change.mT)  # S_ef E'
    explained = product((change[..., None] * stats.s_ff).sum(2), change.mT)  # E S_ff E'
    return stats.excess - cross - cross.mT + explained


def _new_coefficients(
    learned: list[tuple[Parameter, Term]], old: dict[str, Array], change: Array
) -> dict[str, Array]:
    """W + E, cut into its terms, each in the form in which it was given."""
    new, first = {}, 0
    for p, term in learned:
        step = change[:, :, first : (first := first + _labels(p, term).shape[1])]
        step = step.reshape(len(step), *p.shape) if p.shape else step[:, 0, 0]
        moved = old[p.name] + (step[0] if p.shared else step)
        new[p.name] = jnp.where(jnp.broadcast_to(p.free, moved.shape), moved, old[p.name])
    return new


def _new_noise(
    parameter: Parameter, term: Term, old: Array, excess: Array, count: Array, group: Group
) -> Array:
    """V + excess / N, in the form in which V was given."""
    if term.is_diagonal:
        excess = diagonal(excess)
        if not term.given:
            excess, count = excess.sum(1), jnp.broadcast_to(count, excess.shape).sum(1)
    else:
        excess, count = symmetric(excess), count[:, :, None]
    if parameter.shared:
        excess, count = group.total(excess), group.total(count)
    new = old + (excess * inverse_where(count > 0, count)).reshape(old.shape)
    new = jnp.maximum(new, 0) if term.is_diagonal else new
    return jnp.where(jnp.broadcast_to(parameter.free, old.shape), new, old)


def _labels(parameter: Parameter, term: Term) -> np.ndarray:
    """A positive label for each free entry, as a matrix; a scalar offset has just one."""
    labels = np.where(
        parameter.free, np.arange(parameter.free.size).reshape(parameter.shape) + 1, 0
    )
    labels = labels.reshape(term.shape) if labels.ndim else np.broadcast_to(labels, term.shape)
    return labels.reshape(term.shape[0], -1)


class _Quadratic:
    """The expected log-likelihood as a function of E, to be maximised under masks and sharing.

    Its gradient at zero is G_W, and its curvature is V^-1 times S_ff, or `Statistics.information`.
    """

    def __init__(self, regression: Regression, stats: Statistics, group: Group):
        self.by_row, self.stats, self.group = regression.by_row, stats, group
        self.information = stats.information
        if self.information is None and self.by_row:
            variances = diagonal(stats.noise)
            weights = inverse_where(variances > 0, variances)
            self.information = weights[:, :, None, None] * stats.s_ff

    def best_change(self, learned: list[tuple[Parameter, Term]], noise_is_own: bool) -> Array:
        """E. Shared and per-series coefficients are maximised in turn; neither step can lose."""
        blocks = [_labels(*pair) for pair in learned]
        offsets = np.cumsum([0] + [block.max() for block in blocks])
        labels = np.hstack([np.where(x > 0, x + offsets[i], 0) for i, x in enumerate(blocks)])
        is_shared = np.repeat([p.shared for p, _ in learned], [x.shape[1] for x in blocks])
        gradient, change = self.stats.gradient, jnp.zeros_like(self.stats.gradient)
        for shared in np.unique(is_shared).tolist():
            moving = np.where(is_shared == shared, labels, 0)
            step = self._maximum(gradient, moving, shared, not (shared and noise_is_own))
            step = jnp.broadcast_to(step, change.shape)
            gradient, change = gradient - self._curvature_times(step), change + step
        return change

    def _curvature_times(self, change: Array) -> Array:
        """How much the gradient falls after a change."""
        if self.by_row:
            return (self.information * change[:, :, None, :]).sum(-1)
        if self.information is not None:
            return einsum("sijkl,skl->sij", self.information, change)
        return solve(self.stats.noise, product(change, self.stats.s_ff[:, 0]))

    def _maximum(self, gradient: Array, labels: np.ndarray, shared: bool, one_noise: bool) -> Array:
        """The best E whose entries with the same label are equal; those labelled zero are zero."""

        def pooled(x: Array) -> Array:
            return self.group.total(x)[None] if shared else x

        free, gradient = labels > 0, pooled(gradient)
        tied = free.sum() > len(np.unique(labels[free]))
        if self.information is None and not tied and (free == free[0]).all() and one_noise:
            # Every row has the same regressors, so V cancels, as in the textbook.
            s_ef = product(self.stats.noise[:1] if shared else self.stats.noise, gradient)
            s_ff = jnp.where(pairs(free[:1]), pooled(self.stats.s_ff[:, 0]), 0)
            return _least_squares(s_ef, s_ff)
        if self.by_row and not tied:  # each row is a regression of its own
            information = jnp.where(pairs(free[None]), pooled(self.information), 0)
            return solve(information, jnp.where(free[None], gradient, 0)[..., None])[..., 0]

        # Otherwise it is one linear system over all the free entries.
        rows, columns = free.nonzero()
        i, k, j, l = rows[:, None], rows[None], columns[:, None], columns[None]  # noqa: E741
        if self.by_row:
            information = jnp.where((i == k)[None], self.information[:, i, j, l], 0)
        elif self.information is None:
            information = precision(self.stats.noise)[:, i, k] * self.stats.s_ff[:, 0, j, l]
        else:
            information = self.information[:, i, j, k, l]
        information, right = pooled(information), gradient[:, rows, columns]
        distinct, owner = np.unique(labels[free], return_inverse=True)
        if tied:
            sums = jnp.asarray(owner[:, None] == np.arange(len(distinct)), right.dtype)
            information = einsum("pa,spq,qb->sab", sums, information, sums)
            right = einsum("pa,sp->sa", sums, right)
        else:
            owner = np.arange(len(rows))
        entries = solve(information, right[..., None])[..., 0]
        change = jnp.zeros((len(entries), *free.shape), entries.dtype)
        return change.at[:, rows, columns].set(entries[:, owner])
