"""One step of the stiff method RODAS in every lane: linearly implicit, of order 4, with an error of order 3.

Hairer and Wanner, "Solving ordinary differential equations II" (1996). The Jacobian comes from the model's graph where
that has one, and otherwise from differences. The matrix is factored without pivoting, so that all lanes do the same. If
that harms a step, its error is large, and a shorter one makes the diagonal dominant.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import call_at, internal
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import VECTOR, offset
from hpcopt.kernels.vectors import Vectors, fma, larger, where
from hpcopt.stepping import layout
from hpcopt.stepping.layout import STATE, TIME, Rows, SolveOptions
from hpcopt.stepping.tsitouras import weight

_GAMMA = 0.25
_NODES = np.array([0, 0.386, 0.21, 0.63, 1, 1, 1])
_DRIFTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])  # These weigh the change of the rates with time.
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
# The step of a difference is well above the usual root of the rounding error, since whole solves are differenced too.
_DIFFERENCE_STEP = 2.0**-22
_DRIFT, _INCREMENT, _MATRIX = 6, 7, 8  # These groups of rows follow one group for each stage.


def _row(options: SolveOptions, group: int) -> int:
    return options.rows.scratch + layout.SCRATCH_SCALARS + group * options.rows.states


def derivative_row(rows: Rows, column: int) -> int:
    """Return the first row of the rates' derivatives by a state or, in column -1, by the time."""
    return rows.scratch + layout.SCRATCH_SCALARS + (_DRIFT if column < 0 else _MATRIX + column) * rows.states


def _rate(options: SolveOptions, lanes: Any) -> Any:
    """Return one over the length of the step, which in a spare lane is 0."""
    return 1.0 / larger(lanes[options.rows.scratch + layout.STEP], 1e-100)


def _linearise(options: SolveOptions, used: int) -> None:
    """Compute the rates, their change with time over this step, and the negated Jacobian, column by column."""
    keep_loops_rolled()
    if not options.stiff[layout.JACOBIAN]:
        _take_differences(options, used)
        return
    size, drift, matrix = options.rows.states, _row(options, _DRIFT), _row(options, _MATRIX)
    for first in range(0, used, VECTOR):  # The model's kernel writes only the entries that are not always 0.
        for row in range(drift, matrix + size * size):
            Vectors(offset(options.block, first))[row] = 0.0
    call_at(options.stiff[layout.JACOBIAN], options.block, used, options.arrays)
    for first in range(0, used, VECTOR):
        lanes = Vectors(offset(options.block, first))
        for row in range(drift, drift + size):
            lanes[row] *= lanes[options.rows.scratch + layout.STEP]
        for row in range(matrix, matrix + size * size):
            lanes[row] = -lanes[row]


@internal
def _take_differences(options: SolveOptions, used: int) -> None:
    keep_loops_rolled()
    rows, size, increment = options.rows, options.rows.states, _row(options, _INCREMENT)
    for column in range(-2, size):
        for first in range(0, used, VECTOR):
            lanes = Vectors(offset(options.block, first))
            now, length = lanes[rows.scalars + layout.NOW], lanes[rows.scratch + layout.STEP]
            lanes[TIME] = fma(4 * _DIFFERENCE_STEP, length, now) if column == -1 else now
            for state in range(size if column == -2 else 0):
                lanes[STATE + state] = lanes[rows.y + state]
            if column >= 0:
                y, rise = lanes[rows.y + column], abs(length * lanes[rows.slope + column])
                scale = larger(larger(abs(y), rise), lanes[rows.scalars + layout.ATOL])
                lanes[STATE + column] = fma(_DIFFERENCE_STEP, scale, y)
                lanes[increment] = lanes[STATE + column] - y
        layout.call(options, used, layout.RATES)
        for first in range(0, used, VECTOR):
            lanes = Vectors(offset(options.block, first))
            if column == -2:
                for state in range(size):
                    lanes[rows.slope + state] = lanes[rows.result + state]
                continue
            if column == -1:
                gap = lanes[TIME] - lanes[rows.scalars + layout.NOW]
                factor, target = where(gap > 0, lanes[rows.scratch + layout.STEP] / gap, 0.0), _row(options, _DRIFT)
            else:
                factor, target = -1.0 / lanes[increment], _row(options, _MATRIX + column)
                lanes[STATE + column] = lanes[rows.y + column]
            for state in range(size):
                lanes[target + state] = factor * (lanes[rows.result + state] - lanes[rows.slope + state])


def _factorise(options: SolveOptions, lanes: Any) -> None:
    """Factor 1 / (gamma step) less the Jacobian into L and U, in place, with the pivots inverted."""
    keep_loops_rolled()
    size, matrix, diagonal = options.rows.states, _row(options, _MATRIX), _rate(options, lanes) * (1 / _GAMMA)
    for pivot in range(size):
        column = matrix + pivot * size
        inverse = 1.0 / (lanes[column + pivot] + diagonal)
        lanes[column + pivot] = inverse
        for row in range(pivot + 1, size):
            lanes[column + row] = lanes[column + row] * inverse
        for later in range(column + size, matrix + size * size, size):
            factor = 0.0 - lanes[later + pivot]
            for row in range(pivot + 1, size):
                lanes[later + row] = fma(factor, lanes[column + row], lanes[later + row])


def _substitute(options: SolveOptions, lanes: Any, x: int) -> None:
    keep_loops_rolled()
    size, matrix = options.rows.states, _row(options, _MATRIX)
    for pivot in range(size - 1):
        factor = 0.0 - lanes[x + pivot]
        for row in range(pivot + 1, size):
            lanes[x + row] = fma(factor, lanes[matrix + pivot * size + row], lanes[x + row])
    for pivot in range(size - 1, -1, -1):
        value = lanes[x + pivot] * lanes[matrix + pivot * size + pivot]
        lanes[x + pivot] = value
        for row in range(pivot):
            lanes[x + row] = fma(0.0 - value, lanes[matrix + pivot * size + row], lanes[x + row])


@kernel
def step(options: SolveOptions, used: int) -> None:
    """Take the step, and leave the new state in STATE."""
    keep_loops_rolled()
    rows, size = options.rows, options.rows.states
    _linearise(options, used)
    for stage in range(6):
        if stage:
            layout.call(options, used, layout.RATES)
        for first in range(0, used, VECTOR):
            lanes = Vectors(offset(options.block, first))
            if not stage:
                _factorise(options, lanes)
            rate, x = _rate(options, lanes), _row(options, stage)
            for state in range(size):
                total = 0.0 * rate
                for earlier in range(stage):
                    total = fma(_COUPLINGS[stage, earlier], lanes[_row(options, earlier) + state], total)
                slope = lanes[(rows.result if stage else rows.slope) + state]
                lanes[x + state] = fma(total, rate, fma(_DRIFTS[stage], lanes[_row(options, _DRIFT) + state], slope))
            _substitute(options, lanes, x)
            inner = fma(_NODES[stage + 1], lanes[rows.scratch + layout.STEP], lanes[rows.scalars + layout.NOW])
            lanes[TIME] = lanes[rows.scratch + layout.END] if stage >= 3 else inner
            for state in range(size):
                total = 0.0 * rate
                for earlier in range(stage + 1):
                    total = fma(_STAGES[stage + 1, earlier], lanes[_row(options, earlier) + state], total)
                lanes[STATE + state] = total + lanes[rows.y + state]
    for first in range(0, used, VECTOR):
        lanes = Vectors(offset(options.block, first))
        squares = 0.0 * lanes[TIME]
        for state in range(size):
            error = lanes[_row(options, 5) + state] * weight(options, lanes, state)
            squares = fma(error, error, squares)
        lanes[rows.scratch + layout.ERROR] = squares
