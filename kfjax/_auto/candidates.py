"""The models that "auto" fits to each series.

Each is a level, a slope with a fixed damping, an autoregression or two, and noise. Only the level
is diffuse, so their likelihoods can be compared, and a short series needs no model of its own.
They differ only in arrays, so they share a compiled program.
"""

import numpy as np

from kfjax._auto.seasons import Seasons
from kfjax.components import ARIMA, Component, Noise, Trend

# By the name of each trend, what its slope is multiplied by at each step.
DAMPINGS = {"level": 0.0, "damped": 0.9, "drift": 0.9999}
TOL = 1e-5  # of each fit
_SMOOTH_STEPS, _MOMENTUM = 12, 0.6


def candidate(seasons: Seasons, damping: np.ndarray) -> Component:
    """The model, but for its regressors."""
    model: Component = Trend(damping=damping)
    if seasons.drifting:
        model += ARIMA((0, 0, 0), (1, 0, 0, seasons.drifting), name="seasonal")
    if seasons.has_weather:
        # From hour to hour, a departure builds as well as fades. A moving average says so, and
        # compiles sooner than a second lag would.
        ma = [_MOMENTUM] if seasons.echoing > _SMOOTH_STEPS else None
        model += ARIMA((1, 0, len(ma or ())), ma=ma, name="transient")
    return model + Noise()
