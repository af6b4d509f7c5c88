"""The steady state of a constant model."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from kfjax._algebra import riccati
from kfjax._kernels.noise_states import as_matrix
from kfjax._model.errors import varies_error
from kfjax._model.gaussian import Gaussian
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel, Description, Model
from kfjax._model.shapes import read_terms
from kfjax._model.status import HasStatus, Status, first_failure
from kfjax._sequential.planning import without_means
from kfjax._verbs.call import check, execute
from kfjax._verbs.execution import Reply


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


def _steady_state(problem: Problem) -> Reply[SteadyState]:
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
    return SteadyState(predicted, filtered, gain, innovation, status), problem.fault


def steady_state(model: AnyModel) -> SteadyState:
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
    known = Model.of(model)
    edited = dataclasses.replace(
        without_means(known, "steady_state").terms, initial=Gaussian(0.0, 0.0)
    )
    terms = read_terms(edited)
    with known.explaining():
        for term in filter(lambda term: term.per_step, terms.values()):
            raise varies_error(
                term.name,
                term.length,
                "but a steady state needs a constant model. kf.covariance_path gives the "
                "covariances step by step.",
            )
    no_data = np.zeros((1, terms["observation"].shape[0]), bool)
    return execute(
        _steady_state, check("steady_state", known, no_data, description=Description(edited))
    )
