"""Counts the evaluations that a solver computes. Its own count includes those whose result it already knew."""

from collections.abc import Callable

from hpcopt.compiler.functions import call_at
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.memory import LANES, VECTOR, aligned, offset
from hpcopt.kernels.space import COST_ARGUMENTS
from hpcopt.problems.objective import CompiledObjective

_COUNT, _ADDRESS, _SIZE = range(3)


@kernel
def _counted(x, used, costs, notes):
    """`notes` has a header, the block of the call before, and then the numbers of the real cost function."""
    size, before = int(notes[_SIZE]), offset(notes, VECTOR)
    for lane in range(used):
        # Spare lanes repeat the first, and those of a run that has ended stay as they were.
        is_new, is_own = False, lane == 0
        for row in range(0, size * LANES, LANES):
            is_new |= x[row + lane] != before[row + lane]
            is_own |= x[row + lane] != x[row]
            before[row + lane] = x[row + lane]
        notes[_COUNT] += is_new & is_own
    call_at(int(notes[_ADDRESS]), x, used, costs, offset(before, size * LANES))


def computed(objective: CompiledObjective, solve: Callable[[], object]) -> int:
    """Counting is slow, so time another call of `solve`, which makes the same runs."""
    space, size = objective.space, objective.variables.size
    notes = aligned(VECTOR + size * LANES + len(space.numbers))
    notes[[_COUNT, _ADDRESS, _SIZE]] = 0, space.address, size
    notes[VECTOR + size * LANES :] = space.numbers
    objective.space = space._replace(address=_counted.address(*COST_ARGUMENTS), numbers=notes)
    try:
        solve()
    finally:
        objective.space = space
    return int(notes[_COUNT])
