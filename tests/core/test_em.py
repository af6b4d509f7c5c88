"""EM's steps against a direct maximisation of the expected complete-data likelihood."""

import dataclasses

import jax
import numpy as np
import pytest
from cases import DATA, model_of
from oracle import TERMS, close, posterior, random_case, to_model

import kfjax as kf


def one_step(model, case, y=None, **options):
    y = case["y"] if y is None else y
    return kf.fit(model, y, inputs=case["u"], method=kf.EM(), tol=0, max_steps=1, **options)


def expected_complete(case, old, diagonal=False):
    """E[log p(x, y)] under the dense posterior `old`; a missing entry of a full R is latent."""
    (length, m), n = case["y"].shape, len(case["mean"])
    unit, seen = np.eye(length * (n + m)), ~np.isnan(case["y"])

    def at(letter, t):
        return case[letter][t % len(case[letter])]

    def term(rows, offset, cov):
        error = rows @ old.all_mean - offset
        squares = np.outer(error, error) + rows @ old.all_cov @ rows.T
        return -0.5 * (np.linalg.slogdet(cov)[1] + np.trace(np.linalg.solve(cov, squares)))

    x, y = unit[: length * n].reshape(length, n, -1), unit[length * n :].reshape(length, m, -1)
    total = term(x[0], case["mean"], case["cov"])
    for t in range(np.flatnonzero(seen.any(1))[-1] + 1):
        if t:
            total += term(
                x[t] - at("A", t) @ x[t - 1], at("B", t) @ case["u"][t] + at("b", t), at("Q", t)
            )
        keep = seen[t] if diagonal else np.full(m, seen[t].any())
        r = at("R", t) * np.eye(m) if diagonal else at("R", t)
        offset = at("D", t) @ case["u"][t] + at("d", t)
        total += term((y[t] - at("C", t) @ x[t])[keep], offset[keep], r[np.ix_(keep, keep)])
    return total


def assert_maximises(objective, new, masks, old_noise=None):
    """Along a random direction in each term's free entries, the peak is within 1e-8.

    Constrained coefficients are best for the `old_noise`, and then the noise for them.
    """
    rng = np.random.default_rng(0)
    for name, mask in masks.items():
        step = rng.normal(size=new[name].shape) * mask * 1e-5
        step = step + step.swapaxes(-1, -2) if name in ("Q", "R", "cov") else step
        at = new if old_noise is None or name in old_noise else new | old_noise
        f = {s: objective(at | {name: at[name] + s * step}) for s in range(-2, 3)}
        slope = (8 * (f[1] - f[-1]) - (f[2] - f[-2])) / 12
        assert abs(slope) < 1e-3 * (2 * f[0] - f[1] - f[-1]), name


def freed(case, masks, **options):
    model = to_model(case, **options)
    changes = {
        TERMS[letter]: kf.Free(case[letter][0], None if mask is True else mask)
        for letter, mask in masks.items()
        if letter in TERMS
    }
    if "mean" in masks:
        changes["initial"] = kf.Gaussian(kf.Free(case["mean"]), kf.Free(case["cov"]))
    return dataclasses.replace(model, **changes)


def learned(case, params):
    letters = {name: letter for letter, name in TERMS.items()}
    return case | {
        letters.get(name, name.removeprefix("initial.")): np.asarray(x)[None]
        if name in letters
        else np.asarray(x)
        for name, x in params.items()
    }


def test_every_term_at_once_with_partly_missing_rows_and_padding():
    case = random_case(0, length=24, varying=False)
    case["y"][-4:] = np.nan
    masks = dict.fromkeys([*"ABbQCDdR", "mean", "cov"], True)
    new, old = learned(case, one_step(freed(case, masks), case).params), posterior(case)
    assert_maximises(lambda case: expected_complete(case, old), new, masks)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.slow
def test_masks_and_fixed_per_step_noise(varying):
    case = random_case(1, length=20, varying=False)
    masks = {
        "A": np.tri(3, dtype=bool),
        "b": np.array([True, False, True]),
        "C": np.eye(2, 3, dtype=bool),
    }
    if varying:
        case |= {name: random_case(2, length=20)[name] for name in "QRD"}
    else:
        masks["Q"] = np.array([[1, 0, 1], [0, 0, 0], [1, 0, 1]], bool)
        case["Q"] = case["Q"] * (masks["Q"] | np.eye(3, dtype=bool))
    fit = one_step(freed(case, masks, diagonal=True), case)
    new, old = learned(case, fit.params), posterior(case, diagonal=True)
    assert_maximises(
        lambda case: expected_complete(case, old, diagonal=True), new, masks, {"Q": case["Q"]}
    )
    for letter, mask in masks.items():
        assert (new[letter][0][~mask] == case[letter][0][~mask]).all()


def test_scalar_and_diagonal_terms_pooled():
    base = random_case(3, length=12, varying=False) | {
        "Q": 0.7 * np.eye(3)[None],
        "R": np.diag([1.0, 2.0])[None],
        "d": np.full((1, 2), 0.2),
    }
    cases = [base, base | {"y": base["y"][::-1]}]
    model = dataclasses.replace(
        to_model(base),
        process_cov=kf.Free(0.7),
        observation_cov=kf.Diagonal(kf.Free([1.0, 2.0])),
        observation_offset=kf.Free(0.2),
    )
    params = one_step(model, base, np.stack([case["y"] for case in cases]), pool=True).params
    olds = [posterior(case) for case in cases]

    def objective(p):
        terms = {
            "Q": p["q"] * np.eye(3)[None],
            "R": np.diag(p["r"])[None],
            "d": np.full((1, 2), p["d"]),
        }
        return sum(
            expected_complete(c | terms, old, True) for c, old in zip(cases, olds, strict=True)
        )

    names = {"q": "process_cov", "r": "observation_cov", "d": "observation_offset"}
    new = {short: np.asarray(params[name]) for short, name in names.items()}
    assert_maximises(objective, new, dict.fromkeys(new, True), {"r": np.array([1.0, 2.0])})


@pytest.mark.parametrize("start", ["before", pytest.param("diffuse", marks=pytest.mark.exhaustive)])
def test_em_never_falls_and_ends_where_gradient_ascent_does(start):
    truth = model_of([[0.6, 0.2], [1, 0]], kf.Diagonal([1, 0]), [1, 0], 0.3, kf.Gaussian(0, 1))
    y = np.array(kf.simulate(truth, jax.random.key(0), 150, draws=3).observation)
    y[0, ::7] = y[1, 100:] = np.nan
    first_row = [[True, True], [False, False]]
    model = dataclasses.replace(
        truth,
        transition=kf.Free([[0.3, 0.3], [1, 0]], first_row, shared=True),
        transition_offset=kf.Free([0, 0], [True, False]),
        process_cov=kf.Diagonal(kf.Free([1, 0], [True, False])),
        initial=kf.Before(truth.initial) if start == "before" else [kf.Diffuse(), truth.initial],
    )
    em = kf.fit(model, y, method=kf.EM(), history=True)
    gradient = kf.fit(model, y)
    assert em.converged.all() and gradient.converged.all() and np.diff(em.history).min() > -1e-10
    close(em.log_likelihood.sum(), gradient.log_likelihood.sum())
    jax.tree.map(lambda a, b: close(a, b, 1e-3), em.params, gradient.params)


def noisy_ar1():
    y = np.loadtxt(DATA / "noisy_ar1.csv", delimiter=",", skiprows=1).T[..., None]
    return y, np.loadtxt(
        DATA / "noisy_ar1_estimates.csv", delimiter=",", skiprows=1, usecols=(1, 2)
    ).T


def test_noisy_ar1_by_exact_em():
    y, (_, exact) = noisy_ar1()
    model = model_of(kf.Free(1), 1, kf.Free(1), kf.Free(1), kf.Gaussian(kf.Free(0), kf.Free(1)))
    fit = kf.fit(model, y, method=kf.EM(), tol=0, max_steps=501)
    np.testing.assert_allclose(fit.params["transition"], exact, atol=1e-6)


@pytest.mark.slow
def test_noisy_ar1_as_published():
    y, (published, _) = noisy_ar1()
    a = c = r = cov = np.ones((21, 1, 1))
    mean = np.zeros((21, 1))
    for _ in range(501):
        result = jax.tree.map(
            np.asarray, kf.smooth(model_of(a, 1, c, r, kf.Before(kf.Gaussian(mean, cov))), y)
        )
        x, p = result.smoothed.mean, result.smoothed.cov[..., 0]
        squares, products = x**2 + p, x[:, 1:] * x[:, :-1] + result.lag_one_cov[..., 0]
        a = products.sum(1, keepdims=True) / squares[:, :-1].sum(1, keepdims=True)
        c = (x * y).sum(1, keepdims=True) / squares.sum(1, keepdims=True)
        r = (y**2 - c * x * y).mean(1, keepdims=True)
        mean, cov = x[:, 0], p[:, :1]
    np.testing.assert_allclose(a.ravel(), published, atol=5.1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("full", [pytest.param(False, marks=pytest.mark.exhaustive), True])
def test_seventy_float32_outputs_with_a_constant_and_a_duplicate(full):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(100, 2)).cumsum(0) @ rng.normal(size=(2, 70)) * 0.2 + rng.normal(
        size=(100, 70)
    )
    y[:, 0], y[:, 1] = 3.0, y[:, 2]
    with jax.enable_x64(False):
        noise = kf.Free(np.eye(70)) if full else kf.Diagonal(kf.Free(np.ones(70)))
        terms = (kf.Free(0.5 * np.eye(2)), 1.0, kf.Free(rng.normal(size=(70, 2))), noise)
        model = model_of(*terms, kf.Gaussian(0.0, 1.0), observation_offset=kf.Free(np.zeros(70)))
        fit = kf.fit(model, y, method=kf.EM(), max_steps=500, history=True)
        again = kf.smooth(fit.model, y)
    assert not fit.converged and fit.log_likelihood > fit.history[0]
    assert again.status == kf.Status.OK and np.isfinite(again.smoothed.mean).all()
    np.testing.assert_allclose(again.log_likelihood, fit.log_likelihood, rtol=1e-2)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (model_of(a=kf.Free(0.5), initial=kf.Stationary()), "stationary start"),
        (model_of(q=kf.PerStep(kf.Free(np.ones(3)))), "varies in time"),
        (model_of(q=kf.Free(1.0), cross_cov=0.1), "cross_cov"),
        (
            model_of(c=kf.Free(1.0), r=0.0),
            "observation has free entries in an equation with no noise",
        ),
        (model_of(np.eye(2), kf.Free([[1, 0.5], [0.5, 1]], np.eye(2)), [1, 0]), "correlate"),
    ],
)
def test_what_has_no_m_step_is_refused(model, reason):
    with pytest.raises(ValueError, match=rf"{reason}.*kf\.Gradient"):
        kf.fit(model, [1.0, 2.0, 0.5], method=kf.EM())
