"""Tracing a function along every way through its branches."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcopt.introspection.generators import Watch
from hpcopt.system.graph import MOST_OPERATIONS, Expression, Graph, Node, Program, Untraceable, either, where
from hpcopt.system.tracing.stand_ins import BUILTINS, swapped
from hpcopt.system.tracing.symbols import Symbol
from hpcopt.usercode.copying import uncompiled

MOST_PATHS = 256

Inputs = Callable[[int, int], list[Symbol]]  # This takes a group and its size.


class VaryingCount(Untraceable):
    """A function returns different numbers of values on two ways through it. The arguments are those numbers."""


class Draws(Untraceable):
    def __init__(self, place: str) -> None:
        super().__init__("it draws random numbers")
        self.place = place


class _Unhandled(Exception):
    """An error that handlers.py raised has not been handled, so the trace must begin again without it."""


def trace(function: Callable[[Inputs], Sequence[Any]], watch: Watch | None = None) -> Program:
    """Record the function's values, and last whether an index was out of range. Raise Untraceable if that fails.

    `watch` knows the generators that the function can reach. By default those are the global ones.
    """
    unhandled: set[Any] = set()
    programs: list[Program] = []

    def once() -> None:
        while True:
            try:
                return programs.append(_trace(function, unhandled))
            except _Unhandled as error:
                unhandled.add(error.args[0])

    watch = watch or Watch()
    with np.errstate(all="ignore"), watch.rewinding():
        once()  # The first call is not watched, since it may draw while it imports modules or fills caches.
        if (place := watch.first_draw(once)) is not None:
            raise Draws(place)
    if programs[0] != programs[1]:
        raise Untraceable("it remembers its earlier calls, or draws random numbers")
    return programs[0]


def _trace(function: Callable[[Inputs], Sequence[Any]], unhandled: set[Any]) -> Program:
    graph, paths = Graph(MOST_OPERATIONS), 1
    graph.unhandled, graph.caller = unhandled, sys._getframe()

    @functools.cache
    def inputs(group: int, size: int) -> list[Symbol]:
        return [Symbol(graph, graph.add(Node("input", (), (group, place)))) for place in range(size)]

    def follow(taken: dict[int, bool]) -> list[Any]:
        """Trace on from these decisions. New ones are taken as true, and then the other way, last first."""
        decisions = dict(taken)

        def decide(condition: int) -> bool:
            nonlocal paths
            paths += condition not in decisions
            if paths > MOST_PATHS:
                raise Untraceable(
                    f"there are over {MOST_PATHS} ways through its branches and loops. Use np.where, np.minimum or "
                    "np.maximum in place of `if`"
                )
            return decisions.setdefault(condition, True)

        graph.decide, graph.faults, graph.raised, Untraceable.latest.error = decide, [], [], None
        try:
            values = [*function(inputs)]
        except Exception:
            if graph.raised:
                raise _Unhandled(graph.raised[-1]) from None
            raise
        if Untraceable.latest.error:  # A bare `except` in the user's code has caught it.
            raise Untraceable.latest.error
        values.append(functools.reduce(either, graph.faults, 0.0))
        while len(decisions) > len(taken):
            condition, _ = decisions.popitem()
            others = follow(decisions | {condition: False})
            if len(others) != len(values):
                raise VaryingCount(len(values) - 1, len(others) - 1)
            values = [where(Expression(graph, condition), *pair) for pair in zip(values, others, strict=True)]
        return values

    return graph.program(follow({}))


def taking_symbols(function: Callable[..., Any]) -> Any:
    """Copy the function and its helpers, so that they work on symbols."""
    return uncompiled(function, swapped, BUILTINS)
