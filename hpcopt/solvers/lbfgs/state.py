"""Where the compiled descents keep their numbers. Each lane has a slot, in which one run follows another."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.kernels.memory import LANES, VECTOR, aligned, offset
from hpcopt.kernels.space import Space
from hpcopt.stepping.adjoint import Sweeps

# A trial is a run's start, the end of a pass from which another begins with other scales, the same with new
# multipliers, or a point on a line search.
START, PASS, ROUND, SEARCH = range(4)
NO_GRADIENT = 3  # This status says that the adjoint sweep failed, so the run must go on with differences.

_WHOLE = "lane run point phase evaluations draws passed iterations tries newest pairs passes idle rounds stuck"
_WHOLE += " steps perturbations pending patience"
_REAL = "merit new_merit step short long reference slope before travel penalty accuracy distance violation margin"
_REAL += " anchor anchor_slope least_fall difference"
_TRUTHS = "is_given is_fine wants_gradient moves_all has_other_side"
SLOT = np.dtype([*((name, "i8") for name in _WHOLE.split()), *((name, "f8") for name in _REAL.split())])
SLOT = np.dtype([*SLOT.descr, ("key", "u8"), *((name, "?") for name in _TRUTHS.split())], align=True)
_RULES = ("tolerance", "feasibility", "spread", "difference")
RULES = np.dtype([("iterations", "i8"), *((name, "f8") for name in _RULES), ("is_relaxed", "?")], align=True)


class PerPoint(NamedTuple):
    """All that differs between the points whose runs share the lanes. Each array has a row for each."""

    rules: np.ndarray  # `spread` is the usual size of a change in the cost
    tables: np.ndarray  # These have the variables' scales.
    own: np.ndarray  # These are from the points' Sweeps.
    sizes: np.ndarray  # This is the usual size of each value of a constraint.
    stiffness: np.ndarray  # This is each value's share of the penalty.


class PerRun(NamedTuple):
    """A row for each run."""

    points: np.ndarray
    keys: np.ndarray
    budgets: np.ndarray
    x: np.ndarray  # A start of NaN is drawn at random.
    margins: np.ndarray  # A run stays inside the limits by this share of each constraint's size.


class DescentBuffers(NamedTuple):
    space: Space  # This space measures the cost and the constraints.
    forward: int  # These are the addresses of the sweeps, or 0 to take differences.
    adjoint: int
    has_kinks: bool
    size: int
    padded: int  # This is `size`, rounded up to whole vectors.
    memory: int  # So many pairs of a step and a change of gradient are remembered.
    limits: int  # The constraints have so many values.
    owned: int
    rows: np.ndarray
    products: np.ndarray  # Each pair has two numbers here while a direction is found.
    multipliers: np.ndarray
    # These have rows of VECTOR lanes, for the sweeps.
    x: np.ndarray
    own: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    tape: np.ndarray
    gradient: np.ndarray
    # These have rows of LANES, for differences.
    block: np.ndarray
    measures: np.ndarray
    sides: np.ndarray


class SlotRows(NamedTuple):
    """Pointers to a slot's vectors, each with an entry for every variable."""

    x: Any
    gradient: Any
    trial: Any
    trial_gradient: Any
    low: Any
    high: Any
    scale: Any
    direction: Any
    free: Any  # This is 1 for a variable that no bound holds.
    anchor: Any  # This is the point that perturbation.py tests.
    anchor_gradient: Any
    pairs: Any  # The remembered steps and changes of gradient begin here.


_NAMED_ROWS = len(SlotRows._fields) - 1


def rows_of(work: DescentBuffers, slot: Any, first: int = 0) -> SlotRows:
    """Return a slot's rows, from this entry on."""
    start = offset(work.rows, slot.lane * (_NAMED_ROWS + 2 * work.memory) * work.padded + first)
    return SlotRows(*(offset(start, row * work.padded) for row in range(_NAMED_ROWS + 1)))


def lay_out(space: Space, sweeps: Sweeps | None, points: PerPoint, memory: int) -> DescentBuffers:
    addresses, tape_rows = (sweeps[:2], sweeps.tape_rows) if sweeps else ((0, 0), 0)
    size, count, owned = len(space.low), points.sizes.shape[1], points.own.shape[1]
    padded, lanes, differences = -(-size // VECTOR) * VECTOR, VECTOR if addresses[0] else 1, not addresses[0]
    own = [lanes * (_NAMED_ROWS + 2 * memory) * padded, 2 * memory, lanes * count]
    for_sweeps = [VECTOR * rows for rows in (size, owned, 1 + count, 1 + count, tape_rows, size)]
    for_differences = [differences * entries for entries in (LANES * size, LANES * (1 + count), 4 * size)]
    lengths = -(-np.array([*own, *for_sweeps, *for_differences]) // VECTOR) * VECTOR
    arrays = np.split(aligned(lengths.sum()), np.cumsum(lengths)[:-1])
    return DescentBuffers(
        space, *addresses, bool(sweeps and sweeps.has_kinks), size, padded, memory, count, owned, *arrays
    )
