"""`learn` finds a series' `Patterns`, and `adjust` applies them to that history or a newer one."""

from typing import NamedTuple

import numpy as np

from kfjax._auto import counts, running
from kfjax._auto.adjusting import echo, profiles
from kfjax._auto.adjusting.cleaning import Cleaned, clean, closures_of, robust_pass
from kfjax._auto.adjusting.counting import Rates, counts_of, forecast_rates, learn_rates
from kfjax._auto.adjusting.history import (
    History,
    Method,
    cells_of,
    explained_by,
    rough_effects,
    usable_seasons,
)
from kfjax._auto.adjusting.shocks import Scale
from kfjax._auto.cycles import Cells
from kfjax._auto.running import Series
from kfjax._calendar.frequency import Ints

_MOST_LEVERAGE = 0.7
_LEAST_SEASON = 0.01  # that is named, as a share of the variance of the changes that are left
_LEAST_SWING = 0.02  # the same for counts, as the variance of its factors


class Patterns(NamedTuple):
    """What is learned of each series, on a first axis. Saved fits have entries of these names."""

    last_step: np.ndarray  # (series, 1)
    values: Ints  # how many were learned from, not counting zeros; none if the series has ended
    calendars: Ints  # (series, seasons)
    closed: np.ndarray  # the phases of all seasons, then each regressor's zero and other values
    is_count: np.ndarray
    count_factors: np.ndarray  # see `Rates` for these two
    count_effects: np.ndarray
    # These have a second axis, for the transforms.
    profiles: np.ndarray  # the phases of all seasons
    effects: np.ndarray  # of the regressors, roughly
    echo: np.ndarray
    echo_noise: np.ndarray
    inflation: np.ndarray  # of the standard deviation, since the profiles are estimates
    has_season: np.ndarray  # whether each profile is large enough to name


class Adjusted(NamedTuple):
    """A model of `transform(y) - offsets` forecasts the series. Transforms are on a second axis."""

    cleaned: Cleaned
    offsets: np.ndarray
    added_variance: np.ndarray  # at the steps ahead


def _learn_seasons(
    z: Series, history: History, method: Method, cells: list[Cells]
) -> tuple[np.ndarray, ...]:
    """The last fields of `Patterns`, for one transform."""
    seasons, effects = method.seasons, rough_effects(z, history, method)
    rest, leverage = z - explained_by(history, effects), np.zeros(len(z))
    found = [np.zeros((len(z), season.phases)) for season in method.each]
    for i, season in enumerate(() if seasons.drifting else usable_seasons(history, method)):
        found[i], own = profiles.fit_profile(rest, cells[i], season, seasons)
        rest, leverage = rest - cells[i].spread(found[i]), leverage + own
    weights, noise = np.zeros((len(z), len(echo.DISCOUNTS))), np.zeros(len(z))
    if seasons.echoing:
        weights, noise = echo.fit_echo(rest, seasons.echoing, seasons.recent)
    # In-sample errors are too small by about the leverage, and a forecast's are larger by it.
    inflation = np.sqrt((1 + leverage) / (1 - np.minimum(leverage, _MOST_LEVERAGE)))
    sizes = np.array([x.var(1) for x in found]).reshape(-1, len(z)).T
    has_season = sizes > running.mean(np.diff(rest) ** 2) * _LEAST_SEASON
    return np.hstack([z[:, :0], *found]), effects, weights, noise, inflation, has_season


def _adjusted(history: History, method: Method, patterns: Patterns, cleaned: Cleaned) -> Adjusted:
    shape = len(history.y), len(method.transforms), history.steps.shape[1]
    offsets, variance = np.zeros(shape), np.zeros(shape)[..., history.length :]
    cells = cells_of(history, method, patterns.calendars)
    for i, transform in enumerate(() if method.seasons.drifting else method.transforms):
        offsets[:, i] = sum(map(Cells.spread, cells, method.by_season(patterns.profiles[:, i])))
        if period := method.seasons.echoing:
            rest = transform(cleaned.y) - offsets[:, i, : history.length]
            rest -= explained_by(history, patterns.effects[:, i])
            weights, noise = patterns.echo[:, i], patterns.echo_noise[:, i]
            drift, variance[:, i] = echo.echo(rest, period, weights, noise, variance.shape[-1])
            offsets[:, i] += drift
    # An infinite value spoils these, and must reach the filter, which gives its series a status.
    return Adjusted(cleaned, np.where(np.isfinite(offsets), offsets, 0), variance)


def learn(history: History, method: Method) -> tuple[Patterns, Adjusted]:
    """From a history with no steps ahead."""
    calendars, recent = np.zeros((len(history.y), len(method.each)), int), method.seasons.recent
    if any(len(season.calendars) > 1 for season in usable_seasons(history, method)):
        scale = Scale.of(history.y, np.zeros(len(history.y), bool))
        *_, calendars = robust_pass(history, method, scale.to(history.y), None)
    closed, is_closed = closures_of(history, method, calendars, None)
    values = counts_of(history, np.where(is_closed, np.nan, history.y))
    period = round(min(method.seasons.periods, default=1))
    is_count = method.may_count & counts.are_counts(values, recent, period)
    cleaned = clean(history, method, calendars, is_closed, is_count)
    if (cleaned.is_shock & (history.y == 0)).any():  # a shutdown's zeros may have hidden others
        unshocked = history._replace(y=np.where(cleaned.is_shock, np.nan, history.y))
        closed = closures_of(unshocked, method, calendars, None)[0]
        is_closed = closures_of(history, method, calendars, closed)[1]
        cleaned = clean(history, method, calendars, is_closed, is_count)
    y, cells = cleaned.y, cells_of(history, method, calendars)
    each = [_learn_seasons(f(y), history, method, cells) for f in method.transforms]
    seasonal = [np.stack(x, 1) for x in zip(*each, strict=True)]
    rates = np.ones_like(seasonal[0][:, 0]), np.zeros_like(seasonal[1][:, 0])
    last_step = history.steps.max(1, keepdims=True, initial=-np.inf)
    learned = (abs(y) > 0).sum(1) * ~cleaned.has_ended
    patterns = Patterns(last_step, learned, calendars, closed, is_count, *rates, *seasonal)
    if is_count.any():
        own = history.only(is_count)
        found = learn_rates(own, method, cells_of(own, method, calendars[is_count]), y[is_count])
        patterns.count_factors[is_count], patterns.count_effects[is_count] = found
        for i, factors in enumerate(method.by_season(found.factors)[:-1]):
            patterns.has_season[is_count, 0, i] = factors.var(1) > _LEAST_SWING
    return patterns, _adjusted(history, method, patterns, cleaned)


def adjust(history: History, method: Method, patterns: Patterns) -> Adjusted:
    """Shocks are found anew, since the history may hold some that the fit did not see."""
    _, is_closed = closures_of(history, method, patterns.calendars, patterns.closed)
    is_count = patterns.is_count & counts.could_be_counts(counts_of(history, history.y))
    cleaned = clean(history, method, patterns.calendars, is_closed, is_count)
    return _adjusted(history, method, patterns, cleaned)


def forecast_counts(
    history: History, method: Method, patterns: Patterns, y: Series
) -> tuple[np.ndarray, counts.Counts, np.ndarray]:
    """Which of these cleaned series are still counts; their laws ahead; and the lumps counted."""
    is_count = patterns.is_count & counts.could_be_counts(counts_of(history, y))
    laws = counts.Counts(*np.zeros((2, len(y), history.steps.shape[1] - history.length)))
    lumps = np.ones((len(y), 1))
    if is_count.any():
        own = history.only(is_count)
        cells = cells_of(own, method, patterns.calendars[is_count])
        rates = Rates(patterns.count_factors[is_count], patterns.count_effects[is_count])
        found, lumps[is_count] = forecast_rates(own, method, cells, rates, y[is_count])
        laws.mean[is_count], laws.variance[is_count] = found
    return is_count, laws, lumps
