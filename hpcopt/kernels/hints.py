"""Steering LLVM where its own choices are slow. No hint changes a result."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from hpcopt.kernels.memory import VECTOR


def register_lanes() -> int:
    """Floats in one register of the CPU that numba compiles for. Any without AVX-512 is treated as if it had AVX2."""
    return VECTOR if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else VECTOR // 2


def lanes_abreast(states: int) -> int:
    """As many lanes of a model as leave room in the registers for its step's own work. 0 if it has too many states."""
    return register_lanes() * (4 if states <= 4 else 2 if states <= 8 else 0)


def hint_loop(closing_branch: Any, *hints: list[Any]) -> None:
    """Give LLVM these hints on a loop, and forbid it to unroll the loop."""
    module = closing_branch.module
    identity = ir.MDValue(module, [], str(len(module.metadata)))
    identity.operands = (identity, *map(module.add_metadata, [["llvm.loop.unroll.disable"], *hints]))  # itself first
    closing_branch.set_metadata("llvm.loop", identity)


def side_by_side(lanes: int) -> Any:
    """Makes `each(body, arguments)`, which is `for lane in range(lanes): body(lane, *arguments)` as one wide vector.

    A model's step is a long chain of dependent operations. Left alone, LLVM emits one register of it at a time, and
    the core waits on that chain. With no loop left, the state can also stay in registers from step to step.
    """

    @intrinsic
    def each(typing: Any, body: Any, arguments: Any) -> Any:
        call = body.get_call_type(typing, (types.intp, *arguments), {})

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            with cgutils.for_range(builder, context.get_constant(types.intp, lanes)) as loop:
                context.get_function(body, call)(builder, [loop.index, *cgutils.unpack_tuple(builder, args[1])])
                last_block = builder.block
            # Asking for a width would make LLVM print a complaint about each model that it cannot vectorise.
            registers = ir.IntType(32)(max(1, lanes // register_lanes()))
            hint_loop(last_block.terminator, ["llvm.loop.interleave.count", registers])

        return types.none(body, arguments), emit

    return each


def repeated(count: int, is_unrolled: bool) -> Any:
    """Makes `each(body, arguments)`, which is `for index in range(count): body(index, *arguments)`."""

    @intrinsic
    def each(typing: Any, body: Any, arguments: Any) -> Any:
        call = body.get_call_type(typing, (types.intp, *arguments), {})

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            function, given = context.get_function(body, call), cgutils.unpack_tuple(builder, args[1])
            if is_unrolled:
                for index in range(count):
                    function(builder, [context.get_constant(types.intp, index), *given])
                return
            with cgutils.for_range(builder, context.get_constant(types.intp, count)) as loop:
                function(builder, [loop.index, *given])

        return types.none(body, arguments), emit

    return each


@intrinsic
def use_widest_vectors(_: Any) -> Any:
    """Call first in a kernel. On Intel CPUs LLVM otherwise keeps to 256 of the 512 bits."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')  # llvmlite's own `add` knows no such name

    return types.none(), emit


@intrinsic
def keep_loops_rolled(_: Any) -> Any:
    """Call first in a function of short loops. Unrolled, each gains a remainder whose branch is mispredicted."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def branch(target: Any) -> Any:
            jump = ir.IRBuilder.branch(builder, target)
            if target.is_terminated:  # so this jump goes back, and closes a loop
                hint_loop(jump, ["llvm.loop.disable_nonforced"])
            return jump

        builder.branch = branch  # for the rest of this function

    return types.none(), emit


@intrinsic
def in_register(_: Any, value: Any) -> Any:
    """The same whole number. LLVM turns a choice into a branch if it sees that one side comes from memory."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.asm(ir.FunctionType(args[0].type, [args[0].type]), "", "=r,0", args, side_effect=False)

    return types.int64(types.int64), emit
