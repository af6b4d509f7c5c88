"""A Gaussian process at times that have no data: between the rows, before them or after them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from kfjax._analysis.decomposition import decompose
from kfjax._model.gaussian import Gaussian
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.shapes import as_series, common_batch
from kfjax._model.status import HasStatus
from kfjax._model.terms import ArrayLike, as_numbers, at_start
from kfjax._programs.program import program
from kfjax._verbs.call import FormName
from kfjax.components._component import Component, Sum
from kfjax.components._matern import Matern, split_times
from kfjax.components._trend import Level

Times = tuple[Array, Array]  # see `split_times`


class PredictionResult(eqx.Module, HasStatus):
    """What `predict_at` returns: laws given all the data. Leading axes are the batch.

    Attributes:
        signal: The sum of the components at each new time, without the noise; mean (..., K, 1).
        components: By name, each part's share of that.
        status: A `Status` code per series; `message` has it in words.
    """

    signal: Gaussian
    components: dict[str, Gaussian]
    status: Int[Array, "..."]


def _processes(model: object) -> list[Matern]:
    """The model's own, if its other parts do not count the rows."""
    parts = model.parts_by_name if isinstance(model, Component) else {}
    processes = [part for part in parts.values() if isinstance(part, Matern)]
    if not processes:
        raise TypeError(
            "kf.predict_at needs a model with a Matern. For later rows use kf.forecast."
        )
    times = [part.times for part in processes if not isinstance(part.times, jax.core.Tracer)]
    if not all(np.array_equal(x, times[0]) for x in times):
        raise ValueError("kf.predict_at needs the same times in each Matern, as the new ones are.")
    for label, part in parts.items():
        if isinstance(part, Level):
            variance = at_start(part.variance)
            is_timeless = isinstance(variance, jax.core.Tracer) or not np.any(variance)
        else:
            is_timeless = part._is_noise and part._per_step_names is not None
        if not (is_timeless or isinstance(part, Matern)):
            raise ValueError(
                f"{label} goes by rows, so it has no value at other times. kf.predict_at takes a "
                "sum of Matern, noise, and Level(0.0) for a mean. Otherwise add the new times as "
                "rows with NaN in y, and call kf.decompose."
            )
    return processes


def _joined(old: Array, new: Array, batch: tuple[int, ...]) -> Array:
    parts = [jnp.broadcast_to(x, batch + x.shape[-1:]) for x in (old, new.astype(old.dtype))]
    return jnp.concatenate(parts, -1)


def _rows(x: Array, rows: Array, own: int) -> Array:
    """For x of shape (..., T, *own), and `rows` of shape (..., K)."""
    rows = rows.reshape((1,) * (x.ndim - own - rows.ndim) + rows.shape + (1,) * own)
    return jnp.take_along_axis(x.reshape((1,) * (rows.ndim - x.ndim) + x.shape), rows, -1 - own)


@program()
def _merged(model: Component, y: Array, new: Times) -> tuple[Component, Array, Array]:
    """The model and y with a gap at each new time, and the rows of those."""
    parts = list(at_start(model).parts_by_name.values())
    processes = [part for part in parts if isinstance(part, Matern)]
    batch = jnp.broadcast_shapes(new[0].shape[:-1], *(x.times.shape[:-1] for x in processes))

    def times_of(part: Matern) -> Times:
        rounded = new[0].astype(part.times.dtype)
        rest = new[0] - rounded.astype(new[0].dtype) + new[1]
        return _joined(part.times, rounded, batch), _joined(part._remainders, rest, batch)

    order = jnp.lexsort(times_of(processes[0])[::-1])

    def moved(part: Component) -> Component:
        if isinstance(part, Level):  # a traced one could not be refused
            return eqx.tree_at(
                lambda x: x.variance, part, jnp.where(part.variance == 0, part.variance, jnp.nan)
            )
        if not isinstance(part, Matern):
            return part
        times = tuple(_rows(x, order, 0) for x in times_of(part))
        return eqx.tree_at(lambda x: (x.times, x._remainders), part, times)

    gaps = [(0, 0)] * (y.ndim - 2) + [(0, new[0].shape[-1]), (0, 0)]
    y, rows = jnp.pad(y * 1.0, gaps, constant_values=jnp.nan), y.shape[-2]
    return Sum(map(moved, parts)), _rows(y, order, 1), jnp.argsort(order)[..., rows:]


@program()
def _picked(laws: PyTree[Gaussian], rows: Array) -> PyTree[Gaussian]:
    def pick(law: Gaussian) -> Gaussian:
        return Gaussian(_rows(law.mean, rows, 1), _rows(law.cov, rows, 2))

    return jax.tree.map(pick, laws, is_leaf=lambda x: isinstance(x, Gaussian))


def predict_at(
    model: AnyModel, y: ArrayLike, times: ArrayLike, *, form: FormName = "auto"
) -> PredictionResult:
    """The law of a Gaussian process at new times, given all the data.

    Args:
        model: A sum of `Matern`, noise and perhaps `Level(0.0)`; or its fit.
        y: The data at the model's own times, shape (..., T, 1) or (T,).
        times: The new ones, in any order, shape (..., K).
        form: As for `log_likelihood`.

    Example:
        >>> from kfjax.components import Matern
        >>> model = Matern([0.0, 2.0], 0.5, variance=1.0, lengthscale=1.0)
        >>> kf.predict_at(model, [1.0, 3.0], [3.0, 2.0]).signal.mean[:, 0].round(3).tolist()
        [1.104, 3.0]
    """
    source = Model.of(model).source
    processes, y = _processes(source), as_series(as_numbers(y, "y"), 1)
    new = split_times([times] if isinstance(times, int | float) else times, "The new times")
    for part in processes:
        if part.times.shape[-1] != y.shape[-2]:
            raise ValueError(
                f"{part.name} has {part.times.shape[-1]} times, but y has {y.shape[-2]} rows. Give "
                "the model the times of y alone, and the new ones here."
            )
        common_batch(
            {
                "y": y.shape[:-2],
                "its times": part.times.shape[:-1],
                "the new times": new[0].shape[:-1],
            }
        )
    merged, y, rows = _merged(source, y, new)
    found = decompose(merged, y, form=form)
    signal, components = _picked((found.signal, found.components), rows)
    return PredictionResult(signal, components, found.status)
