"""Generalised least squares for the parameters that move only the means.

Innovations are linear in such a parameter, and the gains do not depend on it. So its effect is
one more column through the filter, beside those of a diffuse start (de Jong 1991). Each column's
innovations, over their standard deviations, then make an ordinary regression, which `regress`
solves. `reduced_form` has its own filter, and calls the same function.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.factors import gram_schmidt, invert_upper, triangularize
from kfjax._algebra.products import Matrix, Vector
from kfjax._algebra.rounding import cancellation, inverse_where, root
from kfjax._kernels import time_loop
from kfjax._kernels.filtering import equations
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Answer, DirectKernel, Outcome
from kfjax._kernels.system import Plan, System

MEAN_TERMS = ("mean", "control", "transition_offset", "feedthrough", "observation_offset")
EFFECT = "effect on "


def lengths(columns: Matrix) -> Vector:
    """The length of each of these (columns, rows, lanes)."""
    return jnp.sqrt(la.total(columns**2, 1))


def regress(
    columns: Matrix, sizes: Vector, precision: float | Vector = 0.0
) -> tuple[Matrix, Matrix]:
    """Regress the later `columns`, shape (columns, rows, lanes), on the first len(sizes).

    It gives the coefficients, (regressors, later columns, lanes), and the residuals, by modified
    Gram-Schmidt, which keeps the digits of collinear regressors. A regressor was summed from terms
    of these `sizes` and that relative `precision`. One that adds no more than their rounding to
    the regressors before it gets zero.
    """
    count = len(sizes)
    negligible = jnp.maximum(precision, cancellation(sizes)) * sizes
    lower, rest, _ = gram_schmidt(columns, count, negligible)
    upper = la.transpose(lower[:count])
    upper += la.diagonal_matrix((la.diagonal(upper) == 0).astype(upper.dtype))
    return la.matmul(invert_upper(upper), la.transpose(lower[count:])), rest[count:]


class Regressed(NamedTuple):
    """Each later column regressed on the series' `own`. The last is the data's."""

    coefficients: Matrix
    residuals: Matrix | None  # a factor of their Gram matrix, if some column is shared
    sizes: Vector  # of the terms that were summed into each parameter's column


@dataclasses.dataclass(frozen=True)
class GeneralisedLeastSquares(DirectKernel):
    """The extras have the `EFFECT` of each parameter on the `MEAN_TERMS`, before their own axes.

    The first `own` parameters are each series' own, and the rest are shared.
    """

    own: int
    data_epsilon: float
    # Most of a regressor with a far origin cancels.
    needs_float64 = True

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper, ends = Stepper(system, plan, exact=True), time_loop.observed_lengths(system, plan)

        def step(carry: tuple, t: Array, now: System, _: None) -> tuple[tuple, Matrix]:
            done = stepper.step(carry[0], t, now, ends)
            outputs, transform = stepper.outputs(now)
            gain, precision, weighted = done.gains

            def column(mean: Vector, effects: dict[str, Array]) -> tuple[Vector, Vector, Vector]:
                alone = now.replace(**{name: effects.get(name) for name in MEAN_TERMS[1:]})
                moved = stepper.transition(now).times_vector(mean)
                moved = moved if (push := alone.drift()) is None else moved + push
                mean = la.select(system.moving(t, ends), moved, mean)
                offset = alone.output_offset()
                values = jnp.where(outputs.observed, 0 if offset is None else offset, 0 * precision)
                values = values if transform is None else la.matvec(transform, values)
                terms = jnp.abs(values) + la.matvec(jnp.abs(outputs.row), jnp.abs(mean))
                mean, errors = equations.update_mean(mean, outputs.row, -values, gain)
                return mean, -errors * root(precision), terms * root(precision)

            effects = {k.removeprefix(EFFECT): x for k, x in now.extras.items()}
            means, errors, terms = jax.vmap(column)(carry[1], effects)
            known = la.transpose(weighted) * inverse_where(precision > 0, root(precision))[None]
            rows = jnp.concatenate([known[:-1], errors, known[-1:]])
            return (done.filtered, means, carry[2] + la.total(terms**2, 1)), rows

        means = la.broadcast_lanes(system.extras[EFFECT + "mean"], system.lanes)
        start = stepper.start(), means, jnp.zeros_like(means[:, 0])
        (_, _, squares), rows, _ = time_loop.scan(
            step, start, system, plan, span=(0, la.largest(ends))
        )
        columns, sizes = rows.swapaxes(0, 1).reshape(rows.shape[1], -1, system.lanes), root(squares)
        diffuse = len(columns) - len(sizes) - 1
        coefficients = jnp.zeros((0, *columns[:, 0].shape), sizes.dtype)
        if diffuse + self.own:
            scales = jnp.concatenate([lengths(columns[:diffuse]), sizes[: self.own]])
            # The diffuse start's columns owe nothing to the data's rounding.
            precision = jnp.where(la.positions(len(scales)) < diffuse, 0, self.data_epsilon)
            coefficients, columns = regress(columns, scales, precision)
        shared = triangularize(columns)[0] if len(columns) > 1 else None
        return Regressed(coefficients[diffuse:], shared, sizes), Outcome()
