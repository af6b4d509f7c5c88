"""One evaluation for gradient methods: the log-likelihood and its gradient, by the group's route.

Parameters with a closed form, given the others, may first be set to it. The gradient in the others
is then that of the concentrated likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from kfjax._algebra.loops import varying_as
from kfjax._algebra.rounding import epsilon
from kfjax._batch import routes, transforms
from kfjax._kernels.shortcuts.gls import EFFECT, MEAN_TERMS, GeneralisedLeastSquares, regress
from kfjax._kernels.shortcuts.reduced_form import ReducedScore, as_system
from kfjax._learning.parameters.entries import Entries, spans
from kfjax._learning.parameters.group import Blueprint, Group, Split

# Beyond this many columns times outputs, least squares costs more than it saves.
_MOST_REGRESSION_WORK = 2**16


class Slopes(NamedTuple):
    """What an evaluation gives."""

    log_likelihood: Array  # per series
    rounding_error: Array  # of that, beyond the usual
    gradient: Split
    values: Split  # with any closed forms in place

    def packed(self) -> Split:
        """As a rule's `evaluate` returns it."""
        own = (*self[:2], self.gradient.own, self.values.own)
        return Split(
            dict(zip(self._fields, own, strict=True)),
            {"gradient": self.gradient.common, "values": self.values.common},
        )

    @classmethod
    def unpacked(cls, found: Split, asked: Split) -> "Slopes":
        """The inverse, for the values that were `asked` about."""
        gradient, values = (Split(found.own[k], found.common[k]) for k in ("gradient", "values"))
        values = Split(asked.own | values.own, asked.common | values.common)
        return cls(found.own["log_likelihood"], found.own["rounding_error"], gradient, values)


def concentrated(blueprint: Blueprint) -> frozenset[str]:
    """The parameters that have a closed form on the blueprint's route."""
    traits = blueprint.traits
    linear = [p for p in blueprint.parameters if p.name in traits.linear and p.constraint is None]
    if (
        sum(Entries(p).count for p in linear) ** 2 * blueprint.layout.outputs
        > _MOST_REGRESSION_WORK
    ):
        linear = []
    if traits.reduced is not None and len(traits.reduced.shocks) == 1:
        linear += [p for p in blueprint.parameters if p.constraint == "variance" and not p.shared]
    return frozenset(p.name for p in linear)


def _least_squares(group: Group, values: Split, names: frozenset[str]) -> tuple[Split, Array]:
    """The values with the best of these linear parameters, and each series' rounding error."""
    chosen = [p for p in group.blueprint.parameters if p.name in names]
    layout = [Entries(p) for p in sorted(chosen, key=lambda p: p.shared)]
    own, dtype = sum(x.count for x in layout if not x.parameter.shared), group.y.dtype

    def moved(shift: Array) -> Split:
        changed = values.merged()
        for entries, span in spans(layout):
            rows = shift[0, span] if entries.parameter.shared else shift[:, span]
            changed[entries.parameter.name] += entries.unflatten(rows, 0)
        return values.like(changed)

    def means(shift: Array) -> dict[str, Array]:
        arrays = group.problem(moved(shift[None])).system.arrays()
        return {name: arrays[name] for name in MEAN_TERMS if name in arrays}

    # The regressors are the effects of each coefficient on the model's means.
    problem, unit = group.problem(values), jnp.eye(sum(x.count for x in layout), dtype=dtype)
    effects = jax.vmap(lambda way: jax.jvp(means, (0 * way,), (way,))[1])(unit)
    system = problem.system
    system = system.replace(
        **{EFFECT + k: jnp.moveaxis(x, 0, 1 + (k in system.varying)) for k, x in effects.items()},
        varying=system.varying | {EFFECT + name for name in system.varying & effects.keys()},
    )
    found = transforms.run(GeneralisedLeastSquares(own, epsilon(unit)), system, problem.plan)[0]
    coefficients, residuals, sizes = found
    shift = coefficients[:, :, -1]
    if residuals is not None:
        # The shared coefficients are fitted to what each series' own ones leave unexplained.
        stacked = group.only_usable(residuals).mT.reshape(-1, residuals.shape[1])
        rows = jnp.linalg.qr(stacked, mode="r").T[..., None]
        scales = jnp.sqrt(group.total(sizes[:, own:] ** 2))
        common = regress(rows, scales[:, None])[0][None, :, 0, 0]
        shift = shift - (coefficients[:, :, :-1] * common[None]).sum(2)
        shift = jnp.concatenate([shift, jnp.broadcast_to(common, (shift.shape[0], common.size))], 1)
    best = moved(shift)
    terms = [
        x.flatten(best.merged()[x.parameter.name]).reshape(-1, x.count) * sizes[:, span]
        for x, span in spans(layout)
    ]
    return best, epsilon(unit) * jnp.sqrt((jnp.concatenate(terms, 1) ** 2).sum(1))


def _general(group: Group, values: Split, names: frozenset[str], solves: Array) -> Slopes:
    error = jnp.zeros(group.size, group.y.dtype)
    if names:
        best, error = _least_squares(group, values, names)
        own = routes.either(solves, best.own, values.own)
        values = Split(own, routes.either(solves[0], best.common, values.common))

    def objective(values: Split) -> tuple[Array, Array]:
        each = group.log_likelihood(values)
        return group.total(each), each

    gradient, each = jax.grad(objective, has_aux=True)(values)
    return Slopes(each, error, gradient, values)


def _reduced(group: Group, values: Split, names: frozenset[str], solves: Array) -> Slopes:
    blueprint, traits, dtype = group.blueprint, group.blueprint.traits, group.y.dtype
    assert traits.reduced is not None
    learned, given = {p.name: p for p in blueprint.parameters}, values.merged()
    for name in (scales := names - traits.linear):
        given[name] = jnp.where(solves, 1, given[name])
    # The columns are the linear parameters' entries, in turn.
    leaves = group.leaves(values)
    counts = [
        leaves.own[k][0].size if k in leaves.own else leaves.common[k].size for k in traits.columns
    ]
    ends = dict(zip(traits.columns, np.cumsum(counts).tolist(), strict=True))
    columns = {k: np.arange(ends[k] - n, ends[k]) for k, n in zip(ends, counts, strict=True)}
    solved = [j for k in ends if k in names for j in columns[k][learned[k].free.ravel()].tolist()]

    def arrays(values: Split) -> tuple[dict[str, Array], Array | None]:
        found = group.per_series(lambda model, *_: model._reduced_arrays(), values)
        found = jax.tree.map(lambda x: x.astype(dtype), found)
        found = varying_as(found, group)
        return found, found.pop("regressors", None)

    extras, pull, regressors = jax.vjp(arrays, values.like(given), has_aux=True)
    system = as_system(traits.reduced, extras, group.y)
    system = system.replace(regressors=regressors, solves=solves.astype(dtype))
    kernel = ReducedScore(traits.reduced, tuple(solved), bool(scales), epsilon(group.y))
    found, (each, *_) = transforms.run(kernel, system, blueprint.plan)
    if regressors is not None:  # as on the general route, even where y is missing
        each = jnp.where(jnp.isfinite(regressors).all((1, 2)), each, jnp.nan)
    for name in names:
        new = given[name] * found.scale if name in scales else found.coefficients[:, columns[name]]
        given[name] = new.reshape(given[name].shape)
    (gradient,) = pull(jax.tree.map(group.only_usable, found.gradients))
    return Slopes(each, found.rounding_error, gradient, values.like(given))


def request(values: Split, solves: Bool[Array, ""], group: Group) -> Split:
    """What `evaluate` takes. Unless it `solves`, every value is taken as it is."""
    own = {"values": values.own, "solves": jnp.broadcast_to(solves, group.size)}
    return Split(own, {"values": values.common})


def evaluate(request: Split, group: Group, names: frozenset[str]) -> Split:
    """The packed `Slopes`, with closed forms for these parameters."""
    values = Split(request.own["values"], request.common["values"])
    route = _general if group.blueprint.traits.reduced is None else _reduced
    found = route(group, values, names, request.own["solves"])

    def solved(arrays: dict[str, PyTree]) -> dict[str, PyTree]:
        return {name: x for name, x in arrays.items() if name in names}

    return found._replace(
        gradient=found.gradient._replace(own=jax.tree.map(group.only_usable, found.gradient.own)),
        values=Split(*map(solved, found.values)),
    ).packed()
