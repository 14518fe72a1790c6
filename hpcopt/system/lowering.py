"""Lowers a program to instructions on explicit vectors. Whatever is the same in all lanes is computed once."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcopt.compiler import arrays
from hpcopt.compiler.arithmetic import binary, cast, common_type, select, unary
from hpcopt.compiler.builder import Builder
from hpcopt.compiler.cache import digest, once
from hpcopt.compiler.expressions import item_of
from hpcopt.compiler.kernel import Kernel
from hpcopt.compiler.library import c_function, intrinsic, llvm_function
from hpcopt.compiler.values import FLOAT, INT, Value
from hpcopt.kernels import maths, streams
from hpcopt.kernels.memory import LANES, on_stack, unrolled
from hpcopt.kernels.vectors import Vectors, lane_of, truncated, vector_of, where
from hpcopt.system.graph import ARRAYS, LIBRARY, Node, Opaque, Program

_OPERATORS = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv}
_COMPARISONS = {"less": operator.lt, "less_equal": operator.le, "equal": operator.eq}
_OF_LLVM = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "trunc": "trunc", "rint": "rint"}
_RANDOM = {
    "bits": streams.bits_at,
    "mixed": streams.first_bits,
    "next": streams.next_key,
    "uniform": streams.open_uniform,
    "normal": streams.standard_normal,
    "exponential": streams.standard_exponential,
}


def kernel_for(build: Callable[..., Callable[..., Any]], programs: Sequence[Program], *settings: object) -> Kernel:
    """Return the kernel of the function that `build(*programs, *settings)` makes. Equal programs share one."""
    for program in programs:
        for opaque in program.opaque_calls:
            opaque.link()
    key = digest(build.__module__, build.__qualname__, programs, settings)
    kernel: Kernel = once(key, lambda: Kernel(build(*programs, *settings), key))
    return kernel


@intrinsic
def run(
    builder: Builder, program: Program, inputs: Sequence[Any], out: Vectors, used: Any, rows: Sequence[int] = ()
) -> None:
    """Compute a program's outputs into these rows of `out`, by default the first ones. They must overlap no input.

    `inputs` has an entry for each group, to be indexed by place. It gives vectors, or numbers that all lanes share.
    All lanes are computed, except that an opaque call is made for only the first `used`.
    """
    values, rows_of = list[Any](), dict[int, list[int]]()
    for row, output in zip(rows or range(len(program.outputs)), program.outputs, strict=False):
        rows_of.setdefault(output, []).append(row)
    for index, node in enumerate(program.nodes):
        operands = [values[operand] for operand in node.operands]
        if node.operation == "call":
            values.append(builder.call(_call_opaque, node.detail, tuple(operands), inputs[ARRAYS], out.lanes, used))
        else:
            values.append(_value(builder, node, operands, inputs))
        for row in rows_of.get(index, ()):
            builder.call(Vectors.__setitem__, out, row, values[-1])


def _value(builder: Builder, node: Node, operands: list[Any], inputs: Sequence[Any]) -> Any:
    operation, _, detail = node
    match operation:
        case "constant":
            return cast(builder, float.fromhex(detail), FLOAT)
        case "input":
            return item_of(builder, inputs[detail[0]], detail[1])
        case "result":
            return item_of(builder, operands[0], detail)
        case "negative":
            return unary(builder, operator.neg, *operands)
        case "where":
            return select(builder, binary(builder, operator.ne, operands[0], 0.0), *operands[1:])
        case "single":
            kind = operands[0].type
            rounded = builder.emit(f"fptrunc {operands[0]} to {kind.of('float')}")
            return builder.value(kind, f"fpext {kind.of('float')} {rounded} to {kind.llvm}")
        case "element":
            return _element(builder, operands[0], inputs, *detail)
    if operation in _OPERATORS:
        return binary(builder, _OPERATORS[operation], *operands)
    if operation in _COMPARISONS:
        return select(builder, binary(builder, _COMPARISONS[operation], *operands), 1.0, 0.0)
    if operation in _OF_LLVM:
        return llvm_function(builder, _OF_LLVM[operation], *operands)
    if operation in LIBRARY:
        return _lane_by_lane(builder, lambda *numbers: c_function(builder, LIBRARY[operation], *numbers), operands)
    return builder.call(_RANDOM.get(operation) or getattr(maths, operation), *operands)


def _lane_by_lane(builder: Builder, function: Callable[..., Value], operands: list[Value]) -> Value:
    if not (kind := common_type(operands)).lanes:
        return function(*operands)
    vectors = [cast(builder, operand, kind) for operand in operands]
    return vector_of(
        builder, [function(*(lane_of(builder, one, lane) for one in vectors)) for lane in range(kind.lanes)]
    )


def _clipped_index(place: Any, count: int) -> Any:
    """No lane may read outside an array, whatever it holds."""
    place = where(place > 0.0, place, 0.0)
    return truncated(where(place < count - 1, place, count - 1))


def _element(
    builder: Builder, place: Value, inputs: Sequence[Any], source: int | bytes, first: int, stride: int, count: int
) -> Value:
    table = builder.module.table(np.frombuffer(source)) if isinstance(source, bytes) else inputs[source]

    def entry(index: Value) -> Any:
        start = arrays.moved(builder, table, first)
        return arrays.element(builder, start, binary(builder, operator.mul, index, stride))

    return _lane_by_lane(builder, entry, [builder.call(_clipped_index, place, count)])


@intrinsic
def _call_by_name(builder: Builder, symbol: str, given: Any, results: Any, used: Any, arrays: Any) -> None:
    builder.leave_if(
        builder.has_failed(builder.external("i32", symbol, given, results, cast(builder, used, INT), arrays))
    )


def _call_opaque(opaque: Opaque, operands: tuple[Any, ...], arrays: Any, lanes: int, used: Any) -> Vectors:
    given = Vectors(on_stack(len(operands) * LANES), LANES, lanes)
    results = Vectors(on_stack(opaque.results * LANES), LANES, lanes)
    for row in unrolled(len(operands)):
        given[row] = operands[row]
    _call_by_name(opaque.symbol, given.pointer, results.pointer, min(used, lanes), arrays)
    return results
