"""Expectation-maximisation, plain or accelerated."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._algebra.rounding import epsilon
from kfjax._learning.em import e_step
from kfjax._learning.em.m_step import m_step
from kfjax._learning.gradient import Gradient
from kfjax._learning.optimiser.groupwise import Scalars, Vectors, computed_where, filled, select
from kfjax._learning.optimiser.rule import Evaluation, Limits, Rule, Verdict
from kfjax._learning.parameters import scales
from kfjax._learning.parameters.coordinates import free_blocks
from kfjax._learning.parameters.flattening import Flattening
from kfjax._learning.parameters.group import Blueprint, Group, Parameter, Split
from kfjax._model import faults
from kfjax._model.lowering import states_of
from kfjax._model.model import StateSpaceModel
from kfjax._model.protocol import Model
from kfjax._model.shapes import Term, read_terms
from kfjax._model.starts import Stationary, start_blocks
from kfjax._model.terms import Numbers
from kfjax._programs.namespace import namespace

# An accelerated cycle: two plain steps, then a leap along the curve through them.
_FIRST, _SECOND, _LEAP = range(3)
_CORRELATED = "fixed entries correlate its free blocks with the rest"
# A fall within this many rounding errors is no fall.
_ROUNDING_MARGIN = 100


class _Cycle(NamedTuple):
    stage: Scalars
    origin: Vectors
    fallback: Vectors
    longest: Scalars
    per_scale: Vectors  # zero for a series that does not count


class _State(NamedTuple):
    trial: Vectors
    objective: Scalars  # of the last iterate
    gain: Scalars  # of the step from it
    cycle: _Cycle | None


class EntryKinds(NamedTuple):
    """By entry of the parameters."""

    owners: np.ndarray
    is_watched: np.ndarray  # for change: all but a covariance's off its diagonal

    @classmethod
    def of(cls, flattening: Flattening) -> "EntryKinds":
        """For parameters that are flattened so."""

        def is_watched(p: Parameter) -> np.ndarray | bool:
            return np.eye(p.shape[-1], dtype=bool) if p.constraint == "covariance" else True

        return cls(
            flattening.per_entry(flattening.parameters.index).astype(np.int32),
            flattening.per_entry(is_watched),
        )

    def most_changed(self, stops: Scalars, old: Vectors, new: Vectors) -> Scalars:
        """Which parameter a step changes most, relative to its size; one with NaN, first."""
        xp = namespace(old)

        def found() -> Scalars:
            change = xp.where(old == new, 0, abs(old - new) / (abs(old) + abs(new)))
            change = xp.where(self.is_watched[:, None], xp.where(xp.isnan(change), 2, change), -1)
            return xp.asarray(self.owners)[change.argmax(0)]

        return computed_where(stops, found, filled(old, -1, np.int32))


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

    def prepare(self, group: Group, start: Split, observations: Array) -> tuple[PyTree, PyTree]:
        if not self.accelerate:
            return None, None
        scale, per_scale = scales.guess(group, start)[1].merged(), {}
        for p in group.blueprint.parameters:
            x = scale[p.name]
            if p.constraint == "covariance":
                x = jnp.sqrt(x)[..., :, None] * jnp.sqrt(x)[..., None, :]
            per_scale[p.name] = 1 / x if p.shared else group.only_usable(1 / x)
        return None, Flattening.of(group).flatten(start.like(per_scale))

    def request(self, group: Group, context: PyTree, trial: PyTree) -> Split:
        return Flattening.of(group).unflatten(trial)

    def evaluate(self, request: Split, group: Group) -> Split:
        return Split(e_step.e_step(request, group), {})

    def read(self, group: Group, context: PyTree, trial: PyTree, found: Split) -> Evaluation:
        each, values = found.own["log_likelihood"], Flattening.of(group).unflatten(trial)
        gain = zero = jnp.zeros((), each.dtype)
        new: dict[str, Array] = {}
        for regression in e_step.regressions(group.terms(values), set(values.merged())):
            changed, more = m_step(regression, found.own[regression.noise], values, group)
            new, gain = new | changed, gain + more
        stepped = Flattening.of(group).flatten(values.like(new))
        return Evaluation(trial, group.total(each), each, zero, (stepped, gain))

    def kinds(self, blueprint: Blueprint, size: int) -> PyTree:
        return EntryKinds.of(Flattening(blueprint.parameters, size))

    def init(self, setup: PyTree, start: Vectors, may_move: Scalars, limits: Limits) -> PyTree:
        cycle = None
        if self.accelerate:
            cycle = _Cycle(filled(start, _FIRST, np.int32), start, start, filled(start, 4), setup)
        return _State(start, filled(start, -np.inf), filled(start, np.inf), cycle)

    def trial(self, state: PyTree) -> PyTree:
        return state.trial

    def advance(
        self, state: PyTree, found: Evaluation, limits: Limits, kinds: PyTree
    ) -> tuple[PyTree, Verdict]:
        xp, objective, (stepped, gain) = namespace(found.values), found.objective, found.details
        # The gain comes from the gradient, as a difference of likelihoods drowns in rounding.
        # Gains shrink geometrically, so about gain / (1 - rate) is still to come.
        rate = gain / xp.where(state.gain > 0, state.gain, np.inf)
        small = limits.observations * xp.maximum(limits.tol * (1 - rate), epsilon(gain) ** 1.5)
        finite = xp.isfinite(objective)
        fell = objective < state.objective - _ROUNDING_MARGIN * limits.noise(objective)
        converged, stalled = finite & ~fell & (abs(gain) <= small), ~finite | fell
        culprit = kinds.most_changed(stalled, state.trial, stepped)
        verdict = Verdict(finite, converged, stalled, culprit, finite & False)
        following = _State(stepped, objective, gain, None)
        if state.cycle is None:
            return following, verdict
        return _accelerated(state, following, verdict)


def _fixed_correlations(parameter: Parameter, value: Numbers) -> Numbers | bool:
    """Whether a masked covariance has fixed, non-zero entries in a row that it learns."""
    if parameter.constraint != "covariance":
        return False
    free = parameter.free
    beside = np.broadcast_to(~free & free.any(1, keepdims=True), value.shape)
    return ((value != 0) & beside).any((-2, -1))


def _accelerated(state: _State, plain: _State, verdict: Verdict) -> tuple[_State, Verdict]:
    """Turn a plain step into one stage of a SQUAREM cycle."""
    assert state.cycle is not None
    xp, cycle = namespace(state.trial), state.cycle
    first = state.trial - cycle.origin
    bend = plain.trial - state.trial - first

    def squared_length(change: Vectors) -> Scalars:
        return xp.where(cycle.per_scale > 0, (change * cycle.per_scale) ** 2, 0).sum(0)

    curve = squared_length(bend)
    length = xp.sqrt(squared_length(first) / xp.where(curve > 0, curve, np.inf))
    length = xp.minimum(xp.maximum(length, 1), cycle.longest)
    leap = cycle.origin + 2 * length[None] * first + length[None] ** 2 * bend

    is_second, is_leap = cycle.stage == _SECOND, cycle.stage == _LEAP
    dropped = is_leap & ~(verdict.accepted & (plain.objective >= state.objective))
    longest = xp.where(is_second & (length == cycle.longest), 4 * cycle.longest, cycle.longest)
    longest = xp.where(dropped, xp.maximum(cycle.longest / 16, 2), longest)
    following = select(
        dropped,
        state._replace(trial=cycle.fallback, cycle=None),
        plain._replace(trial=select(is_second, leap, plain.trial)),
    )
    cycle = _Cycle((cycle.stage + 1) % 3, state.trial, plain.trial, longest, cycle.per_scale)
    # Only two plain steps in a row show the rate at which gains shrink.
    return following._replace(cycle=cycle), verdict._replace(
        accepted=verdict.accepted & ~dropped,
        converged=verdict.converged & is_second,
        stalled=verdict.stalled & ~is_leap,
    )
