"""Finds what is to be learned in a model, and lays a batch out as groups."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._learning.group import Blueprint, Group, Parameter, Split
from kfjax._model.builders import batch_shapes, has_own_likelihood, term_name
from kfjax._model.lowering import Part, flatten_batch
from kfjax._model.model import StateSpaceModel
from kfjax._model.shapes import Layout, Term, as_series, read_terms, working_dtype
from kfjax._model.terms import Free, as_numbers, free_leaves, is_free
from kfjax._verbs.call import Job, choose_plan


def prepare_own_likelihood(model: Any, y: Any, inputs: Any, form: str) -> Job:
    """Check a call with a model that has its own likelihood, and checks its own shapes."""
    y = as_numbers(y, "y")
    y = as_series(y, y.shape[-1] if y.ndim > 1 else 1)
    inputs = None if inputs is None else as_numbers(inputs, "inputs")
    inputs = inputs[:, None] if inputs is not None and inputs.ndim == 1 else inputs
    data = [x for x in (y, inputs) if x is not None]
    batch = np.broadcast_shapes(*(x.shape[:-2] for x in data), *batch_shapes(model))
    dtype = working_dtype([*data, *filter(eqx.is_array, jax.tree.leaves(model))])
    layout = Layout(batch, y.shape[-2], 1, y.shape[-1], dtype)
    return Job(eqx.filter(model, eqx.is_array), y, inputs, layout, choose_plan(form, dtype), None)


def shares_parameters(model: Any, pool: bool) -> bool:
    """Whether a fit's series are all one group."""
    return bool(pool) or any(free.shared for free in free_leaves(model))


def leaf_names(model: Any, paths: list[Any]) -> list[str]:
    """The name of the leaf at each tree path; a module may offer `_parameter_name`."""
    if isinstance(model, StateSpaceModel):
        return [term_name(path) for path in paths]
    rename = getattr(model, "_parameter_name", lambda path: path)
    names = [rename(jax.tree_util.keystr(path).lstrip(".")) for path in paths]
    if len(set(names)) < len(names):
        raise ValueError(f"Two of the model's leaves have the same name: {names}. Rename one.")
    return names


def _parameter(name: str, free: Free, shape: tuple[int, ...], term: Term | None) -> Parameter:
    constraint = free.constraint
    if term is not None and term.is_cov and constraint is None:
        constraint = "variance" if term.is_diagonal else "covariance"
    parameter = Parameter(name, shape, free.mask, free.shared, constraint)
    try:
        entries = parameter.free
    except ValueError:
        raise ValueError(
            f"The mask of {name} has shape {np.shape(free.mask)}, but must have the term's own "
            f"shape, {shape}."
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

    def lay_out(
        self, leaves: dict[str, Array], y: Array, inputs: Array | None, part: Part | None = None
    ) -> tuple[Group, Split]:
        """The series, or a part of them, as one group, and the start of its parameters."""
        blueprint, ranks = self.blueprint, dict(self.own_ranks)
        size, dtype = self.size if part is None else part.size, blueprint.layout.dtype

        def per_series(x: Array, rank: int) -> Array:
            x = flatten_batch(x, rank, self.batch, part)
            return jnp.broadcast_to(x, (size, *x.shape[1:]))

        start, fixed = Split({}, {}), dict(leaves)
        for parameter in blueprint.parameters:
            value = jnp.asarray(fixed.pop(parameter.name), dtype)
            if parameter.shared:
                start.common[parameter.name] = value
            else:
                start.own[parameter.name] = per_series(value, len(parameter.shape))
        own = {name: per_series(x, ranks[name]) for name, x in fixed.items() if name in ranks}
        data = Split(
            {"model": own, "usable": jnp.ones(size, bool)},
            {"model": {name: x for name, x in fixed.items() if name not in ranks}},
        )
        for name, x in (("y", y), ("inputs", inputs)):
            if x is not None and x.ndim > 2:
                data.own[name] = per_series(jnp.asarray(x, dtype), 2)
            elif x is not None:
                data.common[name] = jnp.asarray(x, dtype)
        return Group(data, blueprint), start


def read_model(model: Any, job: Job, pool: bool) -> tuple[Grouping, dict[str, Array]]:
    """The grouping of a checked call, and the model's array leaves by name."""
    found, structure = jax.tree_util.tree_flatten_with_path(model, is_leaf=is_free)
    names = leaf_names(model, [path for path, _ in found])
    is_module = not isinstance(model, StateSpaceModel)
    terms = {} if is_module else read_terms(model)
    # A module that marks nothing learns all of its floating-point arrays, as in equinox.
    learns_all = is_module and not any(is_free(leaf) for _, leaf in found)
    learns_all = learns_all and getattr(model, "_learns_unmarked", True)

    arrays, constants, parameters, ranks = {}, [], [], []
    for name, (_, leaf), batch in zip(names, found, batch_shapes(model), strict=True):
        if learns_all and eqx.is_inexact_array(leaf):
            leaf = Free(leaf)
        value = leaf.start if is_free(leaf) else leaf
        if not eqx.is_array(value):
            constants.append((name, value))
            continue
        arrays[name] = value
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
        layout=dataclasses.replace(job.layout, batch=()),
        plan=job.plan,
        pattern=job.pattern,
        is_module=is_module,
        is_linear=not has_own_likelihood(model),
    )
    joint = any(parameter.shared for parameter in parameters)
    return Grouping(blueprint, job.layout.batch, tuple(ranks), joint), arrays
