"""Banks of filters: multiple-model adaptive estimation, and interacting multiple models."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from kfjax._kernels.noise_states import as_matrix, noise_in_state
from kfjax._kernels.system import System
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import states_of
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.shapes import Layout
from kfjax._model.starts import Before, Diffuse, start_blocks
from kfjax._model.status import HasStatus, Status
from kfjax._model.terms import ArrayLike, as_array
from kfjax._sequential.bank_kernel import Bank
from kfjax._verbs.arguments import concrete
from kfjax._verbs.call import Call, FormName, check, execute
from kfjax._verbs.execution import Batched, Reply

_Chances = TypeVar("_Chances", np.ndarray, Array)


class BankResult(eqx.Module, HasStatus):
    """What `filter_bank` returns for K models. Leading axes are the batch.

    Attributes:
        log_probabilities: Of each model given y up to t, shape (..., T, K).
        filtered: The mean and covariance of the mixture over models; mean (..., T, n).
        by_model: Each model's own filtered law; mean (..., T, K, n).
        log_likelihood: Of the whole bank, one number per series.
        status: A `Status` code per series; `message` has it in words.
    """

    log_probabilities: Float[Array, "..."]
    filtered: Gaussian
    by_model: Gaussian
    log_likelihood: Float[Array, "..."]
    status: Int[Array, "..."]

    @property
    def probabilities(self) -> Float[Array, "..."]:
        """The probability of each model, shape (..., T, K)."""
        return jnp.exp(self.log_probabilities)


def _stacked(systems: list[System]) -> System:
    """One system with an axis over the models, each given the terms that any of them has."""
    if len({system.noise_states for system in systems}) > 1:
        systems = [s if s.noise_states else noise_in_state(s) for s in systems]
    if not all(system.diagonal for system in systems):
        systems = [
            s.replace(observation_cov=as_matrix(s.observation_cov), diagonal=False)
            if s.diagonal
            else s
            for s in systems
        ]
    varying = frozenset().union(*(system.varying for system in systems))

    def stacked(name: str) -> Array:
        values = [
            system.arrays().get(name, jnp.zeros((), systems[0].y.dtype)) for system in systems
        ]
        if name in varying:
            values = [
                x[:, None] if x.ndim and name not in system.varying else x
                for x, system in zip(values, systems, strict=True)
            ]
        return jnp.stack(jnp.broadcast_arrays(*values), -1)

    names = sorted({name for system in systems for name in system.arrays()} - {"y"})
    pattern = systems[0].pattern if len({system.pattern for system in systems}) == 1 else None
    return systems[0].replace(**{k: stacked(k) for k in names}, varying=varying, pattern=pattern)


def _improper(probabilities: _Chances) -> _Chances:
    """Whether each row is anything but probabilities that sum to one."""
    slack = float(np.finfo(np.float32).eps) ** 0.75
    return ~((probabilities >= 0).all(-1) & (abs(probabilities.sum(-1) - 1) <= slack))


def _filter_bank(
    *problems: Problem, prior: Array, switching: Array | None = None
) -> Reply[BankResult]:
    first = problems[0]
    for problem in problems[1:]:
        first = first.refused(problem.model_status > 0, problem.model_status)
    first = first.refused(_improper(prior), Status.NON_FINITE_MODEL)
    if switching is not None:
        first = first.refused(_improper(switching).any(1), Status.NON_FINITE_MODEL)
    system = _stacked([problem.system for problem in problems])
    system = system.replace(prior=first.voided(prior), switching=switching)
    (logs, filtered, by_model), value, status, fault = first.solve(Bank(), system)
    return BankResult(logs, Gaussian(*filtered), Gaussian(*by_model), value, status), fault


def _probabilities(value: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    array = as_array(value, name)
    if array.shape[-len(shape) :] != shape:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(map(str, shape))}) for {shape[0]} models; "
            f"got shape {array.shape}."
        )
    if (known := concrete(array)) is not None and _improper(known).any():
        subject = "Each row of switching" if len(shape) == 2 else name
        raise ValueError(f"{subject} must hold probabilities that sum to one; got {value}.")
    return array


def _check_alike(calls: list[Call]) -> None:
    def outline(call: Call) -> dict[str, object]:
        initial, states = call.description.terms.initial, call.layout.states
        return {
            "number of states": states,
            "diffuse states": states_of(start_blocks(initial, states), Diffuse).tolist(),
            "use of kf.Before": isinstance(initial, Before),
        }

    first = outline(calls[0])
    for i, call in enumerate(calls):
        for what, value in outline(call).items():
            if value != first[what]:
                raise ValueError(
                    f"The models of a bank must agree in their {what}, but models[0] has "
                    f"{first[what]} and models[{i}] has {value}."
                )


def filter_bank(
    models: Sequence[AnyModel],
    y: ArrayLike,
    *,
    prior: ArrayLike | None = None,
    switching: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    form: FormName = "auto",
) -> BankResult:
    """Run a filter for each of K models, and weigh them by how well they predict.

    Without `switching`, one model holds throughout (multiple-model adaptive estimation).
    With it, the model may change at each step (interacting multiple models). Other
    arguments are as for `log_likelihood`.

    Args:
        models: A list of models whose states mean the same.
        prior: The probability of each model at the start, shape (..., K); equal by default.
        switching: Shape (..., K, K): entry (i, j) is the chance of moving from i to j.

    Example:
        >>> models = [
        ...     kf.StateSpaceModel(transition=1.0, process_cov=0.0, observation=1.0,
        ...                        observation_cov=1.0, initial=kf.Gaussian(level, 0.0))
        ...     for level in (0.0, 1.0)
        ... ]
        >>> kf.filter_bank(models, [0.5, 1.5]).probabilities.round(3).tolist()
        [[0.5, 0.5], [0.269, 0.731]]
    """
    if not isinstance(models, list | tuple) or not models:
        raise TypeError(
            f"models must be a list of one or more models; got {type(models).__name__}."
        )
    count, terms = len(models), [Model.of(x).linear_terms("kf.filter_bank") for x in models]
    prior = _probabilities(np.full(count, 1 / count) if prior is None else prior, "prior", (count,))
    extras = {"prior": Batched(prior, prior.shape[:-1])}
    if switching is not None:
        matrix = _probabilities(switching, "switching", (count, count))
        extras["switching"] = Batched(matrix, matrix.shape[:-2])
    driven = [x.control is not None or x.feedthrough is not None for x in terms]
    batches = {name: x.batch for name, x in extras.items()}

    def kept(layout: Layout) -> int:
        return layout.length * (count + 1) * (layout.states + 1) ** 2

    calls = []
    for i, (model, uses) in enumerate(zip(models, driven, strict=True)):
        own = inputs if uses or not any(driven) else None
        calls.append(check("filter_bank", model, y, own, form, kept=kept, batches=batches))
        batches[f"models[{i}]"] = calls[-1].layout.batch
    _check_alike(calls)
    # The last call has the whole batch, and the most precise one sets the form.
    precise = max(calls, key=lambda call: call.layout.dtype.itemsize)
    layout = dataclasses.replace(precise.layout, batch=calls[-1].layout.batch)
    calls[0] = calls[0]._replace(layout=layout, plan=precise.plan)
    return execute(_filter_bank, *calls, extras=extras, passes=count)
