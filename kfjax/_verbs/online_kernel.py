"""One predict step or one update step from a state that the caller keeps."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.products import IfWanted
from kfjax._kernels import time_loop
from kfjax._kernels.diffuse import augmented
from kfjax._kernels.diffuse.augmented import Estimate, Information
from kfjax._kernels.filtering.state import Law, State, law_of
from kfjax._kernels.filtering.stepper import Stepper
from kfjax._kernels.kernel import Answer, Kernel, Outcome
from kfjax._kernels.system import Plan, System


class Held(NamedTuple):
    """A `State` between steps, without any noise states."""

    law: Law
    mean: Array  # given the diffuse part of the start, as is `cov`
    cov: Array
    log_density: Array  # of this step's outputs, likewise
    rest: dict[str, Array]  # the extras that resume it, beside that mean and covariance


def _resumed(stepper: Stepper) -> State:
    system, state, rest = stepper.system, stepper.start(), stepper.system.extras
    if "peak" not in rest:
        return state
    extra = system.noise_states
    cov = stepper.form.join(system.cov, None if extra else rest.get("factor"))
    state = state._replace(cov=cov, peak=jnp.maximum(state.peak, la.pad(rest["peak"], extra)))
    if "columns" in rest:
        fields: dict[str, IfWanted] = {name: rest[name] for name in Information._fields[:-1]}
        fields["per_unit"] = la.pad(rest["per_unit"], extra)
        fields["leftover"] = rest["leftover"] if stepper.plan.differentiable else None
        information = Information(
            **fields, estimate=Estimate(*(rest[name] for name in Estimate._fields))
        )
        means = la.join([la.pad(rest["columns"], extra), state.means], 1)
        state = state._replace(means=means, information=information)
    return jax.tree.map(lambda x: la.broadcast_lanes(x, system.lanes), state)


def _held(stepper: Stepper, state: State, log_density: Array) -> Held:
    form, own = stepper.form, stepper.own
    rest = {"peak": state.peak[own]}
    if (factor := form.factor(state.cov)) is not None:
        rest["factor"] = factor[own, own]
    if (information := state.information) is not None:
        rest |= information._asdict() | information.estimate._asdict()
        rest |= {"columns": state.means[own, :-1], "per_unit": information.per_unit[own]}
        del rest["estimate"]
        if information.leftover is None:
            rest["leftover"] = jnp.zeros_like(information.estimate.weights)
    mean, cov, flat = stepper.shown(law_of(form, state))
    law = Law(mean[own], cov[own, own], None if flat is None else flat[own])
    return Held(law, state.means[own, -1], form.matrix(state.cov)[own, own], log_density, rest)


@dataclasses.dataclass(frozen=True)
class OnlineStep(Kernel):
    """The `Held` state at the start, or after a predict or an update step."""

    action: Literal["start", "predict", "update"]

    def __call__(self, system: System, plan: Plan) -> Answer:
        stepper, now = Stepper(system, plan), time_loop.at_step(system, 0)
        state, fault = _resumed(stepper), None
        log_density = jnp.zeros_like(state.means[0, 0])
        if self.action == "predict":
            _, state, _, _, fault = stepper.predict(state, now, None)
            state = state._replace(cov=stepper.form.close(state.cov))
        elif self.action == "update":
            done = stepper.step(state, 0, now)
            state, log_density, fault = done.filtered, done.log_density, done.fault
            if state.information is not None and not stepper.running:
                state = state._replace(information=augmented.estimated(state.information))
        return _held(stepper, state, log_density), Outcome(fault=fault)
