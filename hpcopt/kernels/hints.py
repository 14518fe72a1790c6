"""Steers LLVM where its own choices are slow. No hint changes a result."""

from typing import Any

from hpcopt.compiler import backend
from hpcopt.compiler.builder import Builder
from hpcopt.compiler.library import intrinsic
from hpcopt.compiler.values import INT, Value
from hpcopt.kernels.memory import VECTOR


def register_lanes() -> int:
    """Return how many floats one register holds. A CPU without AVX-512 is treated as if it had AVX2."""
    return VECTOR if "+avx512f" in backend.target()[2] else VECTOR // 2


@intrinsic
def use_widest_vectors(builder: Builder) -> None:
    """Let the function's loops use all 512 bits of a register. On Intel CPUs, LLVM otherwise keeps to 256."""
    builder.attributes.add('"prefer-vector-width"="512"')


@intrinsic
def keep_loops_rolled(builder: Builder) -> None:
    """Keep the function's later loops as written. Unrolling a short loop adds a remainder that is mispredicted."""
    builder.keeps_loops_rolled = True


@intrinsic
def in_register(builder: Builder, value: Value) -> Any:
    """Hide that a whole number came from memory, which would make LLVM turn a choice of it into a branch."""
    return builder.value(INT, f'call i64 asm "", "=r,0"({value})')
