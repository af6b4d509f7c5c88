"""Under `jax.debug_nans`, raises an error for a series that failed, at the cause of its NaN."""

import traceback

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from kfjax._batch import transforms
from kfjax._kernels import time_loop
from kfjax._kernels.filtering.forward import Filter
from kfjax._kernels.system import Moments, Plan, System
from kfjax._model import faults
from kfjax._model.lowering import lower
from kfjax._model.protocol import Description
from kfjax._model.shapes import Layout
from kfjax._model.status import Status
from kfjax._programs.debugging import without_debugging
from kfjax._programs.program import is_traced

_GIVE_NAN = np.array(
    [
        *range(Status.NON_FINITE_MODEL, Status.IMPOSSIBLE_DATA),
        Status.OVERFLOW,
        Status.NO_STEADY_STATE,
        Status.NOT_COUNTS,
        Status.NO_MODE,
    ],
    np.int32,
)
Given = tuple[Description, Array | None, Array | None]  # a model's terms, y and the inputs


def _failed(results: PyTree, fault: Array) -> Bool[Array, "..."]:
    """A result with a status may hold NaN on purpose, as an innovation does in a gap."""
    if (status := getattr(results, "status", None)) is not None:
        return jnp.isin(status, _GIVE_NAN)
    value = results if isinstance(results, jax.Array) else getattr(results, "mean", None)
    if value is None:
        return fault > 0
    return jnp.isnan(value).any(tuple(range(fault.ndim, value.ndim)))


def _one_series(given: Given, layout: Layout, plan: Plan, series: int) -> System:
    description, y, inputs = given
    y = jnp.zeros((0, layout.outputs)) if y is None else y
    ahead = [(0, 0)] * (y.ndim - 2) + [(0, layout.length - y.shape[-2]), (0, 0)]
    y = jnp.pad(y.astype(layout.dtype), ahead, constant_values=jnp.nan)
    system = lower(description, y, inputs, layout, plan).system
    return jax.tree.map(lambda x: x[min(series, len(x) - 1)][None], system)


def _repeat_failed_step(given: Given, layout: Layout, plan: Plan, series: int) -> None:
    """Call a nonlinear model's functions, an operation at a time, where the filter first failed."""
    with without_debugging():
        system = _one_series(given, layout, plan, series)
        laws = jax.tree.map(lambda x: np.asarray(x[0]), transforms.run(Filter(), system, plan)[0])
        has_nan = [np.isnan(x).reshape(len(x), -1).any(1) for x in jax.tree.leaves(laws)]
        t = int(np.any(has_nan, 0).argmax())
        now = time_loop.at_step(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), system), t)
        now = now.replace(y=jnp.nan_to_num(now.y))

    def at(law: tuple, t: int) -> Moments:
        return Moments(*(jnp.asarray(np.where(np.isinf(x[t]), 0, x[t])[..., None]) for x in law))

    assert now.approximation is not None
    try:
        if t or system.before:
            previous = at(laws.filtered, t - 1) if t else at((system.mean, system.cov), 0)
            now.approximation("transition", now, previous, None)
        now.approximation("observation", now, at(laws.predicted, t), None)
    except FloatingPointError as error:
        # The cause holds the user's line, but JAX drops it on the way out of a jitted function.
        lines = traceback.format_tb(getattr(error.__cause__, "__traceback__", None))[-1:]
        error.add_note(
            f"{''.join(lines)}This is at row {t} of series {series}, counting from zero."
        )
        raise


def raise_at_nan(results: PyTree, fault: Array, given: Given, layout: Layout, plan: Plan) -> None:
    """Under `jit` this does nothing; JAX then finds the NaN, and repeats the call outside it."""
    with without_debugging():
        failed, given = _failed(results, fault), lax.stop_gradient(given)
    try:  # JAX's own check, which also sees the values under `vmap`
        jnp.where(failed, jnp.nan, 0.0)
    except FloatingPointError:
        pass
    else:
        return
    subject, reason = "A series", "kf.filter(model, y).message gives the reason."
    if not isinstance(failed, jax.core.Tracer):
        series = int(np.argmax(failed))
        subject = f"Series {series}" if failed.ndim else "The series"
        with jax.core.eval_context():  # outside any `grad`
            if given[0].functions is not None and not is_traced(given):
                _repeat_failed_step(given, layout, plan, series)
        if code := int(np.ravel(fault)[series]):
            reason = faults.message_of(code)
        elif hasattr(results, "status"):
            reason = Status(np.ravel(results.status)[series]).message
    raise FloatingPointError(f"{subject} gave an invalid value (nan). {reason}")
