"""What the pictures share: picking a series, making axes, and drawing a band."""

import math
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._model.gaussian import Gaussian
from kfjax._model.protocol import AnyModel
from kfjax._model.status import Status
from kfjax._model.terms import ArrayLike, at_start
from kfjax._optional import require
from kfjax._verbs.call import check

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Series = int | tuple[int, ...] | None
DATA_COLOUR, GUIDE = "0.25", {"color": "0.6", "linewidth": 0.8, "zorder": 0}


class One(NamedTuple):
    """One series with its model."""

    model: AnyModel
    y: np.ndarray
    inputs: ArrayLike | None

    @property
    def length(self) -> int:
        """The number of rows before any trailing padding."""
        (seen,) = np.nonzero(~np.isnan(self.y).all(1))
        return int(seen[-1]) + 1 if len(seen) else len(self.y)


def series_index(series: Series, batch: tuple[int, ...]) -> tuple[int, ...]:
    """A checked index into the batch."""
    if series is None and math.prod(batch) == 1:
        return (0,) * len(batch)
    index: tuple = series if isinstance(series, tuple) else (series,)
    if len(index) != len(batch) or not all(
        isinstance(i, int | np.integer) and -size <= i < size
        for i, size in zip(index, batch, strict=True)
    ):
        raise ValueError(f"series must index one series of a batch of shape {batch}; got {series}.")
    return index


def pick(
    model: AnyModel,
    y: ArrayLike,
    inputs: ArrayLike | None,
    series: Series,
    output: int,
    future: int = 0,
) -> One:
    """The chosen series, so that the rest of the batch costs nothing."""
    call = check("plot", model, y, inputs, future=future)
    batch, outputs = call.layout.batch, call.layout.outputs
    if not -outputs <= output < outputs:
        raise ValueError(f"output must be below the model's {outputs} outputs; got {output}.")
    index = series_index(series, batch)

    def cut(x: Array, own: tuple[int, ...]) -> Any:
        chosen = zip(index[len(index) - len(own) :], own, strict=True)
        return x[tuple(i if size > 1 else 0 for i, size in chosen)] if own else x

    leaves, structure = jax.tree.flatten(at_start(call.model.source))
    model = jax.tree.unflatten(structure, list(map(cut, leaves, call.model.batches)))
    inputs = None if call.inputs is None else cut(call.inputs, call.inputs.shape[:-2])
    return One(
        model, np.asarray(jnp.asarray(cut(call.y, call.y.shape[:-2]), call.layout.dtype)), inputs
    )


def warn_unless_ok(status: Array) -> None:
    """Say why a picture may be empty."""
    if code := int(status):
        warnings.warn(Status(code).message, RuntimeWarning, stacklevel=3)


def time_axis(time: ArrayLike | None, rows: int) -> np.ndarray:
    """A label for each row."""
    if time is None:
        return np.arange(rows)
    labels = np.asarray(time.to_timestamp() if hasattr(time, "to_timestamp") else time)
    if labels.shape != (rows,):
        raise ValueError(f"time must have {rows} entries, one per step drawn; got {labels.shape}.")
    return labels


def make_axes(
    ax: "Axes | np.ndarray | None", rows: int = 1, columns: int = 1, **options: Any
) -> np.ndarray:
    """A flat array of the caller's axes, or of new ones."""
    if ax is not None:
        given = np.asarray(ax, object).ravel()
        if given.size != rows * columns:
            raise ValueError(f"ax must hold {rows * columns} axes; got {given.size}.")
        return given
    require("plot", "kfjax.plot")
    from matplotlib import pyplot

    size = (9, 4) if rows == 1 else (9, 0.8 + (1.7 if columns == 1 else 2.7) * rows)
    return np.ravel(
        pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]
    )


def draw_data(ax: "Axes", time: np.ndarray, values: np.ndarray) -> None:
    """Points, so that a value between two gaps shows."""
    ax.plot(time, values, ".", color=DATA_COLOUR, markersize=4, label="data", zorder=3)


def where_known(law: Gaussian, x: Array, entry: int) -> np.ndarray:
    """One entry of the law's mean or bound `x` at each step; NaN while that entry is diffuse."""
    return np.where(np.isfinite(law.std), x, np.nan)[:, entry]


def draw_law(
    ax: "Axes", time: np.ndarray, law: Gaussian, entry: int, level: float, colour: str, label: str
) -> None:
    """One entry's mean and band."""
    lines = law.mean, *law.interval(level)
    mean, lower, upper = (where_known(law, x, entry)[: len(time)] for x in lines)
    ax.plot(time, mean, color=colour, linewidth=1.5, label=label)
    ax.fill_between(time, lower, upper, color=colour, alpha=0.2, linewidth=0)


def recent_rows(steps: int) -> int:
    """How much of the past to draw beside a forecast: more would squeeze it into the margin."""
    return max(4 * steps, 48)


def draw_fan(
    ax: "Axes",
    past: np.ndarray,
    values: np.ndarray,
    future: np.ndarray,
    centre: np.ndarray,
    bands: dict[float, list[np.ndarray]],
) -> None:
    """The data, and a forecast with the ends of its intervals by their probabilities."""
    ax.plot(past, values, ".-", label="data", color=DATA_COLOUR, linewidth=0.8, markersize=3)
    is_one = len(future) == 1
    ax.plot(future, centre, "o" if is_one else "-", color="C0", linewidth=1.5, label="forecast")
    for depth, level in enumerate(sorted(bands, reverse=True), 1):
        lower, upper = bands[level]
        if is_one:  # a band over one step has no width
            ax.vlines(future, lower, upper, color="C0", alpha=0.25, linewidth=6)
        ax.fill_between(future, lower, upper, color="C0", alpha=0.2, linewidth=0)
        shade = {"color": "C0", "alpha": 1 - 0.8**depth, "linewidth": 8, "solid_capstyle": "butt"}
        ax.plot(future[:0], [], label=f"{100 * level:g}%", **shade)  # type: ignore[arg-type]
    if np.issubdtype(future.dtype, np.datetime64):
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.legend()
