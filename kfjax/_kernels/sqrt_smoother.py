"""The RTS smoother on factors, in the filter's own standardised coordinates.

The filter holds x = mean + S e + U d, with e standard normal and d diffuse. The previous
step's z = (e, d) rides through a step as extra states, which gives it as a linear
function of the new z plus independent noise. Running those maps backwards inverts nothing
and subtracts no covariance, so it suits singular models and huge priors alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.factors import triangularize
from kfjax._algebra.products import Matrix, Vector
from kfjax._kernels import steps
from kfjax._kernels.diffuse import never_identified
from kfjax._kernels.forms import SQUARE_ROOT
from kfjax._kernels.forward import RunningSum
from kfjax._kernels.kernel import Moments
from kfjax._kernels.stepper import Stepper
from kfjax._kernels.steps import State
from kfjax._kernels.sweeps import sweep_backward, sweep_forward
from kfjax._kernels.system import System


class _Link(NamedTuple):
    """z_previous = shift + slope z + noise N(0, I)."""

    shift: Vector
    slope: Matrix
    noise: Matrix


def _loadings(factor: Matrix, diffuse: Matrix | None) -> Matrix:
    return factor if diffuse is None else la.join([factor, diffuse], 1)


def _with_riders(predicted: State) -> State:
    """Append the previous z; the predicted factor's first columns are those of its e."""
    n, columns = predicted.spread.shape[:2]
    q = 0 if predicted.diffuse is None else predicted.diffuse.shape[1]
    eye = la.identity(n + q, predicted.mean)
    return State(
        la.pad(predicted.mean, n + q),
        la.join([predicted.spread, la.pad(eye[:, :n], 0, columns - n)], 0),
        None if predicted.diffuse is None else la.join([predicted.diffuse, eye[:, n:]], 0),
    )


def smooth_factors(stepper: Stepper, report: Callable[..., Any]) -> tuple[Array, Any]:
    """The log-likelihood; and each step's `report(law, its diffuse part, Cov(x_t, x_{t-1}))`."""
    system, plan, start = stepper.system, stepper.plan, stepper.start()
    n = len(start.mean)

    def forward(state: State, summed: RunningSum, t: Array, now: System) -> Any:
        predicted, scale = stepper.predict(state, now, stepper.moves(t))
        joint, outputs = _with_riders(predicted), stepper.outputs(now)[0]
        riders = len(joint.mean) - n
        joint, _, log_density = steps.update(
            SQUARE_ROOT,
            joint,
            outputs._replace(row=la.pad(outputs.row, 0, riders)),
            None if scale is None else la.pad(scale, riders),
        )
        factor, rest = triangularize(joint.spread, n)
        own, ridden = (None, None) if joint.diffuse is None else jnp.split(joint.diffuse, [n])
        filtered = State(joint.mean[:n], factor[:n], own)
        link = _Link(joint.mean[n:], _loadings(factor[n:], ridden), rest[n:])
        before = _loadings(state.spread, state.diffuse)
        return filtered, summed.add(log_density), None, (filtered, link, before)

    def backward(z: State, t: Array, now: System, recorded: Any) -> tuple[State, Any]:
        filtered, link, before = recorded
        loadings = _loadings(filtered.spread, filtered.diffuse)
        factor, carried = la.matmul(loadings, z.spread), la.matmul(link.slope, z.spread)
        diffuse_cov = None if z.diffuse is None else la.gram(la.matmul(loadings, z.diffuse))
        part = never_identified(diffuse_cov, filtered.diffuse)
        earlier = State(
            link.shift + la.matvec(link.slope, z.mean),
            triangularize(la.join([carried, link.noise], 1))[0],
            None if z.diffuse is None else la.matmul(link.slope, z.diffuse),
        )
        smoothed = Moments(filtered.mean + la.matvec(loadings, z.mean), SQUARE_ROOT.cov(factor))
        with_previous = la.matmul(factor, la.transpose(la.matmul(before, carried)))
        return earlier, report(smoothed, part, with_previous)

    def widen(z: State) -> State:
        assert start.diffuse is not None
        q, lanes = start.diffuse.shape[1:]
        still_diffuse = la.broadcast_lanes(la.identity(n + q, z.mean)[:, n:], lanes)
        return State(la.pad(z.mean, q), la.pad(z.spread, q, q), still_diffuse)

    _, summed, _, tape = sweep_forward(forward, start, RunningSum.zero(start.mean[0]), system, plan)
    eye = la.broadcast_lanes(la.identity(n, start.mean), system.lanes)
    last = State(jnp.zeros_like(start.mean), eye)
    _, results = sweep_backward(backward, last, widen, tape, system, plan)
    return summed.value, results
