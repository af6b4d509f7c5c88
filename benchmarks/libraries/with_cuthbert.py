"""cuthbert's square-root filter under jit and vmap, scanning in sequence as suits a CPU."""

import cuthbert
import jax.numpy as jnp
from cuthbert.gaussian import kalman

from benchmarks.libraries.jax_tasks import vmapped


def run_filter(terms, y, factors=None):
    """The filter's states, and the dynamics that its smoother needs."""
    n, m = len(terms["a"]), y.shape[-1]
    factors = factors or {name: jnp.linalg.cholesky(terms[name]) for name in ("q", "r", "cov")}

    def dynamics(t):
        # Its prior is one step before the data, so the first step stands still.
        a, q = jnp.where(t == 0, jnp.eye(n), terms["a"]), jnp.where(t == 0, 0, factors["q"])
        return a, jnp.zeros(n), q

    def observation(t):
        return terms["c"], jnp.zeros(m), factors["r"], y[t]

    steps = kalman.build_filter(terms["mean"], factors["cov"], dynamics, observation)
    return cuthbert.filter(steps, jnp.arange(len(y)), steps.init_prepare()), dynamics


def prepare(work, data):
    if work.task in ("em", "fit", "filtered_loss", "smoothed_loss"):
        return None
    if work.task != "smoother":
        return vmapped(
            lambda terms, y: run_filter(terms, y)[0].log_normalizing_constant[-1], work, data
        )

    def smooth(terms, y):
        states, dynamics = run_filter(terms, y)
        smoothed = cuthbert.smoother(kalman.build_smoother(dynamics), states)
        return smoothed.mean, smoothed.chol_cov

    return vmapped(smooth, work, data, lambda result: result[0][:, 1])
