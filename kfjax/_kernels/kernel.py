"""What a kernel is: a loop over time that the engine batches, compiles and differentiates."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from kfjax._algebra.products import Flags, IfWanted
from kfjax._kernels.noise_states import noise_in_state
from kfjax._kernels.system import Fault, Plan, System


class Outcome(NamedTuple):
    """What a series' status is judged by. A kernel leaves out what it does not know."""

    log_likelihood: IfWanted = None
    unidentified: IfWanted = None
    overflowed: IfWanted = None
    fault: Fault | None = None  # in what an approximated term's function returned
    cancelled: IfWanted = None  # whether a reverse pass lost too many digits


Answer = tuple[PyTree[Array], Outcome]
Launch = Callable[["Kernel", System], Answer]


class Kernel(abc.ABC):
    """A hashable function of a system whose series are on the last axis, as are its results."""

    stores_steps: ClassVar[bool] = True  # whether its memory grows with the number of steps
    # If so, it runs in float64 whatever the data's precision, except on a TPU.
    needs_float64: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, system: System, plan: Plan) -> Answer:
        """Compute the results."""

    def stored(self, system: System) -> int:
        """About how many numbers it keeps for one series of a batch-first system."""
        states, (length, outputs) = system.mean.shape[1], system.y.shape[1:]
        return length * (states + outputs) * (states + 1) if self.stores_steps else 0

    def shortcut(self, system: System, launch: Launch) -> tuple[Answer, Flags] | None:
        """The answer for a batch-first system by a faster way, if any, and where it holds."""
        return None

    def can_speculate(self, system: System, plan: Plan) -> bool:
        """Whether a speculative `Plan` helps. If so, `failed` must tell when it was wrong."""
        return False

    def failed(self, answer: Answer) -> Flags:
        """The series of a batch-first answer that a speculative plan made NaN."""
        return jnp.isnan(answer[1].log_likelihood)

    def for_autodiff(self, system: System, launch: Launch) -> Answer:
        """`launch(self, system)`, batch first, by a route that autodiff gets right.

        Decorrelating a full R is not differentiable where R is singular, so its noise is
        carried in the state.
        """
        is_plain = system.diagonal or system.approximation is not None
        return launch(self, system if is_plain else noise_in_state(system))


class DirectKernel(Kernel):
    """A kernel that autodiff takes as it is."""

    def for_autodiff(self, system: System, launch: Launch) -> Answer:
        return launch(self, system)
