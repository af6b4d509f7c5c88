"""Recursive least squares beside statsmodels: python -m benchmarks.regression"""

import itertools
import time

import jax
import numpy as np
from statsmodels.regression.recursive_ls import RecursiveLS
from statsmodels.regression.rolling import RollingOLS

import kfjax as kf

SERIES, STEPS, REGRESSORS, WINDOW, TARGET = 1000, 200, 4, 50, 10


def timed(run):
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - began, result


def ours(x, y, window):
    """The first call's seconds, the best later call's, and the coefficients."""
    calls = (timed(lambda: kf.recursive_least_squares(x, y, window=window)) for _ in range(6))
    first, result = next(calls)
    return first, min(seconds for seconds, _ in calls), np.asarray(result.coef.mean)


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(SERIES, STEPS, REGRESSORS))
    y = x.sum(-1) + rng.normal(size=(SERIES, STEPS))
    peers = {
        "RecursiveLS": (None, lambda i: RecursiveLS(y[i], x[i]).fit().filtered_state.T),
        "RollingOLS": (WINDOW, lambda i: RollingOLS(y[i], x[i], WINDOW).fit().params),
    }
    print(f"{SERIES} regressions, {STEPS} rows, {REGRESSORS} regressors; statsmodels on one core")
    ratios = []
    for name, (window, peer) in peers.items():
        first, best, coef = ours(x, y, window)
        seconds, wanted = timed(lambda peer=peer: np.array([peer(i) for i in range(SERIES)]))
        # Where the two differ, a direct solve must side with kfjax.
        differ = np.flatnonzero(np.abs(coef - wanted)[:, WINDOW:].max((1, 2)) > 1e-6)
        for i, t in itertools.product(differ, range(WINDOW, STEPS)):
            rows = slice(t + 1 - window if window else 0, t + 1)
            exact = np.linalg.lstsq(x[i, rows], y[i, rows])[0]
            np.testing.assert_allclose(coef[i, t], exact, atol=1e-10, rtol=0)
        assert np.isfinite([coef[:, WINDOW:], wanted[:, WINDOW:]]).all()
        print(f"{name} is more than 1e-6 from a direct solve in {len(differ)} regressions")
        ratios.append(seconds / best)
        print(
            f"{name}: {seconds:.2f} s; kfjax {best:.4f} s (first call {first:.1f} s); "
            f"{ratios[-1]:.0f}x"
        )
    long_x, long_y = x.reshape(50, -1, REGRESSORS), y.reshape(50, -1)
    for window in (10, 1000):
        cost = ours(long_x, long_y, window)[1] / y.size
        print(f"window {window}: {cost * 1e9:.0f} ns a row")
    if min(ratios) < TARGET:
        raise SystemExit(f"Below the target of {TARGET}x.")


if __name__ == "__main__":
    main()
