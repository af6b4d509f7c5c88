"""A model whose terms are functions."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._kernels.system import Equation
from kfjax._model.builders import Batches, build_batch, replaced_model, without_kept_batches
from kfjax._model.gaussian import Gaussian
from kfjax._model.hooks import Hooks
from kfjax._model.leaves import learnable_cov, learnable_start, own_ranks, plain_name
from kfjax._model.model import StateSpaceModel
from kfjax._model.protocol import Description
from kfjax._model.shapes import read_terms
from kfjax._model.starts import Before, Diffuse, Laws, LawsLike, as_start, law_size
from kfjax._model.terms import (
    Diagonal,
    PerStep,
    Stored,
    TermLike,
    Wrapper,
    as_array,
    as_term,
    at_start,
    is_free,
)
from kfjax._nonlinear.approximations import Extended, Method
from kfjax._nonlinear.linearisation import NOISE_OF
from kfjax._nonlinear.tracing import TermFunctions
from kfjax._nonlinear.user_functions import evaluate

_Function = Callable[..., TermLike]
_TERMS = ("transition", "process_cov", "observation", "observation_cov")


def _term(value: TermLike | _Function, name: str) -> Array | Wrapper | _Function:
    if callable(value):
        return value
    if isinstance(value, PerStep) or isinstance(getattr(value, "value", None), PerStep):
        raise TypeError(
            f"{name} cannot be a kf.PerStep here. Pass its values in inputs=, and make it a "
            "function that reads them."
        )
    if isinstance(value, Diagonal) and not name.endswith("cov"):
        raise TypeError(f"kf.Diagonal is for covariances; write {name} in full, as with np.diag.")
    term = as_term(value, name)
    return learnable_cov(term) if name.endswith("cov") else term


def _places(angles: Sequence[int], name: str, among: str) -> tuple[int, ...]:
    given = np.ravel(angles).tolist()
    if not all(type(place) is int and place >= 0 for place in given):
        raise ValueError(
            f"{name} are places among the {among}, counting from zero, such as (1,); "
            f"got {angles!r}."
        )
    return tuple(given)


def _laws(initial: Laws | Before) -> tuple:
    law = initial.law if isinstance(initial, Before) else initial
    return law if isinstance(law, tuple) else (law,)


class _Outline(eqx.Module):
    """Builds a nonlinear model's matrices, with zeros in place of its functions."""

    model: "NonlinearModel"
    outputs: int | None = eqx.field(static=True)

    def build(self) -> StateSpaceModel:
        model = self.model
        given = {name: getattr(model, name) for name in _TERMS}
        given = {name: x for name, x in given.items() if not callable(x)}
        shapes = {name: (1, 1, *jax.tree.leaves(x)[0].shape) for name, x in given.items()}
        sizes = [shapes[name][-1] for name in _TERMS[:3] if name in shapes]
        n = max([sum(map(law_size, _laws(model.initial))), *sizes])
        m = self.outputs or shapes.get("observation_cov", (1,))[-1]
        zeros = [jnp.full(shape, 0.0) for shape in ((n, n), (), (m, n), ())]
        return StateSpaceModel(
            **dict(zip(_TERMS, zeros, strict=True)) | given, initial=model.initial
        )


_outlined = eqx.filter_jit(build_batch)


class NonlinearModel(eqx.Module, Hooks):
    """A model whose terms are functions, which verbs linearise about the running law::

        x_t = f(x_{t-1}, u_t, params) + w_t      w_t ~ N(0, Q)
        y_t = h(x_t, u_t, params) + v_t          v_t ~ N(0, R)

    Functions are written with `jax.numpy` for one series and one step. `u` is that step's
    row of `inputs`, or None.

    Args:
        transition: f(x, u, params), shape (n,); or a matrix.
        process_cov: Q as in a `StateSpaceModel`, or a function (belief, u, params) that
            gives it; `belief` is the last filtered `Gaussian`.
        observation: h(x, u, params), shape (m,); or a matrix.
        observation_cov: R, or a function (belief, u, params) of the predicted `Gaussian`.
        initial: As in a `StateSpaceModel`, but not `Stationary`. The functions must be
            linear in any `Diffuse` state.
        params: Any pytree for the functions. `fit` learns each `Free` in it or in a term.
        approximation: `Extended` or `Unscented`.
        angles: The places of the outputs that are angles in radians, and so wrap.
        state_angles: The same for the states. Results give their means in [-pi, pi], whether
            or not `transition` wraps them.

    Example:
        >>> model = kf.NonlinearModel(
        ...     transition=lambda x, u, params: params["rate"] * x * (1 - x), process_cov=1e-4,
        ...     observation=1.0, observation_cov=kf.Free(0.01), initial=kf.Gaussian(0.3, 0.01),
        ...     params={"rate": kf.Free(3.0)},
        ... )
    """

    transition: Stored | _Function
    process_cov: Stored | _Function
    observation: Stored | _Function
    observation_cov: Stored | _Function
    initial: Laws | Before
    params: PyTree
    approximation: Method = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)
    state_angles: tuple[int, ...] = eqx.field(static=True)
    # Axes that `fit` later adds to a leaf are a batch.
    _leaf_ranks: tuple[int, ...] = eqx.field(static=True, repr=False, init=False)
    _replaced: dataclasses.InitVar[object] = replaced_model()

    def __init__(
        self,
        *,
        transition: TermLike | _Function,
        process_cov: TermLike | _Function,
        observation: TermLike | _Function,
        observation_cov: TermLike | _Function,
        initial: LawsLike | Before,
        params: PyTree = None,
        approximation: Method = Extended(),  # noqa: B008 (immutable)
        angles: Sequence[int] = (),
        state_angles: Sequence[int] = (),
        _replaced: object = None,
    ):
        if not isinstance(approximation, Method):
            raise TypeError(
                f"approximation must be kf.Extended() or kf.Unscented(); got {approximation!r}."
            )
        self.approximation, self.angles = approximation, _places(angles, "angles", "outputs")
        self.state_angles = _places(state_angles, "state_angles", "states")
        initial = initial if isinstance(initial, Before) else as_start(initial)
        if not all(isinstance(law, Gaussian | Diffuse) for law in _laws(initial)):
            raise TypeError(
                "A nonlinear model has no stationary law. Start it with kf.Gaussian(mean, cov)."
            )
        self.transition = _term(transition, "transition")
        self.process_cov = _term(process_cov, "process_cov")
        self.observation = _term(observation, "observation")
        self.observation_cov = _term(observation_cov, "observation_cov")
        self.initial = learnable_start(initial)
        # As arrays, a new value does not compile the filter again.
        self.params = jax.tree.map(
            lambda x: as_array(x, "params") if isinstance(x, float) else x, params, is_leaf=is_free
        )
        self._leaf_ranks = ()
        one = without_kept_batches(self, _replaced)
        terms = (one.transition, one.process_cov, one.observation, one.observation_cov)
        parts: list[tuple[PyTree, int | None]] = [
            (term, None if callable(term) else 2) for term in terms
        ]
        for law in _laws(one.initial):
            parts += [(law.mean, 1), (law.cov, 2)] if isinstance(law, Gaussian) else []
        parts.append((one.params, None))
        self._leaf_ranks = tuple(rank for part in parts for rank in own_ranks(*part))

    def _parameter_name(self, path: str) -> str:
        """The name of a leaf in `fit`'s `params`."""
        name = plain_name(path)
        short = name.removeprefix("params.")
        return name if short.split(".")[0] in vars(self) else short

    def _describe(
        self,
        batches: Batches,
        outputs: int | None,
        equations: tuple[Equation, ...],
        inputs: int | None,
    ) -> Description:
        wanted = [name for equation in equations for name in (equation, NOISE_OF[equation])]

        def functions(model: NonlinearModel) -> tuple[dict[str, PyTree], PyTree]:
            names = [name for name in wanted if callable(getattr(self, name))]
            return {name: getattr(model, name) for name in names}, model.params

        fixed = at_start(self)
        if outputs is None and "observation" in equations:
            outputs = _output_count(fixed, batches, inputs)
        ranks = jax.tree.unflatten(jax.tree.structure(fixed), map(len, batches))
        terms = _outlined(_Outline(fixed, outputs), batches)
        own, angles = jax.tree.leaves(functions(ranks)), self.angles * ("observation" in equations)
        settings = self.approximation, angles, self.state_angles
        return Description(terms, TermFunctions.of(functions(fixed), own, *settings))


def _output_count(model: NonlinearModel, batches: Batches, inputs: int | None) -> int | None:
    """With no data to go by: what the observation gives for one series, if it is a function."""
    terms = read_terms(_outlined(_Outline(model, None), batches))
    if not callable(model.observation):
        return terms["observation"].shape[0]
    leaves, structure = jax.tree.flatten(model)

    def first_outputs() -> Array:
        own = [x[(0,) * len(b)] if b else x for x, b in zip(leaves, batches, strict=True)]
        one, x = jax.tree.unflatten(structure, own), jnp.zeros(terms["transition"].shape[0])
        u = None if inputs is None else jnp.zeros(inputs)
        return evaluate(one.observation, "observation", jnp.asarray, x, u, one.params)

    return jax.eval_shape(first_outputs).size
