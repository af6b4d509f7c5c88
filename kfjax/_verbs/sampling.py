"""Random trajectories, from the model alone or given the data."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from kfjax._algebra import products as la
from kfjax._algebra.factors import square_root
from kfjax._algebra.rounding import root
from kfjax._kernels.noise_states import over_time
from kfjax._kernels.simulation import Trajectory
from kfjax._kernels.smoother import Smoother
from kfjax._kernels.system import System
from kfjax._model.lowering import states_of
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel
from kfjax._model.shapes import Layout, Shape, read_terms
from kfjax._model.starts import Diffuse, start_blocks
from kfjax._model.status import HasStatus
from kfjax._model.terms import ArrayLike
from kfjax._verbs.arguments import positive_count
from kfjax._verbs.call import Batched, Call, FormName, check, execute
from kfjax._verbs.inference import smoother_size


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


class _White(NamedTuple):
    """Standard normal draws, each of shape (..., steps or 1, size)."""

    process: Array
    outputs: Array
    start: Array


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _draw(layout: Layout, states: int, diagonal: bool, key: PRNGKeyArray) -> _White:
    """Drawn for the whole batch, so that they do not depend on how it is split."""
    keys = jax.random.split(key, 3)

    def normal(key: PRNGKeyArray, length: int, size: int) -> Array:
        values = jax.random.normal(key, (size, layout.size, length), layout.dtype)
        return jnp.moveaxis(values, 0, -1).reshape(*layout.batch, length, size)

    shape = layout.length, layout.outputs
    if diagonal:
        outputs = jax.random.normal(keys[1], layout.batch + shape, layout.dtype)
    else:
        outputs = normal(keys[1], *shape)
    return _White(normal(keys[0], layout.length, states), outputs, normal(keys[2], 1, states))


def _white_noise(call: Call, key: PRNGKeyArray) -> dict[str, Batched]:
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if getattr(key, "shape", None) != (() if is_typed else (2,)):
        raise TypeError(
            f"key must be one JAX random key, such as jax.random.key(0); got {key!r}. "
            "For several trajectories pass draws=."
        )
    layout, terms = call.layout, read_terms(call.description.terms)
    noise_states = layout.outputs * ("cross_cov" in terms)
    diagonal = bool(noise_states) or terms["observation_cov"].is_diagonal
    white = _draw(layout, layout.states + noise_states, diagonal, key)
    return {"white": Batched(white, layout.batch)}


def _coloured(white: Array, cov: Array) -> Array:
    """Draws (size, length, n) given covariances (size or 1, length or 1, n, n)."""
    n = cov.shape[-1]
    factor = square_root(jnp.moveaxis(cov.reshape(-1, n, n), 0, -1)).reshape(n, n, *cov.shape[:2])
    return jnp.moveaxis(la.total(factor * jnp.moveaxis(white, -1, 0)[None], 1), 0, -1)


def _with_noise(system: System, white: _White) -> tuple[System, Array]:
    """Move a draw of the start and of the process noise into the system; also give one of v."""
    offset = _coloured(white.process, over_time(system, "process_cov"))
    if system.transition_offset is not None:
        offset = offset + over_time(system, "transition_offset")
    r = over_time(system, "observation_cov")
    if system.diagonal:
        output_noise = root(jnp.diagonal(r, axis1=-2, axis2=-1)) * white.outputs
    else:
        output_noise = _coloured(white.outputs, r)
    shifted = system.replace(
        mean=system.mean + _coloured(white.start, system.cov[:, None])[:, 0],
        transition_offset=offset,
        varying=system.varying | {"transition_offset"},
    )
    return shifted, output_noise


def _simulate(problem: Problem, white: _White) -> SimulationResult:
    system, output_noise = _with_noise(problem.system, white)
    (state, outputs), _, status = problem.solve(Trajectory(), system.replace(y=output_noise))
    return SimulationResult(state, outputs, status)


def _sample_posterior(problem: Problem, white: _White) -> Array:
    # The smoothed mean is linear in the offsets and the data, and adding each one's own
    # noise to it gives it exactly the posterior's law.
    system, output_noise = _with_noise(problem.system, white)
    gaps = jnp.isnan(system.y)
    y = jnp.where(gaps, system.y, jnp.where(gaps, 0, system.y) + output_noise)
    smoothed = problem.solve(Smoother(), system.replace(y=y)).results.law
    improper = jnp.isinf(jnp.diagonal(smoothed.cov, axis1=-2, axis2=-1))
    return jnp.where(improper, jnp.nan, smoothed.mean)


def _draws_shape(draws: int | Shape | None) -> Shape:
    sizes = () if draws is None else draws if isinstance(draws, tuple) else (draws,)
    return tuple(positive_count(size, "draws") for size in sizes)


def simulate(
    model: AnyModel,
    key: PRNGKeyArray,
    steps: int,
    *,
    inputs: ArrayLike | None = None,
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
    call = check(
        "simulate",
        model,
        None,
        inputs,
        future=positive_count(steps, "steps"),
        linear=True,
        kept=lambda layout: 2 * layout.length * (layout.states + layout.outputs),
        draws=_draws_shape(draws),
    )
    if len(states_of(start_blocks(call.description.terms.initial, call.layout.states), Diffuse)):
        written = "fit.state_space" if call.model.known_batches else "model"
        written += "" if call.model.known_batches or call.model.is_written_out else ".build()"
        raise ValueError(
            "A diffuse start has no law to draw from. Give the model a known one, as in "
            f"dataclasses.replace({written}, initial=kf.Gaussian(0.0, 1.0))."
        )
    return execute(_simulate, call, extras=_white_noise(call, key))


def sample_posterior(
    model: AnyModel,
    y: ArrayLike,
    key: PRNGKeyArray,
    *,
    inputs: ArrayLike | None = None,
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
    call = check(
        "sample_posterior", model, y, inputs, form, linear=True, kept=smoother_size, draws=shape
    )
    return execute(_sample_posterior, call, extras=_white_noise(call, key))
