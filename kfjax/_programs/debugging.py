"""JAX's debugging switches, which are meant for the user's code and not for the kernels.

Run an operation at a time, a kernel would take minutes; and it holds NaN and infinity on purpose,
for gaps, diffuse states and a search's failed trials.
"""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def without_debugging() -> Iterator[None]:
    """Within this, `jax.jit` compiles, and does not check its results."""
    if jax.config.jax_disable_jit or jax.debug_nans.value or jax.debug_infs.value:  # type: ignore[attr-defined]
        with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
            yield
    else:  # entering the three would slow every small call
        yield
