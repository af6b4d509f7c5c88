"""The code that a GPU gets, run on the CPU against the dense oracle; and pieces for its memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import FORMS, free_level, model_of, one_state, random_walks
from oracle import COMPLEX, close, gradient, posterior, random_case, to_model
from selection import covering

import kfjax as kf
from kfjax._batch import memory, tiles
from kfjax.components import ARIMA, Noise, Trend

pytestmark = pytest.mark.slow

LATE = 11  # a first observation that is too late for the fixed number of diffuse steps
STARTS = {"known": kf.Gaussian(0.0, 1.0), "diffuse": kf.Diffuse()}


@pytest.fixture(scope="module", autouse=True)
def _as_on_a_gpu():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(tiles.ARRANGEMENTS, "tiles", tiles.run_on_gpu)
        patch.setattr(memory, "device_capacity", lambda: 80e9)
        jax.clear_caches()
        yield
    jax.clear_caches()


def log_likelihood(model, case, diffuse, **options):
    found = kf.log_likelihood(model, case["y"], **options)
    close(found, posterior(case, diffuse=diffuse).log_likelihood, 1e-7)


def filter(model, case, diffuse, **options):
    found = kf.filter(model, case["y"], **options)
    close(found.filtered.mean[-1], posterior(case, diffuse=diffuse).mean[-1], 1e-7)


def forecast(model, case, diffuse, **options):
    found, exact = (
        kf.forecast(model, case["y"][:17], 3, **options),
        posterior(case, upto=17, diffuse=diffuse),
    )
    close(found.observation.cov, exact.output_cov[17:], 1e-7)


def smooth(model, case, diffuse, **options):
    found, exact = kf.smooth(model, case["y"], **options), posterior(case, diffuse=diffuse)
    assert found.status == kf.Status.OK
    close(found.smoothed.mean[LATE:], exact.mean[LATE:], 1e-7)
    close(found.smoothed.cov[LATE:], exact.cov[LATE:], 1e-7)
    close(found.lag_one_cov[LATE:], exact.lag_one_cov[LATE:], 1e-7)
    if not np.isnan(case["y"][:LATE]).all():
        close(found.smoothed.mean, exact.mean)
        close(found.smoothed.cov, exact.cov)


@covering(
    verb=[log_likelihood, filter, forecast, smooth],
    diffuse=[0, 2],
    form=FORMS,
    slow=[
        (log_likelihood, 2, "sqrt"),
        (filter, 0, "sqrt"),
        (smooth, 2, "joseph"),
    ],
)
def test_results_are_the_oracles(verb, diffuse, form):
    case = random_case(3, length=20, varying=False, gaps=0.15)
    model, late = to_model(case, diffuse=diffuse), case["y"].copy()
    late[:LATE] = np.nan
    for y in (case["y"], late):
        verb(model, case | {"y": y}, diffuse, inputs=case["u"], form=form)


def test_a_wide_prior_keeps_its_digits():
    y = np.r_[np.nan, np.nan, random_walks(1, 1, 30).ravel()]
    wide = kf.smooth(model_of(initial=kf.Gaussian(0.0, 1e14)), y)
    close(wide.smoothed.cov, posterior(one_state(1.0) | {"y": y[:, None]}, diffuse=1).cov, 1e-8)


@covering(
    verb=["log_likelihood", "filter", "smooth"],
    diffuse=[0, 1],
    slow=[("log_likelihood", 1), ("smooth", 1)],
)
def test_gradients(verb, diffuse):
    case = random_case(4, n=2, length=13, varying=False, gaps=0.1)
    form = "joseph" if diffuse else "sqrt"

    def picked(log_likelihood, means):
        return {"log_likelihood": log_likelihood, "filter": means[-1], "smooth": means**2}[
            verb
        ].sum()

    def ours(x):
        found = getattr(kf, verb)(to_model(x, diffuse=diffuse), x["y"], inputs=x["u"], form=form)
        if verb == "log_likelihood":
            return found
        return picked(
            found.log_likelihood, (found.filtered if verb == "filter" else found.smoothed).mean
        )

    def theirs(x):
        exact = posterior(x, xp=COMPLEX, diffuse=diffuse)
        return picked(exact.log_likelihood, exact.mean)

    jax.tree.map(
        lambda a, b: close(a, b, 1e-8), jax.jit(jax.grad(ours))(case), gradient(theirs, case)
    )


def test_fits_in_rounds_of_fixed_length():
    nile = kf.datasets.nile()
    for model, method in ((free_level(), kf.EM()), (ARIMA((0, 1, 1)), kf.Gradient())):
        fit = kf.fit(model, np.stack([nile, nile[::-1]]).reshape(2, -1, 1), method=method)
        assert fit.converged.all() and np.abs(fit.log_likelihood + 633.4646).max() < 1e-4


@covering(
    job=["smooth", "fit", "pooled fit"],
    start=STARTS,
    slow=[("smooth", "known"), ("pooled fit", "known")],
)
def test_a_batch_too_large_for_the_device_runs_in_pieces(job, start, monkeypatch):
    y, sizes, piece_size = random_walks(2, 300, 40), [], memory.piece_size

    def result():
        if job == "smooth":
            q = np.linspace(0.1, 1, 300)[:, None, None]
            return kf.smooth(model_of(q=q, initial=STARTS[start]), y).smoothed.cov
        model = model_of(q=kf.Free(1.0), r=kf.Free(1.0), initial=STARTS[start])
        return kf.fit(model, y, pool=job == "pooled fit").log_likelihood

    whole = result()
    monkeypatch.setattr(memory, "device_capacity", lambda: 4.5e5)
    monkeypatch.setattr(memory, "piece_size", lambda *x: sizes.append(piece_size(*x)) or sizes[-1])
    close(result(), whole)
    assert sizes and max(sizes) <= 150


def test_a_series_too_large_for_the_device_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "device_capacity", lambda: 1e3)
    with pytest.raises(MemoryError, match="One series needs"):
        kf.smooth(model_of(initial=STARTS["known"]), random_walks(2, 1, 32)[0])


@pytest.mark.parametrize("file", ["jobs/memory.max", "memory/jobs/mine/memory.limit_in_bytes"])
def test_a_containers_limit_counts(file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("5000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text("0::/jobs/mine\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "host_capacity", memory.host_capacity.__wrapped__)
    with pytest.raises(MemoryError, match="in pieces of at most"):
        kf.filter(model_of(), np.zeros((2000, 100, 1)))


def test_only_a_start_that_is_slow_or_wide_needs_the_second_run(rerouted):
    def spoiled(kernel, plan, width, system):
        return jax.tree.map(jnp.zeros_like, tiles.run_whole(kernel, system, plan))

    rerouted.setattr(tiles, "_tile_by_tile", spoiled)
    y = random_walks(0, 1, 23)[0]
    late = np.where(np.arange(23)[:, None] < 9, np.nan, y)
    model = Trend(0.3, 0.01) + Noise(1.0)
    assert kf.smooth(model, y).log_likelihood != 0 == kf.smooth(model, late).log_likelihood
    usual, wide = (model_of(initial=kf.Gaussian(0.0, variance)) for variance in (1.0, 1e12))
    assert kf.smooth(usual, late).log_likelihood != 0 == kf.smooth(wide, late).log_likelihood
