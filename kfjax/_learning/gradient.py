"""Gradient ascent on the exact log-likelihood."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from kfjax._algebra.rounding import cancellation
from kfjax._batch.transforms import either
from kfjax._kernels.system import static
from kfjax._learning import slopes
from kfjax._learning.optimiser import descent, optax_steps
from kfjax._learning.optimiser.descent import Accuracy
from kfjax._learning.optimiser.groupwise import Scalars, Vectors, computed_where, filled, select
from kfjax._learning.optimiser.line_search import Outcome, Point
from kfjax._learning.optimiser.metric import MEMORY
from kfjax._learning.optimiser.optax_steps import Update
from kfjax._learning.optimiser.rule import Evaluation, Limits, Rule, Verdict
from kfjax._learning.parameters import scales
from kfjax._learning.parameters.flattening import Flattening
from kfjax._learning.parameters.group import Blueprint, Group, LogPrior, Split
from kfjax._learning.parameters.search_space import Coordinates, Frame, SearchSpace, owners
from kfjax._learning.slopes import Slopes
from kfjax._programs.namespace import namespace

# Candidate starts are evaluated before the descent: the start as given, then moved off zero, then
# as the data suggest. The best has all its variances multiplied by what the residuals ask for.
_GIVEN, _OFF_ZERO, _GUESSED, _RESCALED, _DESCENDING = map(np.int32, range(5))
_WORTH_RESCALING = 3.0  # a factor nearer to one is left to the optimiser
_LEAST_FACTOR = 1e-4  # a smaller one is lost in rounding
_MOST_VARIANCES_TRIED = 8
# A dynamical system has dozens of nearly flat directions, in which its states make up for a change.
_LONG_MEMORY = 100


class _Context(NamedTuple):
    frame: tuple[Array, Array]
    observations: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Setup:
    given: Vectors
    is_off_zero: Scalars  # whether moving the start off zero leaves it as it is
    starts: Vectors  # on a first axis: the data's suggestion, and any that the model offers
    update: Update | None
    memory: int = static(MEMORY)  # of L-BFGS


class _Trial(NamedTuple):
    x: Vectors
    size: Scalars  # what the scale of every variance is multiplied by
    is_given: Scalars  # whether to evaluate the start itself, in place of x
    optax: tuple[list[Vectors], Scalars] | None  # its state, and whether that is yet to be made


class _Slope(NamedTuple):
    gradient: Vectors  # of the loss
    of_size: Scalars  # of the objective
    update: Update | None


class _Candidate(NamedTuple):
    point: Point
    update: Update | None
    size: Scalars
    factor: Scalars  # what the size would best be multiplied by
    is_guess: Scalars


class _State(NamedTuple):
    stage: Scalars
    candidates: tuple[Vectors, Vectors]
    x: Vectors
    size: Scalars
    is_given: Scalars
    kept: _Candidate  # the best so far
    optimizer: PyTree


class _Kinds(NamedTuple):
    """By coordinate."""

    owners: np.ndarray  # the index of its parameter
    variances: np.ndarray  # those to try other values of
    roots: np.ndarray  # those of a stationary polynomial


def _values(space: SearchSpace, context: _Context, x: Coordinates, size: Array) -> Split:
    frame = Frame.unpacked(context.frame, space.flattening)
    scale = frame.scale.merged()
    for p in space.flattening.parameters:
        if p.constraint in ("variance", "covariance"):
            scale[p.name] *= size
    return space.values(x, frame._replace(scale=frame.scale.like(scale)))


def _after_candidate(
    state: _State, point: Point, slope: _Slope, limits: Limits
) -> tuple[_State, Scalars]:
    """The state after a candidate start, and whether that beat the ones before."""
    xp, stage, kept = namespace(point.x), state.stage, state.kept
    # If all the noise scales together, this is the mean square of the standardised errors.
    factor = xp.maximum(1 + 2 * state.size * slope.of_size / limits.degrees, _LEAST_FACTOR)
    is_guess = (stage == _GUESSED) | ((stage == _RESCALED) & kept.is_guess)
    improves = point.is_finite & (point.value < kept.point.value)
    # The start as given is never kept: it may lie on a bound, which the coordinates keep off.
    now = _Candidate(point, slope.update, state.size, factor, is_guess)
    kept = select(improves & (stage != _GIVEN), now, kept)
    is_off = abs(xp.log(kept.factor)) > math.log(_WORTH_RESCALING)
    rescales = is_off & ((stage == _GUESSED) | ((stage == _RESCALED) & improves))
    stage = xp.where(stage < _GUESSED, stage + 1, xp.where(rescales, _RESCALED, _DESCENDING))
    return state._replace(
        stage=stage,
        x=select(rescales, kept.point.x, select(stage == _OFF_ZERO, *state.candidates)),
        size=select(rescales, kept.size * kept.factor, kept.size),
        is_given=state.is_given & False,
        kept=kept,
    ), improves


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

    def _space(self, group: Group) -> SearchSpace:
        return SearchSpace(group, self.solved(group.blueprint))

    def prepare(self, group: Group, start: Split, observations: Array) -> tuple[_Context, _Setup]:
        space, (guess, scale) = self._space(group), scales.guess(group, start)
        frame, update = space.frame(start, guess, scale), None
        given, starts = space.locate(start, frame), space.locate(guess, frame)[None]
        if self.optimizer is not None:
            update = optax_steps.no_update(self.optimizer, space, given)
        elif group.size == 1 and (others := scales.further_starts(group, guess)) is not None:
            starts = jnp.concatenate([starts, jax.vmap(space.locate, (0, None))(others, frame)])
        before, after = map(space.flattening.flatten, (start, space.values(given, frame)))
        is_same = (jnp.abs(after - before) <= cancellation(before) * jnp.abs(before)).all()
        memory = _LONG_MEMORY if group.blueprint.traits.dynamics else MEMORY
        setup = _Setup(given, is_same & (not space.held), starts, update, memory)
        return _Context(frame.packed(space.flattening), observations), setup

    def _asked(self, space: SearchSpace, context: _Context, trial: _Trial) -> Split:
        start = space.flattening.unflatten(context.frame[0])
        values = _values(space, context, trial.x, trial.size)
        return either(trial.is_given, start, values)

    def request(self, group: Group, context: _Context, trial: _Trial) -> Split:
        return slopes.request(
            self._asked(self._space(group), context, trial), ~trial.is_given, group
        )

    def evaluate(self, request: Split, group: Group) -> Split:
        return slopes.evaluate(request, group, self.solved(group.blueprint))

    def read(self, group: Group, context: _Context, trial: _Trial, found: Split) -> Evaluation:
        space, count = self._space(group), context.observations
        each, error, gradient, values = Slopes.unpacked(found, self._asked(space, context, trial))
        objective, update = group.total(each), None
        if self.log_prior is not None:
            value, slope = jax.value_and_grad(self._log_prior)(values, group)
            objective, gradient = objective + value, jax.tree.map(jnp.add, gradient, slope)
        pull = jax.vjp(lambda *x: _values(space, context, *x), trial.x, trial.size)[1]
        of_x, of_size = pull(gradient)
        if self.optimizer is not None and trial.optax is not None:

            def loss(x: Coordinates) -> Array:
                return -self._objective(_values(space, context, x, trial.size), group) / count

            point = Point(trial.x, -objective / count, -of_x / count)
            update = optax_steps.updated(self.optimizer, space, point, *trial.optax, loss)
        details = _Slope(-of_x / count, of_size, update)
        return Evaluation(
            space.flattening.flatten(values), objective, each, group.total(error), details
        )

    def kinds(self, blueprint: Blueprint, size: int) -> _Kinds:
        owner = owners(Flattening(blueprint.parameters, size), self.solved(blueprint))
        variances, roots = (
            np.array([*(p.constraint == kind for p in blueprint.parameters), False])[owner]
            for kind in ("variance", "stationary")
        )
        return _Kinds(
            owner, variances & (variances.sum() <= _MOST_VARIANCES_TRIED and size == 1), roots
        )

    def init(self, setup: _Setup, start: Vectors, may_move: Scalars, limits: Limits) -> _State:
        xp, given, one, no = namespace(start), setup.given, filled(start, 1), may_move & False
        optimizer: PyTree
        if setup.update is None:
            optimizer = descent.begin(setup.starts, may_move & (limits.tol > 0), setup.memory)
        else:
            optimizer = optax_steps.begin(setup.update)
        return _State(
            stage=xp.where(setup.is_off_zero, _OFF_ZERO, _GIVEN),
            candidates=(given, select(may_move, setup.starts[0], given)),
            x=given,
            size=one,
            is_given=~no,
            kept=_Candidate(Point(given, one * np.inf, given), setup.update, one, one, no),
            optimizer=optimizer,
        )

    def trial(self, state: _State) -> _Trial:
        if self.optimizer is None:
            return _Trial(state.x, state.size, state.is_given, None)
        own = state.optimizer.update.leaves, state.stage != _DESCENDING
        return _Trial(state.x, state.size, state.is_given, own)

    def advance(
        self, state: _State, found: Evaluation, limits: Limits, kinds: _Kinds
    ) -> tuple[_State, Verdict]:
        xp, unit, is_candidate = (
            namespace(state.x),
            1 / limits.observations,
            state.stage != _DESCENDING,
        )
        noise = limits.noise(found.objective) + found.rounding_error
        noise = computed_where(
            ~xp.isfinite(noise), lambda: limits.noise(limits.observations), noise
        )
        accuracy = Accuracy(unit, limits.tol, noise * unit)
        now = Point(state.x, -found.objective * unit, found.details.gradient)
        state, improves = computed_where(
            is_candidate,
            lambda: _after_candidate(state, now, found.details, limits),
            (state, is_candidate),
        )
        point, update = select(is_candidate, state.kept[:2], (now, found.details.update))

        def descended() -> tuple[PyTree, Outcome]:
            if update is not None:
                return optax_steps.advance(state.optimizer, point, update, accuracy)
            # The first of the other starts is the guess, in case the given one beat it.
            following = select(
                is_candidate, state.kept.is_guess.astype(np.int32), state.optimizer.following
            )
            optimizer = state.optimizer._replace(following=following)
            return descent.advance(optimizer, point, accuracy, kinds.variances, kinds.roots)

        def steepest() -> Scalars:
            slopes = xp.where(xp.isnan(point.gradient), np.inf, abs(point.gradient))
            return xp.asarray(kinds.owners)[slopes.argmax(0)]

        descends = state.stage == _DESCENDING
        optimizer, outcome = computed_where(
            descends, descended, (state.optimizer, Outcome.nothing(unit))
        )
        needs_culprit = outcome.stalled | (outcome.converged & (found.rounding_error > 0))
        return state._replace(
            x=select(descends, optimizer.trial, state.x), optimizer=optimizer
        ), Verdict(
            accepted=select(is_candidate, improves, outcome.accepted),
            converged=~is_candidate & outcome.converged,
            stalled=outcome.stalled,
            culprit=computed_where(needs_culprit, steepest, filled(unit, -1, np.int32)),
            is_candidate=is_candidate,
        )

    def _log_prior(self, values: Split, group: Group) -> Array:
        total = group.total(group.log_prior(values, self.log_prior))
        return total / group.count.astype(total.dtype)

    def _objective(self, values: Split, group: Group) -> Array:
        return group.total(group.log_likelihood(values)) + self._log_prior(values, group)
