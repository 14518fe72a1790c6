"""Interval arithmetic on a graph: between which values a program stays while the time runs through a span.

A bound that cannot be given is NaN. Bounds may be loose, but they close in as the span shrinks.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcopt.system.graph import FUNCTIONS, TIME, Graph, Program, Untraceable, apply, both, either, where

Span = tuple[Any, Any]
_RISING = {"exp", "tanh", "floor", "ceil", "trunc", "rint", "single", "arcsin", "arctan", "sinh", "expm1", "erf"}
_RISING_FROM_0 = {"sqrt", "log", "log2", "log10"}
_LEAST, _MOST = FUNCTIONS["minimum"], FUNCTIONS["maximum"]


@np.errstate(all="ignore")
def upper_bounds(program: Program, graph: Graph, inputs: Mapping[tuple[int, int], Any], span: Span) -> list[Any]:
    """Return a bound for each output. `inputs` are as for `Program.replayed`, and must not depend on the time."""
    values, spans = program.replayed(graph, inputs), dict[int, Span]()
    for index, (operation, operands, detail) in enumerate(program.nodes):
        if operation == "input" and detail == (TIME, 0):
            spans[index] = span
        elif any(operand in spans for operand in operands):
            given = [spans.get(operand, (values[operand],) * 2) for operand in operands]
            is_twice = len(operands) == 2 and operands[0] == operands[1]
            spans[index] = _of_itself(operation, given[0]) if is_twice else _bounded(operation, detail, *given)
    return [spans[output][1] if output in spans else values[output] for output in program.outputs]


def _hull(values: Sequence[Any]) -> Span:
    return functools.reduce(_LEAST, values), functools.reduce(_MOST, values)


def _corners(operation: str, first: Span, second: Span) -> Span:
    ends = [span[:1] if span[0] is span[1] else span for span in (first, second)]
    return _hull([apply(operation, a, b) for a in ends[0] for b in ends[1]])


def _size(span: Span) -> Span:
    return _MOST(_MOST(span[0], -span[1]), 0.0), _MOST(-span[0], span[1])


def _of_itself(operation: str, span: Span) -> Span:
    if operation == "multiply":
        low, high = _size(span)
        return low * low, high * high
    return (1.0, 1.0) if operation == "equal" else _bounded(operation, None, span, span)


def _bounded(operation: str, detail: Any, first: Span, *others: Span) -> Span:
    low, high = first
    match operation:
        case "negative":
            return -high, -low
        case "absolute":
            return _size(first)
        case "cosh":
            return apply("cosh", _size(first)[0]), apply("cosh", _size(first)[1])
        case "arccos" | "erfc":
            return apply(operation, high), apply(operation, low)
        case "sin" | "cos":  # Neither has a slope above 1.
            middle, radius = apply(operation, 0.5 * (low + high)), 0.5 * (high - low)
            return _MOST(middle - radius, -1.0), _MOST(_LEAST(middle + radius, 1.0), middle)
        case "element":
            ends = _hull([apply("element", place, detail=detail) for place in first])
            is_known = apply("trunc", high) - apply("trunc", low) <= 1.0
            return where(is_known, ends[0], np.nan), where(is_known, ends[1], np.nan)
        case "where":
            (yes, no), is_true, is_false = others, either(low > 0.0, high < 0.0), both(low == 0.0, high == 0.0)
            ends = _LEAST(yes[0], no[0]), _MOST(yes[1], no[1])
            lower, upper = (where(is_true, yes[end], where(is_false, no[end], ends[end])) for end in (0, 1))
            return lower, upper
    if operation in _RISING | _RISING_FROM_0 | {"log1p"}:
        return apply(operation, _MOST(low, 0.0) if operation in _RISING_FROM_0 else low), apply(operation, high)
    if not others:
        raise Untraceable(f"it takes {operation} of the time")
    return _of_two(operation, first, *others)


def _of_two(operation: str, first: Span, second: Span) -> Span:
    (low, high), (least, most) = first, second
    match operation:
        case "add":
            return low + least, high + most
        case "subtract":
            return low - most, high - least
        case "multiply":
            return _corners(operation, first, second)
        case "divide":
            lower, upper = _corners(operation, first, second)
            has_no_pole = either(least > 0.0, most < 0.0)
            return where(has_no_pole, lower, np.nan), where(has_no_pole, upper, np.nan)
        case "power":
            lower, upper = _corners(operation, _size(first), second)
            return where(low < 0.0, -upper, lower), upper
        case "less":
            return high < least, where(low >= most, 0.0, 1.0)
        case "less_equal":
            return high <= least, where(low > most, 0.0, 1.0)
        case "equal":
            return both(low == most, high == least), where(either(low > most, high < least), 0.0, 1.0)
    assert operation == "fmod"
    period, lower, upper = _size(second)[1], apply("fmod", low, least), apply("fmod", high, least)
    is_within = both(both(least == most, high - low < period), abs((upper - lower) - (high - low)) < 0.5 * period)
    return where(is_within, lower, where(low < 0.0, -period, 0.0)), where(is_within, upper, period)
