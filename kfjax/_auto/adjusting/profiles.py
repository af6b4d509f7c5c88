"""Seasonal profiles: the mean of each phase, kept only as far as the cycles agree on it.

The data are detrended and laid out as cycles. Each harmonic of the phases' means is then shrunk
by the Wiener gain, 1 - noise / power, with the noise that the cycles' differences show. So a weak
season is smooth, a strong one has all its detail, and none costs more than a pass over the data.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._auto import running
from kfjax._auto.cycles import LEAST_CYCLES, Cells, Season
from kfjax._auto.running import Series, ratio
from kfjax._auto.seasons import Seasons
from kfjax._calendar.frequency import Ints

_Cube = Float[np.ndarray, "series cycles phases"]
_Profile = Float[np.ndarray, "series phases"]
_CYCLES, _CYCLES_WITH_AN_ECHO = 12, 40  # unless the recent values span more
_TAPER = 1 / 12  # of a cycle
_TIE = 3.0  # between calendars, in standard errors of the sum of squares
_HELD, _FARTHEST = 1.5, 4.0  # over the 80% quantile of the distances, and over their median
_PEAK, _PEAK_WIDTH = 4.0, 9  # in standard errors, and in phases


def _has_repeats(cube: _Cube) -> np.ndarray:
    """Which series have seen their phases often enough to tell a season from what happened once."""
    cycles = (~np.isnan(cube)).sum(1)
    seen = (cycles > 0).sum(1, keepdims=True)
    return cycles.sum(1, keepdims=True) > np.maximum(LEAST_CYCLES * seen - 2, seen)


def best_calendar(detrended: Series, steps: Series, season: Season) -> Ints:
    """For each series, the one whose phases differ least from cycle to cycle.

    A few years often suit several. Days then keep their dates. Weeks keep their numbers, if that
    suits; or else they take the middle of the days on which their year may begin.
    """
    count, errors = len(detrended), []
    if len(season.calendars) == 1:
        return np.zeros(count, int)
    for calendar in range(len(season.calendars)):
        cells = season.cells(steps, np.full(count, calendar))
        usual = running.mean(cells.means(detrended), 1)[:, 0]
        errors.append(np.nansum(np.diff(detrended - cells.spread(usual)) ** 2, 1))
    chance = _TIE / np.sqrt(np.maximum((~np.isnan(detrended)).sum(1), 1))
    suits = np.array(errors) <= (1 + chance) * np.min(errors, 0)
    dated = suits[:-1] * (1 + sum(np.roll(suits[:-1], x, 0) / abs(x) for x in (-2, -1, 1, 2)))
    is_even = suits[-1] if season.days > 1 else ~suits[:-1].any(0)
    return np.where(is_even, len(suits) - 1, dated.argmax(0))


def robustly_detrended(z: Series, season: Season) -> Series:
    """Values far from the running median are held in, or they would move a whole cycle's trend."""
    filled = running.interpolated(z)
    middle = running.running_median(filled, min(2 * season.span, z.shape[1]) | 1)
    reach = _HELD * running.quantile(abs(z - middle), 0.8)
    held = np.clip(z, middle - reach, middle + reach)
    return running.without_trend(held, season.span) + z - held


def median_profile(detrended: Series, cells: Cells, season: Season) -> _Profile:
    """One that no single cycle can move. Of two middle values it takes the nearer to zero."""
    cube = cells.means(detrended)
    cycles = (~np.isnan(cube)).sum(1, keepdims=True)
    found = running.quantile(np.concatenate([cube, np.where(cycles % 2, np.nan, 0)], 1), 0.5, 1)
    found = found[:, 0]
    if detrended.shape[1] >= 2 * season.period > 4 * _PEAK_WIDTH:
        # Gaps and weekends leave some phases with one value, so those follow their neighbours.
        filled = running.interpolated(np.where(cycles[:, 0] > 0, found, np.nan))
        found = np.where(cycles[:, 0] > 1, found, running.running_median(filled, 5, "wrap"))
    return _has_repeats(cube) * found


def _held_in(cube: _Cube) -> _Cube:
    """With no value far from its phase's median, as those around a change of level are."""
    middle = running.quantile(cube, 0.5, 1)
    away = np.where(cube == middle, np.nan, abs(cube - middle)).reshape(len(cube), -1)
    reach = _FARTHEST * running.quantile(away, 0.5)[..., None]
    return np.clip(cube, middle - reach, middle + reach)


def _peaks(means: _Profile, errors: _Cube, least: float) -> _Profile:
    """What stands out of its neighbours in every cycle. Shrinking harmonics would blunt it."""
    if means.shape[1] < 2 * _PEAK_WIDTH:
        return np.zeros_like(means)
    sharp = means - running.running_median(means, _PEAK_WIDTH, "wrap")
    cycles = (~np.isnan(errors)).sum(1)
    rough = errors - (np.roll(errors, 1, 2) + np.roll(errors, -1, 2)) / 2
    own = ratio(np.nansum(np.where(np.isnan(rough), errors, rough) ** 2, 1), cycles - 1, np.nan)
    usual = running.mean(own) / 1.5  # the variance of `rough`, over that of white noise
    is_peak = (cycles * sharp**2 > np.maximum(_PEAK**2 * usual, 2 * own)) & (cycles > 1)
    is_peak &= abs(sharp) > _PEAK * running.quantile(abs(sharp), 0.8) / 1.28
    return np.where(is_peak & (cycles * abs(sharp) >= least), sharp, 0)


def _octave_means(x: np.ndarray, least_reach: int) -> tuple[np.ndarray, Ints]:
    """For each harmonic from the first, the mean over the octave around it, and its size."""
    k = np.arange(1, x.shape[1] + 1)
    low = np.maximum((k / 2**0.5).astype(int), 1)
    high = np.minimum((k * 2**0.5).astype(int) + least_reach, len(k))
    # From the highest down, since the first harmonics may be vastly larger than the rest.
    total = np.pad(np.cumsum(x[:, ::-1], 1)[:, ::-1], ((0, 0), (0, 1)))
    return (total[:, low - 1] - total[:, high]) / (high + 1 - low), high + 1 - low


def _gains(power: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The share of each harmonic to keep. The margin drops most of what is only noise."""
    noise = (noise + _octave_means(noise, 0)[0]) / 2 + 1e-12 * power.mean(1, keepdims=True)
    excess, size = _octave_means(ratio(power, noise), 1)
    return np.maximum(1 - ratio(1 + size**-0.5, excess, 1), 0)


class Profile(NamedTuple):
    """A season's effects."""

    effects: _Profile
    leverage: Float[np.ndarray, " series"]  # the mean weight of a value in its own fitted effect


def latest_cycles(z: Series, season: Season, seasons: Seasons) -> Series:
    """With gaps for the values that are too old to show the season as it is now."""
    # An echo follows a short season's drift, which leaves its profile free to be a longer mean.
    cycles = _CYCLES_WITH_AN_ECHO if season.period == seasons.echoing else _CYCLES
    kept = running.is_recent(z, max(int(cycles * season.period), seasons.recent))
    return np.where(kept, z, np.nan)


def fit_profile(
    z: Series, cells: Cells, season: Season, seasons: Seasons, least_peak: float = 0
) -> Profile:
    """From the latest cycles. For counts, a peak's values must add up to `least_peak`."""
    kept = ~np.isnan(latest_cycles(z, season, seasons))
    detrended = np.where(kept, running.without_trend(z, season.span), np.nan)
    # Where a phase gains a cycle at either end, a wandering level would leave a step.
    from_ends = np.minimum(np.cumsum(kept, 1), np.cumsum(kept[:, ::-1], 1)[:, ::-1]) - 0.5
    taper = np.where(kept, np.minimum(from_ends / (_TAPER * season.period), 1), np.nan)
    cube, weights = cells.means(detrended), np.nan_to_num(cells.means(taper))
    cube = cube if least_peak else _held_in(cube)
    weights = ratio(weights, weights.sum(1, keepdims=True))
    seen = weights.any(1)
    means = running.interpolated(np.where(seen, np.nansum(weights * cube, 1), np.nan))
    errors, spare = cube - means[:, None], (weights > 0).sum((1, 2)) - seen.sum(1)
    # The variance of a phase's mean, over that of one value.
    share = ratio((weights**2).sum((1, 2)), seen.sum(1))

    peaks = _peaks(means, errors, least_peak)
    spectrum = np.fft.rfft(means - peaks)
    noise = (abs(np.fft.rfft(np.nan_to_num(errors))) ** 2).sum(1)
    noise *= ratio(share * season.phases, spare)[:, None]
    gains = _gains(abs(spectrum[:, 1:]) ** 2, noise[:, 1:])
    effects = np.fft.irfft(np.pad(gains, ((0, 0), (1, 0))) * spectrum, season.phases) + peaks
    leverage = gains.mean(1) * share / max(season.width, 1)
    return Profile((is_known := _has_repeats(cube)) * effects, is_known[:, 0] * leverage)
