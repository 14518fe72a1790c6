"""Raw pointers for kernels. An array index costs a test for negative values, and passing an array a reference count."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# A compile-time stride, since lane loops stay scalar with any other. Wider blocks fall out of the first-level cache.
LANES = 32
VECTOR = 8  # lanes in the widest register


def aligned(size: int, dtype: Any = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size * np.dtype(dtype).itemsize + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][: len(spare) - 64].view(dtype)


def _raw_type(kind: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        return types.BaseTuple.from_types([_raw_type(part) for part in kind], kind.instance_class)
    return types.CPointer(kind.dtype) if isinstance(kind, types.Array) else kind


@intrinsic
def raw(_: Any, value: Any) -> Any:
    """A contiguous array as a pointer, or a named tuple with each array so. The caller keeps the arrays alive."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def lower(kind: Any, held: Any) -> Any:
            if isinstance(kind, types.BaseNamedTuple):
                parts = map(lower, kind, cgutils.unpack_tuple(builder, held))
                return context.make_tuple(builder, _raw_type(kind), list(parts))
            return context.make_array(kind)(context, builder, held).data if isinstance(kind, types.Array) else held

        return lower(value, args[0])

    return _raw_type(value)(value), emit


@intrinsic
def keep(_: Any, value: Any) -> Any:
    """Call after the last use of a `raw` pointer. numba frees an array after the last use of the array itself."""
    return types.none(value), lambda context, *_: context.get_dummy_value()


@intrinsic
def stash(_: Any, pointer: Any, value: Any) -> Any:
    """Write a tuple of numbers and pointers to memory, so that a kernel that is called by address can have it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], builder.bitcast(args[0], args[1].type.as_pointer()))

    return types.none(pointer, value), emit


def unstasher(kind: Any) -> Any:
    """Makes `read(pointer)`, which returns the `raw` of a value of type `kind` that was stashed there."""

    @intrinsic
    def read(_: Any, pointer: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(builder.bitcast(args[0], context.get_value_type(signature.return_type).as_pointer()))

        return _raw_type(kind)(pointer), emit

    return read


@intrinsic
def offset(_: Any, pointer: Any, count: Any) -> Any:
    """The pointer moved on by `count` elements."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]], inbounds=True)

    return pointer(pointer, types.intp), emit


def lane_buffer(dtype: Any, rows: int = 1) -> Any:
    """Makes a function that reserves `rows` values per lane on the stack, where they are known to overlap nothing."""

    @intrinsic
    def reserve(_: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            element = context.get_data_type(dtype)
            block = cgutils.alloca_once(builder, ir.ArrayType(element, rows * LANES))
            block.align = 64
            return builder.bitcast(block, element.as_pointer())

        return types.CPointer(dtype)(), emit

    return reserve


lane_floats, lane_integers = lane_buffer(types.float64), lane_buffer(types.int64)


def _slots(builder: Any, pointer: Any, start: Any, stride: int) -> Iterator[Any]:
    base, position = builder.gep(pointer, [start], inbounds=True), 0
    while True:
        yield cgutils.gep_inbounds(builder, base, position)
        position += stride


def tuple_reader(kind: Any, stride: int) -> Any:
    """Makes `read(pointer, start)`, which fills a tuple of type `kind`, nested or not, from every `stride`-th float."""

    @intrinsic
    def read(_: Any, pointer: Any, start: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            slots = _slots(builder, args[0], args[1], stride)

            def fill(part: Any) -> Any:
                if isinstance(part, types.BaseTuple):
                    return context.make_tuple(builder, part, [fill(inner) for inner in part])
                return context.cast(builder, builder.load(next(slots)), types.float64, part)

            return fill(kind)

        return kind(pointer, types.intp), emit

    return read


def parameter_reader(kind: Any, shapes: Sequence[tuple[int, ...]], stride: int) -> Any:
    """Like `tuple_reader`, for a tuple that may hold arrays of these shapes. Their entries lie at a third argument."""

    @intrinsic
    def read(_: Any, pointer: Any, start: Any, arrays: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            slots, left, first = _slots(builder, args[0], args[1], stride), iter(shapes), 0

            def fill(part: Any) -> Any:
                nonlocal first
                if isinstance(part, types.BaseTuple):
                    return context.make_tuple(builder, part, [fill(inner) for inner in part])
                if not isinstance(part, types.Array):
                    return context.cast(builder, builder.load(next(slots)), types.float64, part)
                array, like = context.make_array(part)(context, builder), np.empty(next(left))
                shape, strides = (
                    [context.get_constant(types.intp, n) for n in row] for row in (like.shape, like.strides)
                )
                data = cgutils.gep_inbounds(builder, args[2], first)
                context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
                first += like.size
                return array._getvalue()

            return fill(kind)

        return kind(pointer, types.intp, arrays), emit

    return read


def tuple_writer(stride: int) -> Any:
    """Makes `write(pointer, start, values)`, the reverse of a reader of a flat tuple."""

    @intrinsic
    def write(_: Any, pointer: Any, start: Any, values: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            slots = _slots(builder, args[0], args[1], stride)
            for kind, value in zip(values, cgutils.unpack_tuple(builder, args[2]), strict=True):
                builder.store(context.cast(builder, value, kind, types.float64), next(slots))

        return types.none(pointer, types.intp, values), emit

    return write


@intrinsic
def add_scaled(_: Any, base: Any, factor: Any, direction: Any) -> Any:
    """base + factor * direction for tuples of numbers. A loop over a tuple would not stay in registers."""
    result = types.UniTuple(types.float64, len(base))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def floats(kinds: Any, values: Any) -> list[Any]:
            pairs = zip(cgutils.unpack_tuple(builder, values), kinds, strict=True)
            return [context.cast(builder, value, kind, types.float64) for value, kind in pairs]

        pairs = zip(floats(base, args[0]), floats(direction, args[2]), strict=True)
        return context.make_tuple(builder, result, [builder.fadd(a, builder.fmul(args[1], b)) for a, b in pairs])

    return result(base, types.float64, direction), emit
