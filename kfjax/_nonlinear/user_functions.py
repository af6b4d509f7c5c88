"""Calls the functions of a nonlinear model, and names the mistakes in them."""

import inspect
import traceback
from collections.abc import Callable
from typing import NoReturn

import jax
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

_LIBRARIES = ("jax", "jaxlib", "numpy", "opt_einsum", "equinox", "kfjax")


@jax.tree_util.register_static
class _AbsentInputs:
    """Like None, it is an empty pytree that cannot be used; but errors name it."""

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(f"{type(self).__name__} is no array.")


def _place(error: Exception) -> list[tuple]:
    """The instructions of the user's own code that were running."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    own = [x for x in frames if x.f_globals.get("__name__", "").split(".")[0] not in _LIBRARIES]
    return [(frame.f_code, frame.f_lasti) for frame in own]


def _is_for_want_of_inputs(error: Exception, call: Callable[[object], Array]) -> bool:
    """Whether a stand-in for them is named by an error at the same place."""
    try:
        call(_AbsentInputs())
    except Exception as second:
        place = _place(error)
        return _AbsentInputs.__name__ in str(second) and _place(second)[: len(place)] == place
    return False


def evaluate(
    function: Callable, name: str, read: Callable[..., Array], x: PyTree, u: PyTree, params: PyTree
) -> Array:
    """`read(function(x, u, params))`, for the term of that name."""
    try:
        inspect.signature(function).bind(x, u, params)
    except TypeError:
        subject = "belief" if name.endswith("cov") else "x"
        raise TypeError(f"{name} must take three arguments: ({subject}, u, params).") from None
    except ValueError:  # a built-in with no signature
        pass

    def call(u: object) -> Array:
        return read(function(x, u, params))

    try:
        return call(u)
    except Exception as error:
        if u is None and _is_for_want_of_inputs(error, call):
            raise ValueError(
                f"{name} reads its second argument, u, which is None. Pass inputs=, with a row for "
                "each step and for any step ahead."
            ) from error
        raise


def refuse_ordered_effects(program: Jaxpr, name: str) -> None:
    """Refuse a traced function that needs its calls to come in order."""
    if any(type(effect).__name__.startswith("Ordered") for effect in program.effects):
        raise ValueError(
            f"{name} has a print or a callback with ordered=True, but it runs for many series and "
            "points at once, in no order. Use jax.debug.print or jax.debug.callback without "
            "ordered=True; to tell the steps apart, pass their numbers in inputs= and print those."
        )
