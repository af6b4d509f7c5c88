"""A look for a second peak, at a much smaller process variance.

A weak signal often gives the likelihood two peaks. After converging, one more evaluation
shows whether it is flat enough for that; only then is there a second climb, whose iterates
count once they are higher than the first peak.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._learning.group import Group, Split
from kfjax._learning.lbfgs import Outcome
from kfjax._learning.rule import Limits

_SHRINK = 20.0
_FLAT = 1.0  # in log-likelihood
_MOST_TRIALS = 40


class Look(NamedTuple):
    """How far the look has come."""

    peak: Array  # the first one's objective
    trials: Array  # zero before the look; one while the smaller variance is being evaluated


def applies(group: Group) -> bool:
    """Whether the group is one series with a learned, diagonal process covariance."""
    learned = {(p.name, p.constraint) for p in group.blueprint.parameters if not p.shared}
    return group.size == 1 and ("process_cov", "variance") in learned


def smoother(x: Split) -> Split:
    """The same coordinates with less process noise."""
    smaller = jnp.arcsinh(jnp.sinh(x.own["process_cov"]) / _SHRINK**0.5)
    return x._replace(own=x.own | {"process_cov": smaller})


def advance(look: Look, outcome: Outcome, objective: Array, limits: Limits) -> tuple[Look, Outcome]:
    """The line search's outcome, as the loop should see it."""
    looking = look.trials > 0
    begins = ~looking & outcome.converged & (limits.tol > 0)
    higher = objective > look.peak + 100 * limits.noise(look.peak)
    hopeless = (look.trials == 1) & ~(objective > look.peak - _FLAT)
    gives_up = looking & ~higher & (hopeless | outcome.stalled | (look.trials > _MOST_TRIALS))
    # Once the second climb is higher it is the fit, and is no longer cut short.
    peak = jnp.where(begins, objective, look.peak)
    trials = jnp.where(looking & higher, 2, look.trials + (begins | looking))
    return Look(peak, trials), Outcome(
        accepted=outcome.accepted & (~looking | higher),
        converged=(outcome.converged & ~begins) | gives_up,
        stalled=outcome.stalled & ~gives_up,
    )
