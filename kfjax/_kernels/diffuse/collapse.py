"""The collapse of a diffuse start: U, once estimated, goes into the mean and the covariance.

The symbols are those of `augmented`. After it the filter has no further columns to carry.
"""

import jax.numpy as jnp
from jax import lax

from kfjax._algebra import products as la
from kfjax._algebra.factors import decorrelate
from kfjax._algebra.products import Flags, Matrix
from kfjax._algebra.rounding import cancellation, epsilon, inverse_where
from kfjax._kernels.diffuse import directions
from kfjax._kernels.filtering.forms import Form
from kfjax._kernels.filtering.state import State, flat_directions, plus_mean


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
    return ~(too_wide | estimate.is_weak | directions.remains(flat_directions(form, state)))


def collapsed(form: Form, state: State, chosen: Flags) -> tuple[State, Matrix]:
    """The same law with U = 0 in the `chosen` lanes; and the B = U K that went into P."""
    assert state.information is not None
    weighted = la.matmul(state.means, state.information.estimate.weights)
    factor = jnp.where(chosen[None, None], weighted[:, :-1], 0)
    means = plus_mean(jnp.zeros_like(weighted), weighted[:, -1])
    means = jnp.where(chosen[None, None], means, state.means)
    return state._replace(means=means, cov=form.add(state.cov, factor)), factor
