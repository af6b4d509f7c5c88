"""Makes a step that Python repeats cheap: its checks are traced once, not run at each call."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from kfjax._batch.native import as_one_function, zero_reading
from kfjax._model.model import StateSpaceModel
from kfjax._model.protocol import AnyModel, split_arrays, with_arrays
from kfjax._model.terms import ArrayLike, Numbers, as_numbers
from kfjax._programs.debugging import without_debugging
from kfjax._programs.program import is_traced

_MOST_STATES = 256  # in all; a larger batch is worth tiles and threads
Advance = Callable[..., PyTree]


@functools.partial(jax.jit, static_argnums=range(4))
def _compiled(
    advance: Advance, structure: PyTreeDef, constants: tuple, form: str, *given: PyTree
) -> PyTree:
    def whole(given: tuple) -> PyTree:
        moved = advance(with_arrays(structure, constants, given[0]), *given[1:], form)
        mean = jnp.where(zero_reading(given) == 0, moved.mean, jnp.nan)
        return eqx.tree_at(lambda law: law.mean, moved, mean)

    # As a hundred operations, a step would spend its time on passing them between threads.
    return as_one_function(whole, given) if jax.default_backend() == "cpu" else whole(given)


class _Sound(NamedTuple):
    """The last step that was seen to succeed, with a model that cannot have changed since."""

    model: StateSpaceModel | None = None
    parts: tuple = ()
    belief: PyTree = None


class Stream:
    """Calls `advance(model, belief, y, inputs, step, form)`; traced, a failure of that is NaN."""

    def __init__(self, advance: Advance):
        self._advance, self._sound = advance, _Sound()

    def _quickly(
        self,
        model: AnyModel,
        belief: PyTree,
        y: Numbers | None,
        inputs: Numbers | None,
        step: int | None,
        form: str,
    ) -> PyTree:
        sound = self._sound
        is_known = model is sound.model
        structure, constants, arrays = parts = sound.parts if is_known else split_arrays(model)
        with without_debugging():
            moved = _compiled(
                self._advance, structure, constants, form, arrays, belief, y, inputs, step
            )
        if is_known and belief is sound.belief and y is inputs is step is None:
            return moved  # it cannot have failed, so there is no need to wait for it
        if math.isnan(np.asarray(moved.mean).flat[0]):
            return None
        if is_known or (
            isinstance(model, StateSpaceModel) and all(isinstance(x, jax.Array) for x in arrays)
        ):
            self._sound = _Sound(model, parts, moved)  # type: ignore[arg-type]
        return moved

    def __call__(
        self,
        model: AnyModel,
        belief: PyTree,
        y: Numbers | None,
        inputs: ArrayLike | None,
        step: PyTree,
        form: str,
    ) -> PyTree:
        size = getattr(getattr(belief, "mean", None), "size", math.inf)
        is_small = not is_traced() and size <= _MOST_STATES
        if is_small and (step is None or (type(step) is int and step >= 0)):
            try:
                rows = None if inputs is None else as_numbers(inputs, "inputs")
                if (moved := self._quickly(model, belief, y, rows, step, form)) is not None:
                    return moved
            except (TypeError, ValueError):
                pass
        # If something is wrong, only the values themselves can say what.
        return self._advance(model, belief, y, inputs, step, form)
