"""`filter` and `smooth` under the names by which they are known for a nonlinear model."""

from kfjax._model.protocol import AnyModel, Model
from kfjax._model.terms import (
    ArrayLike,
)
from kfjax._nonlinear.model import NonlinearModel
from kfjax._verbs import inference
from kfjax._verbs.call import FormName
from kfjax._verbs.inference import FilterResult, SmoothResult


def _nonlinear(model: AnyModel, verb: str) -> AnyModel:
    if not isinstance(Model.of(model).source, NonlinearModel):
        raise TypeError(
            f"kf.extended_{verb} takes a kf.NonlinearModel; got {type(model).__name__}. "
            f"kf.{verb} takes either kind."
        )
    return model


def extended_filter(
    model: AnyModel, y: ArrayLike, *, inputs: ArrayLike | None = None, form: FormName = "auto"
) -> FilterResult:
    """`filter` for a `NonlinearModel`, by its `approximation`.

    Other arguments are as for `log_likelihood`.

    Example:
        >>> model = kf.NonlinearModel(
        ...     transition=1.0, process_cov=0.0, observation=lambda x, u, params: x**2,
        ...     observation_cov=4.0, initial=kf.Gaussian(1.0, 1.0),
        ... )
        >>> kf.extended_filter(model, [3.0]).filtered.mean.round(3).tolist()
        [[1.5]]
    """
    return inference.filter(_nonlinear(model, "filter"), y, inputs=inputs, form=form)


def extended_smooth(
    model: AnyModel, y: ArrayLike, *, inputs: ArrayLike | None = None, form: FormName = "auto"
) -> SmoothResult:
    """`smooth` for a `NonlinearModel`: the RTS smoother, about the filter's own linearisation.

    Arguments are as for `extended_filter`.

    Example:
        >>> model = kf.NonlinearModel(
        ...     transition=1.0, process_cov=0.0, observation=lambda x, u, params: x**2,
        ...     observation_cov=4.0, initial=kf.Gaussian(1.0, 1.0),
        ... )
        >>> kf.extended_smooth(model, [np.nan, 3.0]).smoothed.mean.round(3).tolist()
        [[1.5], [1.5]]
    """
    return inference.smooth(_nonlinear(model, "smooth"), y, inputs=inputs, form=form)
