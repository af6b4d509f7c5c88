"""What the code being traced is compiled for, which decides how products and loops are spelled.

It is part of the key under which JAX keeps traces, so no target is handed another's code.
"""

import enum

import jax


class Target(enum.Enum):
    """The results are the same for each, but for rounding."""

    ANY = enum.auto()
    # One native loop nest on a CPU, which cannot call a library. See `_batch/native.py`.
    ONE_FUNCTION = enum.auto()
    # Each operation is a launch, so short loops are unrolled and branches are avoided.
    GPU = enum.auto()


# Set it with `with target(Target.GPU):`.
target = jax.make_user_context(Target.ANY)


def is_for_gpu() -> bool:
    """Whether the target is a GPU."""
    return target.value is Target.GPU


def may_call_library() -> bool:
    """Whether the target allows a call to a library, such as one for matrix products."""
    return target.value is not Target.ONE_FUNCTION
