"""The models that "auto" fits."""

import numpy as np

from kfjax._auto.seasons import Seasons
from kfjax.components import ARIMA, Component, Noise, Trend

# The constants were chosen on the last rows of the M3 competition's training data.
DAMPINGS = {"level": 0.0, "damped": 0.9, "drift": 0.9999}
TOL = 1e-6


def candidate(seasons: Seasons, damping: np.ndarray) -> Component:
    """The model, but for its regressors."""
    model: Component = Trend(damping=damping)
    if seasons.drifting:
        model += ARIMA((0, 0, 0), (1, 0, 0, seasons.drifting), name="seasonal")
    if seasons.has_weather:
        model += ARIMA((1, 0, 0), name="transient")
    return model + Noise()
