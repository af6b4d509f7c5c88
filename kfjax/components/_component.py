"""What a component is, and how components add up. `_trend.py` has the simplest examples."""

import abc
import collections
import dataclasses
import re
from collections.abc import Callable, Iterable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra.transitions import ANY, ONE, ZERO, Pattern
from kfjax._kernels.non_gaussian.families import Family
from kfjax._model.builders import batch_shapes, build_batch, built
from kfjax._model.hooks import Data, Guesses, Hooks, Traits
from kfjax._model.model import StateSpaceModel
from kfjax._model.shapes import read_terms
from kfjax._model.terms import ArrayLike, Stored
from kfjax.components._reduction import Differenced, joined, plain_roots
from kfjax.components._stacking import Part, in_precision_of, stack


def as_pattern(codes: np.ndarray) -> Pattern:
    """An array of ZERO, ONE and ANY as a hashable pattern."""
    return tuple(map(tuple, codes.astype(int).tolist()))


def codes_of(matrix: np.ndarray) -> np.ndarray:
    """ZERO, ONE or ANY for each entry of a known matrix."""
    return np.select([matrix == 0, matrix == 1], [ZERO, ONE], ANY)


class Component(eqx.Module, Hooks):
    """A part of a model. Subclass it, and write `build`, to make your own.

    Fields that hold a `kf.Free` are learned. Declare a field with
    `eqx.field(metadata={"ndim": d})` to let it carry batch axes before its own d axes, so
    that a model fitted to many series works in every verb.

    Example:
        >>> import equinox as eqx
        >>> from kfjax.components import Component, Noise
        >>> class Decay(Component):
        ...     rate: kf.Free = eqx.field(metadata={"ndim": 0})
        ...     def build(self):
        ...         return kf.StateSpaceModel(
        ...             transition=self.rate, process_cov=0.0, observation=1.0,
        ...             observation_cov=0.0, initial=kf.Diffuse(),
        ...         )
        >>> list((Decay(kf.Free(0.5, constraint=(0.0, 1.0))) + Noise()).parts_by_name)
        ['decay', 'noise']
    """

    @abc.abstractmethod
    def build(self) -> StateSpaceModel:
        """The model of one series. Each `Free` field has been replaced by a plain array."""

    def starting_values(self, y: Data) -> Guesses:
        """By field name, a start drawn from one series and the size of a change that matters.

        `y` has shape (T, m) and may hold NaN. Fields left out keep the start they were given.
        """
        return {}

    def named_states(self) -> dict[str, slice]:
        """The states that `kf.decompose` reports beside the component itself."""
        return {}

    @property
    def transition_pattern(self) -> Pattern | None:
        """Which entries of the transition are always 0, always 1, or anything (2)."""
        return None

    def __add__(self, other: "Component") -> "Sum":
        if not isinstance(other, Component):
            return NotImplemented
        return Sum((self, other))

    def __radd__(self, other: object) -> "Component":
        # Python's sum() begins with zero.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @property
    def parts_by_name(self) -> dict[str, "Component"]:
        """The parts, in the order of their states. Parts of the same name are numbered."""
        return {_name_of(self): self}

    def with_regressors(self, x: ArrayLike, name: str | None = None) -> "Component":
        """The same model with other regressors, such as past and future ones for a forecast.

        `name` picks the `Regression` in a sum that has several.
        """
        parts = self.parts_by_name
        names = [key for key, part in parts.items() if part._has_regressors]
        chosen = [key for key in names if name in (None, key)]
        if len(chosen) != 1:
            raise ValueError(
                f"name must pick one Regression of the model, which has {names}; got {name!r}."
            )
        parts[chosen[0]] = parts[chosen[0]]._with_regressors(x)
        return Sum(parts.values()) if isinstance(self, Sum) else parts[chosen[0]]

    def with_times(self, times: ArrayLike) -> "Component":
        """The same model with each `Matern` at other times, such as past and future ones."""
        parts = self.parts_by_name.values()
        if not any(part._has_times for part in parts):
            raise ValueError("with_times is for a model with a Matern, and this one has none.")
        moved = [dataclasses.replace(x, times=times) if x._has_times else x for x in parts]  # type: ignore[call-arg]
        return Sum(moved) if isinstance(self, Sum) else moved[0]

    def with_exposure(self, exposure: ArrayLike) -> "Component":
        """The same model of counts with other exposures or trials, such as past and future ones."""
        if (noise := self._non_gaussian) is None:
            raise ValueError("with_exposure is for a model of counts, such as Level() + Poisson().")
        if noise._exposure_field is None:
            raise ValueError(
                "with_exposure is for a model with Poisson, NegativeBinomial or Binomial."
            )
        changed = dataclasses.replace(noise, **{noise._exposure_field: exposure})
        return Sum(changed if x is noise else x for x in self.parts_by_name.values())

    # What a ready-made part says of itself. Dictionaries are by field name.

    _is_noise: ClassVar[bool] = False
    _is_gaussian: ClassVar[bool] = True
    _has_regressors: ClassVar[bool] = False
    _has_times: ClassVar[bool] = False
    _exposure_field: ClassVar[str | None] = None  # for counts, what `with_exposure` sets
    # Those with an entry for each row. A fit rounds its rows up only if every part has said.
    _per_step_fields: ClassVar[tuple[str, ...] | None] = None
    _linear_fields: ClassVar[tuple[str, ...]] = ()  # those that move only means
    _damped_fields: ClassVar[dict[str, str]] = {}  # a variance, and the damping of what it drives
    # For starting values, parts take their patterns out of the data in this order. One below zero
    # starts from the data at its own turn, and the others from what is left at the end.
    _removal_order: ClassVar[int] = 0

    @property
    def _state_count(self) -> int:
        if (pattern := self.transition_pattern) is not None:
            return len(pattern)
        model = eqx.filter_eval_shape(lambda part: build_batch(part, batch_shapes(part)), self)
        return read_terms(model)["transition"].shape[0]

    @property
    def _term_fields(self) -> tuple[str, ...]:
        """A dynamical system's, which are named as its terms are."""
        return ()

    def _unexplained(self, y: Data) -> Data:
        """The data less a rough estimate of this part's fixed pattern."""
        return y

    def _other_starts(self, y: Data) -> dict[str, Array]:
        """A few more starts on a first axis, for a likelihood with several peaks."""
        return {}

    def _shock_count(self, field: str, steps: Array, seen: Array) -> Array:
        """How many shocks a variance scales, given the transitions and the observed entries."""
        return self._state_count * (steps + 1) + seen.sum()

    @property
    def _differenced(self) -> Differenced | None:
        """The part's ARIMA form, if it has one."""
        return None

    def _shock_arrays(self) -> list[dict[str, Array]]:
        """For each shock of that form, its "variance" and any "ar" and "ma" polynomials."""
        return [{"variance": self.variance}]  # type: ignore[attr-defined]

    def _with_regressors(self, x: ArrayLike) -> "Component":
        """A part that `_has_regressors`, with others."""
        raise NotImplementedError

    def _lengthscale_starts(self, rank: int, count: int) -> Array:
        """A few, the best first, for the part of that rank among those that have times."""
        raise NotImplementedError

    def _law(self) -> Family:
        """Noise that is not Gaussian, with arrays of shape (..., steps or 1, outputs or 1)."""
        raise NotImplementedError

    # The `Hooks` of the whole model, gathered from its parts.

    _has_component_em = True

    def _parameter_name(self, path: str) -> str:
        return f"{_name_of(self)}.{path}"

    def _advice(self, name: str) -> str:
        label, field = name.split(".", 1)
        part = self.parts_by_name[label]
        if part._has_times:
            return " model.with_times(times) gives it others, such as past and future ones."
        if not (part._has_regressors and field in (part._per_step_fields or ())):
            return ""
        return " model.with_regressors(x) gives it other rows, such as past and future ones."

    @property
    def _has_normal_noise(self) -> bool:
        return self._non_gaussian is None

    def _signal_and_family(self) -> tuple["_Signal", Family]:
        assert self._non_gaussian is not None
        return _Signal(self), self._non_gaussian._law()

    @property
    def _plain_roots(self) -> int:
        forms = [x._differenced for x in self.parts_by_name.values() if _is_ready_made(x)]
        return plain_roots(tuple(form.differences for form in forms if form is not None))

    @property
    def _traits(self) -> Traits:
        # A user's subclass may build another model, for which what it inherits would be wrong.
        parts = {k: x for k, x in self.parts_by_name.items() if _is_ready_made(x)}
        linear = [
            f"{label}.{field}"
            for label, part in parts.items()
            for field in part._linear_fields
            if getattr(part, field) is not None
        ]
        damped = [
            (f"{k}.{a}", f"{k}.{b}") for k, x in parts.items() for a, b in x._damped_fields.items()
        ]
        label = next((label for label, part in parts.items() if part._term_fields), None)
        dynamics = tuple(
            (f"{label}.{field}", field.replace("initial_", "initial."))
            for field in (() if label is None else parts[label]._term_fields)
        )
        if self._non_gaussian is not None:  # nothing then has a closed form
            return Traits(damped=tuple(damped), dynamics=dynamics)
        forms = [part._differenced for part in parts.values()]
        has_form = len(parts) == len(self.parts_by_name) and None not in forms
        columns = sorted(linear, key=lambda name: name.endswith(".mean"))
        return Traits(
            frozenset(linear),
            tuple(damped),
            joined(tuple(forms)) if has_form else None,
            tuple(columns),
            dynamics,
        )

    @property
    def _per_step_names(self) -> frozenset[str] | None:
        if any(np.ndim(x) > 1 and x.shape[-2] > 1 for x in jax.tree.leaves(self._non_gaussian)):
            return None
        names: list[str] = []
        for label, part in self.parts_by_name.items():
            if part._per_step_fields is None or not _is_ready_made(part):
                return None
            names += [f"{label}.{field}" for field in part._per_step_fields]
        return frozenset(names)

    def _reduced_arrays(self) -> dict[str, Array]:
        parts = self.parts_by_name
        shocks = [shock for part in parts.values() for shock in part._shock_arrays()]
        arrays = {f"{k} {i}": x for i, shock in enumerate(shocks) for k, x in shock.items()}
        fields = [name.rsplit(".", 1) for name in self._traits.columns]
        if fields:
            arrays["coefficients"] = jnp.hstack([getattr(parts[k], field) for k, field in fields])
        if regressors := [parts[k].x for k, field in fields if field != "mean"]:  # type: ignore[attr-defined]
            arrays["regressors"] = jnp.hstack(regressors)
        return arrays

    def _typical(self, y: Data) -> Data:
        noise = self._non_gaussian
        return y if noise is None or noise is self else noise._typical(y)

    def _rough_signal(self, y: Data) -> Data:
        noise = self._non_gaussian
        return y if noise is None else noise._law().rough(self._typical(y)).astype(y.dtype)

    def _guess(self, y: Data) -> Guesses:
        found = self._from_parts(y, lambda part, own: part.starting_values(own))
        return {name: (x[0], x[0]) for name, x in self._lengthscales().items()} | found

    def _further_starts(self, y: Data) -> dict[str, Array]:
        found = self._from_parts(y, lambda part, own: part._other_starts(own))
        return {name: x[1:] for name, x in self._lengthscales().items()} | found

    def _lengthscales(self) -> dict[str, Array]:
        timed = [(label, part) for label, part in self.parts_by_name.items() if part._has_times]
        return {
            f"{label}.lengthscale": part._lengthscale_starts(rank, len(timed))
            for rank, (label, part) in enumerate(timed)
        }

    def _shock_counts(self, y: Data) -> dict[str, Array]:
        seen = ~jnp.isnan(y)
        steps = jnp.where(seen.any(1), jnp.arange(len(y)), 0).max()
        counts = {}
        for path, _ in jax.tree.leaves_with_path(self):
            name = self._parameter_name(jax.tree_util.keystr(path).lstrip("."))
            label, field = name.split(".", 1)
            counts[name] = self.parts_by_name[label]._shock_count(field, steps, seen)
        return counts

    @property
    def _non_gaussian(self) -> "Component | None":
        """The part that gives the outputs' law, if that is not normal."""
        return next((x for x in self.parts_by_name.values() if not x._is_gaussian), None)

    def _from_parts(self, y: Data, by_field: Callable[["Component", Data], dict]) -> dict:
        """By parameter name, the starts that each part draws from its share of the data."""
        parts, y = self.parts_by_name, self._rough_signal(y)
        # Seasonal patterns and regressors would otherwise be taken for noise.
        before = {}
        for label, part in sorted(parts.items(), key=lambda item: item[1]._removal_order):
            before[label], y = y, part._unexplained(y)
        return {
            f"{label}.{field}": x
            for label, part in parts.items()
            for field, x in by_field(part, before[label] if part._removal_order < 0 else y).items()
        }


def _is_ready_made(part: Component) -> bool:
    return type(part).build.__module__.startswith(f"{__package__}.")


def _name_of(part: Component) -> str:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(part).__name__).lower()
    return getattr(part, "name", None) or words


def state_ranges(model: Component) -> dict[str, range]:
    """Where each part's states lie in the state of the whole."""
    ranges, first = {}, 0
    for label, part in model.parts_by_name.items():
        ranges[label] = range(first, first + part._state_count)
        first = ranges[label].stop
    return ranges


def _stacked(owner: Component, parts: dict[str, Component]) -> StateSpaceModel:
    models = [Part(label, built(part), part._state_count) for label, part in parts.items()]
    return in_precision_of(owner, stack(models))


class _Signal(eqx.Module):
    """Builds the Gaussian parts of a model. It has the same leaves."""

    model: Component

    def build(self) -> StateSpaceModel:
        parts = self.model.parts_by_name.items()
        return _stacked(self.model, {label: part for label, part in parts if part._is_gaussian})


class Sum(Component):
    """Independent components whose outputs add up; `+` makes one.

    The state is that of each part in turn. Index it by name to get a part.

    Example:
        >>> from kfjax.components import Noise, Seasonal, Trend
        >>> model = Trend() + Seasonal(12) + Noise(2.0)
        >>> list(model.parts_by_name), float(model["noise"].variance)
        (['trend', 'seasonal', 'noise'], 2.0)
    """

    parts: tuple[Component, ...]

    def __init__(self, parts: Iterable[Component]):
        given = tuple(parts)
        if not given or not all(isinstance(part, Component) for part in given):
            raise TypeError(f"A sum needs one or more components; got {given!r}.")
        self.parts = tuple(leaf for part in given for leaf in part.parts_by_name.values())
        noises = [type(x).__name__ for x in self.parts if x._is_noise]
        if self._non_gaussian is not None and len(noises) > 1:
            raise ValueError(
                f"{type(self._non_gaussian).__name__} takes the place of all other noise, but the "
                f"sum has {noises}. For counts that vary more, use NegativeBinomial."
            )

    @property
    def parts_by_name(self) -> dict[str, Component]:
        names = [_name_of(part) for part in self.parts]
        counts = collections.Counter(names)
        labels = [
            f"{name}_{names[: i + 1].count(name)}" if counts[name] > 1 else name
            for i, name in enumerate(names)
        ]
        if len(set(labels)) < len(labels):
            raise ValueError(f"Two parts have the same name: {labels}. Give each its own name=.")
        return dict(zip(labels, self.parts, strict=True))

    def __getitem__(self, name: str) -> Component:
        parts = self.parts_by_name
        if name not in parts:
            raise KeyError(f"The sum has no part {name!r}; its parts are {list(parts)}.")
        return parts[name]

    def build(self) -> StateSpaceModel:
        return _stacked(self, self.parts_by_name)

    @property
    def transition_pattern(self) -> Pattern | None:
        ranges = list(state_ranges(self).values())
        codes = np.full((ranges[-1].stop,) * 2, ZERO)
        for part, own in zip(self.parts, ranges, strict=True):
            codes[np.ix_(own, own)] = part.transition_pattern or ANY
        return None if (codes == ANY).all() else as_pattern(codes)

    def _parameter_name(self, path: str) -> str:
        index, field = path.removeprefix("parts[").split("].", 1)
        return f"{list(self.parts_by_name)[int(index)]}.{field}"


def model_of(owner: Component, **terms: Stored) -> StateSpaceModel:
    """The model of a ready-made component, which has no output noise unless it says so."""
    model = StateSpaceModel(**{"observation_cov": 0.0, **terms})
    return in_precision_of(owner, model)
