"""Ready-made parts of a model, which add up: `Trend() + Seasonal(12) + Noise()`.

Every verb takes a component or a sum. A parameter left at None is learned by `kf.fit`,
from starting values drawn from each series. A number fixes it, and `kf.Free(start)` sets
its start. Any parameter may have leading batch axes.
"""

from kfjax.components._arima import ARIMA
from kfjax.components._component import Component, Sum
from kfjax.components._dynamical import LinearDynamicalSystem
from kfjax.components._families import Binomial, NegativeBinomial, Poisson, StudentT
from kfjax.components._matern import Matern
from kfjax.components._noise import Noise
from kfjax.components._periodic import Cycle, Seasonal
from kfjax.components._regression import Regression
from kfjax.components._trackers import ConstantAcceleration, ConstantVelocity
from kfjax.components._trend import Level, Trend
from kfjax.components._vector import VAR, DynamicFactor

__all__ = [
    "ARIMA",
    "VAR",
    "Binomial",
    "Component",
    "ConstantAcceleration",
    "ConstantVelocity",
    "Cycle",
    "DynamicFactor",
    "Level",
    "LinearDynamicalSystem",
    "Matern",
    "NegativeBinomial",
    "Noise",
    "Poisson",
    "Regression",
    "Seasonal",
    "StudentT",
    "Sum",
    "Trend",
]
