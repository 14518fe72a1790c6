"""A step of the stiff method Rodas5P in every lane. It is linearly implicit, of order 5, and keeps that under forcing.

Steinebach, "Construction of Rosenbrock-Wanner method Rodas5P and numerical benchmarks within the Julia Differential
Equations package" (2023). The Jacobian comes from the model's graph where that has one, and otherwise from differences.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import call_at, internal
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import VECTOR, unrolled
from hpcopt.kernels.vectors import fma, larger, where
from hpcopt.stepping import evaluation, layout, sparse
from hpcopt.stepping.evaluation import stage_row
from hpcopt.stepping.layout import AIM, ATOL, ERROR, NOW, STEP, TIME, VOTE, Extents, Rows, SolveOptions, lanes_from
from hpcopt.stepping.tsitouras import LAST

GAMMA, COUNT = 0.21193756319429014, 8
NODES = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1, 1])
# These weigh the change of the rates with time.
DRIFTS = np.array([GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0])
_SIXTH = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946]


def _padded(rows: list[list[float]]) -> np.ndarray:
    return np.array([row + [0.0] * (COUNT - len(row)) for row in rows])


STAGES = _padded([
    [],
    [3],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    *([*_SIXTH, *[1] * ones] for ones in range(4)),
])  # fmt: skip
COUPLINGS = _padded([
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627],
])  # fmt: skip
# After a share s of the step, the state has changed by s (d0 + (1 - s) (d1 + s d2 + s² d3)). These give each d.
DENSE = np.array([
    STAGES[COUNT],
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722],
])  # fmt: skip
# The step of a difference is well above the usual root of the rounding error, since whole solves are differenced too.
_DIFFERENCE_STEP = 2.0**-22
_TESTED = 0.3  # The interpolant is tested at this share of the step.


def drift_row(rows: Rows, counts: Extents) -> int:
    """Return the first row of the rates' derivatives by the time. Those by the states follow, as a Pattern has them."""
    return rows.stiff + counts.states


def _matrix(options: SolveOptions) -> int:
    return drift_row(options.rows, options.counts) + options.counts.states


def _pattern(options: SolveOptions) -> sparse.Pattern:
    return sparse.pattern_at(options.addresses[layout.PATTERN], options.counts.states)


def _linearise(options: SolveOptions, used: int) -> None:
    """A derivative that is not finite, such as a root's at 0, counts as 0."""
    keep_loops_rolled()
    drift, size = drift_row(options.rows, options.counts), options.counts.states
    end = _matrix(options) + _pattern(options).last[size - 1]
    for first in range(0, used, VECTOR):  # The model's kernel writes only the entries that are not always 0.
        for row in range(drift, end):
            lanes_from(options, first)[row] = 0.0
    if options.addresses[layout.JACOBIAN]:
        call_at(options.addresses[layout.JACOBIAN], options.block, used, options.arrays)
    else:
        _take_differences(options, used)
    for first in range(0, used, VECTOR):
        lanes = lanes_from(options, first)
        for row in range(drift, end):
            lanes[row] = where(abs(lanes[row]) < np.inf, lanes[row], 0.0)


@internal
def _take_differences(options: SolveOptions, used: int) -> None:
    keep_loops_rolled()
    rows, size, entries = options.rows, options.counts.states, _pattern(options).entries
    for column in range(-1, size):
        for first in range(0, used, VECTOR):
            lanes = lanes_from(options, first)
            lanes[TIME] = fma(4 * _DIFFERENCE_STEP, lanes[STEP], lanes[NOW]) if column < 0 else lanes[NOW]
            for state in range(size if column < 0 else 0):
                lanes[rows.state + state] = lanes[rows.y + state]
            if column >= 0:
                y, rise = lanes[rows.y + column], abs(lanes[STEP] * lanes[rows.slope + column])
                lanes[rows.state + column] = fma(_DIFFERENCE_STEP, larger(larger(abs(y), rise), lanes[ATOL]), y)
        evaluation.rates(options, used, rows.state, rows.spare)
        for first in range(0, used, VECTOR):
            lanes = lanes_from(options, first)
            if column < 0:
                factor = 1.0 / (lanes[TIME] - lanes[NOW])
            else:
                factor = 1.0 / (lanes[rows.state + column] - lanes[rows.y + column])
                lanes[rows.state + column] = lanes[rows.y + column]
            for state in range(size):
                entry = state - size if column < 0 else entries[state * size + column]
                if column < 0 or entry >= 0:
                    lanes[_matrix(options) + entry] = factor * (lanes[rows.spare + state] - lanes[rows.slope + state])


def _inverse_step(lanes: Any) -> Any:
    return 1.0 / larger(lanes[STEP], 1e-100)  # A spare lane's step is 0.


@internal
def _substitute(options: SolveOptions, first: int, x: int) -> None:
    sparse.substitute(_pattern(options), options.counts.states, lanes_from(options, first), _matrix(options), x)


def _stage(options: SolveOptions, first: int, stage: int) -> None:
    """Solve for a stage, whose rates are in its own rows unless it is the first, and set the state of the next."""
    keep_loops_rolled()
    rows, size, lanes, x = (
        options.rows,
        options.counts.states,
        lanes_from(options, first),
        stage_row(options, stage + 1),
    )
    rate, drift = _inverse_step(lanes), DRIFTS[stage] * lanes[STEP]
    for state in range(size):
        total = 0.0 * rate
        for earlier in range(stage):
            total = fma(COUPLINGS[stage, earlier], lanes[stage_row(options, earlier + 1) + state], total)
        slope = lanes[(x if stage else rows.slope) + state]
        lanes[x + state] = fma(total, rate, fma(drift, lanes[drift_row(rows, options.counts) + state], slope))
    _substitute(options, first, x)
    lanes[TIME] = lanes[AIM] if stage >= 4 else fma(NODES[stage + 1], lanes[STEP], lanes[NOW])
    for state in range(size if stage >= 5 else 0):  # From here on, each stage only corrects the state before it.
        lanes[rows.state + state] += lanes[x + state]
    for state in range(size if stage < 5 else 0):
        total = 0.0 * rate
        for earlier in range(stage + 1):
            total = fma(STAGES[stage + 1, earlier], lanes[stage_row(options, earlier + 1) + state], total)
        lanes[rows.state + state] = total + lanes[rows.y + state]


def _conclude(options: SolveOptions, lanes: Any) -> None:
    """Measure the error, which is the last stage, and replace the first stages by the terms of the interpolant."""
    keep_loops_rolled()
    squares = 0.0 * lanes[STEP]
    for state in range(options.counts.states):
        stages = (*(lanes[stage_row(options, stage + 1) + state] for stage in unrolled(COUNT)),)
        error = stages[COUNT - 1] * evaluation.weight(options, lanes, state)
        squares = fma(error, error, squares)
        for term in unrolled(len(DENSE)):
            total = DENSE[term, 0] * stages[0]
            for stage in unrolled(COUNT)[1:]:
                total = fma(DENSE[term, stage], stages[stage], total)
            lanes[stage_row(options, term + 1) + state] = total
    lanes[ERROR] = squares


def _terms(options: SolveOptions, lanes: Any, state: int) -> Any:
    return (lanes[stage_row(options, term + 1) + state] for term in unrolled(len(DENSE)))


def interpolate(options: SolveOptions, lanes: Any, share: Any, target: int) -> None:
    keep_loops_rolled()
    for state in range(options.counts.states):
        whole, first, second, third = _terms(options, lanes, state)
        bend = fma(fma(third, share, second), share, first)
        lanes[target + state] = fma(share, fma(1.0 - share, bend, whole), lanes[options.rows.y + state])


def _test_interpolant(options: SolveOptions, used: int) -> None:
    """A very stiff step ends on the solution however long it is. So the error in between is measured too.

    That is the gap between the interpolant's slope and the rates, as the step's matrix turns it into a gap of states.
    """
    keep_loops_rolled()
    rows, gaps, s = options.rows, stage_row(options, LAST + 1), _TESTED
    for first in range(0, used, VECTOR):
        lanes = lanes_from(options, first)
        lanes[TIME] = fma(s, lanes[STEP], lanes[NOW])
        interpolate(options, lanes, s, rows.spare)
    evaluation.rates(options, used, rows.spare, gaps)
    for first in range(0, used, VECTOR):
        lanes = lanes_from(options, first)
        rate, squares = _inverse_step(lanes), 0.0 * lanes[STEP]
        for state in range(options.counts.states):
            whole, linear, second, third = _terms(options, lanes, state)
            slope = whole + (1 - 2 * s) * linear + (2 - 3 * s) * s * second + (3 - 4 * s) * s * s * third
            lanes[gaps + state] = slope * rate - lanes[gaps + state]
        _substitute(options, first, gaps)
        for state in range(options.counts.states):
            error = lanes[gaps + state] * evaluation.weight(options, lanes, state)
            squares = fma(error, error, squares)
        lanes[ERROR] = where(squares <= lanes[ERROR], lanes[ERROR], squares)


@kernel
def step(options: SolveOptions, used: int, needs_errors: bool) -> None:
    """Take the step. Its VOTE is its length times the largest eigenvalue, as far as the pivots show that."""
    keep_loops_rolled()
    rows = options.rows
    _linearise(options, used)
    for first in range(0, used, VECTOR):
        lanes = lanes_from(options, first)
        shift, size = _inverse_step(lanes) * (1 / GAMMA), options.counts.states
        lanes[VOTE] = lanes[STEP] * sparse.factorise(
            _pattern(options), size, lanes, _matrix(options), rows.stiff, shift
        )
    for stage in range(COUNT):
        if stage:
            evaluation.rates(options, used, rows.state, stage_row(options, stage + 1))
        for first in range(0, used, VECTOR):
            _stage(options, first, stage)
    for first in range(0, used, VECTOR):
        _conclude(options, lanes_from(options, first))
    evaluation.rates(options, used, rows.state, stage_row(options, LAST))
    if needs_errors:
        _test_interpolant(options, used)
