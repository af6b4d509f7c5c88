"""The filter's running state, and the normal law that it stands for."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from kfjax._algebra import products as la
from kfjax._algebra.products import IfWanted, Matrix, Vector
from kfjax._kernels.diffuse import directions, exact_start
from kfjax._kernels.diffuse.augmented import Information
from kfjax._kernels.diffuse.exact_start import Unresolved
from kfjax._kernels.filtering.forms import Covariance, Form
from kfjax._kernels.system import Moments


class State(NamedTuple):
    """The law N(a + U d, P), where d is the unknown part of a diffuse start.

    With a proper start, U has no columns, and a and P are the usual mean and covariance.
    """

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
        return Moments(self.mean[own], directions.with_infinities(self.cov[own, own], flat))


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
    return directions.flat_directions(state.means[:, :-1], flat, form.variances(state.cov))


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
            flat = directions.transform(matrix, flat)
    if state.information is not None:
        means = la.matmul(means, state.information.estimate.weights)
    return Law(*mixed(means, cov), flat)
