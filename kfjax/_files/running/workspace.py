"""The folder in which a run keeps its finished chunks, and the record of what they are for."""

import contextlib
import hashlib
import importlib.metadata
import json
import pathlib
import re
import shutil
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import filelock
import jax
import jax.numpy as jnp
import numpy as np

from kfjax._model.terms import at_start
from kfjax._saving.atomic import replacing
from kfjax._tables.result import TableFit, TableModel

FOLDER = "unfinished"
_RECORD = "run.json"


def _without_addresses(value: Any) -> str:
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def _traced(method: Any, model: TableModel) -> list[Any]:
    """What an optimiser and a prior compute, since functions cannot be compared."""
    method, programs = getattr(method, "finish", None) or method, []
    if (optimizer := getattr(method, "optimizer", None)) is not None:
        x, total = {"x": jnp.ones(1)}, lambda x: x["x"].sum()
        extras = {"value": 1.0, "grad": x, "value_fn": total}
        extras = extras if type(optimizer).__name__.endswith("ExtraArgs") else {}
        programs.append(
            jax.make_jaxpr(lambda g: optimizer.update(g, optimizer.init(x), x, **extras))(x)
        )
    if (log_prior := getattr(method, "log_prior", None)) is not None:
        programs.append(jax.make_jaxpr(log_prior)(at_start(model)))
    return [(str(p), [jnp.asarray(c).tolist() for c in p.consts]) for p in programs]


def _digest(model: TableModel) -> str:
    tree: Any = model
    if isinstance(model, TableFit):
        plain = repr((model.ids, model.freq, model._design))
        tree = model.result, model._variants, model._weights, model._patterns, plain
    leaves, structure = jax.tree.flatten(tree)
    digest = hashlib.sha256(_without_addresses(structure).encode())
    for leaf in leaves:
        digest.update(
            np.asarray(leaf).tobytes() if eqx.is_array(leaf) else _without_addresses(leaf).encode()
        )
    return digest.hexdigest()


def identity(
    paths: list[pathlib.Path], model: TableModel, settings: dict[str, Any]
) -> dict[str, str]:
    """Digests of all that a chunk's results depend on. A key is how a message names a change."""
    data = ""
    for path in paths:
        with path.open("rb") as file:
            data += hashlib.file_digest(file, "sha256").hexdigest()
    x64 = jax.dtypes.canonicalize_dtype(float)
    stated = _without_addresses(
        (sorted(settings.items()), _traced(settings.get("method"), model), x64)
    )
    try:
        version = importlib.metadata.version("kfjax")
    except importlib.metadata.PackageNotFoundError:
        version = "source"
    return {
        "other data": data,
        "another model": _digest(model),
        "other options": hashlib.sha256(stated.encode()).hexdigest(),
        "another version of kfjax": version,
    }


def _has_results(folder: pathlib.Path) -> bool:
    return any(folder.glob("*.kfjax"))


def _check_same_run(folder: pathlib.Path, wanted: dict[str, str]) -> None:
    try:
        found = json.loads((folder / _RECORD).read_bytes())
        changes = [name for name, value in wanted.items() if found[name] != value]
    except (ValueError, KeyError, TypeError):
        changes = ["a damaged record"]
    if changes:
        raise ValueError(
            f"{folder.parent} holds an unfinished run with {' and '.join(changes)}, so it cannot "
            "be resumed. Repeat that run, choose another folder, or discard it with restart=True."
        )


@contextlib.contextmanager
def workspace(out: pathlib.Path, wanted: dict[str, str], restart: bool) -> Iterator[pathlib.Path]:
    """The work folder. It outlasts a run only if that is cut short with chunks finished."""
    out.mkdir(parents=True, exist_ok=True)
    folder = out / FOLDER
    try:
        lock = filelock.FileLock(out / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"Another run is writing to {out}. Wait, or use another folder.") from None
    with lock:
        if not (folder / _RECORD).exists() and any(folder.glob("[!.]*")):
            raise ValueError(f"{folder} was not made by kfjax. Move it, or choose another folder.")
        if _has_results(folder) and not restart:
            _check_same_run(folder, wanted)
        else:
            _remove(folder)
            folder.mkdir()
            with replacing(folder / _RECORD) as file:
                file.write(json.dumps(wanted).encode())
        try:
            yield folder
        except BaseException:
            for rows in folder.glob("*.rows"):
                rows.unlink()
            if not _has_results(folder):
                _remove(folder)
            raise
        _remove(folder)


def _remove(folder: pathlib.Path) -> None:
    """Results first and the record last, so that a kill half way leaves a usable folder."""
    for path in [*folder.glob("*.kfjax"), *folder.glob("*.csv"), *folder.glob("*.rows")]:
        path.unlink()
    if folder.exists():
        shutil.rmtree(folder)
