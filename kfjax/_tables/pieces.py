"""Groups series by length into batches of a few shapes, since each shape is compiled."""

from typing import NamedTuple

import numpy as np

from kfjax._batch.sizes import rounded
from kfjax._calendar.frequency import Ints

_CELLS, _FEWEST_CELLS, SHORTEST = 2**20, 2**10, 32


class Piece(NamedTuple):
    """Some series, and the shape to which they are padded."""

    members: Ints
    size: int
    length: int


def width_for(regressors: int) -> int:
    """The memory that a step takes, as a multiple of one with no regressors."""
    return 1 + regressors // 4


def variants_per_batch(variants: int, piece: Piece, regressors: int) -> int:
    """How many variants of a piece make one batch; every batch has as many."""
    room = _CELLS // (piece.size * piece.length * width_for(regressors))
    return max(
        count for count in range(1, variants + 1) if count <= max(room, 1) and not variants % count
    )


def pieces(lengths: Ints, chunk_rows: int, width: int = 1, extra: int = 0) -> list[Piece]:
    """The longest series first. Padding is cheap: the kernels skip trailing gaps.

    If `chunk_rows` is not zero, a shape depends on the length alone, so that chunks share a few.
    A series takes the room of `width` numbers a step, or of `extra` numbers if that is more.
    """
    left = np.argsort(-lengths, kind="stable")
    found: list[Piece] = []
    cells = min(_CELLS, max(rounded(2 * chunk_rows), _FEWEST_CELLS)) if chunk_rows else _CELLS
    while len(left):
        length = max(rounded(lengths[left[0]]), SHORTEST)
        size = max(cells // rounded(max(length * width, extra)), 1)
        if not chunk_rows and not (found and found[-1].length == length):
            size = min(size, rounded(len(left)))
        found.append(Piece(left[:size], size, length))
        left = left[size:]
    return found
