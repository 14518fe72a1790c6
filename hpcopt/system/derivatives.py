"""Differentiates a program in forward and reverse mode (Griewank and Walther, "Evaluating derivatives", ch. 3)."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hpcopt.system.graph import SEEDS, Expression, Graph, Program, Untraceable, apply, divide, is_constant, where

_MOST_JACOBIAN_OPERATIONS = 10_000  # A larger one would take longer to compile than most jobs take to run.
_STEEP = ("sqrt", "power")  # Their slopes may be infinite at 0, and must then give 0 for a seed of 0.
# Each function here takes an operation's result and its operands, and gives its derivative by each operand.
_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "subtract": lambda y, a, b: (1.0, -1.0),
    "single": lambda y, a: (1.0,),
    "negative": lambda y, a: (-1.0,),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (inverse := divide(1.0, b), -y * inverse),
    "absolute": lambda y, a: (where(a < 0, -1.0, 1.0),),
    "sqrt": lambda y, a: (0.5 / y,),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1 / a,),
    "sin": lambda y, a: (apply("cos", a),),
    "cos": lambda y, a: (-apply("sin", a),),
    "tanh": lambda y, a: (1 - y * y,),
    "power": lambda y, a, b: _power_slopes(y, a, b),
    "fmod": lambda y, a, b: (1.0, divide(y - a, b)),
    "tan": lambda y, a: (1 + y * y,),
    "arcsin": lambda y, a: (1 / apply("sqrt", 1 - a * a),),
    "arccos": lambda y, a: (-1 / apply("sqrt", 1 - a * a),),
    "arctan": lambda y, a: (1 / (1 + a * a),),
    "sinh": lambda y, a: (apply("cosh", a),),
    "cosh": lambda y, a: (apply("sinh", a),),
    "expm1": lambda y, a: (y + 1,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "log2": lambda y, a: (1 / (a * math.log(2)),),
    "log10": lambda y, a: (1 / (a * math.log(10)),),
    "erf": lambda y, a: (2 / math.sqrt(math.pi) * apply("exp", -a * a),),
    "erfc": lambda y, a: (-2 / math.sqrt(math.pi) * apply("exp", -a * a),),
}


@np.errstate(all="ignore")
def adjoint(program: Program, wanted: Sequence[tuple[int, int]]) -> Program:
    """Return the derivatives, by the wanted inputs, of the program's values, each weighted by an input of SEEDS."""
    graph, inputs, varies = Graph(), set(wanted), list[bool]()
    values = program.replayed(graph)
    for node in program.nodes:
        is_smooth = node.operation in _SLOPES or node.operation == "where"
        is_wanted = node.operation == "input" and node.detail in inputs
        varies.append(is_wanted or (is_smooth and any(varies[operand] for operand in node.operands)))
    adjoints: list[Any] = [0.0] * len(values)
    for place, output in enumerate(program.outputs[:-1]):
        adjoints[output] += graph.input(SEEDS, place)
    # On the side of a branch that is not taken, a slope may be NaN, and its adjoint of 0 must still cancel it.
    is_in_branch = [False] * len(values)
    for index in reversed(range(len(values))):
        (operation, operands, _), adjoint = program.nodes[index], adjoints[index]
        if not operands or not varies[index] or is_constant(adjoint, 0):
            continue
        given = [values[operand] for operand in operands]
        if operation == "where":
            parts = [0.0, where(given[0], adjoint, 0.0), where(given[0], 0.0, adjoint)]
        else:
            parts = [_times(adjoint, slope, is_in_branch[index]) for slope in _SLOPES[operation](values[index], *given)]
        for operand, part in zip(operands, parts, strict=True):
            adjoints[operand] += part
            is_in_branch[operand] |= is_in_branch[index] or operation == "where"
    found = {node.detail: adjoints[index] for index, node in enumerate(program.nodes) if node.operation == "input"}
    return graph.program([found.get(one, 0.0) for one in wanted])


@np.errstate(all="ignore")
def jacobian(program: Program, wanted: Sequence[tuple[int, int]]) -> tuple[Program, list[tuple[int, int]]] | None:
    """Return a program for the derivatives of the values by the wanted inputs, except those that are always 0.

    It comes with the row and the column of each. Return None if the program has an opaque call, or if the result would
    be too large.
    """
    if program.opaque_calls:
        return None
    graph, columns = Graph(len(program.nodes) + _MOST_JACOBIAN_OPERATIONS), {one: at for at, one in enumerate(wanted)}
    values, tangents = program.replayed(graph), list[dict[int, Any]]()
    try:
        for node, value in zip(program.nodes, values, strict=True):
            if node.operation == "input":
                tangents.append({columns[node.detail]: 1.0} if node.detail in columns else {})
            else:
                given, theirs = ([each[operand] for operand in node.operands] for each in (values, tangents))
                tangents.append(_tangent(node.operation, value, given, theirs))
        outputs = program.outputs[:-1]
        pattern = [(row, column) for row, output in enumerate(outputs) for column in tangents[output]]
        return graph.program([tangents[outputs[row]][column] for row, column in pattern]), pattern
    except Untraceable:
        return None


@np.errstate(all="ignore")
def tangents(program: Program, graph: Graph, seeds: Mapping[tuple[int, int], Any]) -> tuple[list[Any], list[Any]]:
    """Add a program to a graph. Return its outputs, and their derivatives when its inputs change by the seeds."""
    values, found = program.replayed(graph), list[dict[int, Any]]()
    for node, value in zip(program.nodes, values, strict=True):
        if node.operation == "input":
            found.append({0: seeds[node.detail]} if node.detail in seeds else {})
        else:
            given, theirs = ([each[operand] for operand in node.operands] for each in (values, found))
            found.append(_tangent(node.operation, value, given, theirs, node.operation in _STEEP))
    return [values[one] for one in program.outputs], [found[one].get(0, 0.0) for one in program.outputs]


def _tangent(
    operation: str, value: Any, operands: list[Any], tangents: list[dict[int, Any]], may_be_infinite: bool = False
) -> dict[int, Any]:
    """Apply the chain rule to one node. A tangent has the derivative by each input that the node depends on."""
    if operation == "where":
        (condition, *_), (_, yes, no) = operands, tangents
        return {column: where(condition, yes.get(column, 0.0), no.get(column, 0.0)) for column in yes | no}
    found: dict[int, Any] = {}
    if operation in _SLOPES and any(tangents):
        for slope, tangent in zip(_SLOPES[operation](value, *operands), tangents, strict=True):
            for column, part in tangent.items():
                found[column] = found.get(column, 0.0) + _times(part, slope, may_be_infinite)
    return found


def _power_slopes(y: Any, base: Any, exponent: Any) -> tuple[Any, Any]:
    at_zero = where(exponent == 0, 0.0, where(exponent < 1, math.inf, where(exponent == 1, 1.0, 0.0)))
    return where(base == 0, at_zero, divide(exponent * y, base)), where(base == 0, 0.0, y * apply("log", base))


def _times(adjoint: Any, slope: Any, is_in_branch: bool) -> Any:
    if is_constant(slope, -1):
        return -adjoint
    return where(adjoint, adjoint * slope, 0.0) if is_in_branch and isinstance(slope, Expression) else adjoint * slope
