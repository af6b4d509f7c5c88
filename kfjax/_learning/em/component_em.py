"""EM for a sum of components: closed forms for the variances, and an ascent step for the rest.

A variance or covariance V that N shocks share has the M-step V + 2 V G V / N, where G is the
log-likelihood's gradient in V: see `e_step`. Regression coefficients and means are solved for. The
other parameters, called the rest, take one BFGS step on the likelihood itself, as in ECME (Liu and
Rubin 1994). A step that would lower the likelihood is shortened.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra.rounding import inverse_where
from kfjax._batch.transforms import either
from kfjax._learning import slopes
from kfjax._learning.em import squarem
from kfjax._learning.em.rule import EM, EntryKinds, has_converged
from kfjax._learning.matrices import sandwich, symmetric
from kfjax._learning.optimiser import line_search
from kfjax._learning.optimiser.groupwise import Scalars, Vectors, filled, select
from kfjax._learning.optimiser.line_search import Point, Search
from kfjax._learning.optimiser.rule import Evaluation, Limits, Verdict
from kfjax._learning.parameters import coordinates, scales
from kfjax._learning.parameters.flattening import Flattening
from kfjax._learning.parameters.group import Blueprint, Group, Parameter, Split
from kfjax._learning.parameters.search_space import Frame, SearchSpace
from kfjax._learning.slopes import Slopes
from kfjax._model.protocol import Model
from kfjax._programs.namespace import namespace

# What the trial is.
_GIVEN, _GUESSED, _VARIANCES, _REST = map(np.int32, range(4))
_SHORTEST = 1e-3  # share of an M-step, below which the fit has stalled
_DEEPEST_LEAP = -3  # in the logarithm of a variance, which could not recover from a collapse


class _Context(NamedTuple):
    frame: tuple[Array, Array]
    counts: dict[str, Array]
    observations: Array


class _Trial(NamedTuple):
    stage: Scalars
    values: Vectors
    x: Vectors  # of the rest, which take the place of their `values` at that stage


class _Iterate(NamedTuple):
    values: Vectors
    objective: Scalars
    point: Point  # in the coordinates of the rest
    step: Vectors  # the M-step of each variance, and zero for the rest
    gain: Scalars  # of that step, to first order


class _State(NamedTuple):
    trial: _Trial
    guess: tuple[Vectors, Vectors]
    may_move: Scalars
    iterate: _Iterate
    gain: Scalars  # of the last step of the variances
    length: Scalars  # the share of that step that was taken
    cycle: squarem.Cycle  # in the logarithms of the variances
    search: Search
    move: Vectors  # the last step of the rest, and what it changed their gradient by
    change: Vectors


class _Kinds(NamedTuple):
    entries: EntryKinds
    is_variance: np.ndarray  # by entry, as a column; a covariance's are not
    has_rest: bool


def _variances(blueprint: Blueprint) -> list[Parameter]:
    return [
        p
        for p in blueprint.parameters
        if p.constraint == "variance"
        or (p.constraint == "covariance" and coordinates.free_blocks(p.free))
    ]


def _m_step(parameter: Parameter, value: Array, gradient: Array, count: Array) -> Array:
    """The change 2 V G V / N."""
    free = jnp.broadcast_to(parameter.free, value.shape)
    if parameter.constraint == "variance":
        step = value * (value * gradient)  # V V alone can overflow in float32
    else:
        step = sandwich(value, jnp.where(free, symmetric(gradient), 0))
    return jnp.where(free, 2 * step * inverse_where(count > 0, count), 0)


def _growth(iterate: _Iterate, kinds: _Kinds) -> Vectors:
    """The M-step of each variance in its logarithm, in which any leap leaves it positive."""
    xp, counts = namespace(iterate.values), kinds.is_variance & (iterate.values > 0)
    return xp.log1p(xp.maximum(xp.where(counts, iterate.step / iterate.values, 0), -1))


def _stepped(iterate: _Iterate, length: Scalars, leap: Vectors, kinds: _Kinds) -> Vectors:
    xp, growth = namespace(length), _growth(iterate, kinds)
    growth = xp.maximum(length[None] * growth + leap, xp.minimum(growth, _DEEPEST_LEAP))
    plain = iterate.values + length[None] * iterate.step
    return xp.where(kinds.is_variance, iterate.values * xp.exp(growth), plain)


@dataclasses.dataclass(frozen=True)
class ComponentEM(EM):
    """What `EM` becomes for a sum of components."""

    def check(self, model: Model, blueprint: Blueprint) -> None:
        if not model.is_gaussian:
            raise ValueError("EM needs Gaussian noise. Use method=kf.Gradient().")

    def faults(self, group: Group, start: Split) -> Array:
        return jnp.zeros(group.size, jnp.int32)

    def solved(self, blueprint: Blueprint) -> frozenset[str]:
        return slopes.concentrated(blueprint) & blueprint.traits.linear

    def _held(self, blueprint: Blueprint) -> frozenset[str]:
        return self.solved(blueprint) | {p.name for p in _variances(blueprint)}

    def _space(self, group: Group) -> SearchSpace:
        return SearchSpace(group, self._held(group.blueprint))

    def prepare(self, group: Group, start: Split, observations: Array) -> tuple[_Context, tuple]:
        space, (guess, scale) = self._space(group), scales.guess(group, start)
        frame, counts = Frame(start, scale), {}
        found = group.per_series(lambda model, y, _: model._shock_counts(y), start)
        for p in _variances(group.blueprint):
            count = found[p.name].astype(observations.dtype)
            count = jnp.expand_dims(count, range(1, 2 + len(p.shape) - count.ndim))
            counts[p.name] = group.total(count) if p.shared else count
        setup = (
            space.locate(start, frame),
            (space.flattening.flatten(guess), space.locate(guess, frame)),
        )
        return _Context(frame.packed(space.flattening), counts, observations), setup

    def _frame(self, space: SearchSpace, context: _Context, values: Split) -> Frame:
        """The rest keep the origin that they began with, and the held parameters these values."""
        origin, scale = Frame.unpacked(context.frame, space.flattening)
        return Frame(
            values.like(origin.merged() | {k: values.merged()[k] for k in space.held}), scale
        )

    def _asked(self, space: SearchSpace, context: _Context, trial: _Trial) -> Split:
        values = space.flattening.unflatten(trial.values)
        moved = space.values(trial.x, self._frame(space, context, values))
        return either(trial.stage == _REST, moved, values)

    def request(self, group: Group, context: _Context, trial: _Trial) -> Split:
        values = self._asked(self._space(group), context, trial)
        return slopes.request(values, trial.stage != _GIVEN, group)

    def evaluate(self, request: Split, group: Group) -> Split:
        return slopes.evaluate(request, group, self.solved(group.blueprint))

    def read(self, group: Group, context: _Context, trial: _Trial, found: Split) -> Evaluation:
        space = self._space(group)
        each, error, gradient, values = Slopes.unpacked(found, self._asked(space, context, trial))
        frame, named = self._frame(space, context, values), gradient.merged()
        (slope,) = jax.vjp(lambda x: space.values(x, frame), trial.x)[1](gradient)
        steps, gain = jax.tree.map(jnp.zeros_like, values.merged()), jnp.zeros((), each.dtype)
        for p in _variances(group.blueprint):
            steps[p.name] = _m_step(
                p, values.merged()[p.name], named[p.name], context.counts[p.name]
            )
            gain += (steps[p.name] * named[p.name]).sum()
        details = -slope / context.observations, space.flattening.flatten(values.like(steps)), gain
        vector = space.flattening.flatten(values)
        return Evaluation(vector, group.total(each), each, group.total(error), details)

    def kinds(self, blueprint: Blueprint, size: int) -> _Kinds:
        flattening = Flattening(blueprint.parameters, size)
        is_variance = flattening.per_entry(lambda p: p.constraint == "variance")[:, None]
        return _Kinds(
            EntryKinds.of(flattening),
            is_variance,
            len(self._held(blueprint)) < len(flattening.parameters),
        )

    def init(self, setup: tuple, start: Vectors, may_move: Scalars, limits: Limits) -> _State:
        xp, (x, guess), inf = namespace(start), setup, filled(start, np.inf)
        no = xp.zeros_like(x)
        first = _Iterate(start, -inf, Point(x, filled(x, 0), no), xp.zeros_like(start), inf)
        return _State(
            trial=_Trial(filled(x, _GIVEN, np.int32), start, x),
            guess=guess,
            may_move=may_move & (limits.tol > 0),
            iterate=first,
            gain=inf,
            length=filled(x, 1),
            cycle=squarem.begin(xp.ones_like(start)),
            search=line_search.empty(x),
            move=no,
            change=no,
        )

    def advance(
        self, state: _State, found: Evaluation, limits: Limits, kinds: _Kinds
    ) -> tuple[_State, Verdict]:
        xp, stage, (slope, step, gain) = namespace(found.values), state.trial.stage, found.details
        point = Point(state.trial.x, -found.objective / limits.observations, slope)
        now, old = _Iterate(found.values, found.objective, point, step, gain), state.iterate
        noise = limits.noise(now.objective) + found.rounding_error
        accepted = now.point.is_finite & (now.objective >= old.objective - noise)
        iterate, no = select(accepted, now, old), accepted & False

        # After the variances come the rest, and a step that fell is tried again, shorter.
        is_rest, is_variances = stage == _REST, stage == _VARIANCES
        fresh = line_search.from_point(
            iterate.point, state.search.metric, state.move, state.change, no
        )
        shorter = state.search._replace(length=state.search.length / 4)
        search = select(is_variances, fresh, select(is_rest & ~accepted, shorter, state.search))
        is_worth = search.length * search.expected * limits.observations > noise
        falls = is_variances & ~accepted
        to_rest = is_worth & ((is_rest & ~accepted) | (is_variances & accepted)) & kinds.has_rest
        following = xp.where(to_rest, _REST, _VARIANCES)
        following = xp.where((stage == _GIVEN) & state.may_move, _GUESSED, following)

        # A leap that fell gives way to the plain step, and a plain step that fell is halved.
        cycle, leap = state.cycle, xp.zeros_like(step)
        length = xp.where(falls & ~cycle.is_leap, state.length / 2, 1)
        was_plain = is_variances & accepted & (state.length == 1)
        if self.accelerate:
            was_plain = was_plain & ~cycle.is_leap
            cycle, further = squarem.advance(cycle, _growth(iterate, kinds), falls)
            leap = select(length == 1, further, leap)

        is_settled = (search.expected <= limits.tol) | ~is_worth
        converged = was_plain & has_converged(iterate.gain, state.gain, limits) & is_settled

        stepped = _stepped(iterate, length, leap, kinds), iterate.point.x
        trial = select(following == _REST, (iterate.values, search.trial), stepped)
        steps_variances, learned = following == _VARIANCES, (is_rest & accepted)[None]
        moved = state._replace(
            trial=_Trial(following, *select(following == _GUESSED, state.guess, trial)),
            iterate=iterate,
            gain=xp.where(steps_variances, iterate.gain, state.gain),
            length=xp.where(steps_variances, length, state.length),
            cycle=select(steps_variances & (length == 1), cycle, state.cycle),
            search=search,
            move=xp.where(learned, now.point.x - old.point.x, 0),
            change=xp.where(learned, now.point.gradient - old.point.gradient, 0),
        )
        stalled = (length < _SHORTEST) | ((stage != _GIVEN) & ~xp.isfinite(iterate.objective))
        culprit = kinds.entries.most_changed(stalled | converged, iterate.values, now.values)
        return moved, Verdict(accepted, converged, stalled, culprit, no)
