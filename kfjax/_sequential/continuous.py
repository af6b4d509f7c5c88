"""Continuous-time models, sampled exactly at regular or irregular times."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra.exponential import sample
from kfjax._learning.parameters.scales import typical_size
from kfjax._model.builders import replaced_model, without_kept_batches
from kfjax._model.errors import renamed
from kfjax._model.hooks import Data, Guesses, Hooks
from kfjax._model.leaves import learnable_cov, learnable_start, own_ranks, plain_name
from kfjax._model.lowering import flatten_batch
from kfjax._model.model import StateSpaceModel
from kfjax._model.shapes import AXES, Term, read_terms, working_dtype
from kfjax._model.starts import Before, LawsLike
from kfjax._model.terms import (
    ArrayLike,
    PerStep,
    Stored,
    TermLike,
    as_array,
    as_numbers,
    as_term,
    at_start,
)
from kfjax._programs.namespace import namespace
from kfjax._programs.program import program
from kfjax._verbs.arguments import concrete

_sample = program()(sample)
_SAMPLED = ("transition", "process_cov", "control", "transition_offset")
_NAMES = {"transition": "drift", "process_cov": "intensity", "transition_offset": "drift_offset"}


def _steps_between(times: ArrayLike | None) -> Array:
    """The step into each time; zero at trailing NaN, which pad a short series."""
    times = as_numbers(times, "times")
    if not times.ndim or not times.shape[-1]:
        raise ValueError(
            f"times must have shape (..., T); got {times.shape}. For one step, use dt=."
        )
    # NumPy takes the differences of large time stamps before any cast to float32.
    xp = namespace(times)
    times = times.astype(np.int64) if times.dtype.kind == "u" and xp is np else times
    steps = xp.where(xp.isnan(times[..., 1:]), 0, xp.diff(times, axis=-1))
    # Only a stationary start reads entry 0, and any positive step gives it the same law.
    longest = steps.max(-1, keepdims=True, initial=0)
    return as_array(xp.concatenate([xp.where(longest > 0, longest, 1), steps], -1), "times")


def _may_be_from_times(model: "ContinuousModel | None") -> bool:
    """Whether entry 0 of its dt is unread, and may be the one that `_steps_between` made up."""
    if model is None or not isinstance(model.dt, PerStep) or isinstance(model.initial, Before):
        return False
    steps = concrete(at_start(model.dt).value)
    return steps is None or bool(np.all(steps[..., 0] == steps.max(-1)))


class ContinuousModel(eqx.Module, Hooks):
    """A model in continuous time, which every verb and `fit` accept::

        dx = (F x + B u + b) dt + dw      Cov(dw) = W dt
        y_t = C x + D u_t + d + v_t       v_t ~ N(0, R)

    `build()` gives the exact `StateSpaceModel`: A = exp(F h), and Q is the integral of
    exp(F s) W exp(F' s) over a step h. Input u_t is held over the step that leads into t.
    Terms take the forms, wrappers and batch axes that they take in a `StateSpaceModel`.

    Args:
        drift: F, shape (n, n).
        intensity: W, shape (n, n), a `Diagonal`, or a scalar.
        observation: C.
        observation_cov: R.
        initial: The start.
        dt: The time between rows: a scalar, or a `PerStep` whose entry t leads into row t.
        times: In place of `dt`, the time of each row, shape (..., T), never decreasing.
        drift_offset: b.
        observation_offset: d.
        control: B.
        feedthrough: D.

    Example:
        >>> model = kf.ContinuousModel(
        ...     drift=-0.5, intensity=1.0, observation=1.0, observation_cov=0.1,
        ...     initial=kf.Stationary(), dt=2.0,
        ... )
        >>> round(float(model.build().transition[0, 0]), 4)  # exp(-1)
        0.3679
    """

    drift: Stored
    intensity: Stored
    observation: Stored
    observation_cov: Stored
    initial: Stored
    dt: Stored
    drift_offset: Stored
    observation_offset: Stored
    control: Stored
    feedthrough: Stored
    _leaf_ranks: tuple[int, ...] = eqx.field(static=True, repr=False, init=False)
    _replaced: dataclasses.InitVar[object] = replaced_model()
    _names_terms = True

    def __init__(
        self,
        *,
        drift: TermLike,
        intensity: TermLike,
        observation: TermLike,
        observation_cov: TermLike,
        initial: LawsLike | Before,
        dt: TermLike | None = None,
        times: ArrayLike | None = None,
        drift_offset: TermLike | None = None,
        observation_offset: TermLike | None = None,
        control: TermLike | None = None,
        feedthrough: TermLike | None = None,
        _replaced: "ContinuousModel | None" = None,
    ):
        keeps_dt = _replaced is not None and dt is _replaced.dt
        dt = None if keeps_dt and times is not None else dt
        if (dt is None) == (times is None):
            raise TypeError("Give either dt=, the time between rows, or times=, but not both.")
        has_times = times is not None or (keeps_dt and _may_be_from_times(_replaced))
        if has_times and isinstance(initial, Before):
            raise ValueError(
                "times does not say how long before the first row a kf.Before start is. Write "
                "dt=kf.PerStep(np.diff(times, prepend=start_time))."
            )
        self.dt = PerStep(_steps_between(times)) if dt is None else as_term(dt, "dt")
        known = concrete(jax.tree.leaves(self.dt)[0])
        if known is not None and not np.all((known >= 0) & np.isfinite(known)):
            raise ValueError(
                "dt must be finite and at least zero."
                if times is None
                else "times must be finite and never decrease; sort the rows. Only trailing NaN "
                "may pad them."
            )
        with renamed(**_NAMES):
            rates = StateSpaceModel(
                transition=drift,
                process_cov=intensity,
                observation=observation,
                observation_cov=observation_cov,
                initial=initial,
                transition_offset=drift_offset,
                observation_offset=observation_offset,
                control=control,
                feedthrough=feedthrough,
            )
        self.drift, self.drift_offset = rates.transition, rates.transition_offset
        self.intensity = learnable_cov(rates.process_cov)
        self.observation, self.observation_offset = rates.observation, rates.observation_offset
        self.observation_cov = learnable_cov(rates.observation_cov)
        self.control, self.feedthrough = rates.control, rates.feedthrough
        self.initial = learnable_start(rates.initial)

        self._leaf_ranks = ()
        one = without_kept_batches(self, _replaced)
        with renamed(**_NAMES):
            terms = read_terms(one._rates())
        ranks: dict[str, list[int]] = {"dt": own_ranks(one.dt, 0)}
        for name, term in terms.items():
            field = "initial" if name.startswith("initial") else _NAMES.get(name, name)
            ranks.setdefault(field, []).append(len(term.given) + term.per_step)
        self._leaf_ranks = tuple(r for f in dataclasses.fields(self) for r in ranks.get(f.name, ()))

    def _parameter_name(self, path: str) -> str:
        """The name of a leaf in `fit`'s `params`."""
        return plain_name(path)

    def _advice(self, name: str) -> str:
        """What to add to an error about a leaf's number of steps."""
        return " Give that many times=, or entries of dt." if name == "dt" else ""

    def _guess(self, y: Data) -> Guesses:
        """The size of a change in the drift that matters, so that `fit` ignores time's unit."""
        drift, step = (jax.tree.leaves(x)[0] for x in (self.drift, self.dt))
        usual = typical_size(step.ravel()[min(step.size - 1, 1) :])
        return {"drift": (drift, jnp.where(drift != 0, jnp.abs(drift), 1 / usual))}

    def _rates(self) -> StateSpaceModel:
        """The terms under the names of their discrete counterparts."""
        rates = {
            name: getattr(self, _NAMES.get(name, name)) for name in AXES if name != "cross_cov"
        }
        return StateSpaceModel(**rates, initial=self.initial)

    def build(self) -> StateSpaceModel:
        """The model at the sampling times."""
        own = at_start(self)
        rates = own._rates()
        terms = {name: term for name, term in read_terms(rates).items() if name in _SAMPLED}
        dtype = working_dtype(jax.tree.leaves(own))
        return dataclasses.replace(rates, **_sampled(terms, own.dt, dtype))


def _sampled(terms: dict[str, Term], step: Stored, dtype: np.dtype) -> dict[str, Stored]:
    """The discrete terms that stand for the rates in `terms`."""
    irregular = isinstance(step, PerStep)
    step = step.value if irregular else step

    def full(name: str) -> Array:
        term = terms[name]
        value = term.in_full(term.value).astype(dtype)
        value = value[..., None] if name == "transition_offset" else value
        return value if term.per_step else value[..., None, :, :]

    rates = {name: full(name) for name in terms}
    step = (step if irregular else step[..., None]).astype(dtype)
    shapes = {_NAMES.get(k, k): x.shape[:-2] for k, x in rates.items()} | {"dt": step.shape}
    try:
        jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"The batch and time axes do not broadcast: {shapes}.") from None
    leading = jnp.broadcast_shapes(shapes["drift"], shapes["intensity"], step.shape)
    drift, intensity, step = (
        jnp.moveaxis(flatten_batch(x, rank, leading), 0, -1)
        for x, rank in ((rates["transition"], 2), (rates["process_cov"], 2), (step, 0))
    )
    transition, held, noise = (
        jnp.moveaxis(x, -1, 0).reshape(leading + x.shape[:2])
        for x in _sample(drift, intensity, step)
    )
    found = {"transition": transition, "process_cov": noise}
    for name in rates.keys() - found.keys():
        factors = jnp.broadcast_arrays(held[..., None], rates[name][..., None, :, :])
        found[name] = jnp.multiply(*factors).sum(-2)

    def as_discrete(name: str, value: Array) -> Array | PerStep:
        per_step = irregular or value.shape[-3] > 1
        value = value if per_step else value[..., 0, :, :]
        value = value[..., 0] if name == "transition_offset" else value
        return PerStep(value) if per_step else value

    return {name: as_discrete(name, value) for name, value in found.items()}
