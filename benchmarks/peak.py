"""The core's peak rate of separate multiplications and additions, for each width of vector that it has."""

import functools
from collections.abc import Callable
from typing import Any

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import register_lanes
from hpcopt.kernels.reductions import summed
from hpcopt.kernels.vectors import fill, lane_numbers

# So many chains of each operation hide the latency on every x86 core, and with the factor they fit into 16 registers.
_CHAINS = 7
_ROUNDS = 30_000_000


def widths() -> list[int]:
    return [width for width in (1, 2, 4, 8) if width <= register_lanes()]


def operations(width: int) -> int:
    """Count the operations in one call of `loop(width)`."""
    return 2 * _CHAINS * width * _ROUNDS


@functools.cache
def loop(width: int) -> Callable[[], float]:
    def multiply_and_add(rounds: int, value: float) -> Any:
        factor = fill(value, width)
        products = tuple(fill(2.0 + 8 * n, width) + lane_numbers(width) for n in range(_CHAINS))
        sums = tuple(products[n] + 0.5 for n in range(_CHAINS))
        for _ in range(rounds):
            products = tuple(products[n] * factor for n in range(_CHAINS))
            sums = tuple(sums[n] + factor for n in range(_CHAINS))
        return tuple(summed(products[n] + sums[n]) for n in range(_CHAINS))

    run = kernel(multiply_and_add, str(width))
    run(1, 1.0)
    return functools.partial(run, _ROUNDS, 1.0)
