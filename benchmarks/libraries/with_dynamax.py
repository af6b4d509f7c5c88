"""dynamax under jit and vmap. It has no missing data and no diffuse start."""

import jax
import jax.numpy as jnp
from dynamax.linear_gaussian_ssm import LinearGaussianSSM, lgssm_filter, lgssm_smoother
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

from benchmarks.libraries.jax_tasks import vmapped


def params(terms, diagonal=False):
    r = jnp.diagonal(terms["r"]) if diagonal else terms["r"]
    return make_lgssm_params(terms["mean"], terms["cov"], terms["a"], terms["q"], terms["c"], r)


def prepare(work, data):
    if work.gaps or work.task == "fit":
        return None
    if work.task == "smoother":
        return vmapped(
            lambda terms, y: lgssm_smoother(params(terms), y),
            work,
            data,
            lambda result: result.smoothed_means[:, 0],
        )
    if work.task == "filtered_loss":
        return vmapped(
            lambda terms, y: (lgssm_filter(params(terms), y).filtered_means ** 2).sum(), work, data
        )
    if work.task == "smoothed_loss":
        return vmapped(
            lambda terms, y: (lgssm_smoother(params(terms), y).smoothed_means ** 2).sum(),
            work,
            data,
        )
    if work.task == "em":
        model = LinearGaussianSSM(
            work.states, work.outputs, has_dynamics_bias=False, has_emissions_bias=False
        )
        _, properties = model.initialize()

        def em_step(terms, y):
            statistics, _ = model.e_step(params(terms), y)
            statistics = jax.tree.map(lambda x: jnp.asarray(x)[None], statistics)
            return model.m_step(params(terms), properties, statistics, None)[0]

        return vmapped(em_step, work, data, lambda result: result.dynamics.weights)
    return vmapped(
        lambda terms, y: lgssm_filter(params(terms, work.diagonal), y).marginal_loglik, work, data
    )
