"""Constraints as solvers see them: one number that ranks candidates, with no weight in it (Deb, 2000).

A feasible candidate ranks by its cost. Any other ranks above all of those, by the sum of its violations.
"""

import functools
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload

from hpcopt.kernels.jit import inlined, kernel
from hpcopt.kernels.memory import LANES, VECTOR, add_scaled, aligned, offset, raw, stash, unstasher
from hpcopt.kernels.space import Space, address_of, evaluate
from hpcopt.kernels.vectors import clip, filler, larger, load, magnitude, store, where

INFEASIBLE = 2.0**100  # the least rank of a candidate that is not feasible
MOST_CONSTRAINTS = 200_000  # values, over all steps of time
_fill = filler(VECTOR)


class Ranking(NamedTuple):
    measured: Space  # whose function writes a row for the cost, and one for each constraint
    rows: np.ndarray
    limits: int
    feasibility: float


@inlined
def excess(value: Any) -> Any:
    """How far a constraint is broken. NaN passes through."""
    return where(value <= 0.0, 0.0, value)


@inlined
def rank(cost: Any, largest: Any, total: Any, feasibility: float) -> Any:
    """From the largest violation and their sum. Infinity if a constraint, or a feasible cost, is not a number."""
    broken = where(total < np.inf, clip(total, 2.0**-60, 2.0**400) * (INFEASIBLE * 2.0**60), np.inf)
    kept = where(magnitude(cost) < INFEASIBLE, cost, np.inf)
    return where((largest <= feasibility) & (total < np.inf), kept, broken)


@kernel
def ranks(costs: np.ndarray, constraints: np.ndarray, feasibility: float) -> np.ndarray:
    """Of rows that each have several costs. One that is not feasible has its rank for all of them."""
    ranked = costs.copy()
    for row in range(len(costs)):
        largest = total = 0.0
        for value in constraints[row]:
            largest, total = larger(value, largest), total + excess(value)
        for column in range(costs.shape[1]):
            ranked[row, column] = rank(costs[row, column], largest, total, feasibility)
    return ranked


@kernel
def measure_rows(ranking: Ranking, candidates: np.ndarray, block: np.ndarray) -> np.ndarray:
    """For each candidate, its cost and then its constraints."""
    (space, rows, count, _), x = raw(ranking), raw(block)
    values = np.empty((len(candidates), 1 + count))
    for first in range(0, len(candidates), LANES):
        used = min(LANES, len(candidates) - first)
        for lane in range(used):
            for entry in range(candidates.shape[1]):
                x[entry * LANES + lane] = candidates[first + lane, entry]
        evaluate(space, x, used, rows)
        for lane in range(used):
            for row in range(1 + count):
                values[first + lane, row] = rows[row * LANES + lane]
    return values


@kernel
def _stash_ranking(ranking: Ranking, numbers: np.ndarray) -> None:
    stash(raw(numbers), raw(ranking))


def ranked(measured: Space, count: int, feasibility: float) -> tuple[Space, Ranking]:
    """The space whose costs are ranks, and what must be kept alive while it is in use."""
    ranking, numbers = Ranking(measured, aligned((1 + count) * LANES), count, feasibility), np.zeros(32)
    _stash_ranking(ranking, numbers)
    return measured._replace(address=_rank_address(), numbers=numbers, ceiling=INFEASIBLE), ranking


@functools.cache
def _rank_address() -> int:
    floats = np.zeros(1)
    space = Space(0, floats, 0, 0, floats, floats, floats, np.zeros(1, int), np.zeros(1, np.int8), 0, floats, 0.0)
    read = unstasher(numba.typeof(Ranking(space, floats, 0, 0.0)))

    def cost(x: Any, used: int, costs: Any, numbers: Any) -> None:
        measured, rows, count, feasibility = read(numbers)
        evaluate(measured, x, used, rows)
        for first in range(0, used, VECTOR):
            lanes, largest, total = offset(rows, first), _fill(0.0), _fill(0.0)
            for row in range(1, 1 + count):
                value = load(offset(lanes, row * LANES))
                largest, total = larger(value, largest), total + excess(value)
            store(lanes, rank(load(lanes), largest, total, feasibility))
        for lane in range(used):
            costs[lane] = rows[lane]

    return address_of(kernel(cost))


@inlined
def no_constraint(*_: Any) -> float:
    """Compiled in place of a function that is absent, and never called."""
    return 0.0


@inlined
def store_values(target: Any, stride: int, count: int, result: Any) -> None:
    """Of a user's function that returns a number, or a tuple, list or vector of them."""
    values = _as_floats(result)
    if len(values) != count:
        raise ValueError("the function does not always return the same number of values")
    for place, value in enumerate(values):
        target[place * stride] = value


def _as_floats(result: Any) -> Any:
    return result


@overload(_as_floats, jit_options={"forceinline": True})
def _choose_as_floats(result):  # type: ignore[no-untyped-def]  # numba requires the same signature as the lambdas'
    """Compiled code cannot loop over a tuple that mixes counts and floats."""
    if isinstance(result, numba.types.Number | numba.types.Boolean):
        return lambda result: (np.float64(result),)
    if isinstance(result, numba.types.BaseTuple):
        zeros = (0.0,) * len(result)
        return lambda result: add_scaled(zeros, 1.0, result)
    return lambda result: result
