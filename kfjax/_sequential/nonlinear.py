"""A model whose terms are functions, and its extended filter and smoother."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._batch import transforms
from kfjax._batch.memory import require_memory
from kfjax._kernels.smoother import Smoother
from kfjax._kernels.system import Plan
from kfjax._model.builders import batch_shapes
from kfjax._model.faults import raise_if_general
from kfjax._model.gaussian import Gaussian
from kfjax._model.shapes import Layout, as_series, working_dtype
from kfjax._model.starts import Before
from kfjax._model.terms import Diagonal, PerStep, as_array, as_numbers, as_term, at_start, is_free
from kfjax._sequential.leaves import learnable_cov, learnable_start, own_ranks, plain_name
from kfjax._sequential.linearisation import extended_pass, state_count
from kfjax._verbs.call import FormName, choose_plan, unflattened
from kfjax._verbs.inference import FilterResult, SmoothResult, filter_result, filter_size


def _term(value: Any, name: str) -> Any:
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


class NonlinearModel(eqx.Module):
    """A model for `extended_filter`, `extended_smooth`, `log_likelihood` and `fit`::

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
        initial: A `Gaussian`, or `Before` around one.
        params: Any pytree for the functions. `fit` learns each `Free` in it or in a term.

    Example:
        >>> model = kf.NonlinearModel(
        ...     transition=lambda x, u, params: params["rate"] * x * (1 - x), process_cov=1e-4,
        ...     observation=1.0, observation_cov=kf.Free(0.01), initial=kf.Gaussian(0.3, 0.01),
        ...     params={"rate": kf.Free(3.0)},
        ... )
    """

    transition: Any
    process_cov: Any
    observation: Any
    observation_cov: Any
    initial: Any
    params: Any
    # Axes that `fit` later adds to a leaf are a batch.
    _leaf_ranks: tuple[int, ...] = eqx.field(static=True, repr=False)
    _learns_unmarked = False

    def __init__(
        self,
        *,
        transition: Any,
        process_cov: Any,
        observation: Any,
        observation_cov: Any,
        initial: Any,
        params: Any = None,
    ):
        law = initial.law if isinstance(initial, Before) else initial
        if not isinstance(law, Gaussian):
            raise TypeError(
                "The extended filter linearises about its mean, so initial must be "
                f"kf.Gaussian(mean, cov), or kf.Before(...) around one; got {initial!r}."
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
        terms = (self.transition, self.process_cov, self.observation, self.observation_cov)
        parts = [(term, None if callable(term) else 2) for term in terms]
        parts += [(law.mean, 1), (law.cov, 2), (self.params, None)]
        self._leaf_ranks = tuple(rank for part in parts for rank in own_ranks(*part))

    def _parameter_name(self, path: str) -> str:
        """The name of a leaf in `fit`'s `params`."""
        name = plain_name(path)
        short = name.removeprefix("params.")
        return name if short.split(".")[0] in vars(self) else short

    def _log_likelihood(self, y: Any, inputs: Any, form: FormName) -> Float[Array, "..."]:
        return _call("log_likelihood", self, y, inputs, form)


@eqx.filter_jit
def _compiled(
    verb: str, layout: Layout, plan: Plan, model: NonlinearModel, y: Array, inputs: Array | None
) -> Any:
    problem, found = extended_pass(model, y, inputs, layout, plan, verb)
    result: Any = problem.voided(found["log_likelihood"])
    if verb == "extended_filter":
        result = filter_result(problem, found)
    elif verb == "extended_smooth":
        # The extended smoother is the ordinary one, on the terms that the filter used.
        smoothed = transforms.run(Smoother(), problem.system, plan)
        law = Gaussian(*smoothed["smoothed"])
        status = problem.status(result, found["unidentified"], law.cov[:, -1])
        result = SmoothResult(law, smoothed["lag_one_cov"], result, status)
    return unflattened((result, problem.fault), layout.batch)


def _call(verb: str, model: Any, y: Any, inputs: Any, form: str) -> Any:
    if not isinstance(model, NonlinearModel):
        raise TypeError(
            f"kf.{verb} takes a kf.NonlinearModel; got {type(model).__name__}. For a linear "
            "model use kf.filter or kf.smooth."
        )
    model, y = at_start(model), as_numbers(y, "y")
    y = as_series(y, y.shape[-1] if y.ndim > 1 else 1)
    length, outputs = y.shape[-2:]
    if inputs is not None:
        inputs = as_numbers(inputs, "inputs")
        given, inputs = inputs.shape, inputs[:, None] if inputs.ndim == 1 else inputs
        if inputs.shape[-2:-1] != (length,):
            raise ValueError(f"inputs must have shape (..., {length}, k); got shape {given}.")
    data = [x for x in (y, inputs) if x is not None]
    batches = [*(x.shape[:-2] for x in data), *batch_shapes(model)]
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        shapes = sorted({shape for shape in batches if shape})
        raise ValueError(
            f"The batch axes of the model and data do not broadcast: {shapes}."
        ) from None
    dtype = working_dtype([*data, *filter(eqx.is_array, jax.tree.leaves(model))])
    layout = Layout(batch, length, state_count(model), outputs, dtype)
    if verb != "log_likelihood":
        require_memory(f"kf.{verb}", layout.size, filter_size(layout) * jnp.dtype(dtype).itemsize)
    result, fault = _compiled(verb, layout, choose_plan(form, dtype), model, y, inputs)
    raise_if_general(fault)
    return result


def extended_filter(
    model: NonlinearModel, y: Any, *, inputs: Any = None, form: FormName = "auto"
) -> FilterResult:
    """Filter a `NonlinearModel`, linearising it about the running mean by autodiff.

    Other arguments are as for `log_likelihood`.

    Example:
        >>> model = kf.NonlinearModel(
        ...     transition=1.0, process_cov=0.0, observation=lambda x, u, params: x**2,
        ...     observation_cov=4.0, initial=kf.Gaussian(1.0, 1.0),
        ... )
        >>> kf.extended_filter(model, [3.0]).filtered.mean.round(3).tolist()
        [[1.5]]
    """
    return _call("extended_filter", model, y, inputs, form)


def extended_smooth(
    model: NonlinearModel, y: Any, *, inputs: Any = None, form: FormName = "auto"
) -> SmoothResult:
    """The extended Rauch-Tung-Striebel smoother, about the filter's own linearisation.

    Arguments are as for `extended_filter`.

    Example:
        >>> model = kf.NonlinearModel(
        ...     transition=1.0, process_cov=0.0, observation=lambda x, u, params: x**2,
        ...     observation_cov=4.0, initial=kf.Gaussian(1.0, 1.0),
        ... )
        >>> kf.extended_smooth(model, [np.nan, 3.0]).smoothed.mean.round(3).tolist()
        [[1.5], [1.5]]
    """
    return _call("extended_smooth", model, y, inputs, form)
