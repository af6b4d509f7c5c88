"""Repeated squaring that stays accurate for matrices near the identity."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from kfjax._algebra import products as la
from kfjax._algebra.products import Matrix, Vector


class Power(NamedTuple):
    """A matrix, and its diagonal less one, which keeps the digits of a slow decay."""

    matrix: Matrix
    excess: Vector

    @classmethod
    def identity_plus(cls, change: Matrix) -> "Power":
        """I + change."""
        return cls(change + la.identity(len(change), change), la.diagonal(change))

    def squared(self) -> "Power":
        """The matrix times itself."""
        on_diagonal = np.eye(len(self.matrix), dtype=bool)[:, :, None]
        square = la.matmul(self.matrix, self.matrix)
        loops = jnp.where(on_diagonal, 0, self.matrix * la.transpose(self.matrix))
        excess = self.excess * (2 + self.excess) + la.total(loops, 1)
        near_one, plain = jnp.abs(excess) < 0.5, la.diagonal(square)
        diagonal = jnp.where(near_one, 1 + excess, plain)
        return Power(
            jnp.where(on_diagonal, diagonal[:, None], square),
            jnp.where(near_one, excess, plain - 1),
        )
