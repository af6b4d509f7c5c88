"""The pictures."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax._analysis.curvature import check_fit
from kfjax._analysis.decomposition import decompose, running_signal
from kfjax._analysis.diagnostics import diagnose
from kfjax._learning.result import FitResult
from kfjax._model.protocol import AnyModel
from kfjax._model.terms import ArrayLike
from kfjax._verbs import forecasting
from kfjax._verbs.arguments import positive_count
from kfjax.plot._canvas import (
    DATA_COLOUR,
    GUIDE,
    Series,
    draw_data,
    draw_fan,
    draw_law,
    make_axes,
    pick,
    recent_rows,
    series_index,
    time_axis,
    warn_unless_ok,
    where_known,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {"predicted": "C1", "filtered": "C2", "smoothed": "C0"}
_MOST_HISTORIES = 100


def bands(
    model: AnyModel,
    y: ArrayLike,
    *,
    kind: str | Sequence[str] = "smoothed",
    level: float = 0.95,
    inputs: ArrayLike | None = None,
    series: Series = None,
    output: int = 0,
    time: ArrayLike | None = None,
    ax: "Axes | np.ndarray | None" = None,
) -> Any:
    """The data, and the signal C x + D u + d with a band that leaves out observation noise.

    Args:
        kind: "predicted", "filtered" or "smoothed", or several of those.
        level: The band's probability.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> ax = kf.plot.bands(Level(1469.1) + Noise(15099.0), kf.datasets.nile())
    """
    kinds = [kind] if isinstance(kind, str) else list(kind)
    if not kinds or not set(kinds) <= _COLOURS.keys():
        raise ValueError(f"kind must be one or more of {list(_COLOURS)}; got {kind!r}.")
    one = pick(model, y, inputs, series, output)
    time, laws = time_axis(time, len(one.y)), {}
    if "smoothed" in kinds:
        found = decompose(one.model, one.y, inputs=one.inputs)
        warn_unless_ok(found.status)
        laws["smoothed"] = found.signal
    if set(kinds) != {"smoothed"}:
        laws |= running_signal(one.model, one.y, one.inputs)
    (ax,) = make_axes(ax)
    draw_data(ax, time, one.y[:, output])
    for name in kinds:
        label = f"{name}, {100 * level:g}%"
        draw_law(ax, time[: one.length], laws[name], output, level, _COLOURS[name], label)
    ax.legend()
    return ax


def forecast(
    model: AnyModel,
    y: ArrayLike,
    steps: int,
    *,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    origin: Any = "end",
    history: int | None = None,
    inputs: ArrayLike | None = None,
    series: Series = None,
    output: int = 0,
    time: ArrayLike | None = None,
    ax: "Axes | np.ndarray | None" = None,
) -> Any:
    """The recent data, and a fan of forecast intervals that include the observation noise.

    Args:
        steps, origin, inputs: As for `kf.forecast`.
        levels: The intervals' probabilities.
        history: How many rows of the past to draw; by default four times `steps`, and at least 48.
        time: T + `steps` labels.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> ax = kf.plot.forecast(Level(1469.1) + Noise(15099.0), kf.datasets.nile(), 20)
    """
    steps = positive_count(steps, "steps")
    one = pick(model, y, inputs, series, output, steps)
    time = time_axis(time, len(one.y) + steps)
    found = forecasting.forecast(one.model, one.y, steps, inputs=one.inputs, origin=origin)
    warn_unless_ok(found.status)
    past = one.length if origin == "last_observed" else len(one.y)
    shown = recent_rows(steps) if history is None else positive_count(history, "history")
    law, recent = found.observation, slice(max(min(past, one.length) - shown, 0), past)
    fan = {level: [where_known(law, x, output) for x in law.interval(level)] for level in levels}
    mean = where_known(law, law.mean, output)
    (ax,) = make_axes(ax)
    draw_fan(ax, time[recent], one.y[recent, output], time[past : past + steps], mean, fan)
    return ax


def components(
    model: AnyModel,
    y: ArrayLike,
    *,
    level: float = 0.95,
    inputs: ArrayLike | None = None,
    series: Series = None,
    output: int = 0,
    time: ArrayLike | None = None,
    ax: "Axes | np.ndarray | None" = None,
) -> Any:
    """A panel each for the data, the parts and states of `kf.decompose`, and the noise.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> axes = kf.plot.components(Level(1469.1) + Noise(15099.0), kf.datasets.nile())
        >>> [ax.get_title(loc="left") for ax in axes]
        ['data and signal', 'level', 'noise']
    """
    one = pick(model, y, inputs, series, output)
    time = time_axis(time, len(one.y))[: one.length]
    found = decompose(one.model, one.y, inputs=one.inputs)
    warn_unless_ok(found.status)
    panels = {"data and signal": (found.signal, [output])}
    for name, law in found.components.items():
        panels[name] = (law, [output])
        for state, own in found.states.items():
            if state.startswith(f"{name}."):
                panels[state] = (own, list(range(own.mean.shape[-1])))
    axes = make_axes(ax, len(panels) + 1, sharex=True)
    draw_data(axes[0], time, one.y[: one.length, output])
    for panel, (name, (law, entries)) in zip(axes, panels.items(), strict=False):
        for i, entry in enumerate(entries):
            draw_law(panel, time, law, entry, level, f"C{i}", str(entry))
        if len(entries) > 1:
            panel.legend(ncols=len(entries))
        panel.set_title(name, loc="left", fontsize="medium")
    noise = np.where(np.isnan(one.y), np.nan, found.noise.mean)[: one.length, output]
    if np.nanmax(np.asarray(found.noise.std)[:, output]) == 0:
        noise = 0 * noise  # rather than rounding error, magnified
    draw_data(axes[-1], time, noise)
    axes[-1].axhline(0, **GUIDE)
    axes[-1].set_title("noise", loc="left", fontsize="medium")
    return axes


def diagnostics(
    model: AnyModel,
    y: ArrayLike,
    *,
    lags: int | None = None,
    inputs: ArrayLike | None = None,
    series: Series = None,
    output: int = 0,
    time: ArrayLike | None = None,
    ax: "Axes | np.ndarray | None" = None,
) -> Any:
    """Four views of the standardised innovations: over time, histogram, Q-Q, autocorrelation.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> axes = kf.plot.diagnostics(Level(1469.1) + Noise(15099.0), kf.datasets.nile(), lags=9)
    """
    one = pick(model, y, inputs, series, output)
    time = time_axis(time, len(one.y))
    found = diagnose(one.model, one.y, inputs=one.inputs, lags=lags)
    e = np.asarray(found.standardized)[:, output]
    ordered, normal = np.sort(e[~np.isnan(e)]), NormalDist()
    if not len(ordered):
        raise ValueError(f"This output has no innovations to draw. Status: {found.message}")
    warn_unless_ok(found.status)
    axes = over_time, histogram, quantiles, correlations = make_axes(ax, 2, 2)
    limit, count = normal.inv_cdf(0.975), len(ordered)

    over_time.plot(time, e, ".-", linewidth=0.8, markersize=3)
    grid = np.linspace(min(ordered[0], -3.5), max(ordered[-1], 3.5), 200)
    histogram.hist(ordered, bins="auto", density=True, alpha=0.6)
    histogram.plot(grid, [normal.pdf(x) for x in grid], color=DATA_COLOUR, label="N(0, 1)")
    histogram.legend()
    quantiles.plot([normal.inv_cdf((i + 0.5) / count) for i in range(count)], ordered, ".")
    quantiles.axline((0, 0), slope=1, **GUIDE)
    quantiles.set(xlabel="normal quantile", ylabel="sample quantile")
    heights = np.asarray(found.autocorrelation)[:, output]
    correlations.bar(np.arange(1, len(heights) + 1), heights, width=0.4)
    correlations.set_xlabel("lag")
    correlations.locator_params(axis="x", integer=True)
    for panel, bound in ((over_time, limit), (correlations, limit / count**0.5)):
        for height, style in ((0, "-"), (bound, "--"), (-bound, "--")):
            panel.axhline(height, linestyle=style, **GUIDE)
    titles = (
        f"innovations (constant variance: p = {found.heteroskedasticity.p_value[output]:.2g})",
        f"histogram (Jarque-Bera: p = {found.jarque_bera.p_value[output]:.2g})",
        "normal Q-Q",
        f"autocorrelation (Ljung-Box: p = {found.ljung_box.p_value[output]:.2g})",
    )
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, loc="left", fontsize="medium")
    return axes


def history(fit: FitResult, *, series: Series = None, ax: "Axes | np.ndarray | None" = None) -> Any:
    """The log-likelihood at each step of a fit made with `history=True`.

    For a batch without `series`, it shows how far each of up to 100 evenly spaced series
    was below its best, on a log scale.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> ax = kf.plot.history(kf.fit(Level() + Noise(), kf.datasets.nile(), history=True))
    """
    check_fit(fit)
    if fit.history is None:
        raise ValueError("The fit kept no history. Call kf.fit(..., history=True).")
    values, batch = np.asarray(fit.history), fit.history.shape[:-1]
    steps = np.asarray(fit.steps) if batch else np.max(fit.steps)
    if series is None and np.size(steps) > 1:
        (ax,) = make_axes(ax)
        values, steps = values.reshape(-1, values.shape[-1]), steps.ravel()
        for i in np.unique(np.linspace(0, len(steps) - 1, _MOST_HISTORIES).astype(int)):
            if np.isfinite(own := values[i, : steps[i] + 1]).all():
                gap = own.max() - own
                ax.plot(np.where(gap > 0, gap, np.nan), color="C0", alpha=0.4, linewidth=1)
        ax.set(yscale="log", ylabel="log-likelihood still to gain")
    else:
        index = series_index(series, batch)
        (ax,) = make_axes(ax)
        ax.plot(values[index][: steps[index] + 1], ".-")
        ax.set_ylabel("log-likelihood")
    ax.set_xlabel("step")
    ax.locator_params(axis="x", integer=True)
    return ax
