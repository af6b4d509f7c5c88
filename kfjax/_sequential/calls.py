"""What the sequential verbs share in checking a call and wrapping its result."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Problem
from kfjax._model.shapes import Layout
from kfjax._model.terms import as_array
from kfjax._verbs.inference import FilterResult
from kfjax._verbs.job import Job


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


def unflattened(results: Any, layout: Layout) -> Any:
    """Batch-first results, with the batch in the caller's shape."""
    return jax.tree.map(
        lambda x: jnp.broadcast_to(x, (layout.size, *x.shape[1:])).reshape(
            layout.batch + x.shape[1:]
        ),
        results,
    )


def filter_size(layout: Layout) -> int:
    """How many numbers a `FilterResult` holds for one series."""
    n, m = layout.states, layout.outputs
    return layout.length * (2 * n * (n + 1) + m * (m + 1))


def prediction_errors(y: Array, predicted: Array) -> Array:
    """y less its prediction; NaN at gaps, with finite derivatives."""
    gaps = jnp.isnan(y)
    return jnp.where(gaps, y, jnp.where(gaps, 0, y) - predicted)


def filter_result(problem: Problem, found: dict[str, Any]) -> FilterResult:
    """Wrap batch-first results that are named as the `Filter` kernel names them."""
    value, outputs = problem.voided(found["log_likelihood"]), found["outputs"]
    return FilterResult(
        predicted=Gaussian(*found["predicted"]),
        filtered=Gaussian(*found["filtered"]),
        innovation=Gaussian(prediction_errors(problem.system.y, outputs.mean), outputs.cov),
        log_likelihood=value,
        status=problem.status(value, found["unidentified"], found["filtered"].cov[:, -1]),
    )
