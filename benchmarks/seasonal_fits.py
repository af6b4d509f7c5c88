"""Fits of ARIMA and damped models, in CPU seconds: `python -m benchmarks.seasonal_fits [row ...]`.

An optimum is judged by the exact log-likelihood at each library's estimates. The data are the
monthly series of the M3 competition, or simulated. The exit code is 1 if a floor is missed.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import time
import warnings

import numpy as np

from benchmarks.m3 import load, padded
from benchmarks.measure import ROOT, peak_megabytes

AIRLINE, MIXED = ((0, 1, 1), (0, 1, 1, 12)), ((2, 1, 2), (0, 0, 0, 0))
SLACK = 0.01


def cpu_seconds(run):
    began = time.process_time()
    result = run()
    return time.process_time() - began, result


def library():
    import jax

    import kfjax

    jax.config.update("jax_enable_x64", True)
    return kfjax


def steady_fit(model, y, **options):
    """The least CPU time of three fits after the first, and the fit."""
    import jax

    kf = library()
    runs = [
        cpu_seconds(lambda: jax.block_until_ready(kf.fit(model, y, **options))) for _ in range(4)
    ]
    return min(seconds for seconds, _ in runs[1:]), runs[0][1]


def by_statsforecast(y, order, seasonal):
    from statsforecast.models import ARIMA

    try:
        found = ARIMA(order, max(seasonal[3], 1), seasonal[:3]).fit(y).model_
    except ValueError:  # it fails on a few series, whose optima are then not compared
        return [np.nan] * (1 + order[0] + order[2] + seasonal[0] + seasonal[2])
    return [*found["coef"].values(), found["sigma2"]]


def by_rustima(y, order, seasonal):
    import rustima

    # These two options are its fastest.
    found = rustima.sarimax_fit(
        y, order, seasonal, concentrate_scale=True, simple_differencing=True
    )
    return [*found["params"], found["scale"]]


def by_statsmodels(y, order, seasonal):
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    warnings.simplefilter("ignore")
    model = SARIMAX(y, order=order, seasonal_order=seasonal, simple_differencing=True)
    return model.fit(disp=False, return_params=True)


def at_estimates(estimates, y, order, seasonal):
    """The log-likelihood at a peer's (ar, ma, seasonal ar, seasonal ma, variance)."""
    kf, counts = library(), (order[0], order[2], seasonal[0], seasonal[2])
    *parts, variance = np.split(np.array(estimates), np.cumsum(counts), -1)
    names = ("ar", "ma", "seasonal_ar", "seasonal_ma")
    given = {name: x for name, x in zip(names, parts, strict=True) if x.size}
    model = kf.components.ARIMA(order, seasonal, variance=variance[..., 0], **given)
    return np.asarray(kf.log_likelihood(model, y))


def against_peers(orders, peers, floor, every):
    series = load()[0][::every]
    y = padded(series)
    seconds, fit = steady_fit(library().components.ARIMA(*orders), y)
    print(f"  kfjax: {seconds:.2f} s, {fit.converged.sum()} of {len(y)} converged")
    times, below = [], {}
    for peer in peers:
        name = peer.__name__.removeprefix("by_")
        if importlib.util.find_spec(name) is None:
            print(f"  {name} is not installed")
            continue
        peer(series[0], *orders)
        theirs, estimates = cpu_seconds(lambda: [peer(one, *orders) for one in series])  # noqa: B023
        gain = np.asarray(fit.log_likelihood) - at_estimates(estimates, y, *orders)
        times.append(theirs)
        below[name] = np.mean(gain < -SLACK)
        print(
            f"  {name}: {theirs:.2f} s, {theirs / seconds:.1f}x; kfjax's optimum is lower on "
            f"{below[name]:.1%}, and higher on {np.mean(gain > SLACK):.1%}"
        )
    return min(times) >= floor * seconds and max(below.values()) <= 0.02, fit, y


def airline(every):
    """The airline model. Floor 10x, goal 40x."""
    return against_peers(AIRLINE, (by_statsforecast, by_rustima), 10, every)[0]


def mixed(every):
    """ARIMA(2,1,2). Floor 2x the fastest, goal 10x; within 0.1 of the best of 16 starts on 96%."""
    peers = by_statsforecast, by_rustima, by_statsmodels
    is_met, fit, y = against_peers(MIXED, peers, 2, every)
    best = library().fit(library().components.ARIMA(*MIXED), y, starts=16).log_likelihood
    share = np.mean(np.asarray(best - fit.log_likelihood) <= 0.1)
    print(f"  within 0.1 of the best of 16 starts: {share:.1%}")
    return is_met and share >= 0.96


def damped(every):
    """A damped trend + seasonal(12), over the undamped fit's time. Floor 3, goal 1.5."""
    parts, y = library().components, padded(load()[0][::every])
    (plain, _), (seconds, fit) = (
        steady_fit(parts.Trend(damped=flag) + parts.Seasonal(12) + parts.Noise(), y)
        for flag in (False, True)
    )
    print(f"  {seconds:.2f} s against {plain:.2f}: {seconds / plain:.1f}; {fit.converged.sum()} OK")
    return seconds <= 3 * plain


def batch(every):
    """Sixty ARIMA(1,1,1)(0,1,1,12) fits in one call, against a loop. Floor 1x."""
    model, y = library().components.ARIMA((1, 1, 1), (0, 1, 1, 12)), padded(load()[0][::24])
    is_met = True
    for label, gaps in (("complete", slice(0)), ("each with a gap", slice(20, 21))):
        y[:, gaps] = np.nan
        together = steady_fit(model, y)[0]
        apart = min(cpu_seconds(lambda: [library().fit(model, x) for x in y])[0] for _ in range(2))
        print(f"  {label}: {together:.2f} s against {apart:.2f}, {apart / together:.1f}x")
        is_met &= together <= apart
    return is_met


def seasonal_series(period, length):
    rng = np.random.default_rng(period)
    pattern = np.resize(5 * rng.normal(size=period), length)
    drift = 0.3 * rng.normal(size=(length // period + 1, period)).cumsum(0).ravel()[:length]
    return pattern + drift + 0.5 * rng.normal(size=length).cumsum() + rng.normal(size=length)


def hourly_series():
    rng, t = np.random.default_rng(0), np.arange(150_000)
    waves = sum(
        size * np.sin(2 * np.pi * t / period) for size, period in ((3, 24), (2, 168), (8, 8766))
    )
    return 50 + waves + 0.05 * rng.normal(size=len(t)).cumsum() + rng.normal(size=len(t))


def _one_fit(name, job):
    """Run in a fresh process, so that compiling counts; imports do not."""
    seasons = ((24, 3), (168, 2), (8766, 2))
    y = hourly_series() if job == "hourly" else seasonal_series(int(job), max(312, 4 * int(job)))
    orders = None if job == "hourly" else ((1, 1, 1), (0, 1, 1, int(job)))
    if name == "kfjax":
        kf = library()
        parts = kf.components
        harmonics = sum(parts.Seasonal(period, harmonics=k) for period, k in seasons)
        model = parts.ARIMA(*orders) if orders else parts.Level() + harmonics + parts.Noise()
        seconds, value = cpu_seconds(lambda: float(kf.fit(model, y).log_likelihood))
        return seconds, value, peak_megabytes()
    import statsmodels.api as sm

    if orders:
        seconds, estimates = cpu_seconds(lambda: by_statsmodels(y, *orders))
        return seconds, float(at_estimates(estimates, y, *orders)), None
    waves = [{"period": period, "harmonics": k} for period, k in seasons]
    model = sm.tsa.UnobservedComponents(y, "llevel", freq_seasonal=waves)
    seconds, found = cpu_seconds(lambda: model.fit(disp=False, return_params=True))
    kf = library()
    parts = kf.components
    harmonics = sum(
        parts.Seasonal(s, v, harmonics=k) for (s, k), v in zip(seasons, found[2:], strict=True)
    )
    return (
        seconds,
        float(kf.log_likelihood(parts.Level(found[1]) + harmonics + parts.Noise(found[0]), y)),
        None,
    )


def fresh(name, job):
    program = f"import json, {__spec__.name} as b; print(json.dumps(b._one_fit({name!r}, {job!r})))"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, env=environment)
    return json.loads(output)


def first_fit(job, floor):
    (seconds, value, _), (theirs, peer_value, _) = (fresh(x, job) for x in ("kfjax", "statsmodels"))
    print(
        f"  {seconds:.1f} s against statsmodels' {theirs:.1f}: {theirs / seconds:.1f}x; "
        f"the optimum is {value - peer_value:+.4f}"
    )
    return theirs >= floor * seconds and value >= peer_value - SLACK


def weekly(every):
    """ARIMA(1,1,1)(0,1,1,52) on 312 weeks, compiling included. Floor 0.5x, goal 2x."""
    return first_fit("52", 0.5)


def hourly(every):
    """150,000 hours with three seasons of harmonics, compiling included. Floor 1x."""
    return first_fit("hourly", 1)


def long_periods(every):
    """The same ARIMA on four seasons of 168 and of 365. At most 1,000 MB."""
    found = {period: fresh("kfjax", period) for period in ("168", "365")}
    for period, (seconds, _, megabytes) in found.items():
        print(f"  {period}: {seconds:.1f} s, {megabytes:.0f} MB")
    return all(megabytes <= 1000 for *_, megabytes in found.values())


ROWS = {row.__name__: row for row in (airline, mixed, damped, batch, weekly, long_periods, hourly)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=", ".join(ROWS))
    parser.add_argument("--every", type=int, default=1, help="take only every n-th M3 series")
    options, missed = parser.parse_args(), []
    for name in options.rows or ROWS:
        print(ROWS[name].__doc__, flush=True)
        missed += [] if ROWS[name](options.every) else [name]
    print(f"Below the floor: {', '.join(missed)}" if missed else "Every floor is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
