"""Seasonal patterns and cycles."""

import dataclasses
import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from kfjax._algebra.transitions import Pattern
from kfjax._kernels.shortcuts.reduced_form import Shock
from kfjax._model.builders import replaced_model
from kfjax._model.hooks import Data, Guesses
from kfjax._model.model import StateSpaceModel
from kfjax._model.starts import Diffuse, Stationary
from kfjax._model.terms import Diagonal, Free, Stored
from kfjax._verbs.arguments import concrete, positive_count
from kfjax.components._component import Component, as_pattern, codes_of, model_of
from kfjax.components._parameters import (
    ParameterLike,
    array_field,
    optional,
    parameter,
    static_field,
    variance_parameter,
)
from kfjax.components._reduction import Differenced
from kfjax.components._starts import moments

# How many periods are tried for a cycle's start.
_TRIAL_PERIODS = 64


def _rotation(angle: Any) -> Array:
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([[cos, sin], [-sin, cos]])


def _waves(like: Array, period: float, harmonics: int) -> Array:
    """The cosines, then the sines, at each step of `like`."""
    # Without the barrier, XLA would work them all out while it compiles.
    steps = lax.optimization_barrier(jnp.arange(len(like), dtype=like.dtype))
    turns = jnp.outer(steps % period / period, jnp.arange(1, harmonics + 1, dtype=like.dtype))
    return jnp.hstack([jnp.cos(2 * math.pi * turns), jnp.sin(2 * math.pi * turns)])


class Seasonal(Component):
    """A seasonal pattern that drifts, with a diffuse start.

    By default it is in dummy form, with `period - 1` states: any `period` effects in a row
    sum to N(0, variance). With `harmonics` it is a sum of sinusoids whose two coefficients
    each drift with that variance. Add several for several periods.

    Args:
        period: Steps in one season. With `harmonics` it need not be whole.
        variance: Zero gives a fixed pattern.
        harmonics: How many sinusoids, at most `period / 2`.
        name: The component's name in results.

    Example:
        >>> from kfjax.components import Seasonal
        >>> daily = Seasonal(7, name="week") + Seasonal(365.25, harmonics=3, name="year")
    """

    variance: Stored = array_field(0)
    period: float = static_field()
    harmonics: int | None = static_field()
    name: str = static_field()
    _removal_order = -1
    _per_step_fields = ()

    def __init__(
        self,
        period: float,
        variance: ParameterLike = None,
        *,
        harmonics: int | None = None,
        name: str = "seasonal",
    ):
        if not isinstance(period, numbers.Real) or not 2 <= float(period) < math.inf:
            raise ValueError(f"Seasonal's period must be a number, at least 2; got {period!r}.")
        self.period = int(period) if period == int(period) else float(period)
        if harmonics is None and not isinstance(self.period, int):
            raise ValueError(
                f"A period of {period} is not whole, so it needs the trigonometric form: write "
                f"Seasonal({period}, harmonics=k)."
            )
        self.harmonics = None if harmonics is None else positive_count(harmonics, "harmonics")
        if self.harmonics is not None and 2 * self.harmonics > self.period:
            raise ValueError(
                f"A period of {period} has at most {int(period // 2)} harmonics; got {harmonics}."
            )
        self.variance = variance_parameter(variance, "Seasonal's variance")
        self.name = name

    @property
    def _state_count(self) -> int:
        if self.harmonics is None:
            return int(self.period) - 1
        # At two steps a cycle the sine is always zero, and its state could never be seen.
        return 2 * self.harmonics - (2 * self.harmonics == self.period)

    def _transition(self) -> np.ndarray:
        size = self._state_count
        if self.harmonics is None:
            return np.vstack([-np.ones(size), np.eye(size)[:-1]])
        whole = np.zeros((2 * self.harmonics,) * 2)
        for j in range(self.harmonics):
            angle = 2 * np.pi * (j + 1) / self.period
            # A quarter turn must give a true zero, or the diffuse start would see its residue.
            cos = 0.0 if 4 * (j + 1) == self.period else np.cos(angle)
            own = slice(2 * j, 2 * j + 2)
            whole[own, own] = [[cos, np.sin(angle)], [-np.sin(angle), cos]]
        return whole[:size, :size]

    def build(self) -> StateSpaceModel:
        index = np.arange(self._state_count)
        dummy = self.harmonics is None
        noise = Diagonal(jnp.where(index == 0, self.variance, 0)) if dummy else self.variance
        return model_of(
            self,
            transition=self._transition(),
            process_cov=noise,
            observation=index == 0 if dummy else index % 2 == 0,
            initial=Diffuse(),
        )

    @property
    def transition_pattern(self) -> Pattern:
        return as_pattern(codes_of(self._transition()))

    @property
    def _differenced(self) -> Differenced | None:
        # Close harmonics would lose all their digits in autocovariances.
        is_dummy = self.harmonics is None
        return Differenced((1.0,) * int(self.period), (Shock((1.0,)),)) if is_dummy else None

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        return steps * (1 if self.harmonics is None else self._state_count)

    def _unexplained(self, y: Data) -> Data:
        changes = moments.difference(y[:, 0])
        if self.harmonics is None:
            period = int(self.period)
            table = jnp.pad(changes, (0, -len(y) % period), constant_values=jnp.nan)
            steps = moments.mean(table.reshape(-1, period))
            pattern = jnp.resize(jnp.cumsum(steps - steps.mean()), (len(y),))
        else:
            x = _waves(changes, self.period, self.harmonics)[:, : self._state_count]
            pattern = moments.product(x, moments.least_squares(moments.difference(x), changes))
        seen = (~jnp.isnan(changes)).sum()
        # With under two seasons of data the pattern would take the noise with it.
        return jnp.where(seen >= 2 * self._state_count, y - pattern[:, None], y)

    def starting_values(self, y: Data) -> Guesses:
        size = moments.step_variance(self._unexplained(y))[0] / 50
        size = size if self.harmonics is None else size / self._state_count**2
        return {"variance": (size, size)}


class Cycle(Component):
    """A stochastic cycle: two states that turn by 2 pi / period and get noise.

    The likelihood often has several peaks in the period, so consider `kf.fit(..., starts=)`.

    Args:
        period: In steps.
        variance: Of each state's noise.
        damped: Let the cycle shrink at each step. It then starts from its stationary law,
            and otherwise diffuse.
        damping: The factor by which it shrinks, between 0 and 1; giving it implies `damped`.
        period_bounds: The range in which the period is learned.
        diffuse: Start a damped cycle diffuse, as statsmodels does. That likelihood grows
            without bound as the damping falls, and the faster for each leading NaN.
        name: The component's name in results.

    Example:
        >>> from kfjax.components import Cycle
        >>> business_cycle = Cycle(damped=True, period_bounds=(6, 48))
    """

    period: Stored = array_field(0)
    variance: Stored = array_field(0)
    damping: Stored = array_field(0)
    period_bounds: tuple[float, float] = static_field()
    diffuse: bool = static_field()
    name: str = static_field()
    _replaced: dataclasses.InitVar[object] = replaced_model()
    _state_count = 2
    _per_step_fields = ()

    def __init__(
        self,
        period: ParameterLike = None,
        variance: ParameterLike = None,
        *,
        damped: bool = False,
        damping: ParameterLike = None,
        period_bounds: tuple[float, float] = (2.0, 1000.0),
        diffuse: bool = False,
        name: str = "cycle",
        _replaced: "Cycle | None" = None,
    ):
        if _replaced is not None and isinstance(period, Free) and period is _replaced.period:
            period = _replaced._period_within(period_bounds)
        if isinstance(period, Free) and isinstance(period.constraint, tuple):
            period_bounds = period.constraint
        low, high = map(float, period_bounds)
        if not 0 < low < high < math.inf:
            raise ValueError(f"period_bounds must be finite, 0 < low < high; got {period_bounds}.")
        bounds = (low, high) if period is None or isinstance(period, Free) else (0.0, math.inf)
        self.period = parameter(period, "Cycle's period", math.sqrt(low * high), (), bounds)
        self.variance = variance_parameter(variance, "Cycle's variance")
        self.damping = optional(damped, damping, "Cycle's damping", 0.9, constraint=(0.0, 1.0))
        self.diffuse = bool(diffuse)
        self.period_bounds, self.name = (low, high), name

    def _period_within(self, bounds: tuple[float, float]) -> Free:
        """The learned period, rid of what it took from the old bounds if these are new."""
        period = self.period
        if tuple(bounds) == self.period_bounds:
            return period
        middle = np.asarray(math.sqrt(math.prod(self.period_bounds)), period.start.dtype)
        is_default = np.all(concrete(period.start) == middle)
        start = math.sqrt(abs(math.prod(bounds))) if is_default else period.start
        return Free(start, period.mask, period.shared)

    @property
    def _starts_diffuse(self) -> bool:
        return self.diffuse or self.damping is None

    def build(self) -> StateSpaceModel:
        turn = _rotation(2 * math.pi / self.period)
        return model_of(
            self,
            transition=turn if self.damping is None else self.damping * turn,
            process_cov=self.variance,
            observation=[1.0, 0.0],
            initial=Diffuse() if self._starts_diffuse else Stationary(),
        )

    @property
    def _damped_fields(self) -> dict[str, str]:  # type: ignore[override]
        return {} if self._starts_diffuse else {"variance": "damping"}

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        return 2 * (steps + (not self._starts_diffuse))

    def starting_values(self, y: Data) -> Guesses:
        # The peak of the spectrum of the changes, in which a trend does not drown the cycle.
        low, high = self.period_bounds
        rows = jnp.where(jnp.isnan(y[:, 0]), 0, jnp.arange(1, len(y) + 1)).max().astype(y.dtype)
        longest = jnp.clip(rows / 2, 2 * low, high)
        shares = jnp.arange(1, _TRIAL_PERIODS + 1, dtype=y.dtype) / (_TRIAL_PERIODS + 1)
        periods = low * (longest / low) ** shares
        lags = np.arange(1, max(min(len(y) // 2, 2 * math.ceil(high)), 2))
        window = jnp.maximum(1 - lags.astype(y.dtype) / jnp.minimum(rows // 2, 2 * longest), 0)
        changes = moments.centred(moments.difference(y[:, 0]))
        covs = moments.lagged_products(changes)[lags] * window
        waves = jnp.cos(2 * math.pi * lags.astype(y.dtype)[None] / periods[:, None])
        size = moments.step_variance(y)[0] / 4
        peak = periods[jnp.argmax(moments.product(waves, covs))]
        return {
            "period": (peak, jnp.sqrt(peak * (high - low)) * peak / rows),
            "variance": (size, size),
        }
