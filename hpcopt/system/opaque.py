"""Lets a function that cannot be traced enter a graph as one node, which calls the code that numba makes of it."""

import functools
from collections.abc import Callable
from typing import Any

from hpcopt.system.graph import Node, Opaque
from hpcopt.system.tracing.symbols import Symbol, graph_of
from hpcopt.usercode.arguments import flatten, refilled
from hpcopt.usercode.callables import Adapted


def opaque(function: Callable[..., Any], result: Any, p: Any, code: Adapted) -> Callable[..., Any]:
    """Return a stand-in that takes symbols. The function returns numbers that are nested like those of `result`.

    `p` holds the model's parameters as numbers, and messages name `code`.
    """

    @functools.cache
    def compiled(roles: tuple[Any, ...]) -> Opaque:
        from hpcopt.usercode.scalar.lanes import over_lanes  # Only a model that needs numba pays for importing it.

        examples = tuple(p if role is None else role for role in roles)
        symbol, link = over_lanes(function, examples, count := len(flatten(result)), code)
        return Opaque(symbol, count, link)

    def stand_in(*arguments: Any) -> Any:
        operands = flatten(arguments)
        graph, roles = graph_of(operands), tuple(None if type(one) is type(p) else _example(one) for one in arguments)
        call = graph.add(Node("call", tuple(map(graph.index_of, operands)), compiled(roles)))
        symbols = (Symbol(graph, graph.add(Node("result", (call,), number))) for number in range(len(flatten(result))))
        return refilled(result, symbols, iter(()))

    return stand_in


def _example(value: Any) -> Any:
    return tuple(map(_example, value)) if isinstance(value, tuple) else value.kind(0)
