"""Reads and writes memory: the elements of arrays, the fields of records, and whole values as rows of words."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcopt.compiler.arithmetic import binary, cast
from hpcopt.compiler.builder import Builder
from hpcopt.compiler.values import (
    INT,
    Array,
    CompileError,
    Kind,
    NumberType,
    TupleType,
    Type,
    Value,
    assembled,
    is_constant,
    kind_of,
    make_tuple,
    words_of,
)

WORD = np.dtype(np.int64)


def moved(builder: Builder, array: Array, count: Any) -> Array:
    """Return a raw pointer that is so many elements further on."""
    index = cast(builder, count, INT)
    return Array(array.dtype, builder.emit(f"getelementptr inbounds [{array.dtype.itemsize} x i8], {array}, {index}"))


def _stored_type(dtype: np.dtype, lanes: int) -> tuple[NumberType, str]:
    kind = NumberType(kind_of(dtype), lanes)
    return kind, kind.of("double" if dtype.kind == "f" else f"i{8 * dtype.itemsize}")


def load(builder: Builder, pointer: Array, lanes: int = 0) -> Value:
    kind, stored = _stored_type(pointer.dtype, lanes)
    code = builder.emit(f"load {stored}, {pointer}, align {pointer.dtype.alignment}")
    if stored == kind.llvm:
        return Value(kind, code)
    conversion = {"b": "trunc", "i": "sext", "u": "zext"}[pointer.dtype.kind]
    return builder.value(kind, f"{conversion} {stored} {code} to {kind.llvm}")


def store(builder: Builder, pointer: Array, value: Any) -> None:
    kind, stored = _stored_type(pointer.dtype, value.type.lanes if isinstance(value, Value) else 0)
    value = cast(builder, value, kind)
    conversion = "zext" if kind.kind == Kind.BOOL else "trunc"
    code = value.code if stored == kind.llvm else builder.emit(f"{conversion} {value} to {stored}")
    builder.do(f"store {stored} {code}, {pointer}, align {pointer.dtype.alignment}")


def size_of(builder: Builder, shape: Sequence[Any]) -> Any:
    return functools.reduce(functools.partial(binary, builder, operator.mul), shape) if shape else 1


def indexed(builder: Builder, array: Array, key: Any) -> Array:
    """Return a view of the part of an array that a key selects. Indices are not checked, and only constants wrap."""
    key = key if isinstance(key, tuple) else (key,)
    if array.shape is None:
        return Array(array.dtype, moved(builder, array, *key).code, ())
    place, shape = 0, array.shape[len(key) :]
    for axis, (index, length) in enumerate(zip(key, array.shape, strict=False)):
        if isinstance(index, slice):
            if axis < len(key) - 1 or index.step is not None:
                raise CompileError("only the last index can be a slice, and it can have no step")
            start = 0 if index.start is None else index.start
            shape = (binary(builder, operator.sub, length if index.stop is None else index.stop, start), *shape)
            index = start
        elif is_constant(index) and index < 0:
            index = binary(builder, operator.add, length, index)
        place = binary(builder, operator.add, binary(builder, operator.mul, place, length), index) if axis else index
    if rest := array.shape[len(key) :]:
        place = binary(builder, operator.mul, place, size_of(builder, rest))
    return Array(array.dtype, moved(builder, array, place).code, shape)


def element(builder: Builder, array: Array, key: Any) -> Any:
    """Compile `array[key]`, which is a number, a record, or an array with fewer dimensions."""
    part = indexed(builder, array, key)
    return part if part.shape or part.dtype.names else load(builder, part)


def field(builder: Builder, record: Array, name: str) -> Array:
    fields: Any = record.dtype.fields
    dtype, start = fields[name]
    return Array(dtype, builder.emit(f"getelementptr inbounds i8, {record}, i64 {start}"))


def codes_of(builder: Builder, value: Any, kind: Type) -> list[str]:
    """Convert a value to this type, and list the code of each of its words."""
    if isinstance(kind, TupleType):
        return [code for pair in zip(value, kind.parts, strict=True) for code in codes_of(builder, *pair)]
    if isinstance(kind, NumberType):
        return [cast(builder, value, kind).code]
    array = builder.module.table(value) if isinstance(value, np.ndarray) else value
    return [array.code, *(cast(builder, length, INT).code for length in array.shape or ())]


def _word(builder: Builder, pointer: str, number: int) -> str:
    return builder.emit(f"getelementptr inbounds i64, ptr {pointer}, i64 {number}")


def write_words(builder: Builder, pointer: str, value: Any, kind: Type) -> None:
    for number, (word, code) in enumerate(zip(words_of(kind), codes_of(builder, value, kind), strict=True)):
        typed = f"i64 {builder.emit(f'zext i1 {code} to i64')}" if word == "i1" else f"{word} {code}"
        builder.do(f"store {typed}, ptr {_word(builder, pointer, number)}")


def read_words(builder: Builder, pointer: str, kind: Type) -> Any:
    """Load a whole value. LLVM drops the loads of any parts that are never used."""
    if isinstance(kind, TupleType):
        parts, first = [], 0
        for part in kind.parts:
            parts.append(read_words(builder, _word(builder, pointer, first), part))
            first += len(words_of(part))
        value = make_tuple(kind.cls, parts)
        builder.homes[id(value)] = pointer, kind, value
        return value
    if kind == NumberType(Kind.BOOL):
        return cast(builder, load(builder, Array(WORD, pointer)), NumberType(Kind.BOOL))
    places = (_word(builder, pointer, number) if number else pointer for number in range(len(words_of(kind))))
    return assembled(
        kind, (builder.emit(f"load {word}, ptr {at}") for word, at in zip(words_of(kind), places, strict=True))
    )
