"""The default optimiser: a rough descent from each of a few starts, then the best one in full.

After the given starts come ones made from the best so far, since a weak signal often gives the
likelihood a second peak, at which one variance is much smaller, or is not zero. The end is then
tested by `probe`, and the descent goes on if that finds a way down.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._learning import coordinates, line_search, probe
from kfjax._learning.group import select
from kfjax._learning.line_search import Outcome, Point, Search
from kfjax._learning.metric import Coordinates, longest
from kfjax._learning.probe import Probe

_SCOUTING, _FINISHING, _PROBING = range(3)
# These are in log-likelihood.
_ROUGH_TOL = 1e-3
_EDGE_TOL, _NEGLIGIBLE = 1e-5, 1e-6
_FLAT = 1.0  # a changed variance that costs more than this is not followed up
_NEAR_UNIT_ROOT = 3.5  # the coordinate of a partial correlation of 0.998
# A rival is dropped when it trails by this many times what it expects to gain.
_HOPELESS, _GRACE, _MOST_RIVAL_TRIALS = 300.0, 6, 40


class Accuracy(NamedTuple):
    """In units of the loss."""

    unit: Array  # of log-likelihood
    tol: Array
    noise: Array


class Descent(NamedTuple):
    """How far the descent has come."""

    phase: Array
    trial: Coordinates
    search: Search
    best: Search  # of the rough descents that have ended
    starts: Float[Array, "starts k"]
    following: Array  # which start is next; after those given come the variances
    trials: Array  # of this rough descent
    probe: Probe


def begin(starts: Float[Array, "starts k"], scouts: Array) -> Descent:
    """The state before the first point. Unless it `scouts`, there is only the descent from that."""
    blank, zero = starts[0], jnp.int32(0)
    phase, nothing = jnp.where(scouts, _SCOUTING, zero + _FINISHING), line_search.empty(blank)
    return Descent(phase, blank, nothing, nothing, starts, zero, zero, probe.begin(blank))


def _start(state: Descent, best: Coordinates, variances: np.ndarray) -> Coordinates:
    index = state.following - len(state.starts)
    order = np.where(variances, np.cumsum(variances) - 1, -1)
    changed = jnp.where(order == index, coordinates.other_variance(best), best)
    given = jnp.where(jnp.arange(len(state.starts))[:, None] == state.following, state.starts, 0)
    return jnp.where(index < 0, given.sum(0), changed)


def advance(
    state: Descent, point: Point, accuracy: Accuracy, variances: np.ndarray, roots: np.ndarray
) -> tuple[Descent, Outcome]:
    """Take in the trial. The flags say which coordinates are `variances`, and which AR `roots`."""
    unit, tol, noise = accuracy
    if roots.any():
        # A root that an MA root cancels may be best on the unit circle, which it never reaches.
        is_at_edge = longest(jnp.where(roots, state.search.iterate.x, 0)) > _NEAR_UNIT_ROOT
        tol = jnp.where(is_at_edge & (tol > 0), jnp.maximum(tol, _EDGE_TOL * unit), tol)
    scouting, probing = state.phase == _SCOUTING, state.phase == _PROBING
    margin = jnp.maximum(_NEGLIGIBLE * unit, jnp.maximum(100 * tol, 10 * noise))
    centre = state.search.iterate
    escapes = probing & ~state.probe.is_measuring & point.is_finite
    escapes &= point.value < centre.value - margin
    probing &= ~escapes

    aim = jnp.where(scouting, jnp.maximum(tol, _ROUGH_TOL * unit), tol)
    search, outcome = line_search.advance(
        state.search, point, (state.trials == 0) | escapes, aim, noise
    )
    trials, behind = state.trials + 1, search.iterate.value - state.best.iterate.value
    leads = behind < -10 * noise
    is_variance = state.following > len(state.starts)
    hopeless = jnp.where(
        trials == 1,
        is_variance & (behind > _FLAT * unit),
        (trials > _MOST_RIVAL_TRIALS)
        | ((trials > _GRACE) & (behind > _HOPELESS * search.expected)),
    )
    ends = scouting & (outcome.converged | outcome.stalled | (hopeless & ~leads))
    best = select(ends & leads, search, state.best)
    is_last = state.following >= len(state.starts) + variances.sum()
    restarts, resumes = ends & ~is_last, ends & is_last
    search = select(probing, state.search, select(resumes, best, search))

    tested, is_peak = probe.advance(state.probe, centre, point, noise, margin)
    tested = select(probing, tested, probe.begin(point.x))
    settles = ~scouting & ~probing & outcome.converged & (tol > 0)
    phase = jnp.where(scouting & ~resumes, _SCOUTING, _FINISHING)
    phase = jnp.where(probing | settles, _PROBING, phase).astype(jnp.int32)
    trial = jnp.where(restarts, _start(state, best.iterate.x, variances), search.trial)
    trial = jnp.where(phase == _PROBING, search.iterate.x + tested.offset(noise), trial)
    following, trials = state.following + restarts, jnp.where(restarts, 0, trials)
    return Descent(phase, trial, search, best, state.starts, following, trials, tested), Outcome(
        accepted=outcome.accepted & ~probing & (leads | ~scouting),
        converged=jnp.where(probing, is_peak, outcome.converged & (tol == 0)),
        stalled=outcome.stalled & ~probing & ~(scouting & jnp.isfinite(best.iterate.value)),
    )
