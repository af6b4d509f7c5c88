"""Pads the arrays of a fit to the sizes of an earlier, slightly larger one."""

import dataclasses
from collections.abc import Hashable

import jax
import numpy as np

from kfjax._batch import padding
from kfjax._batch.padding import Sizes
from kfjax._learning.parameters import Data, Grouping
from kfjax._model.shapes import read_terms
from kfjax._model.terms import Numbers
from kfjax._verbs.call import Call


def sizes_of(grouping: Grouping) -> Sizes:
    """Its batch axes and rows."""
    return grouping.batch, grouping.blueprint.layout.length


def _per_step_leaves(call: Call) -> frozenset[str] | None:
    """The model's leaves that have an entry for each row; None if that is not known."""
    names = frozenset(k for k, term in read_terms(call.description.terms).items() if term.per_step)
    if call.model.is_linear and (call.model.is_written_out or not names):
        return names
    return getattr(call.model.source, "_per_step_names", None)


def padded(job: Hashable, call: Call, grouping: Grouping, data: Data) -> tuple[Grouping, Data]:
    """The same fit, with any new rows and series empty."""
    blueprint, given = grouping.blueprint, sizes_of(grouping)
    has_own_y = data.y.shape[:-2] == grouping.batch
    if not (has_own_y and padding.may_pad(data, data.y.size)):
        return grouping, data
    timed, ranks = _per_step_leaves(call), dict(grouping.own_ranks)
    pads_rows = timed is not None and timed.isdisjoint(p.name for p in blueprint.parameters)

    def at_length(length: int) -> dict:
        layout = dataclasses.replace(blueprint.layout, length=length)
        return {"blueprint": dataclasses.replace(blueprint, layout=layout)}

    job = job, dataclasses.replace(grouping, batch=(), **at_length(0))
    sizes = padding.sizes_for(job, given, pads_rows)
    leaves = {
        name: padding.padded(
            x, x.ndim - ranks.get(name, x.ndim), name in (timed or ()), given, sizes
        )
        for name, x in data.leaves.items()
    }
    y: Numbers = data.y
    inputs = data.inputs
    if sizes != given:
        y = np.array(
            padding.padded(
                np.asarray(y, blueprint.layout.dtype), y.ndim - 2, True, given, sizes, True
            )
        )
        y[len(data.y) if grouping.batch else len(y) :] = np.nan
        inputs = (
            None if inputs is None else padding.padded(inputs, inputs.ndim - 2, True, given, sizes)
        )
    grouping = dataclasses.replace(grouping, batch=sizes[0], **at_length(sizes[1]))
    return grouping, Data(leaves, *jax.device_put((y, inputs)))
