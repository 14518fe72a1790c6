"""One explicit step of order 5 in every lane, with an error of order 4 and a test for stiffness.

Tsitouras, "Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying assumption" (2011).
"""

from typing import Any

import numpy as np

from hpcopt.kernels import flow
from hpcopt.kernels.flow import STATE, TIME, Course, get, put
from hpcopt.kernels.jit import inlined
from hpcopt.kernels.memory import VECTOR, offset
from hpcopt.kernels.vectors import fma, larger, magnitude, where

NODES = np.array([0, 0.161, 0.327, 0.9, 0.9800255409045097, 1, 1])
STAGES = np.array([
    [0, 0, 0, 0, 0, 0],
    [0.161, 0, 0, 0, 0, 0],
    [-0.008480655492356989, 0.335480655492357, 0, 0, 0, 0],
    [2.8971530571054935, -6.359448489975075, 4.3622954328695815, 0, 0, 0],
    [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525, 0, 0],
    [5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383, 0],
    [0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774],
])  # fmt: skip
ERRORS = np.array([
    -0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629, 0.5823571654525552,
    -0.45808210592918697, 1 / 66,
])  # fmt: skip
_STIFF = 2.0  # step times eigenvalue. The method is stable up to 3.5, but accuracy holds it back before that


@inlined
def _row(course: Course, stage: int, state: int) -> int:
    """Of a stage's slope. After those of stages 1 to 5 comes the state of stage 5."""
    rows = course.rows
    return state + (rows.scratch + flow.SCRATCH_SCALARS + (stage - 1) * rows.states if stage else rows.slope)


@inlined
def _stage(course: Course, used: int, stage: int) -> None:
    rows = course.rows
    for first in range(0, used, VECTOR):
        lanes = offset(course.block, first)
        step = get(lanes, rows.scratch + flow.STEP)
        inner = fma(NODES[stage], step, get(lanes, rows.scalars + flow.NOW))
        put(lanes, TIME, get(lanes, rows.scratch + flow.END) if stage >= 5 else inner)
        for state in range(rows.states):
            latest = get(lanes, (rows.result if stage > 1 else rows.slope) + state)
            if stage > 1:
                put(lanes, _row(course, stage - 1, state), latest)
            total = STAGES[stage, stage - 1] * latest
            for earlier in range(stage - 1):
                total = fma(STAGES[stage, earlier], get(lanes, _row(course, earlier, state)), total)
            if stage == 6:
                put(lanes, _row(course, 6, state), get(lanes, STATE + state))
            put(lanes, STATE + state, fma(step, total, get(lanes, rows.y + state)))
    flow.call(course, used, flow.RATES)


@inlined
def weight(course: Course, lanes: Any, state: int) -> Any:
    """One over the error that a state may have in this step."""
    rows = course.rows
    size = larger(magnitude(get(lanes, rows.y + state)), magnitude(get(lanes, STATE + state)))
    return 1.0 / fma(get(lanes, rows.scalars + flow.RTOL), size, get(lanes, rows.scalars + flow.ATOL))


@inlined
def step(course: Course, used: int, is_controlled: bool) -> None:
    """Leaves the new state in STATE and its rates in `result`."""
    # One call for each, so that the loop over earlier stages is unrolled.
    _stage(course, used, 1)
    _stage(course, used, 2)
    _stage(course, used, 3)
    _stage(course, used, 4)
    _stage(course, used, 5)
    _stage(course, used, 6)
    rows = course.rows
    for first in range(0, used if is_controlled else 0, VECTOR):
        lanes = offset(course.block, first)
        length = get(lanes, rows.scratch + flow.STEP)
        squares = rise = run = 0.0 * length
        for state in range(rows.states):
            last, scale = get(lanes, rows.result + state), weight(course, lanes, state)
            error = ERRORS[6] * last
            for stage in range(6):
                error = fma(ERRORS[stage], get(lanes, _row(course, stage, state)), error)
            error = error * length * scale
            # The last two stages are at the same time, so their slopes differ by about eigenvalue times distance.
            up = (last - get(lanes, _row(course, 5, state))) * length * scale
            along = (get(lanes, STATE + state) - get(lanes, _row(course, 6, state))) * scale
            squares, rise, run = fma(error, error, squares), fma(up, up, rise), fma(along, along, run)
        put(lanes, rows.scratch + flow.ERROR, squares)
        put(lanes, rows.scratch + flow.IS_STIFF, where(rise > _STIFF**2 * run, 0.0 * length + 1.0, -1.0))
