"""Gradient ascent on the exact log-likelihood."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from kfjax._learning import descent, scales, slopes
from kfjax._learning.chart import Chart, Frame
from kfjax._learning.descent import Accuracy
from kfjax._learning.group import Blueprint, Group, Split, select
from kfjax._learning.line_search import Outcome, Point
from kfjax._learning.metric import Coordinates, dot
from kfjax._learning.rule import Limits, Rule, Verdict
from kfjax._learning.slopes import Slopes

# The start is evaluated as given, then moved off zero, then as the data suggest. The best of
# those has all its variances multiplied by the factor that the residuals ask for.
_GIVEN, _OFF_ZERO, _GUESSED, _RESCALED, _CLIMBING = range(5)
# Smaller factors than the first are left to the optimiser; the second is lost in rounding.
_WORTH_RESCALING, _LEAST_FACTOR = 3.0, 1e-4
# How many quiet steps in a row show that an optimiser with momentum has settled.
_PATIENCE = 10
_MOST_VARIANCES_TRIED = 8

LogPrior = Callable[[PyTree], Array]  # of one series' model


class _Opening(NamedTuple):
    point: Point
    size: Array  # what the scale of every variance is multiplied by
    factor: Array  # and what it would best be multiplied by further
    is_guess: Array


class _State(NamedTuple):
    frame: Frame
    stage: Array
    openings: tuple[Coordinates, Coordinates]
    trial: Coordinates
    size: Array
    values: Split  # at the trial
    kept: _Opening  # the best so far
    optimizer: PyTree


class _Optax(NamedTuple):
    state: optax.OptState
    loss: Array  # of the last iterate
    quiet: Array


def _is_variance(blueprint: Blueprint) -> dict[str, bool]:
    return {p.name: p.constraint in ("variance", "covariance") for p in blueprint.parameters}


def _values(chart: Chart, frame: Frame, x: Coordinates, size: Array) -> Split:
    is_variance = _is_variance(chart.group.blueprint)
    scale = {k: size * s if is_variance[k] else s for k, s in frame.scale.merged().items()}
    return chart.values(x, frame._replace(scale=frame.scale.like(scale)))


def _firm(tree: PyTree) -> PyTree:
    """The loop needs types that do not change, and optax starts with weak ones."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), tree)


@dataclasses.dataclass(frozen=True)
class Gradient(Rule):
    """Fit by climbing the exact log-likelihood, with BFGS or any optax optimiser.

    The optimiser sees the mean log-likelihood per observed value, in coordinates that keep
    covariances valid and are scaled by the data. If starting values drawn from the data
    beat the given ones, moving there is the first step.

    Args:
        optimizer: An optax optimiser. None is BFGS with a Wolfe line search (L-BFGS for many
            parameters), which tries a few starts and solves for regression coefficients.
        log_prior: A function of one series' model, added to the log-likelihood. When
            series share parameters it is averaged over them, so that it counts once.

    Example:
        >>> import optax
        >>> method = kf.Gradient(optax.adam(1e-2))
        >>> shrunk = kf.Gradient(log_prior=lambda model: -model.process_cov.sum())
    """

    optimizer: optax.GradientTransformation | None = None
    log_prior: LogPrior | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(
                "optimizer must be an optax optimiser, such as optax.adam(1e-2); "
                f"got {self.optimizer!r}."
            )

    @property
    def default_steps(self) -> int:  # type: ignore[override]
        return 500 if self.optimizer is None else 2000

    def default_tol(self, dtype: np.dtype) -> float:
        if dtype != jnp.float64:
            return 1e-7
        return 1e-12 if self.optimizer is None else 1e-10

    def solved(self, blueprint: Blueprint) -> frozenset[str]:
        # A prior may read any parameter, and a user's optimiser expects to see them all.
        is_plain = self.optimizer is None and self.log_prior is None
        return slopes.concentrated(blueprint) if is_plain else frozenset()

    def _chart(self, group: Group) -> Chart:
        return Chart(group, self.solved(group.blueprint))

    def init(self, group: Group, start: Split, may_move: Array, limits: Limits) -> _State:
        chart, (guess, scale) = self._chart(group), scales.guess(group, start)
        frame = chart.frame(start, guess, scale)
        given = chart.locate(start, frame)
        guessed = jnp.where(may_move, chart.locate(guess, frame), given)
        if self.optimizer is None:
            starts = guessed[None]
            if group.size == 1 and (others := scales.further_starts(group, guess)) is not None:
                starts = jnp.concatenate([starts, jax.vmap(chart.locate, (0, None))(others, frame)])
            optimizer: PyTree = descent.begin(starts, may_move & (limits.tol > 0))
        else:
            state = _firm(self.optimizer.init(chart.unflatten(given)))
            optimizer = _Optax(state, jnp.zeros((), given.dtype), jnp.int32(0))
        one = jnp.ones((), given.dtype)
        kept = _Opening(Point(given, one * jnp.inf, given), one, one, jnp.bool(False))
        return _State(
            frame, jnp.int32(_GIVEN), (given, guessed), given, one, start, kept, optimizer
        )

    def request(self, state: _State, group: Group) -> Split:
        return slopes.request(state.values, state.stage != _GIVEN, group)

    def evaluate(self, request: Split, group: Group) -> Split:
        return slopes.evaluate(request, group, self.solved(group.blueprint))

    def _read(
        self, state: _State, found: Slopes, chart: Chart, limits: Limits
    ) -> tuple[Array, _Opening]:
        """The objective at the trial, and the loss in the optimiser's terms."""
        group, gradient = chart.group, found.gradient
        objective = group.total(found.log_likelihood)
        if self.log_prior is not None:
            value, slope = jax.value_and_grad(self._log_prior)(found.values, group)
            objective, gradient = objective + value, jax.tree.map(jnp.add, gradient, slope)
        pull = jax.vjp(lambda *x: _values(chart, state.frame, *x), state.trial, state.size)[1]
        of_x, of_size = pull(gradient)
        # If all the noise scales together, this is the mean square of the standardised errors.
        factor = jnp.maximum(1 + 2 * state.size * of_size / limits.degrees, _LEAST_FACTOR)
        point = Point(state.trial, -objective / limits.observations, -of_x / limits.observations)
        is_guess = (state.stage == _GUESSED) | ((state.stage == _RESCALED) & state.kept.is_guess)
        return objective, _Opening(point, state.size, factor, is_guess)

    def advance(
        self, state: _State, found: Split, group: Group, limits: Limits
    ) -> tuple[_State, Verdict]:
        chart, evaluated = self._chart(group), Slopes.unpacked(found, state.values)
        objective, now = self._read(state, evaluated, chart, limits)
        doubt = group.total(evaluated.doubt)
        noise = limits.noise(objective) + doubt
        noise = jnp.where(jnp.isfinite(noise), noise, limits.noise(limits.observations))
        accuracy = Accuracy(1 / limits.observations, limits.tol, noise / limits.observations)

        stage, climbing = state.stage, state.stage == _CLIMBING
        improves = now.point.is_finite & (now.point.value < state.kept.point.value)
        # The start as given has no gradient in coordinates, which leave its edges.
        kept = select(improves & (stage != _GIVEN) & ~climbing, now, state.kept)
        is_off = jnp.abs(jnp.log(kept.factor)) > np.log(_WORTH_RESCALING)
        rescales = is_off & ((stage == _GUESSED) | ((stage == _RESCALED) & improves))
        stage = jnp.where(stage < _GUESSED, stage + 1, jnp.where(rescales, _RESCALED, _CLIMBING))
        begins = ~climbing & (stage == _CLIMBING)

        point = select(climbing, now.point, kept.point)
        size = jnp.where(stage == _RESCALED, kept.size * kept.factor, kept.size)
        climb = self._default if self.optimizer is None else self._optax
        optimizer, trial, outcome = climb(state._replace(kept=kept), point, begins, chart, accuracy)
        waiting = jnp.where(stage == _OFF_ZERO, *state.openings)
        waiting = jnp.where(stage == _RESCALED, kept.point.x, waiting)
        trial = jnp.where(stage == _CLIMBING, trial, waiting)
        following = state._replace(
            stage=stage,
            trial=trial,
            size=size,
            values=_values(chart, state.frame, trial, size),
            kept=kept,
            optimizer=select(stage == _CLIMBING, optimizer, state.optimizer),
        )
        steepest = jnp.nan_to_num(jnp.abs(point.gradient), nan=jnp.inf).argmax()
        return following, Verdict(
            evaluated.values,
            objective,
            accepted=jnp.where(climbing, outcome.accepted, improves),
            converged=climbing & outcome.converged,
            stalled=(stage == _CLIMBING) & outcome.stalled,
            doubt=doubt,
            culprit=jnp.asarray(chart.owners, jnp.int32)[steepest],
            is_opening=~climbing,
        )

    def _default(
        self, state: _State, point: Point, begins: Array, chart: Chart, accuracy: Accuracy
    ) -> tuple[PyTree, Coordinates, Outcome]:
        variances, roots = chart.flags("variance"), chart.flags("stationary")
        variances &= variances.sum() <= _MOST_VARIANCES_TRIED and chart.group.size == 1
        # The first of the other starts is the guess, in case the given one beat it.
        following = jnp.where(begins, state.kept.is_guess, state.optimizer.following)
        moved, outcome = descent.advance(
            state.optimizer._replace(following=following), point, accuracy, variances, roots
        )
        return moved, moved.trial, outcome

    def _optax(
        self, state: _State, point: Point, begins: Array, chart: Chart, accuracy: Accuracy
    ) -> tuple[PyTree, Coordinates, Outcome]:
        assert self.optimizer is not None
        group, size, old = chart.group, state.kept.size, state.optimizer

        def loss(named: dict[str, Array]) -> Array:
            values = _values(chart, state.frame, chart.flatten(named), size)
            return -accuracy.unit * self._objective(values, group)

        x = chart.unflatten(point.x)
        gradient = jax.linear_transpose(chart.flatten, x)(point.gradient)[0]
        # Some optimisers keep the point at which they start.
        inner = select(begins, _firm(self.optimizer.init(x)), old.state)
        updates, inner = optax.with_extra_args_support(self.optimizer).update(
            gradient, inner, x, value=point.value, grad=gradient, value_fn=loss
        )
        inner = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), inner, old.state)
        is_quiet = jnp.abs(point.value - old.loss) <= jnp.maximum(accuracy.tol, accuracy.noise)
        # Tiny steps are quiet too, far from any optimum, so the slope must also be small.
        is_quiet &= dot(point.gradient, point.gradient) <= 1e4 * accuracy.tol
        quiet, finite = jnp.where(is_quiet & ~begins, old.quiet + 1, 0), jnp.isfinite(point.value)
        trial = chart.flatten(optax.apply_updates(x, updates))  # type: ignore[arg-type]
        return (
            _Optax(inner, point.value, quiet),
            trial,
            Outcome(finite, quiet >= _PATIENCE, ~finite),
        )

    def _log_prior(self, values: Split, group: Group) -> Array:
        log_prior = self.log_prior or (lambda model: jnp.zeros((), group.y.dtype))
        each = group.per_series(lambda model, *_: jnp.sum(log_prior(model)), values)
        return group.total(each) / jnp.maximum(group.usable.sum(), 1).astype(each.dtype)

    def _objective(self, values: Split, group: Group) -> Array:
        return group.total(group.log_likelihood(values)) + self._log_prior(values, group)
