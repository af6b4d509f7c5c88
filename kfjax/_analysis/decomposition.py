"""The outputs given all the data: split into components, or with their gaps filled."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from kfjax._algebra.rounding import long_cancellation
from kfjax._analysis.arrays import apply, diagonal, pairs, sandwich
from kfjax._batch import transforms
from kfjax._kernels.diffuse import mark_infinite
from kfjax._kernels.noise_states import noise_in_state, over_time
from kfjax._kernels.residuals import RunningSignal
from kfjax._kernels.smoother import Smoother
from kfjax._kernels.system import Plan, System
from kfjax._model.builders import as_state_space
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Problem
from kfjax._model.shapes import Layout, read_terms
from kfjax._model.status import HasStatus
from kfjax._verbs.call import FormName, execute, prepare
from kfjax._verbs.inference import smoother_size
from kfjax._verbs.slow_start import given_all_data
from kfjax.components._component import Component, state_ranges
from kfjax.components._noise import Noise


class DecomposeResult(eqx.Module, HasStatus):
    """What `decompose` returns: laws given all the data. Leading axes are the batch.

    Attributes:
        components: By name, each part's share of the outputs; mean (..., T, m). `Noise` is
            not among them.
        states: Other states of interest by name, such as "trend.slope".
        signal: The sum of the components, C x + D u + d.
        noise: The observation noise. Where y is observed, it is y less the signal.
        status: A `Status` code per series; `message` has it in words.
    """

    components: dict[str, Gaussian]
    states: dict[str, Gaussian]
    signal: Gaussian
    noise: Gaussian
    status: Int[Array, "..."]


class ImputeResult(eqx.Module, HasStatus):
    """What `impute` returns. Leading axes are the batch.

    Attributes:
        observation: The law of y given the observed values; mean (..., T, m). An observed
            entry keeps its value and has variance zero.
        status: A `Status` code per series; `message` has it in words.
    """

    observation: Gaussian
    status: Int[Array, "..."]


class _Smoothed:
    """The smoothed states of a problem; correlated observation noise is among them."""

    def __init__(self, problem: Problem, plan: Plan):
        problem = given_all_data(problem, plan)
        system = problem.system
        self.system: System = system if system.diagonal else noise_in_state(system)
        found = transforms.run(Smoother(split=True), self.system, plan)
        (self.mean, self.cov), self.diffuse = found["smoothed"], found["diffuse_cov"]
        value = problem.voided(found["log_likelihood"])
        self.status = problem.status(value, found["unidentified"], self.cov[:, -1])
        self.seen = ~jnp.isnan(system.y)
        self.y = jnp.where(self.seen, system.y, 0)

    def states(self, own: slice) -> Gaussian:
        cov, part = self.cov[..., own, own], self.diffuse[..., own, own]
        return Gaussian(self.mean[..., own], mark_infinite(cov, part, part != 0))

    def outputs(self, own: slice, offsets: bool = False) -> Gaussian:
        """What these states add to the outputs."""
        system, part = self.system, self.diffuse[..., own, own]
        c = over_time(system, "observation")[..., own]
        mean = apply(c, self.mean[..., own])
        if offsets and system.observation_offset is not None:
            mean = mean + over_time(system, "observation_offset")
        if offsets and system.feedthrough is not None:
            mean = mean + apply(over_time(system, "feedthrough"), over_time(system, "inputs"))
        terms = diagonal(sandwich(jnp.abs(c), jnp.abs(part)))
        unbounded = diagonal(sandwich(c, part)) > long_cancellation(part) * terms
        cov = sandwich(c, self.cov[..., own, own])
        return Gaussian(mean, jnp.where(pairs(unbounded), jnp.inf, cov))

    def noise_in_gaps(self) -> Array:
        return jnp.where(pairs(~self.seen), over_time(self.system, "observation_cov"), 0)


_Spans = tuple[tuple[str, int, int], ...]


@dataclasses.dataclass(frozen=True)
class _Decomposer:
    components: _Spans
    states: _Spans

    def __call__(self, problem: Problem, plan: Plan) -> DecomposeResult:
        found = _Smoothed(problem, plan)
        signal = found.outputs(slice(problem.states), offsets=True)
        if found.mean.shape[-1] > problem.states:
            noise = found.states(slice(problem.states, None))
        else:
            noise = Gaussian(
                jnp.where(found.seen, found.y - signal.mean, 0),
                jnp.where(pairs(found.seen), signal.cov, 0) + found.noise_in_gaps(),
            )
        return DecomposeResult(
            components={name: found.outputs(slice(a, b)) for name, a, b in self.components},
            states={name: found.states(slice(a, b)) for name, a, b in self.states},
            signal=signal,
            noise=noise,
            status=found.status,
        )


def _decomposer(model: Any) -> _Decomposer:
    if not isinstance(model, Component):
        return _Decomposer((), ())
    parts, components, states = model.parts_by_name, [], []
    for label, own in state_ranges(model).items():
        if not isinstance(parts[label], Noise):
            components.append((label, own.start, own.stop))
        for name, chosen in parts[label].named_states().items():
            states.append((f"{label}.{name}", own[chosen].start, own[chosen].stop))
    return _Decomposer(tuple(components), tuple(states))


@eqx.filter_jit
def _with_offsets(part: Component, law: Gaussian, inputs: Array | None) -> Gaussian:
    """A part's share with its own D u + d, which the whole model holds only as a sum."""
    mean, terms = law.mean, read_terms(as_state_space(part))
    for name in ("observation_offset", "feedthrough"):
        if (term := terms.get(name)) is not None:
            value = term.in_full(term.value)
            value = value if term.per_step else jnp.expand_dims(value, -term.rank - 1)
            value = apply(value, inputs) if name == "feedthrough" and inputs is not None else value
            mean = mean + jnp.broadcast_to(value, mean.shape).astype(mean.dtype)
    return Gaussian(mean, law.cov)


def _law_size(layout: Layout) -> int:
    return layout.length * layout.outputs * (layout.outputs + 1)


def decompose(
    model: Any, y: Any, *, inputs: Any = None, form: FormName = "auto"
) -> DecomposeResult:
    """Split the data into the model's components, each with its uncertainty.

    A model that is not made of components is split into signal and noise. The bands take
    the parameters as known. Arguments are as for `log_likelihood`.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> parts = kf.decompose(Level(1469.1) + Noise(15099.0), kf.datasets.nile())
        >>> level = parts.components["level"]
        >>> round(float(level.mean[0, 0])), round(float(level.std[0, 0]))
        (1112, 63)
    """
    verb = _decomposer(model)
    count = 2 + len(verb.components) + len(verb.states)
    job = prepare("decompose", model, y, inputs, form, kept=lambda x: count * _law_size(x))
    found: DecomposeResult = execute(verb, job, kept=smoother_size(job.layout))
    has_offsets = job.model.observation_offset is not None or job.model.feedthrough is not None
    components = {}
    for name, _, _ in verb.components:
        law = found.components[name]
        part = model.parts_by_name[name]
        components[name] = _with_offsets(part, law, job.inputs) if has_offsets else law
    return dataclasses.replace(found, components=components)


def _impute(problem: Problem, plan: Plan) -> ImputeResult:
    found = _Smoothed(problem, plan)
    law = found.outputs(slice(None), offsets=True)
    cov = jnp.where(pairs(~found.seen), law.cov, 0) + found.noise_in_gaps()
    return ImputeResult(Gaussian(jnp.where(found.seen, found.y, law.mean), cov), found.status)


def impute(model: Any, y: Any, *, inputs: Any = None, form: FormName = "auto") -> ImputeResult:
    """Fill the gaps in y with their laws given all the observed values, noise included.

    Arguments are as for `log_likelihood`.

    Example:
        >>> from kfjax.components import Level
        >>> filled = kf.impute(Level(2.0), [1.0, np.nan, 5.0]).observation
        >>> filled.mean[:, 0].round(3).tolist(), filled.std[:, 0].round(3).tolist()
        ([1.0, 3.0, 5.0], [0.0, 1.0, 0.0])
    """
    job = prepare("impute", model, y, inputs, form, kept=_law_size)
    return execute(_impute, job, kept=smoother_size(job.layout))


def _running_signal(problem: Problem, plan: Plan) -> dict[str, Gaussian]:
    found = transforms.run(RunningSignal(problem.states), problem.system, plan)
    return {"predicted": Gaussian(*found["before"]), "filtered": Gaussian(*found["after"])}


def running_signal(model: Any, y: Any, inputs: Any) -> dict[str, Gaussian]:
    """The "predicted" and "filtered" laws of C x + D u + d."""
    job = prepare("filter", model, y, inputs, "auto", running=True, kept=lambda x: 2 * _law_size(x))
    return execute(_running_signal, job, kept=2 * _law_size(job.layout))
