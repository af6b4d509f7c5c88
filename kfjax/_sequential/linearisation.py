"""The extended filter's approximation: each function, by its tangent at the running mean.

    f(x) ~ f(m) + J (x - m)

The engine's own steps do the rest. Source: Sarkka (2013), Bayesian filtering and smoothing,
sections 5.2 and 9.1.
"""

import dataclasses
import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

from kfjax._algebra import products as la
from kfjax._algebra.factors import is_covariance
from kfjax._algebra.products import Matrix
from kfjax._algebra.rounding import long_cancellation
from kfjax._kernels.system import Equation, Fault, Moments, System
from kfjax._model import faults
from kfjax._model.gaussian import Gaussian
from kfjax._model.status import first_failure
from kfjax._model.terms import Diagonal, TermLike

NOISE_OF = {"transition": "process_cov", "observation": "observation_cov"}
_Function = Callable[..., TermLike]


def _evaluate(function: _Function, name: str, *arguments: PyTree) -> TermLike:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        subject = "belief" if name.endswith("cov") else "x"
        raise TypeError(f"{name} must take three arguments: ({subject}, u, params).") from None
    except ValueError:  # a built-in with no signature
        pass
    return function(*arguments)


def _tangent(function: _Function, name: str, size: int, x: Array, *rest: PyTree) -> list[Array]:
    """The Jacobian of the transition or the observation at x, and its value."""

    def twice(x: Array) -> tuple[Array, Array]:
        value = jnp.atleast_1d(jnp.asarray(_evaluate(function, name, x, *rest), x.dtype))
        if value.shape != (size,):
            source = "the last axis of y; a batch of single-output series is y[..., None]"
            raise ValueError(
                f"{name} must return shape ({size},), but returned {value.shape}. The {size} is "
                f"{'from initial' if name == 'transition' else source}."
            )
        return value, value

    return list(jax.jacfwd(twice, has_aux=True)(x))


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


def _fault(name: str, values: list[Array], elsewhere: list[Array] | None) -> Fault:
    """The fault code of each lane in what a function gave, here and along a diffuse direction."""
    values = lax.stop_gradient(values)
    flat = la.join([x.reshape(-1, x.shape[-1]) for x in values], 0)
    checks = [(~jnp.isfinite(flat).all(0), faults.NON_FINITE)]
    if elsewhere is not None:
        slope, other = (x.reshape(-1, x.shape[-1]) for x in (values[0], elsewhere[0]))
        same = jnp.abs(slope - other) <= long_cancellation(slope) * jnp.abs(slope)
        checks.append((~same.all(0), faults.NONLINEAR_IN_DIFFUSE))
    if name.endswith("cov") and values[0].ndim == 2:
        checks.append(((flat < 0).any(0), faults.INDEFINITE))
    elif name.endswith("cov"):
        symmetric, definite = is_covariance(values[0])
        checks += [(~symmetric, faults.ASYMMETRIC), (~definite, faults.INDEFINITE)]
    return first_failure(*((failed, faults.code(name, kind)) for failed, kind in checks))


@dataclasses.dataclass(frozen=True, eq=False)
class _Linearisation:
    """By term, the traced function of (its extras, mean, covariance, inputs) for one series."""

    programs: dict[str, tuple[Jaxpr, list[str]]]

    @property
    def terms(self) -> frozenset[str]:
        offsets = {f"{name}_offset" for name in self.programs if name in NOISE_OF}
        return frozenset(self.programs) | offsets

    def _values(self, name: str, now: System, law: Moments) -> list[Array]:
        program, extras = self.programs[name]
        arrays = [*(now.extras[key] for key in extras), *law, *jax.tree.leaves(now.inputs)]
        count, lanes = len(program.constvars), max(x.shape[-1] for x in arrays)

        def one(*arrays: Array) -> list[Array]:
            return jax.core.eval_jaxpr(program, arrays[:count], *arrays[count:])

        axes = [None if x.shape[-1] < lanes else -1 for x in arrays]
        arrays = [x[..., 0] if axis is None else x for x, axis in zip(arrays, axes, strict=True)]
        return jax.vmap(one, axes, -1)(*arrays)

    def __call__(
        self, equation: Equation, now: System, law: Moments, flat: Matrix | None
    ) -> tuple[System, Fault]:
        terms: dict[str, Array] = {}
        codes, far = [], None
        if flat is not None:
            # No two directions cancel under these weights.
            weights = np.sqrt(np.arange(flat.shape[1]) + np.pi).astype(flat.dtype)
            far = law._replace(mean=lax.stop_gradient(law.mean + la.matvec(flat, weights[:, None])))
        for name in filter(self.programs.__contains__, (equation, NOISE_OF[equation])):
            values = self._values(name, now, law)
            codes.append(_fault(name, values, far and self._values(name, now, far)))
            if name == equation:
                offset = values[1] - la.matvec(values[0], law.mean)
                terms |= {name: values[0], f"{name}_offset": offset}
            elif values[0].ndim == 3:
                terms[name] = la.symmetrize(values[0])
            else:
                terms[name] = la.diagonal_matrix(values[0]) if name == "process_cov" else values[0]
        fault = first_failure(*((code > 0, code) for code in codes))
        return now.replace(**terms), jnp.broadcast_to(fault, law.mean.shape[-1])


class TermFunctions(eqx.Module):
    """A model's terms that are functions, and its parameters."""

    arrays: list[Array]
    ranks: tuple[int, ...] = eqx.field(static=True)  # how many of each one's axes are its own
    # The rest of the pair (functions by name, params), and its structure.
    others: tuple[object, ...] = eqx.field(static=True)
    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)

    @classmethod
    def of(
        cls, tree: tuple[dict[str, _Function], PyTree], batch_ranks: list[int]
    ) -> "TermFunctions":
        """Split the pair, whose leaves have that many batch axes, so that `jax.jit` can take it."""
        leaves, structure = jax.tree.flatten(tree)
        own = [(x, x.ndim - n) for x, n in zip(leaves, batch_ranks, strict=True) if eqx.is_array(x)]
        others = tuple(None if eqx.is_array(x) else x for x in leaves)
        return cls([x for x, _ in own], tuple(rank for _, rank in own), others, structure)

    def attached(self, system: System, flatten: Callable[[Array, int], Array]) -> System:
        """The system with its linearisation. All that the functions read becomes an extra."""
        n, m, dtype = system.mean.shape[1], system.y.shape[2], system.y.dtype

        def term(name: str, arrays: list[Array], mean: Array, cov: Array, u: Array | None) -> list:
            given = iter(arrays)
            leaves = [next(given) if x is None else x for x in self.others]
            functions, params = jax.tree.unflatten(self.structure, leaves)
            size = m if name.startswith("observation") else n
            if name in NOISE_OF:
                return _tangent(functions[name], name, size, mean, u, params)
            value = _evaluate(functions[name], name, Gaussian(mean, cov), u, params)
            return [_as_cov(value, name, size, dtype)]

        extras = {
            f"params[{i}]": flatten(*x)
            for i, x in enumerate(zip(self.arrays, self.ranks, strict=True))
        }
        u = None if system.inputs is None else system.inputs[0, 0]
        example = [x[0] for x in extras.values()], system.mean[0], system.cov[0], u
        programs, params = {}, list(extras)
        for name in jax.tree.unflatten(self.structure, self.others)[0]:
            with jax.default_matmul_precision("highest"):
                traced = jax.make_jaxpr(term, static_argnums=0)(name, *example)
            closed = {f"{name}[{i}]": jnp.asarray(x)[None] for i, x in enumerate(traced.consts)}
            programs[name], extras = (traced.jaxpr, [*closed, *params]), extras | closed
            if name == "observation_cov":
                shape = traced.out_avals[0].shape
                placeholder = jnp.zeros((1, *shape), dtype)
                system = system.replace(observation_cov=placeholder, diagonal=len(shape) == 1)
        return system.replace(**extras, approximation=_Linearisation(programs))
