"""Short, ragged and wild series, of the kinds that businesses have."""

import numpy as np


def kinds(rng, n):
    """One series of each kind, by name."""
    t, noise, some = np.arange(n), rng.normal(size=n), rng.random(n) < 0.15
    steady, later = 500 + 20 * noise, t >= rng.integers(n)
    return {
        "steady": steady,
        "launch": 120 / (1 + np.exp(4 - 8 * t / n)) * np.exp(0.1 * noise),
        "tiny_start": np.where(t == 0, 10.0 ** rng.uniform(-6, 0), steady),
        "tiny_end": np.where(t == n - 1, 10.0 ** rng.uniform(-6, 0.5), steady),
        "near_zeros": np.where(some, 0.01, steady),
        "explosive": np.exp(np.minimum(t, 30) * rng.uniform(0.3, 2)),
        "late_surge": np.where(t >= n - 2, 30.0 ** (t - n + 3).clip(0), 1) * steady,
        "collapse": np.where(later, 1e-3, 1) * steady,
        "ended": np.where(later & (t > 0), 0, steady.round()),
        "decay": 1e3 * np.exp(-rng.uniform(0.1, 1) * np.minimum(t, 60) + 0.1 * noise),
        "wild": np.exp(3 * noise),
        "wild_walk": np.exp(noise.cumsum()),
        "heavy_tails": rng.standard_cauchy(n),
        "lumpy": some * rng.integers(1, 200, n) + 1.0 * (t == 0),
        "lumpy_amounts": (some | (t == 0)) * rng.exponential(50, n),
        "sparse": rng.poisson(0.3, n) + 1.0 * (t == 0),
        "alternating": np.where(t % 2, 100, 0.01) * np.exp(0.1 * noise),
        "one_step": 1.0 + later,
        "vast": 1e15 * steady,
        "minute": 1e-15 * steady,
    }


def table(seed, lengths, gaps):
    """A column for each kind and length. A share of the values within each are missing."""
    rng, rows, columns = np.random.default_rng(seed), max(lengths), {}
    for i, n in enumerate(lengths):
        for name, y in kinds(rng, n).items():
            is_gap = np.pad(rng.random(n - 2) < gaps, 1)
            columns[f"{name}_{n}_{i}"] = np.r_[
                np.full(rows - n, np.nan), np.where(is_gap, np.nan, y)
            ]
    return columns
