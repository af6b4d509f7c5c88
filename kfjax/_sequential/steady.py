"""The steady state of a constant model, and the filter that keeps one gain."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from kfjax._algebra import products as la
from kfjax._algebra import riccati
from kfjax._batch import transforms
from kfjax._kernels.kernel import Kernel
from kfjax._kernels.noise_states import as_matrix
from kfjax._kernels.stepper import drift, output_offset
from kfjax._kernels.steps import State
from kfjax._kernels.sweeps import sweep_forward
from kfjax._kernels.system import Plan, System
from kfjax._kernels.tuned import setting_of, tuned
from kfjax._model.builders import as_state_space
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Problem, flatten_batch
from kfjax._model.shapes import read_terms
from kfjax._model.status import HasStatus, Status, first_failure
from kfjax._model.terms import as_array
from kfjax._sequential.calls import with_batch
from kfjax._sequential.planning import without_means
from kfjax._verbs.call import execute, prepare
from kfjax._verbs.inference import prediction_errors


class SteadyState(eqx.Module, HasStatus):
    """What `steady_state` returns. Leading axes are the batch.

    Attributes:
        predicted_cov: Shape (..., n, n).
        filtered_cov: Shape (..., n, n).
        gain: K, shape (..., n, m): filtered = predicted + K innovation.
        innovation_cov: Shape (..., m, m).
        status: A `Status` code per model; where it is not OK, the rest is NaN.
    """

    predicted_cov: Float[Array, "..."]
    filtered_cov: Float[Array, "..."]
    gain: Float[Array, "..."]
    innovation_cov: Float[Array, "..."]
    status: Int[Array, "..."]


def _steady_state(problem: Problem, plan: Plan) -> SteadyState:
    system, n, valid = problem.system, problem.states, problem.model_status == 0
    r = as_matrix(system.observation_cov) if system.diagonal else system.observation_cov
    terms = riccati.Terms(
        *(
            jnp.where(valid[None, None], jnp.moveaxis(x, 0, -1), 0)
            for x in (system.transition, system.process_cov, system.observation, r)
        )
    )
    cov = riccati.predicted_cov(terms)[0]
    solved = valid & jnp.isfinite(cov).all((0, 1))
    cov = jnp.where(solved[None, None], cov, 0)
    gain = riccati.best_gain(terms, cov)
    filtered = riccati.corrected(terms, cov, gain)
    found = cov[:n, :n], filtered[:n, :n], gain[:n], riccati.innovation_cov(terms, cov)
    predicted, filtered, gain, innovation = (
        jnp.moveaxis(jnp.where(solved[None, None], x, jnp.nan), -1, 0) for x in found
    )
    status = first_failure((~valid, problem.model_status), (~solved, Status.NO_STEADY_STATE))
    return SteadyState(predicted, filtered, gain, innovation, status)


def steady_state(model: Any) -> SteadyState:
    """The covariances and the gain that the filter of a constant model settles at.

    The predicted covariance solves P = A (P - P C' (C P C' + R)^-1 C P) A' + Q. It is the
    solution reached from any start of full rank, and exists if every state that is not
    stable is observed. Q and R may be singular. Derivatives are implicit, so they cost one
    linear solve.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=1.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Diffuse(),
        ... )
        >>> round(float(kf.steady_state(model).gain[0, 0]), 6)
        0.618034
    """
    model = dataclasses.replace(without_means(model), initial=Gaussian(0.0, 0.0))
    terms = read_terms(model)
    if varying := [name for name, term in terms.items() if term.per_step]:
        raise ValueError(
            f"A steady state needs a constant model, but {varying[0]} is a kf.PerStep. "
            "kf.covariance_path gives the covariances step by step."
        )
    no_data = np.zeros((1, terms["observation"].shape[0]), bool)
    return execute(_steady_state, prepare("steady_state", model, no_data, None, "auto"))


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
class _ConstantGain(Kernel):
    def __call__(self, system: System, plan: Plan) -> tuple[Array, Array, Array]:
        def step(state: State, _: None, t: Array, now: System) -> Any:
            predicted = la.matvec(now.transition, state.mean)
            if (push := drift(now)) is not None:
                predicted = predicted + push
            predicted = predicted if now.before else jnp.where(t > 0, predicted, state.mean)
            outputs = la.matvec(now.observation, predicted)
            if (offset := output_offset(now)) is not None:
                outputs = outputs + offset
            error = prediction_errors(now.y, outputs)
            filtered = predicted + la.matvec(setting_of(now), jnp.where(jnp.isnan(now.y), 0, error))
            return State(filtered, None), None, (predicted, filtered, error), None

        start = State(la.broadcast_lanes(system.mean, system.lanes), None)
        return sweep_forward(step, start, None, system, plan)[2]

    def smoothly(self, run: Callable[[Kernel, System], Any], system: System) -> Any:
        return run(self, system)


@dataclasses.dataclass(frozen=True)
class _WithGain:
    batch: tuple[int, ...]

    def __call__(
        self, problem: Problem, plan: Plan, gain: Array, gain_status: Array
    ) -> ConstantGainResult:
        system, n = problem.system, problem.states
        gain = flatten_batch(gain.astype(system.y.dtype), 2, self.batch)
        gain_status = flatten_batch(gain_status, 0, self.batch)
        # Output noise that is carried in the state is predicted as zero whatever its gain.
        gain = jnp.pad(gain, ((0, 0), (0, system.mean.shape[1] - n), (0, 0)))
        predicted, filtered, error = transforms.run(_ConstantGain(), tuned(system, gain), plan)
        status = first_failure(
            (problem.model_status > 0, problem.model_status),
            (gain_status > 0, gain_status),
            (~jnp.isfinite(gain).all((1, 2)), Status.NON_FINITE_MODEL),
            (jnp.isinf(system.y).any((1, 2)), Status.INFINITE_DATA),
            (~jnp.isfinite(filtered[:, -1]).all(1), Status.OVERFLOW),
        )
        return ConstantGainResult(predicted[..., :n], filtered[..., :n], error, status)


def constant_gain_filter(
    model: Any, y: Any, *, gain: Any = None, inputs: Any = None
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
    model = as_state_space(model)
    job = prepare(
        "constant_gain_filter",
        model,
        y,
        inputs,
        "joseph",
        kept=lambda layout: layout.length * (2 * layout.states + layout.outputs),
    )
    shape = job.layout.states, job.layout.outputs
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
    job = with_batch(job, gain=gain.shape[:-2])
    return execute(_WithGain(job.layout.batch), job, gain, status)
