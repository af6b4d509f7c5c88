"""The natural size of each parameter, read from the data, so that fits ignore units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from kfjax._algebra import loops
from kfjax._kernels.system import TRANSITION_TERMS
from kfjax._learning.parameters.coordinates import finite_end
from kfjax._learning.parameters.group import Group, Parameter, Split
from kfjax._learning.parameters.subspace import start_from_data
from kfjax._model.hooks import hooks_of
from kfjax._model.model import StateSpaceModel
from kfjax._model.shapes import read_terms
from kfjax._model.starts import start_blocks

_TRIMS = 2
_LONGEST_RUNNING_SUM = 2**12  # beyond this one loses too many of float32's digits


class Guess(NamedTuple):
    """A starting value drawn from the data, and the size of a change that matters.

    For a covariance, `scale` has the shape of its diagonal.
    """

    value: Array
    scale: Array


@jax.jit
def _count_and_mean(x: Array, counts: Array) -> tuple[Array, Array]:
    terms = counts.astype(jnp.int32), jnp.where(counts, x, 0)
    if len(x) > _LONGEST_RUNNING_SUM:
        count, total = (term.sum(0) for term in terms)
    else:  # one loop, where XLA would make five
        zeros = tuple(np.zeros((), term.dtype) for term in terms)
        count, total = lax.reduce(terms, zeros, lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,))
    return count.astype(x.dtype), total / jnp.maximum(count, 1).astype(x.dtype)


def observed_mean(x: Array) -> Array:
    """The mean over time of the observed values, or zero if there are none."""
    return _count_and_mean(x, ~jnp.isnan(x))[1]


def _deviation(x: Array) -> Array:
    return jnp.sqrt(observed_mean((x - observed_mean(x)[None]) ** 2))


def _usual_deviation(x: Array) -> Array:
    """The deviation without any few values that swamp it, such as jumps over long intervals."""
    kept, deviations, reach = ~jnp.isnan(x), [], None
    for _ in range(_TRIMS + 1):
        count, mean = _count_and_mean(x, kept)
        away = x - mean[None]
        deviations.append(jnp.sqrt(_count_and_mean(away**2, kept)[1]))
        reach = jnp.clip(0.5 * jnp.sqrt(count), 2, 5) if reach is None else reach
        kept &= jnp.abs(away) <= (reach * deviations[-1])[None]
    whole, *_, trimmed = deviations
    return jnp.where((trimmed > 0) & (trimmed < whole / 3), trimmed, whole)


def typical_size(x: Array) -> Array:
    """The geometric mean over time, zeros and NaN apart, which one huge entry barely sways."""
    size = jnp.abs(x)
    logs = jnp.log(jnp.where((size > 0) & jnp.isfinite(size), size, jnp.nan))
    return jnp.where(jnp.isnan(logs).all(0), 0, jnp.exp(observed_mean(logs)))


def first_positive(*choices: Array) -> Array:
    """Entry by entry, the first choice that is positive and finite, or one."""
    chosen = jnp.ones_like(choices[0])
    for choice in reversed(choices):
        chosen = jnp.where((choice > 0) & jnp.isfinite(choice), choice, chosen)
    return chosen


def magnitude(y: Float[Array, "steps outputs"]) -> Float[Array, " outputs"]:
    """The root mean square of each output."""
    return first_positive(jnp.sqrt(observed_mean(y**2)))


@jax.jit  # each part of a sum asks for it
def output_scales(y: Float[Array, "steps outputs"]) -> Float[Array, " outputs"]:
    """How much each output moves in a step; adding a constant does not change it."""
    return first_positive(_usual_deviation(jnp.diff(y, axis=0)), _deviation(y), magnitude(y))


def _state_scales(a: Array, c: Array, outputs: Array, fallback: Array) -> Array:
    """The change in each state that moves an output by its scale, as soon as any does."""

    def look(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        reach, effect = carry
        effect = jnp.where(effect > 0, effect, reach.max(0))
        return ((reach[:, :, None] * a[None]).sum(1), effect), None

    start = (c / outputs[:, None], jnp.zeros_like(fallback))
    effect = loops.scan(look, start, None, a, length=len(a))[0][1]
    return first_positive(1 / jnp.where(effect > 0, effect, -1), fallback)


def _model_guesses(
    parameters: tuple[Parameter, ...], model: StateSpaceModel, y: Array, inputs: Array | None
) -> dict[str, Guess]:
    terms, masks = read_terms(model), {p.name: p.free for p in parameters}

    def typical(name: str) -> Array:
        term = terms[name]
        size = jnp.abs(term.in_full(jnp.asarray(term.value, y.dtype)))
        if not term.per_step:
            return size
        return typical_size(size[1:] if name in TRANSITION_TERMS and len(size) > 1 else size)

    c = typical("observation")
    known_c = c
    if "observation" in masks:
        free = masks["observation"]
        free = np.asarray(free.any(0)) if terms["observation"].per_step else free
        known_c = jnp.where(free.reshape(c.shape), 0, c)
    outputs = output_scales(y)
    noise = jnp.sqrt(jnp.diagonal(typical("process_cov")))
    states = _state_scales(typical("transition"), known_c, outputs, noise)
    drivers = None if inputs is None else magnitude(inputs[min(len(inputs) - 1, 1) :])

    guesses = {}
    for name, term in terms.items():
        value, rows = jnp.asarray(term.value, y.dtype), states
        if name.startswith("initial"):
            rows = states[_first_state(model, name, len(states)) :][: term.shape[0]]
        if name not in masks:
            continue
        if name.startswith(("observation", "feedthrough")):
            rows = outputs
        if term.is_cov:
            guesses[name] = _cov_guess(term.given, term.is_diagonal, value, rows**2 / 3)
            continue
        scale = rows
        if name in ("transition", "observation"):
            scale = rows[:, None] / states[None]
        elif drivers is not None and name in ("control", "feedthrough"):
            scale = rows[:, None] / drivers[None]
        elif name == "cross_cov":
            scale = rows[:, None] * outputs[None] / 3
        scale = _shaped(scale, term.given, value.shape)
        if name == "observation":
            reach = jnp.sqrt(((c * states[None]) ** 2).sum(1, keepdims=True))
            stretch = outputs[:, None] / first_positive(reach) + jnp.zeros_like(c)
            value = value * _shaped(stretch, term.given, value.shape)
        elif name == "observation_offset":
            value = _shaped(observed_mean(y), term.given, value.shape)
        guesses[name] = Guess(value, scale)
    return guesses


def _first_state(model: StateSpaceModel, name: str, states: int) -> int:
    blocks = {block.name: block for block in start_blocks(model.initial, states)}
    return blocks[name.split(".")[0]].states.start


def _shaped(full: Array, given: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """An array of a term's full shape, cut to the form in which the term was given."""
    return jnp.broadcast_to(full.reshape(given) if given else full.mean(), shape)


def _cov_guess(given: tuple[int, ...], is_diagonal: bool, start: Array, variances: Array) -> Guess:
    if is_diagonal:
        scale = _shaped(variances, given, start.shape)
        return Guess(scale, scale)
    # Keep the start's correlations.
    scale = jnp.broadcast_to(variances, start.shape[:-1])
    own = jnp.diagonal(start, axis1=-2, axis2=-1)
    stretch = jnp.sqrt(scale) / jnp.sqrt(first_positive(own))
    value = start * stretch[..., :, None] * stretch[..., None, :]
    on_diagonal = jnp.broadcast_to(jnp.eye(len(variances), dtype=bool), start.shape)
    return Guess(jnp.where(on_diagonal, scale[..., None], value), scale)


def _default_guess(parameter: Parameter, start: Array) -> Guess:
    if parameter.constraint == "covariance":
        return Guess(start, first_positive(jnp.diagonal(start, axis1=-2, axis2=-1)))
    if parameter.constraint == "variance":
        return Guess(start, first_positive(start))
    if (end := finite_end(parameter)) is not None:
        return Guess(start, first_positive(jnp.abs(start - end[0])))
    bounds = parameter.constraint if isinstance(parameter.constraint, tuple) else (0, 1)
    return Guess(start, jnp.full_like(start, bounds[1] - bounds[0]))


def loadings_of(group: Group, values: Split) -> Array:
    """Of the first series' dynamical system."""
    name = next(name for name, term in group.blueprint.traits.dynamics if term == "observation")
    own, common = group.leaves(values)
    loadings = own[name][0] if name in own else common[name]
    return jnp.asarray(loadings, group.y.dtype).reshape(group.y.shape[2], -1)


def _dynamics_guesses(group: Group, start: Split) -> dict[str, Guess]:
    """One for all the series, since the states found from each alone would not be alike."""
    blueprint, inputs = group.blueprint, group.inputs
    y = group.per_series(lambda model, y, _: hooks_of(model)._rough_signal(y), start)
    y, noise = (
        jnp.where(group.usable[:, None, None], y, jnp.nan),
        blueprint.learned_terms.get("observation_cov"),
    )
    inputs = inputs if inputs is None or inputs.ndim == 3 else inputs[None]
    is_diagonal = noise is None or noise.constraint == "variance"
    may_be_stationary = "initial.cov" not in dict(blueprint.traits.dynamics).values()
    found = start_from_data(y, inputs, loadings_of(group, start), is_diagonal, may_be_stationary)
    guesses = {}
    for name, term in blueprint.traits.dynamics:
        if (p := blueprint.learned_terms.get(term)) is not None and term in found:
            value, scale = found[term]
            value = jnp.diagonal(value) if p.constraint == "variance" else value
            scale = scale if p.constraint == "covariance" else _shaped(scale, p.shape, p.shape)
            guesses[name] = Guess(_shaped(value, p.shape, p.shape)[None], scale[None])
    return guesses


def guess(group: Group, start: Split) -> tuple[Split, Split]:
    """Starting values drawn from the group's data, and the scale of each parameter."""
    blueprint = group.blueprint

    def one(model: PyTree, y: Array, inputs: Array | None) -> dict[str, Guess]:
        if not blueprint.is_module:
            return _model_guesses(blueprint.parameters, model, y, inputs)
        offered = hooks_of(model)._guess(y)
        return {name: Guess(*map(jnp.asarray, pair)) for name, pair in offered.items()}

    found = group.per_series(one, start)
    if blueprint.traits.dynamics:
        found |= _dynamics_guesses(group, start)
    values, scales = {}, {}
    for parameter in blueprint.parameters:
        given = start.merged()[parameter.name]
        value, scale = default = _default_guess(parameter, given)
        if parameter.name in found:
            value, scale = (
                (group.total(x) / group.count if parameter.shared else x).astype(given.dtype)
                for x in found[parameter.name]
            )
        free = jnp.broadcast_to(parameter.free, given.shape) & jnp.isfinite(value)
        values[parameter.name] = jnp.where(free, value, given)
        scale = jnp.broadcast_to(scale, default.scale.shape)
        scales[parameter.name] = first_positive(scale, default.scale)
    return start.like(values), start.like(scales)


def further_starts(group: Group, guessed: Split) -> Split | None:
    """Other starts that the model of a group's one series offers, on a first axis."""
    found = group.per_series(lambda model, y, _: hooks_of(model)._further_starts(y), guessed)
    learned = {p.name: p for p in group.blueprint.parameters if p.name in found and not p.shared}
    if not learned:
        return None
    count, starts = max(found[name].shape[1] for name in learned), {}
    for name, x in guessed.merged().items():
        starts[name] = jnp.broadcast_to(x, (count, *x.shape))
        if name in learned:
            offered = jnp.swapaxes(found[name], 0, 1).astype(x.dtype)
            starts[name] = starts[name].at[: len(offered)].set(offered)
    return guessed.like(starts)
