"""Finds the places where a smooth term of the time may have a narrow pulse, which a long step would pass over.

A pulse is a steep function of something plain, as in exp(-((t - c) / w)**2) or sin(t)**100. It peaks where the plain
part is 0 or turns. Once a step has to end there, its error shows the pulse, and the steps shrink until they resolve it.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from hpcopt.system.graph import Program
from hpcopt.system.modes import CURVED, HELD, LINEAR, Guard, ModeGraph

_STEEP = {"exp", "expm1", "power", "tanh", "sinh", "cosh", "erf", "erfc", "arctan"}
_EXPONENTS = (-1.0, -10.0, -100.0)  # A term like t**n * exp(-t) is large near one of these exponents.


def pulse_guards(
    graph: ModeGraph, program: Program, values: Sequence[Any], located: Collection[int]
) -> Iterator[tuple[int, list[Guard]]]:
    """Yield nodes of a program, each with guards that make a solve stop. `values` are its nodes in the graph.

    The `located` switches are found by a search within each step. So their operands, too, must not turn unseen.
    """
    is_steep, variations = [False] * len(values), list(map(graph.variation, values))
    for index in reversed(range(len(values))):
        (operation, operands, _), variation = program.nodes[index], variations[index]
        if is_steep[index] and variation in (LINEAR, CURVED):
            has_logarithm = any(program.nodes[one].operation == "log" for one in (index, *operands))
            is_sum = operation in ("add", "subtract")
            if operation == "log" or (is_sum and (variation == LINEAR or has_logarithm)):
                yield index, graph.compared("less", values[index], 0.0)[1]
            elif operation in ("sin", "cos"):
                yield index, graph.rounded("floor", values[operands[0]] / (math.pi / 2))[1]
            elif operation == "exp" and variations[operands[0]] == LINEAR:
                yield from ((index, graph.compared("less", values[operands[0]], one)[1]) for one in _EXPONENTS)
        sharpens = variation == CURVED and _sharpens(operation, [variations[one] for one in operands])
        if sharpens or index in located or (is_steep[index] and variation > HELD):
            for operand in operands:
                is_steep[operand] = True


def _sharpens(operation: str, variations: list[int]) -> bool:
    match operation:
        case "multiply":
            return min(variations) > HELD
        case "divide":
            return variations[1] > HELD
        case "subtract":
            return min(variations) == CURVED
    return operation in _STEEP
