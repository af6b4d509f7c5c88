"""A group: the series that share their parameters, which is what a step rule works on.

Fitting a model per series makes a group of each; pooling makes one group of them all.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from kfjax._algebra.transitions import Pattern
from kfjax._kernels.system import Plan
from kfjax._model.builders import build_batch
from kfjax._model.lowering import Problem, lower
from kfjax._model.model import StateSpaceModel
from kfjax._model.shapes import Layout, Term, read_terms
from kfjax._model.terms import Constraint
from kfjax._verbs.inference import problem_log_likelihood


class Split(NamedTuple):
    """Arrays by name: `own` have a leading axis over the group's series, `common` do not."""

    own: dict[str, PyTree]
    common: dict[str, PyTree]

    def merged(self) -> dict[str, PyTree]:
        """All the arrays."""
        return self.own | self.common

    def like(self, arrays: dict[str, PyTree]) -> "Split":
        """Other arrays with the same names, split the same way."""
        return Split({k: arrays[k] for k in self.own}, {k: arrays[k] for k in self.common})


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One learned leaf of the model, for one series."""

    name: str
    shape: tuple[int, ...]
    mask: Any  # nested tuples, or None if every entry is free
    shared: bool
    constraint: Constraint

    @property
    def free(self) -> np.ndarray:
        """Which entries are learned."""
        return np.broadcast_to(True if self.mask is None else np.array(self.mask), self.shape)

    def free_rows(self, rows: int) -> np.ndarray:
        """Which rows of the term hold a learned entry; a scalar stands for all of them."""
        entries = self.free.reshape(rows if self.shape else 1, -1)
        return np.broadcast_to(entries.any(1), rows)


@dataclasses.dataclass(frozen=True)
class Blueprint:
    """All that is static about a fit: how to put a model together from named arrays."""

    structure: Any
    names: tuple[str, ...]  # of the model's leaves
    constants: tuple[tuple[str, Any], ...]  # the leaves that are not arrays
    parameters: tuple[Parameter, ...]
    layout: Layout  # of one series
    plan: Plan
    pattern: Pattern | None
    is_module: bool
    is_linear: bool  # otherwise the module has its own likelihood, and builds no model

    def assemble(self, arrays: dict[str, Any]) -> Any:
        """The user's model or module, with these arrays as its leaves."""
        leaves = arrays | dict(self.constants)
        return jax.tree.unflatten(self.structure, [leaves[name] for name in self.names])


class Group(eqx.Module):
    """The data of a group, and the fixed leaves of its model."""

    data: Split  # "y", "inputs" and "usable", and the fixed leaves under "model"
    blueprint: Blueprint = eqx.field(static=True)

    def _get(self, name: str) -> Any:
        return self.data.merged().get(name)

    @property
    def size(self) -> int:
        """The number of series."""
        return len(self.data.own["usable"])

    @property
    def usable(self) -> Bool[Array, " size"]:
        """Which series count; the others cannot affect the fit."""
        return self.data.own["usable"]

    @property
    def y(self) -> Array:
        """The data, shape (size, T, m)."""
        y = self._get("y")
        return jnp.broadcast_to(y, (self.size, *y.shape[-2:]))

    @property
    def inputs(self) -> Array | None:
        """The inputs, with or without an axis over the series."""
        return self._get("inputs")

    def leaves(self, values: Split) -> Split:
        """Every array leaf of the model."""
        return Split(self.data.own["model"] | values.own, self.data.common["model"] | values.common)

    def per_series(self, function: Callable[..., PyTree], values: Split) -> PyTree:
        """Map `function(model, y, inputs)` over the series, with `values` as the parameters."""
        leaves = self.leaves(values)

        def one(own: dict[str, Array], data: dict[str, Any]) -> PyTree:
            data = data | self.data.common
            model = self.blueprint.assemble(own | leaves.common)
            return function(model, data["y"], data.get("inputs"))

        return jax.vmap(one)(leaves.own, self.data.own)

    def model(self, values: Split) -> StateSpaceModel:
        """The state-space model of the group, with `values` as the parameters."""
        blueprint, leaves = self.blueprint, self.leaves(values)
        if blueprint.is_module:
            batches: list[tuple[int, ...]] = [
                (self.size,) if name in leaves.own else () for name in blueprint.names
            ]
            return build_batch(blueprint.assemble(leaves.merged()), batches)
        terms = self.terms(values)
        own = {name: terms[name].written_out(x) for name, x in leaves.own.items()}
        return blueprint.assemble(own | leaves.common)

    def terms(self, values: Split) -> dict[str, Term]:
        """The terms of one series' `StateSpaceModel`, for their forms and shapes."""
        leaves = self.leaves(values)
        own = {k: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for k, x in leaves.own.items()}
        return read_terms(self.blueprint.assemble(own | leaves.common))

    def problem(self, values: Split) -> Problem:
        """What the kernels take, with `values` as the parameters."""
        layout = dataclasses.replace(self.blueprint.layout, batch=(self.size,))
        y, pattern = self._get("y"), self.blueprint.pattern
        return lower(self.model(values), y, self.inputs, layout, pattern)

    def log_likelihood(self, values: Split) -> Array:
        """The log-likelihood of each series, with `values` as the parameters."""
        plan = self.blueprint.plan
        if self.blueprint.is_linear:
            return problem_log_likelihood(self.problem(values), plan)
        return self.per_series(
            lambda model, y, inputs: model._log_likelihood(y, inputs, plan.form), values
        )

    def only_usable(self, x: Array) -> Array:
        """A per-series array, zero for the series that do not count."""
        return jnp.where(jnp.expand_dims(self.usable, tuple(range(1, x.ndim))), x, 0)

    def total(self, x: Array) -> Array:
        """The sum of a per-series array over the series that count."""
        return self.only_usable(jnp.broadcast_to(x, (self.size, *x.shape[1:]))).sum(0)


def select(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    """One of two trees, by a scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
