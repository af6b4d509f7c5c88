"""A diffuse start that the first rows cannot resolve in floating point.

The exact diffuse filter solves for q states from the first q values. For slow sinusoids that
is an extrapolation whose variances exceed 1e20, although all the data together determine the
states well. So a first pass finds their estimate d and its information S, and the start becomes
N(d, k S^-1). That leaves every mean as it was, and changes the log-likelihood by a known amount;
covariances and derivatives change by a share 1 / k of what the start contributes.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import lax

from kfjax._algebra import products as la
from kfjax._algebra.factors import decorrelate
from kfjax._algebra.rounding import epsilon
from kfjax._batch import transforms
from kfjax._kernels.noise_states import over_time
from kfjax._kernels.start_information import StartInformation
from kfjax._kernels.system import Plan
from kfjax._model.lowering import Problem


def given_all_data(problem: Problem, plan: Plan, widest: float = math.inf) -> Problem:
    """The problem with a slow start replaced, for results that may use all the data.

    `widest` bounds k. Zero takes the estimate as known.
    """
    if not problem.slow_start:
        return problem
    system = problem.system
    fixed, steps = lax.stop_gradient(system), system.y.shape[1]
    assert fixed.diffuse is not None
    # Noise added to a diffuse state changes nothing, and keeps F positive when R is zero.
    is_diffuse = (fixed.diffuse != 0).any(2)
    noise = over_time(fixed, "process_cov")[:, :2][:, -1]
    noise = jnp.where(is_diffuse[:, :, None] & is_diffuse[:, None], noise, 0)
    past = {name: x[:, :steps] for name, x in fixed.streams().items()}
    first_pass = fixed.replace(**past, cov=fixed.cov + noise)
    found = transforms.run(
        StartInformation(), first_pass, dataclasses.replace(plan, parallel=False)
    )
    information, right, u = (jnp.moveaxis(x, 0, -1) for x in (*found, fixed.diffuse))

    transform, pivots = decorrelate(information)
    definite = (pivots > 0).all(0) & jnp.isfinite(right).all(0)
    pivots = jnp.where(definite[None], pivots, 1)
    root = la.transpose(transform) / jnp.sqrt(pivots)[None]  # of S^-1
    # Rounding errors grow by k times the collinearity, so k balances them against 1 / k.
    error = epsilon(pivots) * (la.diagonal(information) * la.total(root**2, 1)).max(0)
    # Data that leave the states this uncertain keep the exact start.
    usable = definite & (error < epsilon(pivots) ** 0.5)
    widening = jnp.minimum(jnp.where(usable, error, 1) ** -0.5, widest)
    factor = la.matmul(u, root)
    shift, cov = la.matvec(factor, la.vecmat(right, root)), widening[None, None] * la.gram(factor)
    shift, cov = (jnp.moveaxis(x, -1, 0) for x in (shift, cov))
    offset = 0.5 * (len(pivots) * jnp.log1p(widening) - jnp.log(pivots).sum(0))
    chosen = usable[:, None, None]
    started = system.replace(
        mean=system.mean + jnp.where(usable[:, None], shift, 0),
        cov=system.cov + jnp.where(chosen, noise + cov, 0),
        diffuse=jnp.where(chosen, 0, fixed.diffuse),
    )
    return dataclasses.replace(problem, system=started, offset=jnp.where(usable, offset, 0))
