"""The filter's running state, the law that it stands for, and the collapse of a diffuse start."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjax._algebra import products as la
from kfjax._algebra.factors import decorrelate
from kfjax._algebra.products import Flags, IfWanted, Matrix, Vector
from kfjax._algebra.rounding import cancellation, epsilon, inverse_where
from kfjax._kernels.diffuse import augmented, exact_start
from kfjax._kernels.diffuse.augmented import Information
from kfjax._kernels.diffuse.exact_start import Unresolved
from kfjax._kernels.filtering.forms import Covariance, Form
from kfjax._kernels.system import Moments


class State(NamedTuple):
    """N(a + U d, P), where d is the diffuse part of the start and U may have no columns."""

    means: Matrix  # [U, a]
    cov: Covariance  # P
    # The largest variance of each state so far, which P's rounding errors are relative to.
    peak: IfWanted = None
    information: Information | None = None  # about d
    unresolved: Unresolved | None = None  # in place of that and of U; see `exact_start`


class Law(NamedTuple):
    """A mean, the finite part of a covariance, and the directions that are still diffuse."""

    mean: Vector
    cov: Matrix
    flat: Matrix | None = None

    def moments(self, own: slice = slice(None)) -> Moments:
        """Some entries as users see them, with infinite variances."""
        flat = None if self.flat is None else self.flat[own]
        return Moments(self.mean[own], augmented.with_infinities(self.cov[own, own], flat))


def plus_mean(means: Matrix, shift: Vector | None) -> Matrix:
    """[U, a + shift]."""
    if shift is None:
        return means
    count = means.shape[1]
    if count == 1:
        return means + shift[:, None]
    return means + jnp.where(np.arange(count)[None, :, None] == count - 1, shift[:, None], 0)


def mixed(means: Matrix, cov: Matrix) -> Moments:
    """The moments of N(a + B e, cov) with e standard normal, given `means` = [B, a]."""
    return Moments(means[:, -1], cov if means.shape[1] == 1 else cov + la.gram(means[:, :-1]))


def flat_directions(form: Form, state: State, flat: Matrix | None = None) -> Matrix | None:
    """The directions of the state along `flat`: by default, those of d that are still unknown."""
    if state.unresolved is not None:
        return exact_start.flat_directions(state.unresolved)
    if flat is None and state.information is not None:
        flat = state.information.estimate.flat
    if flat is None:
        return None
    return augmented.flat_directions(state.means[:, :-1], flat, form.variances(state.cov))


def law_of(form: Form, state: State, matrix: Matrix | None = None) -> Law:
    """The law of the state, or of `matrix` times it, with d at its last estimate."""
    means, flat = state.means, flat_directions(form, state)
    if matrix is None:
        cov = form.matrix(state.cov)
    else:
        means, cov = la.matmul(matrix, means), form.image(state.cov, matrix)
        if state.unresolved is not None:
            flat = exact_start.flat_output(state.unresolved, matrix[0])
        elif flat is not None:
            flat = augmented.transform(matrix, flat)
    if state.information is not None:
        means = la.matmul(means, state.information.estimate.weights)
    return Law(*mixed(means, cov), flat)


def may_collapse(form: Form, state: State, digits: float = 0.25) -> Flags:
    """Whether collapsing would cost at most that share of the digits: tr(B' P^-1 B) is small.

    Here B = U K. A state that is NaN has nothing to lose.
    """
    assert state.information is not None
    state, estimate = lax.stop_gradient((state, state.information.estimate))
    factor = la.matmul(state.means, estimate.weights)[:, :-1]
    cov = form.matrix(state.cov) + la.diagonal_matrix(2 * cancellation(factor) * state.peak)
    separating, variances = decorrelate(cov)
    squares = la.total(la.matmul(separating, factor) ** 2, 1)
    excess = la.dot(squares, inverse_where(variances > 0, variances))
    too_wide = (excess > epsilon(factor) ** -digits) | ((variances == 0) & (squares > 0)).any(0)
    return ~(too_wide | estimate.is_weak | augmented.remains(flat_directions(form, state)))


def collapsed(form: Form, state: State, chosen: Flags) -> tuple[State, Matrix]:
    """The same law with U = 0 in the `chosen` lanes; and the B = U K that went into P."""
    assert state.information is not None
    weighted = la.matmul(state.means, state.information.estimate.weights)
    factor = jnp.where(chosen[None, None], weighted[:, :-1], 0)
    means = plus_mean(jnp.zeros_like(weighted), weighted[:, -1])
    means = jnp.where(chosen[None, None], means, state.means)
    return state._replace(means=means, cov=form.add(state.cov, factor)), factor
