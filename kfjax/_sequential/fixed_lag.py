"""The fixed-lag smoother.

Each of the last `lag` states is paired with the current one, and the pairs run side by side
through the ordinary steps. The cost is linear in the lag, where one long augmented state
would make it cubic. Source of the augmented state: Anderson and Moore (1979), section 7.3.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from kfjax._algebra import products as la
from kfjax._kernels import sweeps
from kfjax._kernels.filtering.forward import Totals, outcome_of
from kfjax._kernels.filtering.state import Law, State, law_of
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Answer, Kernel
from kfjax._kernels.system import Plan, System
from kfjax._model.gaussian import Gaussian
from kfjax._model.problem import Problem
from kfjax._model.protocol import AnyModel
from kfjax._model.shapes import Layout
from kfjax._model.status import HasStatus
from kfjax._model.terms import ArrayLike
from kfjax._verbs.arguments import positive_count
from kfjax._verbs.call import FormName, run
from kfjax._verbs.execution import Reply

# Which axes of each array run over the states.
_STATE_AXES = {
    "transition": (1, 1),
    "process_cov": (1, 1),
    "cov": (1, 1),
    "observation": (0, 1),
    "mean": (1,),
    "diffuse": (1,),
    "control": (1,),
    "transition_offset": (1,),
}


class FixedLagResult(eqx.Module, HasStatus):
    """What `fixed_lag_smooth` returns. Leading axes are the batch.

    Attributes:
        smoothed: Entry t is x_t given y up to t + lag, or to the end; mean (..., T, n).
        log_likelihood: One number per series.
        status: A `Status` code per series; `message` has it in words.
    """

    smoothed: Gaussian
    log_likelihood: Float[Array, "..."]
    status: Int[Array, "..."]


@dataclasses.dataclass(frozen=True)
class _FixedLag(Kernel):
    """After step t, slot j of the lanes holds the pair of states (x_t, x_{t-1-j})."""

    lag: int

    def __call__(self, system: System, plan: Plan) -> Answer:
        n, lanes, slots = len(system.mean), system.lanes, max(self.lag, 1)
        own = n - system.noise_states
        # The first slot copies the state that is being left; the others keep their copy.
        copies = np.zeros((2 * n, 2 * n, slots), system.mean.dtype)
        copies[n:, :n, 0], copies[n:, n:, 1:] = np.eye(n), np.eye(n)[:, :, None]

        def paired(name: str, x: Array) -> Array:
            x = la.pad(x, *(n * grows for grows in _STATE_AXES.get(name, ())))[..., None, :]
            if name == "transition":
                x = x + copies[..., None]
            elif x.shape[-1] == 1 and name != "mean":
                return x[..., 0]
            return jnp.broadcast_to(x, (*x.shape[:-2], slots, lanes)).reshape(*x.shape[:-2], -1)

        constants = {k: paired(k, x) for k, x in system.arrays().items() if k not in system.varying}
        pairs = system.replace(**constants, pattern=None)
        stepper, current, lagged = Stepper(pairs, plan, running=True), slice(own), slice(n, n + own)

        def slot(state: State, j: int) -> Law:
            return law_of(
                stepper.form, jax.tree.map(lambda x: x[..., j * lanes : (j + 1) * lanes], state)
            )

        def step(state: State, totals: Totals, t: Array, now: System) -> tuple:
            now = pairs.replace(**{k: paired(k, x) for k, x in now.streams().items()})
            state = jax.tree.map(
                lambda x: jnp.concatenate([x[..., :lanes], x[..., :-lanes]], -1), state
            )
            done = stepper.step(state, t, now)
            oldest = slot(done.filtered, slots - 1).moments(lagged if self.lag else current)
            return done.filtered, totals.add(done.log_density[:lanes]), oldest, None

        start = stepper.start(), Totals.zero(system)
        last, totals, smoothed, _ = sweeps.forward(step, *start, stepper, system=system)
        if self.lag:

            def in_order(done: Array, waiting: Array, newest: Array) -> Array:
                waiting = jnp.moveaxis(waiting.reshape(*waiting.shape[:-1], slots, lanes), -2, 0)
                return jnp.concatenate([done[self.lag :], waiting[:-1][::-1], newest[None]])

            waiting = law_of(stepper.form, last).moments(lagged)
            newest = slot(last, 0).moments(current)
            smoothed = jax.tree.map(in_order, smoothed, waiting, newest)
        return smoothed, outcome_of(stepper, jax.tree.map(lambda x: x[..., :lanes], last), totals)


@dataclasses.dataclass(frozen=True)
class _FixedLagSmoother:
    lag: int

    def __call__(self, problem: Problem) -> Reply[FixedLagResult]:
        kernel = _FixedLag(min(self.lag, problem.system.y.shape[1] - 1))
        smoothed, value, status, fault = problem.solve(kernel)
        return FixedLagResult(Gaussian(*smoothed), value, status), fault


def _size(layout: Layout) -> int:
    return layout.length * layout.states * (layout.states + 1)


def fixed_lag_smooth(
    model: AnyModel,
    y: ArrayLike,
    lag: int,
    *,
    inputs: ArrayLike | None = None,
    form: FormName = "auto",
) -> FixedLagResult:
    """The law of each state given the data up to `lag` steps after it.

    A lag of zero is the filter, and one of T - 1 or more is the smoother. Other arguments
    are as for `log_likelihood`.

    Example:
        >>> model = kf.StateSpaceModel(
        ...     transition=1.0, process_cov=0.0, observation=1.0, observation_cov=1.0,
        ...     initial=kf.Diffuse(),
        ... )
        >>> kf.fixed_lag_smooth(model, [1.0, 2.0, 6.0], 1).smoothed.mean[:, 0].round(3).tolist()
        [1.5, 3.0, 3.0]
    """
    verb = _FixedLagSmoother(positive_count(lag, "lag", least=0))
    return run("fixed_lag_smooth", verb, model, y, inputs, form, linear=True, kept=_size)
