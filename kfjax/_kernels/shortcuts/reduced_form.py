"""The likelihood of a sum of ARIMA processes and a regression, from its differences.

A polynomial d in the lag L removes the diffuse start. With the data y and the regressors X, it
leaves z = d(L) (y - X coefficients) - mean: a sum of stationary ARMA processes, whose likelihood
`chandrasekhar` gives. The diffuse likelihood is that plus a constant (Harvey 1989, sections 2.5
and 3.4).
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.polynomials import (
    Polynomial,
    autoregression_covariances,
    filtered_covariances,
    shifted,
)
from kfjax._algebra.products import Lanes, Matrix, Vector
from kfjax._algebra.rounding import epsilon
from kfjax._kernels.kernel import Answer, DirectKernel, Outcome
from kfjax._kernels.shortcuts.chandrasekhar import Recursion, Start
from kfjax._kernels.shortcuts.gls import lengths, regress
from kfjax._kernels.system import Plan, System
from kfjax._programs.namespace import namespace

Arrays = dict[str, Array]
LARGEST_ERROR = 1e-6  # of rounding, in a log-likelihood; beyond it the general kernel takes over
_SIZE_FOR_TILES = 8


class Shock(NamedTuple):
    """A term of z: ar(L) term = fixed(L) ma(L) white noise.

    Shock i has the arrays "variance i" and, where they have more than lag zero, "ar i" and "ma i".
    """

    fixed: tuple[float, ...]
    ar_lags: tuple[int, ...] = (0,)
    ma_lags: tuple[int, ...] = (0,)


class Fitted(NamedTuple):
    """What the kernel gives."""

    gradients: Arrays
    coefficients: Vector | None
    scale: Lanes  # what the variances were multiplied by
    rounding_error: Lanes  # of the log-likelihood


@dataclasses.dataclass(frozen=True)
class ReducedForm:
    """All that is static about such a model."""

    differences: tuple[float, ...]
    shocks: tuple[Shock, ...]
    constants: tuple[float, ...]  # columns of z's mean, whose coefficients follow those of X
    log_determinant: float  # of the map from the diffuse states to the first outputs

    @property
    def diffuse(self) -> int:
        """The number of diffuse states."""
        return len(self.differences) - 1

    @property
    def states(self) -> int:
        """The number of states of z."""
        ar = sum(shock.ar_lags[-1] for shock in self.shocks)
        ma = max(len(x.fixed) + x.ma_lags[-1] - x.ar_lags[-1] for x in self.shocks)
        return ar + max(ma, 0)


def _polynomial(arrays: Arrays, name: str, lags: tuple[int, ...]) -> Polynomial | None:
    return Polynomial(lags, arrays[name]) if len(lags) > 1 else None


def _covariances(shock: Shock, i: int, arrays: Arrays, count: int) -> tuple[Vector, Lanes]:
    """The first autocovariances of one term, and the size of what was summed into them."""
    variance = arrays[f"variance {i}"]
    variance = jnp.where(variance >= 0, variance, jnp.nan)
    ar, ma = (_polynomial(arrays, f"{x} {i}", getattr(shock, f"{x}_lags")) for x in ("ar", "ma"))
    fixed, extra = Polynomial.constant(shock.fixed, variance), shock.ma_lags[-1]
    own = np.correlate(shock.fixed, shock.fixed, "full")[fixed.degree :]
    if ar is None:
        found = jnp.asarray(np.pad(own, (0, count + extra - len(own)))[:, None], variance.dtype)
        size = found[0]
    else:
        found = autoregression_covariances(ar, count + extra + fixed.degree)
        size, found = float(own[0]) * found[0], filtered_covariances(fixed, found)
    if ma is not None:
        size, found = size * la.total(ma.coefficients**2), filtered_covariances(ma, found)
    return variance[None] * found, variance * size


def _start(form: ReducedForm, arrays: Arrays) -> tuple[Start, Lanes]:
    n = form.states
    terms = [_covariances(shock, i, arrays, n) for i, shock in enumerate(form.shocks)]
    g, size = jax.tree.map(lambda *x: sum(x[1:], x[0]), *terms)
    whole = None
    for i, shock in enumerate(form.shocks):
        if (ar := _polynomial(arrays, f"ar {i}", shock.ar_lags)) is not None:
            g = ar.times(g, n)
            whole = ar.times(jnp.ones_like(g[:1]) if whole is None else whole, n + 1)
    if whole is None:
        return Start(g, shifted(g), None), size
    return Start(g, shifted(g) - whole[1:] * g[:1], -whole[1:]), size


def _less(z: Matrix, columns: Matrix, coefficients: Vector) -> Matrix:
    """z less its mean. A mean that overflows must not pass for a gap."""
    rest = z - la.matvec(columns, coefficients)[:, None]
    return jnp.where(jnp.isnan(rest) & ~jnp.isnan(z), jnp.inf, rest)


def has_inner_gaps(y: Array | np.ndarray) -> Array:
    """Which series of a batch-first y have a gap between observations, which the form cannot."""
    seen = ~namespace(y).isnan(y[..., 0])
    return (seen[:, 1:] & ~seen[:, :-1]).sum(1) + seen[:, 0].astype(int) > 1


def as_system(form: ReducedForm, arrays: Arrays, y: Array) -> System:
    """Batch-first arrays for the kernel, which has no use for the usual terms."""
    blank = jnp.zeros((1, 1), y.dtype)
    # The mean's size sets a tile's width. A step takes only vectors, so tiles are never narrow.
    mean = jnp.zeros((1, min(form.states, _SIZE_FOR_TILES)), y.dtype)
    # Nothing is `varying`, so a tile gets its series whole.
    return System(
        blank,
        blank,
        blank,
        blank,
        mean,
        blank,
        y,
        extras=arrays,
        varying=frozenset(),
        diagonal=True,
    )


@dataclasses.dataclass(frozen=True)
class ReducedScore(DirectKernel):
    """The log-likelihood and its gradient, of series that have gaps only at their ends.

    The extras are the shocks' arrays, "coefficients", "regressors" (T, k), and "solves". Where
    that is not zero, closed forms first replace the `solved` coefficients, by generalised least
    squares, and with `solves_scale` the variance of a sole shock, which must be given as one.
    """

    form: ReducedForm
    solved: tuple[int, ...]
    solves_scale: bool
    data_epsilon: float
    # Autocovariances hold a small variance in their last digits.
    needs_float64 = True

    def stored(self, system: System) -> int:
        columns = system.extras["coefficients"].shape[1] if self.solved else 0
        return system.y.shape[1] * (2 * self.form.states + 3 * columns + 4)

    def _columns(self, system: System, seen: Array) -> tuple[Matrix, Vector]:
        """The columns of z's mean, (T, k, lanes), and the size of the terms in each."""
        differences = Polynomial.constant(self.form.differences, system.y)
        ones = jnp.ones((len(seen), 1, 1), system.y.dtype)
        columns = [constant * ones for constant in self.form.constants]
        sizes = [jnp.abs(column) for column in columns]
        if (x := system.extras.get("regressors")) is not None:
            columns.insert(0, differences.applied(x))
            # Rounding errors add in quadrature.
            squared = differences._replace(coefficients=differences.coefficients**2)
            sizes.insert(0, jnp.sqrt(squared.applied(x**2)))
        found, size = (jnp.where(seen[:, None], la.join(x, 1), 0) for x in (columns, sizes))
        return found, lengths(la.transpose(size))

    def _best_change(self, passes: Recursion, columns: Matrix, sizes: Vector, z: Matrix) -> Vector:
        """Generalised least squares, for the `solved` coefficients."""
        chosen = la.join([*(columns[:, j : j + 1] for j in self.solved), z], 1)
        errors = la.transpose(passes.standardized(chosen))
        before = lengths(la.transpose(chosen[:, :-1]))
        shrink = lengths(errors[:-1]) / jnp.where(before > 0, before, 1)
        sizes = jnp.stack([sizes[j] for j in self.solved]) * shrink
        change = regress(errors, sizes, self.data_epsilon)[0]
        rows = dict(zip(self.solved, change, strict=True))
        return jnp.concatenate([rows.get(j, 0 * change[0]) for j in range(columns.shape[1])])

    def __call__(self, system: System, plan: Plan) -> Answer:
        form, lanes, extras = self.form, system.lanes, system.extras
        z = Polynomial.constant(form.differences, system.y).applied(system.y)
        z, solves = la.broadcast_lanes(z, lanes), extras["solves"] != 0
        others = ("solves", "regressors", "coefficients")
        arrays = {k: la.broadcast_lanes(x, lanes) for k, x in extras.items() if k not in others}
        start, pull, size = jax.vjp(lambda x: _start(form, x), arrays, has_aux=True)
        passes = Recursion(start, z, system, plan)

        if (coefficients := extras.get("coefficients")) is not None:
            columns, sizes = self._columns(system, ~jnp.isnan(z[:, 0]))
            if self.solved:
                change = self._best_change(passes, columns, sizes, _less(z, columns, coefficients))
                coefficients = coefficients + jnp.where(solves[None], change, 0)
            z = _less(z, columns, coefficients)

        done = passes.forward(z)
        count, scale = done.observed, jnp.ones_like(done.observed)
        if self.solves_scale:
            # The floor keeps a perfect fit finite, at a variance below the data's rounding.
            y = jnp.where(jnp.isnan(system.y[:, 0]), 0, system.y[:, 0])
            level = la.total(y**2) / len(y)
            floor = jnp.where(level > 0, level, 1) * (self.data_epsilon / 1e3) ** 2
            scale = jnp.where(solves, jnp.maximum(done.squares / count, floor), 1)
        constant = 0.5 * (count + form.diffuse) * math.log(2 * math.pi) + form.log_determinant
        value = done.log_variances + count * jnp.log(scale) + done.squares / scale

        of_start, of_z = passes.backward(z, done, 1 / scale)
        gradients = jax.tree.map(jnp.negative, pull(of_start)[0])
        slope = jnp.abs(of_start.a + jnp.pad(of_start.b[:-1], ((1, 0), (0, 0))))
        rounding_error = epsilon(z) * size * la.total(slope)
        if coefficients is not None:
            gradients["coefficients"] = la.vecmat(of_z, columns)
        return Fitted(gradients, coefficients, scale, rounding_error), Outcome(
            -0.5 * value - constant
        )
