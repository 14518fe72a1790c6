"""What the variables of a kernel hold while it is being compiled, and the types of those values.

A variable holds a Value or an Array if its content is known only at run time, and otherwise the Python object itself.
Tuples are Python's own, so a named tuple of Values costs nothing at run time.
"""

import enum
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np


class CompileError(Exception):
    """A kernel uses something that the compiler lacks."""


class Kind(enum.IntEnum):
    """The kinds of number. An operation on two of them works in the later one."""

    BOOL, INT, UINT, FLOAT = range(4)


@dataclass(frozen=True, slots=True)
class NumberType:
    kind: Kind
    lanes: int = 0  # A single number has none.

    @property
    def llvm(self) -> str:
        return self.of(("i1", "i64", "i64", "double")[self.kind])

    def of(self, element: str) -> str:
        """Return the LLVM type that has as many lanes as this one, but these elements."""
        return f"<{self.lanes} x {element}>" if self.lanes else element


@dataclass(frozen=True, slots=True)
class ArrayType:
    dtype: np.dtype
    dimensions: int = 0
    is_raw: bool = True


@dataclass(frozen=True, slots=True)
class TupleType:
    cls: type
    parts: tuple[Any, ...]


BOOL, INT, UINT, FLOAT = map(NumberType, Kind)
FLOATS = ArrayType(np.dtype(float))  # This is a pointer to floats.
Type = NumberType | ArrayType | TupleType


@dataclass(slots=True, eq=False)
class Value:
    """A number or a vector of numbers. `code` is its name or its literal in LLVM."""

    type: NumberType
    code: str

    def __str__(self) -> str:
        return f"{self.type.llvm} {self.code}"


@dataclass(slots=True, eq=False)
class Array:
    """A contiguous array in row-major order. Without a shape it is a raw pointer, which takes one flat index."""

    dtype: np.dtype
    code: str
    shape: tuple[Any, ...] | None = None

    def __str__(self) -> str:
        return f"ptr {self.code}"


def kind_of(dtype: np.dtype) -> Kind:
    """Return the kind that an element has once it is loaded. Narrow integers all become 64-bit signed ones."""
    if not dtype.isnative or (dtype.kind not in "biu" and dtype != np.float64):
        raise CompileError(f"a kernel cannot compute with {dtype}")
    return Kind.UINT if dtype == np.uint64 else {"b": Kind.BOOL, "f": Kind.FLOAT}.get(dtype.kind, Kind.INT)


def type_of(value: Any) -> Type:
    """Return the type of a kernel's variable, or of an argument that Python passes to a kernel."""
    if isinstance(value, Value):
        return value.type
    if isinstance(value, Array | np.ndarray):
        return ArrayType(value.dtype, len(value.shape or ()), value.shape is None)
    if isinstance(value, tuple):
        return TupleType(type(value), tuple(map(type_of, value)))
    if isinstance(value, np.generic):
        return NumberType(kind_of(value.dtype))
    if isinstance(value, int | float):
        return BOOL if isinstance(value, bool) else INT if isinstance(value, int) else FLOAT
    raise CompileError(f"a {type(value).__name__} has no type in a kernel")


def unified(first: Type, second: Type) -> Type:
    """Return the type that can hold the values of both."""
    if isinstance(first, NumberType) and isinstance(second, NumberType):
        return NumberType(max(first.kind, second.kind), first.lanes or second.lanes)
    if isinstance(first, TupleType) and isinstance(second, TupleType) and len(first.parts) == len(second.parts):
        return TupleType(first.cls, tuple(map(unified, first.parts, second.parts)))
    if first != second:
        raise CompileError(f"a variable cannot be both {first} and {second}")
    return first


def is_constant(value: Any) -> bool:
    return all(map(is_constant, value)) if isinstance(value, tuple) else not isinstance(value, Value | Array)


def make_tuple(cls: type, parts: Iterable[Any]) -> Any:
    return tuple.__new__(cls, parts)


def words_of(kind: Type) -> list[str]:
    """List the LLVM type of each part of a value. In memory, each part takes one word of 64 bits."""
    if isinstance(kind, TupleType):
        return [word for part in kind.parts for word in words_of(part)]
    return [kind.llvm] if isinstance(kind, NumberType) else ["ptr", *["i64"] * kind.dimensions]


def assembled(kind: Type, codes: Iterator[str]) -> Any:
    """Build a value from the code of each of its words."""
    if isinstance(kind, TupleType):
        return make_tuple(kind.cls, [assembled(part, codes) for part in kind.parts])
    if isinstance(kind, NumberType):
        return Value(kind, next(codes))
    data, shape = next(codes), tuple([Value(INT, next(codes)) for _ in range(kind.dimensions)])
    return Array(kind.dtype, data, None if kind.is_raw else shape)
