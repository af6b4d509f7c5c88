"""A differentiable Kalman filter and smoother in JAX, for many series at once."""

from kfjax import datasets
from kfjax._exports_analysis import *  # noqa: F403
from kfjax._exports_sequential import *  # noqa: F403
from kfjax._exports_tables import *  # noqa: F403
from kfjax._learning.em import EM
from kfjax._learning.fit import FitResult, fit
from kfjax._learning.gradient import Gradient
from kfjax._model.gaussian import Gaussian
from kfjax._model.model import StateSpaceModel
from kfjax._model.starts import Before, Diffuse, Stationary
from kfjax._model.status import Status
from kfjax._model.terms import Diagonal, Free, PerStep
from kfjax._verbs.forecasting import ForecastResult, forecast
from kfjax._verbs.inference import FilterResult, SmoothResult, filter, log_likelihood, smooth
from kfjax._verbs.online import Belief, predict, start, update
from kfjax._verbs.sampling import SimulationResult, sample_posterior, simulate

__all__ = [
    "EM",
    "Before",
    "Belief",
    "Diagonal",
    "Diffuse",
    "FilterResult",
    "FitResult",
    "ForecastResult",
    "Free",
    "Gaussian",
    "Gradient",
    "PerStep",
    "SimulationResult",
    "SmoothResult",
    "StateSpaceModel",
    "Stationary",
    "Status",
    "datasets",
    "filter",
    "fit",
    "forecast",
    "log_likelihood",
    "predict",
    "sample_posterior",
    "simulate",
    "smooth",
    "start",
    "update",
]
