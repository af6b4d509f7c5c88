"""Banks of filters: multiple-model adaptive estimation, and interacting multiple models."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from kfjax._algebra.rounding import epsilon
from kfjax._batch.memory import require_memory
from kfjax._batch.tiles import batch_first
from kfjax._kernels.bank import run_bank
from kfjax._kernels.noise_states import as_matrix, noise_in_state
from kfjax._kernels.system import Plan, System
from kfjax._model.builders import as_state_space
from kfjax._model.faults import raise_if_general
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Problem, flatten_batch, lower, states_of
from kfjax._model.model import StateSpaceModel
from kfjax._model.shapes import Layout
from kfjax._model.starts import Before, Diffuse, start_blocks
from kfjax._model.status import HasStatus, Status, first_failure
from kfjax._model.terms import as_array
from kfjax._sequential.calls import concrete, with_batch
from kfjax._verbs.call import FormName, Job, choose_plan, prepare, unflattened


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


def _side_by_side(systems: list[System], layout: Layout) -> System:
    """One lanes-last system of all the models, each given the terms that any of them has."""
    if len({system.mean.shape[1] for system in systems}) > 1:
        systems = [s if s.mean.shape[1] > layout.states else noise_in_state(s) for s in systems]
    if not all(system.diagonal for system in systems):
        systems = [
            s.replace(observation_cov=as_matrix(s.observation_cov), diagonal=False)
            if s.diagonal
            else s
            for s in systems
        ]
    varying = frozenset().union(*(system.varying for system in systems))

    def stacked(name: str) -> Array:
        values: list[Any] = [getattr(system, name) for system in systems]
        if name in varying:
            values = [
                x if x is None or name in system.varying else x[:, None]
                for x, system in zip(values, systems, strict=True)
            ]
        own = np.broadcast_shapes(*(x.shape[1:] for x in values if x is not None))
        zero = jnp.zeros((), layout.dtype)
        whole = [jnp.broadcast_to(zero if x is None else x, (layout.size, *own)) for x in values]
        return jnp.moveaxis(jnp.concatenate(whole), 0, -1)

    names = sorted({name for system in systems for name in system.arrays()})
    return systems[0].replace(**{name: stacked(name) for name in names}, varying=varying)


def _improper(probabilities: Any) -> Any:
    """Whether each row is anything but probabilities that sum to one."""
    slack = epsilon(jnp.zeros((), jnp.float32)) ** 0.75
    return ~((probabilities >= 0).all(-1) & (abs(probabilities.sum(-1) - 1) <= slack))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _filter_bank(
    layout: Layout,
    plan: Plan,
    models: list[StateSpaceModel],
    y: Array,
    inputs: list[Array | None],
    prior: Array,
    switching: Array | None,
) -> tuple[BankResult, Array]:
    problems = [lower(model, y, u, layout) for model, u in zip(models, inputs, strict=True)]

    def rows(x: Array, own: int) -> Array:
        x = flatten_batch(x.astype(layout.dtype), own, layout.batch)
        return jnp.broadcast_to(x, (layout.size, *x.shape[1:]))

    prior = rows(prior, 1)
    improper = _improper(prior)
    if switching is not None:
        switching = rows(switching, 2)
        improper |= _improper(switching).any(1)
        switching = jnp.moveaxis(switching, 0, -1)
    fault = first_failure(*((p.fault > 0, p.fault) for p in problems))
    status = first_failure(
        *((p.model_status > 0, p.model_status) for p in problems),
        (improper, Status.NON_FINITE_MODEL),
    )
    prior = jnp.where(status[:, None] > 0, jnp.nan, prior)
    system = _side_by_side([problem.system for problem in problems], layout)
    found, n = batch_first(run_bank(system, plan, prior.T, switching), layout.size), layout.states
    filtered, by_model = (
        Gaussian(found[name].mean[..., :n], found[name].cov[..., :n, :n])
        for name in ("filtered", "by_model")
    )
    problem = Problem(problems[0].system, layout.size, n, fault, status)
    value = problem.voided(found["log_likelihood"])
    status = problem.status(value, found["unidentified"], filtered.cov[:, -1])
    result = BankResult(found["log_probabilities"], filtered, by_model, value, status)
    return unflattened((result, fault), layout.batch)


def _probabilities(value: Any, name: str, shape: tuple[int, ...]) -> Array:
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


def _check_alike(jobs: list[Job]) -> None:
    def outline(job: Job) -> dict[str, Any]:
        initial, states = job.model.initial, job.layout.states
        return {
            "number of states": states,
            "diffuse states": states_of(start_blocks(initial, states), Diffuse).tolist(),
            "use of kf.Before": isinstance(initial, Before),
        }

    first = outline(jobs[0])
    for i, job in enumerate(jobs):
        for what, value in outline(job).items():
            if value != first[what]:
                raise ValueError(
                    f"The models of a bank must agree in their {what}, but models[0] has "
                    f"{first[what]} and models[{i}] has {value}."
                )


def filter_bank(
    models: Sequence[Any],
    y: Any,
    *,
    prior: Any = None,
    switching: Any = None,
    inputs: Any = None,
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
    built, count = [as_state_space(model) for model in models], len(models)
    driven = [model.control is not None or model.feedthrough is not None for model in built]
    jobs = [
        prepare("filter_bank", model, y, inputs if uses or not any(driven) else None, form)
        for model, uses in zip(built, driven, strict=True)
    ]
    _check_alike(jobs)
    prior = np.full(count, 1 / count) if prior is None else prior
    prior = _probabilities(prior, "prior", (count,))
    batches = {f"models[{i}]": job.layout.batch for i, job in enumerate(jobs)}
    if switching is not None:
        switching = _probabilities(switching, "switching", (count, count))
        batches["switching"] = switching.shape[:-2]
    layout = with_batch(jobs[0], **batches, prior=prior.shape[:-1]).layout
    layout = dataclasses.replace(layout, dtype=jnp.result_type(*(j.layout.dtype for j in jobs)))
    each = layout.length * (count + 1) * (layout.states + 1) ** 2 * layout.dtype.itemsize
    require_memory("kf.filter_bank", layout.size, each)
    plan, drivers = choose_plan(form, layout.dtype), [job.inputs for job in jobs]
    result, fault = _filter_bank(layout, plan, built, jobs[0].y, drivers, prior, switching)
    raise_if_general(fault)
    return result
