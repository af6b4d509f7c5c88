"""Turns a model and its data into the flat batch of plain arrays that kernels take."""

import dataclasses
import enum
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from kfjax._algebra import lyapunov
from kfjax._algebra import products as la
from kfjax._algebra.entries import picked, placed
from kfjax._kernels.diffuse.start_scale import with_diffuse
from kfjax._kernels.filtering.forward import Linearised
from kfjax._kernels.noise_states import as_matrix, joint_cov, noise_in_state
from kfjax._kernels.non_gaussian.families import Family
from kfjax._kernels.system import TRANSITION_TERMS, Plan, System
from kfjax._model import faults
from kfjax._model.gaussian import Gaussian
from kfjax._model.non_gaussian import laplace
from kfjax._model.problem import Problem
from kfjax._model.protocol import Description
from kfjax._model.shapes import Layout, read_terms
from kfjax._model.starts import Before, Block, Diffuse, Stationary, start_blocks
from kfjax._model.status import Status, first_failure
from kfjax._model.terms import Numbers, Stored
from kfjax._programs.namespace import namespace


class Approximate(enum.Flag):
    """What lowering is to replace, so that a model is linear and Gaussian."""

    NOTHING = 0
    NOISE = enum.auto()  # that is not Gaussian, by the Laplace step. Without it, solving raises.
    FUNCTIONS = enum.auto()  # by linear terms. Without it, each step of a kernel linearises them.


def flatten_batch(x: Array, own: int, batch: tuple[int, ...]) -> Array:
    """Merge all but the last `own` axes into one, of size one if `x` has no batch."""
    leading, shape = x.shape[: x.ndim - own], x.shape[x.ndim - own :]
    if math.prod(leading) == 1:
        return x.reshape(1, *shape)
    return namespace(x).broadcast_to(x, batch + shape).reshape(math.prod(batch), *shape)


def _symmetric(x: Array) -> Array:
    return 0.5 * (x + jnp.swapaxes(x, -1, -2))


def _without_first_entry(x: Array) -> Array:
    return jnp.where(lax.broadcasted_iota(jnp.int32, x.shape, 1) == 0, 0, x)


def states_of(blocks: list[Block], kind: type) -> np.ndarray:
    """The indices of the states with one kind of start."""
    return np.array([i for b in blocks if isinstance(b.law, kind) for i in b.states], int)


def _stationary_law(
    first: dict[str, Array], own: np.ndarray
) -> tuple[Array, Array, Bool[Array, " _batch"]]:
    """The mean and covariance of the states `own`, and whether they exist."""
    terms = {name: jnp.moveaxis(x, 0, -1) for name, x in first.items()}
    rows = picked(terms["transition"], own, 0)
    a, is_own = picked(rows, own, 1), np.isin(np.arange(rows.shape[1]), own)[None, :, None]
    exists = lyapunov.is_stable(a) & ((rows == 0) | is_own).all((0, 1))
    a = jnp.where(exists[None, None], a, 0)
    drifts = [terms["transition_offset"]] if "transition_offset" in terms else []
    if "control" in terms:
        drifts.append(la.matvec(terms["control"], terms["inputs"]))
    mean = jnp.zeros((len(own), 1), a.dtype)
    if drifts:
        mean = lyapunov.stationary_mean(a, picked(sum(drifts[1:], drifts[0]), own, 0))
    cov = lyapunov.stationary_cov(a, picked(terms["process_cov"], own, 0, 1))
    return jnp.moveaxis(mean, -1, 0), jnp.moveaxis(cov, -1, 0), exists


def _placed(
    pieces: list[tuple[np.ndarray, Array]], shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    """Zeros, with each batch-first piece put at its states along every axis."""
    axes = range(1, 1 + len(shape))
    parts = [placed(piece, states, shape[0], *axes) for states, piece in pieces]
    return sum(parts[1:], parts[0]) if parts else jnp.zeros((1, *shape), dtype)


def _check_rows(family: Family, layout: Layout) -> None:
    for rows, outputs in (x.shape[-2:] for x in jax.tree.leaves(family)):
        if rows not in (1, layout.length) or outputs not in (1, layout.outputs):
            raise ValueError(
                f"The exposure or trials must be one number, or have shape (..., {layout.length}, "
                f"{layout.outputs}): a row for each of y's and for any step ahead. They have "
                f"(..., {rows}, {outputs}); model.with_exposure(x) gives them other rows."
            )


def lower(
    description: Description,
    y: Numbers,
    inputs: Numbers | None,
    layout: Layout,
    plan: Plan,
    approximate: Approximate = Approximate.NOTHING,
) -> Problem:
    """The problem for a checked model and data."""
    problem = _as_given(description, y, inputs, layout, plan)
    if description.family is not None:
        problem = _with_family(problem, description.family, layout)
        if Approximate.NOISE in approximate:
            problem = laplace.approximated(problem)
    if description.functions is not None and Approximate.FUNCTIONS in approximate:
        problem = _linearised(problem)
    return problem


def _with_family(problem: Problem, family: Family, layout: Layout) -> Problem:
    _check_rows(family, layout)
    family = jax.tree.map(
        lambda x: flatten_batch(jnp.asarray(x, layout.dtype), 2, layout.batch), family
    )
    r, code = problem.system.observation_cov, faults.code("the noise", faults.BESIDE_OTHER_NOISE)
    has_noise = r.any(tuple(range(1, r.ndim))) | bool(problem.system.noise_states)
    return laplace.checked(dataclasses.replace(problem, family=family).blamed(has_noise, code))


def _linearised(problem: Problem) -> Problem:
    """With the per-step terms by which the filter approximates the functions, in their place."""
    system, found = problem.system, problem.solve(Linearised())
    system = system.replace(**found.results | dict.fromkeys(system.extras), approximation=None)
    system = system.replace(varying=system.varying | found.results.keys())
    return dataclasses.replace(problem.blamed(found.fault > 0, found.fault), system=system)


def _as_given(
    description: Description, y: Numbers, inputs: Numbers | None, layout: Layout, plan: Plan
) -> Problem:
    """The terms in full and checked, with the law of the start."""
    model, functions = description.terms, description.functions
    terms, n, dtype = read_terms(model), layout.states, layout.dtype
    blocks, before = start_blocks(model.initial, n), isinstance(model.initial, Before)
    stationary, diffuse = states_of(blocks, Stationary), states_of(blocks, Diffuse)
    reads_first_entry = before or len(stationary) > 0
    diagonal = terms["observation_cov"].is_diagonal
    varying = {"y", "inputs", *(name for name, term in terms.items() if term.per_step)}

    def flat(x: Numbers, own: int) -> Array:
        return flatten_batch(jnp.asarray(x, dtype), own, layout.batch)

    arrays: dict[str, Stored] = {}
    checks: list[faults.Check] = []
    of_inputs: list[faults.Check] = []
    for name, term in terms.items():
        x = flat(term.value, len(term.given) + term.per_step)
        if term.per_step and name in (*TRANSITION_TERMS, "cross_cov") and not reads_first_entry:
            x = _without_first_entry(x)
        checks += faults.finite(name, x)
        if term.is_diagonal:
            checks += faults.variances(name, x)
        elif term.is_cov:
            checks += faults.covariance(name, x)
            x = _symmetric(x)
        as_vector = name == "observation_cov" and diagonal
        arrays[name] = term.variances(x) if as_vector else term.in_full(x)
    if inputs is not None:
        arrays["inputs"] = flat(inputs, 2)
    if inputs is not None and functions is None:  # which may read any of them, or none
        if not reads_first_entry and "feedthrough" not in terms:
            arrays["inputs"] = _without_first_entry(arrays["inputs"])
        of_inputs = faults.finite("inputs", arrays["inputs"])

    known = [block for block in blocks if isinstance(block.law, Gaussian)]
    means = [(np.array(b.states), arrays.pop(f"{b.name}.mean")) for b in known]
    covs = [(np.array(b.states), arrays.pop(f"{b.name}.cov")) for b in known]
    first = {name: x[:, 0] if name in varying else x for name, x in arrays.items()}
    exists = jnp.ones(1, bool)
    if len(stationary):
        mean, cov, exists = _stationary_law(first, stationary)
        means.append((stationary, mean))
        covs.append((stationary, cov))

    def timed(name: str) -> Array:
        return arrays[name] if name in varying else arrays[name][:, None]

    cross = None
    if "cross_cov" in arrays:
        cross, r = timed("cross_cov"), timed("observation_cov")
        joint = joint_cov(timed("process_cov"), cross, as_matrix(r) if diagonal else r)
        if joint.shape[1] > 1 and not reads_first_entry:
            joint = _without_first_entry(joint)
        checks += faults.covariance(faults.JOINT_NOISE, joint)
        del arrays["cross_cov"]

    fault = first_failure(*checks, *of_inputs)
    status = first_failure((fault > 0, faults.status_of(fault)), (~exists, Status.NOT_STATIONARY))
    # An invalid model starts from NaN, so that no result of it looks plausible.
    # Covariances owe nothing to the inputs, so series that differ only in those still share them.
    invalid, has_no_cov = (fault > 0) | ~exists, (first_failure(*checks) > 0) | ~exists
    system = System(
        **arrays,
        y=flat(y, 2),
        mean=jnp.where(invalid[:, None], jnp.nan, _placed(means, (n,), dtype)),
        cov=jnp.where(has_no_cov[:, None, None], jnp.nan, _placed(covs, (n, n), dtype)),
        varying=frozenset(varying & {"y", *arrays}),
        diagonal=diagonal,
        before=before,
        has_prior=bool(known),
        pattern=description.pattern,
        has_plain_roots=0 < len(diffuse) == description.plain_roots,
    )
    if cross is not None:
        # A stationary first state already holds a draw of the process noise.
        holds_noise = np.isin(np.arange(n), stationary)[None, :, None] & (not before)
        system = noise_in_state(system, cross, jnp.where(holds_noise, cross[:, 0], 0))
    if functions is not None:
        system = functions.attached(system, lambda x, own: flatten_batch(x, own, layout.batch))
    if len(diffuse):
        columns = np.eye(system.mean.shape[1])[None][:, :, diffuse]
        system = with_diffuse(system, jnp.asarray(columns, dtype))
    fault, status = jnp.broadcast_to(fault, layout.size), jnp.broadcast_to(status, layout.size)
    return Problem(system, system, plan, fault, status, layout.length)
