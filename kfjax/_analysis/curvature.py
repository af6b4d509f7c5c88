"""The gradient and the exact Hessian of each series' log-likelihood at a fit's estimates."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._analysis.entries import Entries, spans
from kfjax._batch import threads
from kfjax._learning.group import Split
from kfjax._learning.parameters import (
    Grouping,
    leaf_names,
    prepare_own_likelihood,
    read_model,
)
from kfjax._learning.result import FitResult
from kfjax._model.builders import has_own_likelihood
from kfjax._model.lowering import Part, flatten_batch
from kfjax._model.terms import Free
from kfjax._verbs.call import FormName, Job, on_device, prepare

# Directions that are differentiated together, and series; both keep the work in the cache.
_MOST_DIRECTIONS, _MOST_SERIES, _PART_BYTES = 8, 128, 2**27


class Curvature(NamedTuple):
    """By series, over all learned entries, shared ones included."""

    log_likelihood: Float[Array, " series"]
    gradient: Float[Array, "series k"]
    information: Float[Array, "series k k"]  # minus the Hessian


def check_fit(fit: Any) -> None:
    """Refuse what `fit` did not return."""
    if not isinstance(fit, FitResult):
        raise TypeError(
            f"The first argument must be the result of kf.fit; got {type(fit).__name__}."
        )


def refit_job(name: str, fit: FitResult, y: Any, inputs: Any, form: FormName) -> tuple[Any, Job]:
    """A model marked as the fitted one was, and the checked call for the fit's whole batch."""
    check_fit(fit)
    found, structure = jax.tree_util.tree_flatten_with_path(fit.model)
    learned, leaves = {parameter.name: parameter for parameter in fit._learned}, []
    for label, (_, leaf) in zip(leaf_names(fit.model, [p for p, _ in found]), found, strict=True):
        if (parameter := learned.get(label)) is not None:
            one = jnp.reshape(fit.params[label], (-1, *parameter.shape))[0]
            leaf = Free(one, parameter.mask, constraint=parameter.constraint)
        leaves.append(leaf)
    model = jax.tree.unflatten(structure, leaves)
    if has_own_likelihood(model):
        job = prepare_own_likelihood(model, y, inputs, form)
    else:
        job = prepare(name, model, y, inputs, form)
    batch, given = fit.status.shape, job.layout.batch
    fits = all(a in (1, b) for a, b in zip(given[::-1], batch[::-1], strict=False))
    if not fits or len(given) > len(batch):
        raise ValueError(
            f"The fit has the batch shape {batch}, but the data have {given}. Pass the y that "
            "was fitted."
        )
    return model, job._replace(layout=dataclasses.replace(job.layout, batch=batch))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _of_part(
    grouping: Grouping,
    log_prior: Callable[[Any], Array] | None,
    size: int,
    first: Array,
    data: tuple[Any, Any, Any],
    params: dict[str, Array],
    prior_weight: Array,
) -> Curvature:
    part, dtype = Part(first, size), grouping.blueprint.layout.dtype
    group, _ = grouping.lay_out(*data, part)
    layout = [Entries(parameter) for parameter in grouping.blueprint.parameters]
    count = sum(entries.count for entries in layout)

    def objective(shift: Float[Array, "series k"]) -> tuple[Array, Array]:
        values = {}
        for entries, span in zip(layout, spans(layout), strict=True):
            name, rank = entries.parameter.name, len(entries.parameter.shape)
            estimate = flatten_batch(params[name].astype(dtype), rank, grouping.batch, part)
            values[name] = estimate + entries.unflatten(shift[:, span], 0)
        each = group.log_likelihood(Split(values, {}))
        if log_prior is None:
            return each.sum(), each
        prior = group.per_series(lambda model, *_: jnp.sum(log_prior(model)), Split(values, {}))
        return each.sum() + prior_weight * prior.sum(), each

    def along(direction: Float[Array, " k"]) -> tuple[Array, Array, Array]:
        # The series are independent, so one pass moves the same entry of them all.
        zero = jnp.zeros((size, count), dtype)
        slope = jax.grad(objective, has_aux=True)
        gradient, column, each = jax.jvp(slope, (zero,), (zero + direction[None],), has_aux=True)
        return each, gradient, column

    passes = math.ceil(count / _MOST_DIRECTIONS)
    directions = jnp.eye(passes * math.ceil(count / passes), count, dtype=dtype)
    together = jax.vmap(along, out_axes=(None, None, 0))
    each, gradient, columns = lax.map(together, directions.reshape(passes, -1, count))
    hessian = jnp.moveaxis(columns.reshape(-1, size, count)[:count], 0, -1)
    return Curvature(each[0], gradient[0], -(hessian + jnp.swapaxes(hessian, 1, 2)) / 2)


def curvature(
    fit: FitResult, model: Any, job: Job, log_prior: Callable[[Any], Array] | None, weight: Array
) -> Curvature:
    """For the model and job of `refit_job`. Each series takes `weight` times the prior."""
    grouping, leaves = read_model(model, job, pool=False)
    job, layout, total = on_device(job), job.layout, grouping.size
    data = (leaves, job.y, job.inputs)
    stored = 4 * _MOST_DIRECTIONS * layout.length * (layout.states + layout.outputs) ** 2
    most = max(_PART_BYTES // (stored * layout.dtype.itemsize), 1)

    def call(size: int, first: Any) -> Curvature:
        return _of_part(grouping, log_prior, size, first, data, fit.params, weight)

    if total == 1 or not threads.on_one_cpu((data, fit.params)):
        return call(total, np.int32(0))
    size = threads.part_size(total, min(most, _MOST_SERIES))
    return threads.in_parts(lambda first: call(size, np.int32(first)), (total,), size)
