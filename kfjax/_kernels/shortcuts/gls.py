"""Generalised least squares for the parameters that move only the means.

Innovations are linear in such a parameter, and the gains do not depend on it. So its effect is
one more column through the filter, beside those of a diffuse start (de Jong 1991).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.factors import triangularize
from kfjax._algebra.products import Matrix, Vector
from kfjax._algebra.regression import lengths, project_out
from kfjax._algebra.rounding import cancellation, inverse_where, root
from kfjax._kernels import time_loop
from kfjax._kernels.filtering import equations
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Answer, DirectKernel, Outcome
from kfjax._kernels.system import Plan, System

MEAN_TERMS = ("mean", "control", "transition_offset", "feedthrough", "observation_offset")
EFFECT = "effect on "


class Regressed(NamedTuple):
    """Each later column regressed on the series' `own`. The last is the data's."""

    coefficients: Matrix
    residuals: Matrix | None  # a factor of their Gram matrix, if some column is shared
    sizes: Vector  # of the terms that were summed into each parameter's column


@dataclasses.dataclass(frozen=True)
class LeastSquares(DirectKernel):
    """The extras have the `EFFECT` of each parameter on the `MEAN_TERMS`, before their own axes."""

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
        negligible = jnp.concatenate(
            [
                cancellation(sizes) * lengths(columns[:diffuse]),
                max(self.data_epsilon, cancellation(sizes)) * sizes[: self.own],
            ]
        )
        coefficients = jnp.zeros((0, *columns[:, 0].shape), sizes.dtype)
        if len(negligible):
            coefficients, columns = project_out(columns, negligible)
        shared = triangularize(columns)[0] if len(columns) > 1 else None
        return Regressed(coefficients[diffuse:], shared, sizes), Outcome()
