"""Questions about all the lanes of a vector: which is least, what is their sum, and which are true."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.compiler import arrays
from hpcopt.compiler.arithmetic import binary
from hpcopt.compiler.builder import Builder
from hpcopt.compiler.library import intrinsic
from hpcopt.compiler.values import BOOL, INT, Value
from hpcopt.kernels.memory import VECTOR
from hpcopt.kernels.vectors import lane_of, shuffle, where

# For each byte, this lists the numbers of its set bits in order, and then those of the others.
_SET_BITS = np.argsort(1 - np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], 1, bitorder="little"), kind="stable")


def _reduced(builder: Builder, values: Value, combine: Callable[[Value, Value], Any]) -> Value:
    """Combine the two halves of a vector until one lane is left. That order is the same on every CPU."""
    while half := values.type.lanes // 2:
        values = combine(*(shuffle(builder, values, values, range(first, first + half)) for first in (0, half)))
    return lane_of(builder, values, 0)


def _smaller(front: Any, back: Any) -> Any:
    return where(back < front, back, front)


@intrinsic
def least(builder: Builder, values: Value) -> Value:
    return _reduced(builder, values, lambda front, back: builder.call(_smaller, front, back))


@intrinsic
def summed(builder: Builder, values: Value) -> Value:
    return _reduced(builder, values, lambda front, back: binary(builder, operator.add, front, back))


@intrinsic
def any_bit(builder: Builder, values: Value) -> Value:
    whole = f"i{64 * values.type.lanes}"
    return builder.value(BOOL, f"icmp ne {whole} {builder.emit(f'bitcast {values} to {whole}')}, 0")


@intrinsic
def as_bits(builder: Builder, truths: Value) -> Value:
    """Return a whole number with a bit for each lane."""
    short = f"i{truths.type.lanes}"
    return builder.value(INT, f"zext {short} {builder.emit(f'bitcast {truths} to {short}')} to i64")


@intrinsic
def _count_bits(builder: Builder, which: str, bits: Value, *options: str) -> Value:
    return Value(INT, builder.external("i64", f"llvm.{which}.i64", bits, *options))


def first_lane(bits: int) -> tuple[int, int]:
    """Return the number of the lowest set bit, and the bits without that one. At least one must be set."""
    return _count_bits("cttz", bits, "i1 true"), bits & bits - 1


def count_bits(bits: int) -> Any:
    return _count_bits("ctpop", bits)


def count_true(truths: Any) -> Any:
    return count_bits(as_bits(truths))


@intrinsic
def set_bits(builder: Builder, byte: Value) -> Value:
    """List the numbers of the set bits, and then the others. A table does it, since few CPUs can compress lanes."""
    table = builder.module.table(_SET_BITS.astype(np.uint8))
    return arrays.load(builder, arrays.indexed(builder, table, byte), VECTOR)


def true_lanes(truths: Any) -> Any:
    """List the numbers of the true lanes, and then the others."""
    return set_bits(as_bits(truths))
