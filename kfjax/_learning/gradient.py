"""Gradient ascent on the exact log-likelihood."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from kfjax._learning import coordinates, lbfgs, scales, second_look
from kfjax._learning.group import Group, Split, select
from kfjax._learning.rule import Limits, Rule, Verdict

# The start is evaluated as given, then moved off zero, then as the data suggest.
_GIVEN, _OFF_ZERO, _GUESSED, _CLIMBING = range(4)
# How many quiet steps in a row show that an optimiser with momentum has settled.
_PATIENCE = 10

LogPrior = Callable[[PyTree], Array]  # of one series' model


class _Point(NamedTuple):
    x: Split
    objective: Array
    gradient: Split


class _State(NamedTuple):
    start: Split
    scale: Split
    stage: Array
    openings: tuple[Split, Split]
    trial: Split
    kept: _Point  # the best opening; with an optax optimiser, then the last iterate
    quiet: Array
    optimizer: PyTree
    look: second_look.Look


def _each(function: Callable[..., Array], group: Group, *splits: Split) -> Split:
    merged = [split.merged() for split in splits]
    parameters = group.blueprint.parameters
    return splits[0].like({p.name: function(p, *(x[p.name] for x in merged)) for p in parameters})


def _same(a: Split, b: Split) -> Array:
    return (ravel_pytree(a)[0] == ravel_pytree(b)[0]).all()


@dataclasses.dataclass(frozen=True)
class Gradient(Rule):
    """Fit by climbing the exact log-likelihood, with L-BFGS or any optax optimiser.

    The optimiser sees the mean log-likelihood per observed value, in coordinates that keep
    covariances valid and are scaled by the data. If starting values drawn from the data
    beat the given ones, moving there is the first step.

    Args:
        optimizer: An optax optimiser; None is L-BFGS with a Wolfe line search.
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

    def init(self, group: Group, start: Split, may_move: Array) -> _State:
        guess, scale = scales.guess(group, start)
        given, guessed = (
            _each(coordinates.to_coordinates, group, values, start, scale)
            for values in (start, select(may_move, guess, start))
        )
        off_zero, guessed = (_each(coordinates.off_zero, group, x) for x in (given, guessed))
        if self.optimizer is None:
            optimizer = lbfgs.empty(ravel_pytree(given)[0])
        else:
            optimizer = self.optimizer.init(given.merged())
            # The loop needs types that do not change, and optax starts with weak ones.
            optimizer = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), optimizer)
        lowest = jnp.array(-jnp.inf, group.blueprint.layout.dtype)
        kept, zero = _Point(given, lowest, given), jnp.int32(0)
        look = second_look.Look(lowest, zero)
        return _State(start, scale, zero, (off_zero, guessed), given, kept, zero, optimizer, look)

    def request(self, state: _State, group: Group) -> Split:
        parts = {"x": state.trial, "start": state.start, "scale": state.scale}
        return Split({k: v.own for k, v in parts.items()}, {k: v.common for k, v in parts.items()})

    def evaluate(self, request: Split, group: Group) -> Split:
        x, start, scale = (
            Split(request.own[k], request.common[k]) for k in ("x", "start", "scale")
        )

        def objective(x: Split) -> tuple[Array, Array]:
            values = _each(coordinates.to_value, group, x, start, scale)
            each = group.log_likelihood(values)
            return group.total(each), each

        gradient, each = jax.grad(objective, has_aux=True)(x)
        own = jax.tree.map(group.only_usable, gradient.own)
        return Split({"log_likelihood": each, "gradient": own}, {"gradient": gradient.common})

    def _point(self, state: _State, x: Split, found: Split, group: Group) -> _Point:
        objective = group.total(found.own["log_likelihood"])
        gradient = Split(found.own["gradient"], found.common["gradient"])
        if (log_prior := self.log_prior) is None:
            return _Point(x, objective, gradient)

        def prior(x: Split) -> Array:
            values = _each(coordinates.to_value, group, x, state.start, state.scale)
            each = group.per_series(lambda model, *_: jnp.sum(log_prior(model)), values)
            return group.total(each) / jnp.maximum(group.usable.sum(), 1).astype(each.dtype)

        value, slope = jax.value_and_grad(prior)(x)
        return _Point(x, objective + value, jax.tree.map(jnp.add, gradient, slope))

    def advance(
        self, state: _State, found: Split, group: Group, limits: Limits
    ) -> tuple[_State, Verdict]:
        point = self._point(state, state.trial, found, group)
        values = _each(coordinates.to_value, group, state.trial, state.start, state.scale)
        values = select(state.stage == _GIVEN, state.start, values)

        off_zero, guessed = state.openings
        skip = (state.stage == _GIVEN) & _same(off_zero, state.trial)
        stage = jnp.minimum(state.stage + 1 + skip, _CLIMBING)
        finite = jnp.isfinite(point.objective)
        improves = finite & (point.objective > state.kept.objective)
        replaces = improves | (finite & (state.stage == _OFF_ZERO))
        climbing, opening = state.stage == _CLIMBING, state.stage == _GUESSED
        best = select(climbing | replaces, point, state.kept)

        climb = self._lbfgs if self.optimizer is None else self._optax
        moved, outcome = climb(state, best, opening | (state.look.trials == 1), group, limits)
        if self.optimizer is None and second_look.applies(group):
            outcome = select(climbing, outcome, jax.tree.map(jnp.zeros_like, outcome))
            look, outcome = second_look.advance(state.look, outcome, point.objective, limits)
            trial = select(look.trials == 1, second_look.smoother(point.x), moved.trial)
            moved = moved._replace(trial=trial, look=look)
        waiting = state._replace(trial=select(stage == _OFF_ZERO, off_zero, guessed))
        following = select(stage == _CLIMBING, moved, waiting)._replace(stage=stage, kept=best)
        no_start = opening & ~jnp.isfinite(best.objective)
        return following, Verdict(
            values,
            point.objective,
            accepted=jnp.where(climbing, outcome.accepted, opening & improves),
            converged=climbing & outcome.converged,
            stalled=(climbing & outcome.stalled) | no_start,
        )

    def _lbfgs(
        self, state: _State, point: _Point, opening: Array, group: Group, limits: Limits
    ) -> tuple[_State, lbfgs.Outcome]:
        # One series' own parameters carry 1 / size of the objective's curvature.
        size: int | Array = 1
        if group.size > 1:
            size = jnp.maximum(group.usable.sum(), 1).astype(point.objective.dtype)

        def stretch(x: Split, power: float) -> Split:
            return Split(jax.tree.map(lambda a: a * size**power, x.own), x.common)

        x, unravel = ravel_pytree(stretch(point.x, -0.5))
        search, outcome = lbfgs.advance(
            state.optimizer,
            x,
            -point.objective / limits.observations,
            -ravel_pytree(stretch(point.gradient, 0.5))[0] / limits.observations,
            restart=opening,
            tol=limits.tol,
            noise=limits.noise(point.objective) / limits.observations,
        )
        return state._replace(trial=stretch(unravel(search.trial), 0.5), optimizer=search), outcome

    def _optax(
        self, state: _State, point: _Point, opening: Array, group: Group, limits: Limits
    ) -> tuple[_State, lbfgs.Outcome]:
        def loss(x: dict[str, Array]) -> Array:
            trial = state._replace(trial=point.x.like(x))
            found = self.evaluate(self.request(trial, group), group)
            return -self._point(state, trial.trial, found, group).objective / limits.observations

        x = point.x.merged()
        gradient = jax.tree.map(lambda g: -g / limits.observations, point.gradient.merged())
        updates, optimizer = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            state.optimizer,
            x,
            value=-point.objective / limits.observations,
            grad=gradient,
            value_fn=loss,
        )
        optimizer = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), optimizer, state.optimizer)
        change = jnp.abs(point.objective - state.kept.objective)
        is_quiet = change <= jnp.maximum(
            limits.tol * limits.observations, limits.noise(point.objective)
        )
        # Tiny steps are quiet too, far from any optimum, so the slope must also be small.
        is_quiet &= (ravel_pytree(gradient)[0] ** 2).sum() <= 1e4 * limits.tol
        quiet = jnp.where(is_quiet & ~opening, state.quiet + 1, 0)
        finite = jnp.isfinite(point.objective)
        trial = point.x.like(optax.apply_updates(x, updates))  # type: ignore[arg-type]
        outcome = lbfgs.Outcome(finite, quiet >= _PATIENCE, ~finite)
        return state._replace(trial=trial, optimizer=optimizer, quiet=quiet), outcome
