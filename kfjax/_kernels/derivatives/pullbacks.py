"""Which kernels have a reverse pass of their own, and how their cotangents reach it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from kfjax._kernels.derivatives.filter_pullback import FilterPullback
from kfjax._kernels.derivatives.gradients import GradientKernel, Gradients
from kfjax._kernels.derivatives.smoother_pullback import SmootherPullback
from kfjax._kernels.filtering.forward import Filter, Forecast
from kfjax._kernels.kernel import Kernel, Launch
from kfjax._kernels.smoothing.smoother import Smoother
from kfjax._kernels.system import System


def has_pullback(kernel: Kernel) -> bool:
    """Whether `pullback` takes this kernel."""
    return kernel == Filter() or isinstance(kernel, Forecast | Smoother)


def may_cancel(kernel: Kernel, system: System) -> bool:
    """Whether this is a pass from smoothed covariances, which a wide prior can defeat."""
    return isinstance(kernel, SmootherPullback) and bool(system.extras.keys() - {"means"})


def by_autodiff(kernel: Kernel, system: System, launch: Launch) -> Gradients:
    """What a `SmootherPullback` gives for a batch-first system, slowly, through RTS steps."""
    assert isinstance(kernel, SmootherPullback)
    cotangents, size = system.extras, system.batch_size
    system = system.replace(**dict.fromkeys(cotangents), varying=system.varying - cotangents.keys())

    def loss(own: dict[str, Array]) -> Array:
        (mean, cov), lag_one, _ = Smoother().for_autodiff(system.replace(**own), launch)[0]
        found = {"means": mean, "covs": cov, "lag_one_covs": _after(1, lag_one)}
        return jnp.stack([(x * found[name]).sum() for name, x in cotangents.items()]).sum()

    own = {name: system.arrays()[name] for name in sorted(kernel.wanted)}
    own = {name: jnp.broadcast_to(x, (size, *x.shape[1:])) for name, x in own.items()}
    return Gradients(jax.grad(loss)(own))


def _after(steps: int, x: Array | None) -> Array | None:
    """A batch-first stream with that many steps of zeros before it."""
    return None if x is None else jnp.pad(x, [(0, 0), (steps, 0)] + [(0, 0)] * (x.ndim - 2))


def pullback(
    kernel: Kernel, system: System, cotangents: PyTree[Array], wanted: frozenset[str]
) -> tuple[GradientKernel, System]:
    """The kernel and batch-first system that give the gradients; an unused cotangent is None."""
    reverse: GradientKernel
    if isinstance(kernel, Smoother):
        (mean, cov), lag_one = cotangents.law, _after(1, cotangents.lag_one_cov)
        extras = {"means": mean, "covs": cov, "lag_one_covs": lag_one}
        reverse = SmootherPullback(wanted)
    else:
        laws = {name: law for name, law in cotangents._asdict().items() if law is not None}
        extras = {f"{k}.{part}": x for k, law in laws.items() for part, x in law._asdict().items()}
        reverse = FilterPullback(wanted)
    if isinstance(kernel, Forecast):
        # A forecast is the filter's prediction over gaps.
        past = system.y.shape[1]
        extras = {name: _after(past, x) for name, x in extras.items()}
        gaps = ((0, 0), (0, kernel.steps), (0, 0))
        system = system.replace(y=jnp.pad(system.y, gaps, constant_values=jnp.nan))
        reverse = FilterPullback(wanted, past if kernel.last_observed else None)
    used = {name: x for name, x in extras.items() if x is not None}
    return reverse, system.replace(**used, varying=system.varying | used.keys())
