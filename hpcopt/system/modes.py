"""A graph in which each switch has a mode, such as the outcome of a comparison or the whole part of a number.

While all modes are held, the rates are smooth. Each mode has guards, which are not below 0 for as long as it is right.
"""

import math
from typing import Any, NamedTuple

from hpcopt.system.graph import MEMORY, STATES, SWITCHES, TIME, Expression, Graph, Node, apply, divide, where
from hpcopt.system.structure import keeps_linearity

# A node varies in one of these ways while the modes are held. The third and the fourth depend on the time alone.
CONSTANT, HELD, LINEAR, CURVED, STATEFUL = range(5)
_HYSTERESIS = 1e-12  # A guard may fall so far below 0, as a share of its terms, or rounding alone would flip its mode.


class Guard(NamedTuple):
    value: Any
    variation: int


class ModeGraph(Graph):
    def __init__(self) -> None:
        super().__init__()
        self.modes: set[int] = set()
        self._variations: list[int] = []
        self._slopes: dict[int, Any] = {}

    def variation(self, value: Any) -> int:
        if not isinstance(value, Expression):
            return CONSTANT
        while len(self._variations) <= value.index:
            self._classify(len(self._variations))
        return self._variations[value.index]

    def slope(self, value: Any) -> Any:
        """Return the derivative by the time of a value that is no more than LINEAR."""
        return self._slopes[value.index] if self.variation(value) == LINEAR else 0.0

    def with_mode(self, node: Node, operands: list[Any]) -> tuple[Any, list[Guard]]:
        """Add a node of another graph, on these operands. Return its value, and the guards of any mode that it has."""
        operation, variation = node.operation, max(map(self.variation, operands), default=CONSTANT)
        is_test_for_nan = operation == "equal" and node.operands[0] == node.operands[1]
        if variation <= HELD or not (operation in SWITCHES or is_test_for_nan):
            value = Expression(self, self.add(node._replace(operands=tuple(map(self.index_of, operands)))))
            return value, []
        if is_test_for_nan:
            return self._as_mode(apply(operation, *operands)), []
        if operation == "absolute":
            is_negative, guards = self.compared("less", operands[0], 0.0)
            return where(is_negative, -operands[0], operands[0]), guards
        if operation == "fmod":
            ratio = divide(*operands)
            top, bottom = (self._ahead(one, self.variation(ratio)) for one in operands)
            whole = self._as_mode(apply("rint", (top - apply("fmod", top, bottom)) / bottom))
            return operands[0] - whole * operands[1], self._whole_guards("trunc", whole, ratio)
        return self.compared(operation, *operands) if len(operands) == 2 else self.rounded(operation, *operands)

    def compared(self, operation: str, left: Any, right: Any) -> tuple[Any, list[Guard]]:
        variation = max(self.variation(left), self.variation(right))
        holds = self._as_mode(apply(operation, self._ahead(left, variation), self._ahead(right, variation)))
        return holds, [self._guard(where(holds, right - left, left - right), variation, left, right)]

    def rounded(self, operation: str, value: Any) -> tuple[Any, list[Guard]]:
        whole = self._as_mode(apply(operation, self._ahead(value, self.variation(value))))
        return whole, self._whole_guards(operation, whole, value)

    def _whole_guards(self, operation: str, whole: Any, value: Any) -> list[Guard]:
        below, above = {
            "floor": (0.0, 1.0),
            "ceil": (1.0, 0.0),
            "rint": (0.5, 0.5),
            "trunc": (whole <= 0.0, whole >= 0.0),
        }[operation]
        gaps = value - (whole - below), (whole + above) - value
        return [self._guard(gap, self.variation(value), value) for gap in gaps]

    def _guard(self, gap: Any, variation: int, *sides: Any) -> Guard:
        if variation == LINEAR:
            return Guard(gap, variation)
        terms: list[Any] = []
        for side in sides:
            node = self.nodes[self.index_of(side)]
            is_sum = node.operation in ("add", "subtract")
            terms += [Expression(self, operand) for operand in node.operands] if is_sum else [side]
        return Guard(gap + _HYSTERESIS * sum(map(abs, terms)), variation)

    def _ahead(self, value: Any, variation: int) -> Any:
        """A mode that changes at a known time is read a moment later, since rounding may put that time a bit early."""
        return value + self.slope(value) * self.input(TIME, 1) if variation == LINEAR else value

    def _as_mode(self, value: Any) -> Any:
        if self.variation(value) > HELD:
            self._variations[value.index] = HELD
            self.modes.add(value.index)
        return value

    def _classify(self, index: int) -> None:
        operation, operands, detail = self.nodes[index]
        given = [self._variations[operand] for operand in operands]
        variation = max(given, default=CONSTANT)
        if operation == "input":
            variation = {STATES: STATEFUL, TIME: HELD if detail[1] else LINEAR, MEMORY: HELD}.get(detail[0], CONSTANT)
        elif operation == "call":  # Opaque code may give another result at each call.
            variation = STATEFUL
        elif variation == LINEAR and not keeps_linearity(operation, [one <= HELD for one in given]):
            variation = CURVED
        self._variations.append(variation)
        if variation == LINEAR:
            self._slopes[index] = self._linear_slope(operation, [Expression(self, one) for one in operands])

    def _linear_slope(self, operation: str, operands: list[Any]) -> Any:
        slopes = [self._slopes.get(operand.index, 0.0) for operand in operands]
        match operation:
            case "input":
                return 1.0
            case "multiply":
                varying = int(operands[1].index in self._slopes)
                return slopes[varying] * operands[1 - varying]
            case "divide":
                return slopes[0] / operands[1]
            case "where":
                return where(operands[0], *slopes[1:])
        return apply(operation, *slopes)


def crossing(graph: ModeGraph, guard: Any) -> Any:
    """Return the time at which a guard that is LINEAR will fall through 0, or else infinity."""
    fall = -graph.slope(guard)
    return where(fall > 0.0, graph.input(TIME, 0) + guard / fall, math.inf)
