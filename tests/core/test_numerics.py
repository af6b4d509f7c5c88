"""Hard models, float32, units and edges."""

import jax
import numpy as np
import pytest
from cases import FORMS, both_forms, model_of, one_state
from oracle import COMPLEX, close, gradient, posterior, random_case, to_model
from precise import hard_model, precise
from selection import covering
from statsmodels.tsa.statespace.sarimax import SARIMAX

import kfjax as kf


def variances(law):
    return np.diagonal(law.cov, axis1=-2, axis2=-1)


def from_terms(terms):
    return model_of(*(terms[name] for name in "aqcr"), kf.Gaussian(terms["mean"], terms["cov"]))


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("x64", "form", "tolerances"),
    [
        (False, "auto", (8e-7, 5e-6, 9e-5)),
        (True, "auto", (1e-10, 3e-7, 1e-5)),
        (True, "sqrt", (7e-15, 2e-14, 2e-14)),
    ],
)
def test_huge_prior_beside_tiny_noise(x64, form, tolerances):
    """The tolerances are ten times the errors in docs/numerics.md."""
    terms, y = hard_model()
    exact = precise(terms, y)
    with jax.enable_x64(x64):
        filtered, smoothed = (
            verb(from_terms(terms), y, form=form) for verb in (kf.filter, kf.smooth)
        )
    assert smoothed.smoothed.cov.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(filtered.log_likelihood, exact.log_likelihood, rtol=tolerances[0])
    np.testing.assert_allclose(variances(filtered.filtered), exact.filtered, rtol=tolerances[1])
    np.testing.assert_allclose(variances(smoothed.smoothed), exact.smoothed, rtol=tolerances[2])


@pytest.mark.optimised
def test_float32_gradient_under_a_huge_prior():
    terms, y = hard_model(40)
    step = 1e-7 * np.array([[1.0, 0.5], [-0.3, 1.0]])
    up, down = (precise(terms | {"a": terms["a"] + s}, y).log_likelihood for s in (step, -step))
    with jax.enable_x64(False):
        found = jax.jit(jax.grad(kf.log_likelihood))(from_terms(terms), y)
    np.testing.assert_allclose(
        (np.asarray(found.transition) * step).sum(), (up - down) / 2, rtol=1e-2
    )


@pytest.mark.optimised
@both_forms
def test_a_million_float32_steps(form):
    rng = np.random.default_rng(0)
    y = rng.normal(size=1_000_000).astype(np.float32)
    y[rng.random(len(y)) < 0.1] = np.nan
    terms = ([[1.0, 1.0], [0.0, 1.0]], kf.Diagonal([0.0, 1e-6]), [1.0, 0.0], 1.0)
    exact = kf.log_likelihood(model_of(*terms, kf.Gaussian(0.0, 1.0)), y.astype(float))
    with jax.enable_x64(False):
        result = kf.filter(
            model_of(*jax.tree.map(np.float32, terms), kf.Gaussian(0.0, 1.0)), y, form=form
        )
    cov = np.asarray(result.filtered.cov)
    assert cov.dtype == np.float32 and (cov == cov.swapaxes(1, 2)).all()
    assert (cov[:, 0, 0] > 0).all() and (cov[:, 0, 0] * cov[:, 1, 1] >= cov[:, 0, 1] ** 2).all()
    np.testing.assert_allclose(result.log_likelihood, exact, rtol=1e-6)


def test_precision_follows_the_inputs_and_a_lossy_cast_warns():
    assert kf.log_likelihood(model_of(), np.ones(3, np.float32)).dtype == np.float32
    y = 1e9 + np.array([0.0, 1.0, -1.0])
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="wipes out"):
        kf.log_likelihood(model_of(), y)


@covering(form=FORMS, quick=["sqrt"])
def test_units_change_results_only_as_the_maths_says(form):
    case = random_case(0, varying=False)
    exact, seen = posterior(case, diffuse=2), (~np.isnan(case["y"])).sum(0)
    for state, outputs in [
        (1e-10, [1e-10] * 2),
        (1e10, [1e10] * 2),
        (1, [1e10, 1]),
        (1, [1, 1e-10]),
    ]:
        s = np.array(outputs)
        factors = {"y": s, "d": s, "D": s[:, None], "C": s[:, None] / state, "R": np.outer(s, s)}
        factors |= {"b": state, "B": state, "mean": state, "Q": state**2, "cov": state**2}
        scaled = {name: x * factors.get(name, 1) for name, x in case.items()}
        result = kf.smooth(to_model(scaled, diffuse=2), scaled["y"], inputs=case["u"], form=form)
        close(result.smoothed.mean / state, exact.mean)
        close(result.smoothed.cov / state**2, exact.cov)
        close(result.log_likelihood + seen @ np.log(s) - 2 * np.log(state), exact.log_likelihood)


@covering(form=FORMS, optimised=["joseph"], quick=["sqrt"])
def test_arma_in_companion_form_matches_statsmodels(form):
    y = np.random.default_rng(0).normal(size=150)
    y[[20, 100]] = np.nan
    for ma in ([0.4, -0.2], [-1.0, 0.0]):
        theirs = SARIMAX(y, order=(2, 0, 2), enforce_invertibility=False, tolerance=0)
        expected, loading = theirs.smooth([1.2, -0.5, *ma, 2.0]), np.array([1, *ma])
        q = 2 * np.outer(loading, loading)
        ours = kf.smooth(
            model_of(theirs["transition"], q, [1, 0, 0], 0, kf.Stationary()), y, form=form
        )
        close(ours.log_likelihood, expected.llf)
        close(ours.smoothed.mean, expected.smoothed_state.T)
        close(ours.smoothed.cov, expected.smoothed_state_cov.transpose(2, 0, 1))


@pytest.mark.optimised
@both_forms
def test_duplicated_outputs_add_nothing_unless_they_contradict(form):
    for noise in (0.0, 1.0):
        case = random_case(1, m=1, varying=False)
        case["R"] *= noise
        twice = np.array([1.0, 0.3])
        doubled = case | {name: case[name] * twice[:, None] for name in "CD"}
        doubled |= {
            "y": case["y"] * twice,
            "d": case["d"] * twice,
            "R": case["R"] * np.outer(twice, twice),
        }
        model, exact = to_model(doubled, diffuse=2), posterior(case, diffuse=2)
        result = kf.smooth(model, doubled["y"], inputs=case["u"], form=form)
        close(result.log_likelihood, exact.log_likelihood)
        close(result.smoothed.mean, exact.mean)
        close(result.smoothed.cov, exact.cov)
        contradiction = kf.smooth(model, doubled["y"] + [0, 1e-3], inputs=case["u"], form=form)
        assert contradiction.status == kf.Status.IMPOSSIBLE_DATA
        assert contradiction.log_likelihood == -np.inf


@pytest.mark.optimised
@both_forms
def test_constant_states_seen_exactly_are_learned_once(form):
    rng = np.random.default_rng(0)
    x, beta = rng.normal(size=(12, 3)), rng.normal(size=3)
    model = model_of(np.eye(3), 0.0, kf.PerStep(x), 0.0, kf.Gaussian(0.0, 2.0))
    result = kf.smooth(model, x @ beta, form=form)
    cov, y = 2 * x[:3] @ x[:3].T, x[:3] @ beta
    density = -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + y @ np.linalg.solve(cov, y))
    close(result.log_likelihood, density)
    close(result.smoothed.mean, np.tile(beta, (12, 1)))
    close(result.smoothed.cov, 0)


@covering(form=FORMS, quick=["sqrt"])
def test_stationary_start_near_and_beyond_a_unit_root(form):
    roots = np.array([1 - 1e-9, 1.0, -1.0, 1.01])
    result = kf.filter(
        model_of(roots[:, None, None], initial=kf.Stationary()), [0.0, 1.0], form=form
    )
    np.testing.assert_allclose(
        result.predicted.cov[0, 0], 1 / ((1 - roots[0]) * (1 + roots[0])), 1e-7
    )
    assert result.status.tolist() == [0] + [kf.Status.NOT_STATIONARY] * 3
    assert np.isnan(result.log_likelihood[1:]).all() and "unit circle" in result.message[1]


def test_a_rotation_has_no_stationary_law():
    angles = np.linspace(0.1, 3, 50)
    a = np.moveaxis([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]], -1, 0)
    result = kf.filter(model_of(a, 1.0, [1, 0], 1.0, kf.Stationary()), [0.0])
    assert (result.status == kf.Status.NOT_STATIONARY).all()


@covering(form=FORMS, quick=["joseph"])
def test_one_step_no_data_and_an_output_never_seen(form):
    case = random_case(0, length=1, varying=False, gaps=0)
    batch = case["y"] * np.array([[1, 1], [np.nan, np.nan], [1, np.nan]])[:, None]
    result = kf.smooth(to_model(case), batch, inputs=case["u"], form=form)
    assert result.lag_one_cov.shape == (3, 0, 3, 3) and not result.status.any()
    for i, y in enumerate(batch):
        exact = posterior(case | {"y": y})
        close(result.log_likelihood[i], exact.log_likelihood)
        close(result.smoothed.mean[i], exact.mean)
        close(result.smoothed.cov[i], exact.cov)


@covering(form=FORMS, quick=["joseph"])
def test_a_diffuse_state_that_is_never_identified(form):
    y = np.array([1.0, np.nan, 3.0, 2.0])
    alone = posterior(one_state(1.0) | {"y": y[:, None]}, diffuse=1)
    for hidden in (1.0, 0.0):  # kept for ever, or forgotten before anything sees it
        result = kf.smooth(model_of(np.diag([1.0, hidden]), 1.0, [1.0, 0.0]), y, form=form)
        assert result.status == kf.Status.UNIDENTIFIED
        close(result.log_likelihood, alone.log_likelihood)
        close(result.smoothed.mean[:, :1], alone.mean)
        close(result.smoothed.cov[:, :1, :1], alone.cov)
        close(result.smoothed.cov[:, 1, 1], [np.inf] * 4 if hidden else [np.inf, 1, 1, 1])


def test_padding_changes_nothing_even_where_the_state_would_overflow():
    terms, y = one_state(3.0), np.array([[1.0], [2.0], [5.0]])
    padded = np.concatenate([y, np.full((1000, 1), np.nan)])

    def exact(terms):
        return posterior(terms | {"y": y}, xp=COMPLEX).log_likelihood

    found = jax.jit(jax.value_and_grad(lambda x: kf.log_likelihood(to_model(x), padded)))(terms)
    jax.tree.map(close, found, (exact(terms).real, gradient(exact, terms)))
    assert kf.filter(to_model(terms), padded).status == kf.Status.OVERFLOW


@pytest.mark.slow
def test_many_correlated_outputs_with_gradients_do_not_deadlock():
    case = random_case(0, n=8, m=64, length=3, varying=False, gaps=0)
    case["y"][1, ::7] = np.nan
    model = jax.tree.map(lambda x: np.broadcast_to(x, (32, *x.shape)), to_model(case))

    def total(model):
        return kf.log_likelihood(model, case["y"], inputs=case["u"]).sum()

    value, found = jax.jit(jax.value_and_grad(total))(model)
    close(value / 32, posterior(case).log_likelihood)
    step = 1e-6 * np.random.default_rng(0).normal(size=(64, 64))
    up, down = (posterior(case | {"R": case["R"] + s * 1e-2}).log_likelihood for s in (step, -step))
    np.testing.assert_allclose(
        np.vdot(found.observation_cov[5], step * 1e-2), (up - down) / 2, 1e-4
    )
