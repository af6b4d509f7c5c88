"""The extended filter's pass: the usual steps, on terms found from the running belief.

It calls the user's functions, so it is an ordinary scan and not a tiled kernel.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.factors import is_covariance
from kfjax._batch.tiles import batch_first
from kfjax._kernels import steps
from kfjax._kernels.forms import form_of
from kfjax._kernels.forward import RunningSum, Step, step_laws
from kfjax._kernels.stepper import Stepper
from kfjax._kernels.steps import State
from kfjax._kernels.system import OUTPUT_TERMS, TRANSITION_TERMS, Plan, System
from kfjax._model import faults
from kfjax._model.builders import batch_shapes
from kfjax._model.gaussian import Gaussian
from kfjax._model.lowering import Problem, flatten_batch
from kfjax._model.shapes import Layout
from kfjax._model.starts import Before
from kfjax._model.status import first_failure
from kfjax._model.terms import Diagonal

_TERMS = frozenset({*TRANSITION_TERMS, *OUTPUT_TERMS} - {"control", "feedthrough"})


def _law(model: Any) -> Gaussian:
    return model.initial.law if isinstance(model.initial, Before) else model.initial


def state_count(model: Any) -> int:
    """The number of states, from whichever arrays of the model show it."""
    sized = jax.tree.leaves(
        [x for x in (_law(model), model.transition, model.process_cov) if not callable(x)]
    )
    leaves = zip(jax.tree.leaves(model), model._leaf_ranks, strict=True)
    return max([1, *(x.shape[-1] for x, rank in leaves if rank and any(x is s for s in sized))])


def _evaluate(function: Callable[..., Any], name: str, first: Any, u: Any, params: Any) -> Any:
    try:
        inspect.signature(function).bind(first, u, params)
    except TypeError:
        subject = "belief" if name.endswith("cov") else "x"
        raise TypeError(f"{name} must take three arguments: ({subject}, u, params).") from None
    except ValueError:  # a built-in with no signature
        pass
    return function(first, u, params)


def _linearised(model: Any, name: str, x: Array, u: Any, size: int) -> tuple[Array, Array]:
    """The value of the transition or the observation at x, and its Jacobian."""
    term = getattr(model, name)
    hint = "from initial" if name == "transition" else "the last axis of y; a batch of "
    hint += "" if name == "transition" else "single-output series is y[..., None]"
    if not callable(term):
        if term.shape != (size, len(x)) and not (
            term.ndim < 2 and (1, term.size) == (size, len(x))
        ):
            raise ValueError(
                f"{name} must have shape ({size}, {len(x)}), or be a function; got shape "
                f"{term.shape}. The {size} is {hint}."
            )
        matrix = term.reshape(size, len(x)).astype(x.dtype)
        return (matrix * x[None]).sum(1), matrix

    def twice(x: Array) -> tuple[Array, Array]:
        value = jnp.atleast_1d(jnp.asarray(_evaluate(term, name, x, u, model.params), x.dtype))
        if value.shape != (size,):
            raise ValueError(
                f"{name} must return shape ({size},), but returned {value.shape}. The {size} is "
                f"{hint}."
            )
        return value, value

    return jax.jacfwd(twice, has_aux=True)(x)[::-1]


def _as_cov(value: Any, name: str, size: int, dtype: Any) -> Array:
    """A covariance of one series: its variances if it has no correlations, else a matrix."""
    diagonal = isinstance(value, Diagonal)
    value = jnp.asarray(value.value if diagonal else value, dtype)
    if not value.ndim or (diagonal and value.shape == (size,)) or size == value.size == 1:
        return jnp.broadcast_to(value.reshape(-1), (size,))
    if diagonal or value.shape != (size, size):
        raise ValueError(
            f"{name} must be a scalar, a kf.Diagonal of {size} variances, or of shape "
            f"({size}, {size}); got shape {value.shape}."
        )
    return value


def _equation(name: str, noise: str, size: int) -> Callable[..., tuple[Array, Array, Array]]:
    """One series' (value, Jacobian, noise covariance) in an equation, at a belief."""

    def terms(model: Any, mean: Array, cov: Array, u: Any) -> tuple[Array, Array, Array]:
        term = getattr(model, noise)
        if callable(term):
            term = _evaluate(term, noise, Gaussian(mean, cov), u, model.params)
        return *_linearised(model, name, mean, u, size), _as_cov(term, noise, size, mean.dtype)

    return terms


def _start(model: Any, states: int, dtype: Any) -> tuple[Array, Array]:
    law = _law(model)
    if law.mean.shape not in ((), (states,)):
        raise ValueError(f"initial.mean must have shape ({states},); got shape {law.mean.shape}.")
    mean = jnp.broadcast_to(law.mean.astype(dtype), (states,))
    return mean, _as_cov(law.cov, "initial.cov", states, dtype)


def _over_lanes(model: Any, layout: Layout) -> Callable[..., Any]:
    """Maps `function(model of one series, *arrays)` over the arrays' last axis."""
    leaves, structure = jax.tree.flatten(model)
    own = {}
    for i, (x, batch) in enumerate(zip(leaves, batch_shapes(model), strict=True)):
        if batch:
            x = flatten_batch(x, x.ndim - len(batch), layout.batch)
            own[i] = la.broadcast_lanes(jnp.moveaxis(x, 0, -1), layout.size)

    def apply(function: Callable[..., Any], *arrays: Any) -> Any:
        def one(own: dict[int, Array], *arrays: Any) -> Any:
            filled = [own.get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(structure, filled), *arrays)

        arrays = jax.tree.map(lambda x: la.broadcast_lanes(x, layout.size), arrays)
        with jax.default_matmul_precision("highest"):
            return eqx.filter_vmap(one, in_axes=-1, out_axes=-1, axis_size=layout.size)(
                own, *arrays
            )

    return apply


def _in_full(cov: Array) -> Array:
    return la.diagonal_matrix(cov) if cov.ndim == 2 else la.symmetrize(cov)


def _fault(name: str, *values: Array) -> Array:
    """The fault code of each lane in a term's values."""
    flat = la.join([lax.stop_gradient(x).reshape(-1, x.shape[-1]) for x in values], 0)
    checks = [(~jnp.isfinite(flat).all(0), faults.NON_FINITE)]
    if name.endswith("cov") and values[0].ndim == 2:
        checks.append(((flat < 0).any(0), faults.INDEFINITE))
    elif name.endswith("cov"):
        symmetric, definite = is_covariance(lax.stop_gradient(values[0]))
        checks += [(~symmetric, faults.ASYMMETRIC), (~definite, faults.INDEFINITE)]
    return first_failure(*((failed, faults.code(name, kind)) for failed, kind in checks))


def _earliest(*codes: Array) -> Array:
    return first_failure(*((code > 0, code) for code in codes))


def extended_pass(
    model: Any, y: Array, inputs: Array | None, layout: Layout, plan: Plan, verb: str
) -> tuple[Problem, dict[str, Any]]:
    """Filter, batch first. For the smoother, the problem holds each step's linearised terms."""
    plan = dataclasses.replace(plan, differentiable=True)
    form, n, before = form_of(plan), layout.states, isinstance(model.initial, Before)
    apply = _over_lanes(model, layout)
    moving = _equation("transition", "process_cov", n)
    seeing = _equation("observation", "observation_cov", layout.outputs)
    mean, cov = apply(lambda model: _start(model, n, layout.dtype))
    fault = _earliest(_fault("initial.mean", mean), _fault("initial.cov", cov))
    cov = _in_full(cov)
    y, inputs = jax.tree.map(
        lambda x: flatten_batch(jnp.asarray(x, layout.dtype), 2, layout.batch), (y, inputs)
    )

    def step(carry: Any, row: tuple[Array, Array | None]) -> Any:
        (t, state, summed, fault), (y, u) = carry, row
        moves = jnp.full(1, before) | (t > 0)
        moved, a, q = apply(moving, state.mean, form.cov(state.spread), u)
        found = jnp.where(
            moves, _earliest(_fault("transition", moved, a), _fault("process_cov", q)), 0
        )
        moved, a, q = (jnp.where(moves[0], x, 0) for x in (moved, a, _in_full(q)))
        now = System(a, q, a, q, mean, cov, y, varying=_TERMS, diagonal=True, before=before)
        predicted, scale = Stepper(now, plan).predict(state, now, moves)
        predicted = predicted._replace(mean=jnp.where(moves[0], moved, state.mean))

        seen, c, r = apply(seeing, predicted.mean, form.cov(predicted.spread), u)
        found = _earliest(found, _fault("observation", seen, c), _fault("observation_cov", r))
        # After infinite data, the functions are not to blame for what they return.
        fault = _earliest(fault, jnp.where(jnp.isfinite(state.mean).all(0), found, 0))
        now = now.replace(
            transition_offset=moved - la.matvec(a, state.mean),
            observation=c,
            observation_cov=r if r.ndim == 2 else la.symmetrize(r),
            observation_offset=seen - la.matvec(c, predicted.mean),
            diagonal=r.ndim == 2,
        )
        outputs = Stepper(now, plan).outputs(now)[0]
        filtered, gains, log_density = steps.update(form, predicted, outputs, scale)
        filtered = filtered._replace(spread=form.close(filtered.spread))
        kept: dict[str, Any] = {}
        if verb == "extended_filter":
            kept = step_laws(form, Step(now, state, predicted, filtered, gains))
        elif verb == "extended_smooth":
            kept = now.streams()
        return (t + 1, filtered, summed.add(log_density), fault), kept

    start = (jnp.int32(0), State(mean, form.from_cov(cov)), RunningSum.zero(mean[0]), fault)
    rows = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (y, inputs))
    (_, _, summed, fault), kept = lax.scan(jax.checkpoint(step, prevent_cse=False), start, rows)

    def voided(x: Array) -> Array:
        return jnp.where(jnp.broadcast_to(fault > 0, x.shape), jnp.nan, x)

    kept, mean, cov = batch_first(jax.tree.map(voided, (kept, mean, cov)), layout.size)
    system = System(cov, cov, cov, cov, mean, cov, y, before=before)
    if verb == "extended_smooth":
        diagonal = kept["observation_cov"].ndim == 3
        system = system.replace(**kept, varying=_TERMS | {"y"}, diagonal=diagonal)
    problem = Problem(system, layout.size, n, fault, faults.status_of(fault))
    return problem, kept | {"log_likelihood": summed.value, "unidentified": jnp.zeros(1, bool)}
