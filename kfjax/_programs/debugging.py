"""JAX's debugging switches, which are meant for the user's code and not for the kernels.

Run an operation at a time, a kernel would take minutes; and it holds NaN and infinity on purpose,
for gaps, diffuse states and a search's failed trials.
"""

import contextlib
from collections.abc import Iterator

import jax

_SWITCHES = (jax.disable_jit, jax.debug_nans, jax.debug_infs)


@contextlib.contextmanager
def _switched_off(switches: tuple) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for switch in switches:
            stack.enter_context(switch(False))
        yield


def without_debugging() -> contextlib.AbstractContextManager:
    """Within this, `jax.jit` compiles, and does not check its results."""
    is_on = jax.config.jax_disable_jit or jax.debug_nans.value or jax.debug_infs.value  # type: ignore[attr-defined]
    return _switched_off(_SWITCHES) if is_on else contextlib.nullcontext()
