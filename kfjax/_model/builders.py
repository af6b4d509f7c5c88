"""Modules that build a model from their own parameters.

Such a module has a `build()` that returns a `StateSpaceModel` for one series. A field
declared with `eqx.field(metadata={"ndim": d})` has d axes of its own, and any further
leading axes are a batch. An optional `transition_pattern` tells the kernels which entries of the
transition are always zero or one. Ready-made models say more, through `hooks`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, PyTree

from kfjax._model.hooks import hooks_of
from kfjax._model.model import StateSpaceModel
from kfjax._model.shapes import Shape, read_terms
from kfjax._model.terms import at_start, is_free
from kfjax._programs.program import vmapped

Batches = tuple[Shape, ...]  # the batch axes of each leaf


@runtime_checkable
class Builder(Protocol):
    """An equinox module that builds a model."""

    def build(self) -> StateSpaceModel:
        """The model of one series."""


def term_name(path: KeyPath) -> str:
    """The name of the `StateSpaceModel` term at a tree path."""
    wrappers = ("value", "start", "law")
    return jax.tree_util.keystr(
        tuple(key for key in path if getattr(key, "name", None) not in wrappers)
    ).lstrip(".")


def batch_shapes(model: PyTree) -> Batches:
    """The batch axes of each leaf of a model or module, a `Free` counting as one leaf."""
    leaves = jax.tree_util.tree_leaves_with_path(model, is_leaf=is_free)
    if isinstance(model, StateSpaceModel):
        terms = read_terms(model)
        return tuple(terms[term_name(path)].batch for path, _ in leaves)

    if (ranks := hooks_of(model)._leaf_ranks) is not None:
        shapes = [np.shape(at_start(leaf)) for _, leaf in leaves]
        return tuple(s[: max(len(s) - rank, 0)] for s, rank in zip(shapes, ranks, strict=True))

    def batch(path: KeyPath, leaf: object) -> Shape:
        node, own = model, None
        for key in path:
            if isinstance(key, jax.tree_util.GetAttrKey) and dataclasses.is_dataclass(node):
                (field,) = (f for f in dataclasses.fields(node) if f.name == key.name)
                own = field.metadata.get("ndim", own)
                node, own = getattr(node, key.name), own(node) if callable(own) else own
            elif isinstance(key, jax.tree_util.SequenceKey | jax.tree_util.DictKey):
                node = node[key.idx if hasattr(key, "idx") else key.key]
        shape = np.shape(at_start(leaf))
        return () if own is None else shape[: max(len(shape) - own, 0)]

    return tuple(batch(path, leaf) for path, leaf in leaves)


def replaced_model() -> Any:
    """The default of a field `_replaced: InitVar`, which is then the model itself.

    So `dataclasses.replace` hands the old model to the constructor, which can tell what changed.
    """
    return property(lambda self: self)


def without_kept_batches(model: PyTree, replaced: PyTree) -> PyTree:
    """The model with one series' zeros for each leaf that had a batch in the one it replaces.

    Only the old model knows that those axes, which a fit added, are not the leaf's own.
    """
    if replaced is None:
        return model
    leaves = jax.tree.leaves_with_path(at_start(replaced))
    old = {path: (x, len(b)) for (path, x), b in zip(leaves, batch_shapes(replaced), strict=True)}

    def one(path: KeyPath, x: Array) -> PyTree:
        before, rank = old.get(path, (None, 0))
        return np.zeros(x.shape[rank:]) if rank and x is before else x

    return jax.tree.map_with_path(one, at_start(model))


def built(module: Builder) -> StateSpaceModel:
    """The model of one series."""
    model = at_start(module).build()
    if not isinstance(model, StateSpaceModel):
        raise TypeError(
            f"{type(module).__name__}.build() must return a kf.StateSpaceModel; "
            f"got {type(model).__name__}."
        )
    return model


def written_out(model: StateSpaceModel) -> StateSpaceModel:
    """The model with no `Free` and no short form, so that it can take batch axes."""
    terms = read_terms(model)
    return jax.tree_util.tree_map_with_path(
        lambda path, leaf: terms[term_name(path)].written_out(jnp.asarray(leaf)), at_start(model)
    )


def build_batch(module: Builder, batches: Batches | None = None) -> StateSpaceModel:
    """Build a model for each series of a module with these batch axes, or its declared ones."""
    batches = batch_shapes(module) if batches is None else batches
    if not any(batches):
        return built(module)
    return over_batch(lambda one: written_out(built(one)), module, batches)[0]


def over_batch(
    function: Callable[[PyTree], PyTree], module: PyTree, batches: Batches
) -> tuple[PyTree, Shape]:
    """The function of each series' module, with the batch axes leading; and those axes."""
    leaves, structure = jax.tree.flatten(at_start(module))
    try:
        batch = jnp.broadcast_shapes(*batches)
    except ValueError:
        shapes = sorted({shape for shape in batches if shape})
        raise ValueError(f"The batch axes of the model do not broadcast: {shapes}.") from None
    if not batch:
        return function(at_start(module)), batch
    mapped = {
        i: jnp.broadcast_to(x, batch + (own := x.shape[len(shape) :])).reshape(
            math.prod(batch), *own
        )
        for i, (x, shape) in enumerate(zip(leaves, batches, strict=True))
        if shape
    }

    def one(mapped: dict[int, Array]) -> PyTree:
        filled = [mapped.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, filled))

    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), vmapped(one)(mapped)), batch
