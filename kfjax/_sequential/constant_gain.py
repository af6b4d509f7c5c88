"""The filter that keeps one gain, and so carries no covariance."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from kfjax._algebra import products as la
from kfjax._kernels import time_loop
from kfjax._kernels.kernel import Answer, DirectKernel, Outcome
from kfjax._kernels.system import Plan, System
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.shapes import Layout, read_terms
from kfjax._model.status import HasStatus, Status
from kfjax._model.terms import ArrayLike, as_array
from kfjax._sequential.steady import steady_state
from kfjax._verbs.call import run
from kfjax._verbs.execution import Batched, Reply
from kfjax._verbs.inference import prediction_errors


class ConstantGainResult(eqx.Module, HasStatus):
    """What `constant_gain_filter` returns: means only. Leading axes are the batch.

    Attributes:
        predicted_mean: Shape (..., T, n).
        filtered_mean: Shape (..., T, n).
        innovation_mean: y_t less its prediction, shape (..., T, m); NaN at gaps.
        status: A `Status` code per series; `message` has it in words.
    """

    predicted_mean: Float[Array, "..."]
    filtered_mean: Float[Array, "..."]
    innovation_mean: Float[Array, "..."]
    status: Int[Array, "..."]


@dataclasses.dataclass(frozen=True)
class _ConstantGain(DirectKernel):
    """The mean's steps alone, with K the extra "gain" and the other terms as in `System`:

    a <- A a + B u + b, then a <- a + K (y - C a - D u - d)
    """

    def __call__(self, system: System, plan: Plan) -> Answer:
        own = slice(len(system.mean) - system.noise_states)

        def step(mean: Array, t: Array, now: System, _: None) -> tuple[Array, tuple]:
            predicted = la.select(system.moving(t), now.next_mean(mean), mean)
            error = prediction_errors(now.y, now.output_mean(predicted))
            # Output noise that is carried in the state is predicted as zero whatever its gain.
            gain = la.pad(now.extras["gain"], system.noise_states)
            filtered = predicted + la.matvec(gain, jnp.where(jnp.isnan(now.y), 0, error))
            return filtered, (predicted[own], filtered[own], error)

        last, means, _ = time_loop.scan(
            step, la.broadcast_lanes(system.mean, system.lanes), system, plan
        )
        return means, Outcome(overflowed=~jnp.isfinite(last).all(0))


def _with_gain(problem: Problem, gain: Array, status: Array) -> Reply[ConstantGainResult]:
    problem = problem.refused(status > 0, status)
    problem = problem.refused(~jnp.isfinite(gain).all((1, 2)), Status.NON_FINITE_MODEL)
    system = problem.system.replace(gain=gain)
    (predicted, filtered, errors), _, status, fault = problem.solve(_ConstantGain(), system)
    return ConstantGainResult(predicted, filtered, errors, status), fault


def constant_gain_filter(
    model: AnyModel, y: ArrayLike, *, gain: ArrayLike | None = None, inputs: ArrayLike | None = None
) -> ConstantGainResult:
    """Filter with one gain throughout, at n^2 a step: no covariance is carried.

    It starts from the model's initial mean, which is zero for a diffuse state. A missing
    output makes no correction. Other arguments are as for `log_likelihood`.

    Args:
        gain: K, shape (..., n, m); (n,) when m = 1; a scalar when n = 1 too. By default,
            that of `steady_state`.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=1.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Gaussian(0.0, 1.0),
        ... )
        >>> kf.constant_gain_filter(model, [4.0, 4.0], gain=0.5).filtered_mean[:, 0].tolist()
        [2.0, 3.0]
    """
    terms = read_terms(Model.of(model).linear_terms("kf.constant_gain_filter"))
    shape = terms["observation"].shape[::-1]
    status: jax.Array = jnp.zeros((), jnp.int32)
    if gain is None:
        steady = steady_state(model)
        gain, status = steady.gain, steady.status
    gain = as_array(gain, "gain")
    if gain.ndim < 2 and shape == (gain.size, 1):
        gain = gain.reshape(shape)
    if gain.shape[-2:] != shape:
        raise ValueError(
            f"gain must have shape (..., {shape[0]}, {shape[1]}), states by outputs; got shape "
            f"{gain.shape}."
        )

    def kept(layout: Layout) -> int:
        return layout.length * (2 * layout.states + layout.outputs)

    extras = {"gain": Batched(gain, gain.shape[:-2]), "status": Batched(status, status.shape)}
    return run("constant_gain_filter", _with_gain, model, y, inputs, extras=extras, kept=kept)
