"""The textbook Kalman filter and RTS smoother in 50-digit arithmetic."""

from types import SimpleNamespace

import mpmath
import numpy as np


def hard_model(length=300):
    """A huge prior beside tiny noises, and data drawn from it, exact in float32."""
    terms = {
        "a": [[1.0, 1.0], [0.0, 1.0]],
        "q": np.diag([0.0, 1e-6]),
        "c": [[1.0, 0.0]],
        "r": [[1e-3]],
        "mean": np.zeros(2),
        "cov": 1e6 * np.eye(2),
    }
    rng = np.random.default_rng(0)
    level = (1e-3 * rng.normal(size=length)).cumsum().cumsum()
    y = (level + 1e-3**0.5 * rng.normal(size=length))[:, None]
    return {name: np.array(x) for name, x in terms.items()}, y.astype(np.float32).astype(float)


@mpmath.workdps(50)
def precise(terms, y):
    """The log-likelihood, and the filtered and smoothed variances, for complete data."""
    a, q, c, r, mean, cov = (
        mpmath.matrix(terms[name].tolist()) for name in ("a", "q", "c", "r", "mean", "cov")
    )
    total, predicted, filtered = 0, [], []
    for t, row in enumerate(y):
        if t:
            mean, cov = a * mean, a * cov * a.T + q
        predicted.append(cov)
        error, variance = mpmath.matrix(row.tolist()) - c * mean, c * cov * c.T + r
        total -= (
            mpmath.log(mpmath.det(2 * mpmath.pi * variance)) + (error.T * variance**-1 * error)[0]
        ) / 2
        gain = cov * c.T * variance**-1
        mean, cov = mean + gain * error, cov - gain * c * cov
        filtered.append(cov)
    smoothed = [filtered[-1]]
    for now, following in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        gain = now * a.T * following**-1
        smoothed.insert(0, now + gain * (smoothed[0] - following) * gain.T)

    def variances(covs):
        return np.array([[float(cov[i, i]) for i in range(cov.rows)] for cov in covs])

    return SimpleNamespace(
        log_likelihood=float(total), filtered=variances(filtered), smoothed=variances(smoothed)
    )
