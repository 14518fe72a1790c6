"""What compiled solvers see of a problem: bounds, a lattice, and a cost function that is called by address.

Calling by address costs a nanosecond for a block of lanes. In return, a solver is compiled once for all problems.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.functions import fails, internal
from hpcopt.compiler.kernel import Callback, kernel
from hpcopt.compiler.values import FLOATS, INT
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import LANES, raw

# A cost function takes (x, used, costs, numbers). x[j * LANES + lane] is entry j of a lane's candidate, in the first
# `used` lanes. With constraints, `costs` has one more row of LANES for each of their values; see constraints.py.
COST_ARGUMENTS = (FLOATS, INT, FLOATS, FLOATS)


class Space(NamedTuple):
    """The candidates of a problem. Entry `step * width + control` has levels 0 to `top`, `spacing` apart from `low`."""

    address: int
    numbers: np.ndarray  # These are the problem's parameters, packed for its cost function.
    width: int
    steps: int
    low: np.ndarray
    high: np.ndarray
    spacing: np.ndarray
    top: np.ndarray
    stop: np.ndarray  # Another thread may raise this one flag to end a search.
    vector: int  # So many lanes cost no more than one does.
    failed: np.ndarray  # After an exception, this holds the block that raised it and then the number of lanes used.
    ceiling: float  # A cost from this up is that of a candidate that is no solution.


def interpreted_cost(rows: Callable[[np.ndarray], Sequence[float] | np.ndarray], size: int) -> Callback:
    """Make a cost function from a Python function of one candidate, which returns its cost and its constraints."""

    def cost(x: Any, used: int, costs: Any, _numbers: Any) -> None:
        block = np.ctypeslib.as_array(x, (size, LANES))
        for lane in range(used):
            found = rows(block[:, lane].copy())
            costs[lane] = cost if np.isfinite(cost := float(found[0])) else np.inf
            if len(found) > 1:
                np.ctypeslib.as_array(costs, (len(found), LANES))[1:, lane] = found[1:]

    floats = ctypes.POINTER(ctypes.c_double)
    return Callback(cost, floats, ctypes.c_int64, floats, floats)


def evaluate(space: Space, x: Any, used: int, costs: Any) -> None:
    """Compute the costs of the first `used` lanes, with infinity for any that is not finite."""
    if space.stop[0]:
        raise InterruptedError
    if fails(space.address, x, used, costs, space.numbers):
        _note_failure(space.failed, x, space.width * space.steps * LANES, used)
        raise


@internal
def _note_failure(failed: Any, x: Any, size: int, used: int) -> None:
    keep_loops_rolled()
    for entry in range(size):
        failed[entry] = x[entry]
    failed[size] = used


def whole_vectors(space: Space, used: int) -> int:
    """Round a number of lanes up to whole vectors, unless it is 1."""
    return used if used == 1 else (used + space.vector - 1) & -space.vector


def finite_or_infinity(cost: float) -> float:
    return cost if abs(cost) < np.inf else np.inf


def level(space: Space, entry: Any, code: Any) -> float:
    value, high = space.low[entry] + code * space.spacing[entry], space.high[entry]
    return value if value < high else high


@kernel
def _evaluate_rows(arrays: Space, rows: np.ndarray, block: np.ndarray, costs: np.ndarray) -> None:
    space, x = raw(arrays), raw(block)
    for first in range(0, len(rows), LANES):
        used = min(LANES, len(rows) - first)
        for lane in range(used):
            row = raw(rows[first + lane])
            for entry in range(rows.shape[1]):
                x[entry * LANES + lane] = row[entry]
        evaluate(space, x, used, raw(costs[first:]))


def evaluate_rows(space: Space, rows: np.ndarray, block: np.ndarray) -> np.ndarray:
    costs = np.empty(len(rows))
    _evaluate_rows(space, np.array(rows, float, order="C"), block, costs)
    return costs


@kernel
def _evaluate_varied(arrays: Space, centre: np.ndarray, values: np.ndarray, block: np.ndarray, out: np.ndarray) -> None:
    space, x, size = raw(arrays), raw(block), len(centre)
    for entry in range(size):
        for lane in range(LANES):
            x[entry * LANES + lane] = centre[entry]
    for first in range(0, len(values), LANES):
        used = min(LANES, len(values) - first)
        for lane in range(used):
            x[(first + lane) % size * LANES + lane] = values[first + lane]
        evaluate(space, x, used, raw(out[first:]))
        for lane in range(used):
            x[(first + lane) % size * LANES + lane] = centre[(first + lane) % size]


def evaluate_varied(space: Space, centre: np.ndarray, alternatives: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Return the cost of `centre` with one entry taken from a row of alternatives, for each row and each entry."""
    costs = np.empty(alternatives.shape)
    _evaluate_varied(space, np.array(centre, float), alternatives.flatten(), block, costs.ravel())
    return costs
