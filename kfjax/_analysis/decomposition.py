"""The outputs given all the data: split into components, or with their gaps filled."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from kfjax._algebra.rounding import long_cancellation
from kfjax._analysis.kernels import RunningSignal
from kfjax._kernels.diffuse.directions import mark_infinite
from kfjax._kernels.noise_states import noise_in_state, over_time
from kfjax._kernels.smoothing.smoother import Smoother
from kfjax._kernels.system import System
from kfjax._learning.matrices import apply, diagonal, pairs, sandwich
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Approximate
from kfjax._model.non_gaussian import laplace
from kfjax._model.non_gaussian.predictive import Predictive
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.shapes import Layout, read_terms
from kfjax._model.status import HasStatus
from kfjax._model.terms import ArrayLike
from kfjax._verbs.call import FormName, check, execute, noting_noise, run
from kfjax._verbs.execution import Reply
from kfjax._verbs.inference import smoother_size
from kfjax.components._component import Component, state_ranges


class DecomposeResult(eqx.Module, HasStatus):
    """What `decompose` returns: laws given all the data. Leading axes are the batch.

    Attributes:
        components: By name, each part's share of the outputs; mean (..., T, m). `Noise` is
            not among them.
        states: Other states of interest by name, such as "trend.slope".
        signal: The sum of the components, C x + D u + d.
        noise: The observation noise. Where y is observed, it is y less `expected`.
        status: A `Status` code per series; `message` has it in words.
        expected: The outputs' mean given the state, in the data's units. It is the signal, but
            for counts, whose signal and components are logs or log-odds.
    """

    components: dict[str, Gaussian]
    states: dict[str, Gaussian]
    signal: Gaussian
    noise: Gaussian
    status: Int[Array, "..."]
    expected: Gaussian | None = None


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

    def __init__(self, problem: Problem):
        system = problem.system
        self.system: System = system if system.diagonal else noise_in_state(system)
        whole = self.system.replace(noise_states=0)
        found, _, self.status, _ = problem.solve(Smoother(split=True), whole)
        (self.mean, self.cov), self.diffuse = found.law, found.diffuse_cov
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

    def __call__(self, problem: Problem) -> Reply[DecomposeResult]:
        family, y, found = problem.family, problem.original.y, _Smoothed(problem)
        expected = signal = found.outputs(slice(problem.states), offsets=True)
        if family is not None:
            if family.is_count:
                expected = _Smoothed(laplace.for_means(problem)).outputs(
                    slice(problem.states), offsets=True
                )
            expected, whole = Predictive(expected, family, False), Predictive(expected, family)
            in_gaps = jnp.where(pairs(~found.seen), whole.cov - expected.cov, 0)
            noise = Gaussian(
                jnp.where(found.seen, jnp.where(found.seen, y, 0) - expected.mean, 0),
                jnp.where(pairs(found.seen), expected.cov, in_gaps),
            )
        elif found.mean.shape[-1] > problem.states:
            noise = found.states(slice(problem.states, None))
        else:
            noise = Gaussian(
                jnp.where(found.seen, found.y - signal.mean, 0),
                jnp.where(pairs(found.seen), signal.cov, 0) + found.noise_in_gaps(),
            )
        result = DecomposeResult(
            components={name: found.outputs(slice(a, b)) for name, a, b in self.components},
            states={name: found.states(slice(a, b)) for name, a, b in self.states},
            signal=signal,
            noise=noise,
            status=found.status,
            expected=expected,
        )
        return result, problem.fault


def _decomposer(model: object) -> _Decomposer:
    if not isinstance(model, Component):
        return _Decomposer((), ())
    parts, components, states = model.parts_by_name, [], []
    for label, own in state_ranges(model).items():
        if not parts[label]._is_noise:
            components.append((label, own.start, own.stop))
        for name, chosen in parts[label].named_states().items():
            states.append((f"{label}.{name}", own[chosen].start, own[chosen].stop))
    return _Decomposer(tuple(components), tuple(states))


@eqx.filter_jit
def _with_offsets(part: Component, law: Gaussian, inputs: Array | None) -> Gaussian:
    """A part's share with its own offset and inputs' effect, which the model holds as a sum."""
    mean, terms = law.mean, read_terms(Model(part).describe().terms)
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
    model: AnyModel, y: ArrayLike, *, inputs: ArrayLike | None = None, form: FormName = "auto"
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
    source = Model.of(model).source
    verb = _decomposer(source)
    count = 2 + len(verb.components) + len(verb.states)

    def kept(layout: Layout) -> int:
        return max(count * _law_size(layout), smoother_size(layout))

    call = check("decompose", model, y, inputs, form, smooths=True, kept=kept)
    both = Approximate.NOISE | Approximate.FUNCTIONS
    found: DecomposeResult = execute(verb, noting_noise(call), approximate=both)
    terms, components = call.description.terms, {}
    has_offsets = terms.observation_offset is not None or terms.feedthrough is not None
    for name, _, _ in verb.components:
        assert isinstance(source, Component)
        law, part = found.components[name], source.parts_by_name[name]
        components[name] = _with_offsets(part, law, call.inputs) if has_offsets else law
    return dataclasses.replace(found, components=components)


def _impute(problem: Problem) -> Reply[ImputeResult]:
    found = _Smoothed(problem)
    law = found.outputs(slice(None), offsets=True)
    cov = jnp.where(pairs(~found.seen), law.cov, 0) + found.noise_in_gaps()
    mean = jnp.where(found.seen, found.y, law.mean)
    return ImputeResult(Gaussian(mean, cov), found.status), problem.fault


def impute(
    model: AnyModel, y: ArrayLike, *, inputs: ArrayLike | None = None, form: FormName = "auto"
) -> ImputeResult:
    """Fill the gaps in y with their laws given all the observed values, noise included.

    Arguments are as for `log_likelihood`.

    Example:
        >>> from kfjax.components import Level
        >>> filled = kf.impute(Level(2.0), [1.0, np.nan, 5.0]).observation
        >>> filled.mean[:, 0].round(3).tolist(), filled.std[:, 0].round(3).tolist()
        ([1.0, 3.0, 5.0], [0.0, 1.0, 0.0])
    """
    call = check("impute", model, y, inputs, form, smooths=True, kept=smoother_size)
    return execute(_impute, call, approximate=Approximate.FUNCTIONS)


def _running_signal(problem: Problem) -> Reply[dict[str, Gaussian]]:
    (before, after), _, _, fault = problem.solve(RunningSignal())
    return {"predicted": Gaussian(*before), "filtered": Gaussian(*after)}, fault


def running_signal(model: AnyModel, y: ArrayLike, inputs: ArrayLike | None) -> dict[str, Gaussian]:
    """The "predicted" and "filtered" laws of the outputs without their noise."""
    return run("filter", _running_signal, model, y, inputs, kept=lambda x: 2 * _law_size(x))
