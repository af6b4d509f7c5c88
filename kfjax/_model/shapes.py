"""Reads the shapes of a model and its data, and refuses those that do not fit together."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from kfjax._kernels.noise_states import as_matrix
from kfjax._model.errors import TermError
from kfjax._model.gaussian import Gaussian
from kfjax._model.model import StateSpaceModel
from kfjax._model.starts import start_blocks
from kfjax._model.terms import Diagonal, Free, Numbers, PerStep, Stored, as_array

Shape = tuple[int, ...]
# Each term's own axes: n states, m outputs, k inputs.
AXES = {
    "transition": "nn",
    "process_cov": "nn",
    "observation": "mn",
    "observation_cov": "mm",
    "transition_offset": "n",
    "observation_offset": "m",
    "control": "nk",
    "feedthrough": "mk",
    "cross_cov": "nm",
}


@dataclasses.dataclass(frozen=True)
class Term:
    """A term without its wrappers: `value` has shape batch + time + given."""

    name: str
    value: Array
    per_step: bool
    diagonal: bool
    free: Free | None
    rank: int  # of the term in full
    shape: Shape = ()  # of the term in full

    @property
    def is_cov(self) -> bool:
        """Whether the term is a covariance."""
        return self.name.endswith("cov") and self.name != "cross_cov"

    @property
    def given(self) -> Shape:
        """The term's own axes as written, which may be a short form."""
        count = min(self.value.ndim - self.per_step, 1 if self.diagonal else self.rank)
        return self.value.shape[self.value.ndim - count :]

    @property
    def batch(self) -> Shape:
        """The leading axes."""
        return self.value.shape[: self.value.ndim - self.per_step - len(self.given)]

    @property
    def length(self) -> int:
        """The number of entries of a per-step term."""
        return self.value.shape[len(self.batch)]

    @property
    def is_diagonal(self) -> bool:
        """Whether the term is a covariance with no correlations, by its form alone."""
        return self.is_cov and (self.diagonal or not self.given or self.shape == (1, 1))

    def variances(self, value: Array) -> Array:
        """The diagonal of a `value` given like this diagonal covariance."""
        leading = value.shape[: value.ndim - len(self.given)]
        vector = value.reshape(*leading, math.prod(self.given))
        return jnp.broadcast_to(vector, leading + self.shape[:1])

    def in_full(self, value: Array) -> Array:
        """A `value` given like this term, with any leading axes, as a matrix or vector."""
        if self.is_diagonal:
            return as_matrix(self.variances(value))
        leading = value.shape[: value.ndim - len(self.given)]
        own = (1,) * (self.rank - len(self.given)) + self.given
        return jnp.broadcast_to(value.reshape(leading + own), leading + self.shape)

    def written_out(self, value: Array) -> Array:
        """The same, as it would stand inside the term's wrappers, where it can be batched."""
        return self.variances(value) if self.diagonal else self.in_full(value)


def _unwrap(name: str, value: Stored, rank: int) -> Term:
    per_step = diagonal = False
    while isinstance(value, PerStep | Diagonal):
        per_step |= isinstance(value, PerStep)
        diagonal |= isinstance(value, Diagonal)
        value = value.value
    free = value if isinstance(value, Free) else None
    value = value if free is None else free.start
    if not hasattr(value, "shape"):
        value = as_array(value, name)
    term = Term(name, value, per_step, diagonal, free, rank)
    if diagonal and not term.is_cov:
        raise TypeError(f"kf.Diagonal is for covariances; write {name} in full, as with np.diag.")
    if per_step and name.startswith("initial"):
        raise TypeError(f"{name} cannot vary in time; remove kf.PerStep.")
    if per_step and not value.ndim:
        raise ValueError(f"{name} is a kf.PerStep of a scalar; give it one entry per step.")
    return term


def _checked(term: Term, axes: str, sizes: dict[str, int]) -> Term:
    shape, given = tuple(sizes[axis] for axis in axes), term.given
    fits = given == shape[: len(given)] if term.diagonal else given == shape
    is_scalar = not given and (term.is_cov or math.prod(shape) == 1 or len(shape) == 1)
    is_row = term.name == "observation" and (1, *given) == shape
    if (fits or is_scalar or is_row) and 0 not in shape:
        return dataclasses.replace(term, shape=shape)

    expected = shape[:1] if term.diagonal else shape
    counts = {"n": "states (from transition)", "m": "outputs (from observation)", "k": "inputs"}
    source = " and ".join(f"{sizes[axis]} {counts[axis]}" for axis in dict.fromkeys(axes))
    hint = "If it varies in time, wrap it in kf.PerStep."
    if len(given) == 1 and term.rank == 2 and not term.diagonal:
        hint = "For a batch of scalars write value[:, None, None]; for one per step, kf.PerStep."
        hint = f"For variances write kf.Diagonal(value). {hint}" if term.is_cov else hint
    elif not given:
        hint = "A scalar stands for a 1 x 1 matrix; write the matrix in full."
    if term.name.startswith("initial"):  # it may be a belief, of a model that names no transition
        source, hint = (
            f"{sizes['n']} states",
            hint if len(given) < term.rank and not term.diagonal else "",
        )
    raise ValueError(
        f"{term.name} must have shape (..., {', '.join(map(str, expected))}) for {source}, "
        f"but has shape {term.value.shape}. {hint}".rstrip()
    )


def read_terms(model: StateSpaceModel) -> dict[str, Term]:
    """The model's terms by name, their own axes checked against each other."""
    terms = {
        name: _unwrap(name, value, len(axes))
        for name, axes in AXES.items()
        if (value := getattr(model, name)) is not None
    }
    driven = [terms[name] for name in ("control", "feedthrough") if name in terms]
    sizes = {
        "n": (1, *terms["transition"].given)[-1],
        "m": (1, 1, *terms["observation"].given)[-2],
        "k": (1, *driven[0].given)[-1] if driven else 0,
    }
    terms = {name: _checked(term, AXES[name], sizes) for name, term in terms.items()}
    for block in start_blocks(model.initial, sizes["n"]):
        if isinstance(block.law, Gaussian):
            for part, axes in (("mean", "n"), ("cov", "nn")):
                term = _unwrap(f"{block.name}.{part}", getattr(block.law, part), len(axes))
                terms[term.name] = _checked(term, axes, {"n": len(block.states)})
    return terms


def output_noise(model: StateSpaceModel, outputs: int) -> Term:
    """That one term, of a model that has been checked."""
    return _checked(_unwrap("observation_cov", model.observation_cov, 2), "mm", {"m": outputs})


@dataclasses.dataclass(frozen=True)
class Layout:
    """The sizes and the precision of a job."""

    batch: Shape
    length: int
    states: int
    outputs: int
    dtype: np.dtype
    one_model: bool = False  # whether only y has batch axes

    @property
    def size(self) -> int:
        """The number of series."""
        return math.prod(self.batch)

    @property
    def stored(self) -> int:
        """Roughly the bytes that one series' steps take."""
        return self.length * (self.states + self.outputs) ** 2 * self.dtype.itemsize

    @property
    def work(self) -> int:
        """Roughly the multiplications in one pass of the filter over one series."""
        n, m = self.states, self.outputs
        return self.length * (2 * n**3 + 4 * m * n**2 + 20 * m)


def as_series(y: Numbers, outputs: int) -> Numbers:
    """The data with shape (..., T, m)."""
    if y.ndim == 1 and outputs == 1:
        y = y[:, None]
    if y.ndim < 2 or y.shape[-1] != outputs:
        hint = f"The model has {outputs} outputs, and time goes on the axis before last."
        if outputs == 1 and y.ndim:
            hint = "For a batch of single-output series write y[..., None]."
            hint += " A table with a column for each series goes to kf.tables." * (y.ndim == 2)
        raise ValueError(f"y must have shape (..., T, {outputs}), but has shape {y.shape}. {hint}")
    if 0 in y.shape:
        raise ValueError(f"y is empty: it has shape {y.shape}. Give at least one step and series.")
    return y


def as_inputs(
    inputs: Numbers | None, terms: dict[str, Term], length: int, rows: str, is_linear: bool
) -> Numbers | None:
    """The inputs with shape (..., length, k), or None for a model that takes none."""
    driven = [name for name in ("control", "feedthrough") if name in terms]
    if driven:
        count = terms[driven[0]].shape[1]
    elif inputs is None:
        return None
    elif is_linear:
        raise ValueError(
            "inputs were given, but the model has no control or feedthrough to use them. Add one "
            "of those terms or, in a sum of components, a Regression; or drop inputs."
        )
    else:
        count = inputs.shape[-1] if inputs.ndim > 1 else 1
    expected = f"(..., {length}, {count}): {rows}"
    if inputs is None:
        raise ValueError(f"The model has {driven[0]}, so pass inputs= with shape {expected}.")
    given = inputs.shape
    if inputs.ndim == 1 and count == 1:
        inputs = inputs[:, None]
    if inputs.shape[-2:] != (length, count):
        raise ValueError(f"inputs must have shape {expected}; got shape {given}.")
    return inputs


@functools.cache
def _is_floating(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def working_dtype(arrays: list[Numbers]) -> np.dtype:
    """The precision of the floating-point arrays, and at least float32."""
    kinds = {x.dtype for x in arrays if not getattr(x, "weak_type", False)}
    sizes = [kind.itemsize for kind in kinds if _is_floating(kind)]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(sizes, default=8) >= 8 else np.float32)


def common_batch(batches: dict[str, Shape], hint: str = "") -> Shape:
    """The shape that the batch axes of these arguments broadcast to."""
    try:
        batch = jnp.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in batches.items() if shape)
        raise ValueError(
            f"The batch axes do not broadcast: {listed}. Leading axes are series{hint}."
        ) from None
    if 0 in batch:
        raise ValueError(f"The batch is empty: it has shape {batch}. Give at least one series.")
    return batch


def _check_length(term: Term, length: int, rows: str) -> None:
    if term.per_step and (entries := term.length) != length:
        raise TermError(
            f"{term.name} is a kf.PerStep with {entries} entries (shape {term.value.shape}), "
            f"but needs {length}: {rows}. Time is the axis just before the term's own axes.",
            term.name,
            f"{{}} covers {entries} steps, but needs {length}: {rows}.",
            lambda x: entries in x.shape,
            is_about_rows=True,
        )


def read_layout(
    terms: dict[str, Term],
    y: Numbers | None,
    inputs: Numbers | None,
    length: int,
    rows: str,
    dtype: np.dtype,
) -> Layout:
    """Check the time and batch axes. `rows` says in words what `length` counts."""
    if jax.export.is_symbolic_dim(length):
        raise ValueError(
            f"The number of steps, {length}, is symbolic, but only the number of series may be. "
            "Export for the longest series, and pad the others with NaN."
        )
    for term in terms.values():
        _check_length(term, length, rows)
    batches = {name: x.shape[:-2] for name, x in (("y", y), ("inputs", inputs)) if x is not None}
    batches |= {name: term.batch for name, term in terms.items()}
    batch = common_batch(batches, "; a term that varies in time goes in kf.PerStep")
    outputs, states = terms["observation"].shape
    one_model = not any(shape for name, shape in batches.items() if name != "y")
    return Layout(batch, length, states, outputs, dtype, one_model)
