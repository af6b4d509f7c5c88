"""A group: the series that share their parameters, which is what a step rule works on.

Fitting a model per series makes a group of each; pooling makes one group of them all.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Bool, PyTree

from kfjax._kernels.filtering.likelihood import LogLikelihood
from kfjax._kernels.system import Plan
from kfjax._model.builders import built
from kfjax._model.hooks import Traits
from kfjax._model.lowering import Approximate, lower
from kfjax._model.problem import Problem
from kfjax._model.protocol import Description, Model
from kfjax._model.shapes import Layout, Term, read_terms
from kfjax._model.terms import Constraint, Mask
from kfjax._programs.keys import as_typed
from kfjax._programs.program import vmapped

LogPrior = Callable[[PyTree], Array]  # of one series' model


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
    mask: Mask | None  # None if every entry is free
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

    structure: PyTreeDef
    names: tuple[str, ...]  # of the model's leaves
    constants: tuple[tuple[str, Hashable], ...]  # the leaves that are not arrays
    parameters: tuple[Parameter, ...]
    layout: Layout  # of one series
    plan: Plan
    is_module: bool
    traits: Traits
    key_kinds: tuple = ()  # by name, for the leaves that are typed keys, and held as integers

    @property
    def general(self) -> "Blueprint":
        """The same, on the route that serves every series."""
        return dataclasses.replace(self, traits=self.traits._replace(reduced=None))

    @property
    def may_defer(self) -> bool:
        """Whether this route can fail where the general one would not."""
        return self.traits.reduced is not None or self.plan.shortcut == "alone"

    @property
    def is_pooled(self) -> bool:
        """Whether the series share every parameter."""
        return all(parameter.shared for parameter in self.parameters)

    def term_of(self, name: str) -> str:
        """The term of a `StateSpaceModel` that a leaf stands for, if it does."""
        return dict(self.traits.dynamics).get(name, name)

    @property
    def learned_terms(self) -> dict[str, Parameter]:
        """The parameters, by those terms."""
        return {self.term_of(parameter.name): parameter for parameter in self.parameters}

    @property
    def work(self) -> int:
        """Roughly the multiplications in one pass over one series."""
        layout, reduced = self.layout, self.traits.reduced
        return layout.work if reduced is None else layout.length * (6 * reduced.states + 20)

    def assemble(self, arrays: dict[str, PyTree]) -> PyTree:
        """The user's model or module, with these arrays as its leaves."""
        leaves = arrays | dict(self.constants)
        leaves |= {name: as_typed(leaves[name], kind) for name, kind in self.key_kinds}
        return jax.tree.unflatten(self.structure, [leaves[name] for name in self.names])


class Group(eqx.Module):
    """The data of a group, and the fixed leaves of its model."""

    data: Split  # "y", "inputs" and "usable", and the fixed leaves under "model"
    blueprint: Blueprint = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The number of series."""
        return self.data.own["usable"].shape[0]

    @property
    def usable(self) -> Bool[Array, " size"]:
        """Which series count; the others cannot affect the fit."""
        return self.data.own["usable"]

    @property
    def count(self) -> Array:
        """How many series count, as a divisor: it is at least one."""
        return jnp.maximum(self.usable.sum(), 1).astype(self.y.dtype)

    @property
    def y(self) -> Array:
        """The data, shape (size, T, m)."""
        return self.data.own["y"]

    @property
    def inputs(self) -> Array | None:
        """The inputs, with or without an axis over the series."""
        return self.data.merged().get("inputs")

    def leaves(self, values: Split) -> Split:
        """Every array leaf of the model."""
        return Split(self.data.own["model"] | values.own, self.data.common["model"] | values.common)

    def per_series(self, function: Callable[..., PyTree], values: Split) -> PyTree:
        """Map `function(model, y, inputs)` over the series, with `values` as the parameters."""
        leaves = self.leaves(values)

        def one(own: dict[str, Array], data: dict[str, PyTree]) -> PyTree:
            data = data | self.data.common
            model = self.blueprint.assemble(own | leaves.common)
            return function(model, data["y"], data.get("inputs"))

        if self.size != 1:
            return vmapped(one)(leaves.own, self.data.own)
        found = one(*jax.tree.map(lambda x: x[0], (leaves.own, self.data.own)))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], found)

    def describe(self, values: Split) -> Description:
        """The terms of the group, with `values` as the parameters."""
        blueprint, leaves = self.blueprint, self.leaves(values)
        if blueprint.is_module:
            batches = tuple((self.size,) if name in leaves.own else () for name in blueprint.names)
            model = Model(blueprint.assemble(leaves.merged()), batches)
            return model.describe(blueprint.layout.outputs)
        terms = self.terms(values)
        own = {name: terms[name].written_out(x) for name, x in leaves.own.items()}
        return Description(blueprint.assemble(own | leaves.common))

    def terms(self, values: Split) -> dict[str, Term]:
        """The terms of one series' `StateSpaceModel`, for their forms and shapes."""
        leaves = self.leaves(values)
        own = {k: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for k, x in leaves.own.items()}
        model = self.blueprint.assemble(own | leaves.common)
        return read_terms(
            eqx.filter_eval_shape(built, model) if self.blueprint.is_module else model
        )

    def problem(self, values: Split, approximate: Approximate = Approximate.NOTHING) -> Problem:
        """What the kernels take, with `values` as the parameters."""
        layout = dataclasses.replace(self.blueprint.layout, batch=(self.size,))
        description, plan = self.describe(values), self.blueprint.plan
        return lower(description, self.y, self.inputs, layout, plan, approximate)

    def log_likelihood(self, values: Split) -> Array:
        """The log-likelihood of each series, with `values` as the parameters."""
        return self.problem(values, Approximate.NOISE).solve(LogLikelihood()).log_likelihood

    def log_prior(self, values: Split, prior: LogPrior | None) -> Array:
        """The log prior of each series' model, with `values` as the parameters."""
        if prior is None:
            return jnp.zeros(self.size, self.y.dtype)
        return self.per_series(lambda model, *_: jnp.sum(prior(model)), values)

    def only_usable(self, x: Array) -> Array:
        """A per-series array, zero for the series that do not count."""
        return jnp.where(jnp.expand_dims(self.usable, tuple(range(1, x.ndim))), x, 0)

    def total(self, x: Array) -> Array:
        """The sum of a per-series array over the series that count."""
        if x.shape[0] == 1 and self.size != 1:  # it stands for each of them
            return jnp.where(self.usable.any(), x[0] * self.count.astype(x.dtype), 0)
        return self.only_usable(x).sum(0)
