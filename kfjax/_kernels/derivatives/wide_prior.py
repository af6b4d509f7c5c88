"""Gradients under a very wide prior, which is carried as the columns of a diffuse start.

A reverse pass multiplies by covariances, and so loses as many digits as the prior's variance has
over what the data leave. But a prior N(a, P) is the same as none at all, with the state itself
read once as a, through a noise of covariance P. So written, P meets only its own reading.

The columns serve once the data have pinned the state down. A loss on the filter's laws before then
has no small variance in it to lose, and takes the ordinary pass. Arrays here are batch first.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from kfjax._algebra import products as la
from kfjax._algebra.products import Flags
from kfjax._algebra.rounding import epsilon
from kfjax._kernels.derivatives.filter_pullback import FilterPullback
from kfjax._kernels.derivatives.gradients import Arrays, GradientKernel, Gradients
from kfjax._kernels.diffuse.start_scale import with_diffuse
from kfjax._kernels.filtering.forward import forward_pass
from kfjax._kernels.filtering.state import State
from kfjax._kernels.filtering.stepper import Step, Stepper
from kfjax._kernels.kernel import Answer, Kernel, Launch, Outcome
from kfjax._kernels.noise_states import as_matrix, joint_cov
from kfjax._kernels.system import Plan, System

_LARGEST_ERROR = 1e-5  # relative, of the ordinary pass
_PINNED = 300  # the columns' variance over the rest, below which they lose few digits
_Chosen = Bool[Array, " series"]


def applies(kernel: Kernel, system: System) -> bool:
    """Whether this is a gradient whose prior can be carried so."""
    is_plain = isinstance(kernel, GradientKernel) and not getattr(kernel, "moments", False)
    return is_plain and system.has_prior and not (system.before and system.diffuse is not None)


def _all_columns(system: System) -> Array:
    return jnp.eye(system.mean.shape[1], dtype=system.mean.dtype)[None]


def _is_wide(system: System) -> _Chosen:
    left = with_diffuse(
        system.replace(cov=jnp.zeros_like(system.cov[:1])), _all_columns(system)
    ).cov
    given, left = (jnp.diagonal(x, axis1=1, axis2=2) for x in (system.cov, left))
    return ((left > 0) & (given * epsilon(given) > _LARGEST_ERROR * left)).any(1)


def _first_law(system: System) -> tuple[Array, Array]:
    """The mean and covariance of the first row's state."""
    if not system.before:
        return system.mean, system.cov
    first = system.replace(**{name: x[:, 0] for name, x in system.streams().items()})
    now = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), first)
    cov = la.matmul(la.matmul(now.transition, now.cov), la.transpose(now.transition))
    law = now.next_mean(now.mean), la.symmetrize(cov) + now.process_cov
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), law)


def _as_reading(system: System) -> System:
    """The system with the state as further outputs, seen at the first row; it has no start yet."""
    (mean, cov), (size, length, m) = _first_law(system), (system.batch_size, *system.y.shape[1:])
    n, r = mean.shape[1], system.observation_cov
    is_read = (np.arange(length) == 0)[None, :, None]
    if system.diffuse is not None:
        is_read = is_read & ~system.diffuse.any(2)[:, None]
    readings = jnp.where(is_read, mean[:, None], jnp.nan)

    def grown(x: Array | None, *axes: int) -> Array | None:
        return (
            None
            if x is None
            else jnp.pad(x, [(0, n * (i - x.ndim in axes)) for i in range(x.ndim)])
        )

    c = grown(system.observation, -2)
    assert c is not None
    of_outputs = {k: x for k, x in system.extras.items() if k.startswith("outputs")}
    return system.replace(
        y=jnp.concatenate(
            [jnp.broadcast_to(x, (size, length, x.shape[2])) for x in (system.y, readings)], 2
        ),
        observation=c + jnp.broadcast_to(jnp.eye(m + n, n, -m, c.dtype), c.shape),
        observation_cov=joint_cov(
            as_matrix(r) if system.diagonal else r,
            None,
            cov[:, None] if "observation_cov" in system.varying else cov,
        ),
        observation_offset=grown(system.observation_offset, -1),
        feedthrough=grown(system.feedthrough, -2),
        **{name: grown(x, *range(2 - x.ndim, 0)) for name, x in of_outputs.items()},
        mean=lax.stop_gradient(mean),
        cov=jnp.zeros((1, n, n), cov.dtype),
        diagonal=False,
        before=False,
        has_plain_roots=False,
    )


@dataclasses.dataclass(frozen=True)
class _Pinned(Kernel):
    """At each step, whether the data have pinned down the predicted state, and the filtered one."""

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper = Stepper(system, plan, running=True)

        def is_pinned(state: State) -> Flags:
            assert state.information is not None
            estimate = state.information.estimate
            spread = la.total(la.matmul(state.means, estimate.weights)[:, :-1] ** 2, 1)
            is_narrow = (spread <= _PINNED * stepper.form.variances(state.cov)).all(0)
            return is_narrow & ~estimate.is_weak & (estimate.flat == 0).all((0, 1))

        def flags(step: Step) -> tuple[Flags, Flags]:
            return is_pinned(step.predicted), is_pinned(step.filtered)

        return forward_pass(stepper, flags, collapse=False).results, Outcome()


def _where(flags: Array, x: Array) -> Array:
    return jnp.where(jnp.expand_dims(flags, range(flags.ndim, x.ndim)), x, 0)


def _by_columns(kernel: GradientKernel, system: System, launch: Launch) -> tuple[Arrays, Arrays]:
    """The gradients; and by cotangent, the steps that they are for. Under "" are whole series."""
    own = {name: system.arrays()[name] for name in sorted(kernel.wanted)}
    own = {name: jnp.broadcast_to(x, (system.batch_size, *x.shape[1:])) for name, x in own.items()}
    wanted = kernel.wanted - {"mean", "cov"} | {"y", "observation_cov"}

    def rewritten(own: Arrays) -> tuple[Arrays, System]:
        read = _as_reading(system.replace(**own))
        return {name: read.arrays()[name] for name in sorted(wanted)}, read

    terms, pull_back, read = jax.vjp(rewritten, own, has_aux=True)
    read, taken = with_diffuse(read, _all_columns(system)), {}
    if isinstance(kernel, FilterPullback):
        predicted, filtered = launch(_Pinned(), read)[0]
        taken = {k: filtered if k.startswith("filtered") else predicted for k in read.extras}
        read = read.replace(**{name: _where(taken[name], x) for name, x in read.extras.items()})
    found, outcome = launch(dataclasses.replace(kernel, wanted=wanted), read)
    # A term with no batch axis depends on nothing that is wanted.
    cotangents = {
        k: found.gradients[k] if x.shape[0] == system.batch_size else 0 * x
        for k, x in terms.items()
    }
    return pull_back(cotangents)[0], taken | {"": jnp.isfinite(outcome.log_likelihood)}


def gradients(
    kernel: GradientKernel, system: System, ordinary: Callable[[System], Answer], launch: Launch
) -> Answer:
    """The kernel's answer: by columns for the series that need them, and the `ordinary` way."""
    is_wide = _is_wide(system)

    def by_columns() -> tuple[Arrays, Arrays]:
        return _by_columns(kernel, system, launch)

    def nothing() -> tuple[Arrays, Arrays]:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(by_columns))

    found, taken = lax.cond(is_wide.any(), by_columns, nothing)
    served = taken.pop("") & is_wide
    left = {name: _where(~(x & served[:, None]), system.extras[name]) for name, x in taken.items()}
    rest, outcome = ordinary(system.replace(**left))
    kept = rest.gradients if taken else {k: _where(~served, x) for k, x in rest.gradients.items()}
    return Gradients({name: x + _where(served, found[name]) for name, x in kept.items()}), outcome
