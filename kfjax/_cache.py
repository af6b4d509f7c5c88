"""Keeps compiled code between runs, in a folder that is safe to trust."""

import contextlib
import importlib
import importlib.util
import json
import os
import pathlib
import stat
import warnings

import jax
from jax.experimental.compilation_cache import compilation_cache

from kfjax._saving.atomic import replacing

_CHECKED = "checked.json"  # the entries that were whole when last read, with their sizes and times


def _default_folder() -> str:
    if chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return chosen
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


def _remove_faulty_entries(folder: pathlib.Path) -> None:
    """JAX warns of a torn entry at every run, and never writes over it."""
    try:
        known = dict(json.loads((folder / _CHECKED).read_text()))
    except (OSError, ValueError, TypeError):
        known = {}
    whole = {}
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # another process may be doing the same
            found = entry.lstat()
            mark = [found.st_size, found.st_ctime_ns]
            is_own = stat.S_ISREG(found.st_mode) and found.st_uid == folder.stat().st_uid
            if is_own and (known.get(entry.name) == mark or _is_whole(entry.read_bytes())):
                whole[entry.name] = mark
            else:
                entry.unlink()
    if whole != known:
        with replacing(folder / _CHECKED) as file:
            file.write(json.dumps(whole).encode())


def _prepared(given: str | os.PathLike[str]) -> pathlib.Path:
    folder = pathlib.Path(given).expanduser().resolve()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for place in (folder, *folder.parents):
        if _is_exposed(place.stat(), place != folder):
            raise PermissionError(
                f"other users can write to {place}, and its entries would be run as code. Choose "
                f"a folder of your own, or run chmod go-w {place} and empty the cache"
            )
    _remove_faulty_entries(folder)
    return folder


def enable_cache(folder: str | os.PathLike[str] | None = None) -> pathlib.Path | None:
    """Keep compiled code on disk, so that later runs skip compiling. The command line does this.

    It turns on JAX's persistent cache for the whole process, after removing any torn entries. A
    folder that others can write to, or that cannot be written, gives a warning and no cache.

    Args:
        folder: By default `JAX_COMPILATION_CACHE_DIR`, or the user's cache folder for kfjax.

    Returns:
        The folder, which is safe to delete; None if there is no cache.

    Example:
        >>> kf.enable_cache()  # doctest: +SKIP
    """
    given, ready = _default_folder() if folder is None else folder, None
    try:
        if "://" in str(given):
            raise OSError(f"{given} is not a local folder. Set up a remote cache in JAX itself")
        ready = _prepared(given)
    except OSError as error:
        reason = f"{given}: {error.strerror}" if error.errno else error
        warnings.warn(f"Compiled code will not be kept, since {reason}.", RuntimeWarning, 2)
    jax.config.update("jax_compilation_cache_dir", ready and str(ready))
    if ready is not None:
        jax.config.update("jax_enable_compilation_cache", True)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX reads these settings once
    return ready
