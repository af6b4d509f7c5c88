"""What every kernel takes: a model and its data as plain arrays, and a plan."""

import dataclasses
from collections.abc import Hashable
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from kfjax._algebra.products import (
    Flags,
    IfWanted,
    Index,
    Matrix,
    Vector,
    common_size,
    lanes_of,
    matvec,
)
from kfjax._algebra.transitions import Pattern

TRANSITION_TERMS = ("transition", "process_cov", "control", "transition_offset")
COVARIANCE_TERMS = ("transition", "process_cov", "observation", "observation_cov")
Equation = Literal["transition", "observation"]
Fault = Int[Array, " _lanes"]  # a code from `_model/faults.py`, or zero
Lengths = Int[Array, " _lanes"]  # how many steps each series takes


def first_fault(earlier: Fault | None, later: Fault | None) -> Fault | None:
    """In each lane, the first of two fault codes that is not zero."""
    return later if earlier is None or later is None else jnp.where(earlier > 0, earlier, later)


def static(default: Hashable) -> Any:
    """A dataclass field that is part of the compiled program, not an array."""
    return dataclasses.field(default=default, metadata={"static": True})


class Moments(NamedTuple):
    """A mean and a covariance."""

    mean: Float[Array, "..."]
    cov: IfWanted


class Approximation(Protocol):
    """Stands in for terms that are functions of the state, by linear ones at each step."""

    @property
    def terms(self) -> frozenset[str]:
        """The names of the terms that it sets."""

    @property
    def angles(self) -> tuple[int, ...]:
        """The outputs that wrap."""

    @property
    def state_angles(self) -> tuple[int, ...]:
        """The states that wrap."""

    @property
    def iterations(self) -> int:
        """How often the observation is linearised in a step."""

    def __call__(
        self,
        equation: Equation,
        now: "System",
        law: Moments,
        flat: Matrix | None,
        about: tuple[Moments, Matrix | None] | None = None,
    ) -> tuple["System", Fault]:
        """One equation's terms for `law`, which is also diffuse along the columns `flat`.

        They are linear about that law, or `about` another.
        """

    def for_known_states(self) -> "Approximation":
        """One that only evaluates the functions."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """A batch of series with their models. A kernel that defines no others uses these symbols:

        x_t = A x_{t-1} + B u_t + b + w_t        w_t ~ N(0, Q)        x_0 ~ N(mean, cov)
        y_t = C x_t + D u_t + d + v_t            v_t ~ N(0, R)

    The terms at t lead into step t, and x_0 is the first row's state unless the start is `before`.
    Durbin and Koopman write T, Z and H for A, C and R, and R Q R' for Q.

    Outside a kernel each array has one leading batch axis, of the batch's size or of
    size one; inside, that axis is last. Arrays named in `varying` have a time axis
    before their own axes.
    """

    transition: Array  # A
    process_cov: Array  # Q
    observation: Array  # C
    observation_cov: Array  # R; a vector when `diagonal`
    mean: Array
    cov: Array
    y: Array
    control: Array | None = None  # B
    feedthrough: Array | None = None  # D
    transition_offset: Array | None = None  # b
    observation_offset: Array | None = None  # d
    inputs: Array | None = None  # u
    diffuse: Array | None = None  # U: nothing is known of the start along its columns
    data_rows: Array | None = None  # on a CPU, how many of y's are not padding; one for all series
    # What one kernel needs besides, such as a gain. It is tiled and differentiated like a term.
    extras: dict[str, Array] = dataclasses.field(default_factory=dict)
    varying: frozenset[str] = static(frozenset({"y"}))
    diagonal: bool = static(False)
    before: bool = static(False)  # whether the start is one step before the first row
    pattern: Pattern | None = static(None)
    has_prior: bool = static(False)  # whether some of the start's law was given, and so may be wide
    # Whether the diffuse states are those of a trend, of at most one season, or of differences.
    # Their unit roots are then far apart, which `diffuse/exact_start.py` needs.
    has_plain_roots: bool = static(False)
    # Whether the series have one model, a proper start and the first one's gaps. Whatever does not
    # depend on the data's values, such as a covariance, then takes one lane for them all.
    shares_covs: bool = static(False)
    noise_states: int = static(0)  # the last states, which carry the output noise
    approximation: Approximation | None = static(None)

    def replace(self, **changes: object) -> "System":
        """A copy with some fields changed; any other name is that of an extra."""
        own: dict[str, Any] = {k: v for k, v in changes.items() if k in _FIELDS}
        extras = own.pop("extras", self.extras) | {
            k: v for k, v in changes.items() if k not in _FIELDS
        }
        present = {name: x for name, x in extras.items() if x is not None}
        return dataclasses.replace(self, **own, extras=present)

    def arrays(self) -> dict[str, Array]:
        """The arrays that are present, by name."""
        values = {name: getattr(self, name) for name in _ARRAYS} | self.extras
        return {name: value for name, value in values.items() if value is not None}

    def streams(self) -> dict[str, Array]:
        """The arrays with a time axis."""
        return {name: value for name, value in self.arrays().items() if name in self.varying}

    def during(self, steps: slice) -> "System":
        """Some of the steps, inside a kernel."""
        return self.replace(**{name: x[steps] for name, x in self.streams().items()})

    def is_constant(self, *names: str) -> bool:
        """Whether these terms are the same at every step."""
        approximated = frozenset() if self.approximation is None else self.approximation.terms
        return (self.varying | approximated).isdisjoint(names)

    @property
    def state_angles(self) -> tuple[int, ...]:
        """The states that are wrapped in results. The steps' linear terms hold in any turn."""
        return () if self.approximation is None else self.approximation.state_angles

    @property
    def batch_size(self) -> int:
        """The number of series, outside a kernel."""
        return common_size(value.shape[0] for value in self.arrays().values())

    @property
    def lanes(self) -> int:
        """The number of series, inside a kernel."""
        return lanes_of(*self.arrays().values())

    @property
    def cov_lanes(self) -> int:
        """The number of distinct covariances, inside a kernel."""
        return 1 if self.shares_covs else self.lanes

    @property
    def length(self) -> int:
        """The number of steps, inside a kernel."""
        return self.y.shape[0]

    @property
    def stop(self) -> Index:
        """The number of them that are not padding."""
        return self.length if self.data_rows is None else self.data_rows[0]

    def moving(self, t: Index, lengths: Lengths | None = None) -> Flags | None:
        """Which lanes make a transition into step t; None if all do."""
        moves = None if self.before else jnp.full(1, t > 0)
        if lengths is None:
            return moves
        return t < lengths if moves is None else moves & (t < lengths)

    # The rest are for a system that has been cut to one step, which kernels call `now`.

    def observed(self) -> Bool[Array, "_outputs _lanes"]:
        """Which outputs are not missing."""
        return ~jnp.isnan(self.y[:, :1] if self.shares_covs else self.y)

    def drift(self) -> Vector | None:
        """B u + b."""
        return _offset(self.transition_offset, self.control, self.inputs)

    def output_offset(self) -> Vector | None:
        """D u + d."""
        return _offset(self.observation_offset, self.feedthrough, self.inputs)

    def next_mean(self, mean: Vector) -> Vector:
        """A x + B u + b, at x = `mean`."""
        moved, offset = matvec(self.transition, mean), self.drift()
        return moved if offset is None else moved + offset

    def output_mean(self, mean: Vector) -> Vector:
        """C x + D u + d, at x = `mean`."""
        seen, offset = matvec(self.observation, mean), self.output_offset()
        return seen if offset is None else seen + offset


def _offset(constant: Vector | None, matrix: Matrix | None, inputs: Vector | None) -> Vector | None:
    if matrix is None or inputs is None:
        return constant
    driven = matvec(matrix, inputs)
    return driven if constant is None else driven + constant


_FIELDS = {field.name: field for field in dataclasses.fields(System)}
_ARRAYS = tuple(name for name, field in _FIELDS.items() if not field.metadata and name != "extras")


@dataclasses.dataclass(frozen=True)
class Plan:
    """How to run a kernel. No choice here changes a result beyond rounding."""

    form: Literal["joseph", "sqrt"]
    # Collapse the diffuse start, and leave the loop, as soon as the data allow. JAX cannot
    # reverse such loops, and a GPU would wait on each test, so otherwise all lengths are fixed.
    early_exit: bool = False
    # Or collapse it after a fixed number of steps, and leave out the rare branches of a step. A
    # lane for which that is wrong is made NaN, and the batch is then run again with `early_exit`.
    speculative: bool = False
    is_large: bool = False  # whether the batch is a block of a job that repays much compiling
    has_noise: bool = False  # whether every output is known to have noise, and so needs no guards
    has_wide_prior: bool = (
        False  # whether a prior is known to be too wide even for float64's gradients
    )
    differentiable: bool = False  # whether autodiff will go through the kernel
    parallel: bool = False  # try an associative scan over time
    # That scan, or a kernel's shortcut, comes with the plain kernel for the series that it fails.
    # That is "guarded". A direct call compiles one at a time: the quick way "alone", which gives
    # those series a log-likelihood of NaN; and if need be, the plain kernel, by "never".
    shortcut: Literal["guarded", "alone", "never"] = "guarded"
    same_gaps: bool = False  # whether every series with data is known to have the same gaps
