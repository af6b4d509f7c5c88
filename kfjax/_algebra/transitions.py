"""The transition matrix as an operator, so that its zeros and ones cost nothing."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._algebra import products as la
from kfjax._algebra.products import Matrix, Vector

ZERO, ONE, ANY = 0, 1, 2
Pattern = tuple[tuple[int, ...], ...]
_Rows = Float[Array, "_rows *_rest"]


@dataclasses.dataclass(frozen=True)
class Transition:
    """A matrix, and optionally which of its entries are always ZERO, always ONE or ANY."""

    matrix: Matrix
    pattern: Pattern | None = None

    def transposed(self) -> "Transition":
        """A'."""
        pattern = self.pattern and tuple(zip(*self.pattern, strict=True))
        return Transition(la.transpose(self.matrix), pattern)

    def squared_entries(self) -> "Transition":
        """A with each entry squared."""
        return Transition(self.matrix**2, self.pattern)

    def times_vector(self, v: Vector) -> Vector:
        """A v."""
        return la.matvec(self.matrix, v) if self.pattern is None else self._by_rows(v)

    def times(self, x: Matrix) -> Matrix:
        """A X."""
        return la.matmul(self.matrix, x) if self.pattern is None else self._by_rows(x)

    def sandwich(self, cov: Matrix) -> Matrix:
        """A cov A', exactly symmetric."""
        return la.symmetrize(self.times(la.transpose(self.times(cov))))

    def _by_rows(self, x: _Rows) -> _Rows:
        codes = np.array(self.pattern)
        matrix = self.matrix if x.ndim == 2 else self.matrix[:, :, None]
        lanes = max(x.shape[-1], matrix.shape[-1])

        def copied_from(i: int) -> int | None:
            (used,) = codes[i].nonzero()
            return int(used[0]) - i if len(used) == 1 and codes[i, used[0]] == ONE else None

        blocks = []
        for shift, group in itertools.groupby(range(len(codes)), copied_from):
            rows = list(group)
            first, stop = rows[0], rows[-1] + 1
            if shift is not None:
                blocks.append(x[first + shift : stop + shift])
                continue
            for i in rows:
                (used,) = codes[i].nonzero()
                span = slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)
                blocks.append(la.total(matrix[i, span] * x[span], 0)[None])
        return jnp.concatenate([la.spread_over(block, lanes) for block in blocks])
