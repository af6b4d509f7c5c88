"""Random trajectories, from the model alone or given the data."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from kfjax._kernels.angles import wrapped
from kfjax._kernels.filtering.forward import Forecast
from kfjax._kernels.non_gaussian.families import Family
from kfjax._kernels.simulation import (
    NonlinearTrajectory,
    Trajectory,
    White,
    drawn_start,
    with_noise,
)
from kfjax._kernels.smoothing.smoother import Smoother
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Approximate
from kfjax._model.non_gaussian import laplace
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.shapes import Layout, Shape, read_terms
from kfjax._model.status import HasStatus
from kfjax._model.terms import ArrayLike, as_numbers
from kfjax._programs.keys import key_kind
from kfjax._programs.program import effort_for, program
from kfjax._verbs.arguments import positive_count
from kfjax._verbs.call import Call, FormName, check, execute, noting_noise
from kfjax._verbs.execution import Batched, Reply
from kfjax._verbs.inference import smoother_size

_WORK_FOR_A_DRAW = 100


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


@program(
    3, lambda layout, states, _: effort_for(_WORK_FOR_A_DRAW * layout.size * layout.length * states)
)
def _draw(
    layout: Layout, states: int, diagonal: bool, key: PRNGKeyArray
) -> tuple[White, PRNGKeyArray]:
    """Drawn for the whole batch, so that they do not depend on how it is split; and a spare key."""
    spare, keys = jax.random.split(jax.random.clone(key), 4)[3], jax.random.split(key, 3)

    def normal(key: PRNGKeyArray, length: int, size: int) -> Array:
        values = jax.random.normal(key, (size, layout.size, length), layout.dtype)
        return jnp.moveaxis(values, 0, -1).reshape(*layout.batch, length, size)

    shape = layout.length, layout.outputs
    if diagonal:
        outputs = jax.random.normal(keys[1], layout.batch + shape, layout.dtype)
    else:
        outputs = normal(keys[1], *shape)
    return White(normal(keys[0], layout.length, states), outputs, normal(keys[2], 1, states)), spare


def _white_noise(call: Call, key: PRNGKeyArray) -> tuple[dict[str, Batched], PRNGKeyArray]:
    if getattr(key, "shape", None) != ((2,) if key_kind(key) is None else ()):
        raise TypeError(
            f"key must be one JAX random key, such as jax.random.key(0); got {key!r}. "
            "For several trajectories pass draws=."
        )
    layout, terms = call.layout, read_terms(call.description.terms)
    noise_states = layout.outputs * ("cross_cov" in terms)
    diagonal = bool(noise_states) or terms["observation_cov"].is_diagonal
    white, spare = _draw(layout, layout.states + noise_states, diagonal, key)
    return {"white": Batched(white, layout.batch)}, spare


def _simulate(problem: Problem, white: White) -> Reply[tuple[SimulationResult, Family | None]]:
    """The outputs are the signal if there is a family, which has yet to be drawn from."""
    system, family = problem.system, problem.family
    problem = dataclasses.replace(problem, family=None)
    if system.approximation is None:
        system, output_noise = with_noise(system, white)
        found = problem.solve(Trajectory(), system.replace(y=output_noise))
    else:
        noises = {"mean": drawn_start(system, white), "shocks": white.process, "y": white.outputs}
        system = system.replace(**noises, varying=system.varying | {"shocks"})
        found = problem.solve(NonlinearTrajectory(), system)
    (state, outputs), _, status, fault = found
    return (SimulationResult(state, outputs, status), family), fault


@program()
def _with_counts(found: SimulationResult, family: Family, key: PRNGKeyArray) -> SimulationResult:
    """Drawn for the whole batch, as in `_draw`."""
    values = family.draw(key, found.observation)
    is_sound = (found.status == 0)[..., None, None]
    return dataclasses.replace(found, observation=jnp.where(is_sound, values, jnp.nan))


def _sample_posterior(problem: Problem, white: White) -> Reply[Array]:
    # The smoothed mean is linear in the offsets and the data, and adding each one's own
    # noise to it gives it exactly the posterior's law.
    system, output_noise = with_noise(problem.system, white)
    gaps = jnp.isnan(system.y)
    y = jnp.where(gaps, system.y, jnp.where(gaps, 0, system.y) + output_noise)
    found = problem.solve(Smoother(), system.replace(y=y))
    mean, cov = found.results.law
    draws = wrapped(mean, problem.original.state_angles, -1)
    if system.diffuse is not None:  # otherwise no covariance is computed
        draws = jnp.where(jnp.isinf(jnp.diagonal(cov, axis1=-2, axis2=-1)), jnp.nan, draws)
    return draws, found.fault


def _continue(problem: Problem, white: White) -> Reply[tuple[SimulationResult, Family | None]]:
    """A simulation from the forecast of the first step after the data."""
    steps, known = white.outputs.shape[1], laplace.for_means(problem)
    ahead = known.solve(Forecast(steps, False), known.system.replace(noise_states=0))
    mean, cov = (x[:, 0] for x in ahead.results.predicted)
    future = problem.original.replace(
        **{name: x[:, -steps:] for name, x in problem.original.streams().items()}
    ).replace(
        y=white.outputs,
        mean=jnp.where((ahead.status == 0)[:, None], mean, jnp.nan),
        cov=cov,
        diffuse=None,
        before=False,
    )
    family = problem.family and laplace.during(problem.family, slice(-steps, None))
    return _simulate(dataclasses.replace(problem, system=future, family=family), white)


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
    initial: Gaussian | None = None,
) -> SimulationResult:
    """Draw states and outputs from the model, independently for each series of its batch.

    Args:
        model: A model with a proper start: a diffuse state cannot be drawn.
        key: A JAX random key.
        steps: The length T.
        inputs: u, shape (..., T, k).
        draws: Further leading axes of independent trajectories.
        initial: The law of the first state, in place of the model's own.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=0.9, process_cov=1.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Stationary(),
        ... )
        >>> kf.simulate(model, jax.random.key(0), 50, draws=8).observation.shape
        (8, 50, 1)
    """
    known, description = Model.of(model), None
    if initial is not None:
        width = None if inputs is None else (1, *as_numbers(inputs, "inputs").shape[1:])[-1]
        description = known.describe(inputs=width)
        terms = dataclasses.replace(description.terms, initial=initial)
        description = dataclasses.replace(description, terms=terms)
    call = check(
        "simulate",
        known,
        None,
        inputs,
        description=description,
        future=positive_count(steps, "steps"),
        kept=lambda layout: 2 * layout.length * (layout.states + layout.outputs),
        draws=_draws_shape(draws),
    )
    if call.diffuse_states:
        raise ValueError(
            "A diffuse start has no law to draw from. Give the model a known one, as in "
            "kf.simulate(model, key, steps, initial=kf.Gaussian(0.0, 1.0))."
        )
    white, spare = _white_noise(call, key)
    found, family = execute(_simulate, call, extras=white)
    return found if family is None else _with_counts(found, family, spare)


def continuation(
    model: AnyModel,
    y: ArrayLike,
    steps: int,
    key: PRNGKeyArray,
    inputs: ArrayLike | None,
    draws: Shape,
) -> Float[Array, "..."]:
    """Draw the outputs of the `steps` after y jointly; NaN if y leaves the state diffuse."""
    call = check("simulate", model, y, inputs, future=steps, draws=draws)
    white, spare = _white_noise(
        call._replace(layout=dataclasses.replace(call.layout, length=steps)), key
    )
    found, family = execute(_continue, call, extras=white, approximate=Approximate.NOISE)
    return (found if family is None else _with_counts(found, family, spare)).observation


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
        "sample_posterior", model, y, inputs, form, smooths=True, kept=smoother_size, draws=shape
    )
    white, both = _white_noise(call, key)[0], Approximate.NOISE | Approximate.FUNCTIONS
    return execute(_sample_posterior, noting_noise(call), extras=white, approximate=both)
