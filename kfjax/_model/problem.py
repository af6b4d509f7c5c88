"""A lowered call, and the one way from it into the kernels."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from kfjax._batch import routes, transforms
from kfjax._kernels.kernel import Kernel
from kfjax._kernels.non_gaussian.families import Family
from kfjax._kernels.system import Plan, System
from kfjax._model import faults
from kfjax._model.non_gaussian.sites import Matched
from kfjax._model.status import Status, first_failure

_Codes = int | Int[Array, " _size"]
NON_GAUSSIAN_VERBS = (
    "A model with Poisson, NegativeBinomial, Binomial or StudentT goes to kf.filter, kf.smooth, "
    "kf.log_likelihood, kf.forecast, kf.simulate, kf.sample_posterior, kf.decompose, kf.fit by "
    "kf.Gradient, kf.standard_errors and kf.information_criteria."
)


class Solution(NamedTuple):
    """A kernel's results, batch first, and what became of each series."""

    results: PyTree[Array]
    log_likelihood: Float[Array, " _size"]  # zero if the kernel has none
    status: Int[Array, " _size"]
    fault: Int[Array, " size"]  # the problem's, or one that the kernel found in a model's functions


@dataclasses.dataclass(frozen=True)
class Problem:
    """A batch-first system, and what is known to be wrong with the model of each series."""

    system: System
    original: System  # before any approximation
    plan: Plan
    fault: Int[Array, " size"]  # a code from `faults`, or zero
    model_status: Int[Array, " size"]
    length: int  # of the data and any steps after them
    family: Family | None = None  # the noise, if it is not Gaussian
    # After the Laplace step: the normal readings that stand in for the family's, and what to add to
    # the system's log-likelihood.
    matched: Matched | None = None
    correction: Array | None = None

    @property
    def states(self) -> int:
        """The model's own states; the system has more if it carries the noise."""
        return self.system.mean.shape[-1] - self.system.noise_states

    def refused(self, failed: Bool[Array, " _size"], status: _Codes) -> "Problem":
        """With a status for the `failed` series, unless they have one already."""
        known = self.model_status
        status = first_failure((known > 0, known), (failed, status))
        return dataclasses.replace(self, model_status=status)

    def blamed(self, failed: Bool[Array, " _size"], fault: _Codes) -> "Problem":
        """The same, by a fault code."""
        faults_now = first_failure((self.fault > 0, self.fault), (failed, fault))
        problem = dataclasses.replace(self, fault=faults_now)
        return problem.refused(failed, faults.status_of(jnp.asarray(fault)))

    def voided(self, results: PyTree[Array]) -> PyTree[Array]:
        """Batch-first results, NaN where the model is invalid."""
        nothing = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), results)
        return routes.either(self.model_status > 0, nothing, results)

    def solve(self, kernel: Kernel, system: System | None = None) -> Solution:
        """Run a kernel on the system, or on one made from it."""
        if self.family is not None and self.matched is None:
            raise TypeError(f"This needs Gaussian noise. {NON_GAUSSIAN_VERBS}")
        results, outcome = transforms.run(kernel, system or self.system, self.plan)
        judged = self
        if outcome.fault is not None:
            judged = self.blamed(outcome.fault > 0, outcome.fault)
            results = judged.voided(results)
        value, no = outcome.log_likelihood, jnp.zeros(1, bool)
        if value is not None and self.correction is not None:
            value = value + self.correction
        value = judged.voided(jnp.zeros(1, self.system.y.dtype) if value is None else value)
        unidentified, overflowed = (no if x is None else x for x in outcome[1:3])
        status = first_failure(
            (judged.model_status > 0, judged.model_status),
            (jnp.isinf(self.system.y).any((1, 2)), Status.INFINITE_DATA),
            (jnp.isneginf(value), Status.IMPOSSIBLE_DATA),
            (~jnp.isfinite(value) | overflowed, Status.OVERFLOW),
            (unidentified, Status.UNIDENTIFIED),
        )
        return Solution(results, value, status, judged.fault)
