"""Symbols, and arrays of them, that numpy's functions accept."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.kernels.tracing.graph import FUNCTIONS, Expression, Untraceable, apply, either, remainder, where

# The groups of a program's inputs. ARRAYS has the entries of all array parameters, and SEEDS those of a derivative.
STATES, CONTROLS, PARAMETERS, ARRAYS, TIME, FORCING, SEEDS = range(7)


def _ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    given = [np.asarray(one) for one in inputs]
    (out,) = options.pop("out", (None,))
    if not any(map(_has_symbols, given)):
        result = getattr(ufunc, method)(*map(_as_numbers, given), **options)
    elif ufunc is np.matmul:
        result = np.matmul(*given, dtype=object)
    elif ufunc.__name__ in FUNCTIONS and method != "at" and options.pop("where", True) is True:
        each = np.frompyfunc(FUNCTIONS[ufunc.__name__], ufunc.nin, 1, identity=ufunc.identity)
        result = getattr(each, method)(*given, **{**options, "dtype": object})
    else:
        raise Untraceable(f"it uses {ufunc.__name__}{'' if method == '__call__' else '.' + method} in a way of its own")
    if out is None:
        return traceable(result)
    out[...] = result
    return out


def _function(_: Any, function: Any, kinds: Any, arguments: Any, options: Any) -> Any:
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*arguments, **options)
    if function in _NEED_VALUES and any(_has_symbols(np.asarray(one)) for one in arguments):
        raise Untraceable(f"it uses {function.__name__} of values that are not fixed")
    return traceable(np.ndarray.__array_function__(np.empty(0), function, (np.ndarray,), arguments, options))


class Symbol(Expression):
    __slots__ = ()
    __array_ufunc__, __array_function__ = _ufunc, _function
    shape, ndim, size = (), 0, 1

    def with_array(self, function: Callable[[Any, Any], Any], array: np.ndarray, reflected: bool) -> Any:
        pair = (array, np.asarray(self)) if reflected else (np.asarray(self), array)
        return traceable(np.frompyfunc(function, 2, 1)(*pair))

    def __getattr__(self, name: str) -> Any:
        """numpy calls a method of a function's name on each entry of an array that is no SymbolArray."""
        if name in FUNCTIONS:
            return functools.partial(FUNCTIONS[name], self)
        if name in ("sum", "mean", "min", "max", "any", "all", "item", "copy", "astype"):
            return getattr(traceable(np.array([self])), name) if name != "copy" else lambda: self
        raise AttributeError(name)


class SymbolArray(np.ndarray):
    """Of symbols, numbers or both. It takes a symbol as an index."""

    __array_ufunc__, __array_function__ = _ufunc, _function  # type: ignore[assignment]

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if not any(isinstance(part, Symbol | np.ndarray) for part in parts):
            return super().__getitem__(key)
        if not any(isinstance(part, Symbol) for part in parts):
            return super().__getitem__(_fixed(key))
        if not all(isinstance(part, Symbol | slice | int | np.integer) for part in parts):
            raise Untraceable("it mixes an index that is not fixed with other kinds of index")
        kept = [part for part in parts if isinstance(part, Symbol | slice)]
        rest = np.asarray(self)[tuple(slice(None) if isinstance(part, Symbol) else part for part in parts)]
        for axis, index in reversed(list(enumerate(kept))):
            if isinstance(index, Symbol):
                rows, rest = np.moveaxis(rest, axis, -1), np.empty(np.delete(rest.shape, axis), object)
                for place in np.ndindex(rest.shape):
                    rest[place] = _checked_element(rows[place], index)
        return traceable(rest[()])

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(_fixed(key), value)

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        if not _has_symbols(self):
            return traceable(np.asarray(self).astype(dtype, *arguments, **options))
        return {"f": self.copy, "O": self.copy, "b": lambda: self != 0}.get(np.dtype(dtype).kind, self._whole)()

    def _whole(self) -> Any:
        return np.trunc(self)


def traceable(value: Any) -> Any:
    """An array as one that may be indexed by a symbol and, if it holds floats, be given symbols to hold."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufO":
        return value
    if not value.ndim:
        return np.asarray(value)[()]
    return (np.asarray(value).astype(object) if value.dtype.kind == "f" else value).view(SymbolArray)


def _has_symbols(array: np.ndarray) -> bool:
    return array.dtype == object and any(isinstance(entry, Expression) for entry in np.asarray(array).flat)


def _as_numbers(array: np.ndarray) -> np.ndarray:
    return array.astype(float) if array.dtype == object else array


def _fixed(key: Any) -> Any:
    if isinstance(key, tuple):
        return tuple(map(_fixed, key))
    if isinstance(key, np.ndarray) and _has_symbols(key):
        raise Untraceable("it picks entries by a mask or by indices that are not fixed. Use np.where")
    return key


def _checked_element(entries: np.ndarray, index: Symbol) -> Any:
    place = where(index < 0, index + len(entries), index)
    index.graph.faults.append(either(place < 0, place >= len(entries)))
    return where(index == index, _element(entries, place), np.nan)


def _element(entries: np.ndarray, place: Any) -> Any:
    """Read from memory if the entries are constants, or lie evenly spaced in an array parameter."""
    if not isinstance(place, Symbol):
        return entries[int(place)]
    if not _has_symbols(entries):
        return apply("element", place, detail=(entries.astype(float).tobytes(), 0, 1, len(entries)))
    nodes = [place.graph.nodes[place.graph.index_of(entry)] for entry in entries]
    if all(node.operation == "input" and node.detail[0] == ARRAYS for node in nodes):
        strides = {later.detail[1] - node.detail[1] for node, later in itertools.pairwise(nodes)}
        if len(strides) == 1:
            return apply("element", place, detail=(ARRAYS, nodes[0].detail[1], strides.pop(), len(entries)))
    found = entries[0]
    for number in range(1, len(entries)):
        found = where(place >= number, entries[number], found)
    return found


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    x, xp, fp = map(np.asarray, (x, xp, fp))
    if xp.ndim != 1 or xp.shape != fp.shape or not len(xp):
        raise ValueError(f"np.interp needs two vectors of one length, not {xp.shape} and {fp.shape}")
    if not _has_symbols(xp) and (np.diff(_as_numbers(xp)) < 0).any():
        raise Untraceable("it calls np.interp with points that are not in rising order")

    def between(x: Any, x0: Any, x1: Any, f0: Any, f1: Any) -> Any:
        return (f1 - f0) / (x1 - x0) * (x - x0) + f0

    def at(x: Any) -> Any:
        before, after = fp[0] if left is None else left, fp[-1] if right is None else right
        if period is not None:
            x = xp[0] + remainder(x - xp[0], period)
            after = between(x, xp[-1], xp[0] + period, fp[-1], fp[0])
        inside = fp[-1]
        if len(xp) > 1:
            place = _segment(x, xp)
            ends = [_element(values, place + side) for values in (xp, fp) for side in (0, 1)]
            inside = where(x == xp[-1], inside, between(x, *ends))
        return where(x < xp[0], before, where(x > xp[-1], after, inside))

    return traceable(np.frompyfunc(at, 1, 1)(x))


def _segment(x: Any, points: np.ndarray) -> Any:
    """The last of the points before the final one that is at most x, or else the first."""
    if not _has_symbols(points):
        gaps = np.diff(_as_numbers(points))
        if gaps[0] > 0 and np.allclose(gaps, gaps[0], rtol=1e-12, atol=0):
            return FUNCTIONS["clip"](apply("floor", (x - points[0]) * (1 / gaps[0])), 0.0, len(gaps) - 1.0)
    place, count = 0.0, len(points) - 1
    while half := count // 2:
        place, count = where(_element(points, place + half) <= x, place + half, place), count - half
    return place


def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return np.where(_fixed(np.asarray(condition)))
    return traceable(np.frompyfunc(where, 3, 1)(*map(np.asarray, (condition, *choices))))


def _round(values: Any, decimals: int = 0) -> Any:
    return traceable(np.frompyfunc(lambda value: round(value, decimals), 1, 1)(np.asarray(values)))


def _clip(values: Any, a_min: Any = None, a_max: Any = None) -> Any:
    values = values if a_min is None else np.maximum(values, a_min)
    return values if a_max is None else np.minimum(values, a_max)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {np.interp: _interp, np.where: _where, np.round: _round, np.clip: _clip}
_NEED_VALUES = {np.sort, np.argsort, np.argmin, np.argmax, np.median, np.nonzero, np.searchsorted, np.nan_to_num}
