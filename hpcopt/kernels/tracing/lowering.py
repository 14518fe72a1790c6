"""A program as LLVM instructions on explicit vectors. What is the same in all lanes is computed once."""

from collections.abc import Mapping
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcopt.kernels import maths
from hpcopt.kernels.tracing.graph import LIBRARY, Node, Program
from hpcopt.kernels.vectors import Vector, shuffle

SHARED = 0  # in place of a stride: the group has one number for all lanes
_DOUBLE, _INDEX, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv", "negative": "fneg"}
_INTRINSICS = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "trunc": "trunc", "rint": "rint"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}


def lowered(program: Program, lanes: int, strides: Mapping[int, int], out_stride: int) -> Any:
    """Makes `run(inputs, out)`. `inputs` has a pointer for each group, whose entries lie `strides[group]` apart.

    `out` gets a row for each output, and must overlap no input.
    """

    @intrinsic
    def run(_: Any, inputs: Any, out: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            emitter = _Emitter(context, builder, lanes, cgutils.unpack_tuple(builder, args[0]), strides)
            values, rows = list[Any](), dict[int, list[int]]()
            for row, output in enumerate(program.outputs):
                rows.setdefault(output, []).append(row)
            for index, node in enumerate(program.nodes):
                values.append(emitter.value(node, [values[operand] for operand in node.operands]))
                for row in rows.get(index, ()):
                    builder.store(emitter.spread(values[-1]), emitter.row(args[1], row * out_stride), align=8)

        return types.none(inputs, out), emit

    return run


class _Emitter:
    def __init__(self, context: Any, builder: Any, lanes: int, pointers: list[Any], strides: Mapping[int, int]) -> None:
        self._context, self._builder, self._pointers, self._strides = context, builder, pointers, strides
        self._vector = ir.VectorType(_DOUBLE, lanes)
        self._tables: dict[bytes, Any] = {}

    def row(self, pointer: Any, start: int) -> Any:
        return self._builder.bitcast(cgutils.gep_inbounds(self._builder, pointer, start), self._vector.as_pointer())

    def spread(self, value: Any) -> Any:
        if value.type == self._vector:
            return value
        single = self._builder.insert_element(ir.Constant(ir.VectorType(_DOUBLE, 1), None), value, _LANE(0))
        return shuffle(self._builder, single, single, [0] * self._vector.count)

    def value(self, node: Node, operands: list[Any]) -> Any:
        builder, (operation, _, detail) = self._builder, node
        if operation == "constant":
            return _DOUBLE(float.fromhex(detail))
        if operation == "input":
            pointer, stride = self._pointers[detail[0]], self._strides[detail[0]]
            if stride == SHARED:
                return builder.load(cgutils.gep_inbounds(builder, pointer, detail[1]))
            return builder.load(self.row(pointer, detail[1] * stride), align=8)
        is_vector = any(operand.type == self._vector for operand in operands)
        given = list(map(self.spread, operands)) if is_vector else operands
        kind = given[0].type
        if operation in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[operation])(*given)
        if operation in _COMPARISONS:
            truth = builder.fcmp_ordered(_COMPARISONS[operation], *given)
            return builder.select(truth, ir.Constant(kind, 1.0), ir.Constant(kind, 0.0))
        if operation == "where":
            return builder.select(builder.fcmp_unordered("!=", given[0], ir.Constant(kind, 0.0)), *given[1:])
        if operation == "single":
            single = ir.VectorType(ir.FloatType(), kind.count) if is_vector else ir.FloatType()
            return builder.fpext(builder.fptrunc(given[0], single), kind)
        if operation in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[operation]}.{f'v{kind.count}' if is_vector else ''}f64", given)
        if operation in LIBRARY:
            return self._by_lane(lambda *numbers: self._call(LIBRARY[operation], list(numbers)), given)
        if operation == "element":
            return self._element(given[0], *detail)
        callee = types.Dispatcher(getattr(maths, operation))
        kinds = (Vector(types.float64, kind.count) if is_vector else types.float64,) * len(given)
        signature = callee.get_call_type(self._context.typing_context, kinds, {})
        return self._context.get_function(callee, signature)(builder, given)

    def _call(self, name: str, operands: list[Any]) -> Any:
        kind = ir.FunctionType(operands[0].type, [operand.type for operand in operands])
        return self._builder.call(cgutils.get_or_insert_function(self._builder.module, kind, name), operands)

    def _by_lane(self, function: Any, operands: list[Any]) -> Any:
        if not isinstance(operands[0].type, ir.VectorType):
            return function(*operands)
        builder, result = self._builder, ir.Constant(self._vector, None)
        for lane in map(_LANE, range(self._vector.count)):
            result = builder.insert_element(
                result, function(*(builder.extract_element(one, lane) for one in operands)), lane
            )
        return result

    def _element(self, place: Any, source: int | bytes, first: int, stride: int, count: int) -> Any:
        """The place is clipped, so that no lane reads outside the array, whatever it holds."""
        builder, zero, last = self._builder, ir.Constant(place.type, 0.0), ir.Constant(place.type, count - 1.0)
        place = builder.select(builder.fcmp_ordered(">", place, zero), place, zero)
        whole = ir.VectorType(_LANE, self._vector.count) if place.type == self._vector else _LANE
        place = builder.fptosi(builder.select(builder.fcmp_ordered("<", place, last), place, last), whole)
        if isinstance(source, bytes) and source not in self._tables:
            name = builder.module.get_unique_name("table")
            table = cgutils.global_constant(builder, name, cgutils.make_bytearray(source))
            table.align, self._tables[source] = 8, builder.bitcast(table, _DOUBLE.as_pointer())
        pointer = self._tables[source] if isinstance(source, bytes) else self._pointers[source]

        def entry(index: Any) -> Any:
            start = cgutils.gep_inbounds(builder, pointer, first)
            return builder.load(builder.gep(start, [builder.mul(builder.zext(index, _INDEX), _INDEX(stride))]))

        return self._by_lane(entry, [place])
