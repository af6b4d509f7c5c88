"""The one way in: check a call, and hand it to `execution`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from kfjax._algebra.products import IfWanted
from kfjax._batch import memory, sizes
from kfjax._batch.blocks import is_on_one_device
from kfjax._kernels import sweeps
from kfjax._kernels.system import Plan
from kfjax._model.faults import raise_if_general
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Approximate, states_of
from kfjax._model.model import StateSpaceModel
from kfjax._model.protocol import AnyModel, Description, Model
from kfjax._model.shapes import (
    Layout,
    Shape,
    as_inputs,
    as_series,
    common_batch,
    output_noise,
    read_layout,
    read_terms,
    working_dtype,
)
from kfjax._model.starts import Diffuse, start_blocks
from kfjax._model.terms import ArrayLike, Numbers, as_numbers
from kfjax._programs.debugging import without_debugging
from kfjax._programs.program import Effort, effort_for, is_traced
from kfjax._verbs.arguments import warn_if_cast_loses_variation
from kfjax._verbs.execution import Arrays, Batched, Job, Verb, run_job
from kfjax._verbs.nans import raise_at_nan

FormName = Literal["auto", "joseph", "sqrt"]
# How many numbers a verb returns for one series.
Kept = Callable[[Layout], int]
# This only decides whether a second way is compiled; each series then takes what it needs.
_VERY_WIDE = 1e8
_BEYOND_JOSEPH = 1e10  # a prior's variance over the noise's, which leaves that form six digits
_FEW_STATES, _FEW_SERIES, _WORTH_ANY_COMPILING = 8, 8, 1e11


class Call(NamedTuple):
    """A checked call."""

    model: Model
    description: Description
    y: IfWanted
    inputs: IfWanted
    layout: Layout
    plan: Plan
    kept: int
    smooths: bool

    @property
    def diffuse_states(self) -> int:
        """How many states have a diffuse start."""
        blocks = start_blocks(self.description.terms.initial, self.layout.states)
        return len(states_of(blocks, Diffuse))


@functools.lru_cache(maxsize=256)
def _checked_layout(
    structure: PyTreeDef,
    shapes: tuple[Shape, ...],
    y_shape: Shape | None,
    inputs_shape: Shape | None,
    future: int,
    is_linear: bool,
    dtype: np.dtype,
) -> Layout:
    """The checks on shapes, remembered since they take longer than a small kernel does."""

    def blank(shape: Shape) -> Any:
        if any(map(jax.export.is_symbolic_dim, shape)):
            return jnp.zeros(shape)
        return np.broadcast_to(0.0, shape)

    terms = read_terms(jax.tree.unflatten(structure, map(blank, shapes)))
    y = None if y_shape is None else as_series(blank(y_shape), terms["observation"].shape[0])
    past = 0 if y is None else y.shape[-2]
    rows = "one for each step"
    if past and future:
        rows = f"one for each of the {past} rows of y and the {future} steps ahead"
    given = None if inputs_shape is None else blank(inputs_shape)
    inputs = as_inputs(given, terms, past + future, rows, is_linear)
    return read_layout(terms, y, inputs, past + future, rows, dtype)


def _as_data(verb: str, value: ArrayLike | None, name: str) -> Numbers | None:
    array = None if value is None else as_numbers(value, name)
    is_placed = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    if name == "y" and is_placed and not array.is_fully_replicated:  # type: ignore[union-attr]
        raise ValueError(
            f"y is split among devices, which kf.{verb} cannot share out by itself. Write "
            f"kf.sharded(kf.{verb})(model, y, ...)."
        )
    return array


def _prior_covs(initial: PyTree) -> list:
    laws = jax.tree.leaves(initial, is_leaf=lambda x: isinstance(x, Gaussian))
    return [x for law in laws for x in jax.tree.leaves(law.cov)]


def _drowns_noise(terms: StateSpaceModel, outputs: int) -> bool:
    """Whether the noise would be lost in a sum with the prior, if the host can see that."""
    covs = _prior_covs(terms.initial)
    if not covs or not is_on_one_device(terms) or memory.device_capacity() is not None:
        return False

    def largest(term: PyTree) -> float:
        leaves = map(np.asarray, jax.tree.leaves(term))
        sizes = (np.fmax.reduce(abs(x), None, initial=0) for x in leaves)
        return float(max(sizes, default=0))

    term = output_noise(terms, outputs)
    r = np.asarray(term.value)
    r = r if term.is_diagonal or r.ndim < 2 or outputs == 1 else np.diagonal(r, 0, -2, -1)
    if not (r := r[r > 0]).size:
        return largest(covs) > _BEYOND_JOSEPH * largest(terms.process_cov) > 0
    loading = largest(terms.observation)
    return largest(covs) * loading * loading > _BEYOND_JOSEPH * float(r.min())


def _is_very_wide(initial: PyTree) -> bool:
    """Whether a prior that can be read is so. Only gradients, which are traced, need to know."""
    if not is_traced():
        return False
    covs = [x for x in _prior_covs(initial) if not isinstance(x, jax.core.Tracer)]
    return any((np.asarray(x) >= _VERY_WIDE).any() for x in covs)


def check(
    name: str,
    model: AnyModel | Model,
    y: ArrayLike | None,
    inputs: ArrayLike | None = None,
    form: str = "auto",
    *,
    future: int = 0,
    parallel: bool = False,
    linear: bool = False,
    smooths: bool = False,
    description: Description | None = None,
    kept: Kept = lambda layout: 0,
    draws: Shape = (),
    batches: dict[str, Shape] | None = None,
) -> Call:
    """Check a call of the verb `name`.

    Args:
        y: None, with a `future`, for a verb that takes no data.
        future: The steps after the data that per-step terms and inputs must cover.
        linear: Refuse a nonlinear model.
        smooths: Whether the verb runs the smoother, which takes longest to compile.
        description: The model's terms, if the verb has changed them.
        draws: Axes to put before the batch.
        batches: The batch axes of further arguments, by name.
    """
    if form not in ("auto", "joseph", "sqrt"):
        raise ValueError(f'form must be "auto", "joseph" or "sqrt"; got {form!r}.')
    model = Model.of(model)
    if parallel and not model.is_linear:
        raise ValueError(
            "parallel=True needs a linear model: a kf.NonlinearModel is linearised about "
            "estimates, as is noise that is not Gaussian, so its steps run in sequence. "
            "Drop parallel=True."
        )
    if linear and not model.is_linear:
        model.linear_terms(f"kf.{name}")
    data = _as_data(name, y if future else as_numbers(y, "y"), "y")
    inputs = _as_data(name, inputs, "inputs")
    if description is None:
        outputs, width = (None if x is None else (1, *x.shape[1:])[-1] for x in (data, inputs))
        description = model.describe(outputs, inputs=width)
    leaves, structure = jax.tree.flatten(description.terms)
    arrays: list = [
        *leaves,
        *jax.tree.leaves((description.functions, description.family)),
        data,
        inputs,
    ]
    dtype = working_dtype([x for x in arrays if hasattr(x, "dtype")])
    shapes = tuple(x.shape if hasattr(x, "shape") else np.shape(x) for x in leaves)
    y_shape, inputs_shape = (None if x is None else x.shape for x in (data, inputs))
    if not model.is_written_out:  # the terms' own batch axes would mean nothing to the user
        own = {"y": (y_shape or ())[:-2], "inputs": (inputs_shape or ())[:-2]}
        if any(own.values()) and any(len(shape) > 2 for shape in shapes):
            common_batch(own | dict(zip(model.leaf_names(), model.batches, strict=True)))
    with model.explaining():
        layout = _checked_layout(
            structure, shapes, y_shape, inputs_shape, future, description.functions is None, dtype
        )
    if batches or draws:
        batch = common_batch({"the model and data": layout.batch, **(batches or {})})
        layout = dataclasses.replace(layout, batch=draws + batch)

    with without_debugging():
        data, inputs = (x[:, None] if x is not None and x.ndim == 1 else x for x in (data, inputs))
    numbers = kept(layout) + (
        math.prod(data.shape[-2:]) if data is not None and data.ndim > 2 else 0
    )
    memory.require_memory(f"kf.{name}", layout.size, numbers * layout.dtype.itemsize)
    warn_if_cast_loses_variation(data, layout.dtype)
    use_factors = form == "sqrt" or (form == "auto" and dtype != np.float64)
    if form == "auto" and not use_factors and model.is_linear:
        use_factors = _drowns_noise(description.terms, layout.outputs)
    plan = Plan(
        "sqrt" if use_factors else "joseph",
        parallel=bool(parallel),
        has_wide_prior=_is_very_wide(description.terms.initial),
    )
    return Call(model, description, data, inputs, layout, plan, kept(layout), smooths)


def rough_work(layout: Layout, work: float | None = None) -> float:
    """A pass over the whole batch, of that `work` a series, alike for sizes that round alike."""
    each = (layout.work if work is None else work) / layout.length
    return sizes.rounded(sizes.judged(layout.size)) * sizes.rounded(layout.length) * each


def effort_of(call: Call, work: float, takes_matrices: bool = True) -> Effort:
    """What a job of that many multiplications repays.

    Full effort takes half as long again. It gains only by unrolling loops over many states, or
    over few series. For the augmented filter, with its several diffuse columns, it takes twice.
    """
    description, layout = call.description, call.layout
    work *= 1 if description.family is None else description.family.cost
    diffuse = call.diffuse_states
    is_exact = diffuse == description.plain_roots and layout.dtype == np.float64
    is_long = takes_matrices and diffuse > 1 and (call.smooths or not is_exact)
    is_wide = takes_matrices and layout.states > _FEW_STATES
    gains = is_wide or sizes.judged(layout.size) <= _FEW_SERIES
    repays = gains and (not is_long or work >= _WORTH_ANY_COMPILING)
    return effort_for(work, Effort.FULL if repays else Effort.FAIR)


def noting_noise(call: Call) -> Call:
    """The call with `Plan.has_noise` set if it can see that. The verb must leave R as it is."""
    is_direct = is_on_one_device((call.description, call.y, call.inputs))
    return noting_direct_noise(call) if is_direct else call


def noting_direct_noise(call: Call) -> Call:
    """The same, for a call that is known to be direct."""
    if call.plan.parallel or not call.model.is_linear:
        return call
    # On a GPU, reading R would make the host wait. One state's guards do not repay two programs.
    if memory.device_capacity() is not None or call.layout.states == 1:
        return call
    term = output_noise(call.description.terms, call.layout.outputs)
    r, limits = np.asarray(term.value, float), np.finfo(call.layout.dtype)
    if not (term.is_diagonal or term.shape[0] == 1):
        try:  # no output's noise may be nearly that of the others
            np.linalg.cholesky(r * (1 - limits.eps ** (1 / 3) * np.eye(term.shape[0])))
        except np.linalg.LinAlgError:
            return call
        r = np.diagonal(r, axis1=-2, axis2=-1)
    has_noise = not (r < limits.tiny / limits.eps).any()
    return call._replace(plan=dataclasses.replace(call.plan, has_noise=has_noise))


def execute(
    verb: Verb,
    *calls: Call,
    extras: dict[str, Batched] | None = None,
    passes: float = 1,
    timed: tuple[str, ...] | None = None,
    approximate: Approximate = Approximate.NOTHING,
) -> PyTree:
    """Run `verb(problem, **extras)`, with a problem for each call; they share the first's data.

    Args:
        passes: Its cost, in full passes of the filter.
        timed: For a verb whose kernel stops at the system's `data_rows`, the fields of its result
            that have an entry for each row. Nearby lengths then share a program. The kernel's
            results in the padding mean nothing.
        approximate: What lowering is to make linear and Gaussian first.
    """
    call, work = calls[0], rough_work(calls[0].layout)
    plan = dataclasses.replace(call.plan, is_large=work >= sweeps.LARGE_JOB)
    results, faults = run_job(
        Job(verb, call.layout, plan, effort_of(call, work), approximate),
        Arrays([(x.description, x.inputs) for x in calls], call.y, extras or {}),
        passes,
        call.kept,
        timed if call.model.is_linear and not plan.parallel else None,
    )
    for call, fault in zip(calls, faults, strict=True):
        if jax.debug_nans.value and plan.shortcut != "alone":  # whose NaN asks for a second try
            given = call.description, calls[0].y, call.inputs
            raise_at_nan(results, fault, given, call.layout, call.plan)
        with call.model.explaining():
            raise_if_general(fault)
    return results


def run(
    name: str,
    verb: Verb,
    model: AnyModel,
    y: ArrayLike | None,
    inputs: ArrayLike | None = None,
    form: str = "auto",
    *,
    extras: dict[str, Batched] | None = None,
    **options: object,
) -> PyTree:
    """`check` a call, with these options, and `execute` it."""
    batches = {key: x.batch for key, x in (extras or {}).items()}
    call = check(name, model, y, inputs, form, batches=batches, **options)  # type: ignore[arg-type]
    return execute(verb, call, extras=extras)
