"""The pictures show the numbers that the verbs give."""

import dataclasses
import sys

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from oracle import close

import kfjax as kf
from kfjax.components import Level, Noise

matplotlib.use("Agg")
NILE, MODEL = kf.datasets.nile(), Level(1469.1) + Noise(15099.0)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def extent(band):
    heights = np.concatenate([path.vertices[:, 1] for path in band.get_paths()])
    return heights.min(), heights.max()


def test_bands_of_one_series_of_a_batch():
    model = Level(np.array([1.0, 1469.1])) + Noise(15099.0)
    y, years = np.stack([0 * NILE, NILE])[..., None], np.arange(1871, 1971)
    ax = kf.plot.bands(model, y, kind=("predicted", "smoothed"), level=0.8, series=1, time=years)
    data, predicted, smoothed = ax.lines
    signal = kf.decompose(MODEL, NILE).signal
    close(data.get_xydata(), np.column_stack([years, NILE]))
    assert np.isnan(predicted.get_ydata()[0]) and predicted.get_ydata()[1] == NILE[0]
    close(smoothed.get_ydata(), signal.mean[:, 0])
    lower, upper = signal.interval(0.8)
    close(extent(ax.collections[1]), (lower.min(), upper.max()))
    with pytest.raises(ValueError, match=r"batch of shape \(2,\)"):
        kf.plot.bands(model, y)


def test_the_fan_follows_the_data():
    ax, ahead = kf.plot.forecast(MODEL, NILE, 20), kf.forecast(MODEL, NILE, 20).observation
    close(ax.lines[1].get_xydata(), np.column_stack([np.arange(100, 120), ahead.mean]))
    for band, level in zip(ax.collections, (0.95, 0.8, 0.5), strict=True):
        close(extent(band), [end[-1, 0] for end in ahead.interval(level)])


def test_components_add_up_and_diagnostics_show_the_autocorrelations():
    _, level, noise = kf.plot.components(MODEL, NILE)
    close(level.lines[0].get_ydata() + noise.lines[0].get_ydata(), NILE)
    correlations = kf.plot.diagnostics(MODEL, NILE, lags=9)[3]
    expected = kf.diagnose(MODEL, NILE, lags=9).autocorrelation[:, 0]
    close([bar.get_height() for bar in correlations.patches], expected)
    assert "p = 0.45" in correlations.get_title(loc="left")


def test_histories():
    fit = kf.fit(Level() + Noise(), NILE, history=True)
    (line,) = kf.plot.history(fit).lines
    assert len(line.get_ydata()) == fit.steps + 1
    close(line.get_ydata()[-1], fit.log_likelihood)
    history = jnp.array([[-9.0, -5.0, -4.0], [-3.0, -1.0, -1.0]])
    batch = dataclasses.replace(fit, history=history, steps=jnp.array([2, 1]))
    gaps = [line.get_ydata()[:-1].tolist() for line in kf.plot.history(batch).lines]
    assert gaps == [[5, 1], [2]]
    with pytest.raises(ValueError, match="history=True"):
        kf.plot.history(dataclasses.replace(fit, history=None))
    drawn = [kf.plot.bands(model, NILE).lines[-1].get_ydata() for model in (fit, fit.model)]
    close(*drawn)


def test_bad_input_is_explained(monkeypatch):
    for options, message in [
        ({"kind": "smooth"}, "kind must be"),
        ({"time": [1, 2]}, "time must have 100 entries"),
        ({"output": 1}, "output must be below"),
    ]:
        with pytest.raises(ValueError, match=message):
            kf.plot.bands(MODEL, NILE, **options)
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"\.\[plot\]"):
        patch.setitem(sys.modules, "matplotlib", None)
        kf.plot.bands(MODEL, NILE)
