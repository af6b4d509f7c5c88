"""kfjax on one series, under the caller's own jit(vmap(...))."""

from benchmarks.libraries import jax_tasks, with_kfjax


def prepare(work, data):
    if not work.vmapped:
        return None
    return jax_tasks.vmapped(
        lambda terms, y: with_kfjax.call(work, with_kfjax.model(work, terms), y),
        work,
        data,
        with_kfjax.ANSWERS[work.task],
    )
