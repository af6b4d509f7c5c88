"""Running statistics of many series of one length, on the last axis. NaN is a gap."""

import numpy as np
from jaxtyping import Bool, Float

Series = Float[np.ndarray, "series steps"]
Flags = Bool[np.ndarray, "series steps"]


def ratio(top: np.ndarray, bottom: np.ndarray | float, otherwise: float = 0.0) -> np.ndarray:
    """The quotient, where the `bottom` is positive."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)


def mean(z: np.ndarray, axis: int = -1) -> np.ndarray:
    """That of the values on an axis, which is kept; zero if there are none."""
    return ratio(np.nansum(z, axis, keepdims=True), (~np.isnan(z)).sum(axis, keepdims=True))


def quantile(z: np.ndarray, share: np.ndarray | float, axis: int = -1) -> np.ndarray:
    """As `mean`. NumPy's own loops over the series in Python when there are gaps."""
    if not z.shape[axis]:
        return mean(z, axis)
    place = share * np.maximum((~np.isnan(z)).sum(axis, keepdims=True) - 1, 0)
    ordered = np.sort(z, axis)
    ends = (np.take_along_axis(ordered, f(place).astype(int), axis) for f in (np.floor, np.ceil))
    return np.nan_to_num(sum(ends) / 2)


def is_recent(z: Series, count: int | np.ndarray) -> Flags:
    """Which steps are among the last so many that have a value."""
    seen = ~np.isnan(z)
    return seen & (np.cumsum(seen[:, ::-1], 1)[:, ::-1] <= count)


def interpolated(z: Series) -> Series:
    """With straight lines across the gaps, and level ones before and after all the values."""
    seen, steps = ~np.isnan(z), np.arange(z.shape[1])
    if seen.all():
        return z
    before = np.maximum.accumulate(np.where(seen, steps, -1), 1)
    after = np.minimum.accumulate(np.where(seen, steps, len(steps))[:, ::-1], 1)[:, ::-1]
    before = np.where(before < 0, after, before)
    after = np.where(after == len(steps), before, after)
    low, high = (np.take_along_axis(z, x.clip(max=len(steps) - 1), 1) for x in (before, after))
    return np.nan_to_num(low + (high - low) * ratio(steps - before, after - before))


def trailing_sum(z: Series, width: int) -> Series:
    """Of each value and those just before it."""
    total = np.cumsum(z, 1)
    total[:, width:] -= total[:, :-width].copy()
    return total


def without_trend(z: Series, width: int) -> Series:
    """Less a centred moving average, which goes on in straight lines over its missing ends."""
    z = z - mean(z)
    average = trailing_sum(interpolated(z), width)[:, width - 1 :] / width
    if not width % 2:
        average = (average[:, 1:] + average[:, :-1]) / 2
    reach, ahead = max(min(width, average.shape[1] - 1), 0), np.arange(1, width // 2 + 1)
    first = average[:, :1] - ahead[::-1] * (average[:, [reach]] - average[:, :1]) / max(reach, 1)
    last = average[:, -1:] + ahead * (average[:, -1:] - average[:, [-1 - reach]]) / max(reach, 1)
    return z - np.hstack([first, average, last])


def running_median(z: Series, width: int, ends: str = "reflect") -> Series:
    """Over an odd `width` of steps, with no gaps. The `ends` are continued as by `np.pad`."""
    from scipy.ndimage import median_filter

    padded = np.pad(z, ((0, 0), (width // 2, width // 2)), ends)  # type: ignore[call-overload]
    # SciPy's quick method is for one long row.
    found = median_filter(padded.ravel(), width).reshape(padded.shape)
    return found[:, width // 2 : width // 2 + z.shape[1]]


def discounted_sums(z: np.ndarray, discount: np.ndarray | float) -> np.ndarray:
    """Along the first axis, s_t = discount s_{t-1} + z_t, after a first row of zeros."""
    sums = np.zeros((len(z) + 1, *np.broadcast_shapes(z.shape[1:], np.shape(discount))))
    for step, value in enumerate(z):
        sums[step + 1] = discount * sums[step] + value
    return sums
