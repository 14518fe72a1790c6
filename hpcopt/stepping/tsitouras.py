"""An explicit step of order 5 in every lane, with an error and an interpolant of order 4, and a test for stiffness.

Tsitouras, "Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying assumption" (2011).
"""

from typing import Any

import numpy as np

from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import VECTOR, unrolled
from hpcopt.kernels.vectors import fma, where
from hpcopt.stepping import evaluation
from hpcopt.stepping.evaluation import stage_row
from hpcopt.stepping.layout import AIM, ERROR, NOW, STEP, TIME, VOTE, SolveOptions, lanes_from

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
# The interpolant weighs each stage by a polynomial in the share of the step. These are the factors of powers 1 to 4.
DENSE = np.array([
    [1, -2.763706197274826, 2.9132554618219126, -1.0530884977290216],
    [0, 0.1317, -0.2234, 0.1017],
    [0, 3.9302962368947516, -5.941033872131505, 2.490627285651253],
    [0, -12.411077166933676, 30.33818863028232, -16.548102889244902],
    [0, 37.50931341651104, -88.1789048947664, 47.37952196281928],
    [0, -27.896526289197286, 65.09189467479366, -34.87065786149661],
    [0, 1.5, -4, 2.5],
])  # fmt: skip
LAST = 6  # This stage is the slope at the end of the step.
# A step is stiff if its length times the largest eigenvalue exceeds this. The method is stable up to 3.5, but the need
# for accuracy holds it back before that.
_STIFF = 2.0


def _stage(options: SolveOptions, used: int, stage: int) -> None:
    """The state of the last stage but one is kept apart, for the test of stiffness."""
    keep_loops_rolled()
    rows = options.rows
    target = rows.spare if stage == LAST - 1 else rows.state
    for first in range(0, used, VECTOR):
        lanes = lanes_from(options, first)
        step = lanes[STEP]
        lanes[TIME] = lanes[AIM] if stage >= LAST - 1 else fma(NODES[stage], step, lanes[NOW])
        for state in range(options.counts.states):
            total = STAGES[stage, 0] * lanes[rows.slope + state]
            for earlier in unrolled(stage)[1:]:
                total = fma(STAGES[stage, earlier], lanes[stage_row(options, earlier) + state], total)
            lanes[target + state] = fma(step, total, lanes[rows.y + state])
    evaluation.rates(options, used, target, stage_row(options, stage))


def step(options: SolveOptions, used: int, needs_errors: bool) -> None:
    keep_loops_rolled()
    for stage in (1, 2, 3, 4, 5, 6):
        _stage(options, used, stage)
    rows = options.rows
    for first in range(0, used if needs_errors else 0, VECTOR):
        lanes = lanes_from(options, first)
        length = lanes[STEP]
        squares = rise = run = 0.0 * length
        for state in range(options.counts.states):
            last, scale = lanes[stage_row(options, LAST) + state], evaluation.weight(options, lanes, state)
            error = ERRORS[LAST] * last
            for stage in unrolled(LAST):
                error = fma(ERRORS[stage], lanes[stage_row(options, stage) + state], error)
            error = error * length * scale
            # The last two stages are at the same time, so their slopes differ by about eigenvalue times distance.
            up = (last - lanes[stage_row(options, LAST - 1) + state]) * length * scale
            along = (lanes[rows.state + state] - lanes[rows.spare + state]) * scale
            squares, rise, run = fma(error, error, squares), fma(up, up, rise), fma(along, along, run)
        lanes[ERROR] = squares
        lanes[VOTE] = where(rise > _STIFF**2 * run, 0.0 * length + 1.0, -1.0)


def _dense_weight(stage: int, share: Any) -> Any:
    return fma(fma(fma(DENSE[stage, 3], share, DENSE[stage, 2]), share, DENSE[stage, 1]), share, DENSE[stage, 0])


def interpolate(options: SolveOptions, lanes: Any, share: Any, target: int) -> None:
    keep_loops_rolled()
    weights, length = (*(_dense_weight(stage, share) for stage in unrolled(LAST + 1)),), share * lanes[STEP]
    for state in range(options.counts.states):
        total = weights[0] * lanes[options.rows.slope + state]
        for stage in unrolled(LAST + 1)[1:]:
            total = fma(weights[stage], lanes[stage_row(options, stage) + state], total)
        lanes[target + state] = fma(length, total, lanes[options.rows.y + state])
