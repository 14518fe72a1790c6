"""Explicit vectors, for loops that are too short for LLVM's vectoriser to pay off. LLVM splits them to fit any CPU.

Vectors take Python's arithmetic, bit and comparison operators, lane by lane.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler import arrays
from hpcopt.compiler.arithmetic import cast, number_type, select
from hpcopt.compiler.builder import Builder
from hpcopt.compiler.library import compiled_as, intrinsic, llvm_function
from hpcopt.compiler.values import Array, Kind, NumberType, Value
from hpcopt.kernels.memory import LANES, VECTOR, offset

where = intrinsic(select)


def shuffle(builder: Builder, first: Value, second: Value, order: Iterable[int]) -> Value:
    """Pick lanes by their numbers, which count through the first vector and on through the second."""
    lanes = [f"i32 {lane}" for lane in order]
    kind = NumberType(first.type.kind, len(lanes))
    return builder.value(kind, f"shufflevector {first}, {second}, {kind.of('i32')} <{', '.join(lanes)}>")


def lane_of(builder: Builder, vector: Value, lane: int) -> Value:
    return builder.value(NumberType(vector.type.kind), f"extractelement {vector}, i32 {lane}")


def vector_of(builder: Builder, numbers: list[Value]) -> Value:
    vector = Value(NumberType(numbers[0].type.kind, len(numbers)), "poison")
    for lane, number in enumerate(numbers):
        vector = builder.value(vector.type, f"insertelement {vector}, {number}, i32 {lane}")
    return vector


def _reading_as(kind: Kind) -> Any:
    @intrinsic
    def read_as(builder: Builder, value: Any) -> Value:
        given = cast(builder, value, number_type(value))
        wanted = NumberType(kind, given.type.lanes)
        return builder.value(wanted, f"bitcast {given} to {wanted.llvm}")

    return read_as


# These read the same 64 bits as another type, in numbers and vectors alike.
signed, unsigned, floating = map(_reading_as, (Kind.INT, Kind.UINT, Kind.FLOAT))


@intrinsic
def load(builder: Builder, pointer: Array, lanes: int = VECTOR, dtype: Any = None) -> Value:
    """Read a vector of elements of `dtype`, which by default is the pointer's."""
    return arrays.load(builder, Array(np.dtype(dtype or pointer.dtype), pointer.code), lanes)


@intrinsic
def store(builder: Builder, pointer: Array, values: Value) -> None:
    """Write a vector's bits as they are, whatever the pointer's type."""
    builder.do(f"store {values}, {pointer}, align {pointer.dtype.alignment}")


@intrinsic
def store_where(builder: Builder, pointer: Array, truths: Value, values: Value) -> None:
    """Write the floats of the true lanes. The memory of the others need not exist."""
    builder.external("void", f"llvm.masked.store.v{values.type.lanes}f64.p0", values, pointer, "i32 8", truths)


@intrinsic
def gather(builder: Builder, pointer: Array, places: Value) -> Value:
    indices = (lane_of(builder, places, lane) for lane in range(places.type.lanes))
    return vector_of(builder, [arrays.element(builder, pointer, index) for index in indices])


@intrinsic
def fill(builder: Builder, number: Any, lanes: int = VECTOR) -> Value:
    """Return a vector of floats with this number in every lane. A vector of floats stays as it is."""
    return cast(builder, number, NumberType(Kind.FLOAT, lanes))


@intrinsic
def lane_numbers(builder: Builder, lanes: int = VECTOR) -> Value:
    return Value(NumberType(Kind.INT, lanes), f"<{', '.join(f'i64 {lane}' for lane in range(lanes))}>")


@intrinsic
def truncated(builder: Builder, values: Value) -> Value:
    """Convert floats under 2**31 as `int` does. Only AVX-512 can convert a vector straight to 64 bits."""
    wanted = NumberType(Kind.INT, values.type.lanes)
    short = builder.emit(f"fptosi {values} to {wanted.of('i32')}")
    return builder.value(wanted, f"sext {wanted.of('i32')} {short} to {wanted.llvm}")


@intrinsic
def _fused(builder: Builder, a: Any, b: Any, c: Any) -> Value:
    return llvm_function(builder, "fma", a, b, c)


@compiled_as(_fused)
def fma(a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, which kernels compute with one rounding. LLVM never fuses by itself, so all CPUs agree."""
    return a * b + c


def clip(values: Any, low: Any, high: Any) -> Any:
    """Keep values within bounds. NaN passes through."""
    values = where(values < low, low, values)
    return where(values > high, high, values)


def larger(first: Any, second: Any) -> Any:
    return where(first > second, first, second)


def smaller(first: Any, second: Any) -> Any:
    return where(first < second, first, second)


def no_lane() -> Any:
    """Return a vector of truths that are all false."""
    return lane_numbers() < 0


def as_floats(values: Any) -> Any:
    """Convert whole numbers from 0 to 2**52 by making them the low bits of 2**52, which needs no AVX-512."""
    return floating(values | 0x4330000000000000) - 2.0**52


class Vectors(NamedTuple):
    """Rows of floats that lie `stride` apart. Indexing reads or writes the first `lanes` of a row as one vector."""

    pointer: Any
    stride: int = LANES
    lanes: int = VECTOR

    def __getitem__(self, row: Any) -> Any:
        return load(offset(self.pointer, row * self.stride), self.lanes)

    def __setitem__(self, row: Any, values: Any) -> None:
        store(offset(self.pointer, row * self.stride), fill(values, self.lanes))


def rows_from(vectors: Vectors, first: Any) -> Vectors:
    """Return the rows from this one on."""
    return Vectors(offset(vectors.pointer, first * vectors.stride), vectors.stride, vectors.lanes)
