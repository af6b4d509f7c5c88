"""EM for a sum of components: closed forms for the variances, and an ascent step for the rest.

A variance v that N shocks share has the M-step v + 2 v^2 g / N, where g is the likelihood's
gradient in v (Fisher's identity); a covariance likewise. Regression coefficients and means are
solved for, and the other parameters take one BFGS step on the likelihood itself, as in ECME (Liu
and Rubin 1994). A step that would lower the likelihood is shortened.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra.rounding import epsilon, inverse_where
from kfjax._learning import coordinates, line_search, scales, slopes
from kfjax._learning.chart import Chart, Frame
from kfjax._learning.em import EM
from kfjax._learning.group import Blueprint, Group, Parameter, Split, select
from kfjax._learning.line_search import Point, Search
from kfjax._learning.m_step import einsum
from kfjax._learning.metric import Coordinates, dot
from kfjax._learning.rule import Limits, Verdict
from kfjax._learning.slopes import Slopes
from kfjax._model.protocol import Model

# What the trial is.
_GIVEN, _GUESSED, _VARIANCES, _REST = range(4)
_SHORTEST, _LONGEST_LEAP = 1e-3, 1e4
_Named = dict[str, Array]


class _Iterate(NamedTuple):
    values: Split
    objective: Array
    point: Point  # in the coordinates of the rest
    step: _Named  # the M-step of each variance
    gain: Array  # of that step, to first order
    doubt: Array


class _State(NamedTuple):
    stage: Array
    values: Split
    x: Coordinates
    guess: tuple[Split, Coordinates]
    may_move: Array
    origin: Split
    scale: Split
    counts: _Named
    iterate: _Iterate
    previous: _Iterate  # from which the last step of the variances was taken
    length: Array  # of the variances' step; one is EM's own
    search: Search
    move: Coordinates  # the last step of the rest, and what it changed their gradient by
    change: Coordinates


def _variances(blueprint: Blueprint) -> list[Parameter]:
    return [
        p
        for p in blueprint.parameters
        if p.constraint == "variance"
        or (p.constraint == "covariance" and coordinates.free_blocks(p.free))
    ]


def _m_step(parameter: Parameter, value: Array, gradient: Array, count: Array) -> Array:
    free = jnp.broadcast_to(parameter.free, value.shape)
    if parameter.constraint == "variance":
        step = value * (value * gradient)
    else:
        gradient = jnp.where(free, gradient + gradient.mT, 0) / 2
        step = einsum("...ij,...jk->...ik", einsum("...ij,...jk->...ik", value, gradient), value)
        step = (step + step.mT) / 2
    return jnp.where(free, 2 * step * inverse_where(count > 0, count), 0)


def _relative(blueprint: Blueprint, iterate: _Iterate) -> Array:
    """The M-steps of the variances, each over its variance."""
    values, parts = iterate.values.merged(), [jnp.zeros(1, iterate.gain.dtype)]
    for p in _variances(blueprint):
        if p.constraint == "variance":
            value = values[p.name]
            parts.append((iterate.step[p.name] * inverse_where(value > 0, value)).ravel())
    return jnp.concatenate(parts)


def _stepped(blueprint: Blueprint, iterate: _Iterate, length: Array) -> Split:
    values = iterate.values.merged()
    for p in _variances(blueprint):
        value, step = values[p.name], iterate.step[p.name]
        if p.constraint == "variance":  # a long step stays positive
            growth = jnp.log1p(jnp.maximum(step * inverse_where(value > 0, value), -1))
            values[p.name] = value * jnp.exp(
                jnp.clip(length * growth, jnp.minimum(growth, -3), None)
            )
        else:
            values[p.name] = value + jnp.minimum(length, 1) * step
    return iterate.values.like(values)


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

    def _chart(self, group: Group) -> Chart:
        variances = {p.name for p in _variances(group.blueprint)}
        return Chart(group, self.solved(group.blueprint) | variances)

    def init(self, group: Group, start: Split, may_move: Array, limits: Limits) -> _State:  # type: ignore[override]
        chart, (guess, scale) = self._chart(group), scales.guess(group, start)
        x, guessed = (chart.locate(values, Frame(start, scale)) for values in (start, guess))
        found = group.per_series(lambda model, y, _: model._shock_counts(y), start)
        counts, steps = {}, {}
        for p in _variances(group.blueprint):
            count = found[p.name].astype(x.dtype)
            count = jnp.expand_dims(count, range(1, 2 + len(p.shape) - count.ndim))
            counts[p.name] = group.total(count) if p.shared else count
            steps[p.name] = jnp.zeros_like(start.merged()[p.name])
        zero, no = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        first = _Iterate(start, zero - jnp.inf, Point(x, zero, no), steps, zero + jnp.inf, zero)
        return _State(
            stage=jnp.int32(_GIVEN),
            values=start,
            x=x,
            guess=(guess, guessed),
            may_move=may_move & (limits.tol > 0),
            origin=start,
            scale=scale,
            counts=counts,
            iterate=first,
            previous=first,
            length=zero + 1,
            search=line_search.empty(x),
            move=no,
            change=no,
        )

    def request(self, state: _State, group: Group) -> Split:  # type: ignore[override]
        return slopes.request(state.values, state.stage != _GIVEN, group)

    def evaluate(self, request: Split, group: Group) -> Split:
        return slopes.evaluate(request, group, self.solved(group.blueprint))

    def _read(self, state: _State, found: Slopes, chart: Chart, limits: Limits) -> _Iterate:
        group, values, gradient = chart.group, found.values.merged(), found.gradient.merged()
        objective, frame = (
            group.total(found.log_likelihood),
            self._frame(state, found.values, chart),
        )
        (slope,) = jax.vjp(lambda x: chart.values(x, frame), state.x)[1](found.gradient)
        point = Point(state.x, -objective / limits.observations, -slope / limits.observations)
        steps = {
            p.name: _m_step(p, values[p.name], gradient[p.name], state.counts[p.name])
            for p in _variances(group.blueprint)
        }
        gain = sum(((x * gradient[k]).sum() for k, x in steps.items()), jnp.zeros_like(objective))
        return _Iterate(found.values, objective, point, steps, gain, group.total(found.doubt))

    def _frame(self, state: _State, values: Split, chart: Chart) -> Frame:
        """The rest keep the origin that they began with, and the held parameters these values."""
        given = state.origin.merged()
        held = {k: x if k in chart.held else given[k] for k, x in values.merged().items()}
        return Frame(values.like(held), state.scale)

    def advance(  # type: ignore[override]
        self, state: _State, found: Split, group: Group, limits: Limits
    ) -> tuple[_State, Verdict]:
        chart, blueprint, stage = self._chart(group), group.blueprint, state.stage
        now = self._read(state, Slopes.unpacked(found, state.values), chart, limits)
        old, noise = state.iterate, limits.noise(now.objective) + now.doubt
        accepted = now.point.is_finite & (now.objective >= old.objective - noise)
        iterate = select(accepted, now, old)

        # After the variances come the rest, and a step that fell is tried again, shorter.
        is_rest, has_rest = stage == _REST, bool(chart.layout)
        fresh = line_search.from_point(
            iterate.point, state.search.metric, state.move, state.change, jnp.bool(False)
        )
        shorter = state.search._replace(length=state.search.length / 4)
        search = select(
            stage == _VARIANCES, fresh, select(is_rest & ~accepted, shorter, state.search)
        )
        is_worth = search.length * search.expected * limits.observations > noise
        falls = (stage == _VARIANCES) & ~accepted
        to_rest = (
            has_rest & is_worth & jnp.where(is_rest, ~accepted, accepted & (stage == _VARIANCES))
        )
        following = jnp.where(to_rest, _REST, _VARIANCES)
        following = jnp.where((stage == _GIVEN) & state.may_move, _GUESSED, following)

        length = jnp.ones_like(noise)
        was_plain = (state.length == 1) & (stage >= _VARIANCES) & ~falls
        if self.accelerate:  # SQUAREM's step length, in the logarithms of the variances
            before, after = (_relative(blueprint, x) for x in (state.previous, iterate))
            bend = dot(after - before, after - before)
            leap = jnp.sqrt(dot(before, before) * inverse_where(bend > 0, bend))
            length = jnp.where(was_plain, jnp.clip(leap, 1, _LONGEST_LEAP), length)
        retreat = jnp.where(state.length > 1, jnp.maximum(state.length / 4, 1), state.length / 2)
        length = jnp.where(falls, retreat, length)

        # Gains shrink geometrically, so about gain / (1 - rate) is still to come.
        rate = iterate.gain / jnp.where(state.previous.gain > 0, state.previous.gain, jnp.inf)
        small = jnp.maximum(limits.tol * (1 - rate), epsilon(rate) ** 1.5) * limits.observations
        rests = (search.expected <= limits.tol) | ~is_worth
        converged = was_plain & (stage == _VARIANCES) & (iterate.gain <= small) & rests

        x = jnp.where(following == _REST, search.trial, iterate.point.x)
        values = select(
            following == _REST,
            chart.values(x, self._frame(state, iterate.values, chart)),
            _stepped(blueprint, iterate, length),
        )
        values, x = select(following == _GUESSED, state.guess, (values, x))
        steps_variances, learned = following == _VARIANCES, is_rest & accepted
        moved = state._replace(
            stage=following.astype(jnp.int32),
            values=values,
            x=x,
            iterate=iterate,
            previous=select(steps_variances, iterate, state.previous),
            length=jnp.where(steps_variances, length, state.length),
            search=search,
            move=jnp.where(learned, now.point.x - old.point.x, 0),
            change=jnp.where(learned, now.point.gradient - old.point.gradient, 0),
        )
        stalled = (length < _SHORTEST) | ((stage != _GIVEN) & ~jnp.isfinite(iterate.objective))
        culprit = self.most_changed(iterate.values, state.values, group)
        verdict = Verdict(
            now.values, now.objective, accepted, converged, stalled, now.doubt, culprit
        )
        return moved, verdict
