"""Finds what is to be learned in a model, and lays a batch out as groups."""

import dataclasses
import math
import re
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._learning.parameters.group import Blueprint, Group, Parameter, Split
from kfjax._model.hooks import Traits
from kfjax._model.lowering import flatten_batch
from kfjax._model.shapes import Term, read_terms
from kfjax._model.terms import Free, free_leaves, is_free
from kfjax._programs.keys import as_plain, key_kind
from kfjax._programs.namespace import namespace
from kfjax._verbs.call import Call

_MEAN_TERM = re.compile(r"control|feedthrough|\w+_offset|initial.*\.mean")


class Data(NamedTuple):
    """The arrays of a fit."""

    leaves: dict[str, Array]
    y: Array
    inputs: Array | None


def shares_parameters(model: PyTree, pool: bool) -> bool:
    """Whether a fit's series are all one group."""
    return bool(pool) or any(free.shared for free in free_leaves(model))


def _parameter(name: str, free: Free, shape: tuple[int, ...], term: Term | None) -> Parameter:
    constraint = free.constraint
    if term is not None and term.is_cov and constraint is None:
        constraint = "variance" if term.is_diagonal else "covariance"
    parameter = Parameter(name, shape, free.mask, free.shared, constraint)
    try:
        entries = parameter.free
    except ValueError:
        raise ValueError(
            f"The mask of {name} has shape {np.array(free.mask).shape}, but must have the "
            f"term's own shape, {shape}."
        ) from None
    if constraint == "covariance":
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f'{name} has the constraint "covariance" but shape {shape}.')
        if (entries != entries.swapaxes(-1, -2)).any():
            raise ValueError(f"The mask of {name} must be symmetric, as a covariance is.")
    if constraint in ("stationary", "invertible") and not entries.all():
        raise ValueError(f'{name} cannot have both a mask and the constraint "{constraint}".')
    return parameter


@dataclasses.dataclass(frozen=True)
class Grouping:
    """How the leaves of a batch fall into groups."""

    blueprint: Blueprint
    batch: tuple[int, ...]
    own_ranks: tuple[tuple[str, int], ...]  # of the array leaves that have batch axes
    joint: bool  # whether all the series are one group

    @property
    def size(self) -> int:
        """The number of series."""
        return math.prod(self.batch)

    def by_series(self, x: Array | np.ndarray, rank: int) -> PyTree:
        """The array with one leading axis over all the series, before its own `rank` axes."""
        x = flatten_batch(x, rank, self.batch)  # type: ignore[arg-type]
        return namespace(x).broadcast_to(x, (self.size, *x.shape[1:]))

    def blank_model(self, arrays: Data) -> PyTree:
        """One series' model, with shapes and dtypes in place of arrays."""
        ranks, blueprint = dict(self.own_ranks), self.blueprint
        learned = {parameter.name for parameter in blueprint.parameters}
        leaves = {
            name: jax.ShapeDtypeStruct(
                x.shape[x.ndim - ranks.get(name, x.ndim) :],
                blueprint.layout.dtype if name in learned else jnp.result_type(x),
            )
            for name, x in arrays.leaves.items()
        }
        return eqx.filter_eval_shape(blueprint.assemble, leaves)

    def lay_out(self, arrays: Data) -> tuple[Group, Split]:
        """The series as one group, and the start of its parameters; in NumPy if y is."""
        blueprint, ranks, xp = self.blueprint, dict(self.own_ranks), namespace(arrays.y)
        size, dtype = self.size, blueprint.layout.dtype
        start, fixed = Split({}, {}), dict(arrays.leaves)
        for parameter in blueprint.parameters:
            value = xp.asarray(fixed.pop(parameter.name), dtype)
            if parameter.shared:
                start.common[parameter.name] = value
            else:
                start.own[parameter.name] = self.by_series(value, len(parameter.shape))
        own = {k: self.by_series(xp.asarray(x), ranks[k]) for k, x in fixed.items() if k in ranks}
        data = Split(
            {"model": own, "usable": xp.ones(size, bool)},
            {"model": {name: x for name, x in fixed.items() if name not in ranks}},
        )
        for name, x in (("y", arrays.y), ("inputs", arrays.inputs)):
            if x is not None and (x.ndim > 2 or name == "y"):
                data.own[name] = self.by_series(xp.asarray(x, dtype), 2)
            elif x is not None:
                data.common[name] = xp.asarray(x, dtype)
        return Group(data, blueprint), start


def _has_no_loadings(call: Call, parameters: list[Parameter]) -> bool:
    """Whether a written-out model is to learn constant terms from loadings that are all zero."""
    terms = read_terms(call.description.terms)
    if "observation" not in [p.name for p in parameters] or any(
        terms[p.name].per_step for p in parameters
    ):
        return False
    loadings = terms["observation"].value
    return not isinstance(loadings, jax.core.Tracer) and not np.asarray(loadings).any()


def _traits(call: Call, names: list[str], parameters: list[Parameter]) -> Traits:
    hooks, layout = call.model.hooks, call.layout
    if call.model.is_written_out or hooks._names_terms:
        is_blind = call.model.is_written_out and _has_no_loadings(call, parameters)
        dynamics = tuple((name, name) for name in names) if is_blind else ()
        return Traits(frozenset(filter(_MEAN_TERM.fullmatch, names)), dynamics=dynamics)
    traits = hooks._traits
    shares_columns = any(p.shared for p in parameters if p.name in traits.columns)
    is_short = traits.reduced is not None and layout.length <= traits.reduced.diffuse
    is_ruled_out = shares_columns or is_short or layout.outputs > 1
    return traits._replace(reduced=None) if is_ruled_out else traits


def read_model(call: Call, pool: bool) -> tuple[Grouping, Data]:
    """The grouping of a checked call, and its arrays."""
    model, names = call.model, call.model.leaf_names()
    leaves, structure = jax.tree.flatten(model.source, is_leaf=is_free)
    terms = read_terms(call.description.terms) if model.is_written_out else {}
    learns_all = model.learns_unmarked and not any(map(is_free, leaves))

    arrays, constants, parameters, ranks = {}, [], [], []
    for name, leaf, batch in zip(names, leaves, model.batches, strict=True):
        if learns_all and eqx.is_inexact_array(leaf):
            leaf = Free(leaf)
        value = leaf.start if is_free(leaf) else leaf
        if not eqx.is_array(value):
            constants.append((name, value))
            continue
        arrays[name] = value = as_plain(value)
        if batch:
            ranks.append((name, value.ndim - len(batch)))
        if is_free(leaf):
            parameter = _parameter(name, leaf, value.shape[len(batch) :], terms.get(name))
            parameter = dataclasses.replace(parameter, shared=pool or parameter.shared)
            if parameter.shared and batch:
                raise ValueError(
                    f"{name} is learned once for the whole batch, but its start has batch axes "
                    f"{batch}. Give it a single start."
                )
            if parameter.free.any():
                parameters.append(parameter)
    if not parameters:
        raise ValueError(
            "Nothing in the model is marked to be learned. Wrap a term in kf.Free, as in "
            "process_cov=kf.Free(1.0)."
        )
    blueprint = Blueprint(
        structure=structure,
        names=tuple(names),
        constants=tuple(constants),
        parameters=tuple(parameters),
        layout=dataclasses.replace(call.layout, batch=(), one_model=False),
        plan=call.plan,
        is_module=not model.is_written_out,
        traits=_traits(call, names, parameters),
        key_kinds=tuple(
            (k, key_kind(x)) for k, x in zip(names, leaves, strict=True) if key_kind(x)
        ),
    )
    data = Data(arrays, call.y, call.inputs)
    joint = any(parameter.shared for parameter in parameters)
    return Grouping(blueprint, call.layout.batch, tuple(ranks), joint), data
