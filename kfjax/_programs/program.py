"""A jitted function that is compiled only once it has earned it.

Compiling takes seconds, and NumPy does a small job in less. So a small direct call is traced as
usual, and its jaxpr is run by NumPy until the work done there would have paid for compiling. Work
is counted, not timed, so the same calls always go the same way.
"""

import contextlib
import contextvars
import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, get_opaque_trace_state
from jaxtyping import Array, PyTree

from kfjax._programs import progress
from kfjax._programs.operations import UnsupportedError
from kfjax._programs.translation import OverBudgetError, Translation, translate

_Result = TypeVar("_Result")
IS_TESTED_JAX = jax.__version_info__ < (0, 13)
# In microseconds: what compiling costs, and a call besides its statements.
_PRICE, _PRICE_PER_STATEMENT, _CALL = 500_000, 2000, 5000
_MOST_NUMBERS = 2**20  # in the arguments of a small call that has no loop over time
_MOST_REMEMBERED = 512
_for_numpy = contextvars.ContextVar("for_numpy", default=False)
_must_compile = contextvars.ContextVar("must_compile", default=False)
with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_traced(arguments: PyTree = ()) -> bool:
    """Whether this call is inside a JAX transform, even one that only closes over it."""
    if get_opaque_trace_state() != _NO_TRACE:
        return True
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments))


def is_for_numpy() -> bool:
    """Whether what is being traced is likely to be run by NumPy."""
    return _for_numpy.get()


@contextlib.contextmanager
def always_compiled(is_wanted: bool = True) -> Iterator[None]:
    """So that a result's last bits do not depend on how many calls came before."""
    token = _must_compile.set(is_wanted)
    try:
        yield
    finally:
        _must_compile.reset(token)


class Account:
    """One program's translation, and the work that it may yet do before it is compiled.

    If that many `calls` are expected, the first may use only its share.
    """

    def __init__(self, program: ClosedJaxpr, calls: int = 1):
        self._calls = calls
        self._translation: Translation | None
        try:
            self._translation = translate(program)
            self._left: float = _PRICE + _PRICE_PER_STATEMENT * self._translation.length
        except UnsupportedError:
            self._translation = None

    def run(self, arrays: Sequence[np.ndarray]) -> Sequence[np.ndarray] | None:
        """The results, or None from the time that compiling is the better way."""
        if (translation := self._translation) is not None and self._left > 0:
            allowed, self._calls = self._left / self._calls, 1
            try:
                with np.errstate(all="ignore"):
                    results, left = translation.run(allowed, *arrays)
                self._left -= allowed - left + _CALL
                return results
            except OverBudgetError:
                pass
        self._translation = None
        return None

    @property
    def is_open(self) -> bool:
        """Whether `run` may still give results."""
        return self._translation is not None


def _allows_numpy(leaves: list[Any]) -> bool:
    if os.environ.get("KFJAX_ALWAYS_COMPILE", "0" if IS_TESTED_JAX else "1") != "0":
        return False
    if _must_compile.get():
        return False
    config: Any = jax.config
    is_plain = jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty
    if not is_plain or config.jax_debug_nans or config.jax_debug_infs or config.jax_disable_jit:
        return False
    return not is_traced(leaves) and not any(getattr(x, "committed", False) for x in leaves)


@jax.jit
def _weakened(arrays: list[Array]) -> list[Array]:
    return [jnp.full(x.shape, x.dtype.type(0).item()).at[...].set(x) for x in arrays]


def _on_device(results: Sequence[np.ndarray], types: Sequence[Any]) -> list[Array]:
    arrays = jax.device_put(
        [np.array(x, like.dtype) for x, like in zip(results, types, strict=True)]
    )
    # What was made from Python's numbers must go on adapting to the data's precision.
    weak = [i for i, like in enumerate(types) if like.weak_type and like.dtype.kind == "f"]
    for i, x in zip(weak, _weakened([arrays[i] for i in weak]) if weak else (), strict=True):
        arrays[i] = x
    return arrays


@dataclasses.dataclass
class _Entry:
    account: Account
    inputs: Sequence[Any]
    outputs: Sequence[Any]
    structure: jax.tree_util.PyTreeDef


class Program:
    """`jax.jit` of a function whose first `static` arguments are hashable.

    `is_small` takes those, and says whether the job is small; by default the arrays' size does.
    """

    def __init__(self, function: Callable, static: int, is_small: Callable[..., bool] | None):
        @functools.wraps(function)
        def announced(*arguments: PyTree) -> PyTree:
            progress.note_compiling()
            return function(*arguments)

        self._function, self._static, self._is_small = function, static, is_small
        self.jitted = jax.jit(announced, static_argnums=range(static))
        self._entries: dict[Hashable, _Entry] = {}

    def _entry(self, arguments: tuple, leaves: list[Any], structure: Hashable) -> _Entry:
        settings = jax.config.jax_enable_x64, jax.config.jax_numpy_dtype_promotion  # type: ignore[attr-defined]
        key = arguments[: self._static], structure, tuple(map(jax.typeof, leaves)), settings
        if (entry := self._entries.get(key)) is None:
            token = _for_numpy.set(True)
            try:
                traced = self.jitted.trace(*arguments)
            finally:
                _for_numpy.reset(token)
            program = traced.jaxpr
            entry = _Entry(Account(program), program.in_avals, program.out_avals, traced.out_tree)
            if len(self._entries) >= _MOST_REMEMBERED:
                self._entries.clear()
            self._entries[key] = entry
        return entry

    def _by_numpy(self, arguments: tuple) -> tuple[PyTree] | None:
        if self._is_small is not None and not self._is_small(*arguments[: self._static]):
            return None
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        if not _allows_numpy(leaves) or sum(getattr(x, "size", 1) for x in leaves) > _MOST_NUMBERS:
            return None
        entry = self._entry(arguments, leaves, structure)
        if not entry.account.is_open:
            return None
        arrays = [np.asarray(x, like.dtype) for x, like in zip(leaves, entry.inputs, strict=True)]
        if (results := entry.account.run(arrays)) is None:
            progress.note_compiling()
            return None
        return (jax.tree.unflatten(entry.structure, _on_device(results, entry.outputs)),)

    def __call__(self, *arguments: PyTree) -> PyTree:
        if is_traced():
            return self.jitted(*arguments)
        with progress.showing_compiling():
            found = self._by_numpy(arguments)
            return self.jitted(*arguments) if found is None else found[0]


def program(
    static: int = 0, is_small: Callable[..., bool] | None = None
) -> Callable[[Callable[..., _Result]], Callable[..., _Result]]:
    """Makes a function a `Program`."""
    return lambda function: functools.wraps(function)(Program(function, static, is_small))


def jitted(function: Callable) -> Any:
    """The `jax.jit` of a function that `program` has wrapped."""
    return cast(Program, function).jitted
