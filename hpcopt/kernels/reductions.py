"""Questions about all the lanes of a vector: which is least, and which are true."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcopt.kernels.memory import VECTOR
from hpcopt.kernels.vectors import Vector, operate, shuffle


@intrinsic
def least(_: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rest = args[0]
        while half := rest.type.count // 2:
            front, back = (shuffle(builder, rest, rest, list(range(first, first + half))) for first in (0, half))
            rest = builder.select(operate(builder, "lt", values.dtype, back, front), back, front)
        return builder.extract_element(rest, ir.IntType(32)(0))

    return values.dtype(values), emit


@intrinsic
def summed(_: Any, values: Any) -> Any:
    """Of floats, in an order that is the same on every CPU."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rest = args[0]
        while half := rest.type.count // 2:
            rest = builder.fadd(
                *(shuffle(builder, rest, rest, list(range(first, first + half))) for first in (0, half))
            )
        return builder.extract_element(rest, ir.IntType(32)(0))

    return values.dtype(values), emit


@intrinsic
def any_bit(_: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = ir.IntType(values.lanes * values.dtype.bitwidth)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], whole), whole(0))

    return types.boolean(values), emit


def _as_bits(builder: Any, truths: Any) -> Any:
    return builder.zext(builder.bitcast(truths, ir.IntType(truths.type.count)), ir.IntType(64))


@intrinsic
def as_bits(_: Any, truths: Any) -> Any:
    """A whole number with a bit for each lane."""
    return types.int64(truths), lambda _, builder, __, args: _as_bits(builder, args[0])


@intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """Of the bits, which are not all 0, the lowest that is set; and the bits without it."""
    result = types.UniTuple(types.int64, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rest = builder.and_(args[0], builder.sub(args[0], args[0].type(1)))
        return context.make_tuple(builder, result, [builder.cttz(args[0], cgutils.true_bit), rest])

    return result(types.int64), emit


@intrinsic
def count_true(_: Any, truths: Any) -> Any:
    return types.int64(truths), lambda _, builder, __, args: builder.ctpop(_as_bits(builder, args[0]))


_SET_BITS = np.argsort(1 - np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], 1, bitorder="little"), kind="stable")


@intrinsic
def true_lanes(_: Any, truths: Any) -> Any:
    """The numbers of the true lanes in order, then those of the others. Looked up, since few CPUs can compress."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = cgutils.global_constant(builder, "set_bits", cgutils.make_bytearray(_SET_BITS.astype("u1").tobytes()))
        rows = builder.bitcast(table, ir.VectorType(ir.IntType(8), VECTOR).as_pointer())
        row = builder.load(builder.gep(rows, [_as_bits(builder, args[0])]), align=1)
        return builder.zext(row, ir.VectorType(ir.IntType(64), VECTOR))

    return Vector(types.int64)(truths), emit
