"""The cache of compiled code."""

import pathlib

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import kfjax as kf
from kfjax._cli.main import main

DIGEST = "0123456789abcdef" * 4
FOLDER, LEAST_TIME = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"


@pytest.fixture
def no_cache(tmp_path, monkeypatch):
    """JAX has no cache at first. Its settings are put back afterwards."""
    before = {name: value for name, value in jax.config.values.items() if "_cache" in name}
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    jax.config.update(FOLDER, None)
    jax.config.update(LEAST_TIME, 1.0)  # JAX's default
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def run(folder):
    """Whether the folder is used, and how often a newly made function finds its code there."""
    used, events = kf.enable_cache(folder), []

    def note(name, **_):
        events.append(name.split("/")[-1])

    jax.monitoring.register_event_listener(note)
    try:
        jax.jit(lambda x: x @ x + 1)(np.eye(3))
    finally:
        jax.monitoring.unregister_event_listener(note)
    return used is not None, events.count("cache_hits")


@pytest.mark.filterwarnings("error")
def test_a_torn_entry_is_replaced(tmp_path, no_cache):
    folder = tmp_path / "made"
    assert [run(folder) for _ in range(2)] == [(True, 0), (True, 1)]
    assert folder.stat().st_mode & 0o077 == 0
    (entry,) = folder.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:-20])
    assert [run(folder) for _ in range(2)] == [(True, 0), (True, 1)]


@pytest.mark.parametrize("exposed", ["inner", "."])
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, no_cache, exposed):
    (folder := tmp_path / "inner").mkdir()
    (tmp_path / exposed).chmod(0o777)
    jax.config.update(FOLDER, str(folder))
    jax.config.update(LEAST_TIME, 0.0)
    with pytest.warns(RuntimeWarning, match="other users can write to"):
        assert run(folder) == (False, 0)
    assert not list(folder.iterdir())


def add_own_files(folder):
    """Returns what each holds."""
    names = [
        *("prices-cache", "prices-atime", "checked.json", "jit_notes-cache", "jit_f-0123-cache"),
        *(f"backup-{DIGEST}-cache", f"jit_f-{DIGEST}-cache.old", f"jit_f-{DIGEST}-atime"),
        *(f"pip-cache/jit_f-{DIGEST}-cache", f"jit_folder-{DIGEST}-cache/notes"),
    ]
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(name * 500)
    links = ["link-cache", f"jit_link-{DIGEST}-cache"]
    for name in links:
        (folder / name).symlink_to(folder / names[0])
    return {x: (folder / x).read_text() for x in names + links}


@pytest.mark.filterwarnings("error")
def test_only_what_jax_wrote_is_removed(tmp_path, no_cache):
    own = add_own_files(tmp_path)
    (torn := tmp_path / f"jit_f-{DIGEST}-cache").touch()
    (dangling := tmp_path / f"jit_gone-{DIGEST}-cache").symlink_to("gone")
    assert kf.enable_cache(tmp_path) == tmp_path
    assert {name: (tmp_path / name).read_text() for name in own} == own
    assert dangling.is_symlink() and not torn.exists()


@pytest.mark.filterwarnings("error")
def test_a_size_limit_evicts_nothing_of_the_users(tmp_path, no_cache):
    own = add_own_files(tmp_path)
    jax.config.update("jax_compilation_cache_max_size", 20000)
    assert [run(tmp_path) for _ in range(2)] == [(True, 0), (True, 1)]
    assert {name: (tmp_path / name).read_text() for name in own} == own


def test_the_folder_that_jax_has_is_kept(tmp_path, no_cache, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "first")
    assert kf.enable_cache() == tmp_path / "first"
    compilation_cache.set_cache_dir("second")
    assert kf.enable_cache() == tmp_path / "second"
    (tmp_path / "file").touch()
    with pytest.warns(RuntimeWarning, match="stays in .*second, since file"):
        assert kf.enable_cache("file") is None
    assert jax.config.values[FOLDER] == str(tmp_path / "second")
    assert kf.enable_cache("third") == tmp_path / "third"


@pytest.mark.filterwarnings("error")
def test_a_url_is_left_to_jax(tmp_path, no_cache):
    """Nothing is compiled here, so the URL is never opened."""
    url = "made-up:///cache"
    for given in (url, pathlib.Path(url)):
        with pytest.warns(RuntimeWarning, match="not a local folder"):
            assert kf.enable_cache(given) is None and jax.config.values[FOLDER] is None
    jax.config.update(FOLDER, url)
    assert kf.enable_cache() is None and kf.enable_cache(url) is None
    assert jax.config.values[FOLDER] == url and not list(tmp_path.iterdir())


def test_the_command_line_keeps_the_cache_that_jax_has(tmp_path, no_cache):
    own = add_own_files(tmp_path)
    for given in (str(tmp_path), "made-up:///cache"):
        jax.config.update(FOLDER, given)
        assert main(["fit", "absent.csv", "--out", "out"]) == 2
        assert jax.config.values[FOLDER] == given
    assert {name: (tmp_path / name).read_text() for name in own} == own
