"""A call's result depends on its arguments alone: not on earlier calls, nor on the threads."""

import gc
import threading
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import free_level, model_of, random_walks
from oracle import close

import kfjax as kf
from kfjax._batch import sizes, threads
from kfjax._learning import launch
from kfjax.components import Level, Noise

pytestmark = pytest.mark.slow
NILE = kf.datasets.nile()


def same_bits(found, expected):
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize(
    ("verb", "form"),
    [
        (kf.filter, "sqrt"),
        (kf.smooth, "joseph"),
        (kf.diagnose, "joseph"),
        (kf.forecast, "joseph"),
        pytest.param(kf.smooth, "sqrt", marks=pytest.mark.exhaustive),
    ],
)
def test_an_explosive_model_does_not_overflow_in_the_rows_that_rounding_adds(verb, form):
    model, y = model_of(10.0, initial=kf.Gaussian(0.0, 1.0)), np.zeros(600)
    steps = (2,) * (verb is kf.forecast)
    verb(model, np.zeros(1000), *steps, form=form)
    found = verb(model, y, *steps, form=form)
    assert found.status == kf.Status.OK
    if verb is kf.smooth:  # the steady P solves P^2 - 100 P - 1 = 0
        assert found.lag_one_cov.shape == (599, 1, 1)
        close(found.smoothed.cov[-1], 1 - 1 / (51 + np.sqrt(2501)))


def test_the_same_call_gives_the_same_bits_whatever_came_between():
    y, model = random_walks(0, 9, 100), Level(0.3) + Noise(1.7)

    def job():
        return kf.smooth(model, y[:5, :77]), kf.fit(Level() + Noise(), y[:5, :77])

    first = job()
    kf.fit(Level() + Noise(), y[:6, :85])
    for _ in range(150):
        kf.smooth(model, y[:5, :77])
    same_bits(job(), first)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    monkeypatch.setattr(sizes, "_LEAST_WORK", 0)
    monkeypatch.setattr(launch, "_LARGEST_PART", 64)
    y, found = random_walks(1, 150, 30), []
    y[::7, :9] = np.nan
    for count in ("1", "3"):
        monkeypatch.setenv("KFJAX_THREADS", count)
        fit = kf.fit(free_level(), y)
        found.append((fit, kf.smooth(fit, y), kf.fit(free_level(), y, pool=True)))
    same_bits(*found)


def test_only_jax_runs_a_users_function():
    def model(transition):
        terms = {"process_cov": 0.1, "observation": 1.0, "observation_cov": 1.0}
        start, method = kf.Gaussian(0.5, 1.0), kf.Unscented()
        return kf.NonlinearModel(
            transition=transition, **terms, initial=start, approximation=method
        )

    y = np.array([1.0, 2.0, 0.5, 1.5])
    indexed = kf.log_likelihood(model(lambda x, u, params: x.at[0].apply(jnp.tanh)), y)
    close(indexed, kf.log_likelihood(model(lambda x, u, params: jnp.tanh(x)), y))


@pytest.mark.parametrize("pool", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_em_hands_over_to_its_finish_on_either_route(pool, monkeypatch):
    monkeypatch.setattr(launch, "_WORTH_A_ROUTE", 0)
    y = np.stack([NILE, NILE]).reshape(2, -1, 1)
    y[0, 50] = np.nan
    fit = kf.fit(Level() + Noise(), y, method=kf.EM(finish=kf.Gradient()), pool=pool)
    assert fit.converged.all()
    if pool:
        close(fit.log_likelihood, kf.fit(free_level(), y, pool=True).log_likelihood)
    else:  # statsmodels' maximum with the gap, and the published one without
        np.testing.assert_allclose(fit.log_likelihood, [-627.50083, -633.46456], atol=1e-4)


def test_a_nested_call_keeps_nothing_while_the_other_threads_are_busy(monkeypatch):
    monkeypatch.setenv("KFJAX_THREADS", "2")
    both, caller = threading.Barrier(2, timeout=60), threading.get_ident()

    def is_kept():
        data = np.zeros(3)
        results = threads.on_all_cores(data.__add__, [data, data])
        references = [weakref.ref(x) for x in (data, *results)]
        del data, results
        return any(x() is not None for x in references)

    def part(_):
        both.wait()
        found = threading.get_ident() == caller and is_kept()
        both.wait()
        return found

    assert threads.on_all_cores(part, range(2)) == [False, False]


def test_clearing_the_caches_forgets_every_trace_and_a_prior():
    setting = {"a": 0.5}

    class Built(eqx.Module):
        def build(self):
            return model_of(setting["a"], initial=kf.Gaussian(0.0, 1.0))

    def prior(model):
        return 0.0

    def move(x, u, params):
        return setting["a"] * x

    def job():
        terms = {"process_cov": 1.0, "observation": 1.0, "observation_cov": 1.0}
        moving = kf.NonlinearModel(transition=move, **terms, initial=kf.Gaussian(0.0, 1.0))
        steps = [kf.predict(x, kf.Gaussian(np.ones(1), np.eye(1))).mean for x in (Built(), moving)]
        return np.ravel([*steps, kf.filter(Built(), [2.0, 0.0]).predicted.mean[1]])

    close(job(), 0.5)
    kf.fit(free_level(), NILE, method=kf.Gradient(log_prior=prior), max_steps=1)
    setting["a"] = 0.9
    jax.clear_caches()
    close(job(), 0.9)
    left = weakref.ref(prior)
    del prior
    jax.clear_caches()
    eqx.clear_caches()
    gc.collect()
    assert left() is None
