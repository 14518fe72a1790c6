"""Compiles calls, and whole functions.

A call of a plain Python function is compiled in place. A function marked `internal` is compiled once in each kernel
that calls it, for each set of argument types. Numbers and arrays are passed in registers, and tuples by their address.
"""

import functools
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from hpcopt.compiler import arrays
from hpcopt.compiler.builder import Builder, Module
from hpcopt.compiler.library import EMITTERS, intrinsic
from hpcopt.compiler.statements import inline
from hpcopt.compiler.values import (
    Array,
    CompileError,
    TupleType,
    Type,
    Value,
    assembled,
    is_constant,
    type_of,
    words_of,
)

# Without an aligned stack, vectors that are spilled to it straddle cache lines, which can double a loop's time.
_APART = "noinline alignstack(64)"


class Signature(NamedTuple):
    symbol: str
    result: Type | None  # A result is written to an address that follows the arguments.
    hands_over: bool  # Whether it returns arrays from the heap. The word after the result then heads their list.


def call(builder: Builder, function: Any, arguments: Sequence[Any]) -> Any:
    if emit := getattr(function, "emit", None) or EMITTERS.get(function):
        return emit(builder, *arguments)
    if isinstance(function, types.FunctionType):
        return inline(builder, function, arguments)
    if is_constant(tuple(arguments)) or (isinstance(function, type) and issubclass(function, tuple)):
        return function(*arguments)
    raise CompileError(f"a kernel cannot call {function}")


def internal(function: Any) -> Callable[..., Any]:
    """Mark a large helper, which is compiled once and not into each of its callers."""

    @functools.wraps(function)
    def emit(builder: Builder, *arguments: Any) -> Any:
        module, kinds = builder.module, passed_types(builder, arguments)
        if (function, kinds) not in module.internals:
            symbol = f"{function.__name__}.{next(module.numbers)}"
            module.internals[function, kinds] = define(module, function, kinds, symbol, "internal")
        return call_defined(builder, module.internals[function, kinds], arguments)

    return intrinsic(emit)


def passed_types(builder: Builder, arguments: Sequence[Any]) -> tuple[Type, ...]:
    return tuple(builder.homes[id(one)][1] if id(one) in builder.homes else type_of(one) for one in arguments)


def _passed(builder: Builder, arguments: Sequence[Any]) -> list[str]:
    passed = []
    for argument, kind in zip(arguments, passed_types(builder, arguments), strict=True):
        if id(argument) in builder.homes:
            passed.append(f"ptr {builder.homes[id(argument)][0]}")
        elif isinstance(kind, TupleType):
            arrays.write_words(builder, home := builder.reserve(8 * len(words_of(kind))), argument, kind)
            passed.append(f"ptr {home}")
        else:
            passed += map(" ".join, zip(words_of(kind), arrays.codes_of(builder, argument, kind), strict=True))
    return passed


def call_defined(builder: Builder, signature: Signature, arguments: Sequence[Any], is_linked: bool = False) -> Any:
    """Call a function of this module or, if it `is_linked`, one that is found by its symbol on loading."""
    if signature.hands_over:
        raise CompileError("only Python can call a function that returns new arrays")
    result = signature.result and builder.reserve(8 * len(words_of(signature.result)))
    passed = _passed(builder, arguments) + ([f"ptr {result}"] if result else [])
    if is_linked:
        status = builder.external("i32", signature.symbol, *passed)
    else:
        status = builder.emit(f"call i32 @{signature.symbol}({', '.join(passed)})")
    builder.leave_if(builder.has_failed(status))
    if not (signature.result and result):
        return None
    homes, value = dict(builder.homes), arrays.read_words(builder, result, signature.result)
    builder.homes = homes  # A result has no lasting address, since the next call from this place writes over it.
    return value


@intrinsic
def fails(builder: Builder, address: Value, *arguments: Any) -> Value:
    """Call the kernel at an address, and return whether it raised. The arguments must have exactly its types."""
    pointer = builder.emit(f"inttoptr {address} to ptr")
    return builder.has_failed(builder.emit(f"call i32 {pointer}({', '.join(_passed(builder, arguments))})"))


def call_at(address: int, *arguments: Any) -> None:
    """Call the kernel at an address, and pass on any exception."""
    if fails(address, *arguments):
        raise


def define(
    module: Module, function: Any, kinds: Sequence[Type], symbol: str, linkage: str = "", attributes: str = _APART
) -> Signature:
    builder, parameters, arguments = Builder(module, call), list[str](), list[Any]()
    for kind in kinds:
        words = ["ptr"] if isinstance(kind, TupleType) else words_of(kind)
        names = [builder.name() for _ in words]
        parameters += map(" ".join, zip(words, names, strict=True))
        is_tuple = isinstance(kind, TupleType)
        arguments.append(arrays.read_words(builder, names[0], kind) if is_tuple else assembled(kind, iter(names)))
    result = inline(builder, function, arguments)
    returned = None if result is None else type_of(result)
    hands_over = bool(returned and builder.allocations and "ptr" in words_of(returned))
    if returned:
        parameters.append("ptr %result")
        written = (result, arrays.load(builder, Array(arrays.WORD, builder.allocations))) if hands_over else result
        arrays.write_words(builder, "%result", written, type_of(written))
    exits = (builder.block, 0), (builder.failure, -1)
    for builder.block, status in exits:
        if builder.allocations and (status or not hands_over):
            builder.call(release, arrays.load(builder, Array(arrays.WORD, builder.allocations)))
        builder.block.end = f"ret i32 {status}"
    builder.attributes.add(attributes)
    builder.define(f"{linkage} i32 @{symbol}", parameters)
    return Signature(symbol, returned, hands_over)


def define_entry(module: Module, signature: Signature, kinds: tuple[Type, ...]) -> None:
    """Define the function through which Python calls a kernel. It takes all the arguments as one row of words."""
    builder = Builder(module, call)
    passed = _passed(builder, arrays.read_words(builder, "%words", TupleType(tuple, kinds)))
    passed += ["ptr %result"] * bool(signature.result)
    builder.block.end = f"ret i32 {builder.emit(f'''call i32 @{signature.symbol}({', '.join(passed)})''')}"
    builder.define(f"i32 @{signature.symbol}.entry", ["ptr %words", "ptr %result"])


@intrinsic
def pointer_at(builder: Builder, address: Value, dtype: Any = arrays.WORD) -> Array:
    return Array(dtype, builder.emit(f"inttoptr {address} to ptr"))


@intrinsic
def _free(builder: Builder, block: Array) -> None:
    builder.external("void", "free", block)


def release(address: int) -> None:
    """Free a linked list of heap blocks."""
    while address:
        block = pointer_at(address)
        address = block[0]
        _free(block)
