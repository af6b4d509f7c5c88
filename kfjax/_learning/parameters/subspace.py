"""A start for a linear dynamical system, by subspace identification on all the trials at once.

The terms are those of `System`. Stack a few past rows of outputs and inputs as p, and a few future
outputs as f. The state is all that p tells of f, so the regression of f on p has the rank n, and
its leading singular vectors give the state as K p. Regressions on that give the terms. All of this
needs only the covariance of a window of rows, in which a gap counts as more noise.

Source: Van Overschee and De Moor (1996), Subspace identification for linear systems.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._algebra.rounding import epsilon
from kfjax._learning.matrices import product, sandwich, solve, symmetric

_MOST_WINDOWS = 20_000
_SQUARINGS, _LARGEST_ROOT = 12, 0.995
_FAINT_ROOT = 0.03  # of A; along a smaller one, B cannot be told from D
_LEAST_SHOCK = 0.02  # of the largest; with few outputs, the shocks found have too low a rank
# For the optimiser a covariance's scale is this many times its diagonal. All its coordinates then
# have about the same curvature.
_COV_SCALE = 4


def _bridged(y: Float[Array, "series steps m"]) -> Array:
    """With the last value held over its gaps, for an output that is seldom seen twice running.

    Zeros there would say that it does not persist, as when it is read at every other step.
    """
    seen, t = jnp.isfinite(y), lax.broadcasted_iota(jnp.int32, y.shape, 1)
    last = lax.cummax(jnp.where(seen, t, 0), 1)
    count, twice, rows = (
        x.sum((0, 1)).astype(y.dtype) for x in (seen, seen[:, 1:] & seen[:, :-1], t <= last[:, -1:])
    )
    is_regular = twice < count * (count / rows) / 4
    return jnp.where(
        is_regular[None, None] & (t <= last[:, -1:]), jnp.take_along_axis(y, last, 1), y
    )


def _stable(a: Float[Array, "n n"]) -> Array:
    """A, shrunk if need be until its roots are inside the circle."""

    def squared(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_size = product(carry[0], carry[0]), 2 * carry[1]
        size = jnp.abs(power).sum() + jnp.finfo(a.dtype).tiny
        return power / size, log_size + jnp.log(size)

    log_size = lax.fori_loop(0, _SQUARINGS, squared, (a, 0 * a[0, 0]))[1]
    return a * jnp.minimum(_LARGEST_ROOT * jnp.exp(-log_size / 2**_SQUARINGS), 1)


class _Windows:
    """The moments of the `columns`, whose first m are outputs, and of their runs of some `rows`."""

    def __init__(self, columns: Float[Array, "series steps width"], m: int, rows: int):
        columns = jnp.pad(
            columns, ((0, 0), (0, max(rows - columns.shape[1], 0)), (0, 0)), constant_values=jnp.nan
        )
        (series, steps, width), dtype = columns.shape, columns.dtype
        t, has_data = np.arange(steps, dtype=np.int32)[None], jnp.isfinite(columns[..., :m]).any(2)
        first, last = jnp.where(has_data, t, steps).min(1), jnp.where(has_data, t, -1).max(1)
        inside = (t >= first[:, None]) & (t <= last[:, None])  # the rest is padding
        flat = columns.reshape(-1, width)
        seen = jnp.isfinite(flat) & inside.reshape(-1, 1)
        self.trials, total = (jnp.maximum(x.sum(), 1).astype(dtype) for x in (last >= 0, inside))
        self.steps = total / self.trials

        count = jnp.maximum(seen.sum(0), 1).astype(dtype)
        self.mean = jnp.where(seen, flat, 0).sum(0) / count
        centred = jnp.where(seen, flat - self.mean[None], 0)
        spread = jnp.sqrt((centred**2).sum(0) / count)
        self.spread = jnp.where(spread > 0, spread, 1)
        # Making up for the zeros in the gaps keeps the covariances, and adds to the variances.
        self.gap_noise, z = (total / count - 1)[:m], centred * (total / count / self.spread)[None]
        self.first_row = z.reshape(columns.shape)[:, 0, :m].sum(0) / self.trials

        each = steps - rows + 1
        chosen = jnp.arange(0, series * each, -(-series * each // _MOST_WINDOWS), dtype=jnp.int32)
        trial, start = lax.div(chosen, np.int32(each)), lax.rem(chosen, np.int32(each))
        fits = (start >= first[trial]) & (
            start + rows <= jnp.maximum(last + 1, first + rows)[trial]
        )
        stacked = z[(trial * steps + start)[:, None] + t[:, :rows]].reshape(len(chosen), -1)
        stacked, self.count = (
            jnp.where(fits[:, None], stacked, 0),
            jnp.maximum(fits.sum(), 1).astype(dtype),
        )
        self.cov = product(stacked.T, stacked) / self.count
        self.index = np.arange(rows * width).reshape(rows, width)  # of each row's columns


def _regression(cov: Array, targets: Array, regressors: Array) -> tuple[Array, Array]:
    """The coefficients and the residuals' covariance, for weights on a window of that `cov`."""
    if not len(regressors):
        return targets[:, :0], sandwich(targets, cov)
    cross = product(product(regressors, cov), targets.T)
    coefficients = solve(sandwich(regressors, cov), cross).T
    return coefficients, sandwich(targets, cov) - symmetric(product(coefficients, cross))


def _identified(windows: _Windows, m: int, n: int, lead: int) -> dict[str, Array]:
    """The terms in standardised units. The future begins `lead` rows after the past's last."""
    cov, index = windows.cov, windows.index
    (horizon, width), eye = (len(index) // 2, index.shape[1]), jnp.eye(len(cov), dtype=cov.dtype)
    now, then = horizon - 1, horizon - 1 + lead
    past, future = index[:horizon].ravel(), index[then : then + horizon, :m].ravel()

    # Few windows leave the covariance singular. This is only a start, which the fit then leaves.
    ridge = epsilon(cov) ** 0.6 + jnp.clip(len(cov) / windows.count - 0.25, 0, 1) / 4
    noise = 1 / jnp.diagonal(jnp.linalg.inv(cov + ridge * eye))[index[now, :m]]  # given all else
    # The future's own inputs are no part of the state.
    given = _regression(cov, eye, eye[index[then:, m:].ravel()])[1] if width > m else cov
    cross, weights = given[np.ix_(future, past)], jnp.tile(noise**-0.5, horizon)[:, None]
    if not lead:
        cross -= jnp.pad(jnp.diag(noise - ridge), ((0, len(future) - m), (now * width, width - m)))
    # Each factorisation reads the one before it: jaxlib 0.10 can deadlock if two run at once.
    among = (
        given[: len(past), : len(past)]
        + jnp.minimum(ridge, noise[0]) * eye[: len(past), : len(past)]
    )
    slopes = weights * jnp.linalg.solve(among, cross.T).T
    sizes, vectors = jnp.linalg.eigh(product(slopes, (weights * cross).T))
    sizes, vectors = jnp.sqrt(jnp.maximum(sizes[-n:], ridge)), vectors[:, -n:]
    c, k = (vectors * sizes[None] / weights)[:m], product(vectors.T, slopes) / sizes[:, None]

    state, following = (jnp.pad(k, ((0, 0), (x, len(cov) - len(past) - x))) for x in (0, width))
    inputs = [eye[index[row, m:]] for row in (then, then + 1)]
    drivers, q = _regression(cov, following, jnp.concatenate([state, *inputs]))
    d, r = _regression(cov, eye[index[then, :m]] - product(c, state), inputs[0])
    # K p is the state plus some G u of its own row, whose coefficient a row later is -A G.
    a, g, b = jnp.split(drivers, [n, n + width - m], 1)
    if width > m:
        g = -solve(product(a.T, a) + _FAINT_ROOT**2 * eye[:n, :n], product(a.T, g))
    noise = jnp.maximum(noise - windows.gap_noise, noise / 10)
    return {
        "transition": a,
        "control": b - g,
        "process_cov": q,
        "observation": c,
        "feedthrough": d + product(c, g),
        "observation_cov": (r + jnp.diag(noise)) / 2 if lead else jnp.diag(noise),
    }


def start_from_data(
    y: Float[Array, "series steps m"],
    inputs: Float[Array, "_series steps k"] | None,
    loadings: Float[Array, "m n"],
    is_diagonal: bool,
    is_stationary: bool = False,
) -> dict[str, tuple[Array, Array]]:
    """By term, a start in full and its scale. `is_diagonal` says whether R is.

    The states are those of the `loadings`, unless these are all zero. Then Q is the identity and
    the states are uncorrelated, the one that varies most first.
    """
    (m, n), y = loadings.shape, _bridged(y)
    if inputs is not None:
        y = jnp.concatenate([y, jnp.broadcast_to(inputs, (*y.shape[:2], inputs.shape[2]))], 2)
    windows = _Windows(y, m, 2 * max(-(-2 * n // m) + 1, 2))
    # Many outputs with independent noises reveal the state of their own row, even a white one.
    # Otherwise only what persists can be told from noise.
    found = _identified(windows, m, n, lead=0 if is_diagonal and m >= 2 * n else 1)
    a = _stable(found["transition"]) if is_stationary else found["transition"]
    sizes, turn = jnp.linalg.eigh(found["process_cov"])
    sizes = jnp.sqrt(jnp.maximum(sizes, _LEAST_SHOCK * sizes[-1] + epsilon(y)))

    outputs, drivers = windows.spread[:m, None], windows.spread[None, m:]
    own, has_states = loadings / outputs, loadings.any()
    to_own = solve(product(own.T, own), product(own.T, found["observation"]))
    basis = jnp.where(has_states, to_own, turn.T / sizes[:, None])
    states, shocks = product(basis, basis.T), product(basis, turn * sizes[None])
    back = jnp.where(has_states, solve(states, basis).T, turn * sizes[None])
    c, q = found["observation"], product(shocks, shocks.T)
    gram = product(c.T, c) + jnp.eye(n, dtype=y.dtype) / 100  # the prior on a state of variance one
    first = product(basis, solve(gram, product(c.T, windows.first_row[:, None])))

    # Each scale is what one step's evidence leaves unknown, so that all curvatures are alike.
    r, d = found["observation_cov"] * outputs * outputs.T, found["feedthrough"] * outputs / drivers
    x, shock, noise = (jnp.sqrt(jnp.diagonal(cov))[:, None] for cov in (states, q, r))
    steps = jnp.minimum(windows.steps, 1000)  # there are that many for each first state
    return {
        "transition": (product(product(basis, a), back), shock / x.T),
        "control": (product(basis, found["control"]) / drivers, shock / drivers),
        "process_cov": (q, _COV_SCALE * shock[:, 0] ** 2),
        "observation": (outputs * product(c, back), noise / x.T),
        "feedthrough": (d, noise / drivers),
        "observation_offset": (
            windows.mean[:m] - product(d, windows.mean[m:, None])[:, 0],
            noise[:, 0],
        ),
        "observation_cov": (r, (1 if is_diagonal else _COV_SCALE) * noise[:, 0] ** 2),
        "initial.mean": (first[:, 0], jnp.sqrt(steps) * x[:, 0]),
        "initial.cov": (states, steps * x[:, 0] ** 2),
    }
