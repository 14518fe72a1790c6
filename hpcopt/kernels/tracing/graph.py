"""The operations that a traced function has made, and the stand-in for a number that records them.

Every value is a float. A truth is 1 or 0.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

MOST_OPERATIONS = 20_000
_MOST_MULTIPLIED = 64  # the highest power that is written out as a product


class Untraceable(BaseException):
    """The code needs the value of a symbol. It is no Exception, so that the user's code does not catch it."""


class Node(NamedTuple):
    operation: str
    operands: tuple[int, ...] = ()
    detail: Any = None  # of an input, its group and place; of a constant, its hex; of an element, where its array is


class Program(NamedTuple):
    """Operands come before the nodes that use them."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    def sources(self, output: int) -> set[tuple[int, int]]:
        """The group and place of each input that an output depends on."""
        needed = {self.outputs[output]}
        for index in range(max(needed), -1, -1):
            needed.update(self.nodes[index].operands if index in needed else ())
        return {self.nodes[index].detail for index in needed if self.nodes[index].operation == "input"}


class Graph:
    """Equal operations share one node."""

    def __init__(self, most: float = math.inf) -> None:
        self.nodes: list[Node] = []
        self._indices: dict[Node, int] = {}
        self._room = most
        self.decide: Callable[[int], bool] = lambda condition: True  # which way a branch goes; see paths.py
        self.faults: list[Any] = []  # truths: an index is out of range

    def add(self, node: Node) -> int:
        if (index := self._indices.get(node)) is None:
            index = self._indices[node] = len(self.nodes)
            self.nodes.append(node)
            self._room -= bool(node.operands)
            if self._room < 0:
                raise Untraceable(f"it takes more than {MOST_OPERATIONS:,} operations, which is the limit")
        return index

    def index_of(self, value: Any) -> int:
        return value.index if isinstance(value, Expression) else self.add(Node("constant", (), float(value).hex()))

    def program(self, outputs: Sequence[Any]) -> Program:
        """Only what the outputs need, depth first, so that few values are alive at a time."""
        roots, places, nodes = list(map(self.index_of, outputs)), dict[int, int](), list[Node]()
        stack = roots[::-1]
        while stack:
            node = self.nodes[stack[-1]]
            if waiting := [operand for operand in node.operands if operand not in places]:
                stack += waiting[::-1]
            elif (index := stack.pop()) not in places:
                places[index] = len(nodes)
                nodes.append(node._replace(operands=tuple(places[operand] for operand in node.operands)))
        return Program(tuple(nodes), tuple(places[root] for root in roots))


def _binary(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        if isinstance(other, Expression | numbers.Real | np.bool_):
            return function(other, self) if reflected else function(self, other)
        return self.with_array(function, np.asarray(other), reflected)

    return method


def apply(operation: str, *operands: Any, detail: Any = None) -> Any:
    """The result at once if the operands are numbers, or else an expression for it."""
    first = next((operand for operand in operands if isinstance(operand, Expression)), None)
    if first is None:
        return _FOLDS[operation](*map(np.float64, operands))
    graph = first.graph
    return type(first)(graph, graph.add(Node(operation, tuple(map(graph.index_of, operands)), detail)))


def is_constant(value: Any, number: float) -> bool:
    return not isinstance(value, Expression) and bool(value == number)


def add(a: Any, b: Any) -> Any:
    return b if is_constant(a, 0) else a if is_constant(b, 0) else apply("add", a, b)


def subtract(a: Any, b: Any) -> Any:
    return a if is_constant(b, 0) else apply("subtract", a, b)


def multiply(a: Any, b: Any) -> Any:
    return b if is_constant(a, 1) else a if is_constant(b, 1) else apply("multiply", a, b)


def divide(a: Any, b: Any) -> Any:
    return a if is_constant(b, 1) else apply("divide", a, b)


def where(condition: Any, yes: Any, no: Any) -> Any:
    if not isinstance(condition, Expression):
        return yes if condition else no
    index_of = condition.graph.index_of
    return yes if index_of(yes) == index_of(no) else apply("where", condition, yes, no)


def power(base: Any, exponent: Any) -> Any:
    """A whole power is multiplied out in the order that numba has."""
    if isinstance(exponent, Expression) or not isinstance(base, Expression):
        return apply("power", base, exponent)
    if exponent == 0.5:
        return apply("sqrt", base)
    if exponent % 1 or abs(exponent) > _MOST_MULTIPLIED:
        return apply("power", base, exponent)
    result = 1.0
    for bit in bin(abs(int(exponent)))[:1:-1]:
        result, base = multiply(result, base) if bit == "1" else result, base * base
    return divide(1.0, result) if exponent < 0 else result


def remainder(a: Any, b: Any) -> Any:
    rest = apply("fmod", a, b)
    return where(apply("less", multiply(rest, b), 0), add(rest, b), rest)


def floor_divide(a: Any, b: Any) -> Any:
    return apply("rint", divide(subtract(a, remainder(a, b)), b))


def _greater(a: Any, b: Any) -> Any:
    return apply("less", b, a)


def _greater_equal(a: Any, b: Any) -> Any:
    return apply("less_equal", b, a)


def _unequal(a: Any, b: Any) -> Any:
    return where(apply("equal", a, b), 0.0, 1.0)


def either(a: Any, b: Any) -> Any:
    return where(a, 1.0, where(b, 1.0, 0.0))


def both(a: Any, b: Any) -> Any:
    return where(a, where(b, 1.0, 0.0), 0.0)


def _bitwise(logical: Callable[..., Any]) -> Callable[..., Any]:
    def function(*operands: Any) -> Any:
        if not all(one.is_truth() if isinstance(one, Expression) else one in (0, 1) for one in operands):
            raise Untraceable("it uses the bits of a number")
        return logical(*operands)

    return function


def _named(operation: str) -> Callable[..., Any]:
    return lambda *operands: apply(operation, *operands)


def _needs_value(what: str) -> Callable[..., Any]:
    def method(*_: Any) -> Any:
        raise Untraceable(f"it uses a state, a control, a parameter or the time {what}")

    return method


# By numpy's name, the functions of the C library. These are called one lane at a time.
LIBRARY = {
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "tan": "tan", "sinh": "sinh", "cosh": "cosh",
    "expm1": "expm1", "log1p": "log1p", "log2": "log2", "log10": "log10", "erf": "erf", "erfc": "erfc", "fmod": "fmod",
}  # fmt: skip
_OWN = ("add", "subtract", "multiply", "divide", "negative", "absolute", "sqrt", "floor", "ceil", "trunc", "rint")
_ELEMENTARY, _COMPARISONS = ("exp", "log", "sin", "cos", "tanh", "power"), ("less", "less_equal", "equal")
_FOLDS: dict[str, Any] = {
    name: getattr(np, name, None) or getattr(math, name) for name in (*_OWN, *_ELEMENTARY, *_COMPARISONS, *LIBRARY)
}

# What numpy's functions do to single values, by their names.
FUNCTIONS: dict[str, Callable[..., Any]] = {name: _named(name) for name in _FOLDS} | {
    "add": add,
    "subtract": subtract,
    "multiply": multiply,
    "divide": divide,
    "power": power,
    "float_power": power,
    "remainder": remainder,
    "floor_divide": floor_divide,
    "fabs": _named("absolute"),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: multiply(a, a),
    "reciprocal": lambda a: divide(1.0, a),
    "exp2": lambda a: power(2.0, a),
    "expit": lambda a: 1 / (1 + apply("exp", -a)),
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "sign": lambda a: where(a > 0, 1.0, where(a < 0, -1.0, a)),
    "heaviside": lambda a, b: where(a > 0, 1.0, where(a < 0, 0.0, b)),
    "isnan": lambda a: _unequal(a, a),
    "isfinite": lambda a: apply("less", abs(a), math.inf),
    "greater": _greater,
    "greater_equal": _greater_equal,
    "not_equal": _unequal,
    "logical_and": both,
    "logical_or": either,
    "logical_not": lambda a: where(a, 0.0, 1.0),
    "bitwise_and": _bitwise(both),
    "bitwise_or": _bitwise(either),
    "invert": _bitwise(lambda a: where(a, 0.0, 1.0)),
    # These pass on a NaN, unlike Python's min and max.
    "maximum": lambda a, b: where(a < b, b, where(apply("equal", b, b), a, b)),
    "minimum": lambda a, b: where(b < a, b, where(apply("equal", b, b), a, b)),
    "fmax": lambda a, b: where(a < b, b, where(apply("equal", a, a), a, b)),
    "fmin": lambda a, b: where(b < a, b, where(apply("equal", a, a), a, b)),
    "clip": lambda a, low, high: where(high < (raised := where(a < low, low, a)), high, raised),
}


class Expression:
    """Takes Python's operators, as a float does."""

    __slots__ = ("graph", "index")

    def __init__(self, graph: Graph, index: int) -> None:
        self.graph, self.index = graph, index

    def is_truth(self, index: int | None = None) -> bool:
        operation, operands, detail = self.graph.nodes[self.index if index is None else index]
        if operation == "where":
            return all(map(self.is_truth, operands[1:]))
        return operation in _COMPARISONS or (operation == "constant" and float.fromhex(detail) in (0, 1))

    def with_array(self, function: Callable[[Any, Any], Any], array: np.ndarray, reflected: bool) -> Any:
        return NotImplemented

    def __bool__(self) -> bool:
        return self.graph.decide(self.index)

    def __round__(self, digits: int | None = None) -> Any:
        if digits:
            raise Untraceable("it rounds to decimals")
        return apply("rint", self)

    __add__, __radd__ = _binary(add), _binary(add, True)
    __sub__, __rsub__ = _binary(subtract), _binary(subtract, True)
    __mul__, __rmul__ = _binary(multiply), _binary(multiply, True)
    __truediv__, __rtruediv__ = _binary(divide), _binary(divide, True)
    __floordiv__, __rfloordiv__ = _binary(floor_divide), _binary(floor_divide, True)
    __mod__, __rmod__ = _binary(remainder), _binary(remainder, True)
    __pow__, __rpow__ = _binary(power), _binary(power, True)
    __and__ = __rand__ = _binary(_bitwise(both))
    __or__ = __ror__ = _binary(_bitwise(either))
    __lt__, __gt__ = _binary(_named("less")), _binary(_greater)
    __le__, __ge__ = _binary(_named("less_equal")), _binary(_greater_equal)
    __eq__, __ne__ = _binary(_named("equal")), _binary(_unequal)
    __neg__, __abs__, __invert__ = _named("negative"), _named("absolute"), FUNCTIONS["invert"]
    __floor__, __ceil__, __trunc__ = _named("floor"), _named("ceil"), _named("trunc")
    __pos__ = FUNCTIONS["positive"]
    __float__ = __int__ = _needs_value("in a function that takes only a plain number")
    __index__ = _needs_value("as a count, as an end of a slice, or as an index into something that is no numpy array")
    __hash__ = _needs_value("as a key")
