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


def wide_prior(a, q, c, r, y, digits=400):
    """A diffuse start as a prior of variance 10^(digits / 2), for independent outputs with gaps.

    `c` may have a time axis. Gives the diffuse log-likelihood if the start is identified, and the
    filtered and smoothed means and variances.
    """
    with mpmath.workdps(2 * digits):

        def exact(x):
            return np.vectorize(mpmath.mpf, otypes=[object])(np.asarray(x, float))

        n, width = len(a), mpmath.mpf(10) ** (digits // 2)
        a, q, r, c = exact(a), exact(q), exact(r), exact(np.broadcast_to(c, (*y.shape, n)))
        mean, cov, total = exact(np.zeros(n)), exact(np.eye(n)) * width, n * mpmath.log(width) / 2
        laws, updates = [], []
        for t, row in enumerate(y):
            if t:
                mean, cov = a @ mean, a @ cov @ a.T + q
            updates.append([])
            for i in np.flatnonzero(~np.isnan(row)):
                error, variance = float(row[i]) - c[t, i] @ mean, c[t, i] @ cov @ c[t, i] + r[i]
                gain = cov @ c[t, i] / variance
                total -= (mpmath.log(2 * mpmath.pi * variance) + error**2 / variance) / 2
                mean, cov = mean + gain * error, cov - np.outer(gain, gain) * variance
                updates[-1].append((c[t, i], gain, error, variance))
            laws.append((mean, cov))
        score, information, smoothed = 0 * mean, 0 * cov, []
        for (mean, cov), taken in zip(laws[::-1], updates[::-1], strict=True):
            smoothed.insert(0, (mean + cov @ score, cov - cov @ information @ cov))
            for row, gain, error, variance in taken[::-1]:
                kept = np.eye(n) - np.outer(gain, row)
                score = row * error / variance + kept.T @ score
                information = np.outer(row, row) / variance + kept.T @ information @ kept
            score, information = a.T @ score, a.T @ information @ a

        def moments(laws):
            means, variances = zip(*((mean, np.diag(cov)) for mean, cov in laws), strict=True)
            return np.array(means, float), np.array(variances, float)

        return SimpleNamespace(
            log_likelihood=float(total), filtered=moments(laws), smoothed=moments(smoothed)
        )
