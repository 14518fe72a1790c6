"""A graph of operations on floats, and the stand-in for a number that records them. A truth is 1 or 0."""

import functools
import math
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hpcopt.introspection.tracebacks import line_below

# A program's inputs come in these groups. ARRAYS has the entries of all array parameters, FORCING the terms that depend
# on time alone or that are held during a step, SEEDS the weights of an adjoint, and MEMORY the counts of events.
STATES, CONTROLS, PARAMETERS, ARRAYS, TIME, FORCING, SEEDS, MEMORY = range(8)
MOST_OPERATIONS = 20_000
_MOST_MULTIPLIED = 64  # Whole powers up to this one are written out as products.
_TRUTHS = ((0.0).hex(), (1.0).hex())
SWITCHES = {"absolute", "floor", "ceil", "trunc", "rint", "fmod", "less", "less_equal"}
_KINKED = SWITCHES | {"where", "element", "equal"}
Place = tuple[str, int]  # This is a file and a line.


class Untraceable(BaseException):
    """The code needs the value of a symbol. It is no Exception, so that the user's code does not catch it."""

    latest = threading.local()

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        Untraceable.latest.error = self


class Misleading(Untraceable):
    """The code means something else in Python than it seems to, so no other compiler may take it either."""


@dataclass(frozen=True)
class Opaque:
    """Compiled scalar code that a graph calls as one node, because it could not be traced."""

    symbol: str  # The code takes rows of operands, rows for its results, a number of lanes and the array parameters.
    results: int
    link: Callable[[], object] = field(repr=False, compare=False)  # This compiles the code, and registers its symbol.


class Node(NamedTuple):
    operation: str
    operands: tuple[int, ...] = ()
    # An input has its group and place here, a constant its hex, an element the place of its array, a call its Opaque,
    # and a call's result its number.
    detail: Any = None


@dataclass(frozen=True)
class Program:
    """The nodes that some outputs need, each after its operands.

    The last output of a model's program is no value, but says whether an index was out of range.
    """

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    # Messages name the line that wrote each switch. It has no part in a kernel's key.
    places: Mapping[int, Place] = field(default_factory=dict, repr=False, compare=False)

    @property
    def size(self) -> int:
        """The number of a model's values."""
        return len(self.outputs) - 1

    @property
    def may_fault(self) -> bool:
        return self.nodes[self.outputs[-1]] != Node("constant", (), _TRUTHS[0])

    @functools.cached_property
    def opaque_calls(self) -> list[Opaque]:
        return [node.detail for node in self.nodes if node.operation == "call"]

    def replayed(self, graph: "Graph", inputs: Mapping[tuple[int, int], Any] | None = None) -> list[Any]:
        """Add the nodes to a graph, with expressions in place of some inputs. Return a value for each node."""
        values: list[Any] = []
        for node in self.nodes:
            if node.operation == "constant":
                values.append(float.fromhex(node.detail))
            elif node.operation == "input" and inputs and node.detail in inputs:
                values.append(inputs[node.detail])
            else:
                operands = tuple(graph.index_of(values[operand]) for operand in node.operands)
                values.append(Expression(graph, graph.add(node._replace(operands=operands))))
        for index, place in self.places.items():
            graph.places.setdefault(values[index].index, place)
        return values

    def called(self, graph: "Graph", inputs: Mapping[tuple[int, int], Any] | None = None) -> list[Any]:
        """Do as `replayed` does, but return only the outputs."""
        values = self.replayed(graph, inputs)
        return [values[output] for output in self.outputs]

    def with_values(self, count: int) -> "Program":
        """Return a model's program with only its first values."""
        *values, fault = self.called(graph := Graph())
        return graph.program([*values[:count], fault])

    def sources(self, output: int) -> set[tuple[int, int]]:
        """Return the group and place of each input that an output depends on."""
        needed = {self.outputs[output]}
        for index in range(max(needed), -1, -1):
            needed.update(self.nodes[index].operands if index in needed else ())
        return {self.nodes[index].detail for index in needed if self.nodes[index].operation == "input"}

    def has_kinks(self, groups: Collection[int]) -> bool:
        """Tell whether a slope of the program may change abruptly with an input of these groups."""
        varies: list[bool] = []
        for operation, operands, detail in self.nodes:
            varies.append(detail[0] in groups if operation == "input" else any(varies[one] for one in operands))
            if varies[-1] and operation in _KINKED:
                return True
        return False


class Graph:
    """A growing set of operations, in which equal ones share a node."""

    def __init__(self, most: float = math.inf) -> None:
        self.nodes: list[Node] = []
        self._indices: dict[Node, int] = {}
        self.truths: set[int] = set()  # These nodes are always 0 or 1.
        self.places: dict[int, Place] = {}
        self._room = most
        self.decide: Callable[[int], bool] = lambda condition: True  # tracing/paths.py chooses branches with this.
        self.faults: list[Any] = []  # Each of these is true where an index is out of range.
        # tracing/handlers.py needs the tracing frame, the errors raised on this way, and those that nothing handles.
        self.caller: Any = None
        self.raised: list[Any] = []
        self.unhandled: set[Any] = set()

    def add(self, node: Node) -> int:
        if (index := self._indices.get(node)) is None:
            index = self._indices[node] = len(self.nodes)
            self.nodes.append(node)
            is_choice = node.operation == "where" and self.truths.issuperset(node.operands[1:])
            if is_choice or node.operation in _COMPARISONS or (node.operation == "constant" and node.detail in _TRUTHS):
                self.truths.add(index)
            if self.caller and node.operation in SWITCHES and (place := line_below(self.caller)):
                self.places[index] = place
            self._room -= bool(node.operands)
            if self._room < 0:
                raise Untraceable(f"it takes more than {MOST_OPERATIONS:,} operations, which is the limit")
        return index

    def input(self, group: int, place: int) -> "Expression":
        return Expression(self, self.add(Node("input", (), (group, place))))

    def index_of(self, value: Any) -> int:
        return value.index if isinstance(value, Expression) else self.add(Node("constant", (), float(value).hex()))

    def program(self, outputs: Sequence[Any]) -> Program:
        """Keep only what the outputs need, in depth-first order, so that few values are alive at a time."""
        roots, places, nodes = list(map(self.index_of, outputs)), dict[int, int](), list[Node]()
        stack = roots[::-1]
        while stack:
            node = self.nodes[stack[-1]]
            if waiting := [operand for operand in node.operands if operand not in places]:
                stack += waiting[::-1]
            elif (index := stack.pop()) not in places:
                places[index] = len(nodes)
                nodes.append(node._replace(operands=tuple(places[operand] for operand in node.operands)))
        lines = {places[index]: line for index, line in self.places.items() if index in places}
        return Program(tuple(nodes), tuple(places[root] for root in roots), lines)


def _binary(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        return function(other, self) if reflected else function(self, other)

    return method


def apply(operation: str, *operands: Any, detail: Any = None) -> Any:
    """Return the result at once if the operands are numbers, or else an expression for it."""
    first = next((operand for operand in operands if isinstance(operand, Expression)), None)
    if first is None:
        return np.float64(_FOLDS[operation](*map(np.float64, operands)))
    graph = first.graph
    return Expression(graph, graph.add(Node(operation, tuple(map(graph.index_of, operands)), detail)))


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
    """A whole power is multiplied out by repeated squaring. Stored results depend on the order."""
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
    return where(_have_other_signs(rest, b), add(rest, b), rest)


def floor_divide(a: Any, b: Any) -> Any:
    rest = apply("fmod", a, b)
    return where(b, apply("rint", divide(subtract(a, rest), b)) - _have_other_signs(rest, b), divide(a, b))


def _have_other_signs(a: Any, b: Any) -> Any:
    return where(apply("less", b, 0), apply("less", 0, a), apply("less", a, 0))


def _maximum(a: Any, b: Any) -> Any:
    """Like numpy's maximum and unlike Python's max, this and `_minimum` pass on a NaN."""
    return where(a < b, b, where(apply("equal", b, b), a, b))


def _minimum(a: Any, b: Any) -> Any:
    return where(b < a, b, where(apply("equal", b, b), a, b))


def _is_infinite(a: Any) -> Any:
    return apply("equal", abs(a), math.inf)


def _one_of(a: Any, b: Any) -> Any:
    return where(a, where(b, 0.0, 1.0), where(b, 1.0, 0.0))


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


# These functions of numpy are left to the C library, which is called one lane at a time.
LIBRARY = {
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "tan": "tan", "sinh": "sinh", "cosh": "cosh",
    "expm1": "expm1", "log1p": "log1p", "log2": "log2", "log10": "log10", "erf": "erf", "erfc": "erfc", "fmod": "fmod",
}  # fmt: skip
_OWN = ("add", "subtract", "multiply", "divide", "negative", "absolute", "sqrt", "floor", "ceil", "trunc", "rint")
_ELEMENTARY, _COMPARISONS = ("exp", "log", "sin", "cos", "tanh", "power"), ("less", "less_equal", "equal")
_FOLDS: dict[str, Any] = {
    name: getattr(np, name, None) or getattr(math, name) for name in (*_OWN, *_ELEMENTARY, *_COMPARISONS, *LIBRARY)
} | {"single": np.float32}

# This says what each of numpy's functions does to single values.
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
    "hypot": lambda a, b: where(either(_is_infinite(a), _is_infinite(b)), math.inf, apply("sqrt", a * a + b * b)),
    "sign": lambda a: where(a > 0, 1.0, where(a < 0, -1.0, a)),
    "heaviside": lambda a, b: where(a > 0, 1.0, where(a < 0, 0.0, where(a == a, b, a))),
    "isinf": _is_infinite,
    "isnan": lambda a: _unequal(a, a),
    "isfinite": lambda a: apply("less", abs(a), math.inf),
    "greater": _greater,
    "greater_equal": _greater_equal,
    "not_equal": _unequal,
    "logical_and": both,
    "logical_or": either,
    "logical_xor": _one_of,
    "bitwise_xor": _bitwise(_one_of),
    "logical_not": lambda a: where(a, 0.0, 1.0),
    "bitwise_and": _bitwise(both),
    "bitwise_or": _bitwise(either),
    "invert": _bitwise(lambda a: where(a, 0.0, 1.0)),
    "maximum": _maximum,
    "minimum": _minimum,
    "fmax": lambda a, b: where(a < b, b, where(apply("equal", a, a), a, b)),
    "fmin": lambda a, b: where(b < a, b, where(apply("equal", a, a), a, b)),
    "clip": lambda a, low, high: _minimum(_maximum(a, low), high),
}


class Expression:
    """A float in a graph. The user's code never sees one, but a Symbol, which also has a type."""

    __slots__ = ("graph", "index")
    __array_ufunc__: Any = None  # This makes numpy's floats leave an operation to the expression.

    def __init__(self, graph: Graph, index: int) -> None:
        self.graph, self.index = graph, index

    def is_truth(self) -> bool:
        return self.index in self.graph.truths

    def __bool__(self) -> bool:
        return self.graph.decide(self.index)

    __add__, __radd__ = _binary(add), _binary(add, True)
    __sub__, __rsub__ = _binary(subtract), _binary(subtract, True)
    __mul__, __rmul__ = _binary(multiply), _binary(multiply, True)
    __truediv__, __rtruediv__ = _binary(divide), _binary(divide, True)
    __lt__, __gt__ = _binary(_named("less")), _binary(_greater)
    __le__, __ge__ = _binary(_named("less_equal")), _binary(_greater_equal)
    __eq__, __ne__ = _binary(_named("equal")), _binary(_unequal)
    __neg__, __abs__ = _named("negative"), _named("absolute")
    __float__ = __int__ = _needs_value("in a function that takes only a plain number")
    __index__ = _needs_value("as a count, as an end of a slice, or as an index into something that is no numpy array")
    __hash__ = _needs_value("as a key")
