"""Runs a command, and turns its outcome into messages and an exit code."""

import argparse
import errno
import pathlib
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from kfjax._auto.text import Auto
from kfjax._cache import enable_cache
from kfjax._cli import demo
from kfjax._cli.arguments import parser
from kfjax._files.reading.options import READING
from kfjax._files.verbs import backtest_file, fit_file, forecast_file
from kfjax._learning.result import FitResult
from kfjax._model.terms import free_leaves
from kfjax._optional import require
from kfjax._programs.progress import ProgressLines, is_watched
from kfjax._saving.archive import load
from kfjax._tables.model_text import parse_model

OK, FAULT, MISTAKE, SERIES_FAILED, INTERRUPTED = 0, 1, 2, 3, 130
_PASSED_ON = (
    *READING,
    *("levels", "plots", "future", "chunk_rows", "restart", "windows", "stride"),
    *("transform", "holidays", "dated", "exposure", "pool", "starts", "max_steps"),
)
_ARGUMENT = re.compile(rf'\b({"|".join(_PASSED_ON)})=(?:True|"([^"]*)"|(NUMBER))')


def _with_flags(message: Any) -> str:
    """A message of the library, with its keyword arguments written as flags."""

    def flag(found: re.Match[str]) -> str:
        value = found[2] or found[3] or ""
        value = f'"{value}"' if value in (".", ",") else value and shlex.quote(value)
        return (
            f"--{found[1].replace('_', '-')}{'=' if value.startswith('-') else ' '}{value}".strip()
        )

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
    options = {name: value for name, value in vars(given).items() if name in _PASSED_ON}
    progress = None if is_watched() else ProgressLines(given.command)
    options["progress"] = False if given.quiet else progress
    job = (given.file, given.horizon, given.out)
    if given.command == "forecast":
        summary = forecast_file(_saved_models(given.models), *job, **options)
        written = "forecasts.csv"
    elif given.command == "backtest":
        summary = backtest_file(given.model, *job, refit=not given.no_refit, **options)
        written = "backtest.csv and scores.csv"
    elif (
        Auto.parse(given.model)
        or given.regressors
        or given.holidays
        or free_leaves(parse_model(given.model))
    ):
        summary = fit_file(given.model, *job, **options)
        has_shocks = Auto.parse(given.model) and (pathlib.Path(given.out) / "shocks.csv").exists()
        written = (
            f"forecasts.csv, parameters.csv{', shocks.csv' * bool(has_shocks)} and models.kfjax"
        )
    else:
        raise ValueError(f"{given.model!r} has nothing to learn. Leave out a value, as in level.")
    if summary.failed or not given.quiet:
        print(_with_flags(summary))
        print(f"Wrote {written} to {given.out}{', with plots' if options.get('plots') else ''}")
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
