"""The layout of lanes in memory, and the ways in which kernels reach memory without arrays."""

from typing import Any

import numpy as np

from hpcopt.compiler.builder import Builder
from hpcopt.compiler.library import intrinsic, offset
from hpcopt.compiler.values import Array, ArrayType, TupleType, Type, make_tuple

__all__ = ["offset"]

# A block has this many lanes, so that its stride is a constant. A wider block would fall out of the first-level cache.
LANES = 32
VECTOR = 8  # The widest register holds this many lanes.


def aligned(size: int, dtype: Any = np.float64) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size * np.dtype(dtype).itemsize + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][: len(spare) - 64].view(dtype)


def raw_type(kind: Type) -> Type:
    if isinstance(kind, TupleType):
        return TupleType(kind.cls, tuple(map(raw_type, kind.parts)))
    return ArrayType(kind.dtype, kind.dimensions) if isinstance(kind, ArrayType) else kind


@intrinsic
def raw(builder: Builder, value: Any) -> Any:
    """Return an array as a pointer that takes one flat index, or a tuple with each of its arrays as such a pointer."""
    if not isinstance(value, tuple):
        return Array(value.dtype, value.code) if isinstance(value, Array) else value
    result = make_tuple(type(value), [builder.call(raw, part) for part in value])
    if home := builder.homes.get(id(value)):
        builder.homes[id(result)] = home[0], raw_type(home[1]), result
    return result


@intrinsic
def on_stack(builder: Builder, count: int, dtype: Any = float) -> Array:
    """Reserve a constant number of elements on the stack, where LLVM knows that they overlap nothing."""
    return Array(np.dtype(dtype), builder.reserve(max(count, 1) * np.dtype(dtype).itemsize, 64))


def lane_floats() -> Any:
    return on_stack(LANES)


def lane_integers() -> Any:
    return on_stack(LANES, np.int64)


def unrolled(count: int) -> tuple[int, ...]:
    """Count up to a constant. A kernel's loop over this is written out in full, with a constant index in each lap."""
    return tuple(range(count))


def read_tuple(pointer: Any, stride: int, count: int) -> Any:
    return tuple(pointer[entry * stride] for entry in range(count))


def write_tuple(pointer: Any, stride: int, values: Any) -> None:
    for entry in unrolled(len(values)):
        pointer[entry * stride] = values[entry]
