"""What the JAX libraries share: a function of one series, under jit and vmap."""

import time

import jax

# In seconds. They are kept apart from the timed calls, whose data and results stay on the device.
TRANSFERS = {}


def on_device(work, data):
    """The model's terms as a dict, and the data."""
    jax.config.update("jax_enable_x64", work.dtype == "float64")
    terms = {name: x[0] if work.shared else x for name, x in vars(data).items() if name != "y"}
    jax.devices()  # starting the device is no transfer
    began = time.perf_counter()
    placed = jax.block_until_ready(jax.device_put((terms, data.y)))
    TRANSFERS["to_device"] = time.perf_counter() - began
    return placed


def time_return(result):
    """Note how long a result takes to reach the host."""
    began = time.perf_counter()
    jax.device_get(result)
    TRANSFERS["from_device"] = time.perf_counter() - began


def vmapped(one, work, data, answer=lambda result: result):
    """Time `one(terms, y)` over the batch; for a gradient job, with its gradient in every term."""
    terms, y = on_device(work, data)
    if work.is_gradient:
        one, answer = jax.value_and_grad(one), lambda result: result[1]["a"]
    if work.series == 1:
        terms, y = jax.tree.map(lambda x: x[0], (terms, y))
    else:
        one = jax.vmap(one, (None if work.shared else 0, 0))
    compiled = jax.jit(one)
    return lambda: jax.block_until_ready(compiled(terms, y)), answer
