"""The exact filter and smoother of a random walk with a flat start, on a fine grid of levels."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Posterior(NamedTuple):
    log_likelihood: float
    levels: np.ndarray
    filtered: np.ndarray  # probabilities, (steps, levels)
    smoothed: np.ndarray

    def moments(self, which):
        mean = which @ self.levels
        return mean, which @ self.levels**2 - mean**2


def on_grid(y, variance, density, low, high, spacing):
    """`density(y, levels)` is that of a reading. A diffuse level's own is 1 / sqrt(2 pi)."""
    levels = np.arange(low, high, spacing)
    reach = np.ceil(min(12 * variance**0.5, (high - low) / 2.1) / spacing)
    step = spacing * stats.norm(0, variance**0.5).pdf(spacing * np.arange(-reach, reach + 1))
    y = np.reshape(y, (len(y), -1, 1))  # a row may hold several readings of its level
    readings = np.where(np.isnan(y), 1, density(np.nan_to_num(y), levels)).prod(1)
    p, value, filtered = np.full(len(levels), spacing / np.sqrt(2 * np.pi)), 0.0, []
    for reading in readings:
        value += np.log(p @ reading)
        filtered.append(p * reading / (p @ reading))
        p = np.convolve(filtered[-1], step, "same")
    later, smoothed = np.ones(len(levels)), []
    for reading, p in zip(readings[::-1], filtered[::-1], strict=True):
        smoothed.append(p * later / (p @ later))
        later = np.convolve(later * reading / (later @ reading), step, "same")
    return Posterior(value, levels, np.array(filtered), np.array(smoothed[::-1]))


def student_t(y, variance, noise, df=4.0, within=None):
    """For t noise of the variance `noise`. The grid covers the data, or the levels `within`."""
    scale, margin = np.sqrt(noise * (df - 2) / df), 10 * np.sqrt(noise + variance)
    low, high = (np.nanmin(y), np.nanmax(y)) if within is None else within
    spacing = min(scale, variance**0.5) / 2
    return on_grid(
        y, variance, lambda y, s: stats.t.pdf(y, df, s, scale), low - margin, high + margin, spacing
    )
