"""Runs a kernel on each device's own series, when the mesh in force has an axis for them.

Left to itself, XLA would gather the whole batch on every device to cut it into tiles.
"""

from collections.abc import Callable

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from kfjax._kernels.system import System

SERIES_AXIS = "kfjax_series"
SPLIT, WHOLE = PartitionSpec(SERIES_AXIS), PartitionSpec()


def series_devices() -> int:
    """How many devices share the series. It is one outside `kf.sharded`, and on each device."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.shape[SERIES_AXIS] if SERIES_AXIS in mesh.auto_axes else 1


def on_each_device(function: Callable[[System], PyTree], system: System) -> PyTree:
    """`function(system)`, whose results are batch first, with no communication."""
    specs = jax.tree.map(lambda x: WHOLE if len(x) == 1 else SPLIT, system)
    # The kernels' loops start from constants, which the check on varying axes would refuse.
    return jax.shard_map(function, in_specs=(specs,), out_specs=SPLIT, check_vma=False)(system)


def without_typed_sharding(
    function: Callable[..., PyTree], batch: tuple[int, ...], *arguments: PyTree
) -> PyTree:
    """`function(*arguments)`, left to XLA to share out even if a mesh's axes are explicit.

    Its results lead with the `batch` axes, which are then split as an argument's are.
    """
    types = [jax.typeof(x) for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)]
    typed = [x for x in types if x.sharding.mesh.explicit_axes]
    if not typed:
        return function(*arguments)
    mesh, rank = typed[0].sharding.mesh, len(batch)
    specs = [x.sharding.spec[:rank] for x in typed if x.shape[:rank] == batch]
    split = NamedSharding(mesh, PartitionSpec(*next(filter(any, specs), ())))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=split)(*arguments)
