"""`python -m kfjax demo`: real data by both fitting methods, then 10,000 series at once."""

import dataclasses
import time

import jax
import numpy as np

import kfjax as kf
from kfjax import datasets


def _local_level() -> kf.StateSpaceModel:
    return kf.StateSpaceModel(
        transition=1.0,
        process_cov=kf.Free(1.0),
        observation=1.0,
        observation_cov=kf.Free(1.0),
        initial=kf.Diffuse(),
    )


def _nile() -> None:
    print("The Nile's annual flow, 1871-1970 (Cobb 1978; public domain), as a local level")
    flow = datasets.nile()
    for name, method in (("gradient", kf.Gradient()), ("EM", kf.EM())):
        fit = kf.fit(_local_level(), flow, method=method)  # type: ignore[arg-type]
        print(
            f"  {name:<8}  R = {fit.params['observation_cov']:.0f}"
            f"  Q = {fit.params['process_cov']:.1f}"
            f"  log-likelihood = {fit.log_likelihood:.4f}  steps = {fit.steps}"
        )
    ahead = kf.forecast(fit.model, flow, 3).observation
    for year, (mean, low, high) in enumerate(np.hstack([ahead.mean, *ahead.interval(0.95)]), 1971):
        print(f"  {year}: {mean:.0f}  (95% interval {low:.0f} to {high:.0f})")


def _us_macro() -> None:
    print("\nTwelve US series, 1959-2009 (FRED and BLS; public domain): a trend each, in one call")
    trend = kf.StateSpaceModel(
        transition=[[1.0, 1.0], [0.0, 1.0]],
        process_cov=kf.Diagonal(kf.Free([1.0, 1.0])),
        observation=[1.0, 0.0],
        observation_cov=kf.Free(1.0),
        initial=kf.Diffuse(),
    )
    series = datasets.us_macro()
    fit = kf.fit(trend, series)
    ahead = kf.forecast(fit.model, series, 4).observation
    rows = np.hstack([np.asarray(x)[:, -1] for x in (series, ahead.mean, *ahead.interval(0.95))])
    print(f"  {'':<9}{'2009 Q3':>10}{'2010 Q3':>10}{'95% interval':>22}  status")
    for name, (last, mean, low, high), status in zip(
        datasets.US_MACRO_NAMES, rows, fit.status.tolist(), strict=True
    ):
        interval = f"{low:.1f} to {high:.1f}"
        print(f"  {name:<9}{last:>10.1f}{mean:>10.1f}{interval:>22}  {kf.Status(status).name}")


def _many_series(count: int = 10_000, length: int = 200) -> None:
    print(f"\n{count:,} simulated local levels of {length} steps (Q = 0.25, R = 1), a model each")
    truth = dataclasses.replace(
        _local_level(), process_cov=0.25, observation_cov=1.0, initial=kf.Gaussian(0.0, 1.0)
    )
    y = kf.simulate(truth, jax.random.key(0), length, draws=count).observation
    for label in ("first call, with compiling", "second call"):
        began = time.perf_counter()
        fit = jax.block_until_ready(kf.fit(_local_level(), y))
        print(f"  {label}: {time.perf_counter() - began:.2f} s")
    q, r = (np.median(fit.params[name]) for name in ("process_cov", "observation_cov"))
    print(f"  {int(fit.converged.sum()):,} converged; median Q = {q:.3f}, median R = {r:.3f}")


def main() -> None:
    """Run the demonstration, in float64."""
    with jax.enable_x64(True):
        _nile()
        _us_macro()
        _many_series()
