"""Forecasts and smoothed values under "auto": runs each variant, and mixes their laws."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from kfjax._auto.adjusting.history import History
from kfjax._auto.adjusting.patterns import adjust, forecast_counts
from kfjax._auto.adjusting.shocks import Risk
from kfjax._auto.combination import in_scale, knee_of, lower_limit, skew_factor, widening
from kfjax._auto.counts import Counts
from kfjax._auto.running import ratio
from kfjax._calendar.frequency import Ints
from kfjax._model.gaussian import Gaussian
from kfjax._model.status import Status
from kfjax._tables.auto.adjusted import Window, by_length, method_of, recent_values
from kfjax._tables.data.panel import Panel
from kfjax._tables.design import REGRESSION
from kfjax._tables.pieces import Piece
from kfjax._tables.result import TableFit, models_at, patterns_at
from kfjax._tables.transforms import in_data_units, transformed, untransformed

_Verb = Callable[[Any, np.ndarray, int], tuple[Gaussian, Array]]  # of a model, data and steps
_Quantiles = tuple[float, ...]


def moments(law: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation, both NaN where the data say nothing."""
    mean, variance = np.asarray(law.mean)[..., 0], np.asarray(law.cov)[..., 0, 0]
    known = np.isfinite(variance)
    return np.where(known, mean, np.nan), np.where(known, np.sqrt(variance.clip(0)), np.nan)


def _run_variants(
    verb: _Verb, fit: TableFit, at: Ints, data: Callable, x: np.ndarray | None, steps: int
) -> tuple[np.ndarray, ...]:
    """The means, standard deviations and weights of the variants, and each series' status."""
    assert fit._weights is not None
    weights, found = fit._weights[at].T.copy(), []
    for weight, variant, result in zip(weights, fit._design.variants, fit._variants, strict=True):
        model, z = models_at(result, at), data(variant.power)
        law, status = verb(model if x is None else model.with_regressors(x, REGRESSION), z, steps)
        # Newer data may have left the domain of the log.
        weight *= (np.asarray(status) == Status.OK) & ~np.isnan(z).all((1, 2))
        found.append(moments(law))
    failure = np.where(np.asarray(status) > 0, status, Status.UNIDENTIFIED)
    mean, std = map(np.stack, zip(*found, strict=True))
    return mean, std, ratio(weights, weights.sum(0)), np.where(weights.any(0), Status.OK, failure)


def _powers(fit: TableFit) -> np.ndarray:
    return np.array([[variant.power] for variant in fit._design.variants])


def _of_earlier_fit(
    verb: _Verb, fit: TableFit, at: Ints, panel: Panel, piece: Piece, steps: int, ends: _Quantiles
) -> tuple[np.ndarray, np.ndarray]:
    """A fit that an earlier release saved keeps its quantiles. Only its moments are held in."""
    y, x, powers = panel.padded(*piece), fit._design.matrix(panel, piece, steps), _powers(fit)
    mean, std, weights, status = _run_variants(verb, fit, at, lambda p: transformed(y, p), x, steps)
    std *= widening(y)
    found = np.stack(in_data_units(mean, std, powers, weights, ends))
    knee = np.fmax(knee_of(y), found[0])
    held = np.where(powers[..., None] == 0, in_scale(mean, std, y, knee), (mean, std))
    found[1:3] = in_data_units(held[0], held[1], powers, weights, (), knee)[1:]
    return np.maximum(found, lower_limit(y)), status


def _mixed(
    laws: tuple[Any, ...], powers: np.ndarray, y: np.ndarray, risk: Risk, ends: _Quantiles
) -> np.ndarray:
    """The summary of the variants' mixture, with one law more for a shock.

    The `laws` are their means, standard deviations and weights; and what narrows them for the mean.
    """
    mean, std, weights, narrowing = laws
    knee = knee_of(y)
    mean, std = np.where(powers[..., None] == 0, in_scale(mean, std, y, knee), (mean, std))
    if risk.chance.any():
        each = weights[..., None] * untransformed(mean, powers[..., None], knee)
        shock, chance = risk.law(np.nansum(each, 0)), risk.chance.T
        mean, std = (np.concatenate([x, y[None]]) for x, y in zip((mean, std), shock, strict=True))
        powers, weights = np.r_[powers, [[1.0]]], np.r_[weights * (1 - chance), chance]
    found = np.stack(in_data_units(mean, std, powers, weights, ends, knee))
    # A trend that runs below zero must not cancel what the other models expect.
    mean = np.where(powers[..., None] == 1, np.maximum(mean, lower_limit(y)), mean)
    found[1] = in_data_units(mean, narrowing * std, powers, weights, (), knee)[1]
    return found


def _of_fit(
    verb: _Verb, fit: TableFit, at: Ints, panel: Panel, piece: Piece, steps: int, ends: _Quantiles
) -> tuple[np.ndarray, np.ndarray]:
    design, method = fit._design, method_of(fit._design, panel)
    patterns = patterns_at(fit, at)

    def work(history: History, places: Ints) -> tuple[Any, ...]:
        own = patterns_at(fit, at[places])
        found = adjust(history, method, own)
        own = own._replace(is_count=own.is_count & bool(steps))  # counts are smoothed as others are
        return found, history, forecast_counts(history, method, own, found.cleaned.y)

    adjusted, history, (is_count, counts, lumps) = by_length(work, design, panel, piece, steps)
    cleaned, lengths = adjusted.cleaned, panel.lengths[piece.members]
    window = Window.of(cleaned.y, lengths, recent_values(design) if steps else None)
    # The steps that are wanted, and their places in what the verb gives.
    lengths = np.r_[lengths, window.ends[len(lengths) :]] * window.ends.astype(bool)
    wanted = lengths[:, None] + np.arange(steps) if steps else window.rows
    rows = wanted - window.ends[:, None] * bool(steps)
    if steps:  # however long ago it ended, since that would lengthen every series' forecast
        rows[cleaned.has_ended] = np.arange(steps)
    horizon = int(rows.max()) + 1 if steps else 0
    x = window.past(history.x, horizon) if design.labels else None
    mean, std, weights, status = _run_variants(
        verb, fit, at, lambda power: window.data(design, adjusted, power), x, horizon
    )

    series, powers = np.arange(piece.size)[:, None], _powers(fit)
    own = [design.powers.index(power) for power in powers[:, 0]]
    mean = mean[:, series, rows] + adjusted.offsets.swapaxes(0, 1)[:, series, wanted][own]
    std = std[:, series, rows] * patterns.inflation.T[own, :, None]
    wider = widening(window.y, steps * design.has_weather)
    if steps:
        std = np.sqrt(std**2 + adjusted.added_variance.swapaxes(0, 1)[own])
        wider = wider * cleaned.risk.widening
    risk = cleaned.risk._replace(chance=cleaned.risk.chance * bool(steps))
    skew = skew_factor(window.data(design, adjusted, 0)[..., 0]) if 0 in design.powers else 1
    # Doubt about the estimates widens the intervals, but must not raise a log model's mean.
    laws = mean, wider * std, weights * ~is_count, skew / wider
    found = _mixed(laws, powers, window.y, risk, ends)
    found = np.maximum(found, lower_limit(history.y[..., None])) * history.exposure[series, wanted]
    if is_count.any():
        found[:, is_count] = lumps[is_count] * Counts(*(x[is_count] for x in counts)).summary(ends)
        status[is_count] = Status.OK
    status[np.isinf(history.y).any(1)] = Status.INFINITE_DATA  # which a log model may not show
    status[(status == Status.OK) & np.isinf(found).any((0, 2))] = Status.OVERFLOW
    return np.where(cleaned.is_closed[series, wanted], 0, found), status


def combined(
    verb: _Verb,
    fit: TableFit,
    at: Ints,
    panel: Panel,
    piece: Piece,
    steps: int,
    bounds: dict[str, float],
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns and the statuses of a piece, whose series are `at` these places in the fit."""
    summarise = _of_earlier_fit if fit._patterns is None else _of_fit
    with np.errstate(all="ignore"):  # from series that have failed, and have a status
        found, status = summarise(verb, fit, at, panel, piece, steps, tuple(bounds.values()))
    median, mean, *rest = np.where(status[:, None] == Status.OK, found, np.nan)
    return dict(zip(("mean", "median", "std", *bounds), (mean, median, *rest), strict=True)), status
