"""What counts as a model, and `Model`, through which the engine reads every kind of one."""

import contextlib
import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, runtime_checkable

import equinox as eqx
import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from kfjax._algebra.transitions import Pattern
from kfjax._kernels.non_gaussian.families import Family
from kfjax._kernels.system import Equation, System, static
from kfjax._model.builders import Batches, Builder, batch_shapes, build_batch, term_name
from kfjax._model.errors import TermError
from kfjax._model.hooks import Hooks, hooks_of
from kfjax._model.model import StateSpaceModel
from kfjax._model.problem import NON_GAUSSIAN_VERBS
from kfjax._model.shapes import read_terms
from kfjax._model.terms import at_start, is_free
from kfjax._programs.program import jitted, program

BOTH: tuple[Equation, ...] = ("transition", "observation")


class Functions(Protocol):
    """The terms of a model that are functions of the state. It is a pytree of their arrays."""

    def attached(self, system: System, flatten: Callable[[Array, int], Array]) -> System:
        """The system with an `approximation`; `flatten(x, own axes)` lays out an array's batch."""

    def map(self, function: Callable[[Array, int], PyTree]) -> "Functions":
        """With `function(x, own axes)` in place of each array."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Description:
    """A model as the terms of the state-space equations, batch axes leading."""

    terms: StateSpaceModel  # with zeros in place of any functions
    functions: Functions | None = None
    pattern: Pattern | None = static(None)
    family: Family | None = None  # the noise, if it is not Gaussian
    plain_roots: int = static(0)  # how many of the diffuse states have them; see `System`

    def map(self, function: Callable[[Array, int], PyTree]) -> "Description":
        """With `function(x, own axes)` in place of each array that may have batch axes."""
        leaves, structure = jax.tree.flatten(self.terms)
        mapped = [
            function(x, x.ndim - len(batch)) if batch else x
            for x, batch in zip(leaves, batch_shapes(self.terms), strict=True)
        ]
        return dataclasses.replace(
            self,
            terms=jax.tree.unflatten(structure, mapped),
            functions=self.functions and self.functions.map(function),
            family=jax.tree.map(lambda x: function(x, 2), self.family),
        )


@runtime_checkable
class Nonlinear(Protocol):
    """A module that describes itself, since it builds no linear model."""

    def _describe(
        self,
        batches: Batches,
        outputs: int | None,
        equations: tuple[Equation, ...],
        inputs: int | None,
    ) -> Description: ...


@runtime_checkable
class Fitted(Protocol):
    """A `FitResult`."""

    @property
    def model(self) -> "StateSpaceModel | Builder | Nonlinear": ...

    @property
    def _batches(self) -> Batches: ...


AnyModel = StateSpaceModel | Builder | Nonlinear | Fitted


@program(3)
def _built(
    structure: PyTreeDef, constants: tuple, batches: Batches | None, arrays: list
) -> tuple[StateSpaceModel, Family | None]:
    module = with_arrays(structure, constants, arrays)
    if hooks_of(module)._has_normal_noise:
        return build_batch(module, batches), None
    signal, family = module._signal_and_family()
    return build_batch(signal, batches), family


def _point_at_nan_in_build(*given: PyTree) -> None:
    """If the terms have a NaN, build them an operation at a time, so that JAX names its line."""
    try:
        jitted(_built)(*given)
    except FloatingPointError:
        inspect.unwrap(_built)(*given)
        raise


def with_arrays(structure: PyTreeDef, constants: tuple, arrays: list) -> PyTree:
    """The inverse of `split_arrays`."""
    leaves = [constant if x is None else x for x, constant in zip(arrays, constants, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def split_arrays(tree: PyTree) -> tuple[PyTreeDef, tuple, list]:
    """A tree's structure, its leaves that are not arrays, and those that are; None fills each."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [x if isinstance(x, jax.Array | np.ndarray | np.generic) else None for x in leaves]
    return (
        structure,
        tuple(None if a is x else x for a, x in zip(arrays, leaves, strict=True)),
        arrays,
    )


@dataclasses.dataclass(frozen=True)
class Model:
    """A user's model of any kind. Verbs ask it what they need, and never look at its type."""

    source: StateSpaceModel | Builder | Nonlinear
    known_batches: Batches | None = None  # a fit knows them even where a module declares none

    @classmethod
    def of(cls, model: "AnyModel | Model") -> "Model":
        """Check a verb's first argument."""
        if isinstance(model, Model):
            return model
        if isinstance(model, StateSpaceModel):
            return cls(model)
        if isinstance(model, eqx.Module) and isinstance(model, Builder | Nonlinear):
            return cls(model)
        if isinstance(model, Fitted):
            return cls(model.model, model._batches)
        raise TypeError(
            "The first argument must be a kf.StateSpaceModel, a sum of components, a "
            "kf.ContinuousModel, a kf.NonlinearModel, an equinox module whose build() returns a "
            f"model, or the result of kf.fit; got {type(model).__name__}. A table's fit goes to "
            "kf.tables."
        )

    @property
    def hooks(self) -> Hooks:
        """What a ready-made model says of itself, or the defaults."""
        return hooks_of(self.source)

    @property
    def batches(self) -> Batches:
        """The batch axes of each leaf, a `Free` counting as one leaf."""
        return batch_shapes(self.source) if self.known_batches is None else self.known_batches

    @property
    def is_written_out(self) -> bool:
        """Whether the user wrote the terms themselves."""
        return isinstance(self.source, StateSpaceModel)

    @property
    def is_linear(self) -> bool:
        """Whether no term depends on the state, and the noise is Gaussian."""
        return self.is_written_out or (self.is_gaussian and not isinstance(self.source, Nonlinear))

    @property
    def is_gaussian(self) -> bool:
        """Whether the noise is."""
        return self.hooks._has_normal_noise

    @property
    def learns_unmarked(self) -> bool:
        """Whether a fit learns every array if none is `Free`, as equinox would."""
        return not self.is_written_out and self.hooks._learns_unmarked

    @property
    def pattern(self) -> Pattern | None:
        """The structure of the transition, if the model declares one."""
        return getattr(self.source, "transition_pattern", None)

    def leaf_names(self) -> list[str]:
        """The name of each leaf in results and errors."""
        paths = [path for path, _ in jax.tree.leaves_with_path(self.source, is_leaf=is_free)]
        if self.is_written_out:
            return [term_name(path) for path in paths]
        rename = self.hooks._parameter_name
        names = [rename(jax.tree_util.keystr(path).lstrip(".")) for path in paths]
        if len(set(names)) < len(names):
            raise ValueError(f"Two of the model's leaves have the same name: {names}. Rename one.")
        return names

    def describe(
        self,
        outputs: int | None = None,
        equations: tuple[Equation, ...] = BOTH,
        inputs: int | None = None,
    ) -> Description:
        """The terms. A nonlinear model is told the data's widths, and the equations in use."""
        source = self.source
        if isinstance(source, StateSpaceModel):
            return Description(source)
        if isinstance(source, Nonlinear):
            return source._describe(self.batches, outputs, equations, inputs)
        structure, constants, arrays = split_arrays(source)
        given = structure, constants, self.known_batches, arrays
        terms, family = _built(*given)
        if jax.debug_nans.value:
            _point_at_nan_in_build(*given)
        return Description(terms, None, self.pattern, family, self.hooks._plain_roots)

    def outline(self) -> StateSpaceModel:
        """The terms' shapes and forms, which take no compiling."""
        return jax.eval_shape(lambda: self.describe().terms)

    def linear_terms(self, verb: str) -> StateSpaceModel:
        """The terms, for a verb that cannot take a nonlinear model."""
        if not self.is_gaussian:
            raise TypeError(f"{verb} needs Gaussian noise. {NON_GAUSSIAN_VERBS}")
        if not self.is_linear:
            raise TypeError(
                f"{verb} needs a linear model. A kf.NonlinearModel goes to kf.filter, kf.smooth, "
                "kf.log_likelihood, kf.forecast, kf.simulate, kf.fit, the diagnostics and the "
                "online steps."
            )
        return self.describe().terms

    def terms_built_from(self, chosen: Sequence[bool]) -> set[str]:
        """The terms that a module builds from any of the chosen leaves."""
        return _terms_built_from(at_start(self.source), self.known_batches, tuple(chosen))

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Let errors about the terms that a ready-made model builds name its own arguments."""
        try:
            yield
        except TermError as error:
            if not (self.is_linear and isinstance(self.source, Hooks)):
                raise
            leaves, names = jax.tree.leaves(at_start(self.source)), self.leaf_names()
            feeding = [
                i
                for i, chosen in enumerate(np.eye(len(names), dtype=bool))
                if error.term in self.terms_built_from(chosen.tolist())
            ]
            culprits = [names[i] for i in feeding if error.is_suspect(leaves[i])]
            culprits = culprits or [names[i] for i in feeding]
            culprits = [name for name in culprits if "._" not in name]  # users gave none of those
            if not culprits:
                raise
            advice = self.hooks._advice(culprits[0]) if error.is_about_rows else ""
            raise ValueError(error.retold.format(" or ".join(culprits)) + advice) from None


@eqx.filter_jit  # so that a module is traced once, not at each call
def _terms_built_from(
    module: PyTree, batches: Batches | None, chosen: tuple[bool, ...]
) -> set[str]:
    leaves, structure = jax.tree.flatten(module)
    moving = {i: x for i, x in enumerate(leaves) if chosen[i] and eqx.is_inexact_array(x)}
    found: set[str] = set()
    probe = jax.custom_jvp(lambda terms: 0.0)

    @functools.partial(probe.defjvp, symbolic_zeros=True)
    def note(_: tuple, tangents: tuple[dict[str, Array]]) -> tuple[float, float]:
        live = [k for k, x in tangents[0].items() if not isinstance(x, SymbolicZero)]
        found.update(re.sub(r"\[\d+\]", "", name) for name in live)
        return 0.0, 0.0

    def terms(moving: dict[int, Array]) -> float:
        filled = jax.tree.unflatten(structure, [moving.get(i, x) for i, x in enumerate(leaves)])
        return probe({k: x.value for k, x in read_terms(build_batch(filled, batches)).items()})

    jax.eval_shape(lambda moving: jax.jvp(terms, (moving,), (moving,)), moving)
    return found
