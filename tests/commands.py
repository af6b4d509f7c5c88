"""Runs the command line in this process, where it shares the other tests' programs."""

import jax
from jax.experimental.compilation_cache import compilation_cache

from kfjax._cli.main import main


def run(*arguments):
    """The exit code. A command sets JAX's cache for the whole process, so that is undone."""
    was_enabled = jax.config.values["jax_enable_compilation_cache"]
    try:
        return main([*arguments, "--no-cache"])
    except SystemExit as stop:
        return stop.code
    finally:
        jax.config.update("jax_enable_compilation_cache", was_enabled)
        compilation_cache.reset_cache()
