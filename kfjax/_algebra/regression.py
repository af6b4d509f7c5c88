"""Least squares by modified Gram-Schmidt, which keeps the digits of collinear regressors."""

import jax.numpy as jnp

from kfjax._algebra import products as la
from kfjax._algebra.factors import gram_schmidt, invert_upper
from kfjax._algebra.products import Matrix, Vector


def project_out(columns: Matrix, negligible: Vector) -> tuple[Matrix, Matrix]:
    """Regress the later `columns`, shape (columns, rows, lanes), on the first len(negligible).

    Gives the coefficients, (regressors, later columns, lanes), and the residuals. A regressor
    that adds no more than a `negligible` length to those before it gets zero.
    """
    count = len(negligible)
    lower, rest, _ = gram_schmidt(columns, count, negligible)
    upper = la.transpose(lower[:count])
    upper += la.diagonal_matrix((la.diagonal(upper) == 0).astype(upper.dtype))
    return la.matmul(invert_upper(upper), la.transpose(lower[count:])), rest[count:]


def lengths(columns: Matrix) -> Vector:
    """The length of each of these (columns, rows, lanes)."""
    return jnp.sqrt(la.total(columns**2, 1))
