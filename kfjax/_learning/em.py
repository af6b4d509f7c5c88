"""Expectation-maximisation, plain or accelerated."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra.rounding import epsilon
from kfjax._learning import e_step, scales
from kfjax._learning.coordinates import free_blocks
from kfjax._learning.gradient import Gradient
from kfjax._learning.group import Blueprint, Group, Parameter, Split, select
from kfjax._learning.m_step import m_step
from kfjax._learning.rule import Limits, Rule, Verdict
from kfjax._model import faults
from kfjax._model.lowering import states_of
from kfjax._model.model import StateSpaceModel
from kfjax._model.protocol import Model
from kfjax._model.shapes import Term, read_terms
from kfjax._model.starts import Stationary, start_blocks
from kfjax._model.terms import Numbers

# An accelerated cycle: two plain steps, then a leap along the curve through them.
_FIRST, _SECOND, _LEAP = range(3)
_CORRELATED = "fixed entries correlate its free blocks with the rest"
# A fall within this many rounding errors is no fall.
_ROUNDING_MARGIN = 100


class _Cycle(NamedTuple):
    stage: Array
    origin: Split
    fallback: Split
    longest: Array
    scale: Split


class _State(NamedTuple):
    trial: Split
    objective: Array  # of the last iterate
    gain: Array  # of the step from it
    cycle: _Cycle | None


def _why_no_step(parameter: Parameter, term: Term, stationary: np.ndarray) -> str | None:
    free = parameter.free
    if term.per_step:
        return "it varies in time"
    if parameter.constraint not in ((None,) if not term.is_cov else ("variance", "covariance")):
        return f"it has the constraint {parameter.constraint!r}"
    if parameter.constraint == "covariance" and not free_blocks(free):
        return "its free entries are not whole blocks"
    rows = parameter.free_rows(term.shape[0])
    if term.name.startswith(("transition", "control", "process")) and rows[stationary].any():
        return "the stationary start depends on it"
    return None


@dataclasses.dataclass(frozen=True)
class EM(Rule):
    """Fit by expectation-maximisation, whose steps never lower the log-likelihood.

    It learns any of A, B, b, Q, C, D, d, R and the initial law, in full, diagonal, scalar
    or masked form. What has no closed-form step is refused: use `Gradient` there. In a sum of
    components, variances take EM's steps, and the other parameters steps of ascent.

    Args:
        accelerate: Extrapolate along each pair of steps (SQUAREM, of Varadhan and
            Roland); a leap that would lower the likelihood is dropped.
        finish: Hand over to this `Gradient` once EM slows down.

    Example:
        >>> quick = kf.EM(accelerate=True)
        >>> precise = kf.EM(finish=kf.Gradient())
    """

    _: dataclasses.KW_ONLY
    accelerate: bool = False
    finish: Gradient | None = None

    default_steps = 2000

    def __post_init__(self) -> None:
        if self.finish is not None and not isinstance(self.finish, Gradient):
            raise TypeError(f"finish must be a kf.Gradient(); got {self.finish!r}.")

    def default_tol(self, dtype: np.dtype) -> float:
        return 1e-10 if dtype == jnp.float64 else 1e-7

    def check(self, model: Model, blueprint: Blueprint) -> None:
        advice = "Use method=kf.Gradient()."
        if not isinstance(source := model.source, StateSpaceModel):
            raise ValueError(f"EM has no M-step for a {type(source).__name__}. {advice}")
        if source.cross_cov is not None:
            raise ValueError(f"EM has no M-step for a model with cross_cov. {advice}")
        terms = read_terms(source)
        stationary = states_of(start_blocks(source.initial, blueprint.layout.states), Stationary)
        for parameter in blueprint.parameters:
            term = terms[parameter.name]
            reason = _why_no_step(parameter, term, stationary)
            if reason is None and not isinstance(term.value, jax.core.Tracer):
                correlated = np.all(_fixed_correlations(parameter, np.asarray(term.value)))
                reason = _CORRELATED if correlated else None
            if reason:
                raise ValueError(f"EM has no M-step for {parameter.name}: {reason}. {advice}")

    def faults(self, group: Group, start: Split) -> Array:
        fault = e_step.immovable(start, group)
        for parameter in group.blueprint.parameters:
            tied = _fixed_correlations(parameter, start.merged()[parameter.name])
            fault = jnp.where(tied, faults.code(parameter.name, faults.NO_EM_STEP), fault)
        return fault

    def init(self, group: Group, start: Split, may_move: Array, limits: Limits) -> _State:
        lowest = jnp.array(-jnp.inf, group.blueprint.layout.dtype)
        cycle = None
        if self.accelerate:
            scale = scales.guess(group, start)[1]
            cycle = _Cycle(jnp.int32(_FIRST), start, start, jnp.full_like(lowest, 4), scale)
        return _State(start, lowest, -lowest, cycle)

    @staticmethod
    def most_changed(old: Split, new: Split, group: Group) -> Array:
        """Which parameter a step changes most, relative to its size; one with NaN, first."""
        before, after, changes = old.merged(), new.merged(), []
        for p in group.blueprint.parameters:
            a, b = before[p.name], after[p.name]
            a, b = (
                jnp.diagonal(x, 0, -2, -1) if p.constraint == "covariance" else x for x in (a, b)
            )
            change = jnp.where(a == b, 0, jnp.abs(a - b) / (jnp.abs(a) + jnp.abs(b)))
            changes.append(jnp.nan_to_num(change, nan=2).max())
        return jnp.stack(changes).argmax().astype(jnp.int32)

    def request(self, state: _State, group: Group) -> Split:
        return state.trial

    def evaluate(self, request: Split, group: Group) -> Split:
        return Split(e_step.e_step(request, group), {})

    def advance(
        self, state: _State, found: Split, group: Group, limits: Limits
    ) -> tuple[_State, Verdict]:
        objective = group.total(found.own["log_likelihood"])
        values, gain = state.trial, jnp.zeros_like(objective)
        new: dict[str, Array] = {}
        for regression in e_step.regressions(group.terms(values), set(values.merged())):
            changed, more = m_step(regression, found.own[regression.noise], values, group)
            new, gain = new | changed, gain + more

        # The gain comes from the gradient, as a difference of likelihoods drowns in rounding.
        # Gains shrink geometrically, so about gain / (1 - rate) is still to come.
        rate = gain / jnp.where(state.gain > 0, state.gain, jnp.inf)
        small = limits.observations * jnp.maximum(limits.tol * (1 - rate), epsilon(gain) ** 1.5)
        finite = jnp.isfinite(objective)
        fell = objective < state.objective - _ROUNDING_MARGIN * limits.noise(objective)
        converged = finite & ~fell & (jnp.abs(gain) <= small)
        culprit = self.most_changed(values, values.like(new), group)
        verdict = Verdict(values, objective, finite, converged, ~finite | fell, culprit=culprit)
        following = _State(values.like(new), objective, gain, None)
        if state.cycle is None:
            return following, verdict
        return _accelerated(state, following, verdict, group)


def _fixed_correlations(parameter: Parameter, value: Numbers) -> Numbers | bool:
    """Whether a masked covariance has fixed, non-zero entries in a row that it learns."""
    if parameter.constraint != "covariance":
        return False
    free = parameter.free
    beside = np.broadcast_to(~free & free.any(1, keepdims=True), value.shape)
    return ((value != 0) & beside).any((-2, -1))


def _accelerated(
    state: _State, plain: _State, verdict: Verdict, group: Group
) -> tuple[_State, Verdict]:
    """Turn a plain step into one stage of a SQUAREM cycle."""
    assert state.cycle is not None
    cycle: _Cycle = state.cycle
    first = jax.tree.map(jnp.subtract, state.trial, cycle.origin)
    bend = jax.tree.map(lambda c, b, r: c - b - r, plain.trial, state.trial, first)

    def squared_length(change: Split) -> Array:
        summed = jnp.zeros_like(plain.objective)
        for parameter in group.blueprint.parameters:
            scale = cycle.scale.merged()[parameter.name]
            if parameter.constraint == "covariance":
                scale = jnp.sqrt(scale)[..., :, None] * jnp.sqrt(scale)[..., None, :]
            squares = (change.merged()[parameter.name] / scale) ** 2
            summed += (squares if parameter.shared else group.only_usable(squares)).sum()
        return summed

    curve = squared_length(bend)
    length = jnp.sqrt(squared_length(first) / jnp.where(curve > 0, curve, jnp.inf))
    length = jnp.clip(length, 1, cycle.longest)
    leap = jax.tree.map(
        lambda a, r, v: a + 2 * length * r + length**2 * v, cycle.origin, first, bend
    )

    is_second, is_leap = cycle.stage == _SECOND, cycle.stage == _LEAP
    dropped = is_leap & ~(verdict.accepted & (plain.objective >= state.objective))
    longest = jnp.where(is_second & (length == cycle.longest), 4 * cycle.longest, cycle.longest)
    longest = jnp.where(dropped, jnp.maximum(cycle.longest / 16, 2), longest)
    following = select(
        dropped,
        state._replace(trial=cycle.fallback, cycle=None),
        plain._replace(trial=select(is_second, leap, plain.trial)),
    )
    cycle = _Cycle((cycle.stage + 1) % 3, state.trial, plain.trial, longest, cycle.scale)
    # Only two plain steps in a row show the rate at which gains shrink.
    return following._replace(cycle=cycle), verdict._replace(
        accepted=verdict.accepted & ~dropped,
        converged=verdict.converged & is_second,
        stalled=verdict.stalled & ~is_leap,
    )
