"""Symbols, and arrays of them, that behave as Python's and numpy's numbers of their type do."""

import functools
import itertools
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.system.graph import ARRAYS, FUNCTIONS, Expression, Graph, Untraceable, apply, either, where
from hpcopt.system.tracing.dtypes import Truth, converted, operation
from hpcopt.system.tracing.handlers import raise_if
from hpcopt.system.tracing.inverted import InvertedBool

OVERRIDES: dict[Any, Callable[..., Any]] = {}  # numpy_functions.py puts its versions of numpy's functions here.
_PLAIN = (float, int, bool, Truth)
_PRODUCTS = (np.dot, np.vdot, np.inner, np.outer, np.kron, np.convolve, np.correlate)
_DIVISIONS = ("divide", "floor_divide", "remainder")


def _ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    if method == "at":
        return _ufunc_at(ufunc, *inputs)
    name, is_scalar = ufunc.__name__, all(isinstance(one, Symbol | np.generic | float | int) for one in inputs)
    if is_scalar and method == "__call__" and not options and name in FUNCTIONS:
        return _on_numpy_scalars(ufunc, inputs)
    inputs = tuple(as_array(one) if isinstance(one, list | tuple) else one for one in inputs)
    is_symbolic = has_symbols((inputs, *options.values()))
    out, *more = options.pop("out", (None,))
    # numpy's own code asks for objects, and makes plain arrays of them, wherever it sees symbols.
    options = {key: one for key, one in options.items() if key != "dtype" or np.dtype(one).kind != "O"}
    is_typed = isinstance(out, SymbolArray) or (out is not None and out.dtype.kind != "O")
    outs = {"out": sample((out, *more))} if is_typed else {"out": None} if "where" in options else {}
    like = getattr(ufunc, method)(*sample(inputs), **{key: sample(one) for key, one in options.items()}, **outs)
    if not is_symbolic and not more:
        result = traceable(like)
    elif more or not (name in FUNCTIONS or ufunc is np.matmul):
        raise Untraceable(f"it uses {name}{'' if method == '__call__' else '.' + method} in a way of its own")
    elif method in ("reduce", "accumulate", "reduceat"):
        result = _reduced(ufunc, method, inputs, np.asarray(like).dtype, options)
    else:
        mask = options.pop("where", True)
        dtype = np.asarray(like if out is None else getattr(ufunc, method)(*sample(inputs), **options)).dtype
        given = [untyped(cast(one, dtype.type) if options.get("dtype") is not None else one) for one in inputs]
        if ufunc is np.matmul:
            found = _each(lambda value: converted(value, dtype, True), np.matmul(*given, dtype=object))
        else:
            found = getattr(np.frompyfunc(operation(name, dtype), ufunc.nin, 1), method)(*given)
        if mask is not True:
            found = _each(where, untyped(mask), found, 0.0 if out is None else untyped(out))
        result = typed(found, dtype.type)
    if out is None:
        return result
    out[...] = result
    return out


def _reduced(ufunc: np.ufunc, method: str, inputs: Any, dtype: np.dtype, options: dict[str, Any]) -> Any:
    given, mask = untyped(cast(inputs[0], dtype.type)), options.pop("where", True)
    if "initial" in options:
        options["initial"] = untyped_number(cast(options["initial"], dtype.type))
    if mask is not True:
        given = _each(where, untyped(mask), given, options["initial"] if ufunc.identity is None else ufunc.identity)
    each = np.frompyfunc(operation(ufunc.__name__, dtype), 2, 1, identity=ufunc.identity)
    return typed(getattr(each, method)(given, *fixed(inputs[1:]), **{**options, "dtype": object}), dtype.type)


def _ufunc_at(ufunc: np.ufunc, target: Any, key: Any, *values: Any) -> None:
    places = np.arange(target.size).reshape(target.shape)[fixed(key)]
    columns = [np.broadcast_to(as_array(one), np.shape(places), subok=True).ravel() for one in values]
    for place, *operands in zip(np.ravel(places), *columns, strict=True):
        entry = np.unravel_index(place, target.shape)
        target[entry] = ufunc(target[entry], *operands)


def _function(_: Any, function: Any, kinds: Any, arguments: Any, options: Any) -> Any:
    """numpy's own code is run on the entries as objects. A run on samples tells what type its result must have."""
    samples, is_symbolic = sample(arguments), has_symbols((arguments, *options.values()))
    try:
        like = function(*samples, **{key: sample(one) for key, one in options.items()})
    except Exception:
        if not is_symbolic:
            raise
        like = NotImplemented
    results = [one for one in (like if isinstance(like, list | tuple) else [like]) if isinstance(one, np.ndarray)]
    is_view = any(np.may_share_memory(a, b) for a in results for b in samples if isinstance(b, np.ndarray))
    if not (is_symbolic or is_view or like is None or options.get("out") is not None):
        return traceable(like)
    if function in _PRODUCTS and like is not NotImplemented:  # As objects, integers would lose their width.
        arguments = (*(cast(as_array(one), like.dtype.type) for one in arguments[:2]), *arguments[2:])
    if function in OVERRIDES:
        result = OVERRIDES[function](*arguments, **options)
    else:
        options = {key: one for key, one in options.items() if key != "dtype" or like is NotImplemented}
        result = np.ndarray.__array_function__(np.empty(0), function, (np.ndarray,), arguments, options)
    if like is None and isinstance(target := arguments[0], SymbolArray):  # The function worked in place.
        target[...] = np.asarray(target)
    return _with_type_of(result, like)


def _with_type_of(result: Any, like: Any) -> Any:
    if type(result) in (list, tuple) and type(like) is type(result) and len(like) == len(result):
        return type(result)(map(_with_type_of, result, like))
    if isinstance(like, np.ndarray | np.number | np.bool_) and like.dtype.kind in "biuf":
        return cast(traceable(result), like.dtype.type)
    return traceable(result)


def _operator(ufunc: np.ufunc, plain: Callable[..., Any], is_reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        operands = operands[::-1] if is_reflected else operands
        kinds = tuple(map(kind_of, operands))
        if all(kind in _PLAIN for kind in kinds):
            return _on_plain_numbers(ufunc.__name__, plain, operands, kinds)
        if not all(isinstance(one, Symbol | np.generic | float | int | np.ndarray | list | tuple) for one in operands):
            return NotImplemented
        if ufunc is np.multiply and {int, bool, Truth} & set(kinds) and {list, tuple} & set(kinds):
            raise Untraceable("it repeats a list a number of times that is not fixed")
        return _ufunc(None, ufunc, "__call__", *operands)

    return method


def _on_plain_numbers(name: str, plain: Callable[..., Any], operands: tuple[Any, ...], kinds: tuple[type, ...]) -> Any:
    graph, values = graph_of(operands), [untyped_number(one) for one in operands]
    if name == "invert":
        if kinds[0] is bool:
            return InvertedBool(operands[0])
        if kinds[0] is not float:
            return typed(-1.0 - values[0], int) if kinds[0] is int else typed(where(values[0], 0.0, 1.0), Truth)
    kind = _plain_result(plain, kinds)
    if name in _DIVISIONS:
        raise_if(graph, lambda: values[1] == 0, ZeroDivisionError)
    value = FUNCTIONS[name](*values)
    if name == "power":
        raise_if(graph, lambda: where(values[0] == 0, values[1] < 0, 0.0), ZeroDivisionError)
        raise_if(graph, lambda: overflows(value, values), OverflowError)
        if kind is int and (isinstance(values[1], Expression) or not 0 <= values[1] <= 2):
            kind = float if isinstance(values[1], Expression) or values[1] < 0 else int
    return typed(value, kind)


@functools.cache
def _plain_result(plain: Callable[..., Any], kinds: tuple[type, ...]) -> type:
    kind = type(plain(*(True if kind is Truth else kind(1) for kind in kinds)))
    return Truth if kind is bool and (float in kinds or Truth in kinds) else kind


def _on_numpy_scalars(ufunc: np.ufunc, operands: tuple[Any, ...]) -> Any:
    kinds = tuple(np.float64 if type(one) is Symbol and one.kind is float else kind_of(one) for one in operands)
    kind, function = _numpy_result(ufunc, kinds)
    return typed(function(*map(untyped_number, operands)), kind)


@functools.cache
def _numpy_result(ufunc: np.ufunc, kinds: tuple[type, ...]) -> tuple[type, Callable[..., Any]]:
    dtype = ufunc(*(True if kind is Truth else kind(1) for kind in kinds)).dtype
    return dtype.type, operation(ufunc.__name__, dtype)


def overflows(value: Any, operands: list[Any]) -> Any:
    """Tell whether finite operands have given an infinite value."""
    are_finite = map(FUNCTIONS["isfinite"], operands)
    return functools.reduce(FUNCTIONS["logical_and"], are_finite, FUNCTIONS["isinf"](value))


def rounded(how: str, symbol: "Symbol") -> Any:
    """Round a symbol to Python's int. `how` names the operation, such as `floor`."""
    value = untyped_number(symbol)
    if dtype_of(symbol).kind != "f":
        return typed(value, int)
    raise_if(symbol.graph, lambda: FUNCTIONS["isnan"](value), ValueError)
    raise_if(symbol.graph, lambda: FUNCTIONS["isinf"](value), OverflowError)
    return typed(apply(how, value), int)


def _is_asked_by_numpy() -> bool:
    return str(sys._getframe(2).f_globals.get("__name__")).startswith("numpy.")


class Symbol(Expression):
    """An expression with the type of number, its `kind`, that the user's code would have in its place."""

    __slots__ = ("kind",)
    __array_ufunc__, __array_function__ = _ufunc, _function
    shape, ndim, size = (), 0, 1

    def __init__(self, graph: Graph, index: int, kind: type = float) -> None:
        self.graph, self.index, self.kind = graph, index, kind

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """The user's `isinstance` sees the type of number. numpy's own code must still see an object."""
        return Symbol if _is_asked_by_numpy() else bool if self.kind is Truth else self.kind

    def __getattr__(self, name: str) -> Any:
        """numpy calls a method of a function's name on each entry of an array that is no SymbolArray."""
        if name in FUNCTIONS and hasattr(np, name):
            return functools.partial(getattr(np, name), self)
        if name in ("sum", "prod", "mean", "min", "max", "any", "all"):
            return getattr(as_array([self]), name)
        if name in ("clip", "round"):
            return functools.partial(getattr(np, name), self)
        if name == "dtype" and not _is_asked_by_numpy():
            return dtype_of(self)
        raise AttributeError(name)

    def astype(self, dtype: Any) -> Any:
        return cast(self, np.dtype(dtype).type)

    def item(self) -> Any:
        return typed(self, type(dtype_of(self).type(1).item()))

    def copy(self, *_: Any) -> Any:
        return self

    __copy__ = __deepcopy__ = copy

    def __round__(self, digits: int | None = None) -> Any:
        if digits and self.kind in _PLAIN:
            raise Untraceable("it rounds to decimals")
        return rounded("rint", self) if digits is None else typed(np.round(self, digits), self.kind)

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> Any:
        return other // self, other % self

    __floor__, __ceil__, __trunc__ = (
        functools.partialmethod(lambda self, how: rounded(how, self), how) for how in ("floor", "ceil", "trunc")
    )


_ARITHMETIC: dict[str, np.ufunc] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide}
_ARITHMETIC |= {"floordiv": np.floor_divide, "mod": np.remainder, "and": np.bitwise_and, "or": np.bitwise_or}
_ARITHMETIC |= {"xor": np.bitwise_xor, "pow": np.power}
_OTHERS: dict[str, np.ufunc] = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_OTHERS |= {"eq": np.equal, "ne": np.not_equal}
_OTHERS |= {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
for _name, _numpy in (_ARITHMETIC | _OTHERS).items():
    setattr(Symbol, f"__{_name}__", _operator(_numpy, getattr(operator, f"__{_name}__")))
    if _name in _ARITHMETIC:
        setattr(Symbol, f"__r{_name}__", _operator(_numpy, getattr(operator, f"__{_name}__"), True))


class SymbolArray(np.ndarray):
    """An array that takes a symbol as an index. If it stores objects, those are symbols or numbers of its `kind`."""

    __array_ufunc__, __array_function__ = _ufunc, _function  # type: ignore[assignment]
    kind: Any

    def __array_finalize__(self, source: Any) -> None:
        self.kind = source.kind if isinstance(source, SymbolArray) else None

    @property
    def dtype(self) -> Any:
        """numpy's own code must see how the entries are stored, and the user's what they stand for."""
        return np.asarray(self).dtype if _is_asked_by_numpy() else dtype_of(self)

    @property  # type: ignore[misc]
    def real(self) -> Any:
        return self

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if not any(type(part) is Symbol for part in parts):
            found = super().__getitem__(fixed(key))
            return found if isinstance(found, np.ndarray) or self.kind is None else cast(found, self.kind)
        if not all(isinstance(part, Symbol | slice | int | np.integer) for part in parts):
            raise Untraceable("it mixes an index that is not fixed with other kinds of index")
        kept = [part for part in parts if isinstance(part, Symbol | slice)]
        rest = np.asarray(self)[tuple(slice(None) if isinstance(part, Symbol) else part for part in parts)]
        for axis, index in reversed(list(enumerate(kept))):
            if isinstance(index, Symbol):
                rows, rest = np.moveaxis(rest, axis, -1), np.empty(np.delete(rest.shape, axis), object)
                for place in np.ndindex(rest.shape):
                    rest[place] = _checked_element(rows[place], index)
        if isinstance(found := typed(rest[()], dtype_of(self).type), np.ndarray):
            found.flags.writeable = False  # numpy would give a view, so a write to this copy would be lost.
        return found

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(value, np.ndarray | list | tuple):
            value = np.asarray(
                cast(as_array(np.asarray(value) if isinstance(value, np.ndarray) else value), dtype_of(self).type)
            )
        else:
            value = cast(value, dtype_of(self).type)
        super().__setitem__(fixed(key), value)

    def astype(self, dtype: Any, *_: Any, copy: bool = True, **__: Any) -> Any:  # type: ignore[override]
        found = self if np.dtype(dtype).kind == "O" else cast(self, np.dtype(dtype).type)
        return found.copy("K") if found is self and copy else found

    def fill(self, value: Any) -> None:
        self[...] = value

    def put(self, *arguments: Any, **options: Any) -> None:
        super().put(*arguments, **options)
        self[...] = np.asarray(self)

    def item(self, *place: Any) -> Any:
        return cast(super().item(*place), dtype_of(self).type).item()

    def tolist(self) -> Any:
        return [part.tolist() if self.ndim > 1 else part.item() for part in self]

    def dot(self, *arguments: Any, **options: Any) -> Any:
        return np.dot(self, *arguments, **options)


for _name in ("mean", "var", "std", "round"):
    setattr(
        SymbolArray,
        _name,
        functools.partialmethod(lambda self, name, /, *a, **k: getattr(np, name)(self, *a, **k), _name),
    )


def kind_of(value: Any) -> type:
    return value.kind if type(value) is Symbol else type(value)


def graph_of(values: Any) -> Graph:
    return next(one.graph for one in values if isinstance(one, Expression))


def dtype_of(value: Any) -> np.dtype:
    """Return the type that numpy would have for a symbol, a number or an array."""
    if not isinstance(value, np.ndarray):
        return _dtype(kind_of(value))
    if (stored := np.asarray(value).dtype).kind != "O":
        return stored
    if kind := getattr(value, "kind", None):
        return _dtype(kind)
    return np.result_type(*map(_dtype, set(map(kind_of, np.asarray(value).flat)) or [float]))


@functools.cache
def _dtype(kind: type) -> np.dtype:
    return np.dtype(bool if kind is Truth else float if kind is Expression else kind)


def has_symbols(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    if not isinstance(value, np.ndarray):
        return isinstance(value, Expression)
    return (plain := np.asarray(value)).dtype.kind == "O" and any(isinstance(one, Expression) for one in plain.flat)


def sample(value: Any) -> Any:
    """Replace each symbol by a 1 of its type, and each array of symbols by an array of such ones."""
    if type(value) in (list, tuple):
        return type(value)(map(sample, value))
    if type(value) is Symbol:
        return value.kind(1) if value.kind is int else dtype_of(value).type(1)
    if not isinstance(value, np.ndarray):
        return value
    return np.ones(value.shape, dtype_of(value)) if has_symbols(value) else np.asarray(value).astype(dtype_of(value))


def _each(function: Callable[..., Any], *operands: Any) -> Any:
    return np.frompyfunc(function, len(operands), 1)(*map(np.asarray, operands))


def untyped_number(value: Any) -> Any:
    """Return the graph's own expression. A symbol behaves like a number of Python, with its branches and errors."""
    if type(value) is Symbol:
        return Expression(value.graph, value.index)
    return value if isinstance(value, Expression) else np.float64(value)


def untyped(values: Any) -> np.ndarray:
    """Return a plain array of expressions and floats, on which the graph's own functions work."""
    return np.asarray(_each(untyped_number, np.asarray(values, object)), object)


def typed(value: Any, kind: type) -> Any:
    """Label an expression, a float or an array of those with a type, which must be able to hold its values."""
    if isinstance(value, Expression):
        return Symbol(value.graph, value.index, kind)
    if not isinstance(value, np.ndarray):
        return (bool if kind is Truth else kind)(value)
    if not value.ndim:
        return typed(np.asarray(value)[()], kind)
    return _holding(_each(lambda one: typed(one, kind), value), kind)


def cast(value: Any, kind: type) -> Any:
    """Convert a symbol, a number or an array to one of numpy's types. An array that has that type is not copied."""
    if isinstance(value, np.ndarray):
        if isinstance(value, SymbolArray) and dtype_of(value) == kind:
            return value
        if not has_symbols(value):
            return traceable(sample(value).astype(kind))
        return _holding(_each(lambda one: cast(one, kind), value), kind)
    if not isinstance(value, Expression):
        return value if kind is np.object_ else np.array(value).astype(kind)[()]
    if kind_of(value) is kind:
        return value
    if np.can_cast(source := dtype_of(value), kind):
        return typed(value, kind)
    return typed(converted(untyped_number(value), _dtype(kind), source.kind != "f"), kind)


def _holding(entries: Any, kind: type) -> Any:
    if not isinstance(entries, np.ndarray):
        return entries
    array = entries.view(SymbolArray)
    array.kind = kind
    return array


def fillable(array: np.ndarray) -> Any:
    """Copy an array of numbers, of whatever type, into one that can also hold symbols."""
    return _holding(array.astype(object), np.float64 if array.dtype.kind == "O" else array.dtype.type)


def traceable(value: Any) -> Any:
    """Make an array take a symbol as an index and, if it holds floats, as an entry."""
    if not isinstance(value, np.ndarray) or (dtype := dtype_of(value)).kind not in "biuf":
        return value
    if not (plain := np.asarray(value)).ndim:
        return cast(plain[()], dtype.type)
    if plain.dtype.kind != "O":
        return fillable(plain) if dtype.kind == "f" else plain.view(SymbolArray)
    if getattr(value, "kind", None):
        return value
    if not has_symbols(plain):  # The whole zeros of np.zeros(3, object) must not truncate later entries.
        return fillable(plain.astype(float))
    return _holding(_each(lambda one: cast(one, dtype.type), plain), dtype.type)


def as_array(value: Any) -> Any:
    """Do what np.asarray does to symbols, numbers, arrays and lists of those. A single one stays as it is."""
    if not isinstance(value, list | tuple):
        return traceable(value)
    like = np.array(sample(list(value)))
    return cast(np.array(value, object), like.dtype.type) if has_symbols(value) else traceable(like)


def fixed(key: Any) -> Any:
    """Turn an index into a plain one for numpy, and refuse it if it is an array of symbols."""
    if isinstance(key, tuple):
        return tuple(map(fixed, key))
    if isinstance(key, np.ndarray | list) and has_symbols(key):
        raise Untraceable("it picks entries by a mask or by indices that are not fixed. Use np.where")
    return sample(key) if isinstance(key, np.ndarray) else key


def _checked_element(entries: np.ndarray, symbol: Symbol) -> Any:
    if dtype_of(symbol).kind == "b":
        raise Untraceable("it uses true or false as an index, which numpy takes for a mask. Write int(...) around it")
    index = untyped_number(symbol)
    place = where(index < 0, index + len(entries), index)
    is_outside = either(place < 0, place >= len(entries))
    raise_if(symbol.graph, lambda: is_outside, IndexError)
    symbol.graph.faults.append(is_outside)
    return where(index == index, element(entries, place), np.nan)


def element(entries: np.ndarray, place: Any) -> Any:
    """Read from memory if the entries are constants, or lie evenly spaced in an array parameter."""
    if not isinstance(place, Expression):
        return untyped_number(entries[int(place)])
    if not has_symbols(entries):
        return apply("element", place, detail=(entries.astype(float).tobytes(), 0, 1, len(entries)))
    nodes = [place.graph.nodes[place.graph.index_of(entry)] for entry in entries]
    if all(node.operation == "input" and node.detail[0] == ARRAYS for node in nodes):
        strides = {later.detail[1] - node.detail[1] for node, later in itertools.pairwise(nodes)}
        if len(strides) == 1:
            return apply("element", place, detail=(ARRAYS, nodes[0].detail[1], strides.pop(), len(entries)))
    found = untyped_number(entries[0])
    for number in range(1, len(entries)):
        found = where(place >= number, untyped_number(entries[number]), found)
    return found
