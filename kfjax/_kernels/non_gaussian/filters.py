"""Filters for counts and for Student's t. Each reading gives way to a normal one that matches it.

Both give the `Laws` of each step, with the signal for the outputs, and see no later data.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from kfjax._algebra import loops
from kfjax._algebra import products as la
from kfjax._algebra.products import Flags, Lanes, Vector
from kfjax._kernels import sweeps
from kfjax._kernels.filtering.forward import Laws, Totals, forward_pass, is_diffuse, outcome_of
from kfjax._kernels.filtering.state import State
from kfjax._kernels.filtering.stepper import Prediction, Step, Stepper
from kfjax._kernels.kernel import Answer, DirectKernel
from kfjax._kernels.non_gaussian.families import Family, StudentT
from kfjax._kernels.non_gaussian.mode import family_of, noise_at
from kfjax._kernels.system import Moments, Plan, System

_NEWTON_STEPS, _REWEIGHTINGS = 12, 8
_DISCORD = 3  # in scales of the noise
_OUTLIER = 6  # in scales of the prediction's error
_CLEAR_GAIN = 3  # in the log-density of one row


class _MatchingStepper(Stepper, abc.ABC):
    """Sets each step's data and noise from the prediction of its signal."""

    def __init__(self, system: System, plan: Plan, family: PyTreeDef):
        super().__init__(system, plan, running=True, exact=True)
        self.family = family

    @abc.abstractmethod
    def matched(self, family: Family, y: Vector, signal: Moments, known: Array) -> dict[str, Array]:
        """The terms to change. Where the signal is not `known`, it is given as what y suggests."""

    def predict(
        self, state: State, now: System, moves: Flags | None, active: Flags | None = None
    ) -> Prediction:
        ahead, family = (
            super().predict(state, now, moves, active),
            family_of(self.family, now.extras),
        )
        mean, cov = self.output_moments(ahead.state, now)
        assert cov is not None
        seen, variance = ~jnp.isnan(now.y), la.diagonal(cov)
        y, known = jnp.where(seen, now.y, 0), seen & jnp.isfinite(variance)
        signal = Moments(jnp.where(known, mean, family.rough(y)), jnp.where(known, variance, 0))
        terms = self.matched(family, y, signal, known)
        return ahead._replace(
            now=now.replace(**terms | {"y": jnp.where(seen, terms["y"], jnp.nan)})
        )

    def output_moments(self, state: State, now: System) -> Moments:
        """Those of the signal."""
        return super().output_moments(state, now.replace(observation_cov=0 * now.observation_cov))


class _CountStepper(_MatchingStepper):
    """Matches each count at its own filtered mode, or about its mean if the signal stays wide."""

    def matched(self, family: Family, y: Vector, signal: Moments, known: Array) -> dict[str, Array]:
        (mean, variance), rough = signal, family.rough(y)

        def lean(s: Array) -> Array:
            return family.lean(y, s, variance / (1 + variance * family.slopes(y, s)[1]))

        def improve(s: Array, _: None) -> tuple[Array, None]:
            (slope, weight), shift = family.slopes(y, s), lean(s)
            move = (variance * slope + shift - (s - mean)) / (1 + variance * weight)
            damping = 1 + jnp.abs(shift) * variance * weight / (1 + variance * weight)
            return s + jnp.clip(move / damping, -2, 2), None

        trust = variance * family.slopes(y, rough)[1]
        start = mean + trust / (1 + trust) * (rough - mean)
        point = loops.scan(improve, start, None, (y, signal, family), length=_NEWTON_STEPS)[0]
        slope, noise = family.slopes(y, point)[0], noise_at(family, y, point)
        data = point + jnp.where(known, slope * noise - lean(point), 0)
        return {"y": data, "observation_cov": noise}


@dataclasses.dataclass(frozen=True)
class CountFilter(DirectKernel):
    """A Laplace approximation at each step."""

    family: PyTreeDef

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper = _CountStepper(system, plan, self.family)
        done = forward_pass(stepper, lambda step: Laws.of(stepper, step))
        return done.results, done.outcome


class _RobustStepper(_MatchingStepper):
    """Matches the signal's mean and variance, and notes how well it foresaw each reading."""

    def predict(
        self, state: State, now: System, moves: Flags | None, active: Flags | None = None
    ) -> Prediction:
        """A wide prediction finds no outlier, so a row's readings are also held to each other."""
        ahead = super().predict(state, now, moves, active)
        if len(now.y) == 1:
            return ahead
        family, own = family_of(self.family, now.extras), ahead.now.observation_cov
        assert isinstance(family, StudentT)
        seen, largest = ~jnp.isnan(now.y), float(jnp.finfo(own.dtype).max) ** 0.4

        def reweigh(noise: Vector, _: None) -> tuple[Vector, None]:
            after = self.update(ahead.state, ahead.now.replace(observation_cov=noise), ahead.scale)
            closed = after.state._replace(cov=self.form.close(after.state.cov))
            error = jnp.where(seen, now.y, 0) - self.output_moments(closed, now).mean
            square = jnp.where(seen, error, 0).clip(-largest, largest) ** 2
            return jnp.maximum(
                own, (square - (_DISCORD * family.unit) ** 2) / (family.df + 1)
            ), None

        noise = loops.scan(reweigh, own, None, ahead, length=_REWEIGHTINGS)[0]
        return ahead._replace(now=ahead.now.replace(observation_cov=noise))

    def matched(self, family: Family, y: Vector, signal: Moments, known: Array) -> dict[str, Array]:
        assert isinstance(family, StudentT)
        (mean, variance), match = signal, family.match(y, *signal)
        return {
            "y": match.data,
            "observation_cov": jnp.where(known, match.noise, family.variance),
            "known": known,
            "log_density": match.log_density,
            "is_outlier": jnp.abs(y - mean) > _OUTLIER * jnp.sqrt(variance + family.unit**2),
            "distance": jnp.where(known, (y - mean) ** 2 / variance, 0),
        }


class _Rival(NamedTuple):
    """A second filter, which starts afresh after each reading that it finds to be an outlier."""

    state: State
    lead: Lanes  # in log-likelihood over the first, since then
    forgotten: Lanes  # the readings before then, for each state
    readings: Lanes  # all so far


def _contest(own: Step, other: Step, rival: _Rival, start: State) -> tuple[State, _Rival]:
    """The state to go on with, and the rival after one more row."""
    mine, theirs = own.now.extras, other.now.extras
    gains = theirs["log_density"] - mine["log_density"]
    gain = la.total(jnp.where(mine["known"] & theirs["known"], gains, 0))
    lead = jnp.maximum(rival.lead + gain, 0)
    # The lead must pay for calling all earlier readings outliers, or for a ramp from the old state
    # to the new. The best ramp takes half of the rows since, and so costs twice the distance.
    cost = jnp.fmin((rival.forgotten - 0.5) * gain, 2 * la.total(mine["distance"]))
    wins, restarts = (gain > _CLEAR_GAIN) & (lead > cost), theirs["is_outlier"].any(0)
    each = jnp.maximum(rival.readings / len(start.means), 1)
    return la.select(wins & ~restarts, other.filtered, own.filtered), _Rival(
        la.select(restarts, start, other.filtered),
        jnp.where(wins | restarts, 0, lead),
        jnp.where(restarts, each, rival.forgotten),
        rival.readings + la.total((~jnp.isnan(own.now.y)).astype(lead.dtype)),
    )


@dataclasses.dataclass(frozen=True)
class RobustFilter(DirectKernel):
    """An assumed-density filter, and a rival that takes over once it has clearly lost the data.

    After a bad first reading or a lasting step, one normal distribution would take all later
    readings for outliers. The exact filter keeps a second peak, which the rival stands for.
    """

    family: PyTreeDef

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper = _RobustStepper(system, plan, self.family)
        start, totals = stepper.start(), Totals.zero(system)

        def step(state: State, carry: tuple[_Rival, Flags], t: Array, now: System) -> tuple:
            rival, was_known = carry
            own = stepper.step(state, t, now)
            state, rival = _contest(own, stepper.step(rival.state, t, now), rival, start)
            laws = Laws.of(stepper, own._replace(filtered=state))
            return state, (rival, was_known | ~is_diffuse(stepper, state)), laws, None

        zero = totals.value
        first = _Rival(start, zero, zero, zero), zero > 0
        last, (_, was_known), laws, _ = sweeps.forward(step, start, first, stepper, collapse=False)
        return laws, outcome_of(stepper, last, totals)._replace(unidentified=~was_known)
