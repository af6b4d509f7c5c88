"""The default optimiser: a rough descent from each of a few starts, then the best one in full.

After the given starts come ones made from the best so far, since a weak signal often gives the
likelihood a second peak, at which one variance is much smaller, or is not zero. The end is then
tested by `probe`, and the descent goes on if that finds a way down.
"""

from typing import NamedTuple

import numpy as np

from kfjax._learning.optimiser import line_search, probe
from kfjax._learning.optimiser.groupwise import (
    Scalars,
    Vectors,
    computed_where,
    filled,
    longest,
    select,
)
from kfjax._learning.optimiser.line_search import Outcome, Point, Search
from kfjax._learning.optimiser.metric import MEMORY
from kfjax._learning.optimiser.probe import Probe
from kfjax._learning.parameters import coordinates
from kfjax._programs.namespace import namespace

# These four are in units of log-likelihood.
_ROUGH_TOL = 1e-3
_EDGE_TOL = 1e-5  # the tolerance near a unit root
_NEGLIGIBLE = 1e-6  # the probe must gain more than this
_FLAT = 1.0  # a changed variance that costs more than this is not followed up
_NEAR_UNIT_ROOT = 3.5  # the coordinate of a partial correlation of 0.998
# After its first few trials, a rough descent is dropped if it trails the best one by this many
# times what it expects to gain.
_HOPELESS, _FIRST_TRIALS, _MOST_ROUGH_TRIALS = 300.0, 6, 40


class Accuracy(NamedTuple):
    """In units of the loss, which is minus the log-likelihood per observed value."""

    unit: Scalars  # one unit of log-likelihood
    tol: Scalars
    noise: Scalars  # the rounding error


class Descent(NamedTuple):
    """How far it has come through its phases: the rough descents, the full one, and the probe."""

    is_rough: Scalars
    is_probing: Scalars
    trial: Vectors
    search: Search
    best: Search  # of the rough descents that have ended
    starts: Vectors  # on a first axis
    following: Scalars  # which start is next; after those given come the variances
    trials: Scalars  # of this rough descent
    probe: Probe


def begin(starts: Vectors, is_rough: Scalars, memory: int = MEMORY) -> Descent:
    """The state before the first point. Without `is_rough`, the other starts are not tried."""
    blank = starts[0]
    zero, nothing, no = (
        filled(blank, 0, np.int32),
        line_search.empty(blank, memory),
        filled(blank, 0, bool),
    )
    untested = probe.begin(blank, filled(blank, 0))
    return Descent(is_rough, no, blank, nothing, nothing, starts, zero, zero, untested)


def _start(state: Descent, best: Vectors, variances: np.ndarray) -> Vectors:
    """The next start: one of those given, or the `best` point with one variance changed."""
    xp, index = namespace(best), state.following - len(state.starts)
    order = np.where(variances, np.cumsum(variances) - 1, -1).astype(np.int32)
    changed = xp.where(order[:, None] == index[None], coordinates.other_variance(best), best)
    is_next = np.arange(len(state.starts), dtype=np.int32)[:, None] == state.following[None]
    return xp.where((index < 0)[None], xp.where(is_next[:, None], state.starts, 0).sum(0), changed)


def advance(
    state: Descent, point: Point, accuracy: Accuracy, variances: np.ndarray, roots: np.ndarray
) -> tuple[Descent, Outcome]:
    """Take in the trial. The flags say which coordinates are `variances`, and which AR `roots`."""
    (unit, tol, noise), xp, centre = accuracy, namespace(point.x), state.search.iterate
    if roots.any():
        # A root that an MA root cancels may be best on the unit circle, which it never reaches.
        is_at_edge = longest(xp.where(roots[:, None], centre.x, 0)) > _NEAR_UNIT_ROOT
        tol = xp.where(is_at_edge & (tol > 0), xp.maximum(tol, _EDGE_TOL * unit), tol)
    is_rough, probing = state.is_rough, state.is_probing

    # A probe that finds a lower point sends the descent on from there.
    margin = xp.maximum(_NEGLIGIBLE * unit, xp.maximum(100 * tol, 10 * noise))
    escapes = probing & ~state.probe.is_measuring & (point.value < centre.value - margin)
    escapes = escapes & point.is_finite
    probing = probing & ~escapes

    aim = select(is_rough, xp.maximum(tol, _ROUGH_TOL * unit), tol)
    search, outcome = computed_where(
        ~probing,
        lambda: line_search.advance(state.search, point, (state.trials == 0) | escapes, aim, noise),
        (state.search, Outcome.nothing(noise)),
    )

    # A rough descent that ends gives way to the next start; after the last, the best one resumes.
    trials, behind = state.trials + 1, search.iterate.value - state.best.iterate.value
    leads, is_variance = behind < -10 * noise, state.following > len(state.starts)
    hopeless = (trials == 1) & is_variance & (behind > _FLAT * unit)
    hopeless = hopeless | ((trials > _FIRST_TRIALS) & (behind > _HOPELESS * search.expected))
    hopeless = hopeless | (trials > _MOST_ROUGH_TRIALS)
    ends = is_rough & (outcome.converged | outcome.stalled | (hopeless & ~leads))
    best = select(ends & leads, search, state.best)
    is_last = state.following >= len(state.starts) + int(variances.sum())
    restarts, resumes = ends & ~is_last, ends & is_last
    search = select(resumes, best, search)

    # Once the full descent has converged, the probe tests its end.
    settles = ~is_rough & outcome.converged & (tol > 0)
    tested = computed_where(
        probing, lambda: probe.advance(state.probe, centre, point, noise), state.probe
    )
    tested = computed_where(settles, lambda: probe.begin(point.x, noise), tested)
    trial = computed_where(restarts, lambda: _start(state, best.iterate.x, variances), search.trial)
    trial = computed_where(probing | settles, lambda: search.iterate.x + tested.offset, trial)
    following = Descent(
        is_rough=is_rough & ~resumes,
        is_probing=probing | settles,
        trial=trial,
        search=search,
        best=best,
        starts=state.starts,
        following=state.following + restarts.astype(np.int32),
        trials=xp.where(restarts, 0, trials),
        probe=tested,
    )
    return following, Outcome(
        accepted=outcome.accepted & (leads | ~is_rough),
        converged=(probing & probe.is_passed(tested, margin)) | (outcome.converged & (tol == 0)),
        stalled=outcome.stalled & ~(is_rough & xp.isfinite(best.iterate.value)),
    )
