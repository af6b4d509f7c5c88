"""Writes a jaxpr out as one Python function of NumPy arrays.

Calls are inlined. Each statement goes in the outermost block that has its operands, is written
once, and is dropped if nothing reads it. Broadcasts wait for an operation that needs them.
"""

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from kfjax._programs import operations
from kfjax._programs.operations import Operation, Shape, UnsupportedError, shape_of

_CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint", "closed_call"), ("jaxpr", "call_jaxpr")),
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), ("call_jaxpr",)),
}
# A statement takes about a microsecond, and as long again for this many numbers.
_NUMBERS_PER_MICROSECOND = 1000
# From an equation, and whether it is in a loop: a jaxpr that stands for it, or a function.
Expansion = Callable[[JaxprEqn, bool], ClosedJaxpr | Callable[..., Sequence[np.ndarray]]]
EXPANSIONS: dict[str, Expansion] = {}


class OverBudgetError(Exception):
    """The function has used up the work that it was allowed."""


class _Value(NamedTuple):
    name: str
    shape: Shape  # which may have ones, or no axes, where the jaxpr's is broadcast
    depth: int


@dataclasses.dataclass
class _Statement:
    text: str
    writes: Sequence[str]
    reads: Sequence[str]
    cost: float = 1
    body: "list[_Statement] | None" = None
    is_loop: bool = False


def _names(values: Sequence[_Value]) -> list[str]:
    return [value.name for value in values]


def _listed(values: Sequence[_Value]) -> str:
    return f"({''.join(f'{name}, ' for name in _names(values))})"


class _Writer:
    def __init__(self) -> None:
        self.namespace: dict[str, Any] = {**operations.NAMESPACE, "Over": OverBudgetError}
        self.blocks: list[list[_Statement]] = [[]]
        self.known: list[dict[str, list[_Value]]] = [{}]
        self.loops, self.counter = 0, itertools.count()

    def variable(self, shape: Shape, depth: int) -> _Value:
        return _Value(f"v{next(self.counter)}", shape, depth)

    def constant(self, value: Any, shape: Shape = ()) -> _Value:
        name = self.variable(shape, 0)
        self.namespace[name.name] = value
        return name

    def literal(self, value: Any, dtype: np.dtype) -> _Value:
        if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc":
            raise UnsupportedError(str(dtype))
        array = np.asarray(value, dtype)
        if array.ndim:
            return self.constant(array, array.shape)
        key = f"{dtype}({array.item()!r})"
        return self.known[0].setdefault(key, [self.constant(array[()])])[0]

    def apply(
        self, rule: Operation, operands: Sequence[_Value], shapes: list[Shape], many: bool = False
    ) -> list[_Value]:
        names, depth = _names(operands), max((x.depth for x in operands), default=0)
        if isinstance(rule, str):
            expression = rule.format(*names)
        else:
            function = f"np.{rule.__name__}" if isinstance(rule, np.ufunc) else None
            expression = f"{function or self.constant(rule).name}({', '.join(names)})"
        if expression not in self.known[depth]:
            found = self.known[depth][expression] = [self.variable(x, depth) for x in shapes]
            text = f"{_listed(found) if many else found[0].name} = {expression}"
            size = 0 if expression.startswith("written(v") else sum(map(math.prod, shapes))
            cost = 1 + size / _NUMBERS_PER_MICROSECOND
            self.blocks[depth].append(_Statement(text, _names(found), names, cost))
        return self.known[depth][expression]

    def in_full(self, values: Sequence[_Value], like: Sequence[Any]) -> list[_Value]:
        def full(value: _Value, shape: Shape) -> _Value:
            rule = f"written(np.empty({shape}, {{0}}.dtype), {{0}}, ...)"
            return value if value.shape == shape else self.apply(rule, [value], [shape])[0]

        return list(map(full, values, map(shape_of, like)))

    def pin(self, text: str, reads: Sequence[_Value] = ()) -> None:
        """A statement that stays where it is, and is always kept."""
        self.blocks[-1].append(_Statement(text, (), _names(reads)))

    def assign(self, targets: Sequence[_Value], values: Sequence[_Value]) -> None:
        self.pin(f"{_listed(targets)} = {_listed(values)}", values)

    def nested(
        self, header: str, reads: list[_Value], write: Callable[[], None], loop: bool
    ) -> None:
        self.blocks.append([])
        self.known.append({})
        self.loops += loop
        write()
        self.loops -= loop
        self.known.pop()
        body = self.blocks.pop()
        self.blocks[-1].append(_Statement(header, (), _names(reads), body=body, is_loop=loop))

    def fresh(self, like: Sequence[Any], deeper: int = 0) -> list[_Value]:
        return [self.variable(shape_of(x), len(self.blocks) - 1 + deeper) for x in like]

    def inline(
        self, program: ClosedJaxpr | Jaxpr, arguments: Sequence[_Value], owned: set | None = None
    ) -> list[_Value]:
        """The results of a jaxpr, whose `owned` variables may be written in place."""
        inner: Any = getattr(program, "jaxpr", program)
        values = dict(zip(inner.invars, arguments, strict=True))
        for variable, value in zip(inner.constvars, getattr(program, "consts", ()), strict=True):
            values[variable] = self.literal(value, variable.aval.dtype)

        def read(x: Any) -> _Value:
            dtype = x.aval.dtype
            return self.literal(x.val, dtype) if isinstance(x, Literal) else values[x]

        for step in inner.eqns:
            operands = list(map(read, step.invars))
            if owned and step.outvars and step.outvars[0] in owned:
                found = self.apply(operations.updated(step, True), operands, [operands[0].shape])
            else:
                found = self.equation(step, operands)
            values.update(zip(step.outvars, found, strict=True))
        return list(map(read, inner.outvars))

    def equation(self, step: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, given = step.primitive.name, step.params
        if step.effects or not all(isinstance(x.aval.dtype, np.dtype) for x in step.outvars):  # type: ignore[attr-defined]
            raise UnsupportedError(name)
        if name in operations.UNCHANGED:
            return operands
        if name in _CALLS:
            return self.inline(next(given[k] for k in _CALLS[name] if k in given), operands)
        if name in _COMPOUND:
            return _COMPOUND[name](self, step, operands)
        if (rule := operations.elementwise(step)) is not None:
            shape = np.broadcast_shapes(*(x.shape for x in operands))
            if (
                name == "select_n"
                and not operands[0].shape
                and operands[1].shape == operands[2].shape
            ):
                rule = "{2} if {0} else {1}"
            return self.apply(rule, operands, [shape])
        operands, shapes = self.in_full(operands, step.invars), list(map(shape_of, step.outvars))
        if name in EXPANSIONS:
            if not callable(expanded := EXPANSIONS[name](step, self.loops > 0)):
                return self.inline(expanded, operands)
            return self.apply(expanded, operands, shapes, many=True)
        rule = operations.structural(step)
        if name == "gather" or name.startswith("scatter"):
            operands[1:2] = self.apply(operations.places(step), operands[1:2], [()])
        return self.apply(
            rule, operands, shapes, step.primitive.multiple_results and name != "reduce"
        )


def _broadcast(writer: _Writer, step: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    (value,) = operands
    if not value.shape:
        return operands
    sizes = dict(zip(step.params["broadcast_dimensions"], value.shape, strict=True))
    shape = tuple(sizes.get(axis, 1) for axis in range(len(step.params["shape"])))
    return (
        operands
        if shape == value.shape
        else writer.apply(f"{{0}}.reshape({shape})", operands, [shape])
    )


def _cond(writer: _Writer, step: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    results, branches = writer.fresh(step.outvars), step.params["branches"]
    for i, branch in enumerate(branches):

        def write(branch: ClosedJaxpr = branch) -> None:
            # As if the operands were made here, so that the work stays in the branch.
            own = [x._replace(depth=len(writer.blocks) - 1) for x in operands[1:]]
            writer.assign(results, writer.in_full(writer.inline(branch, own), step.outvars))

        test = f"min(max({operands[0].name}, 0), {len(branches) - 1}) == {i}"
        writer.nested(f"if {test}:", operands[:1], write, False)
    return results


def _buffers(body: Jaxpr, count: int) -> list[int]:
    """The entries of a loop's carry that are only ever written to, a window at a time."""
    variables = itertools.chain(body.outvars, *(step.invars for step in body.eqns))
    uses: collections.Counter = collections.Counter(
        x for x in variables if not isinstance(x, Literal)
    )
    writes = {
        id(step.outvars[0]): step.invars[0]
        for step in body.eqns
        if step.primitive.name == "dynamic_update_slice"
    }
    pairs = zip(body.invars[len(body.invars) - count :], body.outvars, strict=True)
    return [
        i for i, (a, b) in enumerate(pairs) if writes.get(id(b)) is a and uses[a] == uses[b] == 1
    ]


def _while(writer: _Writer, step: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    given, carry = step.params, writer.fresh(step.outvars, 1)
    first, last, body = given["cond_nconsts"], len(operands) - len(carry), given["body_jaxpr"]
    buffers = _buffers(body.jaxpr, len(carry))
    writer.assign(carry, writer.in_full(operands[last:], step.outvars))
    for i in buffers:
        writer.pin(f"{carry[i].name} = np.array({carry[i].name})")

    def write() -> None:
        (goes_on,) = writer.inline(given["cond_jaxpr"], operands[:first] + carry)
        if shape_of(given["cond_jaxpr"].jaxpr.outvars[0]):
            raise UnsupportedError("a while loop under vmap")
        writer.pin(f"if not {goes_on.name}: break", [goes_on])
        owned = {body.jaxpr.outvars[i] for i in buffers}
        following = writer.inline(body, operands[first:last] + carry, owned)
        writer.assign(carry, writer.in_full(following, step.outvars))

    writer.nested("while True:", [], write, True)
    return [x._replace(depth=x.depth - 1) for x in carry]


def _scan(writer: _Writer, step: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    body, length = step.params["jaxpr"], step.params["length"]
    # Told by their shapes, since versions of JAX name these counts differently.
    scanned, stacked = (
        sum(shape_of(a) != shape_of(b) for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((step.invars, body.jaxpr.invars), (step.outvars, body.jaxpr.outvars))
    )
    count, last = len(step.outvars) - stacked, len(operands) - scanned
    carry, stacks = writer.fresh(step.outvars[:count], 1), writer.fresh(step.outvars[count:])
    operands[last - count :] = writer.in_full(operands[last - count :], step.invars[last - count :])
    writer.assign(carry, operands[last - count : last])
    for stack, like in zip(stacks, step.outvars[count:], strict=True):
        writer.pin(f"{stack.name} = np.empty({stack.shape}, {str(like.aval.dtype)!r})")  # type: ignore[attr-defined]
    t = writer.variable((), len(writer.blocks))

    def write() -> None:
        rows = [writer.apply("{0}[{1}]", [x, t], [x.shape[1:]])[0] for x in operands[last:]]
        found = writer.inline(body, operands[: last - count] + carry + rows)
        for stack, row in zip(stacks, found[count:], strict=True):
            writer.pin(f"{stack.name}[{t.name}] = {row.name}", [row])
        writer.assign(carry, writer.in_full(found[:count], step.outvars[:count]))

    steps = range(length)[:: -1 if step.params["reverse"] else 1]
    writer.nested(f"for {t.name} in {steps}:", [], write, True)
    return [x._replace(depth=x.depth - 1) for x in carry] + stacks


def _linear_solve(writer: _Writer, step: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    matvec, vecmat, solve, _ = lengths = step.params["const_lengths"]
    own = operands[matvec + vecmat :][:solve] + operands[sum(lengths) :]
    return writer.inline(step.params["jaxprs"].solve, own)


_COMPOUND = {
    "broadcast_in_dim": _broadcast,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_linear_solve": _linear_solve,
}


def _lines(block: list[_Statement], live: set[str], indent: str) -> tuple[list[str], float]:
    """The statements that are read, last first, and the cost of one pass over them."""
    lines, cost = [], 0.0
    for statement in reversed(block):
        if statement.writes and live.isdisjoint(statement.writes):
            continue
        if statement.body is not None:
            inner, each = _lines(statement.body, live, indent + " ")
            lines += [*inner, f"{indent} left -= {each:.0f}"]
            if statement.is_loop:
                lines.append(f"{indent} if left < 0: raise Over")
        live.update(statement.reads)
        lines.append(indent + statement.text)
        cost += statement.cost
    return lines, cost


class Translation(NamedTuple):
    """`run(budget, *arrays)` gives the results and the budget left, in about microseconds."""

    run: Callable[..., tuple[Sequence[np.ndarray], float]]
    length: int  # in statements


def translate(program: ClosedJaxpr) -> Translation:
    """Raises UnsupportedError if NumPy cannot run the program."""
    writer = _Writer()
    arguments = writer.fresh(program.jaxpr.invars)
    results = writer.in_full(writer.inline(program, arguments), program.jaxpr.outvars)
    lines, cost = _lines(writer.blocks[0], set(_names(results)), " ")
    header = f"def run(left, {', '.join(_names(arguments))}):"
    source = "\n".join([header, *lines[::-1], f" return {_listed(results)}, left - {cost:.0f}"])
    try:
        exec(compile(source, "<kfjax program>", "exec"), writer.namespace)
    except SyntaxError as error:  # Python nests only twenty loops
        raise UnsupportedError(error.msg) from error
    return Translation(writer.namespace["run"], len(lines))
