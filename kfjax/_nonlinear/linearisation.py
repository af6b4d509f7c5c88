"""A nonlinear model's functions, as the linear terms of each step.

This is the `Approximation` of `_kernels/system.py`, so the ordinary steps do the rest. The columns
of `flat` are the directions in which a law is still diffuse.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr
from jaxtyping import Array

from kfjax._algebra import products as la
from kfjax._algebra.factors import is_covariance
from kfjax._algebra.loops import varying_as, varying_axes
from kfjax._algebra.products import Matrix, Vector
from kfjax._algebra.rounding import long_cancellation
from kfjax._kernels.angles import turns_to_data
from kfjax._kernels.diffuse.directions import with_infinities
from kfjax._kernels.system import Equation, Fault, Moments, System
from kfjax._model import faults
from kfjax._model.status import first_failure
from kfjax._nonlinear.approximations import Exact, Line, Method, tangent

NOISE_OF = {"transition": "process_cov", "observation": "observation_cov"}
_VAGUE = 1e4  # stands for a diffuse angle's variance, in choosing turns only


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
class Linearisation:
    """By term, the traced function of (its extras, mean, covariance, inputs) for one series.

    Inside `shard_map` a trace holds only for a state that varies along the same mesh axes. A kernel
    is compiled with none and differentiated with its system's, so there is a trace for each.
    """

    programs: dict[str, tuple[dict[frozenset, Jaxpr], list[str]]]
    method: Method
    angles: tuple[int, ...]
    state_angles: tuple[int, ...]

    @property
    def iterations(self) -> int:
        return self.method.iterations if "observation" in self.programs else 1

    @property
    def terms(self) -> frozenset[str]:
        moved = [name for name in self.programs if name in NOISE_OF]
        noises = [NOISE_OF[name] for name in moved if self.method._has_residual]
        offsets = [f"{name}_offset" for name in moved + ["observation"] * bool(self.angles)]
        return frozenset([*self.programs, *noises, *offsets])

    def for_known_states(self) -> "Linearisation":
        return dataclasses.replace(self, method=Exact())

    def _value(self, name: str, now: System, law: Moments) -> Array:
        traces, extras = self.programs[name]
        given = varying_as([*law, *jax.tree.leaves(now.inputs)], now)
        if (program := traces.get(varying_axes(given))) is None:
            raise ValueError(
                f"{name} cannot be differentiated along a mesh axis that the model and the data "
                "do not vary along, as when only a key does. Give jax.shard_map check_vma=False."
            )
        arrays = [*(now.extras[key] for key in extras), *given]
        count, lanes = len(program.constvars), la.lanes_of(*arrays)

        def one(*arrays: Array) -> Array:
            return jax.core.eval_jaxpr(program, arrays[:count], *arrays[count:])[0]

        axes = [None if x.shape[-1] != lanes else -1 for x in arrays]
        arrays = [x[..., 0] if axis is None else x for x, axis in zip(arrays, axes, strict=True)]
        return jax.vmap(one, axes, -1)(*arrays)

    def _line(
        self, equation: Equation, now: System, law: Moments, flat: Matrix | None
    ) -> tuple[Line, Fault]:
        def f(x: Vector) -> Vector:
            return self._value(equation, now, law._replace(mean=x))

        angles = self.angles if equation == "observation" else self.state_angles
        line = self.method._line(f, law, angles)
        if flat is None:
            return line, _fault(equation, [line.slope, line.value], None)
        # Sigma points cannot cover a diffuse state. There f must be linear, so its tangent serves.
        near, far = tangent(f, law.mean).slope, tangent(f, _far(law, flat).mean).slope
        line = line._replace(slope=jnp.where((flat != 0).any(1)[None], near, line.slope))
        return line, _fault(equation, [near, line.value], [far])

    def _noise(
        self, name: str, now: System, law: Moments, flat: Matrix | None
    ) -> tuple[Array, Fault]:
        assert law.cov is not None
        law = law._replace(cov=with_infinities(law.cov, flat))
        value = self._value(name, now, law)
        far = None if flat is None else [self._value(name, now, _far(law, flat))]
        fault = _fault(name, [value], far)
        if value.ndim == 3:
            return la.symmetrize(value), fault
        return value if name != "process_cov" and now.diagonal else la.diagonal_matrix(value), fault

    def _turns(self, now: System, predicted: Vector, law: Moments, flat: Matrix | None) -> Vector:
        """The multiples of 2 pi that bring each predicted angle near y or, in a gap, near zero."""
        assert law.cov is not None
        rows, noise, gaps = now.observation, now.observation_cov, jnp.isnan(now.y)
        cov = law.cov if flat is None else law.cov + _VAGUE * la.gram(flat)
        cov = la.matmul(la.matmul(rows, cov), la.transpose(rows))
        cov = cov + (noise if noise.ndim == 3 else la.diagonal_matrix(noise))
        return turns_to_data(jnp.where(gaps, 0, now.y) - predicted, ~gaps, cov, self.angles)

    def __call__(
        self,
        equation: Equation,
        now: System,
        law: Moments,
        flat: Matrix | None,
        about: tuple[Moments, Matrix | None] | None = None,
    ) -> tuple[System, Fault]:
        terms: dict[str, Array] = {}
        codes, noise, residual = [], NOISE_OF[equation], None
        (centre, unknown), offset = about or (law, flat), f"{equation}_offset"
        if equation in self.programs:
            (value, slope, residual), code = self._line(equation, now, centre, unknown)
            terms |= {equation: slope, offset: value - la.matvec(slope, centre.mean)}
            codes.append(code)
        else:
            value = la.matvec(getattr(now, equation), centre.mean)
        if noise in self.programs:
            terms[noise], code = self._noise(noise, now, law, flat)
            codes.append(code)
        if residual is not None:
            own = terms.get(noise, getattr(now, noise))
            terms[noise] = own + (residual if own.ndim == 3 else residual[0])
            if self.method._may_be_indefinite(len(law.mean)):
                codes.append(_fault(noise, [terms[noise]], None))
        if equation == "observation" and self.angles:
            turns = self._turns(now.replace(**terms), value, centre, unknown)
            terms[offset] = terms.get(offset, 0) + turns
        fault = first_failure(*((code > 0, code) for code in codes))
        return now.replace(**terms), jnp.broadcast_to(fault, law.mean.shape[-1])


def _far(law: Moments, flat: Matrix) -> Moments:
    """The law moved along its diffuse directions, no two of which cancel under these weights."""
    weights = np.sqrt(np.arange(flat.shape[1]) + np.pi).astype(flat.dtype)
    return law._replace(mean=lax.stop_gradient(law.mean + la.matvec(flat, weights[:, None])))
