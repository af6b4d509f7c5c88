"""Lets a call with a few rows or series fewer than an earlier one use that one's program."""

import collections
from collections.abc import Hashable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._programs.program import is_traced

_LEAST_SHARE = 0.875  # of the earlier call's rows, and of its series
_MOST_PADDED_CALLS = 100  # after which a shape has earned its own program
_MOST_NUMBERS = 2**25  # beyond which compiling costs less than the copies
Sizes = tuple[tuple[int, ...], int]  # the batch axes, and the rows

_prepared: dict[Hashable, list[Sizes]] = collections.defaultdict(list)
_padded_calls: collections.Counter = collections.Counter()


def may_pad(arguments: PyTree, numbers: int) -> bool:
    """Whether a call of this size is direct, and has no arrays that are tied to a device."""
    if numbers > _MOST_NUMBERS or is_traced(arguments):
        return False
    return not any(getattr(x, "committed", False) for x in jax.tree.leaves(arguments))


def sizes_for(job: Hashable, given: Sizes, pads_rows: bool) -> Sizes:
    """The sizes at which to run a call; `job` is all else that its program depends on."""
    (batch, rows), known = given, _prepared[job]

    def covers(sizes: Sizes) -> bool:
        is_flat = len(batch) == len(sizes[0]) == 1
        series = (
            _LEAST_SHARE * sizes[0][0] <= batch[0] <= sizes[0][0] if is_flat else batch == sizes[0]
        )
        return series and (_LEAST_SHARE if pads_rows else 1) * sizes[1] <= rows <= sizes[1]

    if given in known:
        return given
    if (larger := next(filter(covers, known), None)) and _padded_calls[
        job, given
    ] < _MOST_PADDED_CALLS:
        _padded_calls[job, given] += 1
        return larger
    known.append(given)
    return given


def padded(
    x: Array | np.ndarray, rank: int, per_step: bool, given: Sizes, sizes: Sizes, gaps: bool = False
) -> PyTree:
    """An array with `rank` batch axes, with copies of its last series and row, or with `gaps`.

    The new rows go before any future ones.
    """
    if rank and x.shape[:rank] == given[0] != sizes[0]:
        x = np.asarray(x)[np.minimum(np.arange(sizes[0][0]), given[0][0] - 1)]
    if per_step and (extra := sizes[1] - given[1]):
        rows = np.insert(np.arange(x.shape[rank]), given[1], np.full(extra, given[1] - 1))
        x = np.take(np.asarray(x), rows, rank)
        if gaps:
            x[(slice(None),) * rank + (slice(given[1], None),)] = np.nan
    # NumPy's arrays have no weak types, so nor may those of the first call.
    return np.asarray(x) if (rank or per_step) and getattr(x, "weak_type", False) else x


def trimmed(tree: PyTree, given: Sizes, sizes: Sizes, per_step: bool = False) -> PyTree:
    """Batch-first results without the padding's series; if `per_step`, nor its rows."""
    index = tuple(map(slice, given[0]))
    index += (slice((given[1] - sizes[1]) or None),) if per_step else ()
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x)[index], tree))
