"""Turns text such as "trend+seasonal(12)+noise" into a model. It is parsed, never evaluated."""

import ast
import difflib
import inspect
from typing import Any

from kfjax import components
from kfjax.components import Component, Sum
from kfjax.components._component import state_ranges

PARTS: dict[str, Any] = {
    "level": components.Level,
    "trend": components.Trend,
    "seasonal": components.Seasonal,
    "cycle": components.Cycle,
    "arima": components.ARIMA,
    "noise": components.Noise,
    "poisson": components.Poisson,
    "negative_binomial": components.NegativeBinomial,
    "negativebinomial": components.NegativeBinomial,
    "binomial": components.Binomial,
    "student_t": components.StudentT,
    "studentt": components.StudentT,
}
MOST_STATES, _MOST_CHARACTERS = 400, 500
_WORDS = {"true": True, "false": False, "none": None}
_EXAMPLE = 'Write parts joined by +, such as "trend+seasonal(12)+noise"'


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
            return number
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float())):
            return -_value(node.operand)
        case ast.Tuple(elts=items) | ast.List(elts=items):
            return tuple(map(_value, items))
        case ast.Name(id=word) if word in _WORDS:
            return _WORDS[word]
    raise ValueError(f"{ast.unparse(node)} is not a number, a list of numbers, true or false.")


def _arguments(name: str, call: ast.Call) -> tuple[list[Any], dict[str, Any]]:
    accepted = inspect.signature(PARTS[name].__init__).parameters
    flags = [key for key, parameter in accepted.items() if parameter.default is False]
    values: list[Any] = []
    keywords: dict[str, Any] = {}
    for node in call.args:
        if isinstance(node, ast.Name) and node.id in flags:
            keywords[node.id] = True
        elif isinstance(node, ast.Name) and node.id not in _WORDS:
            raise ValueError(f"{name} has no switch {node.id!r}; its switches are {flags}.")
        else:
            values.append(_value(node))
    for keyword in call.keywords:
        if keyword.arg is None or keyword.arg not in list(accepted)[1:]:
            raise ValueError(f"{name} has no option {keyword.arg!r}; it has {list(accepted)[1:]}.")
        if keyword.arg == "name" and isinstance(keyword.value, ast.Name):
            keywords["name"] = keyword.value.id
        elif keyword.arg == "name":
            raise ValueError("A name is a bare word, as in name=weekly.")
        else:
            keywords[keyword.arg] = _value(keyword.value)
    if name == "arima" and not all(isinstance(value, tuple) for value in values):
        values = [tuple(values[:3]), *([tuple(values[3:])] if values[3:] else [])]
    try:
        inspect.signature(PARTS[name].__init__).bind(None, *values, **keywords)
    except TypeError as error:
        raise ValueError(f"{name}: {error}. Write, say, seasonal(12) or arima(1,1,1).") from None
    return values, keywords


def _too_large() -> ValueError:
    return ValueError(
        f"It has more than {MOST_STATES} states. For a long season write, say, "
        "seasonal(365.25, harmonics=6)."
    )


def _check_orders(values: list[Any], keywords: dict[str, Any]) -> None:
    """ARIMA builds its matrices in order to count its states, so its orders are checked first."""
    for orders in (*values, keywords.get("order"), keywords.get("seasonal_order")):
        if isinstance(orders, tuple):
            sizes = [max(x, default=0) if isinstance(x, tuple) else x for x in orders]
            sizes = [x if isinstance(x, int) else 0 for x in sizes]
            if max(sizes[:3], default=0) * max([1, *sizes[3:4]]) > MOST_STATES:
                raise _too_large()


def _parts(node: ast.expr) -> list[Component]:
    match node:
        case ast.BinOp(op=ast.Add()):
            return _parts(node.left) + _parts(node.right)
        case ast.Name():
            return _parts(ast.Call(node, [], []))
        case ast.Call(func=ast.Call(func=ast.Name(id="arima")) as first):
            # The textbook's arima(p,d,q)(P,D,Q,s).
            if sum(not isinstance(x, ast.Name) for x in first.args) != 3:
                raise ValueError("Write arima(p,d,q)(P,D,Q,s).")
            merged = ast.Call(first.func, first.args + node.args, first.keywords + node.keywords)
            return _parts(merged)
        case ast.Call(func=ast.Name(id=name)) if name in PARTS:
            values, keywords = _arguments(name, node)
            if name == "arima":
                _check_orders(values, keywords)
            return [PARTS[name](*values, **keywords)]
        case ast.Call(func=ast.Name(id=name)):
            near = "".join(
                f" (did you mean {x}?)" for x in difflib.get_close_matches(name, PARTS, 1)
            )
            raise ValueError(f"There is no part {name!r}{near}. The parts are {', '.join(PARTS)}.")
    raise ValueError(f"{_EXAMPLE}.")


def parse_model(text: str) -> Component:
    """The sum of components that the text names."""
    try:
        if len(text) > _MOST_CHARACTERS:
            raise ValueError(f"It has more than {_MOST_CHARACTERS} characters.")
        try:
            tree = ast.parse(" ".join(text.lower().split()), mode="eval")
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(f"{_EXAMPLE}, and close each bracket.") from None
        model = Sum(_parts(tree.body))
        if list(state_ranges(model).values())[-1].stop > MOST_STATES:
            raise _too_large()
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"Cannot read the model {text[:80]!r}. {error}") from None
    return model
