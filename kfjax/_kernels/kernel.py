"""What a kernel is."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

from kfjax._kernels.noise_states import noise_in_state
from kfjax._kernels.system import Plan, System


class Moments(NamedTuple):
    """A mean and a covariance."""

    mean: Any
    cov: Any


class Kernel(abc.ABC):
    """A hashable function of a system whose series are on the last axis, as are its results."""

    stores_steps = True

    @abc.abstractmethod
    def __call__(self, system: System, plan: Plan) -> Any:
        """Compute the results."""

    def shortcut(self, system: System, launch: Callable[["Kernel", System], Any]) -> Any:
        """The results for a batch-first system by a faster way, if any; NaN where it fails."""
        return None

    def smoothly(self, run: Callable[["Kernel", System], Any], system: System) -> Any:
        """The results of `run(self, system)`, batch first, by a route that autodiff gets right.

        Decorrelating a full R is not differentiable where R is singular, so its noise is
        carried in the state.
        """
        if system.diagonal:
            return run(self, system)
        return drop_noise_states(run(self, noise_in_state(system)), system.mean.shape[-1])


def drop_noise_states(results: Any, states: int) -> Any:
    """Cut a kernel's batch-first results down to the first `states` states."""
    if not isinstance(results, dict):
        return results
    kept = dict(results)
    for name, value in results.items():
        if value is None:
            continue
        if name in ("predicted", "filtered", "smoothed"):
            kept[name] = Moments(value.mean[..., :states], value.cov[..., :states, :states])
        elif name in ("cov", "factor", "lag_one_cov"):
            kept[name] = value[..., :states, :states]
        elif name == "mean":
            kept[name] = value[..., :states]
        elif name == "diffuse":
            kept[name] = value[..., :states, :]
    return kept
