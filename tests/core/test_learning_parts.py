"""SQUAREM and the inverse of the information, against closed forms and dense algebra."""

import jax
import numpy as np
import pytest
from oracle import close

from kfjax._learning.derivatives.information import invert
from kfjax._learning.em import squarem

SHARED = np.array([False, True, False])


def test_squarem_leaps_to_the_fixed_point_of_a_linear_map_or_as_far_as_it_may():
    rates, x = np.array([0.5, 0.8, 0.99]), np.array([[1.0] * 3, [-2.0] * 3])  # of three groups
    cycle, no = squarem.begin(np.ones_like(x)), np.zeros(3, bool)
    for _ in range(2):
        cycle, leap = squarem.advance(cycle, rates * x - x, no)
        x = rates * x + leap
    assert cycle.is_leap.all()
    close(x[:, :2], np.zeros((2, 2)), 1e-12)
    # The slowest needs a length of 100, and is held to 8.
    close(x[:, 2], (1 - 8 * 0.01) ** 2 * np.array([1.0, -2.0]), 1e-12)


@jax.jit
def inverted(information, active, vectors, filling):
    inverse = invert(information, 0 * vectors, active, SHARED)
    return inverse.unidentified, inverse.blocks(), inverse.times(vectors), inverse.blocks(filling)


@pytest.mark.parametrize("case", ["regular", "one entry known", "two entries collinear"])
def test_the_inverse_in_blocks_is_that_of_the_dense_information(case):
    rng = np.random.default_rng(0)
    design, scores = rng.normal(size=(2, 2, 6, 3))
    vectors, active, flat = rng.normal(size=(2, 3)), np.ones((2, 3), bool), np.zeros((2, 3), bool)
    if case == "one entry known":
        active[0, 0] = False
    elif case == "two entries collinear":
        design[1, :, 2], flat[1] = 3 * design[1, :, 0], ~SHARED
    information, filling = (x.swapaxes(1, 2) @ x for x in (design, scores))
    found = inverted(information, active, vectors, filling)

    # Each series' three entries, among the batch's five.
    picks = np.eye(5)[[[0, 1, 2], [3, 1, 4]]] * active[..., None]
    dense, middle = ((picks.swapaxes(1, 2) @ x @ picks).sum(0) for x in (information, filling))
    inverse = np.linalg.pinv(dense, 1e-10)
    assert (found[0] == flat).all()
    kept = ~flat[:, :, None] & ~flat[:, None]
    close(found[1][kept], (picks @ inverse @ picks.swapaxes(1, 2))[kept], 1e-10)
    if not flat.any():  # otherwise these depend on which generalised inverse it is
        close(found[2], picks @ inverse @ np.einsum("sij,si->j", picks, vectors), 1e-10)
        close(found[3], picks @ inverse @ middle @ inverse @ picks.swapaxes(1, 2), 1e-10)
