"""Smoothed disturbances, for finding outliers and breaks."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from kfjax._algebra.rounding import long_cancellation, root
from kfjax._analysis.kernels import DisturbanceSmoother
from kfjax._kernels.noise_states import over_time
from kfjax._learning.matrices import apply, diagonal, ratio, sandwich
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Approximate
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel
from kfjax._model.shapes import Layout
from kfjax._model.status import HasStatus
from kfjax._model.terms import ArrayLike
from kfjax._verbs.call import FormName, check, execute
from kfjax._verbs.execution import Reply


class DisturbanceResult(eqx.Module, HasStatus):
    """What `disturbances` returns. Leading axes are the batch.

    Attributes:
        process: Entry t is w_t, which leads into step t, given all of y; mean (..., T, n).
            Entry 0 is zero unless the model starts with `Before`.
        observation: Entry t is v_t given all of y; mean (..., T, m).
        breaks: The t-statistic of an extra shock to each state at each step, (..., T, n).
        outliers: The t-statistic of an extra shock to each output at each step, (..., T, m).
        status: A `Status` code per series; `message` has it in words.
    """

    process: Gaussian
    observation: Gaussian
    breaks: Float[Array, "..."]
    outliers: Float[Array, "..."]
    status: Int[Array, "..."]


def _given_data(cov: Array, score: Array, score_cov: Array) -> Gaussian:
    return Gaussian(apply(cov, score), cov - sandwich(cov, score_cov))


def _t_statistic(score: Array, score_cov: Array) -> Array:
    # A shock that the diffuse start absorbs has a variance of zero, but for rounding.
    variance = diagonal(score_cov)
    floor = long_cancellation(variance) * variance.max(1, keepdims=True)
    return ratio(score, root(jnp.where(variance > floor, variance, 0)))


def _disturbances(problem: Problem) -> Reply[DisturbanceResult]:
    system, n = problem.system, problem.states
    found, _, status, fault = problem.solve(DisturbanceSmoother())
    moves = (system.before | (jnp.arange(system.y.shape[1]) > 0))[None, :, None]
    # Where nothing moves the start stands in for Q, since it may hold the first v.
    cov = jnp.where(moves[..., None], over_time(system, "process_cov"), system.cov[:, None])
    shocks = _given_data(cov, *found.state)
    if system.mean.shape[-1] > n:
        noise = Gaussian(shocks.mean[..., n:], shocks.cov[..., n:, n:])
    else:
        noise = _given_data(over_time(system, "observation_cov"), *found.outputs)
    result = DisturbanceResult(
        process=Gaussian(
            jnp.where(moves, shocks.mean[..., :n], 0),
            jnp.where(moves[..., None], shocks.cov[..., :n, :n], 0),
        ),
        observation=noise,
        breaks=jnp.where(moves, _t_statistic(*found.state)[..., :n], jnp.nan),
        outliers=_t_statistic(*found.outputs),
        status=status,
    )
    return result, fault


def _size(layout: Layout) -> int:
    return layout.length * sum(size * (size + 2) for size in (layout.states, layout.outputs))


def disturbances(
    model: AnyModel, y: ArrayLike, *, inputs: ArrayLike | None = None, form: FormName = "auto"
) -> DisturbanceResult:
    """The two noises given all the data, and statistics for outliers and breaks.

    `outliers` and `breaks` are standard normal if the model is right, and NaN where the
    data say nothing of the shock. For independent noises they are the auxiliary residuals
    of Harvey and Koopman; unlike those, they exist for a noise of variance zero too.
    Arguments are as for `log_likelihood`.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> found = kf.disturbances(Level(1469.1) + Noise(15099.0), kf.datasets.nile())
        >>> [1871 + int(np.nanargmin(x)) for x in (found.outliers, found.breaks)]
        [1913, 1899]
    """
    call = check("disturbances", model, y, inputs, form, kept=_size)
    return execute(_disturbances, call, approximate=Approximate.FUNCTIONS)
