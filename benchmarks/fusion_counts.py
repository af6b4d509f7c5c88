"""The sizes of the programs that a CPU compiles: `python -m benchmarks.fusion_counts [job ...]`.

XLA's time goes with the number of fusions, which unlike a time is the same on every machine.
"""

import sys
from unittest import mock

import jax
import numpy as np

import kfjax as kf
from kfjax._programs.program import Effort, Program, compiler_options, is_traced
from kfjax.components import (
    ARIMA,
    DynamicFactor,
    Level,
    LinearDynamicalSystem,
    Matern,
    Noise,
    Poisson,
    Seasonal,
    Trend,
)

_RNG = np.random.default_rng(0)
WHOLE = _RNG.normal(size=(2, 120, 1)).cumsum(1)
GAPS = np.where(np.arange(120)[:, None] == 40, np.nan, WHOLE)
PANEL, COUNTS = _RNG.normal(size=(120, 6)), _RNG.poisson(3, WHOLE.shape)
TRIALS, MANY = _RNG.normal(size=(8, 30, 12)), _RNG.normal(size=(32, 120, 1)).cumsum(1)


def _seasonal(variance=1.0):
    return Trend(variance, variance) + Seasonal(12, variance) + Noise(variance)


def _fit(model, y):
    return kf.fit(model, y, max_steps=1)


def _under_jit(function, *arguments):
    return Program(function, 0, None)(*arguments)


JOBS = {
    "fit": lambda: _fit(_seasonal(None), WHOLE),
    "fit_gaps": lambda: _fit(_seasonal(None), GAPS),
    "fit_arima": lambda: _fit(ARIMA((1, 1, 1)), WHOLE),
    "fit_factors": lambda: _fit(DynamicFactor(6, 2), PANEL),
    "fit_counts": lambda: _fit(Level() + Poisson(), COUNTS),
    "fit_trials": lambda: kf.fit(LinearDynamicalSystem(12, 2), TRIALS, pool=True, max_steps=1),
    "fit_matern": lambda: _fit(Matern(np.arange(120) ** 1.5, 2.5) + Noise(), WHOLE),
    "smooth_trials": lambda: kf.smooth(LinearDynamicalSystem(12, 2), TRIALS),
    "log_likelihood": lambda: kf.log_likelihood(_seasonal(), GAPS),
    "filter": lambda: kf.filter(_seasonal(), GAPS),
    "smooth": lambda: kf.smooth(_seasonal(), GAPS),
    "forecast": lambda: kf.forecast(_seasonal(), GAPS, 12),
    "jit_gradient": lambda: _under_jit(
        jax.grad(lambda x, y: kf.log_likelihood(_seasonal(x), y).sum()), 1.0, GAPS
    ),
    "jit_arima_form": lambda: _under_jit(
        jax.grad(lambda x, y: kf.log_likelihood(_seasonal(x), y).sum()), 1.0, MANY
    ),
    "jit_forecast_gradient": lambda: _under_jit(
        jax.grad(lambda x, y: kf.forecast(_seasonal(x), y, 12).observation.mean.sum()), 1.0, GAPS
    ),
    "jit_fit": lambda: _under_jit(lambda y: _fit(Level() + Noise(), y).params, GAPS),
}


def fusions(job):
    """In all the distinct programs that the job runs."""
    programs, call = {}, Program.__call__

    def counted(self, *arguments):
        if is_traced():
            return call(self, *arguments)
        lowered = self.jitted.lower(*arguments)
        if (text := lowered.as_text()) not in programs:
            programs[text] = lowered.compile(compiler_options(Effort.LEAST))
        return programs[text](*arguments[self.static :])

    with jax.enable_x64(True), mock.patch.object(Program, "__call__", counted):
        JOBS[job]()
    return sum(x.as_text().count(" fusion(") for x in programs.values())


if __name__ == "__main__":
    for name in sys.argv[1:] or JOBS:
        print(f"{name:22}{fusions(name):5}", flush=True)
