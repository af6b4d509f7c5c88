"""The quick way for the smoother and the score: covariances once, and few outputs.

The first needs no kernel of its own, only `System.shares_covs`. The second is in `many_outputs`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from kfjax._algebra.products import Flags
from kfjax._kernels.derivatives.score import Score
from kfjax._kernels.kernel import Answer, Kernel, Launch
from kfjax._kernels.shortcuts.many_outputs import OnReducedOutputs, can_reduce
from kfjax._kernels.smoothing.smoother import Smoother
from kfjax._kernels.system import COVARIANCE_TERMS, Plan, System

FEWEST_SHARING = 8  # a tile finds the covariances of fewer series in little more time than one's
# Under `jit` both ways are compiled, which a thousand calls of this many multiplications repay.
_WORTH_A_SECOND_KERNEL = 2e7


class Savings(NamedTuple):
    """Which of the two a system allows."""

    shares: bool = False
    reduces: bool = False

    @classmethod
    def of(cls, kernel: Kernel, system: System, plan: Plan) -> "Savings":
        """For a batch-first system. Under `jit` it is worth supposing that the gaps are alike."""
        if not isinstance(kernel, Score | Smoother) or plan.shortcut == "never" or plan.parallel:
            return cls()
        (_, length, outputs), states = system.y.shape, system.mean.shape[1]
        size, is_guarded = system.batch_size, plan.shortcut == "guarded"
        if jax.export.is_symbolic_dim(size) or system.approximation or system.diffuse is not None:
            return cls()
        if (
            is_guarded
            and size * length * states**2 * (2 * states + 4 * outputs) < _WORTH_A_SECOND_KERNEL
        ):
            return cls()
        one_model = all(getattr(system, name).shape[0] == 1 for name in (*COVARIANCE_TERMS, "cov"))
        shares = one_model and (plan.same_gaps or (is_guarded and size >= FEWEST_SHARING))
        return cls(shares, can_reduce(system))


def quickly(
    kernel: Kernel, system: System, plan: Plan, launch: Launch, savings: Savings
) -> tuple[Answer, Flags] | None:
    """The answer with these savings, and the series for which it holds."""
    shares, reduces = savings
    if not (shares or reduces):
        return None
    assert isinstance(kernel, Score | Smoother)
    answer = launch(
        OnReducedOutputs(kernel) if reduces else kernel, system.replace(shares_covs=shares)
    )
    trusted = jnp.isfinite(answer[1].log_likelihood)
    if shares and not plan.same_gaps:
        gaps = jnp.isnan(system.y)
        trusted &= (gaps == gaps[:1]).all()
    return answer, trusted
