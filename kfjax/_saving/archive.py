"""`save` and `load`: a ZIP archive of a JSON manifest and NumPy arrays."""

import io
import json
import math
import os
import pathlib
import zipfile
import zlib
from typing import Any

import numpy as np

from kfjax._saving.atomic import replacing
from kfjax._saving.encoding import UnsupportedError, decode, encode

FORMAT, VERSION = "kfjax", 1
_MANIFEST = "manifest.json"
_MOST_GROWTH, _LEAST_LIMIT = 20, 2**26
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, TypeError)


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a model or a fit to a file, which is replaced whole or not at all.

    Args:
        path: The file, by convention ending in ".kfjax".
        value: A model, a component, a `FitResult` or `TableFit`, an array, or a dict, list or
            tuple of those and JSON values. Any of them may be a batch.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "start.kfjax")
        ...     kf.save(path, kf.Gaussian(1.0, 4.0))
        ...     float(kf.load(path).cov)
        4.0
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Write kf.save(path, value); the path was a {type(path).__name__}.")
    arrays: list[np.ndarray] = []
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        manifest = {"format": FORMAT, "version": VERSION, "value": encode(value, arrays)}
        # Equal values give equal bytes, since a bare ZipInfo has a fixed date.
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, allow_nan=False))
        for index, array in enumerate(arrays):
            entry = zipfile.ZipInfo(f"arrays/{index}.npy")
            with archive.open(entry, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str], *, max_bytes: int | None = None) -> Any:
    """Read what `save` wrote. No code from the file is run.

    Args:
        max_bytes: The most that the contents may take. `save` does not compress, so by default
            it is twenty times the file's size, and at least 64 MB.

    Raises:
        ValueError: If the file is damaged, comes from a newer release, is too large, or holds
            float64 numbers that would be rounded because JAX's float64 is off.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "ids.kfjax")
        ...     kf.save(path, {"ids": ["007", "008"]})
        ...     kf.load(path)
        {'ids': ['007', '008']}
    """
    if pathlib.Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the file, such as its models.kfjax.")
    with pathlib.Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                limit = max(_MOST_GROWTH * os.fstat(file.fileno()).st_size, _LEAST_LIMIT)
                return _read(archive, limit if max_bytes is None else max_bytes)
        except UnsupportedError as error:
            raise ValueError(f"Cannot load {path}: {error}") from None
        except (ValueError, *_DAMAGE) as error:
            raise ValueError(
                f"{path} is damaged, or was not written by kf.save ({error}). Restore it from "
                "a copy, or save it again."
            ) from error


def _read(archive: zipfile.ZipFile, limit: int) -> Any:
    left = limit

    def read(name: str) -> bytes:
        # Each use counts, since a manifest may name one array many times.
        nonlocal left
        if (left := left - archive.getinfo(name).file_size) < 0:
            raise UnsupportedError(
                f"it is damaged, or would take over {limit:,} bytes. If you trust it, pass "
                "max_bytes=."
            )
        with archive.open(name) as member:
            return member.read(archive.getinfo(name).file_size + 1)

    def read_array(index: int) -> np.ndarray:
        # Reading a member whole checks its CRC before anything is parsed.
        content = io.BytesIO(read(f"arrays/{index}.npy"))
        is_short = np.lib.format.read_magic(content) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(content)
        if math.prod(shape) * max(dtype.itemsize, 1) > content.getbuffer().nbytes:
            raise ValueError("an array is shorter than its header says")
        content.seek(0)
        return np.load(content, allow_pickle=False)

    manifest = json.loads(read(_MANIFEST))
    if manifest["format"] != FORMAT or manifest["version"] < 1:
        raise ValueError("unknown format")
    if manifest["version"] > VERSION:
        raise UnsupportedError(
            f"its format is version {manifest['version']}, newer than the version {VERSION} that "
            "this release reads. Upgrade kfjax."
        )
    return decode(manifest["value"], read_array)
