"""Filter, smoother and forecast against the dense oracle, statsmodels and published values."""

import dataclasses

import numpy as np
import pytest
from cases import DATA, FORMS, both_forms, model_of
from oracle import close, posterior, random_case, to_model
from selection import covering
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kfjax as kf

CASES = {
    "varying": ({}, {}),
    "correlated": ({"cross": True, "n": 2, "m": 3}, {"before": True}),
    "part diffuse": ({"varying": False}, {"diffuse": 2, "diagonal": True}),
}


@covering(
    name=CASES,
    form=FORMS,
    optimised=[("varying", "sqrt"), ("part diffuse", "joseph")],
    quick=[("correlated", "joseph")],
)
def test_filter_and_smoother_match_the_oracle(name, form):
    shape, options = CASES[name]
    for seed in range(3):
        case = random_case(seed, **shape)
        model, exact = to_model(case, **options), posterior(case, **options)
        smoothed = kf.smooth(model, case["y"], inputs=case["u"], form=form)
        close(smoothed.log_likelihood, exact.log_likelihood)
        close(smoothed.smoothed.mean, exact.mean)
        close(smoothed.smoothed.cov, exact.cov)
        close(smoothed.lag_one_cov, exact.lag_one_cov)

        result = kf.filter(model, case["y"], inputs=case["u"], form=form)
        assert result.status == kf.Status.OK and result.message == "OK."
        close(result.log_likelihood, exact.log_likelihood)
        for t in range(3 if "diffuse" in options else 0, 7):
            before, after = (posterior(case, upto=rows, **options) for rows in (t, t + 1))
            close(result.predicted.mean[t], before.mean[t])
            close(result.predicted.cov[t], before.cov[t])
            close(result.filtered.mean[t], after.mean[t])
            close(result.filtered.cov[t], after.cov[t])
            close(result.innovation.cov[t], before.output_cov[t])
            error = case["y"][t] - before.output_mean[t]
            np.testing.assert_allclose(result.innovation.mean[t], error, atol=1e-9)


@pytest.mark.optimised
@both_forms
def test_forecast_uses_future_inputs_and_terms(form):
    case = random_case(1, cross=form == "joseph")
    ahead = kf.forecast(to_model(case), case["y"][:4], 3, inputs=case["u"], form=form)
    exact = posterior(case, upto=4)
    close(ahead.state.mean, exact.mean[4:])
    close(ahead.state.cov, exact.cov[4:])
    close(ahead.observation.mean, exact.output_mean[4:])
    close(ahead.observation.cov, exact.output_cov[4:])
    lower, upper = ahead.observation.interval(0.95)
    close((upper - lower) / 2, 1.959963984540054 * np.sqrt(exact.output_cov[4:].diagonal(0, 1, 2)))


def test_forecast_origin():
    model, y = model_of(a=0.5, r=0.0), np.array([[1, 8, np.nan], [1, 2, 4.0]])[..., None]
    close(kf.forecast(model, y, 1).observation.mean.ravel(), [2, 2])
    close(kf.forecast(model, y, 1, origin="last_observed").observation.mean.ravel(), [4, 2])


@pytest.mark.optimised  # to share the program of the first test
def test_entry_zero_of_transition_terms_is_never_read():
    case = random_case(0)
    exact = posterior(case)
    for letter in "AQBb":
        case[letter][0] = np.nan
    close(
        kf.smooth(to_model(case), case["y"], inputs=case["u"], form="sqrt").smoothed.mean,
        exact.mean,
    )


@covering(form=FORMS, slow=["joseph"])
def test_long_diffuse_phase_with_gaps_and_no_noise(form):
    for noise in (0.0, 1.0):
        case = random_case(2, n=4, m=1, length=16, gaps=0)
        case["A"] = np.linalg.qr(case["A"])[0]
        case["R"] *= noise
        case["y"][[0, 1, 3, 4, 6]] = np.nan
        case["C"][7] = 0  # an output that sees nothing of the diffuse state
        case["R"][7] = 1
        result = kf.smooth(to_model(case, diffuse=4), case["y"], inputs=case["u"], form=form)
        exact = posterior(case, diffuse=4)
        close(result.log_likelihood, exact.log_likelihood)
        close(result.smoothed.mean, exact.mean)
        close(result.smoothed.cov, exact.cov)
        close(result.lag_one_cov, exact.lag_one_cov)


@covering(form=FORMS, quick=["joseph"])
def test_mixed_start_matches_statsmodels(form):
    a = np.array(
        [[1, 1, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 0.6, 0.2, 0], [0, 0, 1, 0, 0], [0, 0, 0, 0, 0.9]]
    )
    q, c = np.diag([0.3, 0.01, 1.0, 0.0, 0.5]), np.array([[1.0, 0, 1, 0, 1], [0.5, 0, 0, 1, 0]])
    b, r = np.array([0, 0, 0.4, 0, 0.1]), np.diag([0.7, 0.2])
    y = np.random.default_rng(0).normal(size=(30, 2)).cumsum(0)
    y[[1, 9], 0] = y[[1, 12], 1] = np.nan
    theirs = KalmanSmoother(
        2, 5, design=c, obs_cov=r, transition=a, selection=np.eye(5), state_cov=q
    )
    theirs.bind(y)
    theirs["state_intercept"], theirs.tolerance, start = b, 0, Initialization(5)
    start.set((0, 2), "diffuse")
    start.set((2, 4), "stationary")
    start.set(4, "known", constant=[2.0], stationary_cov=[[3.0]])
    theirs.initialize(start)
    expected = theirs.smooth()

    initial = [kf.Diffuse(2), kf.Stationary(2), kf.Gaussian(2.0, 3.0)]
    ours = kf.smooth(model_of(a, q, c, r, initial, transition_offset=b), y, form=form)
    close(ours.log_likelihood, expected.llf_obs.sum())
    close(ours.smoothed.mean, expected.smoothed_state.T)
    close(ours.smoothed.cov, expected.smoothed_state_cov.transpose(2, 0, 1))


def test_stationary_start_with_correlated_noise_is_the_limit_of_a_long_past():
    case = random_case(3, n=2, m=1, length=60, varying=False, cross=True, gaps=0)
    case["A"] *= 0.5
    case["y"][:55], case["u"][:55] = np.nan, case["u"][55]
    model = dataclasses.replace(to_model(case), initial=kf.Stationary())
    value = kf.log_likelihood(model, case["y"][55:], inputs=case["u"][55:])
    close(value, posterior(case).log_likelihood)


@covering(form=FORMS, quick=["joseph"])
def test_meinhold_singpurwalla(form):
    table = np.genfromtxt(DATA / "meinhold_singpurwalla.csv", delimiter=",", names=True)
    q, r = np.array([[1, 10, 1], [2, 1, 10]])[..., None, None]
    a, c = kf.PerStep((-1) ** table["t"] / 2), kf.PerStep(table["C"])
    result = kf.filter(
        model_of(a, q, c, r, kf.Before(kf.Gaussian(4.183, 1))), table["y"], form=form
    )
    for i, name in enumerate(("Q1_R2", "Q10_R1", "Q1_R10")):
        close(result.predicted.cov[i].ravel(), table[f"predicted_var_{name}"], 1e-6)
        close(result.filtered.mean[i].ravel(), table[f"mean_{name}"], 1e-6)
        close(result.filtered.cov[i].ravel(), table[f"var_{name}"], 1e-6)


def test_a_filter_resumes_from_its_last_law():
    case = random_case(4, varying=False)
    model, y, u = to_model(case), case["y"], case["u"]
    head = kf.filter(model, y[:4], inputs=u[:4])
    last = kf.Before(kf.Gaussian(head.filtered.mean[-1], head.filtered.cov[-1]))
    rest = kf.log_likelihood(dataclasses.replace(model, initial=last), y[4:], inputs=u[4:])
    close(head.log_likelihood + rest, posterior(case).log_likelihood)


def test_short_forms_lists_integers_and_masked_arrays():
    short = model_of(
        [[1, 1], [0, 1]], 2, [1, 0], kf.Diagonal([3]), kf.Gaussian(0, 5), transition_offset=1
    )
    case = {
        "A": np.array([[[1.0, 1], [0, 1]]]),
        "Q": 2 * np.eye(2)[None],
        "C": np.array([[[1.0, 0]]]),
        "R": np.full((1, 1, 1), 3.0),
        "b": np.ones((1, 2)),
        "mean": np.zeros(2),
        "cov": 5 * np.eye(2),
        "y": np.array([[1], [np.nan], [4.0]]),
    }
    for y in ([1, None, 4], [1, np.nan, 4], np.ma.array([1, 99, 4], mask=[0, 1, 0])):
        close(kf.log_likelihood(short, y), posterior(case).log_likelihood)
