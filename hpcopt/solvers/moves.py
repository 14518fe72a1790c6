"""The random start and the move that annealing and the genetic algorithm share."""

from typing import Any

from hpcopt.kernels.jit import inlined
from hpcopt.kernels.space import Space
from hpcopt.kernels.streams import below, halves, random_bits
from hpcopt.parameters import whole

MOVE_SETTINGS = {"max_steps": whole(10, at_most=10_000), "entries": whole(1, at_most=1000)}


@inlined
def random_level(space: Space, entry: int, key: Any, counter: int) -> int:
    return below(halves(random_bits(key, counter))[1], space.top[entry] + 1)[0]


@inlined
def draw_move(draw: Any, size: int, max_steps: int) -> tuple[Any, Any]:
    """From a 32-bit draw: an entry, and a shift of 1 to `max_steps` levels either way."""
    entry, rest = below(draw, size)
    shift = below(rest, 2 * max_steps)[0] - max_steps
    return entry, shift + (shift >= 0)
