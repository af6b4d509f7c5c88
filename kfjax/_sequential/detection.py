"""Raising an alarm when an estimate or a model's probability crosses a threshold."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from kfjax._model.terms import ArrayLike, as_array
from kfjax._programs.program import program
from kfjax._verbs.arguments import positive_count


class ChangeResult(eqx.Module):
    """What `detect_change` returns. Leading axes are the batch.

    Attributes:
        alarm: Whether the alarm is on at each step, shape (..., T).
        first: The index of the first alarm, or -1 if there is none.
    """

    alarm: Bool[Array, "..."]
    first: Int[Array, "..."]


@program()
def _detect(signal: Array, above: Array, below: Array, persistence: int) -> ChangeResult:
    signal, above, below = jnp.broadcast_arrays(signal, above, below)
    beyond, axis = (signal > above) | (signal < below), signal.ndim - 1
    # A gap neither extends a run nor ends it.
    count = jnp.cumsum(beyond, axis)
    at_last_calm = lax.cummax(jnp.where(beyond | jnp.isnan(signal), 0, count), axis)
    alarm = count - at_last_calm >= persistence
    return ChangeResult(alarm, jnp.where(alarm.any(axis), alarm.argmax(axis), -1))


def detect_change(
    signal: ArrayLike,
    *,
    above: ArrayLike | None = None,
    below: ArrayLike | None = None,
    persistence: int = 1,
) -> ChangeResult:
    """Find where a signal has been beyond a threshold for `persistence` steps in a row.

    Args:
        signal: Shape (..., T), such as one entry of a filtered mean, one model's
            probability in a bank, or a CUSUM. At a NaN the alarm stays as it was.
        above: Alarm when the signal exceeds this. It broadcasts against the signal.
        below: Alarm when the signal is under this. Give either threshold, or both.
        persistence: More steps give fewer false alarms and a later true one.

    Example:
        >>> int(kf.detect_change([0.9, 0.6, 0.9, 0.5, 0.4], below=0.65, persistence=2).first)
        4
    """
    if above is None and below is None:
        raise TypeError("Give a threshold: above=, below= or both.")
    signal = as_array(signal, "signal")
    if not signal.ndim or not signal.shape[-1]:
        raise ValueError(f"signal must have shape (..., T), time last; got shape {signal.shape}.")
    above = as_array(float("inf") if above is None else above, "above")
    below = as_array(float("-inf") if below is None else below, "below")
    try:
        jnp.broadcast_shapes(signal.shape, above.shape, below.shape)
    except ValueError:
        raise ValueError(
            f"The thresholds, of shapes {above.shape} and {below.shape}, must broadcast against "
            f"signal, of shape {signal.shape}. For one per series write threshold[..., None]."
        ) from None
    return _detect(signal, above, below, positive_count(persistence, "persistence"))
