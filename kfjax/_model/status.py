"""What became of each series."""

import enum
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._programs.namespace import namespace

_Codes = TypeVar("_Codes", Array, np.ndarray)


class Status(enum.IntEnum):
    """The codes in a result's `status`, an integer array with one entry per series.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=1.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Stationary(),
        ... )
        >>> result = kf.filter(model, [0.0, 1.0])
        >>> kf.Status(int(result.status)).name
        'NOT_STATIONARY'
    """

    OK = 0
    NON_FINITE_MODEL = 1
    INVALID_COVARIANCE = 2
    NOT_STATIONARY = 3
    INFINITE_DATA = 4
    IMPOSSIBLE_DATA = 5
    OVERFLOW = 6
    UNIDENTIFIED = 7
    TOO_FEW_OBSERVATIONS = 8
    MAX_STEPS = 9
    STALLED = 10
    DEGENERATE = 11
    NO_EM_STEP = 12
    NO_STEADY_STATE = 13
    NOT_COUNTS = 14
    NO_MODE = 15

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "OK.",
    Status.NON_FINITE_MODEL: (
        "A model term or an input holds NaN or infinity. Only y may have gaps: pad inputs with "
        "zeros. Call this series alone, outside jit, to learn which term it is."
    ),
    Status.INVALID_COVARIANCE: (
        "A covariance is not symmetric positive semi-definite. Call this series alone, outside "
        "jit, to learn which term it is."
    ),
    Status.NOT_STATIONARY: (
        "There is no stationary law: the transition has a root on or outside the unit circle, or "
        "states that are not stationary drive the ones that are. Start them with kf.Diffuse()."
    ),
    Status.INFINITE_DATA: "The series holds an infinite value. Write NaN for a missing one.",
    Status.IMPOSSIBLE_DATA: (
        "An output that the model predicts with zero variance differs from that prediction, so "
        "the likelihood is zero. Give the output some noise."
    ),
    Status.OVERFLOW: (
        "The numbers overflowed or lost their digits. Check for an explosive transition, rescale "
        "the data, or use float64. The data may barely tell the diffuse states apart: a long "
        "season needs most of a period of data, or fewer harmonics."
    ),
    Status.UNIDENTIFIED: (
        "The data never pin down part of the diffuse state, whose variance stays infinite; other "
        "results hold. Add observations, or start that part with a kf.Gaussian."
    ),
    Status.TOO_FEW_OBSERVATIONS: (
        "The series has no observations beyond those that the diffuse start uses up, so nothing "
        "could be learned from it."
    ),
    Status.MAX_STEPS: "The fit reached max_steps before it converged. Raise max_steps or tol.",
    Status.STALLED: (
        "The fit could not improve further, short of an optimum; the best iterate is kept. A "
        "variance may be collapsing (a constant or duplicated output), or float64 may be needed."
    ),
    Status.DEGENERATE: (
        "The model reproduces the series to rounding error (is it constant?), so the likelihood "
        "has no maximum. Fix a variance instead of learning it."
    ),
    Status.NO_EM_STEP: (
        "EM cannot move a coefficient whose equation has no noise. Use method=kf.Gradient()."
    ),
    Status.NO_STEADY_STATE: (
        "The covariance has no steady state: a state that is not stable is never observed."
    ),
    Status.NOT_COUNTS: (
        "The series holds a value that is negative, fractional, or more than its trials or "
        "exposure allow. Write NaN for a missing count, or use Noise or StudentT."
    ),
    Status.NO_MODE: (
        "Newton's method did not find the posterior mode. Check the variances and the size of any "
        "regressors, which act on the log of a count, or use float64."
    ),
}


def first_failure(*checks: tuple[PyTree, PyTree], otherwise: _Codes | None = None) -> _Codes:
    """The code paired with the first check that holds; or else zero, or the codes `otherwise`.

    The result is a NumPy array if `otherwise` is one.
    """
    code: PyTree = jnp.int32(0) if otherwise is None else otherwise
    xp = namespace(code)
    for failed, value in reversed(checks):
        code = xp.where(failed, xp.asarray(value, np.int32), code)
    return code


class HasStatus:
    """Gives a result with a `status` its readable messages."""

    @property
    def message(self) -> str | np.ndarray:
        """The status in words: a string, or an array of them for a batch."""
        table = np.array([status.message for status in Status], object)
        return table[np.asarray(self.status)]  # type: ignore[attr-defined]


def has_estimates(status: _Codes) -> _Codes:
    """Which series ended at a point worth describing."""
    return (status == Status.OK) | (status == Status.MAX_STEPS) | (status == Status.STALLED)
