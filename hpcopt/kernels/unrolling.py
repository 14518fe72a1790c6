"""Models whose size is set by the job, written with lists and loops, turned into straight-line code.

Loops inside a lane loop would keep it scalar. So the Python function is run once at compile time, on stand-ins for
numbers that emit an instruction for each operation. It may not branch on a number.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcopt.kernels import maths

_FLOAT = types.float64


def _operator(instruction: str, reflected: bool = False) -> Callable[["_Number", Any], "_Number"]:
    def apply(self: "_Number", other: Any) -> "_Number":
        pair = (_value(other), self.value) if reflected else (self.value, _value(other))
        return _Number(self.context, self.builder, getattr(self.builder, instruction)(*pair))

    return apply


class _Number:
    def __init__(self, context: Any, builder: Any, value: Any) -> None:
        self.context, self.builder, self.value = context, builder, value

    __add__, __radd__ = _operator("fadd"), _operator("fadd", True)
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", True)
    __mul__, __rmul__ = _operator("fmul"), _operator("fmul", True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", True)

    def __neg__(self) -> "_Number":
        return _Number(self.context, self.builder, self.builder.fneg(self.value))

    def __pow__(self, power: int) -> "_Number":
        return self if power == 1 else self * self ** (power - 1)

    def exp(self) -> "_Number":
        """numpy.exp calls this."""
        callee = types.Dispatcher(maths.exp)
        signature = callee.get_call_type(self.context.typing_context, (_FLOAT,), {})
        value = self.context.get_function(callee, signature)(self.builder, [self.value])
        return _Number(self.context, self.builder, value)


def _value(number: Any) -> Any:
    return number.value if isinstance(number, _Number) else ir.Constant(ir.DoubleType(), float(number))


def _run(function: Callable[..., Any], result: Any, context: Any, builder: Any, kinds: Any, args: Any) -> Any:
    def wrap(kind: Any, value: Any) -> Any:
        if not isinstance(kind, types.BaseTuple):
            return _Number(context, builder, context.cast(builder, value, kind, _FLOAT))
        parts = list(map(wrap, kind, cgutils.unpack_tuple(builder, value)))
        named = isinstance(kind, types.BaseNamedTuple)
        return SimpleNamespace(**dict(zip(kind.fields, parts, strict=True))) if named else parts

    def unwrap(kind: Any, value: Any) -> Any:
        if not isinstance(kind, types.BaseTuple):
            return _value(value)
        return context.make_tuple(builder, kind, [unwrap(*pair) for pair in zip(kind, value, strict=True)])

    return unwrap(result, function(*map(wrap, kinds, args)))


def unrolled_step(function: Callable[..., Any]) -> Any:
    @intrinsic
    def step(_: Any, state: Any, control: Any, p: Any, t: Any) -> Any:
        result = types.Tuple([state, _FLOAT])

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _run(function, result, context, builder, signature.args[:3], args)

        return result(state, control, p, t), emit

    return step


def unrolled_final(function: Callable[..., Any]) -> Any:
    @intrinsic
    def final(_: Any, state: Any, p: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _run(function, _FLOAT, context, builder, signature.args, args)

        return _FLOAT(state, p), emit

    return final
