"""A differentiable Kalman filter and smoother in JAX, for many series at once."""

from kfjax import components, datasets, distributions, plot, tables
from kfjax._analysis.criteria import InformationCriteria, information_criteria
from kfjax._analysis.decomposition import DecomposeResult, ImputeResult, decompose, impute
from kfjax._analysis.diagnostics import DiagnoseResult, diagnose
from kfjax._analysis.disturbances import DisturbanceResult, disturbances
from kfjax._analysis.prediction import PredictionResult, predict_at
from kfjax._analysis.residual_tests import HypothesisTest
from kfjax._analysis.standard_errors import StandardErrors, standard_errors
from kfjax._analysis.summary import Summary, summarize
from kfjax._cache import enable_cache
from kfjax._learning.em.rule import EM
from kfjax._learning.fit import fit
from kfjax._learning.gradient import Gradient
from kfjax._learning.result import FitResult
from kfjax._model.gaussian import Gaussian
from kfjax._model.model import StateSpaceModel
from kfjax._model.non_gaussian.predictive import Predictive
from kfjax._model.starts import Before, Diffuse, Stationary
from kfjax._model.status import Status
from kfjax._model.terms import Diagonal, Free, PerStep
from kfjax._nonlinear.approximations import Extended, Unscented
from kfjax._nonlinear.model import NonlinearModel
from kfjax._nonlinear.verbs import extended_filter, extended_smooth
from kfjax._saving.archive import load, save
from kfjax._sequential.adaptive import AdaptiveResult, adaptive_filter
from kfjax._sequential.banks import BankResult, filter_bank
from kfjax._sequential.constant_gain import ConstantGainResult, constant_gain_filter
from kfjax._sequential.continuous import ContinuousModel
from kfjax._sequential.detection import ChangeResult, detect_change
from kfjax._sequential.fading import fading_filter
from kfjax._sequential.fixed_lag import FixedLagResult, fixed_lag_smooth
from kfjax._sequential.information import InformationResult, information_filter
from kfjax._sequential.planning import CovariancePath, covariance_path, sample_size
from kfjax._sequential.regression import RegressionResult, recursive_least_squares
from kfjax._sequential.steady import SteadyState, steady_state
from kfjax._sharding import sharded
from kfjax._verbs.forecasting import ForecastResult, forecast
from kfjax._verbs.inference import FilterResult, SmoothResult, filter, log_likelihood, smooth
from kfjax._verbs.online import Belief, predict, start, update
from kfjax._verbs.sampling import SimulationResult, sample_posterior, simulate

__all__ = [
    "EM",
    "AdaptiveResult",
    "BankResult",
    "Before",
    "Belief",
    "ChangeResult",
    "ConstantGainResult",
    "ContinuousModel",
    "CovariancePath",
    "DecomposeResult",
    "DiagnoseResult",
    "Diagonal",
    "Diffuse",
    "DisturbanceResult",
    "Extended",
    "FilterResult",
    "FitResult",
    "FixedLagResult",
    "ForecastResult",
    "Free",
    "Gaussian",
    "Gradient",
    "HypothesisTest",
    "ImputeResult",
    "InformationCriteria",
    "InformationResult",
    "NonlinearModel",
    "PerStep",
    "PredictionResult",
    "Predictive",
    "RegressionResult",
    "SimulationResult",
    "SmoothResult",
    "StandardErrors",
    "StateSpaceModel",
    "Stationary",
    "Status",
    "SteadyState",
    "Summary",
    "Unscented",
    "adaptive_filter",
    "components",
    "constant_gain_filter",
    "covariance_path",
    "datasets",
    "decompose",
    "detect_change",
    "diagnose",
    "distributions",
    "disturbances",
    "enable_cache",
    "extended_filter",
    "extended_smooth",
    "fading_filter",
    "filter",
    "filter_bank",
    "fit",
    "fixed_lag_smooth",
    "forecast",
    "impute",
    "information_criteria",
    "information_filter",
    "load",
    "log_likelihood",
    "plot",
    "predict",
    "predict_at",
    "recursive_least_squares",
    "sample_posterior",
    "sample_size",
    "save",
    "sharded",
    "simulate",
    "smooth",
    "standard_errors",
    "start",
    "steady_state",
    "summarize",
    "tables",
    "update",
]
