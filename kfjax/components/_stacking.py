"""Joins independent models of the same outputs into the model of their sum."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from kfjax._model.gaussian import Gaussian
from kfjax._model.model import StateSpaceModel
from kfjax._model.shapes import AXES, Term, read_terms, working_dtype
from kfjax._model.starts import Before, Diffuse, Stationary, start_blocks
from kfjax._model.terms import Diagonal, PerStep, Stored
from kfjax.components._parameters import filled


class Part(NamedTuple):
    """One part's model. A part with no states has a placeholder state, which is left out."""

    label: str
    model: StateSpaceModel
    states: int


def in_precision_of(owner: PyTree, model: StateSpaceModel) -> StateSpaceModel:
    """The model in the precision of its owner's arrays, so that constants do not raise it."""
    arrays = [x for x in jax.tree.leaves(owner) if isinstance(x, jax.Array)]
    firm = [x for x in arrays if jnp.issubdtype(x.dtype, jnp.floating) and not x.weak_type]
    if not firm:
        return jax.tree.map(lambda x: filled(x.shape, x), model)
    dtype = working_dtype([*firm])
    return jax.tree.map(lambda x: x.astype(dtype), model)


def output_count(parts: Sequence[Part]) -> int:
    """The number of outputs. Noise with one variance fits any number."""
    counts = {
        part.label: terms["observation"].shape[0]
        for part in parts
        if not _is_isotropic_noise(part, terms := read_terms(part.model))
    }
    if len(set(counts.values())) > 1:
        raise ValueError(
            f"The parts of a sum must have the same number of outputs, but have {counts}. For "
            "many separate series use one-output parts, and y of shape (..., T, 1)."
        )
    return max(counts.values(), default=1)


def _is_isotropic_noise(part: Part, terms: dict[str, Term]) -> bool:
    offsets = "observation_offset" in terms
    return not part.states and not terms["observation_cov"].given and not offsets


def _starts(part: Part, terms: dict[str, Term]) -> list[Gaussian | Diffuse | Stationary]:
    if isinstance(part.model.initial, Before):
        raise ValueError(
            f"{part.label} starts with kf.Before, which a part of a sum cannot. Give the law "
            "of its first observed state."
        )
    starts: list[Gaussian | Diffuse | Stationary] = []
    for block in start_blocks(part.model.initial, part.states):
        if isinstance(block.law, Gaussian):
            mean, cov = (terms[f"{block.name}.{part}"] for part in ("mean", "cov"))
            starts.append(Gaussian(mean.in_full(mean.value), cov.in_full(cov.value)))
        else:
            starts.append(dataclasses.replace(block.law, size=len(block.states)))
    return starts


def _summed(name: str, placed: list[tuple[Term, range]], states: int, outputs: int) -> Stored:
    """The sum of the parts' terms, each padded with zeros to the whole state."""
    diagonal = all(term.is_diagonal for term, _ in placed)
    axes = AXES[name][:1] if diagonal else AXES[name]
    lengths = {len(term.value) for term, _ in placed if term.per_step}
    if len(lengths) > 1:
        raise ValueError(
            f"The parts of a sum vary over different numbers of steps: {sorted(lengths)}. Give "
            "all regressors the same number of rows."
        )

    def padded(term: Term, own: range) -> Array:
        x = term.variances(term.value) if diagonal else term.in_full(term.value)
        if name == "observation_cov" and term.shape[0] != outputs:
            x = x * (jnp.ones(outputs, x.dtype) if diagonal else jnp.eye(outputs, dtype=x.dtype))
        widths = [(own.start, states - own.stop) if axis == "n" else (0, 0) for axis in axes]
        widths = [(0, 0)] * term.per_step + widths
        if term.batch and widths != [(0, 0)]:
            raise ValueError(
                f"A part's build() gave {name} the shape {term.value.shape}, but must give the "
                "model of one series. Wrap a term that changes with time in kf.PerStep."
            )
        x = jnp.pad(x, widths)
        return x[None] if lengths and not term.per_step else x

    value: Stored = functools.reduce(jnp.add, [padded(*item) for item in placed])
    value = PerStep(value) if lengths else value
    return Diagonal(value) if diagonal else value


def stack(parts: Sequence[Part]) -> StateSpaceModel:
    """The model whose state is that of each part in turn, and whose outputs are their sum."""
    outputs, states = output_count(parts), sum(part.states for part in parts)
    found: dict[str, list[tuple[Term, range]]] = {}
    initial, first = [], 0
    for part in parts:
        terms, own = read_terms(part.model), range(first, first + part.states)
        first = own.stop
        initial += _starts(part, terms) if part.states else []
        for name, term in terms.items():
            if name in AXES and (part.states or "n" not in AXES[name]):
                found.setdefault(name, []).append((term, own))
    summed = {name: _summed(name, placed, states, outputs) for name, placed in found.items()}
    if not states:
        return without_states(outputs, **summed)
    return StateSpaceModel(**summed, initial=initial)


def without_states(outputs: int, **terms: Stored) -> StateSpaceModel:
    """A model of output terms alone; its one state is always zero."""
    return StateSpaceModel(
        transition=0.0,
        process_cov=0.0,
        observation=filled((outputs, 1), 0.0),
        initial=Gaussian(0.0, 0.0),
        **{"observation_cov": 0.0} | terms,
    )
