"""The smoother and the score, with many outputs reduced to as many as there are states.

The terms are those of `System`, with C and a diagonal R constant. At one step let W be R^-1 with
zeros at the gaps, and z = y - D u - d. The outputs tell of the state only through C' W z, which
is J x plus a noise of covariance J = C' W C. So with J = F' F they can give way to

    z* = F'^-1 C' W z = F x + N(0, I).

Let m and V be the smoothed mean and covariance, which the ordinary kernel then finds, and let
e = z - C m. The log-likelihood gains that of e less that of z* - F m. By Fisher's identity, each
step adds to its gradient

    to d:  W e        to C:  W (e m' - C V)        to R:  W diag(e e' + C V C' - R) W / 2.

These cancel where an output has almost no noise beside the others. Such a series gets a
log-likelihood of NaN, and so goes to the ordinary kernel.

Source: Jungbacker and Koopman (2015), Likelihood-based dynamic factor analysis for measurement and
forecasting.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.factors import decorrelate
from kfjax._algebra.logarithm import log
from kfjax._algebra.products import Flags, IfWanted, Lanes, Matrix, Vector
from kfjax._algebra.rounding import epsilon, inverse_where, root
from kfjax._kernels import time_loop
from kfjax._kernels.derivatives.gradients import Arrays, Gradients
from kfjax._kernels.derivatives.score import Score, no_summed_covs
from kfjax._kernels.filtering.forward import Totals
from kfjax._kernels.kernel import Answer, Kernel
from kfjax._kernels.smoothing.smoother import Smoother
from kfjax._kernels.system import Lengths, Moments, Plan, System

_OUTPUT_TERMS = frozenset(
    {"observation", "observation_cov", "observation_offset", "feedthrough", "y"}
)
_DIGITS_LOST = 0.4  # at most this share of them
_OUTPUTS_PER_STATE, _FEWEST_OUTPUTS = 2, 8


def has_many_outputs(states: int, outputs: int) -> bool:
    """Whether reducing them saves more than it costs."""
    return outputs >= _OUTPUTS_PER_STATE * states + _FEWEST_OUTPUTS


def can_reduce(system: System) -> bool:
    """Whether a batch-first system's outputs can be reduced, and repay it."""
    is_plain = system.diagonal and system.diffuse is None and not system.noise_states
    is_constant = system.is_constant("observation", "observation_cov")
    return is_plain and is_constant and has_many_outputs(system.mean.shape[1], system.y.shape[2])


def _weighted(rows: Matrix, weights: Vector) -> Vector:
    return la.sum_of_outers(rows, weights[:, None])[:, 0]


class _Outputs:
    """The model's own outputs, with the work on C and R done once."""

    def __init__(self, system: System):
        self.rows, self.noise = system.observation, system.observation_cov
        self.precision = 1 / self.noise
        self.weighted_rows = self.rows * self.precision[:, None]
        self.log_noise = log(2 * math.pi * self.noise)
        self.columns = la.transpose(self.rows)
        outers = self.weighted_rows[:, :, None] * self.rows[:, None]
        self.shares = outers.reshape(len(outers), -1, outers.shape[-1])  # each output's, of J

    def centred(self, now: System) -> Vector:
        """z, zero in the gaps."""
        offset = now.output_offset()
        return jnp.where(now.observed(), now.y if offset is None else now.y - offset, 0)

    def reduced(self, now: System) -> tuple[Matrix, Vector]:
        """F and z*. Where J is singular, F has rows of zeros."""
        seen, n = now.observed(), len(self.columns)
        information = _weighted(self.shares, seen.astype(self.rows.dtype)).reshape(n, n, -1)
        separating, pivots = decorrelate(information)
        whitening = separating * inverse_where(pivots > 0, root(pivots))[:, None]
        values = la.matvec(whitening, _weighted(self.weighted_rows, self.centred(now)))
        return la.matmul(whitening, information), jnp.where(seen.any(0)[None], values, jnp.nan)


class _Sums(NamedTuple):
    """Over the steps."""

    correction: Totals  # to the log-likelihood
    inflation: Lanes  # the largest sum of J[i, i] V[i, i], by which J's rounding errors grow
    gradients: Arrays  # those in C and R have yet to take V
    covs: IfWanted = None  # of V, for each output where it was seen
    counts: IfWanted = None  # of those steps


@dataclasses.dataclass(frozen=True)
class OnReducedOutputs(Kernel):
    """What the `kernel` gives."""

    kernel: Score | Smoother

    def stored(self, system: System) -> int:
        states, (length, outputs) = system.mean.shape[1], system.y.shape[1:]
        return length * (4 * states * (states + 1) + outputs)

    def can_speculate(self, system: System, plan: Plan) -> bool:
        return isinstance(self.kernel, Score) or self.kernel.can_speculate(system, plan)

    def failed(self, answer: Answer) -> Flags:
        return self.kernel.failed(answer)

    def __call__(self, system: System, plan: Plan) -> Answer:
        outputs, lengths = _Outputs(system), time_loop.observed_lengths(system, plan)
        _, (rows, values), _ = time_loop.scan(
            lambda _, t, now, __: (None, outputs.reduced(now)), None, system, plan
        )
        reduced = system.replace(
            observation=rows,
            # As a per-step term, so that the score gives V at each step.
            observation_cov=jnp.ones((*values.shape[:2], 1), values.dtype),
            y=values,
            observation_offset=None,
            feedthrough=None,
            varying=system.varying | {"observation", "observation_cov"},
        )
        kernel, noisy, wanted = (
            self.kernel,
            dataclasses.replace(plan, has_noise=True),
            frozenset[str](),
        )
        if isinstance(kernel, Smoother):
            found, outcome = kernel(reduced, noisy)
            smoothed = found.law
        else:
            wanted = kernel.wanted & (_OUTPUT_TERMS | _if_driven(system.feedthrough))
            others = (kernel.wanted - _OUTPUT_TERMS - {"inputs"}) | (
                kernel.wanted & _if_driven(system.control)
            )
            found, outcome = Score(others, moments=True)(reduced, noisy)
            smoothed = found.smoothed

        sums = _summed(Score(wanted), outputs, system, plan, (smoothed, rows, values), lengths)
        lost = sums.inflation
        if isinstance(kernel, Score):
            gradients, cancelled = _with_output_terms(found.gradients, outputs, sums)
            moments = _for_em(system, found, sums, lengths) if kernel.moments else ()
            found, lost = Gradients(gradients, *moments), lost * cancelled
        value = outcome.log_likelihood + sums.correction.value
        value = jnp.where(lost <= epsilon(value) ** -_DIGITS_LOST, value, jnp.nan)
        return found, outcome._replace(log_likelihood=value)


def _if_driven(term: Array | None) -> frozenset[str]:
    return frozenset() if term is None else frozenset({"inputs"})


def _summed(
    score: Score, outputs: _Outputs, system: System, plan: Plan, records: tuple, lengths: Lengths
) -> _Sums:
    """From the `records` of each step: the smoothed moments, F and z*."""
    n = len(system.mean)

    def step(sums: _Sums, t: Array, now: System, record: tuple) -> tuple[_Sums, tuple]:
        (smoothed, rows, values), seen = record, now.observed()
        has_data, counted = seen.any(0), seen.astype(rows.dtype)
        mean, cov = la.select(has_data, tuple(smoothed), (0, 0))  # a long gap may have overflowed
        error = jnp.where(seen, outputs.centred(now) - _weighted(outputs.columns, mean), 0)
        u = error * outputs.precision
        left = (values - la.matvec(rows, mean)) ** 2 + math.log(2 * math.pi)
        own = _weighted(error[:, None] ** 2, outputs.precision) + _weighted(
            outputs.log_noise[:, None], counted
        )
        correction = sums.correction.add(0.5 * (jnp.where(has_data, la.total(left), 0) - own[0]))
        inflation = jnp.maximum(sums.inflation, la.dot(la.total(rows**2), la.diagonal(cov)))
        formulas = {
            "observation_offset": lambda: u,
            "y": lambda: -u,
            "observation": lambda: la.outer(u, mean),
            "observation_cov": lambda: 0.5 * (u * u - counted * outputs.precision),
        }
        gradients, per_step = score.add_step(
            sums.gradients, formulas, now.replace(control=None), None
        )
        return _Sums(correction, inflation, gradients), (per_step, counted, cov.reshape(n * n, -1))

    start = _Sums(
        Totals.zero(system), jnp.ones(system.cov_lanes, system.mean.dtype), score.no_sums(system)
    )
    span = 0, la.largest(lengths)
    sums, (per_step, counted, covs), _ = time_loop.scan(
        step, start, system, plan, records, span=span
    )
    both = la.sum_of_outers(counted, la.join([covs, jnp.ones_like(covs[:, :1])], 1))
    covs = both[:, :-1].reshape(len(both), n, n, -1)
    return sums._replace(gradients=sums.gradients | per_step, covs=covs, counts=both[:, -1])


def _with_output_terms(found: Arrays, outputs: _Outputs, sums: _Sums) -> tuple[Arrays, Lanes]:
    """All the gradients; and by what factor they cancel, which is 1 / (1 - leverage)."""
    pulled = la.total(outputs.weighted_rows[:, :, None] * sums.covs, 1)  # W C V
    leverages = la.total(pulled * outputs.rows, 1)
    gradients: Arrays = {}
    for part in (found, sums.gradients):
        gradients |= {name: gradients.get(name, 0) + x for name, x in part.items()}
    for name, x in (
        ("observation", -pulled),
        ("observation_cov", 0.5 * leverages * outputs.precision),
    ):
        if name in gradients:
            gradients[name] += x
    highest = la.largest(leverages * inverse_where(sums.counts > 0, sums.counts))
    return gradients, 1 / jnp.maximum(1 - highest, 0)


def _for_em(system: System, found: Gradients, sums: _Sums, lengths: Lengths) -> tuple:
    """The moments, as `Score` gives them for the whole system."""
    assert found.smoothed is not None and found.start is not None
    if not no_summed_covs(system):
        return found[1:]
    earlier = la.join([found.start.cov[None], found.smoothed.cov[:-1]], 0)
    t = la.positions(system.length)
    moves = (t < lengths[None]) & ((t > 0) | system.before)
    before = jnp.where(moves[:, None, None], earlier, 0).reshape(len(t), -1, earlier.shape[-1])
    before = _weighted(before, jnp.ones(t.shape, before.dtype)).reshape(1, *earlier.shape[1:])
    return (
        Moments(found.smoothed.mean, None),
        found.start,
        {"transition": before, "observation": sums.covs},
    )
