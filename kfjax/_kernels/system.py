"""What every kernel takes: a model and its data as plain arrays, and a plan."""

import dataclasses
from typing import Any, Literal

import jax
from jaxtyping import Array

from kfjax._algebra.transitions import Pattern

TRANSITION_TERMS = ("transition", "process_cov", "control", "transition_offset")
OUTPUT_TERMS = ("observation", "observation_cov", "feedthrough", "observation_offset")


def static(default: Any) -> Any:
    """A dataclass field that is part of the compiled program, not an array."""
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """A batch of series with their models.

    Outside a kernel each array has one leading batch axis, of the batch's size or of
    size one; inside, that axis is last. Arrays named in `varying` have a time axis
    before their own axes.
    """

    transition: Array
    process_cov: Array
    observation: Array
    observation_cov: Array  # a vector when `diagonal`
    mean: Array
    cov: Array
    y: Array
    control: Array | None = None
    feedthrough: Array | None = None
    transition_offset: Array | None = None
    observation_offset: Array | None = None
    inputs: Array | None = None
    factor: Array | None = None  # a square root of `cov`, when one is already known
    diffuse: Array | None = None  # U: the start's covariance is cov + k U U' as k grows
    varying: frozenset[str] = static(frozenset({"y"}))
    diagonal: bool = static(False)
    before: bool = static(False)  # whether the start is one step before the first row
    pattern: Pattern | None = static(None)

    def replace(self, **changes: Any) -> "System":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def arrays(self) -> dict[str, Array]:
        """The arrays that are present, by name."""
        values = {name: getattr(self, name) for name in _ARRAYS}
        return {name: value for name, value in values.items() if value is not None}

    def streams(self) -> dict[str, Array]:
        """The arrays with a time axis."""
        return {name: value for name, value in self.arrays().items() if name in self.varying}

    @property
    def batch_size(self) -> int:
        """The number of series, outside a kernel."""
        return max(value.shape[0] for value in self.arrays().values())

    @property
    def lanes(self) -> int:
        """The number of series, inside a kernel."""
        return max(value.shape[-1] for value in self.arrays().values())


_ARRAYS = tuple(field.name for field in dataclasses.fields(System) if not field.metadata)


@dataclasses.dataclass(frozen=True)
class Plan:
    """How to run a kernel. No choice here changes a result beyond rounding."""

    form: Literal["joseph", "sqrt"]
    # Leave the diffuse step, and the loop, as soon as the data allow. JAX cannot reverse
    # such loops, and a GPU would wait on each test, so otherwise one scan does it all.
    early_exit: bool = False
    differentiable: bool = False
    parallel: bool = False  # try an associative scan over time
    # Whether some output may have no noise, which calls for tests against rounding.
    noise_free: bool = True
