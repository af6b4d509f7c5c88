"""Keeps the columns U of a diffuse start in range, and apart, until an output sees them.

U may be replaced by U M for any invertible M, the `basis`, at the cost of log det M.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from kfjax._algebra import products as la
from kfjax._algebra.factors import decorrelate
from kfjax._algebra.logarithm import log
from kfjax._algebra.products import Matrix, Vector
from kfjax._algebra.rounding import inverse_where
from kfjax._kernels.diffuse.augmented import Information
from kfjax._kernels.filtering.state import State
from kfjax._kernels.system import Plan, System

# Columns that no output has seen are rescaled beyond this size, and separated within this angle.
_LARGEST_COLUMN, _LEAST_ANGLE = 2.0**16, 2.0**-6
_FEW_STEPS = 256


def kept_in_range(state: State, system: System, plan: Plan) -> tuple[State, Matrix | None]:
    """The state with U in a new basis where that is needed, and the basis."""
    if state.information is None:
        return state, None
    information, columns = state.information, state.means[:, :-1]

    def rescale() -> tuple[Matrix, Vector, Matrix]:
        changed, basis = _rescaled(information, columns)
        return la.matmul(columns, basis), changed.log_scale, basis

    def keep() -> tuple[Matrix, Vector, Matrix]:
        eye = la.broadcast_lanes(la.identity(columns.shape[1], columns), columns.shape[-1])
        return columns, information.log_scale, eye

    if _cannot_drift(system):
        columns, log_scale, basis = keep()
    elif plan.early_exit:
        columns, log_scale, basis = lax.cond(_unseen(information, columns).any(), rescale, keep)
    else:
        columns, log_scale, basis = rescale()
    means = la.join([columns, state.means[:, -1:]], 1)
    rescaled = information._replace(log_scale=log_scale)
    return state._replace(means=means, information=rescaled), basis


def _cannot_drift(system: System) -> bool:
    """In so few steps the columns of a trend or a season stay apart, and of their own size."""
    is_short = system.mean.dtype == jnp.float64 and 1 < system.length <= _FEW_STEPS
    return system.has_plain_roots and is_short and not system.before


def _unseen(information: Information, columns: Matrix) -> Bool[Array, "_columns _lanes"]:
    """Which columns no output has yet depended on."""
    return (information.squares == 0) & (columns != 0).any(0)


def _rescaled(information: Information, columns: Matrix) -> tuple[Information, Matrix]:
    """A new basis for the unseen columns: U times it takes the place of U.

    Over a long gap they would underflow, or all turn toward the transition's largest root.
    """
    idle = _unseen(information, columns)
    # The separation is differentiated, or the columns' tangents would turn in their place.
    gram = la.gram(la.transpose(jnp.where(idle[None], columns, 0) * information.per_unit[:, None]))
    separating, squares = decorrelate(gram)
    crowded = ((squares > 0) & (squares < _LEAST_ANGLE**2 * la.diagonal(gram))).any(0)
    wanted = crowded[None, None] & (squares > 0)[None]
    basis = jnp.where(wanted, la.transpose(separating), la.identity(len(gram), gram))
    size = la.largest(jnp.abs(la.matmul(columns, basis)))
    drifted = idle & (size > 0) & ((size > _LARGEST_COLUMN) | (size < 1 / _LARGEST_COLUMN))
    size = jnp.where(drifted, size, 1)
    return information._replace(log_scale=information.log_scale + log(size)), basis / size[None]


def before_rescaling(
    cotangent: Matrix, columns: Matrix, basis: Matrix, idle: Array, last: Information, slope: int
) -> Matrix:
    """The cotangent of the `columns` U, from that of U times the `basis` that `kept_in_range` gave.

    Mixing the `idle` columns, which no output has seen, changes a result only by `slope` times
    -log det, so U' cotangent = -slope I for them. Restoring that wherever they were separated
    stops rounding errors from growing with the ratio of the transition's roots.
    """
    eye, columns = la.identity(len(basis), basis), la.matmul(columns, basis)
    duals = columns * last.per_unit[:, None] ** 2
    sizes = la.total(duals * columns)
    chosen = idle & (sizes > 0) & (last.estimate.flat == 0).all(1)
    chosen &= ((basis != 0) & (eye == 0)).any((0, 1))[None]
    error = la.matmul(la.transpose(columns), cotangent) + slope * eye
    cotangent = cotangent - la.matmul(duals * inverse_where(chosen, sizes)[None], error)
    return la.matmul(cotangent, la.transpose(basis))
