"""The gradient and the exact Hessian of each series' log-likelihood at a fit's estimates."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._algebra.loops import varying_as
from kfjax._analysis.kernels import StepDensities
from kfjax._batch import blocks, memory, sizes
from kfjax._learning import padding
from kfjax._learning.derivatives.hessian import MOST_DIRECTIONS, Shift, shifted, with_jacobian
from kfjax._learning.matrices import einsum, symmetric
from kfjax._learning.parameters.entries import Entries
from kfjax._learning.parameters.group import Blueprint, Group, LogPrior, Parameter, Split
from kfjax._learning.parameters.grouping import read_model
from kfjax._learning.result import FitResult, marked
from kfjax._model.terms import ArrayLike
from kfjax._programs.namespace import namespace
from kfjax._programs.program import Effort, effort_for, jitted, program
from kfjax._verbs.call import Call, FormName, check, rough_work

Kind = Literal["observed", "opg", "robust"]
# Series that are differentiated together, which keeps the work in the cache.
_MOST_SERIES, _BLOCK_BYTES = 128, 2**26
_PASSES = 4  # of the filter, for each direction


class Curvature(NamedTuple):
    """By series, over all the k learned entries, shared ones included."""

    log_likelihood: Float[Array, " series"]
    gradient: Float[Array, "series k"]
    information: Float[Array, "series k k"]  # minus the Hessian
    outer_products: Float[Array, "series k k"] | None  # of each step's score, summed


def check_fit(fit: object) -> None:
    """Refuse what `fit` did not return."""
    if not isinstance(fit, FitResult):
        raise TypeError(
            f"The first argument must be the result of kf.fit; got {type(fit).__name__}."
        )


@program(1)
def _first_estimates(learned: tuple[Parameter, ...], params: dict[str, Array]) -> dict[str, Array]:
    return {p.name: params[p.name].reshape(-1, *p.shape)[0] for p in learned}


def refit_call(
    name: str, fit: FitResult, y: ArrayLike, inputs: ArrayLike | None, form: FormName
) -> Call:
    """The checked call, for the fit's whole batch, of a model marked as the fitted one was."""
    check_fit(fit)
    first = _first_estimates(fit._learned, fit.params)
    model = marked(fit, lambda p, _: first[p.name], False)
    call = check(name, model, y, inputs, form)
    batch, given = fit.status.shape, call.layout.batch
    fits = all(a in (1, b) for a, b in zip(given[::-1], batch[::-1], strict=False))
    if not fits or len(given) > len(batch):
        raise ValueError(
            f"The fit has the batch shape {batch}, but the data have {given}. Pass the y that "
            "was fitted."
        )
    return call._replace(layout=dataclasses.replace(call.layout, batch=batch))


@program(4, lambda effort, *_: effort)
def _of_series(
    effort: Effort,
    blueprint: Blueprint,
    log_prior: LogPrior | None,
    kind: Kind,
    prior_weight: Array,
    data: Split,
    estimates: dict[str, Array],
) -> Curvature:
    group, dtype = Group(data, blueprint), blueprint.layout.dtype
    layout = [Entries(parameter) for parameter in blueprint.parameters]

    def densities(shift: Shift) -> tuple[Array, Array]:
        return group.problem(shifted(layout, estimates, shift)).solve(StepDensities())[:2]

    def objective(shift: Shift) -> tuple[Array, Array]:
        values = shifted(layout, estimates, shift)
        each = group.log_likelihood(values)
        return (each + prior_weight * group.log_prior(values, log_prior)).sum(), each

    zero = jnp.zeros((group.size, sum(entries.count for entries in layout)), dtype)
    zero = varying_as(zero, estimates)  # or `shard_map` would sum its gradient over devices
    gradient, hessian, each = with_jacobian(jax.grad(objective, has_aux=True), zero)
    information, products = -symmetric(hessian), None
    if kind != "observed":
        scores = with_jacobian(densities, zero)[1]
        products = einsum("sti,stj->sij", scores, scores)
    return Curvature(each, gradient, information, products)


def curvature(
    fit: FitResult, call: Call, log_prior: LogPrior | None, weight: Array, kind: Kind
) -> Curvature:
    """For the call of `refit_call`. Each series takes `weight` times the prior."""
    grouping, data = read_model(call, pool=False)
    if is_direct := blocks.is_on_one_device((data, fit.params)):
        device = blocks.chosen_device(data)
        grouping, data = padding.on_host(call, grouping, data)
    else:
        data = data._replace(y=jnp.asarray(data.y))
    series, blueprint, xp = grouping.lay_out(data)[0].data, grouping.blueprint, namespace(data.y)
    layout = blueprint.layout
    estimates = {
        p.name: grouping.by_series(xp.asarray(fit.params[p.name], layout.dtype), len(p.shape))
        for p in blueprint.parameters
    }
    passes = _PASSES * sum(Entries(p).count for p in blueprint.parameters)
    effort = effort_for(passes * rough_work(call.layout))
    fixed = effort, blueprint, log_prior, kind, weight
    if not is_direct:
        return _of_series(*fixed, series, estimates)

    def arguments(chosen: slice | np.ndarray) -> tuple:
        own, values = jax.tree.map(lambda x: x[chosen], (series.own, estimates))
        return *fixed, series._replace(own=own), values

    def need(size: int | None) -> int:
        return memory.bytes_needed(jitted(_of_series).lower(*arguments(slice(size))).compile())

    stored = 4 * MOST_DIRECTIONS * layout.stored
    if memory.device_capacity() is None:
        size = sizes.block_size(grouping.size, layout.states, passes * layout.work)
        size = min(size, sizes.rounded(_BLOCK_BYTES / stored), _MOST_SERIES)
    else:
        size = memory.piece_size(grouping.size, stored, need) or grouping.size
    with blocks.running_on(device):
        found = blocks.in_blocks(lambda x: _of_series(*arguments(x)), (grouping.size,), size)
    return blocks.placed(found, device)
