"""Standard errors from the observed information, the scores, or both."""

import functools
from typing import get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kfjax._algebra.rounding import epsilon
from kfjax._analysis.boundaries import boundary_flags
from kfjax._analysis.curvature import Curvature, Kind, curvature, refit_call
from kfjax._learning.derivatives.information import invert
from kfjax._learning.matrices import diagonal, pairs
from kfjax._learning.parameters.entries import Entries, are_shared, spans
from kfjax._learning.parameters.group import LogPrior, Parameter
from kfjax._learning.result import FitResult
from kfjax._model.status import HasStatus, Status, has_estimates
from kfjax._model.terms import ArrayLike
from kfjax._programs.program import program
from kfjax._verbs.call import FormName


class StandardErrors(eqx.Module, HasStatus):
    """What `standard_errors` returns. The dicts have the names and shapes of `fit.params`.

    Attributes:
        std: The standard errors: zero for an entry that a mask keeps fixed, and NaN for one
            that is flagged or whose fit failed.
        at_boundary: Entries on the edge of their range, such as a variance of zero, where
            the usual theory fails. The other errors take them as known.
        unidentified: Entries along which the likelihood is flat, or not at a peak.
        cov: The covariance of the learned entries, (..., k, k).
        labels: The names of those k entries.
        status: The fit's status per series; `message` has it in words.
    """

    std: dict[str, Float[Array, "..."]]
    at_boundary: dict[str, Bool[Array, "..."]]
    unidentified: dict[str, Bool[Array, "..."]]
    cov: Float[Array, "..."]
    labels: tuple[str, ...] = eqx.field(static=True)
    status: Int[Array, "..."]


def _flags(
    layout: list[Entries], params: dict[str, Array], gradient: Array, information: Array
) -> tuple[Array, Array]:
    """`boundary_flags` of all entries, by series; shared ones are judged on the totals."""
    found, size = [], gradient.shape[0]
    for entries, span in spans(layout):
        own = (gradient[:, span], information[:, span, span])
        if entries.parameter.shared:
            own = (own[0].sum(0)[None], own[1].sum(0)[None])
        value = params[entries.parameter.name].reshape(-1, *entries.parameter.shape)
        flags = jax.vmap(functools.partial(boundary_flags, entries))(value, *own)
        found.append([jnp.broadcast_to(x, (size, entries.count)) for x in flags])
    reached, idle = (jnp.concatenate(parts, 1) for parts in zip(*found, strict=True))
    return reached, idle


def _covariance(
    gradient: Array, information: Array, active: Array, shared: np.ndarray, filling: Array | None
) -> tuple[Array, Array]:
    """Each series' covariance, and its unidentified entries. A `filling` makes it a sandwich."""
    if shared.all():  # the batch is then as good as one series
        gradient, information, filling = jax.tree.map(
            lambda x: x.sum(0)[None], (gradient, information, filling)
        )
        active, shared = active[:1], ~shared
    inverse = invert(information, gradient, active, shared)
    return inverse.blocks(filling), inverse.unidentified


@program(2)
def _errors(
    learned: tuple[Parameter, ...],
    kind: Kind,
    params: dict[str, Array],
    status: Array,
    found: Curvature,
) -> StandardErrors:
    layout = [Entries(parameter) for parameter in learned]
    shared = are_shared(layout)
    usable = has_estimates(status).reshape(-1, 1)
    finite = jnp.isfinite(found.information).all(2) & jnp.isfinite(found.gradient)
    if found.outer_products is not None:
        finite &= jnp.isfinite(found.outer_products).all(2)
    finite = finite.all(1, keepdims=True)
    gradient = jnp.where(usable & finite, found.gradient, 0)
    information, products = jax.tree.map(
        lambda x: jnp.where((usable & finite)[..., None], x, 0),
        (found.information, found.outer_products),
    )
    overflowed = usable & ~finite
    sound = jnp.where(shared[None], usable.any() & ~overflowed.any(), usable & finite)

    reached, idle = _flags(layout, params, gradient, information)
    inverted, filling = (products, None) if kind == "opg" else (information, products)
    cov, flat = _covariance(gradient, inverted, ~reached & ~idle, shared, filling)
    reached, flat = reached & sound, (flat | idle) & sound
    good = sound & ~reached & ~flat
    cov = jnp.where(pairs(good[: cov.shape[0]]), cov, jnp.nan)

    def by_name(vector: Array, fixed: float) -> dict[str, Array]:
        named = {}
        for entries, span in spans(layout):
            own = vector[:1, span] if entries.parameter.shared else vector[:, span]
            name = entries.parameter.name
            named[name] = entries.unflatten(own, fixed).reshape(params[name].shape)
        return named

    return StandardErrors(
        std=by_name(jnp.sqrt(diagonal(cov)), 0),
        at_boundary=by_name(reached, False),
        unidentified=by_name(flat, False),
        cov=cov[0] if shared.all() else cov.reshape(status.shape + cov.shape[1:]),
        labels=tuple(label for entries in layout for label in entries.labels),
        status=jnp.where(overflowed.reshape(status.shape), jnp.int32(Status.OVERFLOW), status),
    )


@program(2)
def _prior_weight(is_joint: bool, dtype: np.dtype, status: Array) -> Array:
    """Each series' share of a prior."""
    return 1 / jnp.maximum(has_estimates(status).sum() * int(is_joint), 1).astype(dtype)


def _check_same_data(fit: FitResult, found: Array) -> None:
    if isinstance(found, jax.core.Tracer) or not found.is_fully_addressable:
        return
    usable = np.ravel(has_estimates(np.asarray(fit.status)))
    now, then = np.asarray(found)[usable], np.asarray(fit.log_likelihood).ravel()
    now, then = (now, then[usable]) if then.size == usable.size else (now.sum(), then)
    differs = np.abs(now - then) > epsilon(found) ** 0.25 * (1 + np.abs(then))
    if usable.any() and differs.mean() > 0.5:
        raise ValueError(
            "These data do not give the fit's log-likelihood. Pass the y and inputs that were "
            "fitted."
        )


def standard_errors(
    fit: FitResult,
    y: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    form: FormName = "auto",
    log_prior: LogPrior | None = None,
    kind: Kind = "observed",
) -> StandardErrors:
    """Standard errors of a fit's estimates.

    They are on the scale of `fit.params`, whichever method found those. When series share
    parameters, each series' errors allow for the uncertainty of the shared ones.

    Args:
        fit: The result of `fit`.
        y: The data that were fitted, and `inputs` likewise.
        form: As for `log_likelihood`.
        log_prior: The one given to `Gradient`, if any; its curvature is then added.
        kind: With H minus the exact Hessian, and B the sum of the outer products of each step's
            score, the covariance is H^-1 ("observed"), B^-1 ("opg") or H^-1 B H^-1 ("robust",
            which holds when the noise is not Gaussian).

    Example:
        >>> from kfjax.components import Level, Noise
        >>> y = kf.datasets.nile()
        >>> errors = kf.standard_errors(kf.fit(Level() + Noise(), y), y)
        >>> {name: round(float(std)) for name, std in errors.std.items()}
        {'level.variance': 1280, 'noise.variance': 3146}
    """
    if kind not in get_args(Kind):
        raise ValueError(f'kind must be "observed", "opg" or "robust"; got {kind!r}.')
    if kind == "opg" and log_prior is not None:
        raise ValueError('kind="opg" leaves no place for a log_prior. Use "observed" or "robust".')
    call = refit_call("standard_errors", fit, y, inputs, form)
    is_joint = any(parameter.shared for parameter in fit._learned)
    weight = _prior_weight(is_joint, call.layout.dtype, fit.status)
    found = curvature(fit, call, log_prior, weight, kind)
    _check_same_data(fit, found.log_likelihood)
    return _errors(fit._learned, kind, fit.params, fit.status, found)
