"""Bad values in a model: found under jit as a code, and raised by name outside it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from kfjax._algebra.factors import is_covariance
from kfjax._model.errors import TermError
from kfjax._model.shapes import AXES
from kfjax._model.status import Status

NON_FINITE, ASYMMETRIC, INDEFINITE, NO_EM_STEP, NONLINEAR_IN_DIFFUSE = range(5)
NOT_COUNTS, OUT_OF_RANGE, INFINITE, BESIDE_OTHER_NOISE = 5, 6, 7, 8
_ADVICE = (
    "holds NaN or infinity. Only y may have gaps: fill or remove these values.",
    "is not symmetric. A covariance must equal its transpose: use (P + P.T) / 2, and pass "
    "L @ L.T rather than a factor L.",
    "is not positive semi-definite: it has a negative variance, or a correlation beyond one. "
    "Pass variances that are at least zero, or build it as L @ L.T.",
    "has free entries in an equation with no noise, and EM cannot move those. "
    "Use method=kf.Gradient().",
    "is not linear in a diffuse state. The filter linearises about its mean, which a diffuse "
    "state lacks: start that state with a kf.Gaussian.",
    "must hold counts: whole numbers, at least zero, and no more than the trials or an exposure of "
    "zero allow. Write NaN for a missing count, or use Noise or StudentT.",
    "has a parameter out of range. An exposure and a dispersion are finite and at least zero, and "
    "trials are whole too; StudentT needs a variance above 0 and df above 2.",
    "holds an infinite value. Write NaN for a missing one.",
    "of counts or of StudentT takes the place of all other noise, but another part has output "
    "noise of its own. Set that to zero, as in DynamicFactor(3, noise_variances=0.0) or "
    "LinearDynamicalSystem(3, 2, observation_cov=0.0), or move it into states, as in "
    "DynamicFactor(3, noise_order=1, noise_ar=0.0).",
)
_STATUS = (
    Status.NON_FINITE_MODEL,
    *[Status.INVALID_COVARIANCE] * 2,
    Status.NO_EM_STEP,
    Status.NON_FINITE_MODEL,
    Status.NOT_COUNTS,
    Status.NON_FINITE_MODEL,
    Status.INFINITE_DATA,
    Status.INVALID_COVARIANCE,
)
JOINT_NOISE = "The joint covariance of process_cov, cross_cov and observation_cov"
_SUBJECTS = (*AXES, "initial.mean", "initial.cov", "inputs", JOINT_NOISE, "y", "the noise")

Check = tuple[Bool[Array, " _batch"], int]


def code(name: str, kind: int) -> int:
    """The code of a fault in a term; zero is no fault."""
    subject = "initial." + name.split(".")[1] if name.startswith("initial") else name
    return 1 + _SUBJECTS.index(subject) * len(_ADVICE) + kind


def _any_per_series(flags: Array) -> Bool[Array, " _batch"]:
    return flags.reshape(flags.shape[0], -1).any(1)


def finite(name: str, value: Array) -> list[Check]:
    """Checks that a batch-first array has no NaN or infinity."""
    return [(_any_per_series(~jnp.isfinite(value)), code(name, NON_FINITE))]


def variances(name: str, value: Array) -> list[Check]:
    """Checks batch-first variances."""
    return [(_any_per_series(value < 0), code(name, INDEFINITE))]


def covariance(name: str, value: Array) -> list[Check]:
    """Checks batch-first covariance matrices."""
    stacked = jax.lax.stop_gradient(value).reshape(-1, *value.shape[-2:])
    verdicts = is_covariance(jnp.moveaxis(stacked, 0, -1))
    return [
        (_any_per_series(~passed.reshape(value.shape[0], -1)), code(name, kind))
        for passed, kind in zip(verdicts, (ASYMMETRIC, INDEFINITE), strict=True)
    ]


def status_of(fault: Int[Array, "..."]) -> Int[Array, "..."]:
    """The status that stands for each fault code."""
    by_code = np.array([Status.OK, *_STATUS * len(_SUBJECTS)], np.int32)
    return jnp.take(by_code, fault, mode="clip")


def _parts(fault: int) -> tuple[str, int]:
    """The subject and the kind of a fault code."""
    subject, kind = divmod(fault - 1, len(_ADVICE))
    return _SUBJECTS[subject], kind


def message_of(fault: int) -> str:
    """A fault code in words."""
    name, kind = _parts(fault)
    return f"{name} {_ADVICE[kind]}"


def raise_if_general(fault: Int[Array, "..."]) -> None:
    """Raise if every series has a fault. One bad series among good ones only gets a status."""
    if isinstance(fault, jax.core.Tracer):
        return
    if isinstance(fault, jax.Array) and not fault.is_fully_addressable:
        return
    if not (codes := np.asarray(fault)).all():
        return
    (name, kind), message = _parts(first := int(codes.flat[0])), message_of(first)
    if kind == NONLINEAR_IN_DIFFUSE:
        raise TypeError(message)
    if kind in (NOT_COUNTS, OUT_OF_RANGE, INFINITE, BESIDE_OTHER_NOISE):
        raise ValueError(message)
    if kind == NON_FINITE:
        raise TermError(message, name, f"{{}} {_ADVICE[kind]}", lambda x: not np.isfinite(x).all())
    retold = f"{{}} gives a covariance that {_ADVICE[kind]}"
    raise TermError(message, name, retold, lambda x: bool(np.ndim(x) > 1 or (x < 0).any()))
