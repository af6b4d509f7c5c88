"""What can be known before any data: the covariances, and how many observations to take."""

import dataclasses
import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from kfjax._kernels.filtering.forward import Filter
from kfjax._model.errors import renamed
from kfjax._model.gaussian import Gaussian
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel, Description, Model
from kfjax._model.shapes import read_terms
from kfjax._model.status import HasStatus
from kfjax._model.terms import ArrayLike, as_array, as_numbers
from kfjax._programs.debugging import without_debugging
from kfjax._verbs.arguments import concrete, positive_count
from kfjax._verbs.call import FormName, check, execute
from kfjax._verbs.execution import Reply
from kfjax._verbs.inference import filter_size

_DEFAULT_MAX_STEPS = 10_000


def without_means(model: Model, verb: str) -> Description:
    """A linear model without the terms that only move means."""
    offsets = ("transition_offset", "observation_offset", "control", "feedthrough")
    terms = dataclasses.replace(model.linear_terms(f"kf.{verb}"), **dict.fromkeys(offsets))
    return Description(terms, None, model.pattern)


class CovariancePath(eqx.Module, HasStatus):
    """What `covariance_path` returns. Leading axes are the batch.

    Attributes:
        predicted_cov: Shape (..., steps, n, n).
        filtered_cov: Shape (..., steps, n, n).
        innovation_cov: Shape (..., steps, m, m).
        status: A `Status` code per model; `message` has it in words.
    """

    predicted_cov: Float[Array, "..."]
    filtered_cov: Float[Array, "..."]
    innovation_cov: Float[Array, "..."]
    status: Int[Array, "..."]


def _path(problem: Problem) -> Reply[CovariancePath]:
    # Here y only flags the outputs taken. With zero data and means, no row contradicts the model.
    system = problem.system
    y = jnp.where(system.y != 0, jnp.zeros_like(system.y), jnp.nan)
    laws, _, status, fault = problem.solve(Filter(), system.replace(y=y, mean=0 * system.mean))
    return CovariancePath(laws.predicted.cov, laws.filtered.cov, laws.outputs.cov, status), fault


def covariance_path(
    model: AnyModel, steps: int, *, observed: ArrayLike | None = None, form: FormName = "auto"
) -> CovariancePath:
    """The covariances that `filter` will give on any `steps` rows of data.

    Args:
        observed: True where an output will be measured, shape (..., steps, m), or
            (steps,) for whole rows. By default all are.
        form: As for `log_likelihood`.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=0.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Diffuse(),
        ... )
        >>> kf.covariance_path(model, 3).filtered_cov[:, 0, 0].round(3).tolist()
        [1.0, 0.5, 0.333]
    """
    description = without_means(Model.of(model), "covariance_path")
    steps = positive_count(steps, "steps")
    shape = steps, read_terms(description.terms)["observation"].shape[0]
    taken = np.ones(shape, bool) if observed is None else as_numbers(observed, "observed")
    if taken.shape == (steps,):
        taken = jnp.broadcast_to(taken[:, None], shape)
    if taken.shape[-2:] != shape or taken.dtype != bool:
        raise ValueError(
            f"observed must be booleans of shape (..., {shape[0]}, {shape[1]}) or ({steps},); "
            f"got {taken.dtype} of shape {taken.shape}."
        )
    with renamed(y="observed"):
        call = check(
            "covariance_path", model, taken, None, form, description=description, kept=filter_size
        )
    return execute(_path, call)


def sample_size(
    model: AnyModel,
    half_width: ArrayLike,
    *,
    level: float | Array = 0.95,
    max_steps: int | None = None,
    form: FormName = "auto",
) -> Int[Array, "..."]:
    """The fewest steps of data after which every state's interval is narrow enough.

    The answer is -1, with a warning outside jit, where `max_steps` are too few.

    Args:
        half_width: The widest half-width allowed: a scalar, or shape (..., n) with
            infinity for a state that does not matter.
        level: The probability of each interval.
        max_steps: How far to look: by default 10,000, or the length of per-step terms.
        form: As for `log_likelihood`.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=0.0, observation=1.0, observation_cov=4.0,
        ...     initial=kf.Gaussian(0.0, 1.0),
        ... )
        >>> int(kf.sample_size(model, 0.1))
        1533
    """
    terms = read_terms(Model.of(model).linear_terms("kf.sample_size"))
    wanted = jnp.atleast_1d(as_array(half_width, "half_width"))
    states = terms["transition"].shape[0]
    if wanted.shape[-1] not in (1, states):
        raise ValueError(
            f"half_width must be a scalar or have shape (..., {states}), one for each state; got "
            f"shape {wanted.shape}. For a batch of scalars write half_width[..., None]."
        )
    if (known := concrete(wanted)) is not None and not np.all(known > 0):
        raise ValueError(f"half_width must be positive; got {half_width}.")
    if max_steps is None:
        lengths = [term.length for term in terms.values() if term.per_step]
        max_steps = lengths[0] if lengths else _DEFAULT_MAX_STEPS
    path = covariance_path(model, positive_count(max_steps, "max_steps"), form=form)
    with without_debugging():  # a diffuse state's variance is infinite
        covs = jnp.concatenate([path.predicted_cov[..., :1, :, :], path.filtered_cov], -3)
        reach = Gaussian(0.0, covs).interval(level)[1]
        narrow = jnp.less_equal(*jnp.broadcast_arrays(reach, wanted[..., None, :])).all(-1)
    steps = jnp.where(narrow.any(-1), narrow.argmax(-1), -1)
    if (known := concrete(steps)) is not None and (short := np.count_nonzero(known < 0)):
        warnings.warn(
            f"{short} of {known.size} intervals are still too wide after {max_steps} steps, so "
            "their answer is -1. Raise max_steps; kf.steady_state gives the best that is possible.",
            RuntimeWarning,
            stacklevel=2,
        )
    return steps
