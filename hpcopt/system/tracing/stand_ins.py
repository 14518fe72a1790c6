"""What a traced function sees in place of the built-in functions, of `math`, of numpy and of its global arrays."""

import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.system.graph import FUNCTIONS, LIBRARY, both, where
from hpcopt.system.tracing.dtypes import Truth
from hpcopt.system.tracing.handlers import raise_if
from hpcopt.system.tracing.numpy_functions import MAKERS
from hpcopt.system.tracing.symbols import (
    Symbol,
    SymbolArray,
    as_array,
    cast,
    graph_of,
    has_symbols,
    kind_of,
    overflows,
    rounded,
    sample,
    traceable,
    typed,
    untyped,
)

_JOINERS = (np.stack, np.concatenate, np.hstack, np.vstack, np.dstack, np.column_stack)
_TAKE_SEQUENCES = (*_JOINERS, np.select, np.choose, np.piecewise)
_MAKE_ARRAYS = (*_JOINERS, np.append, np.zeros, np.ones, np.eye, np.identity, np.arange, np.linspace)


def swapped(value: Any) -> Any:
    if type(value) is np.ndarray:
        array = traceable(value.copy())
        if isinstance(array, SymbolArray):
            array.flags.writeable = False
        return array
    if id(value) in _SWAPS:
        return _SWAPS[id(value)]
    return _NumpyFunction(value) if isinstance(value, np.ufunc | type(np.sum)) else value


class _NumpyFunction:
    """numpy does not look for symbols inside a list, and would treat them as objects of no type."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if self._function in _TAKE_SEQUENCES:
            arguments = tuple(list(map(_listed, one)) if isinstance(one, list | tuple) else one for one in arguments)
        elif self._function is not np.block:
            arguments = tuple(map(_listed, arguments))
        result = self._function(*arguments, **options)
        return traceable(result) if self._function in _MAKE_ARRAYS else result

    def __getattr__(self, name: str) -> Any:
        return _NumpyFunction(found) if callable(found := getattr(self._function, name)) else found


def _listed(value: Any) -> Any:
    return as_array(value) if isinstance(value, list | tuple) and has_symbols(value) else value


def _of_math(plain: Callable[..., Any], name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        if not any(isinstance(one, Symbol) for one in arguments):
            return plain(*arguments)
        if name == "log" and len(arguments) == 2:
            return function(arguments[0]) / function(arguments[1])
        graph, given = graph_of(arguments), list(untyped(arguments))
        value = FUNCTIONS[name](*given)
        if name.startswith("is"):
            return typed(value, bool)
        is_pole = name.startswith("log") or (name == "power" and given[0] == 0)
        are_numbers = functools.partial(functools.reduce, both, (one == one for one in given), 1.0)
        raise_if(
            graph, lambda: where(value == value, both(is_pole, overflows(value, given)), are_numbers()), ValueError
        )
        raise_if(graph, lambda: overflows(value, given), OverflowError)
        return typed(value, float)

    return function


def _extreme(plain: Callable[..., Any], is_better: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def better(best: Any, value: Any) -> Any:
        kind = kind_of(best) if kind_of(best) is kind_of(value) else kind_of(best * value)
        return typed(where(*untyped([is_better(value, best), value, best])), kind)

    def function(*arguments: Any, **options: Any) -> Any:
        values = list(arguments[0] if len(arguments) == 1 else arguments)
        if options or not any(isinstance(value, Symbol) for value in values):
            return plain(values, **options)
        return functools.reduce(better, values)

    return function


class _Conversion(type):
    """A stand-in for `float` or `int` must still serve as a dtype, and in isinstance."""

    plain: Any
    symbolic: Any

    def __call__(cls, *arguments: Any) -> Any:
        return (cls.symbolic if has_symbols(arguments) else cls.plain)(*arguments)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.plain)


def _conversion(plain: type, symbolic: Callable[[Any], Any]) -> type:
    return _Conversion(plain.__name__, (), {"plain": plain, "symbolic": symbolic, "dtype": np.dtype(plain)})


class _TypeOf(_Conversion):
    """The stand-in for `type` must give the stand-ins for `float` and `int`, which its results are compared with."""

    def __call__(cls, *arguments: Any) -> Any:
        kind = kind_of(*arguments) if len(arguments) == 1 else type(*arguments)
        return _SWAPS.get(id(kind), {SymbolArray: np.ndarray, Truth: bool}.get(kind, kind))


def _converter_to(kind: type) -> Callable[[Any], Any]:
    return lambda value: cast(as_array(value), kind)


_MATH = {name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "fabs", "hypot", "exp2")}
_MATH |= {name: name for name in ("isnan", "isinf", "isfinite")} | {own: name for name, own in LIBRARY.items()}
_SWAPS: dict[int, Any] = {
    **{id(getattr(math, own)): _of_math(getattr(math, own), name) for own, name in (_MATH | {"pow": "power"}).items()},
    **{id(maker): _NumpyFunction(maker) for maker in _MAKE_ARRAYS},
    **{id(plain): maker for plain, maker in MAKERS.items()},
    **{id(kind): _conversion(kind, _converter_to(kind)) for kind in (np.float64, np.int64)},
    id(float): _conversion(float, lambda value: typed(value.item(), float)),
    id(int): _conversion(int, lambda value: rounded("trunc", value.item())),
    id(np.result_type): lambda *values: np.result_type(*sample(values)),
    id(np.isscalar): lambda value: isinstance(value, Symbol) or np.isscalar(value),
    id(max): _extreme(max, lambda value, best: value > best),
    id(min): _extreme(min, lambda value, best: value < best),
}
BUILTINS = {name: _SWAPS.get(id(value), value) for name, value in vars(builtins).items()}
BUILTINS |= {"print": lambda *values, **options: None, "type": _TypeOf("type", (), {"plain": type})}
