"""A step's outputs as the update takes them: with independent noises, and zeros in the gaps.

For y = C x + D u + d + v with a full covariance R of v, a triangular T makes T R T' diagonal. The
update then takes T y and T C (Durbin and Koopman 2012, section 6.4.3).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._algebra import products as la
from kfjax._algebra.factors import decorrelate
from kfjax._algebra.products import Matrix, Vector
from kfjax._algebra.rounding import long_cancellation
from kfjax._algebra.target import is_for_gpu
from kfjax._kernels.diffuse.exact_start import DiffuseUpdate
from kfjax._kernels.system import System

Stacked = Float[Array, "..."]  # for one output, or with a leading axis over the outputs


class Outputs(NamedTuple):
    """One step's outputs, with independent noises: value_i = row_i' x + N(0, noise_i)."""

    row: Stacked
    noise: Stacked
    value: Stacked  # zero where missing
    observed: Bool[Array, "..."]
    magnitude: Stacked  # of the terms that were summed into `value`
    # A variance up to this is rounding error. None says that every output has noise.
    floor: Stacked | None = None
    diffuse: DiffuseUpdate | None = None


class OutputReader:
    """Reads each step's `Outputs`. A constant R is factorised once, for the rows with no gap."""

    def __init__(self, system: System):
        self._lanes, self._complete = system.cov_lanes, None
        if not system.diagonal and system.is_constant("observation_cov") and not is_for_gpu():
            self._complete = self._decorrelate(system.observation_cov)

    def __call__(self, now: System) -> tuple[Outputs, Matrix | None]:
        """The step's outputs, and T if R is not diagonal."""
        observed = now.observed()
        # The NaN goes before any arithmetic, or it would reach the gradients.
        value = jnp.where(observed, now.y, 0)
        magnitude = jnp.abs(value)
        if (offset := now.output_offset()) is not None:
            value = jnp.where(observed, value - offset, 0)
            magnitude = magnitude + jnp.abs(offset)
        if now.diagonal:
            return Outputs(now.observation, now.observation_cov, value, observed, magnitude), None

        transform, noise = self._decorrelation(now.observation_cov, observed)
        rows = la.matmul(transform, now.observation)
        # A duplicated output cancels to a row of rounding errors.
        terms = la.matmul(jnp.abs(transform), jnp.abs(now.observation))
        residue = (noise == 0)[:, None] & (jnp.abs(rows) <= long_cancellation(rows) * terms)
        rows, magnitude = jnp.where(residue, 0, rows), la.matvec(jnp.abs(transform), magnitude)
        return Outputs(rows, noise, la.matvec(transform, value), observed, magnitude), transform

    def _decorrelate(self, cov: Matrix) -> tuple[Matrix, Vector]:
        transform, noise = decorrelate(cov)
        return la.broadcast_lanes(transform, self._lanes), la.broadcast_lanes(noise, self._lanes)

    def _decorrelation(self, cov: Matrix, observed: Array) -> tuple[Matrix, Vector]:
        def for_these_gaps() -> tuple[Matrix, Vector]:
            return self._decorrelate(jnp.where(observed[:, None] & observed[None], cov, 0))

        if self._complete is None:
            return for_these_gaps()
        return lax.cond(observed.all(), lambda: self._complete, for_these_gaps)
