"""Tracing a function along every way through its branches, with built-in functions made to take symbols."""

import builtins
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcopt.kernels.tracing.graph import (
    FUNCTIONS,
    LIBRARY,
    MOST_OPERATIONS,
    Graph,
    Node,
    Program,
    Untraceable,
    apply,
    either,
    where,
)
from hpcopt.kernels.tracing.symbols import Symbol, SymbolArray, traceable
from hpcopt.kernels.user_code import uncompiled

MOST_PATHS = 256

Inputs = Callable[[int, int], list[Symbol]]  # takes a group and its size


class VaryingCount(Untraceable):
    """Its arguments are how many values the function returns on two ways through it."""


def trace(function: Callable[[Inputs], Sequence[Any]]) -> Program:
    """The function's values, and last whether an index was out of range. Raises Untraceable, or what the code does."""
    with np.errstate(all="ignore"):
        program = _trace(function)
        if program != _trace(function):
            raise Untraceable("it draws random numbers, or remembers its earlier calls")
    return program


def _trace(function: Callable[[Inputs], Sequence[Any]]) -> Program:
    graph, paths = Graph(MOST_OPERATIONS), 1

    @functools.cache
    def inputs(group: int, size: int) -> list[Symbol]:
        return [Symbol(graph, graph.add(Node("input", (), (group, place)))) for place in range(size)]

    def follow(taken: dict[int, bool]) -> list[Any]:
        """The values given these decisions. New ones are taken as true, and then the other way, last first."""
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

        graph.decide, graph.faults = decide, []
        values = [*function(inputs)]
        values.append(functools.reduce(either, graph.faults, 0.0))
        while len(decisions) > len(taken):
            condition, _ = decisions.popitem()
            others = follow(decisions | {condition: False})
            if len(others) != len(values):
                raise VaryingCount(len(values) - 1, len(others) - 1)
            values = [where(Symbol(graph, condition), *pair) for pair in zip(values, others, strict=True)]
        return values

    return graph.program(follow({}))


def taking_symbols(function: Callable[..., Any]) -> Any:
    """A copy of the function and of its helpers."""
    return uncompiled(function, _swapped, _BUILTINS)


def _swapped(value: Any) -> Any:
    if type(value) is np.ndarray:
        swapped = traceable(value.copy())
        if isinstance(swapped, SymbolArray):
            swapped.flags.writeable = False
        return swapped
    return _SWAPS.get(id(value), value)


def _or_symbolic(plain: Callable[..., Any], symbolic: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any, **options: Any) -> Any:
        return (symbolic if any(isinstance(one, Symbol) for one in arguments) else plain)(*arguments, **options)

    return function


def _extreme(plain: Callable[..., Any], is_better: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def function(*arguments: Any, **options: Any) -> Any:
        values = list(arguments[0] if len(arguments) == 1 else arguments)
        if options or not any(isinstance(value, Symbol) for value in values):
            return plain(values, **options)
        return functools.reduce(lambda best, value: where(is_better(value, best), value, best), values)

    return function


class _Conversion(type):
    """A stand-in for `float` or `int` must still serve as a dtype, and in isinstance."""

    plain: Any
    symbolic: Any

    def __call__(cls, *arguments: Any) -> Any:
        return _or_symbolic(cls.plain, cls.symbolic)(*arguments)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.plain)


def _conversion(plain: type, symbolic: Callable[[Any], Any]) -> type:
    return _Conversion(plain.__name__, (), {"plain": plain, "symbolic": symbolic, "dtype": np.dtype(plain)})


def _maker(plain: Callable[..., Any]) -> Callable[..., Any]:
    """Its arrays can be filled with symbols."""

    def function(*arguments: Any, dtype: Any = None, **options: Any) -> Any:
        try:
            return traceable(plain(*arguments, **options, **({} if dtype is None else {"dtype": dtype})))
        except Untraceable:
            return traceable(plain(*arguments, **options)).astype(dtype or float)

    return function


def _truncated(value: Any) -> Any:
    return apply("trunc", value)


_MATH = {name: name for name in ("exp", "sqrt", "sin", "cos", "tanh", "fabs", "hypot", "isnan", "isfinite", "exp2")}
_MATH |= {own: name for name, own in LIBRARY.items()} | {"pow": "power"}
_MAKERS = (np.array, np.asarray, np.zeros, np.ones, np.full, np.eye, np.arange, np.linspace, np.stack, np.concatenate)
_SWAPS: dict[int, Any] = {
    **{id(getattr(math, own)): _or_symbolic(getattr(math, own), FUNCTIONS[name]) for own, name in _MATH.items()},
    **{id(maker): _maker(maker) for maker in (*_MAKERS, np.hstack, np.append)},
    **{id(kind): _conversion(kind, lambda value: value) for kind in (float, np.float64)},
    **{id(kind): _conversion(kind, _truncated) for kind in (int, np.int64)},
    id(np.empty): _maker(functools.partial(np.full, fill_value=np.nan)),
    id(np.zeros_like): _maker(lambda like, **options: np.zeros(np.shape(like), **options)),
    id(np.empty_like): _maker(lambda like, **options: np.full(np.shape(like), np.nan, **options)),
    id(math.log): _or_symbolic(math.log, lambda x, *base: np.log(x) / np.log(*base) if base else np.log(x)),
    id(max): _extreme(max, lambda value, best: value > best),
    id(min): _extreme(min, lambda value, best: value < best),
}
_BUILTINS = {name: _SWAPS.get(id(value), value) for name, value in vars(builtins).items()}
_BUILTINS["print"] = lambda *values, **options: None
