"""Recursive least squares against QR solves, exact arithmetic and statsmodels."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg
from oracle import close
from statsmodels.regression.recursive_ls import RecursiveLS

import kfjax as kf

T, K, WINDOW = 120, 3, 16


def data(seed=0):
    """Four series, so that every test shares the compiled code."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(4, T, K))
    x[..., 0] = 1
    return x, x @ [1.0, -2.0, 0.5] + rng.normal(size=(4, T))


def fitted(x, y, **options):
    """In NumPy, where reading an entry compiles nothing."""
    return jax.device_get(kf.recursive_least_squares(x, y, **options))


def qr_solve(x, y, t, window=T, forgetting=1.0):
    """The coefficients, (X' W X)^-1 and the residual sum of squares."""
    rows = np.arange(max(0, t + 1 - window), t + 1)
    rows = rows[~np.isnan(x[rows].sum(1) + y[rows])]
    weights = np.sqrt(forgetting ** (t - rows)).astype(x.dtype)
    x, y = x[rows] * weights[:, None], y[rows] * weights
    q, r = np.linalg.qr(x)
    coef, inverse = np.linalg.solve(r, q.T @ y), np.linalg.inv(r)
    return coef, inverse @ inverse.T, np.sum((y - x @ coef) ** 2), len(rows)


@pytest.mark.parametrize("window", [None, WINDOW])
def test_equals_least_squares_with_gaps_and_any_units(window):
    x, y = data()
    y[1, [1, 30, 31]], x[1, 50, 2] = np.nan, np.nan
    units = np.array([1e-30, 1.0, 1e25])
    x[2], y[2] = x[0] * units, y[0] * 1e-10
    x[3, :10, 2] = 0.3 * x[3, :10, 1] - 0.7
    fit = fitted(x, y, window=window)
    for i, first in ((0, 2), (1, 3), (3, 10)):
        assert np.isnan(fit.coef.mean[i, :first]).all()
        close(fit.coef.mean[i, first], qr_solve(x[i], y[i], first)[0])
        for t in range(first + 1, T):
            coef, unscaled, squares, rows = qr_solve(x[i], y[i], t, window or T)
            close(fit.coef.mean[i, t], coef)
            close(fit.noise_variance[i, t], squares / (rows - K))
            close(fit.coef.cov[i, t], unscaled * squares / (rows - K))
            before, unscaled, _, _ = qr_solve(x[i], y[i], t - 1, window or T)
            error = (y[i, t] - x[i, t] @ before) / np.sqrt(1 + x[i, t] @ unscaled @ x[i, t])
            np.testing.assert_allclose(fit.residuals[i, t], error, atol=1e-9)
    close(fit.coef.mean[2, 2:] * units * 1e10, fit.coef.mean[0, 2:])
    assert not fit.status.any()


def test_residuals_and_cusums_match_statsmodels():
    x, y = data()
    y[1, 60:] += 3
    fit = jax.tree.map(lambda a: a[:2], kf.recursive_least_squares(x, y))
    peer = RecursiveLS(y[0], x[0]).fit()
    close(fit.residuals[0, K:], peer.resid_recursive[K:], 1e-7)
    close(fit.cusum[0, K:], peer.cusum, 1e-7)
    close(fit.cusum_of_squares[0, K:], peer.cusum_squares, 1e-7)
    points = np.arange(K, T) + 1
    close(fit.cusum_bounds()[1][0, K:], peer._cusum_significance_bounds(0.05, 0, points)[1])
    squares = peer._cusum_squares_significance_bounds(0.05, points)
    close(np.array(fit.cusum_of_squares_bounds())[:, 0, K:], squares)
    assert (np.abs(fit.cusum) > fit.cusum_bounds()[1]).any(1).tolist() == [False, True]


@pytest.mark.parametrize(
    ("dtype", "window", "gap"), [("f8", None, 1e-10), ("f8", WINDOW, 1e-10), ("f4", WINDOW, 1e-4)]
)
def test_as_accurate_as_qr_when_nearly_collinear(dtype, window, gap):
    x, y = data(1)
    x[..., 2] = x[..., 1] + gap * x[..., 2]
    x, y = x.astype(dtype), (x.sum(-1) + gap * y).astype(dtype)
    fit = fitted(x, y, window=window)
    assert fit.coef.mean.dtype == dtype
    ours, theirs = [], []
    with mpmath.workdps(60):
        for i, t in [(i, t) for i in range(4) for t in (10, 40, 77, T - 1)]:
            rows = slice(max(0, t + 1 - (window or T)), t + 1)
            a, b = mpmath.matrix(x[i, rows].tolist()), mpmath.matrix(y[i, rows].tolist())
            exact = np.array(list(mpmath.lu_solve(a.T * a, a.T * b)), float)
            ours.append(np.abs(fit.coef.mean[i, t] - exact).max())
            # NumPy would factorise float32 in double precision.
            q, r = scipy.linalg.qr(x[i, rows], mode="economic")
            theirs.append(np.abs(scipy.linalg.solve_triangular(r, q.T @ y[i, rows]) - exact).max())
    assert np.mean(ours) < 3 * np.mean(theirs)


def test_rolling_fit_is_exact_once_a_burst_has_left():
    x, y = data()
    clean = fitted(x, y, window=WINDOW)
    x[0, 20:25] *= 1e12
    y[0, 20:25] *= 1e15
    y[1, 24], y[2, 24], x[3, -WINDOW:, 2] = 1e300, np.inf, 0
    fit = fitted(x, y, window=WINDOW)
    np.testing.assert_array_equal(
        fit.coef.cov[:3, 24 + WINDOW :], clean.coef.cov[:3, 24 + WINDOW :]
    )
    close(fit.coef.mean[0, 24 + WINDOW], qr_solve(x[0], y[0], 24 + WINDOW, WINDOW)[0], 1e-13)
    names = [kf.Status(code).name for code in fit.status.tolist()]
    assert names == ["OK", "OVERFLOW", "INFINITE_DATA", "UNIDENTIFIED"]


def test_forgetting_weights_rows_inside_a_window():
    (x, y), factors = data(), np.array([0.5, 0.9, 0.99, 1.0])
    y[1, 33] = np.nan
    fit = fitted(x, y, window=WINDOW, forgetting=factors)
    for i, t in [(i, t) for i in range(4) for t in (5, 15, 16, 40, T - 1)]:
        coef, unscaled, squares, rows = qr_solve(x[i], y[i], t, WINDOW, factors[i])
        close(fit.coef.mean[i, t], coef)
        close(fit.coef.cov[i, t] / fit.noise_variance[i, t], unscaled)
        if (i, t) != (1, 40):
            close(fit.noise_variance[i, t], squares / np.sum(factors[i] ** np.arange(rows - K)))


def test_prior_gives_the_posterior_and_information_is_discounted():
    (x, y), noise = data(), 4.0
    mean, a = np.array([0.5, -1.0, 2.0]), 1.5
    covs = np.array([np.eye(3) + 0.5, np.diag([2.0, 0, 0]), 1e30 * np.eye(3), np.eye(3)])
    x[1] = [a, 0, 0]
    fit = fitted(x / 2, y / 2, prior=kf.Gaussian(mean, covs), forgetting=[0.9, 1.0, 1.0, 1.0])
    information, vector = np.linalg.inv(covs[0]) / 0.9, np.linalg.solve(covs[0], mean) / 0.9
    for t in range(T):
        information = 0.9 * information + np.outer(x[0, t], x[0, t]) / noise
        vector = 0.9 * vector + x[0, t] * y[0, t] / noise
        close(fit.coef.cov[0, t], np.linalg.inv(information))
        close(fit.coef.mean[0, t], np.linalg.solve(information, vector))

    g, count = 2.0, np.arange(1, T + 1)
    total = noise + g * a**2 * count
    close(fit.coef.cov[1, :, 0, 0], g * noise / total)
    close(fit.coef.mean[1, :, 0], (mean[0] * noise + g * a * np.cumsum(y[1])) / total)
    close(fit.coef.mean[1, -1, 1:], mean[1:])
    close(fit.coef.mean[2, 5], qr_solve(x[2], y[2], 5)[0])
    # Consistency: the variance is bounded by the smallest eigenvalue of sum(x x').
    least = np.linalg.eigvalsh(x[3].T @ x[3])[0]
    assert np.linalg.eigvalsh(fit.coef.cov[3, -1])[-1] < noise / least


@pytest.mark.slow
def test_gradients_are_right_through_gaps_and_zero_regressors():
    x, y = (a[0, :12] for a in data())
    x[:5, 2], y[7] = 0, np.nan
    rows = np.array([3, 4, 5, 6, 8, 9, 10, 11])

    def ours(x, y, forgetting):
        fit = kf.recursive_least_squares(x, y, window=9, forgetting=forgetting)
        return fit.coef.mean[-1].sum() + fit.coef.cov[-1].sum() / fit.noise_variance[-1]

    def normal_equations(x, y, forgetting):
        weighted = x[rows].T * forgetting ** (11.0 - rows)
        inverse = np.linalg.inv(weighted @ x[rows])
        return (inverse @ weighted @ y[rows]).sum() + inverse.sum()

    by_x, by_y, by_forgetting = jax.jit(jax.grad(ours, (0, 1, 2)))(x, y, 0.9)
    changes = 1e-20j * np.eye(x.size).reshape(-1, *x.shape)
    close(np.ravel(by_x), [normal_equations(x + h, y, 0.9).imag * 1e20 for h in changes])
    close(by_y, [normal_equations(x, y + h, 0.9).imag * 1e20 for h in 1e-20j * np.eye(12)])
    close(by_forgetting, normal_equations(x, y, 0.9 + 1e-20j).imag * 1e20)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"y": np.zeros(5)}, ValueError, "one value for each row"),
        ({"y": np.zeros((3, T))}, ValueError, "do not broadcast"),
        ({"window": 2}, ValueError, "window must be at least 3"),
        ({"forgetting": 1.5}, ValueError, "forgetting must be"),
        ({"prior": 1.0}, TypeError, "prior must be"),
        ({"prior": kf.Gaussian(np.zeros(2), 1.0)}, ValueError, "prior.mean must have shape"),
    ],
)
def test_bad_calls_name_the_cause(changes, error, words):
    with pytest.raises(error, match=words):
        kf.recursive_least_squares(**dict(zip("xy", data(), strict=True)) | changes)
