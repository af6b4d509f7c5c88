"""What the sequential verbs share in checking a call."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._model.terms import as_array
from kfjax._verbs.call import Job


def concrete(value: Any) -> np.ndarray | None:
    """The value on the host, or None if it is being traced."""
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


@contextlib.contextmanager
def renamed(**names: str) -> Iterator[None]:
    """Let errors about a stand-in model name the arguments that the caller wrote."""
    try:
        yield
    except (TypeError, ValueError) as error:
        message = str(error)
        for old, new in names.items():
            message = re.sub(rf"\b{old.replace('__', '[.]')}\b", new, message)
        if message == str(error):
            raise
        raise (TypeError if isinstance(error, TypeError) else ValueError)(message) from None


def as_forgetting(value: Any) -> Array:
    """A forgetting factor, or a batch of them. A traced one out of range becomes NaN."""
    factor = as_array(value, "forgetting")
    known = concrete(value if isinstance(value, int | float) else factor)
    if known is None:
        return jnp.where((factor > 0) & (factor <= 1), factor, jnp.nan)
    if not np.all((known > 0) & (known <= 1)):
        raise ValueError(
            f"forgetting must be above 0 and at most 1, such as 0.99 to remember about 100 "
            f"steps; got {value}."
        )
    return factor


def with_batch(job: Job, **batches: tuple[int, ...]) -> Job:
    """The job, its batch widened by the leading axes of further arguments."""
    try:
        batch = np.broadcast_shapes(job.layout.batch, *batches.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in batches.items())
        raise ValueError(
            f"The batch axes do not broadcast: the model and data {job.layout.batch}, {listed}."
        ) from None
    return job._replace(layout=dataclasses.replace(job.layout, batch=batch))
