"""The seasons and regressors of series of counts, which multiply the rate; and their forecasts."""

from typing import NamedTuple

import numpy as np

from kfjax._auto import counts, running
from kfjax._auto.adjusting import profiles
from kfjax._auto.adjusting.history import (
    History,
    Method,
    explained_by,
    rough_effects,
    usable_seasons,
)
from kfjax._auto.cycles import Cells
from kfjax._auto.running import Series, ratio

_LEAST_PEAK = 5.0  # the sum of its square roots, so that a few sales on one date make none
_LEAST_FACTOR = 0.02


class Rates(NamedTuple):
    """What multiplies the rate of each series."""

    factors: np.ndarray  # at the phases of all seasons
    effects: np.ndarray  # of the regressors, on its log


def counts_of(history: History, y: Series) -> Series:
    """From values for each unit of exposure."""
    return counts.without_returns(y * history.exposure[:, : history.length])


def _rate(root: np.ndarray) -> np.ndarray:
    """Within a few percent, that of a Poisson count whose square root has this mean."""
    return np.maximum(root, 0) * np.sqrt(root**2 + 1)


def _exposure(history: History, method: Method, cells: list[Cells], factors: np.ndarray) -> Series:
    return np.prod([history.exposure, *map(Cells.spread, cells, method.by_season(factors))], 0)


def learn_rates(history: History, method: Method, cells: list[Cells], y: Series) -> Rates:
    """Profiles are of the square roots, whose noise at a peak is no more than elsewhere."""
    values = counts_of(history, y)
    roots = np.sqrt(y.clip(0) * running.mean(history.exposure) / counts.lumps(values))
    rest = roots - explained_by(history, rough_effects(roots, history, method))
    found = [np.ones((len(y), season.phases)) for season in method.each]
    for i, season in enumerate(usable_seasons(history, method)):
        profile = profiles.fit_profile(rest, cells[i], season, method.seasons, _LEAST_PEAK).effects
        rest = rest - cells[i].spread(profile)
        level = running.mean(profiles.latest_cycles(roots, season, method.seasons))
        found[i] = np.maximum(ratio(_rate(level + profile), _rate(level), 1), _LEAST_FACTOR)
    factors = np.hstack([y[:, :0], *found])
    exposure = _exposure(history, method, cells, factors)
    return Rates(factors, counts.fit_effects(values, exposure, history.x))


def forecast_rates(
    history: History, method: Method, cells: list[Cells], rates: Rates, y: Series
) -> tuple[counts.Counts, np.ndarray]:
    """The laws of the steps ahead, and the lumps that they count."""
    values = np.where(running.is_recent(y, method.seasons.recent), counts_of(history, y), np.nan)
    exposure = _exposure(history, method, cells, rates.factors)
    exposure *= counts.factors(history.x, rates.effects)
    first, lumps = (~np.isnan(values)).any(0).argmax(), counts.lumps(values)
    return counts.forecast_counts(values[:, first:] / lumps, exposure[:, first:]), lumps
