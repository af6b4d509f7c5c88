"""What `fit` needs of a model class whose terms take the usual short forms."""

import re

import jax
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._model.gaussian import Gaussian
from kfjax._model.starts import Before, Laws
from kfjax._model.terms import Diagonal, Free, PerStep, Wrapper, at_start


def learnable_cov(
    term: Array | Wrapper, diagonal: bool = False, time_axes: int = 0
) -> Array | Wrapper:
    """A covariance term, any `Free` in it constrained to stay a covariance."""
    if isinstance(term, Diagonal):
        return Diagonal(learnable_cov(term.value, True, time_axes))
    if isinstance(term, PerStep):
        return PerStep(learnable_cov(term.value, diagonal, 1))
    if not isinstance(term, Free) or term.constraint is not None:
        return term
    is_matrix = not diagonal and term.start.ndim - time_axes >= 2
    constraint = "covariance" if is_matrix else "variance"
    return Free(term.start, term.mask, term.shared, constraint=constraint)


def learnable_start(initial: Laws | Before) -> Laws | Before:
    """A start, any `Free` covariance in it constrained likewise."""
    return jax.tree.map(
        lambda law: Gaussian(law.mean, learnable_cov(law.cov)),
        initial,
        is_leaf=lambda node: isinstance(node, Gaussian),
    )


def own_ranks(term: PyTree, most: int | None = None) -> list[int]:
    """How many axes of each leaf are not batch axes, for a term of at most `most` axes."""
    if most is not None and isinstance(term, Diagonal | PerStep):
        return own_ranks(term.value, most + (1 if isinstance(term, PerStep) else -1))
    ranks = [
        np.ndim(leaf) if hasattr(leaf, "shape") else 0 for leaf in jax.tree.leaves(at_start(term))
    ]
    return ranks if most is None else [min(rank, most) for rank in ranks]


def plain_name(path: str) -> str:
    """A leaf's path without its wrappers, and with dictionary keys as attributes."""
    return re.sub(r"\.(value|law)\b", "", re.sub(r"\['(\w+)'\]", r".\1", path))
