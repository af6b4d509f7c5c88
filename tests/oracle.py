"""The whole model as one dense joint Gaussian: slow, and independent of every recursion.

A case is a dict of arrays. Terms have a time axis; `xp` is NumPy, or jax.numpy for derivatives.
"""

from types import SimpleNamespace

import numpy as np

import kfjax as kf

TERMS = {
    "A": "transition",
    "Q": "process_cov",
    "C": "observation",
    "R": "observation_cov",
    "b": "transition_offset",
    "d": "observation_offset",
    "B": "control",
    "D": "feedthrough",
    "S": "cross_cov",
}


def random_cov(rng, size, *leading, rank=None):
    factor = rng.normal(size=(*leading, size, size + 2 if rank is None else rank))
    return factor @ factor.swapaxes(-1, -2) / max(size, 1)


def random_case(seed, n=3, m=2, length=7, *, varying=True, cross=False, gaps=0.25, k=2):
    """Every term present and, if `varying`, different at each step."""
    rng = np.random.default_rng(seed)
    steps = length if varying else 1
    noise = random_cov(rng, n + m, steps)
    case = {
        "A": rng.normal(size=(steps, n, n)) * 0.7 / np.sqrt(n),
        "Q": noise[:, :n, :n],
        "C": rng.normal(size=(steps, m, n)),
        "R": noise[:, n:, n:],
        "b": rng.normal(size=(steps, n)),
        "d": rng.normal(size=(steps, m)),
        "B": rng.normal(size=(steps, n, k)),
        "D": rng.normal(size=(steps, m, k)),
        "mean": rng.normal(size=n),
        "cov": random_cov(rng, n),
        "u": rng.normal(size=(length, k)),
        "y": np.where(rng.random((length, m)) < gaps, np.nan, rng.normal(size=(length, m))),
    }
    return case | {"S": noise[:, :n, n:]} if cross else case


def to_model(case, *, before=False, diffuse=0, diagonal=False):
    """The case as a model, its first `diffuse` states diffuse."""

    def term(letter):
        value = case[letter]
        if letter == "R" and diagonal:
            value = value.diagonal(axis1=-2, axis2=-1)
        value = value[0] if len(value) == 1 else kf.PerStep(value)
        return kf.Diagonal(value) if letter == "R" and diagonal else value

    initial = kf.Gaussian(case["mean"][diffuse:], case["cov"][diffuse:, diffuse:])
    if diffuse:
        initial = kf.Diffuse() if diffuse == len(case["mean"]) else [kf.Diffuse(diffuse), initial]
    terms = {name: term(letter) for letter, name in TERMS.items() if letter in case}
    return kf.StateSpaceModel(**terms, initial=kf.Before(initial) if before else initial)


def joint(case, *, before=False, diffuse=0, diagonal=False, xp=np):
    """Mean, covariance and diffuse loadings of (x_0, ..., x_last, y_0, ..., y_last)."""
    (length, m), n = case["y"].shape, len(case["mean"])
    total = n + length * (n + m)
    unit = np.eye(total)

    def at(letter, t):
        value = case[letter][t % len(case[letter])]
        return (value + value.T) / 2 if letter in "QR" else value

    def offset(constant, matrix, t):
        value = at(constant, t) if constant in case else 0.0
        return value + at(matrix, t) @ case["u"][t] if matrix in case else value

    known = np.arange(n) >= diffuse
    mean, loading = case["mean"] * known, unit[:n]
    sources = loading.T @ ((case["cov"] + case["cov"].T) / 2 * np.outer(known, known)) @ loading
    states, outputs = [], []
    for t in range(length):
        first = n + t * (n + m)
        w, v = unit[first : first + n], unit[first + n : first + n + m]
        r = at("R", t) * np.eye(m) if diagonal else at("R", t)
        sources = sources + v.T @ r @ v
        if t or before:
            mean, loading = at("A", t) @ mean + offset("b", "B", t), at("A", t) @ loading + w
            sources = sources + w.T @ at("Q", t) @ w
            if "S" in case:
                sources = sources + w.T @ at("S", t) @ v + v.T @ at("S", t).T @ w
        states.append((mean, loading))
        outputs.append((at("C", t) @ mean + offset("d", "D", t), at("C", t) @ loading + v))
    means, loadings = (xp.concatenate(parts) for parts in zip(*states, *outputs, strict=True))
    return means, loadings @ sources @ loadings.T, loadings[:, :diffuse]


def posterior(case, *, seen=None, upto=None, xp=np, **options):
    """Condition on the entries `seen` (those not NaN) of the first `upto` rows."""
    (length, m), n = case["y"].shape, len(case["mean"])
    mean, cov, free = joint(case, xp=xp, **options)
    seen = ~np.isnan(case["y"]) if seen is None else seen
    seen = seen & (np.arange(length) < (length if upto is None else upto))[:, None]
    picked = np.flatnonzero(seen)
    rows, q = length * n + picked, free.shape[1]
    # A flat prior on the diffuse part borders the system, as in universal kriging.
    bordered = xp.block([[cov[np.ix_(rows, rows)], free[rows]], [free[rows].T, np.zeros((q, q))]])
    cross = xp.concatenate([cov[:, rows], free], 1)
    error = xp.concatenate([case["y"].ravel()[picked] - mean[rows], np.zeros(q)])
    weights = xp.linalg.solve(bordered, error)
    log_det = xp.linalg.slogdet(bordered)[1]
    mean, cov = mean + cross @ weights, cov - cross @ xp.linalg.solve(bordered, cross.T)
    x, t = length * n, np.arange(length)
    states = cov[:x, :x].reshape(length, n, length, n)
    return SimpleNamespace(
        log_likelihood=-0.5 * (len(rows) * np.log(2 * np.pi) + log_det + error @ weights),
        mean=mean[:x].reshape(length, n),
        cov=states[t, :, t],
        lag_one_cov=states[t[1:], :, t[:-1]],
        joint_cov=cov[:x, :x],
        output_mean=mean[x:].reshape(length, m),
        output_cov=cov[x:, x:].reshape(length, m, length, m)[t, :, t],
        all_mean=mean,
        all_cov=cov,
    )


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def _analytic_slogdet(x):
    sign, size = np.linalg.slogdet(x)
    return sign, size + 1j * np.arctan(sign.imag / sign.real)


# The `xp` for a function that `gradient` takes. NumPy's own slogdet drops the imaginary part.
COMPLEX = SimpleNamespace(
    block=np.block,
    concatenate=np.concatenate,
    linalg=SimpleNamespace(solve=np.linalg.solve, slogdet=_analytic_slogdet),
)


def gradient(function, arrays):
    """The gradient in a dict of arrays, by complex steps: exact to rounding, with no compiling."""

    def partial(name, unit):
        moved = arrays[name] + 1e-30j * unit.reshape(arrays[name].shape)
        return np.imag(function(arrays | {name: moved})) / 1e-30

    return {
        name: np.reshape([partial(name, unit) for unit in np.eye(x.size)], x.shape)
        for name, x in arrays.items()
    }
