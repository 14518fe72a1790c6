"""The formulas of a file as trees, which are evaluated on numbers or on the expressions of a graph alike.

A formula is a number, an id, or a tuple of an operation and its operands. No text of a file is ever run as code.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from hpcopt.system.graph import FUNCTIONS, both, divide, either, where

Formula = float | str | tuple[Any, ...]
TIME: Formula = ("time",)
# These have no operands, but the name of a parameter, the place of a state, or the id whose rate of change is meant.
PARAMETER, STATE, RATE = LEAVES = ("parameter", "state", "rate")
INITIAL = "initial"  # This operation gives the value that its operand has at the start.
_LARGEST_FACTORIAL = 170


def _folded(name: str, empty: float) -> Callable[..., Any]:
    return lambda *operands: functools.reduce(FUNCTIONS[name], operands) if operands else empty


def _logical(function: Callable[[Any, Any], Any], empty: float) -> Callable[..., Any]:
    return lambda *operands: functools.reduce(function, operands, empty)


def _chained(name: str) -> Callable[..., Any]:
    return lambda *operands: functools.reduce(both, map(FUNCTIONS[name], operands, operands[1:]), 1.0)


def _piecewise(*operands: Any) -> Any:
    """The operands are a value and its condition for each piece, and then any value for all other cases."""
    found = operands[-1] if len(operands) % 2 else math.nan
    for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
        found = where(condition, value, found)
    return found


def _factorial(n: Any) -> Any:
    found = math.nan
    for whole in range(_LARGEST_FACTORIAL + 1):
        found = where(FUNCTIONS["equal"](n, float(whole)), float(math.factorial(whole)), found)
    return found


def _arcsinh(x: Any) -> Any:
    size = abs(x)
    found = FUNCTIONS["log1p"](size + divide(x * x, 1.0 + FUNCTIONS["sqrt"](1.0 + x * x)))
    return where(x < 0.0, -found, found)


_PLAIN = ("subtract", "negative", "divide", "power", "absolute", "floor", "ceil", "exp", "log", "log10", "sqrt", "sign")
_ANGLES = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan")
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
RELATIONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: FUNCTIONS[name] for name in (*_PLAIN, *_ANGLES, "fmod", "trunc", "logical_not")},
    **{name: _chained(name) for name in RELATIONS},
    "add": _folded("add", 0.0),
    "multiply": _folded("multiply", 1.0),
    "minimum": _folded("minimum", math.nan),
    "maximum": _folded("maximum", math.nan),
    "logical_and": _logical(both, 1.0),
    "logical_or": _logical(either, 0.0),
    "logical_xor": _logical(FUNCTIONS["logical_xor"], 0.0),
    "piecewise": _piecewise,
    "factorial": _factorial,
    "arcsinh": _arcsinh,
    "arccosh": lambda x: FUNCTIONS["log"](x + FUNCTIONS["sqrt"](x * x - 1.0)),
    "arctanh": lambda x: 0.5 * FUNCTIONS["log1p"](divide(2.0 * x, 1.0 - x)),
}
for _name, _of in _RECIPROCALS.items():
    OPERATIONS[_name] = functools.partial(lambda of, x: divide(1.0, of(x)), OPERATIONS[_of])
    OPERATIONS[f"arc{_name}"] = functools.partial(lambda of, x: of(divide(1.0, x)), OPERATIONS[f"arc{_of}"])


def parts_of(formula: Formula) -> Iterator[Formula]:
    """Yield a formula and all that lie within it."""
    yield formula
    for operand in formula[1:] if isinstance(formula, tuple) and formula[0] not in LEAVES else ():
        yield from parts_of(operand)


def substituted(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    """Put formulas in place of some ids."""
    if isinstance(formula, tuple) and formula[0] == RATE and isinstance(other := values.get(formula[1]), str):
        return RATE, other
    if isinstance(formula, tuple) and formula[0] == RATE and formula[1] in values:
        return 0.0  # A local parameter is constant.
    if isinstance(formula, tuple) and formula[0] not in LEAVES:
        return formula[0], *(substituted(operand, values) for operand in formula[1:])
    return values.get(formula, formula) if isinstance(formula, str) else formula
