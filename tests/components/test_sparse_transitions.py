"""Each way of applying a sparse transition gives the dense products."""

import jax
import numpy as np
import pytest
from oracle import close

from kfjax._algebra.transitions import ANY, ONE, ZERO, Transition, _structure
from kfjax.components import ARIMA, Seasonal, Trend

# Two rows copy the same state, and one row and one column are empty.
TANGLED = np.eye(9, k=-1, dtype=int)
TANGLED[0, :8], TANGLED[4], TANGLED[6] = ANY, TANGLED[3], ZERO

PATTERNS = {
    "dummy seasonal": ((Trend() + Seasonal(12)).transition_pattern, "rows", "columns"),
    "trigonometric": ((Trend() + Seasonal(12, harmonics=6)).transition_pattern, "narrow", "narrow"),
    "autoregression": (ARIMA((8, 0, 0)).transition_pattern, "columns", "rows"),
    "moving average": (ARIMA((0, 0, 5)).transition_pattern, "rows", "rows"),
    "tangled": (tuple(map(tuple, TANGLED.tolist())), "rows", "columns"),
}


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.parametrize("lanes", [(1, 2), (2, 1)], ids=["one matrix", "one covariance"])
def test_products_are_the_dense_ones(name, lanes):
    (pattern, *kinds), rng = PATTERNS[name], np.random.default_rng(0)
    assert [_structure(x).kind for x in (pattern, tuple(zip(*pattern, strict=True)))] == kinds
    codes = np.array(pattern)
    a, p = (rng.normal(size=(count, *codes.shape)) for count in lanes)
    a, p = np.where(codes == ANY, a, codes == ONE), p + p.mT

    @jax.jit
    def products(a, p):
        forward = Transition(a, pattern)
        return [(x.times(p[:, :3]), x.sandwich(p)) for x in (forward, forward.transposed())]

    found = products(np.moveaxis(a, 0, -1), np.moveaxis(p, 0, -1))
    for dense, (product, sandwich) in zip((a, a.mT), found, strict=True):
        close(np.moveaxis(product, -1, 0), dense @ p[..., :3])
        close(np.moveaxis(sandwich, -1, 0), dense @ p @ dense.mT)
