"""Saved files: exact, safe, atomic, and readable for ever."""

import json
import os
import pathlib
import zipfile

import equinox as eqx
import jax
import numpy as np
import pytest
import sales
import saved_values
from numpy.testing import assert_allclose

import kfjax as kf
from kfjax._saving.registry import CLASSES

VERSION_1 = pathlib.Path(__file__).parent.parent / "data" / "version_1.kfjax"


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert type(a) is type(b) and np.array_equal(a, b)
        for name in ("dtype", "weak_type"):
            assert getattr(a, name, None) == getattr(b, name, None)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.kfjax"


def test_every_model_comes_back_bit_for_bit(path):
    kf.save(path, saved_values.models())
    assert_same(kf.load(path), saved_values.models())


def test_the_version_1_file_opens_whole():
    saved = kf.load(VERSION_1)
    assert_same(saved["models"], saved_values.models())
    # The Nile and ten times the Nile; Durbin and Koopman give these variances.
    fit, y = saved["fit"], np.outer([1, 10], kf.datasets.nile())[..., None]
    assert_allclose(fit.params["noise.variance"], [15099, 1509900], rtol=1e-4)
    assert_allclose(fit.params["level.variance"], [1469.1, 146910], rtol=1e-4)
    assert_allclose(kf.log_likelihood(fit.model, y), fit.log_likelihood, rtol=1e-12)
    assert_allclose(kf.information_criteria(fit, y).aic[0], 1272.93, atol=0.01)
    assert fit.converged.all() and fit.history.shape == (2, 31)
    assert fit.state_space.transition.shape == (2, 1, 1)
    table = saved["table"]
    assert (table.ids, table.freq) == (["007", "Café", "b"], "1mo")
    assert list(table.parameters["status"]) == ["OK"] * 3
    assert len(kf.tables.forecast(table, sales.long(), 4).dropna()) == 12


def test_the_file_of_designs_opens_whole():
    saved = kf.load(VERSION_1.with_name("version_1_designs.kfjax"))
    assert_same(saved["models"], saved_values.non_gaussian_models())
    assert list(saved["table"].parameters["power"]) == [0] * 3
    ahead = kf.tables.forecast(saved["table"], sales.long(), 1)
    # A random walk forecasts its last value.
    assert_allclose(ahead["median"], [x.iloc[-1] for x in sales.series().values()], rtol=1e-9)


def test_the_file_of_learning_models_opens_whole():
    saved = kf.load(VERSION_1.with_name("version_1_learning.kfjax"))
    assert_same(saved, saved_values.learning_models())


def test_every_class_that_can_be_saved_is_in_a_kept_file():
    kept = VERSION_1.parent.glob("*.kfjax")
    manifest = "".join(zipfile.Path(path, "manifest.json").read_text() for path in kept)
    assert [name for name in CLASSES if f'"class": "{name}"' not in manifest] == []


def test_a_fit_is_saved_as_it_was_loaded(path):
    kf.save(path, kf.load(VERSION_1))
    assert_same(kf.load(path)["fit"], kf.load(VERSION_1)["fit"])


def test_no_damage_goes_unnoticed(path):
    model = kf.Gaussian([1.0, 2.0], 3.0)
    kf.save(path, model)
    whole, refused = path.read_bytes(), 0
    for place in range(len(whole)):
        flipped = whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]
        for content in (whole[:place], flipped):
            path.write_bytes(content)
            try:
                found = kf.load(path)
            except ValueError as error:
                assert "is damaged" in str(error)
                refused += 1
            else:
                assert_same(found, model)  # the byte was one that ZIP does not use
    assert refused > 1.5 * len(whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2, newer.*Upgrade"),
        ({"format": "other"}, "not written by kf.save"),
        ({"value": {"class": "os.system", "fields": {}}}, "which this release lacks"),
        ({"value": {"class": "Diffuse", "fields": {"__class__": 1}}}, "unknown to this release"),
        ({"value": {"class": "Gaussian", "fields": {}}}, "lacks its mean"),
        ({"value": {"array": 0, "kind": "numpy"}}, "allow_pickle"),
    ],
)
def test_a_newer_or_foreign_file_is_refused(path, change, message):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "kfjax", "version": 1} | change))
        with archive.open("arrays/0.npy", "w") as member:
            np.save(member, np.array([{}], object))
    with pytest.raises(ValueError, match=message):
        kf.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    class Mine(eqx.Module):
        x: float

    kf.save(path, [1])
    with pytest.raises(TypeError, match=r"value\[1\], a Mine.*build\(\)"):
        kf.save(path, [2, Mine(1.0)])
    with pytest.raises(TypeError, match=r"kf.save\(path, value\)"):
        kf.save([2], path)

    def full(_):
        raise OSError("No space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError):
        kf.save(path, [2])
    assert kf.load(path) == [1] and list(path.parent.iterdir()) == [path]


def test_float64_is_never_rounded_silently():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        kf.load(VERSION_1)
