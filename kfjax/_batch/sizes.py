"""The shapes at which a direct call runs. They follow from its own sizes, by a fixed rule.

Each shape is compiled, so sizes are rounded up to powers of two, and a batch runs in blocks of one
size. Nothing here reads the number of cores: a result's last bits depend on its block.
"""

import math

import jax
import numpy as np

from kfjax._algebra.products import SMALL

_FEWEST_ROWS = 16
# Padding copies the data. That is negligible if they are few, or if each value takes much work.
FEW_VALUES, _MUCH_WORK, _MOST_VALUES = 2**17, 1000, 2**25
# A block's multiplications: fewer do not repay a call, and more would leave cores idle.
_LEAST_WORK, _MOST_WORK = 2.5e6, 5e7
# A block's results stay in the cache, and in memory that the allocator reuses.
_MOST_BYTES = 2**23
_BLOCKS, _TILE = 4, 32
_SYMBOLIC_SIZE = 128


def judged(size: int) -> int:
    """A size by which to choose a route: itself, or a guess for a symbol of `jax.export`."""
    return _SYMBOLIC_SIZE if jax.export.is_symbolic_dim(size) else size


def rounded(count: float) -> int:
    """The next power of two."""
    return 1 << (max(math.ceil(count), 1) - 1).bit_length()


def rounded_rows(rows: int, values: int, work: float) -> int:
    """The rows to run, for data of that many `values` in all, and that much `work` on them."""
    is_cheap = values <= FEW_VALUES or (work >= _MUCH_WORK * values and values <= _MOST_VALUES)
    return max(rounded(rows), _FEWEST_ROWS) if is_cheap else rows


def least_block_size(series: int, states: int, work: float) -> int:
    """The fewest series that repay a call of the program, if each is that much `work`."""
    whole, lanes = rounded(series), _TILE if states <= SMALL else 1
    return min(max(rounded(_LEAST_WORK / work), min(lanes, whole // 2)), whole)


def block_size(series: int, states: int, work: float, bytes_each: int = 1) -> int:
    """How many a call takes, if all the blocks will be full."""
    whole = rounded(series)
    most = min(rounded(_MOST_WORK / work), rounded(_MOST_BYTES / bytes_each / 2), whole // _BLOCKS)
    return max(most, least_block_size(series, states, work))


def with_rows(x: np.ndarray, axis: int, rows: int, extra: int, gaps: bool = False) -> np.ndarray:
    """The array with `extra` entries after the first `rows`: copies of the last, or `gaps`."""
    if not extra:
        return x
    padded = np.take(x, np.insert(np.arange(x.shape[axis]), rows, np.full(extra, rows - 1)), axis)
    if gaps:
        np.moveaxis(padded, axis, 0)[rows:] = np.nan
    return padded
