"""`sharded`: a verb or a fit, with its series shared among devices and processes."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jaxtyping import PyTree

from kfjax._batch.devices import SERIES_AXIS, SPLIT, WHOLE
from kfjax._learning.fit import fit, warn_of_excluded
from kfjax._learning.parameters.group import Parameter
from kfjax._learning.parameters.grouping import shares_parameters
from kfjax._learning.result import FitResult, divided, fit_result, outcome, resumed
from kfjax._model.builders import batch_shapes
from kfjax._model.protocol import AnyModel, Model
from kfjax._model.shapes import as_series
from kfjax._model.terms import ArrayLike, Numbers, PerStep, as_numbers
from kfjax._programs.keys import as_plain, as_typed, key_kind
from kfjax._programs.program import is_traced


class _Call(NamedTuple):
    """The arguments that may have an entry for each series."""

    model: PyTree
    y: PyTree
    inputs: PyTree


def _map_batched(function: Callable[[PyTree, int], PyTree], call: _Call) -> _Call:
    """Apply `function(array, its number of batch axes)` to each array that has some."""
    leaves, structure = jax.tree.flatten(call)
    ranks = [len(shape) for shape in batch_shapes(call.model)]
    ranks += [max(x.ndim - 2, 0) for x in call[1:] if x is not None]
    return jax.tree.unflatten(
        structure, [function(x, r) if r else None for x, r in zip(leaves, ranks, strict=True)]
    )


def _read(model: AnyModel, y: ArrayLike, inputs: ArrayLike | None) -> tuple[_Call, tuple[int, ...]]:
    """The call with its data as arrays, and its batch shape."""
    known = Model.of(model)
    # A module need not declare its batch axes, but its fit knows them.
    model = known.source if known.batches == batch_shapes(known.source) else known.describe().terms
    y = as_numbers(y, "y")
    inputs = None if inputs is None else as_numbers(inputs, "inputs")
    if is_traced((model, y, inputs)):
        raise TypeError(
            "kf.sharded places the data itself, so it cannot run under jit, vmap or grad. "
            "There, call the plain verb inside jax.shard_map."
        )
    if y.ndim < 3:
        raise ValueError(
            f"kf.sharded takes a batch of shape (..., T, m), but y has shape {y.shape}. For a "
            "batch of single-output series write y[..., None]; for one series, y[None]. It "
            "takes no tables."
        )
    y = as_series(y, y.shape[-1])
    shapes = [y.shape[:-2], () if inputs is None else inputs.shape[:-2], *batch_shapes(model)]
    try:
        return _Call(model, y, inputs), np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The batch axes do not broadcast: {sorted(set(filter(None, shapes)))}. Each process "
            "passes its own series, with the model's entries for just those."
        ) from None


def _agree(call: _Call, common: _Call, each: int, options: dict[str, PyTree]) -> tuple[int, int]:
    """The series per device and the steps that suit every process of a joint fit."""
    settings = {k: v for k, v in sorted(options.items()) if isinstance(v, int | float | str)}
    form = [(np.shape(x)[-1:], str(getattr(x, "dtype", ""))) for x in (call.y, call.inputs)]
    digest = hashlib.sha256(repr((settings, type(options.get("method")), form)).encode())
    for leaf in filter(eqx.is_array, jax.tree.leaves(common)):
        digest.update(np.asarray(as_plain(leaf)).tobytes())
    nodes = jax.tree.leaves(call.model, is_leaf=lambda x: isinstance(x, PerStep))
    # Only y can be padded in time.
    if call.inputs is not None or any(isinstance(x, PerStep) for x in nodes):
        digest.update(str(call.y.shape[-2]).encode())
    own = np.array([each, call.y.shape[-2], *np.frombuffer(digest.digest(), np.int32)], np.int32)
    every = np.asarray(multihost_utils.process_allgather(own))
    if (every[:, 2:] != own[2:]).any():
        raise ValueError(
            "The processes of a shared fit were given different models or options. Only their "
            "series may differ, and with inputs or per-step terms those must have one length."
        )
    return int(every[:, 0].max()), int(every[:, 1].max())


@dataclasses.dataclass(frozen=True)
class _Placement:
    """How this process's batch lies on a mesh: flattened, then padded with empty series."""

    mesh: Mesh
    batch: tuple[int, ...]
    each: int  # series on a device
    length: int

    def put(self, call: _Call) -> _Call:
        """The arrays that have batch axes, split among the devices."""
        size, slots = math.prod(self.batch), self.each * len(self.mesh.local_devices)

        def padded(x: Numbers, rank: int) -> np.ndarray:
            x = as_plain(x)
            own = x.shape[rank:]
            rows = np.broadcast_to(np.asarray(x), self.batch + own).reshape(size, *own)
            return np.pad(rows, [(0, slots - size)] + [(0, 0)] * len(own), "edge")

        arrays = _map_batched(padded, call)
        y = arrays.y if arrays.y.dtype.kind == "f" else arrays.y.astype(float)
        if extra := self.length - y.shape[1]:
            y = np.pad(y, ((0, 0), (0, extra), (0, 0)), constant_values=np.nan)
        y[size:] = np.nan
        sharding = NamedSharding(self.mesh, SPLIT)
        return jax.tree.map(
            lambda x, old: as_typed(
                jax.make_array_from_process_local_data(sharding, x), key_kind(old)
            ),
            arrays._replace(y=y),
            _map_batched(lambda x, _: x, call),
        )

    def get(self, x: jax.Array) -> jax.Array:
        """This process's entries of a result that is split among the devices."""
        shards = sorted(x.addressable_shards, key=lambda shard: shard.index[0].start or 0)
        rows = np.concatenate([np.asarray(shard.data) for shard in shards])
        return jax.device_put(rows[: math.prod(self.batch)].reshape(self.batch + x.shape[1:]))


class _Fitted(eqx.Module):
    """A fit's outcome: with an entry for each series, and for them all."""

    own: dict[str, PyTree]
    common: dict[str, PyTree]
    learned: tuple[Parameter, ...] = eqx.field(static=True)


def _apply(
    verb: Callable, split: _Call, common: _Call, arguments: PyTree, options: PyTree
) -> PyTree:
    model, y, inputs = eqx.combine(split, common)
    result = verb(model, y, *arguments, **options, **({} if inputs is None else {"inputs": inputs}))
    if verb is not fit:
        return result
    return _Fitted(*divided(outcome(result), result._learned), result._learned)


@eqx.filter_jit
def _apart(verb: Callable, split: _Call, *rest: PyTree) -> PyTree:
    """Each device runs the whole call on its own series, and never waits for another."""
    arrays, static = eqx.partition(rest, eqx.is_array)
    return jax.shard_map(
        lambda split, arrays: _apply(verb, split, *eqx.combine(arrays, static)),
        in_specs=(SPLIT, WHOLE),
        out_specs=SPLIT,
        check_vma=False,
    )(split, arrays)


@eqx.filter_jit
def _together(*call: PyTree) -> _Fitted:
    """One fit over all the devices: the kernels run apart, and XLA joins the sums."""
    found = _apply(fit, *call)
    own, common = map(jax.lax.with_sharding_constraint, (found.own, found.common), (SPLIT, WHOLE))
    return _Fitted(own, common, found.learned)


def _devices(mesh: Mesh | None, joint: bool) -> list[jax.Device]:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, or None for all devices; got {mesh!r}.")
    every = jax.devices() if mesh is None else list(mesh.devices.flat)
    own = [device for device in every if device.process_index == jax.process_index()]
    if not own:
        raise ValueError("The mesh has no device of this process. Leave it out to use them all.")
    if joint and 1 < len({device.process_index for device in every}) < jax.process_count():
        raise ValueError("The mesh of a shared fit must span one process or all of them.")
    return sorted(every if joint else own, key=lambda device: device.process_index)


def _from_any_device(x: PyTree) -> PyTree:
    """An array that is tied to a device could not be sent to the others."""
    is_tied = isinstance(x, jax.Array) and x.committed
    return as_typed(np.asarray(as_plain(x)), key_kind(x)) if is_tied else x


def _check_arguments(verb: Callable, split: _Call, common: _Call, *rest: PyTree) -> None:
    """Refuse a further argument that would have to differ between devices."""
    leaves = jax.tree.leaves(rest, is_leaf=lambda x: isinstance(x, list))
    for x in filter(eqx.is_array, leaves):
        is_raw_key = x.dtype == np.uint32 and x.ndim == 1
        if is_raw_key or key_kind(x) is not None:
            raise TypeError(
                "Every device would draw the same numbers from one key. Call the plain verb, "
                "with jax.random.fold_in(key, jax.process_index()) on each process."
            )
    if verb is not fit and any(map(np.ndim, leaves)):
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype), split)
        results = eqx.filter_eval_shape(_apply, verb, one, common, *rest)
        if any(x.shape[:1] != (1,) for x in jax.tree.leaves(results)):
            raise ValueError(
                "kf.sharded splits the model, y and inputs, but another argument has batch axes "
                "here. Give it one value for all the series, or call the plain verb."
            )


def sharded(verb: Callable[..., PyTree], mesh: Mesh | None = None) -> Callable[..., PyTree]:
    """The same function, with its series shared among devices and processes.

    Each process passes its own series, any number of them, and gets the results for those.
    Nothing is sent between devices, except in a fit with shared parameters, which sums over
    the series of every process; all of them must then make the call.

    Args:
        verb: `fit`, or a function of `(model, y, ..., inputs=)` whose results all have the
            batch axes first, such as `log_likelihood`, `smooth` or `forecast`.
        mesh: The devices, whatever their axes. By default, all of `jax.devices()`.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> y = kf.datasets.us_macro()
        >>> kf.sharded(kf.log_likelihood)(Level(1.0) + Noise(1.0), y).shape
        (12,)
    """
    if not callable(verb):
        raise TypeError(f"Write kf.sharded(kf.fit)(model, y); the verb was {verb!r}.")

    @functools.wraps(verb)
    def run(
        model: AnyModel,
        y: ArrayLike,
        *arguments: PyTree,
        inputs: ArrayLike | None = None,
        **options: PyTree,
    ) -> PyTree:
        model = resumed(model) if verb is fit and isinstance(model, FitResult) else model
        call, batch = _read(model, y, inputs)
        joint = verb is fit and shares_parameters(model, options.get("pool", False))
        ring = Mesh(np.array(_devices(mesh, joint)), (SERIES_AXIS,))
        is_split = _map_batched(lambda *_: True, call)
        common = jax.tree.map(lambda x, flag: None if flag else x, call, is_split)
        common = jax.tree.map(_from_any_device, common)
        each, length = -(-math.prod(batch) // len(ring.local_devices)), call.y.shape[-2]
        if ring.is_multi_process:
            each, length = _agree(call, common, each, options)
        placement = _Placement(ring, batch, each, length)
        placed = (placement.put(call), common, arguments, options)
        _check_arguments(verb, *placed)
        with jax.set_mesh(ring):
            found = _together(*placed) if joint else _apart(verb, *placed)
        if verb is not fit:
            return jax.tree.map(placement.get, found)
        fields = eqx.combine(
            jax.tree.map(placement.get, found.own),
            jax.tree.map(lambda x: jax.device_put(np.asarray(x.addressable_data(0))), found.common),
        )
        if joint:
            warn_of_excluded(fields["status"])
        return fit_result(model, found.learned, batch, fields)

    return run
