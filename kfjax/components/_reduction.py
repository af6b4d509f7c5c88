"""Joins the parts of a sum into its ARIMA reduced form, which fits much faster."""

import functools
from typing import NamedTuple

import numpy as np

from kfjax._kernels.shortcuts.reduced_form import ReducedForm, Shock


class Differenced(NamedTuple):
    """A part whose output, times the lag polynomial `differences`, is a sum of stationary `shocks`.

    It has as many diffuse states as that polynomial has roots, and the map from them to its first
    outputs has a determinant of size one.
    """

    differences: tuple[float, ...]
    shocks: tuple[Shock, ...]
    has_mean: bool = False


def product(*polynomials: tuple[float, ...]) -> tuple[float, ...]:
    """The product of polynomials that are given by their coefficients."""
    return tuple(functools.reduce(np.convolve, polynomials, np.ones(1)).tolist())


@functools.lru_cache(maxsize=64)
def plain_roots(differences: tuple[tuple[float, ...], ...]) -> int:
    """How many roots the parts' differences have; or zero, if a few rows barely tell them apart.

    That is so with two seasons, whose roots may lie close together, and with a trend above linear.
    """
    seasons = 0
    for own in differences:
        rest, unit_roots = np.array(own), 0
        while not rest.sum():
            rest, unit_roots = rest.cumsum()[:-1], unit_roots + 1
        seasons += len(rest) > 1
        if unit_roots > 2 or seasons > 1:
            return 0
    return sum(len(own) - 1 for own in differences)


def _solutions(differences: tuple[float, ...], length: int) -> np.ndarray:
    """The sequences that the differences remove, as columns that begin as the identity."""
    order = len(differences) - 1
    rows = np.eye(length, order)
    for t in range(order, length):
        rows[t] = -np.array(differences[:0:-1]) @ rows[t - order : t]
    return rows


@functools.lru_cache(maxsize=64)
def joined(parts: tuple[Differenced, ...]) -> ReducedForm | None:
    """The sum's form; None if it has no noise, or two parts share a root and are not identified."""
    every = [part.differences for part in parts]
    differences, log_determinant = product(*every), 0.0
    if sum(len(own) > 1 for own in every) > 1:
        outputs = np.hstack([_solutions(own, len(differences) - 1) for own in every if own[1:]])
        if np.linalg.matrix_rank(outputs) < len(outputs):
            return None
        log_determinant = float(np.linalg.slogdet(outputs)[1])
    shocks, constants = [], []
    for i, part in enumerate(parts):
        others = product(*every[:i], *every[i + 1 :])
        shocks += [shock._replace(fixed=product(shock.fixed, others)) for shock in part.shocks]
        constants += [sum(others)] * part.has_mean
    form = ReducedForm(differences, tuple(shocks), tuple(constants), log_determinant)
    return form if shocks else None
