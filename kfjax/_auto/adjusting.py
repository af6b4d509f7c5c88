"""Takes out of each series what its state-space models should not see, and keeps it for forecasts.

    closures   times that are always zero become gaps
    shocks     those that have ended are set aside
    profiles   seasons are subtracted, on the scale of each transform, with any echo

`learn` finds a series' `Patterns`, and `adjust` applies them to a history, which may be newer.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kfjax._auto import counts, echo, profiles, running
from kfjax._auto.closures import closed_phases, still_closed
from kfjax._auto.cycles import LEAST_CYCLES, Cells, Season
from kfjax._auto.running import Flags, Series, ratio
from kfjax._auto.seasons import Seasons
from kfjax._auto.shocks import Risk, Scale, find_shocks
from kfjax._calendar.frequency import Ints

_MOST_LEVERAGE = 0.7
_SURE = 4  # cycles
_LEAST_SEASON = 0.01  # that is named, as a share of the variance of the changes that are left
_LEAST_COUNTS_IN_A_PEAK, _LEAST_FACTOR = 8, 0.02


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


class Patterns(NamedTuple):
    """What is learned of each series, on a first axis. Saved fits have entries of these names."""

    calendars: Ints  # (series, seasons)
    closed: np.ndarray  # the phases of all seasons, then each regressor's zero and other values
    is_count: np.ndarray
    count_levels: np.ndarray  # for each season, the mean that its profile is a departure from
    count_effects: np.ndarray  # of the regressors, on the log of the rate
    # These have a second axis, for the transforms.
    profiles: np.ndarray  # the phases of all seasons
    effects: np.ndarray  # of the regressors, roughly
    echo: np.ndarray
    echo_noise: np.ndarray
    inflation: np.ndarray  # of the standard deviation, since the profiles are estimates
    has_season: np.ndarray  # whether each profile is large enough to name


class Cleaned(NamedTuple):
    """Series without their closures and shocks."""

    y: Series  # with gaps for both
    is_closed: Flags  # ahead too
    is_shock: Flags
    usual: Series  # at the shocks
    risk: Risk


class Adjusted(NamedTuple):
    """A model of `transform(y) - offsets` forecasts the series. Transforms are on a second axis."""

    cleaned: Cleaned
    offsets: np.ndarray
    added_variance: np.ndarray  # at the steps ahead


def _cells(history: History, method: Method, calendars: Ints) -> list[Cells]:
    return [x.cells(history.steps, own) for x, own in zip(method.each, calendars.T, strict=True)]


def _usable(history: History, method: Method) -> list[Season]:
    return [x for x in method.each if history.length >= max(LEAST_CYCLES * x.period, x.span + 2)]


def _rough_effects(z: Series, history: History, method: Method) -> np.ndarray:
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


def _explained(history: History, effects: np.ndarray) -> Series:
    return (history.x[:, : history.length] @ effects[..., None])[..., 0]


def _robust_pass(
    history: History, method: Method, z: Series, known: Ints | None
) -> tuple[Series, Series, Ints]:
    """What regressors and median seasons explain of z; the part of that which has few cycles to
    go on; and each season's calendar.
    """
    explained, unsure = _explained(history, _rough_effects(z, history, method)), np.zeros(z.shape)
    calendars = np.zeros((len(z), len(method.each)), int) if known is None else known
    steps = history.steps[:, : history.length]
    for i, season in enumerate(_usable(history, method)):
        detrended = profiles.robustly_detrended(z - explained, season)
        if known is None:
            calendars[:, i] = profiles.best_calendar(detrended, steps, season)
        cells = season.cells(steps, calendars[:, i])
        own = cells.spread(profiles.median_profile(detrended, cells))
        explained, unsure = explained + own, unsure + own * (history.length < _SURE * season.period)
    return explained, unsure, calendars


def _closures(
    history: History, method: Method, calendars: Ints, known: np.ndarray | None
) -> tuple[np.ndarray, Flags]:
    """The closed phases, and their steps. A regressor has two phases: zero, and any other value."""
    y, is_closed, found = history.y, np.zeros(history.steps.shape, bool), []
    size = sum(x.phases for x in method.each) + 2 * history.x.shape[-1]
    if not ((y == 0).any() if known is None else known.any()):
        return np.zeros((len(y), size), bool), is_closed
    flags = [Cells(0 * x, x, 2) for x in np.moveaxis(1 * (history.x != 0), -1, 0)]
    widths, first = [max(x.width, 1) for x in method.each] + [1] * len(flags), 0
    for cells, width in zip(_cells(history, method, calendars) + flags, widths, strict=True):
        if known is None:
            found.append(closed := closed_phases(y, cells, width))
        else:
            closed, first = known[:, first : first + cells.phases], first + cells.phases
            found.append(still_closed(y, cells, closed))
        # The old zeros of a phase that has opened again still say nothing of the level.
        y = np.where(cells.spread(closed)[:, : history.length] & (y == 0), np.nan, y)
        is_closed |= cells.spread(found[-1])
    past = is_closed[:, : history.length]
    past[:] = np.isnan(y) & (past | (history.y == 0))
    return np.hstack([np.zeros((len(y), 0), bool), *found]), is_closed


def _cleaned(
    history: History, method: Method, calendars: Ints, is_closed: Flags, is_count: np.ndarray
) -> Cleaned:
    y = np.where(is_closed[:, : history.length], np.nan, history.y)
    scale, usable = Scale.of(y), _usable(history, method)
    explained, unsure, _ = _robust_pass(history, method, scale.to(y), calendars)
    cycles = min((history.length / x.period * x.width for x in usable), default=history.length)
    shocks = find_shocks(y, scale, explained, unsure, max(cycles, 2))
    shocks &= ~is_count[:, None] & np.isfinite(y)  # the law of counts allows for lumps
    kept = np.where(shocks, np.nan, y)
    if shocks.any():
        explained = _robust_pass(history, method, scale.to(kept), calendars)[0]
    usual = scale.back(running.interpolated(scale.to(kept) - explained) + explained)
    return Cleaned(kept, is_closed, shocks, usual, Risk.of(y, shocks, usual, scale))


def _learn_seasons(
    z: Series, history: History, method: Method, cells: list[Cells], is_count: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The last fields of `Patterns`, for one transform."""
    seasons, effects = method.seasons, _rough_effects(z, history, method)
    rest, leverage = z - _explained(history, effects), np.zeros(len(z))
    found = [np.zeros((len(z), season.phases)) for season in method.each]
    one = ratio(counts.lumps(_counts(history, z)), running.mean(history.exposure))
    least_peak = np.where(is_count[:, None], _LEAST_COUNTS_IN_A_PEAK * one, 0)
    is_wanted = is_count | (not seasons.drifting)
    for i, season in enumerate(_usable(history, method) if is_wanted.any() else ()):
        profile, own = profiles.fit_profile(rest, cells[i], season, seasons, least_peak)
        found[i] = is_wanted[:, None] * profile
        rest = rest - cells[i].spread(found[i])
        leverage += own * (not seasons.drifting)
    weights, noise = np.zeros((len(z), len(echo.DISCOUNTS))), np.zeros(len(z))
    if seasons.echoing:
        weights, noise = echo.fit_echo(rest, seasons.echoing, seasons.recent)
    # In-sample errors are too small by about the leverage, and a forecast's are larger by it.
    inflation = np.sqrt((1 + leverage) / (1 - np.minimum(leverage, _MOST_LEVERAGE)))
    sizes = np.array([x.var(1) for x in found]).reshape(-1, len(z)).T
    has_season = sizes > running.mean(np.diff(rest) ** 2) * _LEAST_SEASON
    return np.hstack([z[:, :0], *found]), effects, weights, noise, inflation, has_season


def _profiles(history: History, method: Method, patterns: Patterns, transform: int) -> list[Series]:
    """Each season's effect at each step."""
    cells, own = _cells(history, method, patterns.calendars), patterns.profiles[:, transform]
    return list(map(Cells.spread, cells, method.by_season(own)))


def _seasonal_exposure(history: History, method: Method, patterns: Patterns) -> Series:
    """The exposure of counts, times the factor of each season."""
    pairs = zip(_profiles(history, method, patterns, 0), patterns.count_levels.T, strict=True)
    factors = [np.maximum(1 + ratio(x, level[:, None]), _LEAST_FACTOR) for x, level in pairs]
    return np.prod([history.exposure, *factors], 0)


def _counts(history: History, y: Series) -> Series:
    return y * history.exposure[:, : history.length]


def _adjusted(history: History, method: Method, patterns: Patterns, cleaned: Cleaned) -> Adjusted:
    shape = len(history.y), len(method.transforms), history.steps.shape[1]
    offsets, variance = np.zeros(shape), np.zeros(shape)[..., history.length :]
    for i, transform in enumerate(() if method.seasons.drifting else method.transforms):
        offsets[:, i] = sum(_profiles(history, method, patterns, i))
        if period := method.seasons.echoing:
            rest = transform(cleaned.y) - offsets[:, i, : history.length]
            rest -= _explained(history, patterns.effects[:, i])
            weights, noise = patterns.echo[:, i], patterns.echo_noise[:, i]
            drift, variance[:, i] = echo.echo(rest, period, weights, noise, variance.shape[-1])
            offsets[:, i] += drift
    # An infinite value spoils these, and must reach the filter, which gives its series a status.
    return Adjusted(cleaned, np.where(np.isfinite(offsets), offsets, 0), variance)


def learn(history: History, method: Method) -> tuple[Patterns, Adjusted]:
    """From a history with no steps ahead."""
    calendars, recent = np.zeros((len(history.y), len(method.each)), int), method.seasons.recent
    if any(len(season.calendars) > 1 for season in _usable(history, method)):
        *_, calendars = _robust_pass(history, method, Scale.of(history.y).to(history.y), None)
    closed, is_closed = _closures(history, method, calendars, None)
    values = _counts(history, np.where(is_closed, np.nan, history.y))
    period = round(min(method.seasons.periods, default=1))
    is_count = method.may_count & counts.are_counts(values, recent, period)
    cleaned = _cleaned(history, method, calendars, is_closed, is_count)
    if (cleaned.is_shock & (history.y == 0)).any():  # a shutdown's zeros may have hidden others
        unshocked = history._replace(y=np.where(cleaned.is_shock, np.nan, history.y))
        closed = _closures(unshocked, method, calendars, None)[0]
        is_closed = _closures(history, method, calendars, closed)[1]
        cleaned = _cleaned(history, method, calendars, is_closed, is_count)
    y, cells = cleaned.y, _cells(history, method, calendars)
    levels = [
        running.mean(profiles.latest_cycles(y, season, method.seasons)) for season in method.each
    ]
    of_counts = is_count, np.hstack([y[:, :0], *levels]), np.zeros(history.x.shape[::2])
    each = [_learn_seasons(f(y), history, method, cells, is_count) for f in method.transforms]
    seasonal = (np.stack(x, 1) for x in zip(*each, strict=True))
    patterns = Patterns(calendars, closed, *of_counts, *seasonal)
    if is_count.any():
        arrays = values, _seasonal_exposure(history, method, patterns), history.x
        patterns.count_effects[is_count] = counts.fit_effects(*(x[is_count] for x in arrays))
    return patterns, _adjusted(history, method, patterns, cleaned)


def adjust(history: History, method: Method, patterns: Patterns) -> Adjusted:
    """Shocks are found anew, since the history may hold some that the fit did not see."""
    _, is_closed = _closures(history, method, patterns.calendars, patterns.closed)
    cleaned = _cleaned(history, method, patterns.calendars, is_closed, patterns.is_count)
    return _adjusted(history, method, patterns, cleaned)


def forecast_counts(
    history: History, method: Method, patterns: Patterns, y: Series
) -> tuple[np.ndarray, counts.Counts, np.ndarray]:
    """Which of these cleaned series are still counts; their laws ahead; and the lumps counted."""
    values = np.where(running.is_recent(y, method.seasons.recent), _counts(history, y), np.nan)
    is_count = patterns.is_count & counts.could_be_counts(values) & ~np.isinf(y).any(1)
    laws = counts.Counts(*np.zeros((2, len(y), history.steps.shape[1] - history.length)))
    lumps = counts.lumps(values)
    if is_count.any():
        exposure = _seasonal_exposure(history, method, patterns)
        exposure *= counts.factors(history.x, patterns.count_effects)
        values = (values / lumps)[is_count]
        first = (~np.isnan(values)).any(0).argmax()
        found = counts.forecast_counts(values[:, first:], exposure[is_count, first:])
        laws.mean[is_count], laws.variance[is_count] = found
    return is_count, laws, lumps
