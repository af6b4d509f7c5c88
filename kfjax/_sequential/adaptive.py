"""Filtering while the noise covariances are re-estimated."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._kernels.kernel import Kernel
from kfjax._kernels.noise_states import over_time
from kfjax._kernels.system import System
from kfjax._model.errors import varies_error
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.shapes import Layout, Term, read_terms
from kfjax._model.terms import ArrayLike, is_free
from kfjax._sequential.adaptive_kernels import AdaptedCov, RecursiveLikelihood, WindowedVariances
from kfjax._verbs.arguments import as_forgetting, positive_count
from kfjax._verbs.call import FormName, check, execute
from kfjax._verbs.execution import Batched, Reply
from kfjax._verbs.inference import FilterResult, filter_result, filter_size

_NOISES = ("process_cov", "observation_cov")
_DEFAULT_FORGETTING = 0.998


class AdaptiveResult(FilterResult):
    """What `adaptive_filter` returns: a `FilterResult`, and the noise at each step.

    Attributes:
        process_cov: Entry t is the estimate after row t, used at t + 1; (..., T, n, n).
        observation_cov: Likewise, (..., T, m, m).
    """

    process_cov: Float[Array, "..."]
    observation_cov: Float[Array, "..."]


def _noise(term: Term) -> AdaptedCov:
    size = term.shape[0]
    if term.per_step:
        raise varies_error(
            term.name,
            term.length,
            "so it cannot also be adapted. Give it one starting value, or mark only the other "
            "covariance with kf.Free.",
        )
    if term.free is not None and term.free.shared:
        raise ValueError(f"Each series adapts its own {term.name}; remove shared=True.")
    mask = None if term.free is None else term.free.mask
    if mask is not None and not (term.diagonal and np.shape(mask) == (size,) and any(mask)):
        raise ValueError(
            f"To adapt part of {term.name}, write kf.Diagonal(kf.Free(variances, mask=...)) with "
            f"{size} flags, at least one of them True."
        )
    if not term.is_diagonal:
        return AdaptedCov(term.name, size, None)
    groups = np.eye(size, dtype=bool) if term.given else np.ones((1, size), bool)
    groups = groups if mask is None else groups[np.array(mask)]
    return AdaptedCov(term.name, size, tuple(map(tuple, groups.tolist())))


def _adapted(model: Model, terms: dict[str, Term]) -> tuple[AdaptedCov, ...]:
    if "cross_cov" in terms:
        raise ValueError("kf.adaptive_filter takes the two noises as independent; drop cross_cov.")
    if model.is_written_out:
        marked = {name for name in _NOISES if terms[name].free is not None}
    else:
        leaves = jax.tree.leaves(model.source, is_leaf=is_free)
        marked = model.terms_built_from(list(map(is_free, leaves))) & set(_NOISES)
    with model.explaining():
        return tuple(_noise(terms[name]) for name in _NOISES if name in marked or not marked)


def _as_given(system: System, name: str) -> Array:
    value = over_time(system, name)
    return jnp.broadcast_to(value, (len(value), system.y.shape[1], *value.shape[2:]))


@dataclasses.dataclass(frozen=True)
class _AdaptiveFilter:
    kernel: Kernel

    def __call__(self, problem: Problem, forgetting: Array) -> Reply[AdaptiveResult]:
        system = problem.system
        found = problem.solve(self.kernel, system.replace(forgetting=forgetting))
        laws, adapted = found.results
        covs = {name: adapted.get(name, _as_given(system, name)) for name in _NOISES}
        filtered = filter_result(problem, found._replace(results=laws))
        return AdaptiveResult(**vars(filtered), **problem.voided(covs)), found.fault


def _size(layout: Layout) -> int:
    return filter_size(layout) + layout.length * (layout.states**2 + layout.outputs**2)


def adaptive_filter(
    model: AnyModel,
    y: ArrayLike,
    *,
    forgetting: ArrayLike | None = None,
    window: int | None = None,
    inputs: ArrayLike | None = None,
    form: FormName = "auto",
) -> AdaptiveResult:
    """Filter while re-estimating Q and R, starting from the model's values.

    The default rule is recursive maximum likelihood, which finds the true values where the
    data identify them, and follows a change. A covariance keeps its form: a scalar stays a
    multiple of the identity and a `Diagonal` stays diagonal. If just one of the two is marked
    `Free`, the other is held. Other arguments are as for `log_likelihood`.

    Args:
        forgetting: The default rule remembers about 1 / (1 - forgetting) steps: 500 unless
            given, and all of them at 1. It may have batch axes.
        window: Use the simple rule instead: the sample covariances of y_t - C x_t and
            x_t - A x_{t-1} over the last `window` steps, x being the filtered mean. It is
            biased low.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=0.0, process_cov=0.0, observation=1.0, observation_cov=kf.Free(1.0),
        ...     initial=kf.Gaussian(0.0, 0.0),
        ... )
        >>> result = kf.adaptive_filter(model, [1.0, 2.0, 6.0], window=3)
        >>> result.observation_cov[:, 0, 0].round(3).tolist()
        [1.0, 1.0, 7.0]
    """
    if window is not None and forgetting is not None:
        raise ValueError("window and forgetting belong to different rules; give only one.")
    factor = as_forgetting(_DEFAULT_FORGETTING if forgetting is None else forgetting)
    batches = {"forgetting": factor.shape}
    call = check(
        "adaptive_filter", model, y, inputs, form, linear=True, kept=_size, batches=batches
    )
    noises = _adapted(call.model, read_terms(call.description.terms))
    kernel: Kernel = RecursiveLikelihood(noises)
    if window is not None:
        kernel = WindowedVariances(noises, positive_count(window, "window", least=2))
    extras = {"forgetting": Batched(factor, factor.shape)}
    return execute(_AdaptiveFilter(kernel), call, extras=extras, passes=4)
