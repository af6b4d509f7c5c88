"""Filtering while the noise covariances are re-estimated."""

import dataclasses
import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from kfjax._batch.tiles import run_whole
from kfjax._kernels.adaptation import Noise, RecursiveLikelihood, WindowedVariances
from kfjax._kernels.kernel import Kernel
from kfjax._kernels.noise_states import over_time
from kfjax._kernels.system import Plan, System
from kfjax._kernels.tuned import tuned
from kfjax._model.builders import batch_shapes, build_batch
from kfjax._model.lowering import Problem, flatten_batch
from kfjax._model.model import StateSpaceModel
from kfjax._model.shapes import Layout, Term, read_terms
from kfjax._model.terms import is_free
from kfjax._sequential.calls import as_forgetting, with_batch
from kfjax._verbs.call import FormName, execute, positive_count, prepare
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


def _noise(term: Term) -> Noise:
    size = term.shape[0]
    if term.per_step:
        raise ValueError(
            f"{term.name} is a kf.PerStep, so it cannot also be adapted. Give it one starting "
            "value, or mark only the other covariance with kf.Free."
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
        return Noise(term.name, size, None)
    groups = np.eye(size, dtype=bool) if term.given else np.ones((1, size), bool)
    groups = groups if mask is None else groups[np.array(mask)]
    return Noise(term.name, size, tuple(map(tuple, groups.tolist())))


@eqx.filter_jit  # so that a module is traced once, not at each call
def _built_from_free(model: Any) -> list[str]:
    """The noises that a module builds from something that is `Free`."""
    free, fixed = eqx.partition(model, is_free, is_leaf=is_free)
    marked: list[str] = []
    probe = jax.custom_jvp(lambda *covs: 0.0)

    @functools.partial(probe.defjvp, symbolic_zeros=True)
    def note(_: Any, tangents: Any) -> tuple[float, float]:
        is_live = (not isinstance(tangent, SymbolicZero) for tangent in tangents)
        marked.extend(itertools.compress(_NOISES, is_live))
        return 0.0, 0.0

    def noises(free: Any) -> Any:
        module = eqx.combine(free, fixed, is_leaf=is_free)
        built = read_terms(build_batch(module, batch_shapes(module)))
        return probe(*(built[name].value for name in _NOISES))

    jax.eval_shape(lambda free: jax.jvp(noises, (free,), (free,)), free)
    return marked


def _adapted(model: Any, terms: dict[str, Term]) -> tuple[Noise, ...]:
    if "cross_cov" in terms:
        raise ValueError("kf.adaptive_filter takes the two noises as independent; drop cross_cov.")
    if isinstance(model, StateSpaceModel):
        marked = [name for name in _NOISES if terms[name].free is not None]
    else:
        marked = _built_from_free(model)
    return tuple(_noise(terms[name]) for name in marked or _NOISES)


def _as_given(system: System, name: str) -> Array:
    value = over_time(system, name)
    return jnp.broadcast_to(value, (len(value), system.y.shape[1], *value.shape[2:]))


@dataclasses.dataclass(frozen=True)
class _AdaptiveFilter:
    kernel: Kernel
    batch: tuple[int, ...]

    def __call__(self, problem: Problem, plan: Plan, forgetting: Array) -> AdaptiveResult:
        system = problem.system
        forgetting = flatten_batch(forgetting.astype(system.y.dtype), 0, self.batch)
        plan = dataclasses.replace(plan, differentiable=True)
        found = run_whole(self.kernel, tuned(system, forgetting), plan)
        invalid = (problem.model_status > 0)[:, None, None, None]
        covs: dict[str, Any] = {
            name: jnp.where(invalid, jnp.nan, found.get(name, _as_given(system, name)))
            for name in _NOISES
        }
        return AdaptiveResult(**vars(filter_result(problem, found)), **covs)


def _size(layout: Layout) -> int:
    return filter_size(layout) + layout.length * (layout.states**2 + layout.outputs**2)


def adaptive_filter(
    model: Any,
    y: Any,
    *,
    forgetting: Any = None,
    window: int | None = None,
    inputs: Any = None,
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
    forgetting = as_forgetting(_DEFAULT_FORGETTING if forgetting is None else forgetting)
    job = prepare("adaptive_filter", model, y, inputs, form, kept=_size)
    job = with_batch(job, forgetting=forgetting.shape)
    noises = _adapted(model, read_terms(job.model))
    kernel: Kernel = RecursiveLikelihood(noises)
    if window is not None:
        kernel = WindowedVariances(noises, positive_count(window, "window", least=2))
    return execute(_AdaptiveFilter(kernel, job.layout.batch), job, forgetting)
