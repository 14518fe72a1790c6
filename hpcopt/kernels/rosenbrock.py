"""One step of the stiff method RODAS in every lane: linearly implicit, of order 4, with an error of order 3.

Hairer and Wanner, "Solving ordinary differential equations II" (1996). The Jacobian is taken by differences. The
matrix is factored without pivoting, so that all lanes do the same. If that harms a step, its error is large, and a
shorter one makes the diagonal dominant.
"""

from typing import Any

import numpy as np

from hpcopt.kernels import flow
from hpcopt.kernels.flow import STATE, TIME, Course, get, put
from hpcopt.kernels.jit import inlined
from hpcopt.kernels.memory import VECTOR, offset
from hpcopt.kernels.tsitouras import weight
from hpcopt.kernels.vectors import fma, larger, magnitude, where

_GAMMA = 0.25
_NODES = np.array([0, 0.386, 0.21, 0.63, 1, 1, 1])
_DRIFTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])  # weights of the rates' change with time
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_STAGES = np.array([
    [0, 0, 0, 0, 0, 0],
    [1.544, 0, 0, 0, 0, 0],
    [0.9466785280815826, 0.2557011698983284, 0, 0, 0, 0],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0, 0],
    [*_LAST, 0, 0],
    [*_LAST, 1, 0],
    [*_LAST, 1, 1],
])  # fmt: skip
_COUPLINGS = np.array([
    [0, 0, 0, 0, 0],
    [-5.6688, 0, 0, 0, 0],
    [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160, 0],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
])  # fmt: skip
# Well above the usual root of the rounding error, since differences of whole solves are taken in turn.
_NUDGE = 2.0**-22
_DRIFT, _NUDGES, _MATRIX = 6, 7, 8  # groups of rows, after one for each stage


@inlined
def _row(course: Course, group: int) -> int:
    return course.rows.scratch + flow.SCRATCH_SCALARS + group * course.rows.states


@inlined
def _rate(course: Course, lanes: Any) -> Any:
    """One over the step. That of a spare lane is 0."""
    return 1.0 / larger(get(lanes, course.rows.scratch + flow.STEP), 1e-100)


@inlined
def _linearise(course: Course, used: int) -> None:
    """The rates, their change with time, and the negated Jacobian, column by column."""
    rows, size, nudges = course.rows, course.rows.states, _row(course, _NUDGES)
    for column in range(-2, size):
        for first in range(0, used, VECTOR):
            lanes = offset(course.block, first)
            now, length = get(lanes, rows.scalars + flow.NOW), get(lanes, rows.scratch + flow.STEP)
            put(lanes, TIME, fma(4 * _NUDGE, length, now) if column == -1 else now)
            for state in range(size if column == -2 else 0):
                put(lanes, STATE + state, get(lanes, rows.y + state))
            if column >= 0:
                y, rise = get(lanes, rows.y + column), magnitude(length * get(lanes, rows.slope + column))
                reach = larger(larger(magnitude(y), rise), get(lanes, rows.scalars + flow.ATOL))
                put(lanes, STATE + column, fma(_NUDGE, reach, y))
                put(lanes, nudges, get(lanes, STATE + column) - y)
        flow.call(course, used, flow.RATES)
        for first in range(0, used, VECTOR):
            lanes = offset(course.block, first)
            if column == -2:
                for state in range(size):
                    put(lanes, rows.slope + state, get(lanes, rows.result + state))
                continue
            if column == -1:
                gap = get(lanes, TIME) - get(lanes, rows.scalars + flow.NOW)
                factor, target = where(gap > 0, get(lanes, rows.scratch + flow.STEP) / gap, 0.0), _row(course, _DRIFT)
            else:
                factor, target = -1.0 / get(lanes, nudges), _row(course, _MATRIX + column)
                put(lanes, STATE + column, get(lanes, rows.y + column))
            for state in range(size):
                put(lanes, target + state, factor * (get(lanes, rows.result + state) - get(lanes, rows.slope + state)))


@inlined
def _factorise(course: Course, lanes: Any) -> None:
    """LU of 1 / (gamma step) less the Jacobian, in place, with the pivots inverted."""
    size, matrix, diagonal = course.rows.states, _row(course, _MATRIX), _rate(course, lanes) * (1 / _GAMMA)
    for pivot in range(size):
        column = matrix + pivot * size
        inverse = 1.0 / (get(lanes, column + pivot) + diagonal)
        put(lanes, column + pivot, inverse)
        for row in range(pivot + 1, size):
            put(lanes, column + row, get(lanes, column + row) * inverse)
        for later in range(column + size, matrix + size * size, size):
            factor = 0.0 - get(lanes, later + pivot)
            for row in range(pivot + 1, size):
                put(lanes, later + row, fma(factor, get(lanes, column + row), get(lanes, later + row)))


@inlined
def _substitute(course: Course, lanes: Any, x: int) -> None:
    size, matrix = course.rows.states, _row(course, _MATRIX)
    for pivot in range(size - 1):
        factor = 0.0 - get(lanes, x + pivot)
        for row in range(pivot + 1, size):
            put(lanes, x + row, fma(factor, get(lanes, matrix + pivot * size + row), get(lanes, x + row)))
    for pivot in range(size - 1, -1, -1):
        value = get(lanes, x + pivot) * get(lanes, matrix + pivot * size + pivot)
        put(lanes, x + pivot, value)
        for row in range(pivot):
            put(lanes, x + row, fma(0.0 - value, get(lanes, matrix + pivot * size + row), get(lanes, x + row)))


@inlined
def step(course: Course, used: int) -> None:
    """Leaves the new state in STATE."""
    rows, size = course.rows, course.rows.states
    _linearise(course, used)
    for stage in range(6):
        if stage:
            flow.call(course, used, flow.RATES)
        for first in range(0, used, VECTOR):
            lanes = offset(course.block, first)
            if not stage:
                _factorise(course, lanes)
            rate, x = _rate(course, lanes), _row(course, stage)
            for state in range(size):
                total = 0.0 * rate
                for earlier in range(stage):
                    total = fma(_COUPLINGS[stage, earlier], get(lanes, _row(course, earlier) + state), total)
                slope = get(lanes, (rows.result if stage else rows.slope) + state)
                put(
                    lanes,
                    x + state,
                    fma(total, rate, fma(_DRIFTS[stage], get(lanes, _row(course, _DRIFT) + state), slope)),
                )
            _substitute(course, lanes, x)
            inner = fma(_NODES[stage + 1], get(lanes, rows.scratch + flow.STEP), get(lanes, rows.scalars + flow.NOW))
            put(lanes, TIME, get(lanes, rows.scratch + flow.END) if stage >= 3 else inner)
            for state in range(size):
                total = 0.0 * rate
                for earlier in range(stage + 1):
                    total = fma(_STAGES[stage + 1, earlier], get(lanes, _row(course, earlier) + state), total)
                put(lanes, STATE + state, total + get(lanes, rows.y + state))
    for first in range(0, used, VECTOR):
        lanes = offset(course.block, first)
        squares = 0.0 * get(lanes, TIME)
        for state in range(size):
            error = get(lanes, _row(course, 5) + state) * weight(course, lanes, state)
            squares = fma(error, error, squares)
        put(lanes, rows.scratch + flow.ERROR, squares)
