"""Python's operators on numbers, and on vectors lane by lane. A number beside a vector counts in every lane.

Integers have 64 bits and wrap around. Nothing raises: as in numpy, a division by zero gives infinity, NaN or 0.
"""

import operator
import struct
from collections.abc import Callable, Sequence
from typing import Any

from hpcopt.compiler.builder import Builder
from hpcopt.compiler.values import CompileError, Kind, NumberType, Value, is_constant, type_of

# Each operator has an instruction for signed integers, for unsigned ones, and for floats.
_INSTRUCTIONS: dict[Any, tuple[str, ...]] = {
    operator.add: ("add", "add", "fadd"),
    operator.sub: ("sub", "sub", "fsub"),
    operator.mul: ("mul", "mul", "fmul"),
    operator.truediv: ("", "", "fdiv"),
    operator.floordiv: ("sdiv", "udiv", ""),
    operator.mod: ("srem", "urem", ""),
    operator.and_: ("and", "and", ""),
    operator.or_: ("or", "or", ""),
    operator.xor: ("xor", "xor", ""),
    operator.lshift: ("shl", "shl", ""),
    operator.rshift: ("ashr", "lshr", ""),
    operator.lt: ("icmp slt", "icmp ult", "fcmp olt"),
    operator.le: ("icmp sle", "icmp ule", "fcmp ole"),
    operator.gt: ("icmp sgt", "icmp ugt", "fcmp ogt"),
    operator.ge: ("icmp sge", "icmp uge", "fcmp oge"),
    operator.eq: ("icmp eq", "icmp eq", "fcmp oeq"),
    operator.ne: ("icmp ne", "icmp ne", "fcmp une"),
}
_LOGICAL = (operator.and_, operator.or_, operator.xor)


def number_type(value: Any) -> NumberType:
    if not isinstance(kind := type_of(value), NumberType):
        raise CompileError(f"expected a number, not {kind}")
    return kind


def common_type(values: Sequence[Any], least: Kind = Kind.BOOL) -> NumberType:
    kinds = list(map(number_type, values))
    return NumberType(max(least, *(one.kind for one in kinds)), max(one.lanes for one in kinds))


def _literal(number: Any, wanted: NumberType) -> Value:
    if wanted.kind == Kind.FLOAT:
        code = f"0x{struct.pack('>d', number).hex()}"
    else:
        code = str(bool(number)).lower() if wanted.kind == Kind.BOOL else str((int(number) + 2**63) % 2**64 - 2**63)
    return Value(wanted, f"splat ({NumberType(wanted.kind).llvm} {code})" if wanted.lanes else code)


def cast(builder: Builder, value: Any, wanted: NumberType) -> Value:
    """Convert a number to another kind, and spread it over the lanes if a vector is wanted."""
    given = number_type(value)
    if not isinstance(value, Value):
        return _literal(value, wanted)
    if given.lanes not in (0, wanted.lanes):
        raise CompileError(f"a vector of {given.lanes} lanes cannot become {wanted}")
    if given.kind != wanted.kind:
        value = _converted(builder, value, NumberType(wanted.kind, given.lanes))
    if given.lanes == wanted.lanes:
        return value
    single = builder.value(wanted, f"insertelement {wanted.llvm} poison, {value}, i32 0")
    return builder.value(wanted, f"shufflevector {single}, {single}, {wanted.of('i32')} zeroinitializer")


def _converted(builder: Builder, value: Value, wanted: NumberType) -> Value:
    if wanted.kind == Kind.BOOL:
        return _instruction(builder, operator.ne, value, _literal(0, value.type))
    if wanted.kind == Kind.FLOAT:
        conversion = "sitofp" if value.type.kind == Kind.INT else "uitofp"
    elif value.type.kind == Kind.FLOAT:
        conversion = "fptosi" if wanted.kind == Kind.INT else "fptoui"
    elif value.type.kind == Kind.BOOL:
        conversion = "zext"
    else:
        return Value(wanted, value.code)
    return builder.value(wanted, f"{conversion} {value} to {wanted.llvm}")


def truth(builder: Builder, value: Any) -> Any:
    """Return what `if` makes of a value. That is Python's True or False if the value is a constant."""
    return bool(value) if is_constant(value) else cast(builder, value, NumberType(Kind.BOOL))


def select(builder: Builder, condition: Any, yes: Any, no: Any) -> Any:
    """Choose between two numbers that have both been computed, lane by lane."""
    if is_constant(condition):
        return yes if condition else no
    kind = common_type([condition, yes, no])
    return builder.value(kind, f"select {condition}, {cast(builder, yes, kind)}, {cast(builder, no, kind)}")


def _instruction(builder: Builder, function: Callable[..., Any], left: Value, right: Value) -> Value:
    if not (name := _INSTRUCTIONS[function][max(left.type.kind - 1, 0)]):
        raise CompileError(f"floats have no {function.__name__}")
    result = NumberType(Kind.BOOL, left.type.lanes) if "cmp" in name else left.type
    return builder.value(result, f"{name} {left}, {right.code}")


def binary(builder: Builder, function: Callable[..., Any], left: Any, right: Any) -> Any:
    if is_constant(left) and is_constant(right):
        return function(left, right)
    if function is operator.pow:
        return _power(builder, left, right)
    least = Kind.FLOAT if function is operator.truediv else Kind.BOOL if function in _LOGICAL else Kind.INT
    kind = common_type([left, right], least)
    if function in (operator.floordiv, operator.mod):
        return _divided(builder, function, cast(builder, left, kind), right)
    return _instruction(builder, function, cast(builder, left, kind), cast(builder, right, kind))


def _divided(builder: Builder, function: Callable[..., Any], left: Value, right: Any) -> Any:
    """The processor rounds a quotient towards zero and traps on a divisor of zero, so both are corrected for."""
    is_quotient = function is operator.floordiv
    if is_constant(right) and right > 0 and int(right).bit_count() == 1:
        shortcut = (operator.rshift, int(right).bit_length() - 1) if is_quotient else (operator.and_, right - 1)
        return binary(builder, shortcut[0], left, shortcut[1])
    is_zero = binary(builder, operator.eq, right, 0)
    divisor = cast(builder, select(builder, is_zero, 1, right), left.type)
    result = _instruction(builder, function, left, divisor)
    if left.type.kind == Kind.INT:
        rest = _instruction(builder, operator.mod, left, divisor)
        signs_differ = binary(builder, operator.lt, binary(builder, operator.xor, rest, divisor), 0)
        is_off = binary(builder, operator.and_, signs_differ, binary(builder, operator.ne, rest, 0))
        result = select(builder, is_off, binary(builder, operator.add, result, -1 if is_quotient else divisor), result)
    return select(builder, is_zero, 0, result)


def _power(builder: Builder, base: Any, exponent: Any) -> Any:
    if not (is_constant(exponent) and exponent == 2):
        raise CompileError("only squares can be written with **")
    return binary(builder, operator.mul, base, base)


def unary(builder: Builder, function: Callable[..., Any], value: Any) -> Any:
    if is_constant(value):
        return function(value)
    if function is operator.not_:
        return binary(builder, operator.xor, truth(builder, value), True)
    if function is operator.invert:
        return binary(builder, operator.xor, value, True if value.type.kind == Kind.BOOL else -1)
    if value.type.kind == Kind.FLOAT:
        return builder.value(value.type, f"fneg {value}")
    return binary(builder, operator.sub, 0, value)
