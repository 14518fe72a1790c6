"""Where the compiled descents keep their numbers. Each lane has a slot, in which one run follows another."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.kernels.memory import LANES, VECTOR, aligned, offset
from hpcopt.kernels.space import Space
from hpcopt.stepping.adjoint import Sweeps

# A slot's rows. FREE is 1 for a variable that no bound holds, and ANCHOR is the point that perturbation.py tests.
# The remembered steps and changes of gradient follow.
X, GRADIENT, TRIAL, TRIAL_GRADIENT, LOW, HIGH, SCALE, DIRECTION, FREE, ANCHOR, ANCHOR_GRADIENT = range(PAIRS := 11)
# What a trial is: a run's start; the end of a pass, from which another begins with other scales; the same, with new
# multipliers; or a point on a line search.
START, PASS, ROUND, SEARCH = range(4)
NO_GRADIENT = 3  # a status: the backward pass failed, so the run must go on with differences

_WHOLE = "lane run point phase evaluations draws passed iterations tries newest pairs passes idle rounds stuck"
_WHOLE += " steps perturbations pending patience"
_REAL = "merit new_merit step short long reference slope before travel penalty accuracy distance violation margin"
_REAL += " anchor anchor_slope least_fall difference"
_TRUTHS = "is_given is_fine wants_gradient moves_all has_other_side"
SLOT = np.dtype([*((name, "i8") for name in _WHOLE.split()), *((name, "f8") for name in _REAL.split())])
SLOT = np.dtype([*SLOT.descr, ("key", "u8"), *((name, "?") for name in _TRUTHS.split())], align=True)
RULES = np.dtype(
    [
        ("iterations", "i8"),
        ("tolerance", "f8"),
        ("feasibility", "f8"),
        ("spread", "f8"),
        ("is_relaxed", "?"),
        ("difference", "f8"),
    ],
    align=True,
)


class PerPoint(NamedTuple):
    """What differs between the points whose runs share the lanes. Each array has a row for each."""

    rules: np.ndarray  # `spread` is the usual size of a change in the cost
    tables: np.ndarray  # of the variables
    own: np.ndarray  # of their Sweeps
    sizes: np.ndarray  # the usual size of each value of a constraint
    stiffness: np.ndarray  # each value's share of the penalty


class PerRun(NamedTuple):
    """A row for each run."""

    points: np.ndarray
    keys: np.ndarray
    budgets: np.ndarray
    x: np.ndarray  # NaN to draw one
    margins: np.ndarray  # how far to stay inside the limits, as a share of each constraint's size


class DescentBuffers(NamedTuple):
    space: Space  # that measures the cost and the constraints
    forward: int  # addresses of the sweeps, or 0 to take differences
    adjoint: int
    has_kinks: bool
    size: int
    padded: int  # to whole vectors
    memory: int  # how many pairs are remembered
    limits: int  # how many values the constraints have
    owned: int
    rows: np.ndarray
    products: np.ndarray  # of each pair, while a direction is found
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


def row_of(work: DescentBuffers, slot: Any, which: int) -> Any:
    return offset(work.rows, (slot.lane * (PAIRS + 2 * work.memory) + which) * work.padded)


def lay_out(space: Space, sweeps: Sweeps | None, points: PerPoint, memory: int) -> DescentBuffers:
    addresses, tape_rows = (sweeps[:2], sweeps.tape_rows) if sweeps else ((0, 0), 0)
    size, count, owned = len(space.low), points.sizes.shape[1], points.own.shape[1]
    padded, lanes, differences = -(-size // VECTOR) * VECTOR, VECTOR if addresses[0] else 1, not addresses[0]
    own = [lanes * (PAIRS + 2 * memory) * padded, 2 * memory, lanes * count]
    for_sweeps = [VECTOR * rows for rows in (size, owned, 1 + count, 1 + count, tape_rows, size)]
    for_differences = [differences * entries for entries in (LANES * size, LANES * (1 + count), 4 * size)]
    lengths = -(-np.array([*own, *for_sweeps, *for_differences]) // VECTOR) * VECTOR
    arrays = np.split(aligned(lengths.sum()), np.cumsum(lengths)[:-1])
    return DescentBuffers(
        space, *addresses, bool(sweeps and sweeps.has_kinks), size, padded, memory, count, owned, *arrays
    )
