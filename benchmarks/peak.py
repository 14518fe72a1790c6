"""The core's peak rate of separate multiplications and additions, for each width of vector that it has."""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcopt.kernels.hints import register_lanes, use_widest_vectors

# Of each kind. That hides the latency on every x86 core, and with the factor it fits into 16 registers.
_CHAINS = 7
_ROUNDS = 30_000_000


def widths() -> list[int]:
    return [width for width in (1, 2, 4, 8) if width <= register_lanes()]


def operations(width: int) -> int:
    """In one call of `loop(width)`."""
    return 2 * _CHAINS * width * _ROUNDS


@functools.cache
def loop(width: int) -> Callable[[], float]:
    @intrinsic
    def multiply_and_add(_: Any, rounds: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            # Each chain is a vector of its own. One long vector is padded to a power of two, and then spills.
            kind, index = ir.VectorType(ir.DoubleType(), width), ir.IntType(32)
            single = builder.insert_element(ir.Constant(kind, None), args[1], index(0))
            factor = builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(index, width), None))
            starts = (ir.Constant(kind, [2.0 + 8 * n + lane for lane in range(width)]) for n in range(2 * _CHAINS))
            chains = [cgutils.alloca_once_value(builder, start) for start in starts]
            with cgutils.for_range(builder, args[0]):
                for chain, operation in zip(chains, [builder.fmul, builder.fadd] * _CHAINS, strict=True):
                    builder.store(operation(builder.load(chain), factor), chain)
            total = functools.reduce(builder.fadd, map(builder.load, chains))
            return functools.reduce(builder.fadd, [builder.extract_element(total, index(n)) for n in range(width)])

        return types.float64(types.intp, types.float64), emit

    @njit
    def run(rounds: int, value: float) -> float:
        use_widest_vectors()
        return multiply_and_add(rounds, value)

    run(1, 1.0)
    return functools.partial(run, _ROUNDS, 1.0)
