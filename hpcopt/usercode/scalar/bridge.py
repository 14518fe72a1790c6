"""Lets the code that numba compiles and hpcopt's kernels call each other, and pass numbers through raw memory."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from hpcopt.compiler import functions
from hpcopt.compiler.builder import Module
from hpcopt.compiler.values import FLOAT, FLOATS, INT

POINTER = types.CPointer(types.float64)
_TYPES: dict[Any, Any] = {POINTER: FLOATS, types.int64: INT, types.float64: FLOAT}
HELPER = {"error_model": "numpy", "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def from_kernels(function: Callable[..., float], *kinds: Any) -> Any:
    """Make a function that is written for kernels, and returns a float, callable by numba with a tuple of arguments."""
    symbol = f"hpcopt.{function.__name__}"

    @intrinsic
    def call(_: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            given, result = cgutils.unpack_tuple(builder, args[0]), cgutils.alloca_once(builder, ir.DoubleType())
            if symbol not in builder.module.globals:
                module = Module()
                functions.define(module, function, [_TYPES[kind] for kind in kinds], symbol, attributes="alwaysinline")
                library = context.codegen().create_library(symbol)
                library.add_llvm_module(binding.parse_assembly(str(module)))
                context.active_code_library.add_linking_library(library)
            kind = ir.FunctionType(ir.IntType(32), [one.type for one in (*given, result)])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), [*given, result])
            return builder.load(result)

        return types.float64(types.BaseTuple.from_types(kinds)), emit

    return call


def exported(symbol: str, body: Any, kinds: tuple[Any, ...]) -> Callable[[], None]:
    """Return a function whose compiled code also defines `symbol`, through which kernels can call `body`.

    Kernels expect a status, with Python's exception set if that is not 0.
    """

    @intrinsic
    def export(typing: Any) -> Any:
        callee = types.Dispatcher(body)
        call = callee.get_call_type(typing, kinds, {})

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = ir.FunctionType(ir.IntType(32), list(map(context.get_value_type, kinds)))
            entry, compiled = ir.Function(builder.module, kind, symbol), body.get_compile_result(call)
            context.active_code_library.add_linking_library(compiled.library)
            inner = ir.IRBuilder(entry.append_basic_block())
            status, _ = context.call_internal_no_propagate(inner, compiled.fndesc, call, entry.args)
            with inner.if_then(status.is_error, likely=False):
                python = context.get_python_api(inner)
                lock = python.gil_ensure()
                context.call_conv.raise_error(inner, python, status)
                python.gil_release(lock)
                inner.ret(ir.IntType(32)(-1))
            inner.ret(ir.IntType(32)(0))

        return types.none(), emit

    return lambda: export()


def address_in(compiled: Any, symbol: str) -> int:
    """Return the address of a symbol that the compiled function of `exported` defines."""
    return int(compiled.overloads[()].library.get_pointer_to_function(symbol))


@intrinsic
def offset(_: Any, pointer: Any, count: Any) -> Any:
    return pointer(pointer, types.intp), lambda _, builder, __, args: builder.gep(args[0], [args[1]], inbounds=True)


@intrinsic
def data_of(_: Any, array: Any) -> Any:
    return POINTER(array), lambda context, builder, _, args: context.make_array(array)(context, builder, args[0]).data


def _slots(builder: Any, pointer: Any, stride: int) -> Iterator[Any]:
    return (cgutils.gep_inbounds(builder, pointer, place) for place in range(0, 2**31, stride))


def reader(example: Any, stride: int) -> tuple[Any, object]:
    """Make `read(numbers, arrays)`, which builds a tuple like the example, and return it with what identifies it.

    Its numbers lie `stride` apart, and the entries of its arrays follow each other.
    """
    kind, arrays = numba.typeof(example), _arrays_in(example)

    @intrinsic
    def read(_: Any, numbers: Any, entries: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            slots, left, first = _slots(builder, args[0], stride), iter(arrays), 0

            def fill(part: Any) -> Any:
                nonlocal first
                if isinstance(part, types.BaseTuple):
                    return context.make_tuple(builder, part, [fill(inner) for inner in part])
                if not isinstance(part, types.Array):
                    return context.cast(builder, builder.load(next(slots)), types.float64, part)
                array, like = context.make_array(part)(context, builder), np.empty(next(left).shape)
                shape, strides = (
                    [context.get_constant(types.intp, n) for n in row] for row in (like.shape, like.strides)
                )
                data = cgutils.gep_inbounds(builder, args[1], first)
                context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
                first += like.size
                return array._getvalue()

            return fill(kind)

        return kind(POINTER, POINTER), emit

    return read, (str(kind), _field_names(example), [array.shape for array in arrays], stride)


def _arrays_in(value: Any) -> list[np.ndarray]:
    if isinstance(value, tuple):
        return [array for part in value for array in _arrays_in(part)]
    return [value] if isinstance(value, np.ndarray) else []


def _field_names(value: Any) -> Sequence[Any]:
    return [getattr(value, "_fields", ()), *map(_field_names, value)] if isinstance(value, tuple) else ()


@intrinsic
def _flat_floats(_: Any, value: Any) -> Any:
    """Compiled code cannot loop over a tuple that is nested, or that mixes counts and floats."""

    def leaves(kind: Any) -> int:
        return sum(map(leaves, kind)) if isinstance(kind, types.BaseTuple) else 1

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def floats(kind: Any, held: Any) -> list[Any]:
            if not isinstance(kind, types.BaseTuple):
                return [context.cast(builder, held, kind, types.float64)]
            return [
                one for pair in zip(kind, cgutils.unpack_tuple(builder, held), strict=True) for one in floats(*pair)
            ]

        return context.make_tuple(builder, signature.return_type, floats(value, args[0]))

    return types.UniTuple(types.float64, leaves(value))(value), emit


def _as_sequence(result: Any) -> Any:
    return result


@overload(_as_sequence, jit_options={"forceinline": True})
def _choose_sequence(result):  # type: ignore[no-untyped-def]  # numba requires the same signature as the lambdas'.
    if isinstance(result, types.Number | types.Boolean | types.BaseTuple):
        return lambda result: _flat_floats(result)
    return lambda result: result


@numba.njit(**HELPER)
def store_values(target: Any, stride: int, count: int, result: Any) -> None:
    """Write what a user's function has returned, which is a number, or a tuple, list or vector of numbers."""
    values = _as_sequence(result)
    if len(values) != count:
        raise ValueError("the function does not always return the same number of values")
    for place in range(count):
        target[place * stride] = values[place]
