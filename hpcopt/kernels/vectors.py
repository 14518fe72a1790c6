"""Explicit vectors, for loops too short for the vectoriser to pay off. LLVM splits them to fit any CPU.

They take Python's arithmetic, bit and comparison operators, lane by lane. A number beside one counts in every lane.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from hpcopt.kernels.jit import inlined
from hpcopt.kernels.memory import LANES, VECTOR


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int = VECTOR) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes))


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def _convert(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """A number, or a vector of truths or of whole numbers as wide as those wanted."""
    if not isinstance(wanted, Vector):
        return context.cast(builder, value, kind, wanted)
    if isinstance(kind, Vector):
        is_widened = kind.dtype == types.boolean != wanted.dtype
        return builder.zext(value, context.get_value_type(wanted)) if is_widened else value
    value = context.cast(builder, value, kind, wanted.dtype)
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, 1), None), value, ir.IntType(32)(0))
    return shuffle(builder, single, single, [0] * wanted.lanes)


def _first_vector(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def operate(builder: Any, name: str, dtype: Any, left: Any, right: Any) -> Any:
    is_float, is_signed = isinstance(dtype, types.Float), getattr(dtype, "signed", False)
    if name in _COMPARISONS:
        compare = builder.fcmp_ordered if is_float else builder.icmp_signed if is_signed else builder.icmp_unsigned
        return compare(_COMPARISONS[name], left, right)
    name = {"truediv": "div", "lshift": "shl", "rshift": "ashr" if is_signed else "lshr"}.get(name, name)
    return getattr(builder, "f" * is_float + name)(left, right)


def _define(name: str) -> None:
    function = getattr(operator, name)

    @type_callable(function)
    def typing(_: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            kind = _first_vector(left, right)
            return Vector(types.boolean, kind.lanes) if kind and name in _COMPARISONS else kind

        return result

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = _first_vector(*signature.args)
        operands = (_convert(context, builder, *pair, kind) for pair in zip(args, signature.args, strict=True))
        return operate(builder, name, kind.dtype, *operands)

    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(emit)


_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
for _name in ("add", "sub", "mul", "truediv", "and_", "or_", "xor", "lshift", "rshift", *_COMPARISONS):
    _define(_name)


def _reading_as(dtype: Any) -> Any:
    @intrinsic
    def read_as(_: Any, value: Any) -> Any:
        result = Vector(dtype, value.lanes) if isinstance(value, Vector) else dtype
        given = value if isinstance(value, Vector) else types.unliteral(value)
        return result(given), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(result))

    return read_as


# The same 64 bits as another type, for numbers and vectors alike.
signed, unsigned, floating = _reading_as(types.int64), _reading_as(types.uint64), _reading_as(types.float64)


def loader(lanes: int, dtype: Any = None) -> Any:
    """Makes `load(pointer)`, which reads that many elements of `dtype`, by default the pointer's."""

    @intrinsic
    def load(_: Any, pointer: Any) -> Any:
        result = Vector(dtype or pointer.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(builder.bitcast(args[0], context.get_value_type(result).as_pointer()), align=1)

        return result(pointer), emit

    return load


load, load_lanes = loader(VECTOR), loader(LANES)


@intrinsic
def store(_: Any, pointer: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], builder.bitcast(args[0], args[1].type.as_pointer()), align=1)

    return types.none(pointer, values), emit


@intrinsic
def gather(_: Any, pointer: Any, places: Any) -> Any:
    result = Vector(pointer.dtype, places.lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = ir.Constant(context.get_value_type(result), None)
        for lane in map(ir.IntType(32), range(places.lanes)):
            value = builder.load(builder.gep(args[0], [builder.extract_element(args[1], lane)]))
            values = builder.insert_element(values, value, lane)
        return values

    return result(pointer, places), emit


def filler(lanes: int) -> Any:
    """Makes `fill(number)`, which is a vector of floats with that number in every lane."""

    @intrinsic
    def fill(_: Any, number: Any) -> Any:
        result = Vector(types.float64, lanes)
        return result(number), lambda context, builder, _, args: _convert(context, builder, args[0], number, result)

    return fill


def _counting_to(lanes: int) -> Any:
    @intrinsic
    def numbers(_: Any) -> Any:
        return Vector(types.int64, lanes)(), lambda *_: ir.VectorType(ir.IntType(64), lanes)(list(range(lanes)))

    return numbers


lane_numbers, all_lane_numbers = _counting_to(VECTOR), _counting_to(LANES)


@intrinsic
def truncated(_: Any, values: Any) -> Any:
    """As `int` does, for values under 2**31. Only AVX-512 converts to 64 bits at once."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        short, long = (ir.VectorType(ir.IntType(bits), values.lanes) for bits in (32, 64))
        return builder.sext(builder.fptosi(args[0], short), long)

    return Vector(types.int64, values.lanes)(values), emit


@intrinsic
def where(_: Any, truths: Any, yes: Any, no: Any) -> Any:
    """`yes if truths else no`, for vectors and for floats."""
    floats = Vector(types.float64, truths.lanes) if isinstance(truths, Vector) else types.float64
    result = _first_vector(yes, no) or floats

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        choices = zip(args[1:], signature.args[1:], strict=True)
        return builder.select(args[0], *(_convert(context, builder, *choice, result) for choice in choices))

    return result(truths, yes, no), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c with one rounding, for vectors and for floats. Explicit, so that every CPU rounds alike."""
    result = _first_vector(a, b, c) or types.float64

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [_convert(context, builder, *pair, result) for pair in zip(args, signature.args, strict=True)]
        kind, name = operands[0].type, f"llvm.fma.v{result.lanes}f64" if isinstance(result, Vector) else "llvm.fma.f64"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 3), name)
        return builder.call(function, operands)

    return result(a, b, c), emit


@inlined
def clip(values: Any, low: Any, high: Any) -> Any:
    """NaN passes through."""
    values = where(values < low, low, values)
    return where(values > high, high, values)


@inlined
def magnitude(values: Any) -> Any:
    return floating(signed(values) & 0x7FFFFFFFFFFFFFFF)


@inlined
def larger(first: Any, second: Any) -> Any:
    return where(first > second, first, second)


@inlined
def as_floats(values: Any) -> Any:
    """Of whole numbers from 0 to 2**52, as the low bits of 2**52. Only AVX-512 can convert 64-bit integers."""
    return floating(values | 0x4330000000000000) - 2.0**52
