"""One explicit step of order 5 in every lane, with an error of order 4 and a test for stiffness.

Tsitouras, "Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying assumption" (2011).
"""

from typing import Any

import numpy as np

from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import VECTOR, offset, unrolled
from hpcopt.kernels.vectors import Vectors, fma, larger, where
from hpcopt.stepping import layout
from hpcopt.stepping.layout import STATE, TIME, SolveOptions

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
# A step is stiff if its length times the largest eigenvalue exceeds this. The method is stable up to 3.5, but the need
# for accuracy holds it back before that.
_STIFF = 2.0


def _row(options: SolveOptions, stage: int, state: int) -> int:
    """Return the row of a stage's slope. The state of stage 5 is kept where the slope of a stage 6 would be."""
    rows = options.rows
    return state + (rows.scratch + layout.SCRATCH_SCALARS + (stage - 1) * rows.states if stage else rows.slope)


def _stage(options: SolveOptions, used: int, stage: int) -> None:
    keep_loops_rolled()
    rows = options.rows
    for first in range(0, used, VECTOR):
        lanes = Vectors(offset(options.block, first))
        step = lanes[rows.scratch + layout.STEP]
        inner = fma(NODES[stage], step, lanes[rows.scalars + layout.NOW])
        lanes[TIME] = lanes[rows.scratch + layout.END] if stage >= 5 else inner
        for state in range(rows.states):
            latest = lanes[(rows.result if stage > 1 else rows.slope) + state]
            if stage > 1:
                lanes[_row(options, stage - 1, state)] = latest
            total = STAGES[stage, stage - 1] * latest
            for earlier in unrolled(stage - 1):
                total = fma(STAGES[stage, earlier], lanes[_row(options, earlier, state)], total)
            if stage == 6:
                lanes[_row(options, 6, state)] = lanes[STATE + state]
            lanes[STATE + state] = fma(step, total, lanes[rows.y + state])
    layout.call(options, used, layout.RATES)


def weight(options: SolveOptions, lanes: Any, state: int) -> Any:
    """Return one over the error that a state may have in this step."""
    rows = options.rows
    size = larger(abs(lanes[rows.y + state]), abs(lanes[STATE + state]))
    return 1.0 / fma(lanes[rows.scalars + layout.RTOL], size, lanes[rows.scalars + layout.ATOL])


def step(options: SolveOptions, used: int, is_controlled: bool) -> None:
    """Take the step, and leave the new state in STATE and its rates in `result`."""
    keep_loops_rolled()
    for stage in (1, 2, 3, 4, 5, 6):
        _stage(options, used, stage)
    rows = options.rows
    for first in range(0, used if is_controlled else 0, VECTOR):
        lanes = Vectors(offset(options.block, first))
        length = lanes[rows.scratch + layout.STEP]
        squares = rise = run = 0.0 * length
        for state in range(rows.states):
            last, scale = lanes[rows.result + state], weight(options, lanes, state)
            error = ERRORS[6] * last
            for stage in unrolled(6):
                error = fma(ERRORS[stage], lanes[_row(options, stage, state)], error)
            error = error * length * scale
            # The last two stages are at the same time, so their slopes differ by about eigenvalue times distance.
            up = (last - lanes[_row(options, 5, state)]) * length * scale
            along = (lanes[STATE + state] - lanes[_row(options, 6, state)]) * scale
            squares, rise, run = fma(error, error, squares), fma(up, up, rise), fma(along, along, run)
        lanes[rows.scratch + layout.ERROR] = squares
        lanes[rows.scratch + layout.IS_STIFF] = where(rise > _STIFF**2 * run, 0.0 * length + 1.0, -1.0)
