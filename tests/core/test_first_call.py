"""What a direct call compiles: only its own route, and nothing more for a nearby size."""

import contextlib
import dataclasses
import io
import math
import time

import jax
import numpy as np
import pytest
from cases import free_level, model_of, random_walks
from oracle import close

import kfjax as kf
from kfjax._batch import sizes
from kfjax._programs import progress
from kfjax._programs.program import program
from kfjax._verbs.call import check, noting_noise
from kfjax.components import ARIMA, Cycle, Level, Noise, Regression

pytestmark = pytest.mark.slow
NILE = kf.datasets.nile()


@contextlib.contextmanager
def recording():
    """The names of the functions that are lowered within it.

    A test that reads them takes `rerouted`, so that no earlier test has lowered its programs.
    """
    names = []

    def note(name, seconds, fun_name="", **_):
        if "jaxpr_to_mlir" in name:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def same(found, expected, tolerance=1e-9):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert jax.typeof(a) == jax.typeof(b)
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def kernels(names):
    """Those of the programs that hold a loop over time, or the optimiser."""
    return [x[4:-1] for x in names if x[4:-1] in ("_compiled", "survey", "evaluate", "run_rounds")]


def test_a_direct_fit_compiles_one_evaluation_and_no_optimiser(rerouted):
    y = random_walks(0, 5, 100)
    for gaps in (0, 7):  # the reduced form, and then the general route
        y[:, 50 : 50 + gaps] = np.nan
        with recording() as lowered:
            assert kf.fit(Level() + Noise(), y).converged.all()
        assert sorted(kernels(lowered)) == ["evaluate", "survey"]


def test_new_values_of_the_same_shapes_never_recompile(rerouted):
    def lowered_by(model, y, **options):
        with recording() as lowered:
            kf.log_likelihood(model, y)
            kf.fit(model, y, history=True, **options)
        return lowered

    assert lowered_by(free_level(), NILE)
    model = dataclasses.replace(free_level(2.0, 0.0), transition=0.9)
    assert not lowered_by(model, np.where(NILE > 1200, np.nan, NILE), tol=1e-3)


def test_the_plain_kernel_is_compiled_when_a_series_first_needs_it(rerouted):
    model, y = model_of([[0.9, 0.1], [0, 0.5]], c=[1.0, 1.0]), random_walks(0, 70, 16)
    with recording() as lowered:
        expected = kf.log_likelihood(model, y)
        assert kernels(lowered) == ["_compiled"]
        y[-1, 3] = np.nan
        found = kf.log_likelihood(model, y)
    assert kernels(lowered) == ["_compiled"] * 2
    close(found[:-1], expected[:-1], 1e-12)
    assert np.isfinite(found[-1]) and found[-1] != expected[-1]


@pytest.mark.parametrize(
    ("noise", "has_noise"),
    [
        (kf.Diagonal([1.0, 1e-200]), True),
        ([[1.0, 0.9], [0.9, 1.0]], True),
        (kf.Diagonal([1.0, 0.0]), False),
        (kf.Diagonal([1.0, 1e-320]), False),  # XLA takes it for zero
        (kf.Diagonal(kf.PerStep(np.arange(6.0).reshape(3, 2)[::-1])), False),
        ([[1.0, 1.0], [1.0, 1.0]], False),
        ([[1.0, 1.0], [1.0, 1 + 1e-15]], False),
        (np.array([np.eye(2), np.zeros((2, 2))]), False),
    ],
)
def test_the_tests_for_a_redundant_output_are_left_out_only_where_there_can_be_none(
    noise, has_noise
):
    call = check("filter", model_of(*[np.eye(2)] * 3, r=noise), np.ones((3, 2)))
    assert noting_noise(call).plan.has_noise == has_noise


def regression_job(count=90, rows=45):
    x, y = np.random.default_rng(0).normal(size=(100, 53, 1)), random_walks(1, 100, 50)
    y[1, 30:] = y[2, 7] = np.nan
    y, model = y[:count, :rows], ARIMA((1, 1, 0)) + Regression(x[:count, :rows])
    fit = kf.fit(model, y)
    ahead = kf.forecast(fit.model.with_regressors(x[:count, : rows + 3]), y, 3)
    found = kf.smooth(fit, y), kf.filter(fit, y), kf.log_likelihood(fit, y)
    return fit.params, fit.status, ahead, *found


@pytest.mark.exhaustive
def test_a_tenth_fewer_rows_or_series_need_no_new_kernel(rerouted):
    with recording() as first:
        regression_job(100, 50)
    with recording() as second:
        regression_job(90, 45)
    assert kernels(first) and not kernels(second)


WAVES = 2 * np.sin(np.arange(70) / 2)[:, None] + random_walks(2, 9, 70, step=0.1)


def cycle_job():
    return kf.fit(Cycle(damped=True) + Noise(), WAVES[0]).log_likelihood


def pooled_job():
    fit = kf.fit(free_level(), WAVES, pool=True)
    summary = kf.summarize(fit, WAVES)
    return fit.params, summary.errors, summary.diagnostics


@pytest.mark.parametrize(
    "job",
    [
        cycle_job,
        pytest.param(pooled_job, marks=pytest.mark.exhaustive),
        pytest.param(regression_job, marks=pytest.mark.exhaustive),
    ],
)
def test_rounding_the_sizes_changes_no_result(job, monkeypatch):
    found = job()
    # These choose shapes, by which JAX tells its traces apart.
    monkeypatch.setattr(sizes, "rounded_rows", lambda rows, *_: rows)
    monkeypatch.setattr(sizes, "rounded", lambda count: max(math.ceil(count), 1))
    same(found, job(), 1e-6)


def test_a_stream_compiles_each_step_once_and_still_names_a_fault(rerouted):
    model, belief = model_of(0.9, 0.3, 1.0, 0.7), kf.Gaussian(np.zeros(1), np.eye(1))
    with recording() as compiled:
        for value in NILE:
            belief = kf.update(model, kf.predict(model, belief), value)
    assert len(compiled) == 2
    start = kf.Before(kf.Gaussian(0.0, 1.0))
    close(belief.mean, kf.filter(model_of(0.9, 0.3, 1.0, 0.7, start), NILE).filtered.mean[-1])
    with pytest.raises(ValueError, match="process_cov is not positive"):
        kf.predict(model_of(0.9, -0.3, 1.0, 0.7), belief)
    with pytest.raises(ValueError, match="belief"):
        kf.predict(model, kf.Gaussian(np.full(1, np.nan), np.eye(1)))


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("where", ["terminal", "notebook", "file", "no tqdm"])
def test_compiling_shows_where_someone_is_watching(where, monkeypatch):
    monkeypatch.setattr(
        "sys.stderr", shown := io.StringIO() if where in ("notebook", "file") else Terminal()
    )
    monkeypatch.setattr(progress, "_is_notebook", lambda: where == "notebook")
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    if where == "no tqdm":
        monkeypatch.setattr(progress, "_bar_class", lambda: None)
    expected = {"file": "", "no tqdm": "pip install tqdm"}.get(where, "kfjax: compiling")

    @program()
    def slow(x):
        deadline = time.monotonic() + 30
        while expected not in shown.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        return x

    slow(np.ones(2))
    assert expected in shown.getvalue() and bool(shown.getvalue()) == bool(expected)
