"""Random trajectories, from the model alone or given the data."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from kfjax._algebra import products as la
from kfjax._algebra.factors import square_root
from kfjax._algebra.rounding import root
from kfjax._batch import transforms
from kfjax._kernels.simulation import Trajectory
from kfjax._kernels.smoother import Smoother
from kfjax._kernels.system import Plan, System
from kfjax._model.lowering import Problem, states_of
from kfjax._model.starts import Diffuse, start_blocks
from kfjax._model.status import HasStatus, Status, first_failure
from kfjax._verbs.call import FormName, Job, execute, positive_count, prepare
from kfjax._verbs.inference import smoother_size
from kfjax._verbs.slow_start import given_all_data


class SimulationResult(eqx.Module, HasStatus):
    """What `simulate` returns. Leading axes are the draws, then the batch.

    Attributes:
        state: Shape (..., steps, n).
        observation: Shape (..., steps, m).
        status: A `Status` code per series; `message` has it in words.
    """

    state: Float[Array, "..."]
    observation: Float[Array, "..."]
    status: Int[Array, "..."]


def _noise(key: PRNGKeyArray, cov: Array, size: int, length: int) -> Array:
    """Draws of shape (size, length, n) from covariances (size or 1, length or 1, n, n)."""
    n = cov.shape[-1]
    factor = square_root(jnp.moveaxis(cov.reshape(-1, n, n), 0, -1)).reshape(n, n, *cov.shape[:2])
    white = jax.random.normal(key, (1, n, size, length), cov.dtype)
    return jnp.moveaxis(la.total(factor * white, 1), 0, -1)


def _with_noise(system: System, key: PRNGKeyArray, size: int) -> tuple[System, Array]:
    """Move a draw of the start and of the process noise into the system; also draw v."""
    keys, length = jax.random.split(key, 3), system.y.shape[1]

    def timed(name: str) -> Array:
        value = getattr(system, name)
        return value if name in system.varying else value[:, None]

    offset = _noise(keys[0], timed("process_cov"), size, length)
    if system.transition_offset is not None:
        offset = offset + timed("transition_offset")
    if system.diagonal:
        white = jax.random.normal(keys[1], (size, *system.y.shape[1:]), system.y.dtype)
        output_noise = root(timed("observation_cov")) * white
    else:
        output_noise = _noise(keys[1], timed("observation_cov"), size, length)
    shifted = system.replace(
        mean=system.mean + _noise(keys[2], system.cov[:, None], size, 1)[:, 0],
        transition_offset=offset,
        varying=system.varying | {"transition_offset"},
    )
    return shifted, output_noise


def _simulate(problem: Problem, plan: Plan, key: PRNGKeyArray) -> SimulationResult:
    system, output_noise = _with_noise(problem.system, key, problem.size)
    path = transforms.run(Trajectory(), system.replace(y=output_noise), plan)
    status = first_failure(
        (problem.model_status > 0, problem.model_status),
        (~jnp.isfinite(path["outputs"][:, -1]).all(1), Status.OVERFLOW),
    )
    return SimulationResult(path["mean"][..., : problem.states], path["outputs"], status)


def _sample_posterior(problem: Problem, plan: Plan, key: PRNGKeyArray) -> Array:
    problem = given_all_data(problem, plan)
    # The smoothed mean is linear in the offsets and the data, and adding each one's own
    # noise to it gives it exactly the posterior's law.
    system, output_noise = _with_noise(problem.system, key, problem.size)
    gaps = jnp.isnan(system.y)
    y = jnp.where(gaps, system.y, jnp.where(gaps, 0, system.y) + output_noise)
    smoothed = transforms.run(Smoother(), system.replace(y=y), plan)["smoothed"]
    improper = jnp.isinf(jnp.diagonal(smoothed.cov, axis1=-2, axis2=-1))
    return jnp.where(improper, jnp.nan, smoothed.mean)[..., : problem.states]


def _draws_shape(draws: Any) -> tuple[int, ...]:
    sizes = () if draws is None else draws if isinstance(draws, tuple) else (draws,)
    return tuple(positive_count(size, "draws") for size in sizes)


def _execute_draws(verb: Any, job: Job, key: Any, draws: tuple[int, ...]) -> Any:
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if getattr(key, "shape", None) != (() if is_typed else (2,)):
        raise TypeError(
            f"key must be one JAX random key, such as jax.random.key(0); got {key!r}. "
            "For several trajectories pass draws=."
        )
    layout = dataclasses.replace(job.layout, batch=draws + job.layout.batch)
    return execute(verb, job._replace(layout=layout), key)


def simulate(
    model: Any,
    key: PRNGKeyArray,
    steps: int,
    *,
    inputs: Any = None,
    draws: int | tuple[int, ...] | None = None,
) -> SimulationResult:
    """Draw states and outputs from the model, independently for each series of its batch.

    Args:
        model: A model with a proper start: a diffuse state cannot be drawn.
        key: A JAX random key.
        steps: The length T.
        inputs: u, shape (..., T, k).
        draws: Further leading axes of independent trajectories.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=0.9, process_cov=1.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Stationary(),
        ... )
        >>> kf.simulate(model, jax.random.key(0), 50, draws=8).observation.shape
        (8, 50, 1)
    """
    steps, shape = positive_count(steps, "steps"), _draws_shape(draws)
    job = prepare(
        "simulate",
        model,
        None,
        inputs,
        "auto",
        future=steps,
        kept=lambda layout: 2 * math.prod(shape) * steps * (layout.states + layout.outputs),
    )
    if len(states_of(start_blocks(job.model.initial, job.layout.states), Diffuse)):
        raise ValueError(
            "A diffuse start has no law to draw from. Give the model a known one, as in "
            "dataclasses.replace(model, initial=kf.Gaussian(0.0, 1.0))."
        )
    return _execute_draws(_simulate, job, key, shape)


def sample_posterior(
    model: Any,
    y: Any,
    key: PRNGKeyArray,
    *,
    inputs: Any = None,
    form: FormName = "auto",
    draws: int | tuple[int, ...] | None = None,
) -> Float[Array, "..."]:
    """Draw whole state trajectories, shape (..., T, n), from their joint law given y.

    For a fixed key a draw is a differentiable function of the model and the data. A state
    that stays diffuse has no law, and is NaN; `smooth` gives the status. `draws` adds
    leading axes of independent trajectories; other arguments are as for `log_likelihood`.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=1.0, observation=1.0, observation_cov=0.1,
        ...     initial=kf.Diffuse(),
        ... )
        >>> kf.sample_posterior(model, [1.0, np.nan, 2.0], jax.random.key(0), draws=5).shape
        (5, 3, 1)
    """
    shape = _draws_shape(draws)
    job = prepare(
        "sample_posterior",
        model,
        y,
        inputs,
        form,
        kept=lambda layout: math.prod(shape) * smoother_size(layout),
    )
    return _execute_draws(_sample_posterior, job, key, shape)
