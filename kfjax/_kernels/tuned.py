"""A system with one more array per series, for kernels that take a setting."""

import dataclasses

import jax
from jaxtyping import Array

from kfjax._kernels.system import System


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tuned(System):
    """The setting (a gain, a forgetting factor) is tiled and differentiated like any term."""

    setting: Array | None = None

    def arrays(self) -> dict[str, Array]:
        return super().arrays() | ({} if self.setting is None else {"setting": self.setting})


def tuned(system: System, setting: Array | None) -> Tuned:
    """The system with a batch-first setting."""
    fields = {field.name: getattr(system, field.name) for field in dataclasses.fields(System)}
    return Tuned(**fields, setting=setting)


def setting_of(system: System) -> Array:
    """The setting of a system that has one."""
    return system.arrays()["setting"]
