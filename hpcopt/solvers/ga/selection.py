"""Who of a run's pool lives on into the next generation."""

from typing import Any

import numpy as np

from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import VECTOR, offset
from hpcopt.kernels.reductions import least
from hpcopt.kernels.streams import uniform
from hpcopt.kernels.vectors import lane_numbers, load, store, truncated, where
from hpcopt.solvers.ga.pools import Breeding, Pools, copy


def fittest_of(costs: Any, size: int) -> int:
    """Return the first member that has the lowest cost."""
    keep_loops_rolled()
    fittest, lowest = lane_numbers(), where(lane_numbers() < size, load(costs), np.inf)
    for start in range(VECTOR, size, VECTOR):
        members, theirs = start + lane_numbers(), load(offset(costs, start))
        is_better = (theirs < lowest) & (members < size)
        fittest, lowest = where(is_better, members, fittest), where(is_better, theirs, lowest)
    return least(where(lowest == least(lowest), fittest, size))


def _weigh(costs: Any, size: int, lowest: float, ceiling: float, weights: Any) -> None:
    """Weigh members by 1 / cost. If the lowest cost is not positive, first raise all until it is their range."""
    keep_loops_rolled()
    if 0 < lowest < np.inf:
        for start in range(0, size, VECTOR):
            store(offset(weights, start), lowest / load(offset(costs, start)))
        return
    span = 0.0
    for member in range(size):
        span = max(span, costs[member] - lowest) if costs[member] < ceiling else span
    span = span if 0 < span < np.inf else 1.0
    for member in range(size):
        weights[member] = span / (costs[member] - lowest + span) if lowest < np.inf else 1.0


def select(plan: Breeding, work: Pools, run: Any, fittest: int, ceiling: float) -> None:
    """Keep the fittest member, and choose the others by stochastic universal sampling."""
    keep_loops_rolled()
    pool, target, size, wanted = run.pool, run.next_pool, run.size, plan.population - 1
    _weigh(offset(work.costs, pool), size, work.costs[pool + fittest], ceiling, work.weights)
    total = 0.0
    for member in range(size):
        total += work.weights[member]
        work.weights[member] = total
    # Pointers are 1 apart. Note at each the first individual whose running total lies beyond it.
    scale, phase = wanted / total, uniform(run.key, run.draws)
    for start in range(0, wanted, VECTOR):
        store(offset(work.chosen, start), 0 * lane_numbers())
    for start in range(0, size, VECTOR):
        store(offset(work.entries, start), truncated(load(offset(work.weights, start)) * scale + phase))
    for member in range(size - 1):
        work.chosen[work.entries[member]] = member + 1
    survivor, drawn = fittest, 0
    for member in range(plan.population):
        copy(plan, work, pool + survivor, target + member)
        work.costs[target + member] = work.costs[pool + survivor]
        survivor = drawn = max(drawn, work.chosen[member])
    run.draws += 1
    run.pool, run.next_pool = target, pool
