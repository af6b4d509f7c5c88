"""Keeps compiled code between runs, in a folder that is safe to trust."""

import contextlib
import importlib
import importlib.util
import json
import os
import pathlib
import re
import stat
import warnings

import jax
from jax.experimental.compilation_cache import compilation_cache

from kfjax._saving.atomic import replacing

# The entries that were whole when last read, with their sizes and times.
_CHECKED = ".kfjax-checked.json"
_ENTRY = re.compile(r"(jit|pmap)_.*-[0-9a-f]{64}-cache")
_URL = re.compile(r"[A-Za-z][\w+.-]+:/")  # pathlib drops the second slash


def _default_folder() -> str:
    if importlib.util.find_spec("platformdirs") is not None:
        return importlib.import_module("platformdirs").user_cache_dir("kfjax")
    return os.path.join(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "kfjax")


def _is_exposed(found: os.stat_result, is_parent: bool = False) -> bool:
    """Whether another user could change it. Windows keeps that in access lists instead."""
    if not hasattr(os, "geteuid"):
        return False
    if found.st_uid not in (os.geteuid(), 0):
        return True
    if is_parent and found.st_mode & stat.S_ISVTX:  # as in /tmp, where each owns what they make
        return False
    # Many systems give each user a group of their own, and let it write.
    is_private_group = is_parent and found.st_gid == found.st_uid
    return bool(found.st_mode & (stat.S_IWOTH | (0 if is_private_group else stat.S_IWGRP)))


def _is_whole(content: bytes) -> bool:
    """JAX compresses an entry with Zstandard if it has that, or else with zlib."""
    for library in ("zlib", "compression.zstd", "zstandard"):
        with contextlib.suppress(Exception):
            return bool(importlib.import_module(library).decompress(content))
    return False


def _is_entry(path: pathlib.Path) -> bool:
    """Whether JAX wrote it. The folder may hold the user's own files too."""
    return bool(_ENTRY.fullmatch(path.name)) and path.is_file() and not path.is_symlink()


def _remove_torn_entries(folder: pathlib.Path) -> None:
    """JAX warns of a torn entry at every run, and never writes over it."""
    try:
        known = dict(json.loads((folder / _CHECKED).read_text()))
    except (OSError, ValueError, TypeError):
        known = {}
    whole, owners = {}, (folder.stat().st_uid, 0)
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # another process may be doing the same
            found = entry.lstat()
            if _ENTRY.fullmatch(entry.name) and found.st_uid not in owners:
                raise PermissionError(f"{entry} is another user's, and would be run. Remove it")
            if not _is_entry(entry):
                continue
            mark = [found.st_size, found.st_ctime_ns]
            if known.get(entry.name) == mark or _is_whole(entry.read_bytes()):
                whole[entry.name] = mark
            else:
                entry.unlink()
    if whole != known:
        with replacing(folder / _CHECKED) as file:
            file.write(json.dumps(whole).encode())


def _resolved(given: str | os.PathLike[str]) -> pathlib.Path:
    return pathlib.Path(os.path.realpath(os.path.expanduser(given)))


def _prepared(given: str | os.PathLike[str]) -> pathlib.Path:
    if _URL.match(str(given)):
        raise OSError(f"{given} is not a local folder. Set up a remote cache in JAX itself")
    folder = _resolved(given)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for place in (folder, *folder.parents):
        if _is_exposed(place.stat(), place != folder):
            raise PermissionError(
                f"other users can write to {place}, and its entries would be run as code. Choose "
                f"a folder of your own, or run chmod go-w {place} and empty the cache"
            )
    # To keep to a size limit, JAX deletes whatever has a name that ends as its entries' do.
    is_limited = jax.config.values["jax_compilation_cache_max_size"] != -1
    if is_limited and not all(map(_is_entry, folder.glob("*-cache"))):
        return _prepared(folder / "kfjax-compiled")
    _remove_torn_entries(folder)
    return folder


def enable_cache(folder: str | os.PathLike[str] | None = None) -> pathlib.Path | None:
    """Keep compiled code on disk, so that later runs skip compiling. The command line does this.

    It turns on JAX's persistent cache for the whole process, after removing any torn entries;
    other files are left alone. A folder that others can write to, or that cannot be written,
    gives a warning and is not used.

    Args:
        folder: By default the folder or URL that JAX already has, from `jax.config` or
            `JAX_COMPILATION_CACHE_DIR`; or else the user's cache folder for kfjax.

    Returns:
        The folder of the entries, which are safe to delete; None for a URL or a refused folder.

    Example:
        >>> kf.enable_cache()  # doctest: +SKIP
    """
    earlier = jax.config.values["jax_compilation_cache_dir"]
    earlier = earlier or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    given, ready = (earlier or _default_folder()) if folder is None else folder, None
    try:
        if given != earlier or not _URL.match(str(given)):
            ready = _prepared(given)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        jax.config.update("jax_compilation_cache_dir", str(ready or given))
        jax.config.update("jax_enable_compilation_cache", True)
    except OSError as error:
        reason = f"{given}: {error.strerror}" if error.errno else error
        if earlier and _resolved(earlier) == _resolved(given):
            jax.config.update("jax_compilation_cache_dir", earlier := None)
        outcome = f"stays in {earlier}" if earlier else "will not be kept"
        warnings.warn(f"Compiled code {outcome}, since {reason}.", RuntimeWarning, 2)
    compilation_cache.reset_cache()  # JAX reads these settings once
    return ready
