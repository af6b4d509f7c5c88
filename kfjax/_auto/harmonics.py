"""The long seasons of fits that earlier releases saved, which are sums of harmonics."""

import numpy as np

Waves = tuple[tuple[float, int], ...]  # the period and the number of each harmonic


def labels(waves: Waves) -> list[str]:
    """The names of the regressors, which are a cosine and a sine for each harmonic."""
    return [f"{f}({k}/{period:g})" for period, k in waves for f in ("cos", "sin")]


def regressors(waves: Waves, steps: np.ndarray) -> list[np.ndarray]:
    """Each harmonic's cosine and sine at these steps, on a last axis."""
    angles = (2 * np.pi * k * (steps % period) / period for period, k in waves)
    return [np.stack([np.cos(angle), np.sin(angle)], -1) for angle in angles]
