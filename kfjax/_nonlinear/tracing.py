"""Traces a nonlinear model's functions once, and attaches them to a system."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._algebra.loops import varying_as, varying_axes
from kfjax._kernels.noise_states import as_matrix
from kfjax._kernels.system import System
from kfjax._model.gaussian import Gaussian
from kfjax._model.terms import Diagonal, TermLike
from kfjax._nonlinear.approximations import Method
from kfjax._nonlinear.linearisation import NOISE_OF, Linearisation
from kfjax._nonlinear.user_functions import evaluate, refuse_ordered_effects
from kfjax._programs.keys import as_plain, as_typed, key_kind

_Function = Callable[..., TermLike]


def _as_vector(given: TermLike, name: str, size: int, dtype: np.dtype) -> Array:
    value = jnp.atleast_1d(jnp.asarray(given, dtype))
    if value.shape != (size,):
        source = "the last axis of y; a batch of single-output series is y[..., None]"
        raise ValueError(
            f"{name} must return shape ({size},), but returned {value.shape}. The {size} is "
            f"{'from initial' if name == 'transition' else source}."
        )
    return value


def _as_cov(given: TermLike, name: str, size: int, dtype: np.dtype) -> Array:
    """A covariance of one series: its variances if it has no correlations, else a matrix."""
    diagonal = isinstance(given, Diagonal)
    value = jnp.asarray(given.value if isinstance(given, Diagonal) else given, dtype)
    if not value.ndim or (diagonal and value.shape == (size,)) or size == value.size == 1:
        return jnp.broadcast_to(value.reshape(-1), (size,))
    if diagonal or value.shape != (size, size):
        raise ValueError(
            f"{name} must be a scalar, a kf.Diagonal of {size} variances, or of shape "
            f"({size}, {size}); got shape {value.shape}."
        )
    return value


class TermFunctions(eqx.Module):
    """A model's terms that are functions, and its parameters."""

    arrays: list[Array]
    ranks: tuple[int, ...] = eqx.field(static=True)  # how many of each one's axes are its own
    key_kinds: tuple = eqx.field(static=True)  # of each leaf
    # The rest of the pair (functions by name, params), and its structure.
    others: tuple[object, ...] = eqx.field(static=True)
    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)
    state_angles: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        tree: tuple[dict[str, _Function], PyTree],
        batch_ranks: list[int],
        method: Method,
        angles: tuple[int, ...],
        state_angles: tuple[int, ...],
    ) -> "TermFunctions":
        """Split the pair, whose leaves have that many batch axes, so that `jax.jit` can take it."""
        leaves, structure = jax.tree.flatten(tree)
        leaves, kinds = list(map(as_plain, leaves)), tuple(map(key_kind, leaves))
        own = [(x, x.ndim - n) for x, n in zip(leaves, batch_ranks, strict=True) if eqx.is_array(x)]
        others = tuple(None if eqx.is_array(x) else x for x in leaves)
        arrays, ranks = [x for x, _ in own], tuple(rank for _, rank in own)
        return cls(arrays, ranks, kinds, others, structure, method, angles, state_angles)

    def map(self, function: Callable[[Array, int], PyTree]) -> "TermFunctions":
        """With `function(x, own axes)` in place of each array."""
        return dataclasses.replace(self, arrays=list(map(function, self.arrays, self.ranks)))

    def attached(self, system: System, flatten: Callable[[Array, int], Array]) -> System:
        """The system with its linearisation. All that the functions read becomes an extra."""
        n, m, dtype = system.mean.shape[1], system.y.shape[2], system.y.dtype

        def term(name: str, arrays: list[Array], mean: Array, cov: Array, u: Array | None) -> list:
            given = iter(arrays)
            leaves = [next(given) if x is None else x for x in self.others]
            functions, params = self.structure.unflatten(map(as_typed, leaves, self.key_kinds))
            size = m if name.startswith("observation") else n
            reader, x = (_as_vector, mean) if name in NOISE_OF else (_as_cov, Gaussian(mean, cov))
            read = functools.partial(reader, name=name, size=size, dtype=dtype)
            return [evaluate(functions[name], name, read, x, u, params)]

        extras = {
            f"params[{i}]": flatten(*x)
            for i, x in enumerate(zip(self.arrays, self.ranks, strict=True))
        }
        u = None if system.inputs is None else system.inputs[0, 0]
        state = varying_as((system.mean[0], system.cov[0], u), (system, extras))
        example = [x[0] for x in extras.values()], *state
        blank = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), example)
        programs, params = {}, list(extras)
        for name in jax.tree.unflatten(self.structure, self.others)[0]:
            with jax.default_matmul_precision("highest"):
                trace = functools.partial(jax.make_jaxpr(term, static_argnums=0), name)
                traced, axes = trace(*example), varying_axes(state)
                plain = trace(*blank) if axes and not varying_axes(traced.consts) else traced
            traces = {frozenset(): plain.jaxpr, axes: traced.jaxpr}
            refuse_ordered_effects(traced.jaxpr, name)
            closed = {f"{name}[{i}]": jnp.asarray(x)[None] for i, x in enumerate(traced.consts)}
            programs[name], extras = (traces, [*closed, *params]), extras | closed
            if name == "observation_cov":
                shape = traced.out_avals[0].shape
                placeholder = jnp.zeros((1, *shape), dtype)
                system = system.replace(observation_cov=placeholder, diagonal=len(shape) == 1)
        if self.method._has_residual and "observation" in programs and system.diagonal and m > 1:
            system = system.replace(
                observation_cov=as_matrix(system.observation_cov), diagonal=False
            )
        for name, size, kind in (("angles", m, "outputs"), ("state_angles", n, "states")):
            if max(places := getattr(self, name), default=0) >= size:
                raise ValueError(
                    f"{name} must be below the model's {size} {kind}, counting from zero; "
                    f"got {places}."
                )
        linearisation = Linearisation(programs, self.method, self.angles, self.state_angles)
        return system.replace(**extras, approximation=linearisation)
