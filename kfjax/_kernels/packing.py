"""A step's record as one array, which a GPU stores with one launch."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, PyTree

from kfjax._algebra import products as la
from kfjax._kernels.system import static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A tree of arrays with the series last. Its flags and counts are held as floats."""

    rows: Float[Array, "..."]  # (entries, lanes), or a tape of those
    structure: PyTreeDef = static(None)
    types: tuple[jax.ShapeDtypeStruct, ...] = static(())

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        """Pack a tree that has at least one array."""
        leaves, structure = jax.tree.flatten(tree)
        dtype = next(x.dtype for x in leaves if jnp.issubdtype(x.dtype, jnp.floating))
        rows = la.join([x.astype(dtype).reshape(-1, x.shape[-1]) for x in leaves], 0)
        return cls(rows, structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))

    def unpacked(self) -> PyTree:
        """The tree."""
        leaves, first = [], 0
        for like in self.types:
            own = self.rows[first : (first := first + math.prod(like.shape[:-1])), : like.shape[-1]]
            leaves.append(own.reshape(like.shape).astype(like.dtype))
        return jax.tree.unflatten(self.structure, leaves)
