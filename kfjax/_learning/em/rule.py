"""Expectation-maximisation, plain or accelerated."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._algebra.rounding import epsilon
from kfjax._batch.routes import either
from kfjax._learning.em import e_step, squarem
from kfjax._learning.em.m_step import m_step
from kfjax._learning.gradient import Gradient
from kfjax._learning.optimiser.groupwise import Scalars, Vectors, computed_where, filled, select
from kfjax._learning.optimiser.rule import Evaluation, Limits, Rule, Verdict
from kfjax._learning.parameters import scales
from kfjax._learning.parameters.coordinates import entry_scales, free_blocks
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

_CORRELATED = "fixed entries correlate its free blocks with the rest"
# A fall within this many rounding errors is no fall.
_ROUNDING_MARGIN = 100


class _State(NamedTuple):
    trial: Vectors
    objective: Scalars  # of the last iterate
    gain: Scalars  # of the step from it
    stepped: Vectors | None = None  # where that step ends, if the trial may be a leap
    cycle: squarem.Cycle | None = None


def has_converged(gain: Scalars, previous: Scalars, limits: Limits) -> Scalars:
    """Judging by the gains of two plain steps in a row.

    They come from the gradient, since a difference of likelihoods drowns in rounding.
    """
    xp = namespace(gain)
    # Gains shrink geometrically, so about gain / (1 - rate) is still to come.
    rate = gain / xp.where(previous > 0, previous, np.inf)
    small = xp.maximum(limits.tol * (1 - rate), epsilon(gain) ** 1.5)
    return abs(gain) <= small * limits.observations


class EntryKinds(NamedTuple):
    """By entry of the parameters."""

    owners: np.ndarray  # the index of its parameter
    is_watched: np.ndarray  # all but those off a covariance's diagonal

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
        advice, source = "Use method=kf.Gradient().", model.source
        if blueprint.is_module and blueprint.traits.dynamics:
            source = model.describe().terms
        if not isinstance(source, StateSpaceModel):
            raise ValueError(f"EM has no M-step for a {type(source).__name__}. {advice}")
        if source.cross_cov is not None:
            raise ValueError(f"EM has no M-step for a model with cross_cov. {advice}")
        terms = read_terms(source)
        stationary = states_of(start_blocks(source.initial, blueprint.layout.states), Stationary)
        for name, parameter in blueprint.learned_terms.items():
            term = terms[name]
            reason = _why_no_step(parameter, term, stationary)
            if reason is None and not isinstance(term.value, jax.core.Tracer):
                correlated = np.all(_fixed_correlations(parameter, np.asarray(term.value)))
                reason = _CORRELATED if correlated else None
            if reason:
                raise ValueError(f"EM has no M-step for {parameter.name}: {reason}. {advice}")

    def faults(self, group: Group, start: Split) -> Array:
        fault = e_step.immovable(start, group)
        for name, parameter in group.blueprint.learned_terms.items():
            tied = _fixed_correlations(parameter, start.merged()[parameter.name])
            fault = jnp.where(tied, faults.code(name, faults.NO_EM_STEP), fault)
        return fault

    def moved_start(self, group: Group, start: Split) -> Split:
        """From loadings of zero the steps would never leave, so it takes the data's start."""
        if not group.blueprint.traits.dynamics:
            return start
        return either(scales.loadings_of(group, start).any(), start, scales.guess(group, start)[0])

    def prepare(self, group: Group, start: Split, observations: Array) -> tuple[PyTree, PyTree]:
        if not self.accelerate:
            return None, None
        # SQUAREM measures each entry in units of its scale.
        scale, per_scale = scales.guess(group, start)[1].merged(), {}
        for p in group.blueprint.parameters:
            x = scale[p.name]
            x = entry_scales(x) if p.constraint == "covariance" else x
            per_scale[p.name] = 1 / x if p.shared else group.only_usable(1 / x)
        return None, Flattening.of(group).flatten(start.like(per_scale))

    def request(self, group: Group, context: PyTree, trial: PyTree) -> Split:
        return Flattening.of(group).unflatten(trial)

    def evaluate(self, request: Split, group: Group) -> Split:
        return e_step.e_step(request, group)

    def read(self, group: Group, context: PyTree, trial: PyTree, found: Split) -> Evaluation:
        each, values = found.own["log_likelihood"], Flattening.of(group).unflatten(trial)
        gain = zero = jnp.zeros((), each.dtype)
        new: dict[str, Array] = {}
        for regression in e_step.regressions(
            group.terms(values), set(group.blueprint.learned_terms)
        ):
            statistics = e_step.statistics_in(found, regression, values, group)
            changed, more = m_step(regression, statistics, values, group)
            new, gain = new | changed, gain + more
        stepped = Flattening.of(group).flatten(values.like(new))
        return Evaluation(trial, group.total(each), each, zero, (stepped, gain))

    def kinds(self, blueprint: Blueprint, size: int) -> PyTree:
        return EntryKinds.of(Flattening(blueprint.parameters, size))

    def init(self, setup: PyTree, start: Vectors, may_move: Scalars, limits: Limits) -> PyTree:
        state = _State(start, filled(start, -np.inf), filled(start, np.inf))
        return (
            state._replace(stepped=start, cycle=squarem.begin(setup)) if self.accelerate else state
        )

    def trial(self, state: PyTree) -> PyTree:
        return state.trial

    def advance(
        self, state: PyTree, found: Evaluation, limits: Limits, kinds: PyTree
    ) -> tuple[PyTree, Verdict]:
        xp, objective, (stepped, gain) = namespace(found.values), found.objective, found.details
        finite = xp.isfinite(objective)
        fell = objective < state.objective - _ROUNDING_MARGIN * limits.noise(objective)
        stalled = ~finite | fell
        converged = ~stalled & has_converged(gain, state.gain, limits)
        culprit = kinds.most_changed(stalled, state.trial, stepped)
        verdict = Verdict(finite, converged, stalled, culprit, finite & False)
        following = _State(stepped, objective, gain)
        return _accelerated(state, following, verdict) if self.accelerate else (following, verdict)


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
    is_second, is_leap = state.cycle.is_second, state.cycle.is_leap
    dropped = is_leap & ~(verdict.accepted & (plain.objective >= state.objective))
    cycle, leap = squarem.advance(state.cycle, plain.trial - state.trial, dropped)
    kept = _State(state.stepped, state.objective, state.gain)
    stepped, objective, gain, *_ = select(dropped, kept, plain)
    # Only two plain steps in a row show the rate at which gains shrink.
    return _State(stepped + leap, objective, gain, stepped, cycle), verdict._replace(
        accepted=verdict.accepted & ~dropped,
        converged=verdict.converged & is_second,
        stalled=verdict.stalled & ~is_leap,
    )
