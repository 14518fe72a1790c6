"""The built-in functions, and those of numpy and math, that a kernel may call.

Each has an emitter, which takes the builder and the arguments and writes the instructions of the call.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.compiler.arithmetic import binary, cast, common_type, select
from hpcopt.compiler.arrays import WORD, moved, size_of
from hpcopt.compiler.backend import ERROR_SYMBOLS
from hpcopt.compiler.builder import Builder
from hpcopt.compiler.values import BOOL, FLOAT, INT, UINT, Array, Kind, NumberType, Value, is_constant

EMITTERS: dict[Any, Callable[..., Any]] = {}
_HEADER_BYTES = 16  # A block of the heap begins with the address of the block that was allocated before it.


def intrinsic(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function that exists only in kernels from its emitter, which takes the builder first."""

    @functools.wraps(emit)
    def function(*arguments: Any) -> Any:
        raise TypeError(f"{emit.__name__} can be called only from a kernel")

    function.emit = emit  # type: ignore[attr-defined]
    return function


offset = intrinsic(moved)


def compiled_as(other: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorate a function that Python runs as written, while kernels call another in its place."""

    def decorate(function: Any) -> Any:
        function.emit = lambda builder, *arguments: builder.call(other, *arguments)
        return function

    return decorate


def llvm_function(builder: Builder, name: str, *operands: Any) -> Value:
    """Call one of LLVM's functions of floats, such as sqrt, which also take vectors."""
    kind = common_type(operands, Kind.FLOAT)
    name = f"llvm.{name}.{f'v{kind.lanes}' if kind.lanes else ''}f64"
    return Value(kind, builder.external(kind.llvm, name, *(cast(builder, one, kind) for one in operands)))


def c_function(builder: Builder, name: str, *operands: Any) -> Value:
    """Call a function of the C library that takes and returns single floats."""
    return Value(FLOAT, builder.external("double", name, *(cast(builder, one, FLOAT) for one in operands)))


def raise_error(builder: Builder, error: BaseException) -> None:
    """Set Python's exception, which must be among ERROR_SYMBOLS. The caller then leaves the function."""
    name, text = ERROR_SYMBOLS[type(error)], np.frombuffer(f"{error}\0".encode(), np.uint8)
    builder.module.declarations[name] = f"@{name} = external global i8"
    lock = builder.external("i32", "PyGILState_Ensure")
    builder.external("void", "PyErr_SetString", f"ptr @{name}", builder.module.table(text))
    builder.external("void", "PyGILState_Release", f"i32 {lock}")


def _conversion(plain: Callable[[Any], Any], kind: NumberType, bits: int = 64) -> Callable[..., Any]:
    def emit(builder: Builder, value: Any) -> Any:
        if is_constant(value):
            return plain(value)
        value = cast(builder, value, kind)
        if bits == 64:
            return value
        extension = "zext" if kind is UINT else "sext"
        return builder.value(kind, f"{extension} i{bits} {builder.emit(f'trunc {value} to i{bits}')} to i64")

    return emit


def _extreme(is_better: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """As in Python, a later value replaces the best only if it compares as better, which a NaN never does."""

    def emit(builder: Builder, best: Any, *others: Any) -> Any:
        for value in others:
            best = select(builder, binary(builder, is_better, value, best), value, best)
        return best

    return emit


def _absolute(builder: Builder, value: Any) -> Any:
    if common_type([value]).kind == Kind.FLOAT:
        return llvm_function(builder, "fabs", value)
    return EMITTERS[max](builder, value, binary(builder, operator.sub, 0, value))


def _check_allocated(is_null: bool) -> None:
    if is_null:
        raise MemoryError


def _zeros(builder: Builder, shape: Any, dtype: Any = float) -> Array:
    """The memory lasts until the function returns, so a loop should not allocate."""
    shape, dtype = shape if isinstance(shape, tuple) else (shape,), np.dtype(dtype)
    if not builder.allocations:
        builder.allocations = builder.reserve(WORD.itemsize)
        builder.entry.lines.insert(1, f"store ptr null, ptr {builder.allocations}")
    size = binary(builder, operator.mul, size_of(builder, shape), dtype.itemsize)
    size = cast(builder, binary(builder, operator.add, size, _HEADER_BYTES), INT)
    block = Array(np.dtype(np.uint8), builder.external("ptr", "calloc", size, "i64 1"))
    builder.call(_check_allocated, builder.value(BOOL, f"icmp eq {block}, null"))
    builder.do(f"store ptr {builder.emit(f'load ptr, ptr {builder.allocations}')}, {block}")
    builder.do(f"store {block}, ptr {builder.allocations}")
    return Array(dtype, moved(builder, block, _HEADER_BYTES).code, shape)


def fill(flat: Any, size: int, value: Any) -> None:
    for entry in range(size):
        flat[entry] = value


def _full(builder: Builder, shape: Any, value: Any, dtype: Any = float) -> Array:
    array = _zeros(builder, shape, dtype)
    builder.call(fill, Array(array.dtype, array.code), size_of(builder, array.shape or ()), value)
    return array


def _is_nan(x: float) -> bool:
    return x != x


def _is_finite(x: float) -> bool:
    return abs(x) < math.inf


def _named(call: Callable[..., Any], name: str) -> Callable[..., Any]:
    return lambda builder, *operands: call(builder, name, *operands)


EMITTERS |= {
    **{plain: _conversion(plain, kind) for plain, kind in ((bool, BOOL), (int, INT), (float, FLOAT))},
    **{plain: _conversion(plain, kind) for plain, kind in ((np.int64, INT), (np.uint64, UINT), (np.float64, FLOAT))},
    **{getattr(np, name): _named(llvm_function, name) for name in ("sqrt", "floor", "rint", "log", "copysign")},
    **{getattr(math, name): _named(c_function, name) for name in ("log1p", "lgamma", "erfc", "pow")},
    np.int32: _conversion(int, INT, 32),
    np.uint32: _conversion(np.uint64, UINT, 32),
    np.isnan: lambda builder, x: builder.call(_is_nan, x),
    np.isfinite: lambda builder, x: builder.call(_is_finite, x),
    np.empty: _zeros,
    np.zeros: _zeros,
    np.full: _full,
    abs: _absolute,
    min: _extreme(operator.lt),
    max: _extreme(operator.gt),
    len: lambda builder, value: (value.shape or ())[0] if isinstance(value, Array) else len(value),
}
