"""Rounds the rows of a direct fit up, so that nearby lengths share its programs."""

import dataclasses

import numpy as np

from kfjax._batch import sizes
from kfjax._learning.parameters.grouping import Data, Grouping
from kfjax._model.shapes import read_terms
from kfjax._model.terms import Numbers
from kfjax._verbs.call import Call

TYPICAL_PASSES = 30  # of the filter, in a fit


def _per_step_leaves(call: Call) -> frozenset[str] | None:
    """The model's leaves that have an entry for each row; None if that is not known."""
    names = frozenset(k for k, term in read_terms(call.description.terms).items() if term.per_step)
    if call.model.is_linear and (call.model.is_written_out or not names):
        return names
    return call.model.hooks._per_step_names


def on_host(
    call: Call, grouping: Grouping, data: Data, passes: int = TYPICAL_PASSES
) -> tuple[Grouping, Data]:
    """The same fit in NumPy, with rows of gaps after the data if its `passes` dwarf that copy."""
    blueprint, timed, ranks = grouping.blueprint, _per_step_leaves(call), dict(grouping.own_ranks)
    layout, rows, extra = blueprint.layout, blueprint.layout.length, 0
    if timed is not None and timed.isdisjoint(p.name for p in blueprint.parameters):
        work = passes * grouping.size * layout.work
        extra = sizes.rounded_rows(rows, grouping.size * rows * layout.outputs, work) - rows

    leaves: dict[str, Numbers] = dict(data.leaves)
    for name in leaves.keys() & (timed or ()):
        x = np.asarray(leaves[name])
        leaves[name] = sizes.with_rows(x, x.ndim - ranks.get(name, x.ndim), rows, extra)
    y, inputs = (
        None if x is None else sizes.with_rows(np.asarray(x, layout.dtype), -2, rows, extra, gaps)
        for x, gaps in ((data.y, True), (data.inputs, False))
    )
    layout = dataclasses.replace(layout, length=rows + extra)
    grouping = dataclasses.replace(
        grouping, blueprint=dataclasses.replace(blueprint, layout=layout)
    )
    return grouping, Data(leaves, y, inputs)  # type: ignore[arg-type]
