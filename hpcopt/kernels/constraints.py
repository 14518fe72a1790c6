"""Constraints as solvers see them: one number that ranks candidates, with no weight in it (Deb, 2000).

A feasible candidate ranks by its cost. Any other ranks above all of those, by the sum of its violations.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.arguments import packed
from hpcopt.compiler.kernel import kernel
from hpcopt.compiler.values import type_of
from hpcopt.kernels.memory import LANES, VECTOR, aligned, offset, raw
from hpcopt.kernels.space import COST_ARGUMENTS, Space, evaluate
from hpcopt.kernels.vectors import Vectors, clip, fill, larger, where

INFEASIBLE = 2.0**100  # This is the least rank of a candidate that is not feasible.
MOST_CONSTRAINTS = 200_000  # This counts their values over all steps of time.


class Ranking(NamedTuple):
    measured: Space  # The cost function of this space writes a row for the cost, and one for each constraint.
    rows: np.ndarray
    limits: int
    feasibility: float


def excess(value: Any) -> Any:
    """Return how far a constraint is broken. NaN passes through."""
    return where(value <= 0.0, 0.0, value)


def rank(cost: Any, largest: Any, total: Any, feasibility: float) -> Any:
    """Rank a candidate by its largest and total violation. A constraint or a feasible cost of NaN gives infinity."""
    broken = where(total < np.inf, clip(total, 2.0**-60, 2.0**400) * (INFEASIBLE * 2.0**60), np.inf)
    kept = where(abs(cost) < INFEASIBLE, cost, np.inf)
    return where((largest <= feasibility) & (total < np.inf), kept, broken)


@kernel
def ranks(costs: np.ndarray, constraints: np.ndarray, feasibility: float) -> np.ndarray:
    """Rank rows that each have several costs. A row that is not feasible gets its rank in place of each cost."""
    ranked = np.empty(costs.shape)
    for row in range(len(costs)):
        largest = total = 0.0
        for value in constraints[row]:
            largest, total = larger(value, largest), total + excess(value)
        for column in range(costs.shape[1]):
            ranked[row, column] = rank(costs[row, column], largest, total, feasibility)
    return ranked


@kernel
def measure_rows(ranking: Ranking, candidates: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Return a row for each candidate, with its cost and then its constraints."""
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
def _ranked_cost(x: Any, used: int, costs: Any, ranking: Ranking) -> None:
    measured, rows, count, feasibility = raw(ranking)
    evaluate(measured, x, used, rows)
    for first in range(0, used, VECTOR):
        lanes, largest, total = Vectors(offset(rows, first)), fill(0.0), fill(0.0)
        for row in range(1, 1 + count):
            largest, total = larger(lanes[row], largest), total + excess(lanes[row])
        lanes[0] = rank(lanes[0], largest, total, feasibility)
    for lane in range(used):
        costs[lane] = rows[lane]


def ranked(measured: Space, count: int, feasibility: float) -> tuple[Space, Ranking]:
    """Return the space whose costs are ranks, and the ranking, which must be kept alive while that is in use."""
    ranking = Ranking(measured, aligned((1 + count) * LANES), count, float(feasibility))
    address = _ranked_cost.address(*COST_ARGUMENTS[:-1], type_of(ranking))
    return measured._replace(address=address, numbers=packed(ranking), ceiling=INFEASIBLE), ranking
