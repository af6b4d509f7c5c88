"""The estimate of the inverse Hessian: BFGS for a few parameters, and L-BFGS for many.

It is called the metric, as in "variable metric method". A step's `move` is the s of Nocedal and
Wright, and the `change` that it makes in the gradient is their y.

Source: Nocedal and Wright (2006), Numerical optimization, sections 6.1 and 7.2.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from kfjax._learning.optimiser.groupwise import (
    Scalars,
    Vectors,
    dot,
    inverse_where,
    repeated,
    scanned,
)
from kfjax._programs.namespace import namespace

_LARGEST_DENSE, MEMORY = 32, 20


class _Memory(NamedTuple):
    """The last steps, the oldest first."""

    moves: Vectors
    changes: Vectors
    weights: Vectors  # 1 / move' change


def empty(x: Vectors, memory: int = MEMORY) -> PyTree:
    """The metric before any step: the identity. L-BFGS has a `memory` of that many steps."""
    if len(x) <= _LARGEST_DENSE:
        return repeated(np.eye(len(x)), x)
    nothing = repeated(np.zeros((memory, len(x))), x)
    return _Memory(nothing, nothing, nothing[:, 0])


def forgotten(metric: PyTree, x: Vectors) -> PyTree:
    """The identity again."""
    return empty(x, len(metric.weights)) if isinstance(metric, _Memory) else empty(x)


def _limited_step(
    memory: _Memory, move: Vectors, change: Vectors, gradient: Vectors
) -> tuple[Vectors, _Memory]:
    """The two-loop recursion of L-BFGS."""
    xp, curvature, squared = namespace(gradient), dot(move, change), dot(change, change)
    newest = move, change, inverse_where(curvature != 0, curvature)
    memory = _Memory(
        *(xp.concatenate([x[1:], y[None]]) for x, y in zip(memory, newest, strict=True))
    )

    def first_loop(q: Vectors, item: tuple) -> tuple[Vectors, Scalars]:
        move, change, weight = item
        alpha = weight * dot(move, q)
        return q - alpha[None] * change, alpha

    def second_loop(q: Vectors, item: tuple) -> tuple[Vectors, Scalars]:
        move, change, weight, alpha = item
        return q + (alpha - weight * dot(change, q))[None] * move, alpha

    q, alphas = scanned(first_loop, gradient, tuple(memory), reverse=True)
    q = q * xp.where(squared > 0, curvature / squared, 1)[None]
    return scanned(second_loop, q, (*memory, alphas))[0], memory


def newton_step(
    metric: PyTree, move: Vectors, change: Vectors, gradient: Vectors
) -> tuple[Vectors, PyTree]:
    """The metric times the gradient, and the metric, once it maps the `change` to the `move`."""
    if isinstance(metric, _Memory):
        return _limited_step(metric, move, change, gradient)
    xp, curvature, predicted = namespace(gradient), dot(move, change), dot(metric, change[:, None])
    weight, expected = inverse_where(curvature > 0, curvature), dot(change, predicted)
    # BFGS soon corrects steps that are too long, but not ones too short (Al-Baali 1998).
    growth = xp.minimum(xp.maximum(curvature * inverse_where(expected > 0, expected), 1), 4)
    other = growth[None] * predicted - (0.5 * (1 + growth * expected * weight))[None] * move
    mixed = (weight[None] * move)[:, None] * other[None]
    metric = growth[None, None] * metric - (mixed + mixed.swapaxes(0, 1))
    return dot(metric, gradient[:, None]), metric
