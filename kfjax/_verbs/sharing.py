"""What a direct call sees in its data that lets the smoother and the score take less work.

The ways themselves are in `_kernels/shortcuts/trials.py`.
"""

import dataclasses

import numpy as np

from kfjax._batch import memory
from kfjax._kernels.shortcuts.many_outputs import has_many_outputs
from kfjax._kernels.shortcuts.trials import FEWEST_SHARING
from kfjax._kernels.system import COVARIANCE_TERMS, Plan
from kfjax._model.shapes import read_terms
from kfjax._verbs.call import Call

_WORTH_REDUCING = 5e8  # multiplications in the whole job; it takes a second longer to compile


def _has_same_gaps(y: np.ndarray) -> bool:
    series = y.reshape(-1, *y.shape[-2:])
    first = np.isnan(series[0])
    return all((np.isnan(x) == first).all() for x in (series[1:2], series))  # most differ at once


def quick_plan(call: Call, passes: float, may_share: bool = True) -> Plan | None:
    """The plan for the quick way alone, if it applies to a job of that many passes."""
    layout, model = call.layout, call.description.terms
    if not call.model.is_linear or call.plan.parallel or call.diffuse_states:
        return None
    terms = read_terms(model)
    one_model = not any(x.batch for k, x in terms.items() if k in COVARIANCE_TERMS or x.is_cov)
    shares = may_share and one_model and layout.size >= FEWEST_SHARING
    shares = shares and memory.device_capacity() is None and _has_same_gaps(np.asarray(call.y))
    rows, noise = terms["observation"], terms["observation_cov"]
    is_plain = noise.is_diagonal and not (rows.per_step or noise.per_step or "cross_cov" in terms)
    reduces = is_plain and has_many_outputs(layout.states, layout.outputs)
    if shares or (reduces and passes * layout.size * layout.work >= _WORTH_REDUCING):
        return dataclasses.replace(call.plan, shortcut="alone", same_gaps=shares)
    return None
