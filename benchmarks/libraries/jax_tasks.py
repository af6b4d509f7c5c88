"""What the JAX libraries share: a function of one series, under jit and vmap."""

import jax


def on_device(work, data):
    """The model's terms as a dict, and the data."""
    jax.config.update("jax_enable_x64", work.dtype == "float64")
    terms = {name: x[0] if work.shared else x for name, x in vars(data).items() if name != "y"}
    return jax.device_put((terms, data.y))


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
