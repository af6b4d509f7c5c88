from kfjax._sequential.adaptive import AdaptiveResult, adaptive_filter
from kfjax._sequential.banks import BankResult, filter_bank
from kfjax._sequential.continuous import ContinuousModel
from kfjax._sequential.detection import ChangeResult, detect_change
from kfjax._sequential.fading import fading_filter
from kfjax._sequential.fixed_lag import FixedLagResult, fixed_lag_smooth
from kfjax._sequential.information import InformationResult, information_filter
from kfjax._sequential.nonlinear import NonlinearModel, extended_filter, extended_smooth
from kfjax._sequential.planning import CovariancePath, covariance_path, sample_size
from kfjax._sequential.regression import RegressionResult, recursive_least_squares
from kfjax._sequential.steady import (
    ConstantGainResult,
    SteadyState,
    constant_gain_filter,
    steady_state,
)

__all__ = [
    "AdaptiveResult",
    "BankResult",
    "ChangeResult",
    "ConstantGainResult",
    "ContinuousModel",
    "CovariancePath",
    "FixedLagResult",
    "InformationResult",
    "NonlinearModel",
    "RegressionResult",
    "SteadyState",
    "adaptive_filter",
    "constant_gain_filter",
    "covariance_path",
    "detect_change",
    "extended_filter",
    "extended_smooth",
    "fading_filter",
    "filter_bank",
    "fixed_lag_smooth",
    "information_filter",
    "recursive_least_squares",
    "sample_size",
    "steady_state",
]
