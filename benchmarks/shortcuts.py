"""What each shortcut buys on the job that it is for: `python -m benchmarks.shortcuts [name ...]`.

The job runs with the shortcut and without it, at the same time, in two fresh processes of one
thread. Times are CPU seconds.
"""

import argparse
import dataclasses
import json
import os
import pkgutil
import subprocess
import sys
import time
import types
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import kfjax as kf
from benchmarks import report
from benchmarks.approximations import radar_model
from benchmarks.jobs import seasonal_series, trial_data
from benchmarks.learning import sampler_gradient
from benchmarks.measure import ROOT
from benchmarks.workloads import WORKLOADS, make_data
from kfjax.components import (
    ARIMA,
    DynamicFactor,
    Level,
    LinearDynamicalSystem,
    Noise,
    Regression,
    Seasonal,
    Trend,
)

_REPEAT_SECONDS = 1.0


def row(name):
    """A row of the comparison with the peers."""

    def prepare():
        from benchmarks.libraries import with_kfjax

        return with_kfjax.prepare(WORKLOADS[name], make_data(WORKLOADS[name]))[0]

    return prepare


def seasonal(function, model=None, series=500, repeats=1, traced=False):
    """A function of monthly series with gaps, 120 rows times `repeats` long."""

    def prepare():
        y = np.tile(seasonal_series(0.05)[:series], repeats)[..., None]
        known = Trend(0.1, 1e-3) + Seasonal(12, 0.01) + Noise(1.0) if model is None else model()
        call = jax.jit(function) if traced else function
        return lambda: call(known, y)

    return prepare


def seasonal_fit():
    y = seasonal_series(0)[..., None]
    return lambda: kf.fit(Trend() + Seasonal(12) + Noise(), y)


def cubic_fit():
    x = (2000 + np.arange(120)[:, None] / 12) ** np.arange(1, 4)
    y = seasonal_series(0.05)[:32, :, None]
    return lambda: kf.fit(Level() + Regression(x) + Noise(), y)


def trials_fit():
    y = trial_data()
    return lambda: kf.fit(LinearDynamicalSystem(80, 10), y, pool=True)


def wide_factors():
    y = trial_data(1, 380, 200, 2)[0]
    return lambda: kf.fit(DynamicFactor(200, 2), y - y.mean(0))


def bearings():
    model = radar_model(approximation=kf.Unscented())
    y = kf.simulate(model, jax.random.key(0), 200, draws=1024).observation
    return lambda: kf.filter(model, y)


def five_lengths():
    y = seasonal_series(0)[:8, :, None]
    return lambda: [kf.forecast(Level(1.0) + Noise(1.0), y[:, :rows], 1) for rows in range(70, 75)]


def stream():
    model = jax.tree.map(jax.numpy.asarray, (Trend(0.1, 1e-3) + Noise(1.0)).build())

    def work():
        belief = kf.Gaussian(np.zeros(2), np.eye(2))
        for value in range(100):
            belief = kf.update(model, kf.predict(model, belief), float(value))
        return belief

    return work


def correlated():
    data = make_data(dataclasses.replace(WORKLOADS["likelihood"], outputs=12, series=256))
    model = kf.StateSpaceModel(
        transition=data.a,
        process_cov=data.q,
        observation=data.c,
        observation_cov=data.r,
        initial=kf.Gaussian(data.mean, data.cov),
    )
    return lambda: kf.forecast(model, data.y, 1)


def harmonics(count):
    return lambda: Level(0.1) + Seasonal(52, 0.01, harmonics=count) + Noise(1.0)


def autoregression():
    return ARIMA((24, 0, 0), ar=np.full(24, 0.03), variance=1.0)


def forecast(model, y):
    return kf.forecast(model, y, 12)


def filtered_means(model, y):
    return kf.filter(model, y).filtered.mean


def never(*_):
    return False


class Shortcut(NamedTuple):
    title: str
    job: str
    prepare: Callable
    time: str  # "first" for the first call, or "again" for later ones
    patch: str  # the name whose new value turns it off, under kfjax
    value: object = never


SHORTCUTS = {
    "one_function": Shortcut(
        "A kernel as one native function",
        "likelihood, n = 4",
        row("likelihood"),
        "again",
        "_batch.native:IS_TESTED_JAX",
        False,
    ),
    "effort": Shortcut(
        "No optimising of a small job",
        "smoothing one seasonal series",
        seasonal(kf.smooth, series=1),
        "first",
        "_programs.program:_WORTH_OPTIMISING",
        0,
    ),
    "rounded_rows": Shortcut(
        "Rounding the rows up",
        "forecasts of five lengths",
        five_lengths,
        "first",
        "_batch.sizes:rounded_rows",
        lambda rows, *_: rows,
    ),
    "exact_start": Shortcut(
        "The exact diffuse start",
        "500 seasonal forecasts",
        seasonal(forecast),
        "first",
        "_kernels.diffuse.exact_start:applies",
    ),
    "collapse": Shortcut(
        "Collapsing a diffuse start",
        "likelihood of 64 series of 1,200 rows with four harmonics",
        seasonal(kf.log_likelihood, harmonics(4), series=64, repeats=10),
        "again",
        "_kernels.sweeps:_repays_collapse",
    ),
    "cannot_drift": Shortcut(
        "No rescaling of a short diffuse start",
        "smoothing 500 seasonal series",
        seasonal(kf.smooth),
        "first",
        "_kernels.diffuse.rescaling:_cannot_drift",
    ),
    "has_noise": Shortcut(
        "No guards if every output has noise",
        "smoother, n = 4",
        row("smoother"),
        "first",
        "_verbs.call:is_on_one_device",
    ),
    "guards": Shortcut(
        "Skipping the guards at a step",
        "likelihood, n = 1",
        row("scalar"),
        "again",
        "_kernels.filtering.stepper:Stepper._may_skip_guards",
    ),
    "constant_r": Shortcut(
        "Factorising a constant R once",
        "forecasts of 12 correlated outputs",
        correlated,
        "again",
        "_kernels.filtering.outputs:is_for_gpu",
        lambda: True,
    ),
    "logarithm": Shortcut(
        "A logarithm that vectorises",
        "likelihood, n = 1",
        row("scalar"),
        "again",
        "_algebra.logarithm:may_call_library",
        lambda: True,
    ),
    "sparse_rows": Shortcut(
        "Transitions that copy rows",
        "500 seasonal forecasts",
        seasonal(forecast),
        "again",
        "_algebra.transitions:_ALWAYS_DENSE",
        np.inf,
    ),
    "sparse_columns": Shortcut(
        "Transitions that copy columns",
        "500 AR(24) forecasts",
        seasonal(forecast, autoregression),
        "again",
        "_algebra.transitions:_ALWAYS_DENSE",
        np.inf,
    ),
    "sparse_narrow": Shortcut(
        "Transitions with few entries a row",
        "64 forecasts with 12 harmonics",
        seasonal(forecast, harmonics(12), series=64),
        "again",
        "_algebra.transitions:_ALWAYS_DENSE",
        np.inf,
    ),
    "settling": Shortcut(
        "A settled covariance",
        "likelihood, T = 100,000",
        row("long"),
        "again",
        "_kernels.filtering.likelihood:may_settle",
    ),
    "shared": Shortcut(
        "Shared covariances",
        "likelihood of one shared model",
        row("shared"),
        "again",
        "_verbs.inference:_shared_model_plan",
        lambda _: None,
    ),
    "trials": Shortcut(
        "One lane of covariances",
        "fit of 100 trials of 80 outputs",
        trials_fit,
        "again",
        "_verbs.sharing:_has_same_gaps",
    ),
    "many_outputs": Shortcut(
        "Reducing many outputs",
        "fit of two factors of 200 outputs",
        wide_factors,
        "again",
        "_verbs.sharing:has_many_outputs",
    ),
    "differenced": Shortcut(
        "The ARIMA form under `jit`",
        "gradient of 100 seasonal series",
        sampler_gradient,
        "again",
        "_verbs.inference:_WORTH_A_FORM",
        np.inf,
    ),
    "arctangent": Shortcut(
        "An arctangent that vectorises",
        "unscented filter of 1,024 radar tracks",
        bearings,
        "again",
        "_batch.native:arctan2",
        jax.lax.atan2,
    ),
    "unused": Shortcut(
        "Leaving out unread results",
        "filtered means under `jit`",
        seasonal(filtered_means, traced=True),
        "again",
        "_batch.transforms:_unused_results",
        lambda *_: frozenset(),
    ),
    "pullbacks": Shortcut(
        "Reverse passes written by hand",
        "gradient of a loss on filtered means",
        row("filtered_loss"),
        "again",
        "_batch.transforms:has_pullback",
    ),
    "reduced_form": Shortcut(
        "The ARIMA reduced form",
        "500 seasonal fits",
        seasonal_fit,
        "first",
        "components._component:joined",
        lambda _: None,
    ),
    "least_squares": Shortcut(
        "Closed forms for coefficients",
        "32 fits with a cubic in the year",
        cubic_fit,
        "again",
        "_learning.slopes:_MOST_REGRESSION_WORK",
        -1,
    ),
    "stream": Shortcut(
        "Online steps traced once",
        "100 predicts and updates",
        stream,
        "again",
        "_verbs.stream:_MOST_STATES",
        0,
    ),
    "same_model": Shortcut(
        "Remembering a stream's model",
        "100 predicts and updates",
        stream,
        "again",
        "_verbs.stream:_Sound",
        lambda *_: types.SimpleNamespace(model=None),
    ),
    "regrouping": Shortcut(
        "Gathering a fit's unfinished series",
        "4,096 local levels",
        row("fit"),
        "again",
        "_learning.on_host:_WORTH_REGROUPING",
        np.inf,
    ),
}


def owner_and_name(shortcut):
    """Where the patch goes."""
    module, path = shortcut.patch.split(":")
    owner, _, name = path.rpartition(".")
    return pkgutil.resolve_name(f"kfjax.{module}:{owner}"), name


def _measure_here(shortcut, is_on):
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    if not is_on:
        setattr(*owner_and_name(shortcut), shortcut.value)
    work, times = shortcut.prepare(), []
    while len(times) < 2 or sum(times[1:]) < _REPEAT_SECONDS:
        began = time.process_time()
        jax.block_until_ready(work())
        times.append(time.process_time() - began)
    return {"first": times[0], "again": min(times[1:])}


def measure(name):
    """The times with the shortcut and without it."""
    environment = os.environ | {"KFJAX_THREADS": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-m", "benchmarks.shortcuts", name, "--side"]
    sides = [
        subprocess.Popen([*command, side], cwd=ROOT, env=environment, stdout=subprocess.PIPE)
        for side in ("on", "off")
    ]
    return [json.loads(side.communicate()[0].splitlines()[-1]) for side in sides]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(SHORTCUTS))
    parser.add_argument("--side", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.side:
        return print(json.dumps(_measure_here(SHORTCUTS[options.names[0]], options.side == "on")))
    rows = []
    for name in options.names or SHORTCUTS:
        shortcut, (on, off) = SHORTCUTS[name], measure(name)
        print(f"{name:16}with {on}, without {off}", flush=True)
        ratio = off[shortcut.time] / on[shortcut.time]
        call = "first call" if shortcut.time == "first" else "later calls"
        rows.append([shortcut.title, f"{shortcut.job}: {call}", f"{ratio:.1f}x"])
    table = report.table(["Shortcut", "Job", "Time without it"], rows)
    print(table)
    if not options.names:
        report.replace_section("speed.md", "shortcuts", table)


if __name__ == "__main__":
    main()
