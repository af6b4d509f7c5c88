"""One step at a time, for streams and for a caller's own scan."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._batch import transforms
from kfjax._kernels.diffuse import with_infinities
from kfjax._kernels.forms import SQUARE_ROOT
from kfjax._kernels.forward import LastState
from kfjax._kernels.kernel import drop_noise_states
from kfjax._kernels.noise_states import joint_cov
from kfjax._kernels.system import Plan
from kfjax._model.builders import as_state_space
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Problem, flatten_batch, states_of
from kfjax._model.model import StateSpaceModel
from kfjax._model.shapes import Layout, read_terms
from kfjax._model.starts import Before, Stationary, start_blocks
from kfjax._model.terms import Diagonal, as_numbers
from kfjax._verbs.call import FormName, Job, execute, prepare


class Belief(eqx.Module):
    """The filter's whole running state, made by `start` and advanced by `predict` and `update`.

    Unlike a `Gaussian`, it keeps the square-root factor and the diffuse part from one
    step to the next, so it matches the batch filter on any model.

    Attributes:
        mean: Shape (..., n).
        log_likelihood: That of the data seen so far.
    """

    mean: Float[Array, "..."]
    log_likelihood: Float[Array, "..."]
    _cov: Float[Array, "..."]
    _factor: Float[Array, "..."] | None
    _diffuse: Float[Array, "..."] | None
    # Which states hold a draw of the process noise, and so correlate with the output noise.
    _moved: Bool[Array, "..."]

    @property
    def cov(self) -> Float[Array, "..."]:
        """Shape (..., n, n); infinite where the state is still diffuse."""
        if self._diffuse is None:
            return self._cov
        cov, diffuse = (
            jnp.moveaxis(x.reshape(-1, *x.shape[-2:]), 0, -1) for x in (self._cov, self._diffuse)
        )
        return jnp.moveaxis(with_infinities(cov, diffuse), -1, 0).reshape(self._cov.shape)

    @property
    def law(self) -> Gaussian:
        """The mean and covariance, as a `Gaussian`."""
        return Gaussian(self.mean, self.cov)


def _at_step(model: StateSpaceModel, step: Any) -> dict[str, Any]:
    """The model's per-step terms, cut to one step."""
    cut = {}
    for name, term in read_terms(model).items():
        if not term.per_step:
            continue
        if step is None:
            raise ValueError(f"{name} is a kf.PerStep, so say which entry to use: pass step=t.")
        axis = len(term.batch)
        length = term.value.shape[axis]
        if not isinstance(step, jax.core.Tracer) and not 0 <= step < length:
            raise ValueError(f"step is {step}, but {name} has {length} entries.")
        # A traced step beyond the end gives NaN, not the last entry.
        entry = jnp.take(term.value, jnp.asarray(step), axis, mode="fill")
        entry = term.written_out(entry)
        cut[name] = Diagonal(entry) if term.diagonal else entry
    return cut


def _one_row(value: Any, name: str, width: int) -> Any:
    value = as_numbers(value, name)
    if not value.ndim and width == 1:
        value = value[None]
    if value.shape[-1:] != (width,):
        raise ValueError(
            f"{name} is one step's values, so it must have shape (..., {width}); got "
            f"{value.shape}. For a batch of scalars write {name}[..., None]."
        )
    return value[..., None, :]


def _job(model: Any, initial: Any, y: Any, inputs: Any, step: Any, form: str) -> Job:
    """A one-row job. With no `y` the outputs play no part, and nor do their terms."""
    model = as_state_space(model)
    changes = _at_step(model, step)
    terms = read_terms(model)
    outputs = terms["observation"].shape[0]
    driven = [name for name in ("control", "feedthrough") if name in terms]
    unused = "feedthrough" if y is None else "control"
    if inputs is None and unused in driven:
        changes[unused] = None
    if inputs is not None:
        inputs = _one_row(inputs, "inputs", terms[driven[0]].shape[1]) if driven else inputs
    y = np.zeros((1, outputs), bool) if y is None else _one_row(y, "y", outputs)
    model = dataclasses.replace(model, initial=initial, **changes)
    return prepare("update", model, y, inputs, form)


@dataclasses.dataclass(frozen=True)
class _Advance:
    layout: Layout

    def __call__(self, problem: Problem, plan: Plan, belief: Belief | None) -> Belief:
        system, n = problem.system, problem.states
        extra = system.mean.shape[1] - n
        if system.before:
            system = system.replace(y=jnp.full_like(system.y, jnp.nan))
        moved, so_far = jnp.ones((1, n), bool), jnp.zeros(1, system.y.dtype)

        def flat(x: Any, own: int) -> Any:
            return None if x is None else flatten_batch(x, own, self.layout.batch)

        if belief is not None:
            moved, so_far = flat(belief._moved, 1), flat(belief.log_likelihood, 0)
            diffuse = flat(belief._diffuse, 2)
            if diffuse is not None:
                diffuse = jnp.pad(diffuse, ((0, 0), (0, extra), (0, 0)))
            factor = None if extra else flat(belief._factor, 2)
            system = system.replace(factor=factor, diffuse=diffuse)
        if extra:
            cross = jnp.where(moved[:, :, None], system.process_cov[:, :n, n:], 0)
            cov = joint_cov(system.cov[:, :n, :n], cross, system.cov[:, n:, n:])
            system = system if system.before else system.replace(cov=cov)
        last = drop_noise_states(transforms.run(LastState(), system, plan), n)
        value = so_far + problem.voided(last["log_likelihood"])
        moved = jnp.full((1, n), system.before)
        return Belief(last["mean"], value, last["cov"], last["factor"], last["diffuse"], moved)


def _advance(model: Any, belief: Any, y: Any, inputs: Any, step: Any, form: str) -> Any:
    if not isinstance(belief, Gaussian | Belief):
        raise TypeError(
            f"belief must be a kf.Gaussian, or come from kf.start(model); got {belief!r}."
        )
    whole = belief if isinstance(belief, Belief) else None
    law = belief if whole is None else Gaussian(whole.mean, whole._cov)
    if whole is not None and form == "auto":
        form = "joseph" if whole._factor is None else "sqrt"
    job = _job(model, Before(law) if y is None else law, y, inputs, step, form)
    advanced = execute(_Advance(job.layout), job, whole)
    return advanced.law if whole is None else advanced


@dataclasses.dataclass(frozen=True)
class _Start:
    stationary: tuple[bool, ...]

    def __call__(self, problem: Problem, plan: Plan, _: None) -> Belief:
        system, n = problem.system, problem.states
        cov, factor = system.cov[:, :n, :n], None
        if plan.form == "sqrt":
            lanes_last = jnp.moveaxis(jax.lax.stop_gradient(cov), 0, -1)
            factor = jnp.moveaxis(SQUARE_ROOT.from_cov(lanes_last), -1, 0)
        diffuse = None if system.diffuse is None else system.diffuse[:, :n]
        zero = problem.voided(jnp.zeros(1, cov.dtype))
        return Belief(system.mean[:, :n], zero, cov, factor, diffuse, jnp.array([self.stationary]))


def start(model: Any, *, inputs: Any = None, form: FormName = "auto") -> Belief:
    """The model's initial law, as a `Belief` to carry through `predict` and `update`.

    It is the law of the first observed state, so `update` comes next; for a `Before` start,
    `predict` does. `inputs`, shape (..., k), are the first step's, and only a stationary
    start reads them.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=0.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Diffuse(),
        ... )
        >>> belief = kf.start(model)
        >>> for value in (1.0, 3.0):
        ...     belief = kf.predict(model, kf.update(model, belief, value))
        >>> belief.mean.tolist()
        [2.0]
    """
    model = as_state_space(model)
    states = read_terms(model)["transition"].shape[0]
    stationary = np.isin(
        np.arange(states), states_of(start_blocks(model.initial, states), Stationary)
    )
    if not stationary.any():
        model, inputs = dataclasses.replace(model, control=None, feedthrough=None), None
    job = _job(model, model.initial, None, inputs, 0, form)
    return execute(_Start(tuple(stationary.tolist())), job, None)


def predict(
    model: Any, belief: Any, *, inputs: Any = None, step: Any = None, form: FormName = "auto"
) -> Any:
    """Move a belief one step on: N(A m + B u + b, A P A' + Q).

    Args:
        model: The model; its `initial` is not read.
        belief: A `Gaussian` or a `Belief`. The result has the same type.
        inputs: u for the step being entered, shape (..., k).
        step: The index of that step, for a model with per-step terms.
        form: As for `log_likelihood`. With "auto", a `Belief` keeps the form it has.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=0.5, process_cov=1.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Stationary(),
        ... )
        >>> kf.predict(model, kf.Gaussian(2.0, 4.0)).cov.round(3).tolist()
        [[2.0]]
    """
    return _advance(model, belief, None, inputs, step, form)


def update(
    model: Any,
    belief: Any,
    y: Any,
    *,
    inputs: Any = None,
    step: Any = None,
    form: FormName = "auto",
) -> Any:
    """Condition a predicted belief on one step's outputs `y`, shape (..., m).

    NaN entries are missing. Other arguments are as for `predict`. With a `cross_cov`, a
    `Gaussian` belief is taken to have come from `predict`.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=1.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Diffuse(),
        ... )
        >>> kf.update(model, kf.Gaussian(0.0, 1.0), 3.0).mean.tolist()
        [1.5]
    """
    return _advance(model, belief, as_numbers(y, "y"), inputs, step, form)
