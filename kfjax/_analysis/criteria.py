"""Information criteria."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from kfjax._analysis.curvature import refit_call
from kfjax._learning.parameters.entries import Entries
from kfjax._learning.result import FitResult
from kfjax._model.lowering import states_of
from kfjax._model.starts import Diffuse, start_blocks
from kfjax._model.status import has_estimates
from kfjax._model.terms import ArrayLike
from kfjax._programs.program import program


class InformationCriteria(eqx.Module):
    """What `information_criteria` returns: a value per series, or one if they share parameters.

    Attributes:
        aic: -2 log L + 2 k; NaN if the fit failed.
        bic: -2 log L + k log n.
        log_likelihood: log L.
        parameters: k, the learned entries and the diffuse states.
        observations: n, the steps at which anything was observed.
    """

    aic: Float[Array, "..."]
    bic: Float[Array, "..."]
    log_likelihood: Float[Array, "..."]
    parameters: Int[Array, "..."]
    observations: Int[Array, "..."]


def information_criteria(
    fit: FitResult, y: ArrayLike, *, inputs: ArrayLike | None = None
) -> InformationCriteria:
    """The AIC and BIC of a fit to `y`; lower is better.

    Diffuse states count as parameters, as in Durbin and Koopman and in statsmodels. Only
    models with the same diffuse part, such as the same differencing, can be compared.

    Example:
        >>> from kfjax.components import Level, Noise
        >>> y = kf.datasets.nile()
        >>> round(float(kf.information_criteria(kf.fit(Level() + Noise(), y), y).aic), 2)
        1272.93
    """
    call = refit_call("information_criteria", fit, y, inputs, "auto")
    own, shared = (
        sum(Entries(p).count for p in fit._learned if p.shared == kind) for kind in (False, True)
    )
    own += len(states_of(start_blocks(call.description.terms.initial, call.layout.states), Diffuse))
    return _criteria(own, shared, fit.status, fit.log_likelihood, call.y)


@program(2)
def _criteria(own: int, shared: int, status: Array, value: Array, y: Array) -> InformationCriteria:
    usable = has_estimates(status)
    steps = jnp.broadcast_to((~jnp.isnan(y)).any(-1).sum(-1), usable.shape)
    count = jnp.full(usable.shape, own, steps.dtype)
    if shared:
        value = jnp.where(usable, value, 0).sum() if value.ndim else value
        steps, count = jnp.where(usable, steps, 0).sum(), shared + own * usable.sum()
        usable = usable.any()
    deviance, k = jnp.where(usable, -2 * value, jnp.nan), count.astype(value.dtype)
    bic = deviance + k * jnp.log(steps.astype(value.dtype))
    return InformationCriteria(deviance + 2 * k, bic, value, count, steps)
