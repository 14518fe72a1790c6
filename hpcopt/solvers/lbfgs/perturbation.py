"""The test that a descent has ended at a minimum: it starts again from a random point close by, and finds none lower.

A slope of 0 cannot tell a minimum from a saddle or a maximum, and a failed line search cannot tell it from a ridge.
But a smooth descent from a random start meets a saddle only where the bounds have taken its randomness away. So in a
large, smooth model only the variables that rest on a bound with no slope are moved, unless its result is symmetric.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.kernels.streams import uniform
from hpcopt.solvers.lbfgs.state import (
    PASS,
    DescentBuffers,
    rows_of,
)
from hpcopt.solvers.run import RUNNING, STALLED

_DISTANCE = 1e-3  # A perturbation moves a variable by up to this share of its range.
_MOST_PERTURBATIONS = 30
_FIRST_DRAW = 2**40  # Perturbations draw from here on in the run's stream, far beyond its starts.
_FEWEST_ITERATIONS, _SUSPECT_ITERATIONS, _MOST_ITERATIONS, _SHARE_OF_ITERATIONS = 6, 20, 200, 16
# A fall counts if it exceeds these shares of the cost, and of the rise that the perturbation made.
_LEAST_FALL, _LEAST_CONSTRAINED_FALL, _OF_THE_RISE = 1e-10, 1e-6, 1e-6
_FEW_VARIABLES = 10
_NO_SLOPE = 1e-5  # A variable has no slope if its whole range is worth less than this share of the cost.
_ALIKE, _ON_A_BOUND = 1e-9, 1e-6  # These are shares of a variable's range.
_LEAST_COUPLING = 0.75  # Knots that share an interval feel half of each other's change of slope, so this is more.


@internal
def begin(work: DescentBuffers, slot: Any, status: int, merit: float) -> int:
    """Put off the status with which a descent has ended at this merit, and return the one that holds meanwhile."""
    rows = rows_of(work, slot)
    if slot.perturbations >= _MOST_PERTURBATIONS:
        return STALLED
    is_smooth = work.forward and not work.has_kinks and status != STALLED
    is_ordinary = is_smooth and work.size > _FEW_VARIABLES and not (slot.is_given or slot.perturbations)
    slot.moves_all = not is_ordinary or _is_symmetric(work, slot)
    slot.pending, slot.anchor, slot.anchor_slope, slot.has_other_side = status, merit, slot.slope, False
    slot.perturbations += 1
    for entry in range(work.size):
        x, slope = rows.x[entry], rows.gradient[entry]
        rows.anchor[entry], rows.anchor_gradient[entry] = x, slope
        # The cost may fall on one side only: of an inflection with no slope to go by, or of a saddle on a bound.
        is_undecided = slope == 0 if _is_inside(work, slot, entry, x) else _is_flat(work, slot, entry)
        slot.has_other_side |= slot.moves_all and is_undecided
    return RUNNING if _perturb(work, slot, 1.0) else status


def _is_inside(work: DescentBuffers, slot: Any, entry: int, x: float) -> bool:
    rows = rows_of(work, slot)
    low, high = rows.low[entry], rows.high[entry]
    return bool(min(x - low, high - x) > _ON_A_BOUND * (high - low))


@internal
def _is_symmetric(work: DescentBuffers, slot: Any) -> bool:
    """Tell whether a variable is in the middle of its bounds, or equals another control of about the same time."""
    rows = rows_of(work, slot)
    x, low, high = rows.x, rows.low, rows.high
    for entry in range(work.size):
        near = _ALIKE * (high[entry] - low[entry])
        is_off_the_floor = x[entry] > low[entry] + _DISTANCE * (high[entry] - low[entry])
        if is_off_the_floor and _is_inside(work, slot, entry, x[entry]):
            if abs(x[entry] - (low[entry] + high[entry]) / 2) <= near:
                return True
            for other in range(entry + 1, min(entry + 1 + work.space.width, work.size)):
                if abs(x[entry] - x[other]) <= near:
                    return True
    return False


def _is_flat(work: DescentBuffers, slot: Any, entry: int) -> bool:
    rows = rows_of(work, slot)
    span = rows.high[entry] - rows.low[entry]
    return bool(span > 0 and abs(rows.anchor_gradient[entry]) * span <= _NO_SLOPE * abs(slot.anchor))


def _is_moved(work: DescentBuffers, slot: Any, entry: int) -> bool:
    rows = rows_of(work, slot)
    is_inside = _is_inside(work, slot, entry, rows.anchor[entry])
    return bool(slot.moves_all or (_is_flat(work, slot, entry) and not is_inside))


@internal
def _perturb(work: DescentBuffers, slot: Any, side: float) -> bool:
    """Set the trial, and return whether it differs from the point that is tested."""
    rows = rows_of(work, slot)
    trial, scale, is_any = rows.trial, rows.scale, False
    for entry in range(work.size):
        x, slope = rows.anchor[entry], rows.anchor_gradient[entry]
        trial[entry], scale[entry] = x, rows.high[entry] - rows.low[entry]
        if _is_moved(work, slot, entry):
            draw = 2 * uniform(slot.key, _FIRST_DRAW + slot.perturbations * work.size + entry) - 1
            step = np.copysign(_DISTANCE * scale[entry] * (0.2 + 0.8 * abs(draw)), side * (-slope if slope else draw))
            trial[entry] = x + step if _is_inside(work, slot, entry, x + step) else x - step
            is_any |= trial[entry] != x
    slot.phase, slot.is_fine, slot.pairs, slot.idle, slot.passes = PASS, False, 0, 0, 0
    return is_any


@internal
def _leads_straight_back(work: DescentBuffers, slot: Any) -> bool:
    """Tell whether each variable that was moved is pushed back to its bound, and the others have felt it less."""
    rows = rows_of(work, slot)
    own = others = 0.0
    for entry in range(work.size):
        x, slope = rows.x[entry], rows.gradient[entry]
        change = abs(slope - rows.anchor_gradient[entry]) * rows.scale[entry]
        if slope * (x - rows.anchor[entry]) < 0:
            return False
        if _is_moved(work, slot, entry):
            own = max(own, change)
        elif _is_inside(work, slot, entry, x):
            others = max(others, change)
    return others <= _LEAST_COUPLING * own


def is_under_way(slot: Any) -> bool:
    return bool(slot.pending != RUNNING)


@internal
def judge(work: DescentBuffers, slot: Any, tolerance: float, is_step: bool, slope: float) -> bool:
    """Take note of an accepted point, and return whether the test has gone on long enough.

    At a point below the one that is tested, the test is dropped, and is no longer under way.
    """
    if not is_step:
        # A smooth minimum is far flatter than its surroundings, unless a round of constraints has ended short of it.
        is_doubtful = slot.is_given or (slot.moves_all and not work.limits and slot.anchor_slope > 0.1 * slope)
        slot.patience = _MOST_ITERATIONS if is_doubtful else _FEWEST_ITERATIONS + slot.steps // _SHARE_OF_ITERATIONS
        if work.size > _FEW_VARIABLES and work.forward and not (work.has_kinks or work.limits):
            slot.patience = max(slot.patience, _SUSPECT_ITERATIONS)  # Such a model is tested only with cause.
        if not slot.moves_all and _leads_straight_back(work, slot):
            slot.patience = 0
        share = max(_LEAST_CONSTRAINED_FALL if work.limits else _LEAST_FALL, tolerance)
        slot.least_fall = max(share * abs(slot.anchor), _OF_THE_RISE * abs(slot.merit - slot.anchor))
    slot.patience -= is_step
    if slot.merit < slot.anchor - slot.least_fall:
        slot.pending = RUNNING
    return is_under_way(slot) and slot.patience <= 0


@internal
def end(work: DescentBuffers, slot: Any) -> int:
    """Nothing lower was found. Returns the status that was put off, unless the other side is still to be tried."""
    if not slot.has_other_side:
        return int(slot.pending)
    slot.has_other_side = False
    _perturb(work, slot, -1.0)
    return RUNNING
