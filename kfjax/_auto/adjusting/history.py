"""The series that are adjusted, their seasons, and their regressors' rough effects."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._auto.cycles import LEAST_CYCLES, Cells, Season
from kfjax._auto.running import Series, ratio
from kfjax._auto.seasons import Seasons
from kfjax._calendar.frequency import Ints


class Method(NamedTuple):
    """What is the same for all the series of a table."""

    seasons: Seasons
    each: list[Season]
    transforms: Sequence[Callable[[np.ndarray], np.ndarray]]
    may_count: bool  # whether the first of those leaves the data as they are

    def by_season(self, x: np.ndarray) -> list[np.ndarray]:
        """Each season's phases on the last axis, and then whatever follows those."""
        return np.split(x, np.cumsum([season.phases for season in self.each], dtype=int), -1)


class History(NamedTuple):
    """Series of one length. All but `y` go on over any steps to forecast."""

    y: Series  # for each unit of exposure
    exposure: Series
    steps: Series  # see `steps_at`
    x: Float[np.ndarray, "series steps regressors"]

    @property
    def length(self) -> int:
        """The steps of the past."""
        return self.y.shape[1]

    def only(self, chosen: np.ndarray) -> "History":
        """Some of the series."""
        return History(*(x[chosen] for x in self))


def cells_of(history: History, method: Method, calendars: Ints) -> list[Cells]:
    """For each season, the cycle and the phase of every step."""
    return [x.cells(history.steps, own) for x, own in zip(method.each, calendars.T, strict=True)]


def usable_seasons(history: History, method: Method) -> list[Season]:
    """Those of which the history has enough cycles."""
    return [x for x in method.each if history.length >= max(LEAST_CYCLES * x.period, x.span + 2)]


def rough_effects(z: Series, history: History, method: Method) -> np.ndarray:
    """The regressors' coefficients, from changes that neither a level nor a short season has."""
    both = np.concatenate([history.x[:, : history.length], z[..., None]], -1)
    if both.shape[-1] == 1:
        return np.zeros((len(z), 0))
    lag = round(min(method.seasons.periods, default=0))
    both = np.diff(both[:, lag:] - both[:, :-lag] if 0 < 3 * lag < history.length else both, axis=1)
    seen = ~np.isnan(both[..., -1:])
    x, y = np.split(np.where(seen, both, 0), [-1], -1)
    sizes = abs(x).max(1, keepdims=True, initial=0)
    x = ratio(x, sizes)
    inverse = np.linalg.pinv(x.swapaxes(1, 2) @ x, 1e-8, hermitian=True)
    beta = inverse @ (x.swapaxes(1, 2) @ y)
    noise = ratio(((y - x @ beta) ** 2).sum(1), seen.sum(1) - (sizes > 0).sum(2), np.inf)
    # Each is shrunk by its own error, which the differences about double.
    error = 2 * np.minimum(noise, 1e300) * np.diagonal(inverse, axis1=1, axis2=2)
    beta = beta[..., 0] * np.maximum(1 - ratio(error, beta[..., 0] ** 2, 1), 0)
    return ratio(beta, sizes[:, 0])


def explained_by(history: History, effects: np.ndarray) -> Series:
    """What regressors with these coefficients add to each step of the past."""
    return (history.x[:, : history.length] @ effects[..., None])[..., 0]
