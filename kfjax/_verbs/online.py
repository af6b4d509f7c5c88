"""One step at a time, for streams and for a caller's own scan."""

import dataclasses
import warnings
from typing import Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._batch.blocks import is_on_one_device
from kfjax._kernels.diffuse.directions import with_infinities
from kfjax._kernels.noise_states import joint_cov
from kfjax._kernels.system import Equation
from kfjax._model import faults
from kfjax._model.errors import renamed, varies_error
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import states_of
from kfjax._model.model import StateSpaceModel
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.shapes import Term, read_terms
from kfjax._model.starts import Before, Stationary, start_blocks
from kfjax._model.terms import (
    ArrayLike,
    Diagonal,
    Numbers,
    PerStep,
    Stored,
    TermLike,
    as_numbers,
    at_start,
)
from kfjax._verbs.call import FormName, check, execute
from kfjax._verbs.execution import Batched, Reply
from kfjax._verbs.online_kernel import OnlineStep
from kfjax._verbs.stream import Stream


class _GivenStart(NamedTuple):
    """The filter's state with the diffuse part of the start taken as zero."""

    mean: Float[Array, "..."]
    cov: Float[Array, "..."]
    log_likelihood: Float[Array, "..."]
    # What the belief showed, so that a change that the user makes to it counts.
    shown: tuple[Float[Array, "..."], Float[Array, "..."]]


class Belief(eqx.Module):
    """The filter's whole running state, made by `start` and advanced by `predict` and `update`.

    Unlike a `Gaussian`, it keeps the square-root factor and the diffuse part from one
    step to the next, so it matches the batch filter on any model.

    Attributes:
        mean: Shape (..., n).
        log_likelihood: That of the data seen so far. It is NaN while they tell the diffuse
            states apart too faintly for floating point, and recovers with more.
    """

    mean: Float[Array, "..."]
    log_likelihood: Float[Array, "..."]
    _cov: Float[Array, "..."]
    _flat: Float[Array, "..."] | None
    _given: _GivenStart | None
    _rest: dict[str, Array]
    # Which states hold a draw of the process noise, and so correlate with the output noise.
    _moved: Bool[Array, "..."]

    @property
    def cov(self) -> Float[Array, "..."]:
        """Shape (..., n, n); infinite where the state is still diffuse."""
        if self._flat is None:
            return self._cov
        cov, flat = (
            jnp.moveaxis(x.reshape(-1, *x.shape[-2:]), 0, -1) for x in (self._cov, self._flat)
        )
        return jnp.moveaxis(with_infinities(cov, flat), -1, 0).reshape(self._cov.shape)

    @property
    def law(self) -> Gaussian:
        """The mean and covariance, as a `Gaussian`."""
        return Gaussian(self.mean, self.cov)


_Law = TypeVar("_Law", Gaussian, Belief)


@dataclasses.dataclass(frozen=True)
class _Advance:
    action: Literal["start", "predict", "update"]
    stationary: tuple[bool, ...] = ()

    def __call__(self, problem: Problem, belief: Belief | None = None) -> Reply[Belief]:
        system, n = problem.system, problem.states
        moved, so_far = jnp.ones((1, n), bool), jnp.zeros(1, system.y.dtype)
        if belief is not None:
            system, moved, so_far = (
                system.replace(**belief._rest),
                belief._moved,
                belief.log_likelihood,
            )
        if belief is not None and (given := belief._given) is not None:
            # The lowered mean is the belief's, or NaN if the model is invalid.
            mean = given.mean + (system.mean[:, :n] - given.shown[0])
            system = system.replace(mean=jnp.pad(mean, ((0, 0), (0, system.noise_states))))
            change = so_far - given.shown[1]
            so_far = given.log_likelihood + jnp.where(jnp.isfinite(change), change, 0)
        if system.noise_states and self.action == "update":
            cross = jnp.where(moved[:, :, None], system.process_cov[:, :n, n:], 0)
            system = system.replace(
                cov=joint_cov(system.cov[:, :n, :n], cross, system.cov[:, n:, n:])
            )
        if self.action == "update":  # a belief has no status, so it fails as with a bad model
            infinite = jnp.isinf(system.y).any((1, 2))
            problem = problem.blamed(infinite, faults.code("y", faults.INFINITE))
            system = system.replace(mean=jnp.where(infinite[:, None], jnp.nan, system.mean))
        held, _, _, fault = problem.solve(OnlineStep(self.action), system)
        value = so_far = so_far + problem.voided(held.log_density)
        given = None
        if held.law.flat is not None:
            value = so_far + held.rest["log_likelihood"]
            given = _GivenStart(held.mean, held.cov, so_far, (held.law.mean, value))
        moved = jnp.array([self.stationary or (self.action == "predict",) * n])
        mean, cov, flat = held.law
        return Belief(mean, value, cov, flat, given, held.rest, moved), fault


def _rewritten(term: Term, value: Array) -> TermLike:
    value = term.written_out(value)
    return Diagonal(value) if term.diagonal else value


def _entry(term: Term, step: int | Array | None) -> TermLike:
    """A per-step term, cut to one step."""
    if step is None:
        raise varies_error(term.name, term.length, "so say which entry to use: pass step=t.")
    if not isinstance(step, jax.core.Tracer) and not 0 <= step < term.length:
        raise varies_error(
            term.name, term.length, f"and has {term.length} entries, but step is {step}."
        )
    # A traced step beyond the end gives NaN, not the last entry.
    return _rewritten(term, jnp.take(term.value, jnp.asarray(step), len(term.batch), mode="fill"))


def _one_row(value: ArrayLike, name: str, width: int | None) -> Numbers:
    row = as_numbers(value, name)
    row = row[None] if not row.ndim and width in (1, None) else row
    if width is not None and row.shape[-1:] != (width,):
        raise ValueError(
            f"{name} is one step's values, so it must have shape (..., {width}); got "
            f"{row.shape}. For a batch of scalars write {name}[..., None]."
        )
    return row[..., None, :]


def _input_row(inputs: ArrayLike | None, terms: dict[str, Term]) -> Numbers | None:
    widths = [terms[name].shape[1] for name in ("control", "feedthrough") if name in terms]
    return None if inputs is None else _one_row(inputs, "inputs", widths[0] if widths else None)


def _advance(
    source: AnyModel,
    belief: _Law,
    y: Numbers | None,
    inputs: ArrayLike | None,
    step: int | Array | None,
    form: str,
) -> _Law:
    """Update on `y`; with none, predict, and then the outputs' terms play no part."""
    if not isinstance(belief, Gaussian | Belief):
        raise TypeError(
            f"belief must be a kf.Gaussian, or come from kf.start(model); got {belief!r}."
        )
    law: Stored = belief
    extras: dict[str, Batched] = {}
    if isinstance(belief, Belief):
        law = Gaussian(belief.mean, belief._cov if belief._given is None else belief._given.cov)
        extras["belief"] = Batched(belief, belief.mean.shape[:-1])
        form = form if form != "auto" else "sqrt" if "factor" in belief._rest else "joseph"
    action: Literal["predict", "update"] = "predict" if y is None else "update"
    equation: Equation = "transition" if y is None else "observation"
    model = Model.of(source)
    width = None if y is None else y.shape[-1] if y.ndim else 1
    description = model.describe(width, (equation,))
    terms = read_terms(description.terms)
    with model.explaining():
        changes: dict = {k: _entry(term, step) for k, term in terms.items() if term.per_step}
    if inputs is None:
        changes["feedthrough" if y is None else "control"] = None
    outputs = terms["observation"].shape[0]
    row = np.zeros((1, outputs), bool) if y is None else _one_row(y, "y", outputs)
    edited = dataclasses.replace(
        description.terms, **changes, initial=Before(law) if y is None else law
    )
    with renamed(initial="belief"):
        description = dataclasses.replace(description, terms=edited)
        call = check(action, model, row, _input_row(inputs, terms), form, description=description)
        advanced = execute(_Advance(action), call, extras=extras)
    return advanced if isinstance(belief, Belief) else advanced.law


_stream = Stream(_advance)


def _step(
    model: AnyModel,
    belief: _Law,
    y: Numbers | None,
    inputs: ArrayLike | None,
    step: int | Array | None,
    form: str,
) -> _Law:
    """The step, with a warning if its data spoil some series of a batch. For all, it raises."""
    moved = _stream(model, belief, y, inputs, step, form)
    has_data = y is not None or inputs is not None
    if has_data and moved.mean.ndim > 1 and is_on_one_device((belief, moved)):
        is_lost = np.isnan(np.asarray(moved.mean)).any(-1)
        if is_lost.any() and (is_lost & ~np.isnan(at_start(belief.mean)).any(-1)).any():
            warnings.warn(
                "This step made the mean of some series NaN. Look for an infinite value in y, or "
                "for NaN or infinity in the inputs or the model. Write NaN for a missing y.",
                RuntimeWarning,
                stacklevel=3,
            )
    return moved


def _known_so_far(model: StateSpaceModel, terms: dict[str, Term]) -> StateSpaceModel:
    """The model with zero for the later entries that a stream has yet to fill in."""
    changes: dict[str, Stored] = {}
    for name, term in terms.items():
        if term.per_step:
            is_first = jnp.arange(term.length).reshape(-1, *[1] * len(term.given)) == 0
            is_first = jnp.broadcast_to(is_first, term.value.shape)
            value = jnp.where(is_first | jnp.isfinite(term.value), term.value, 0)
            changes[name] = PerStep(_rewritten(term, value))
    return dataclasses.replace(model, **changes)


def start(model: AnyModel, *, inputs: ArrayLike | None = None, form: FormName = "auto") -> Belief:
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
    known = Model.of(model)
    description = known.describe(None, ())
    edited, terms = description.terms, read_terms(description.terms)
    outputs, states = terms["observation"].shape
    blocks = start_blocks(edited.initial, states)
    stationary = np.isin(np.arange(states), states_of(blocks, Stationary))
    # All the steps' terms set the scale of a diffuse start.
    edited, length = (
        _known_so_far(edited, terms),
        max(t.length if t.per_step else 1 for t in terms.values()),
    )
    rows = _input_row(inputs, terms) if stationary.any() else None
    if rows is None:
        control = edited.control if stationary.any() else None
        edited = dataclasses.replace(edited, control=control, feedthrough=None)
    else:
        rows = jnp.broadcast_to(rows, (*rows.shape[:-2], length, rows.shape[-1]))
    description, no_data = (
        dataclasses.replace(description, terms=edited),
        np.zeros((length, outputs), bool),
    )
    call = check("start", known, no_data, rows, form, description=description)
    return execute(_Advance("start", tuple(stationary.tolist())), call)


def predict(
    model: AnyModel,
    belief: _Law,
    *,
    inputs: ArrayLike | None = None,
    step: int | Array | None = None,
    form: FormName = "auto",
) -> _Law:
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
    return _step(model, belief, None, inputs, step, form)


def update(
    model: AnyModel,
    belief: _Law,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    step: int | Array | None = None,
    form: FormName = "auto",
) -> _Law:
    """Condition a predicted belief on one step's outputs `y`, shape (..., m).

    NaN entries are missing. An infinite one raises; under a transform, or for some series of a
    batch, it makes the mean NaN. Other arguments are as for `predict`. With a `cross_cov`, a
    `Gaussian` belief is taken to have come from `predict`.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=1.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Diffuse(),
        ... )
        >>> kf.update(model, kf.Gaussian(0.0, 1.0), 3.0).mean.tolist()
        [1.5]
    """
    return _step(model, belief, as_numbers(y, "y"), inputs, step, form)
