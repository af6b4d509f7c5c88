"""Runs a command, and turns its outcome into messages and an exit code."""

import argparse
import errno
import pathlib
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from kfjax._cache import enable_cache
from kfjax._cli import demo
from kfjax._cli.arguments import parser
from kfjax._tables.model_text import parse_model
from kfjax._files.options import READING
from kfjax._files.verbs import fit_file, forecast_file
from kfjax._learning.result import FitResult
from kfjax._model.terms import free_leaves
from kfjax._optional import require
from kfjax._saving.archive import load

OK, FAULT, MISTAKE, SERIES_FAILED, INTERRUPTED = 0, 1, 2, 3, 130
_ARGUMENT = re.compile(rf'\b({"|".join(READING)}|restart)=(?:True|"([^"]*)"|(NUMBER))')


def _with_flags(message: Any) -> str:
    """A message of the library, with its keyword arguments written as flags."""

    def flag(found: re.Match[str]) -> str:
        value = found[2] or found[3] or ""
        value = f'"{value}"' if value in (".", ",") else value
        return f"--{found[1].replace('_', '-')} {value}".strip()

    return _ARGUMENT.sub(flag, str(message)).replace("Raise max_steps or tol", "Raise --max-steps")


def _say(kind: str, message: Any) -> None:
    print(f"kfjax: {kind}: {_with_flags(message)}", file=sys.stderr)


def _saved_models(given: str) -> Any:
    path = pathlib.Path(given)
    path = path / "models.kfjax" if path.is_dir() else path
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. kfjax fit writes it to its --out folder.")
    models = load(path)
    if isinstance(models, FitResult | dict | list | tuple):
        raise ValueError(f"{path} has no ids. Give a file from kfjax fit or kf.tables.fit.")
    return models


def _run(given: argparse.Namespace) -> int:
    require("files", f"kfjax {given.command}")
    jax.config.update("jax_enable_x64", True)
    if given.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        enable_cache()
    names = [*READING, "levels", "plots", "chunk_rows", "restart"]
    options = {name: getattr(given, name) for name in names}
    options["progress"] = False if given.quiet else None
    if given.command == "fit":
        model = parse_model(given.model)
        if not free_leaves(model):
            raise ValueError(
                f"{given.model!r} has nothing to learn. Leave out a value, as in level."
            )
        options |= {"pool": given.pool, "starts": given.starts, "max_steps": given.max_steps}
        summary = fit_file(model, given.file, given.horizon, given.out, **options)
        written = "forecasts.csv, parameters.csv and models.kfjax"
    else:
        models = _saved_models(given.models)
        summary = forecast_file(models, given.file, given.horizon, given.out, **options)
        written = "forecasts.csv"
    if summary.failed or not given.quiet:
        print(_with_flags(summary))
        print(f"Wrote {written} to {given.out}{', with plots' if given.plots else ''}")
    return SERIES_FAILED if summary.failed else OK


def main(arguments: Sequence[str] | None = None) -> int:
    """The entry point of `kfjax` and `python -m kfjax`."""
    given = parser().parse_args(arguments)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # an id may be beyond the terminal's encoding
    try:
        if given.command == "demo":
            demo.main()
            return OK
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("note", message)
            return _run(given)
    except KeyboardInterrupt:
        _say("interrupted", "the same command goes on from any finished chunks.")
        return INTERRUPTED
    except MemoryError as error:
        _say("error", str(error) or "out of memory. Try a smaller --chunk-rows.")
        return FAULT
    except OSError as error:
        _say("error", f"{error.filename or given.out}: {error.strerror}." if error.errno else error)
        return FAULT if error.errno == errno.ENOSPC else MISTAKE
    except (ValueError, ImportError) as error:
        _say("error", error)
        return MISTAKE
