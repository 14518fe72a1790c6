"""The fair baseline: annealing and the genetic algorithm, hand-written in numba, one run at a time.

They allocate nothing in their loops, change candidates in place, have the cost compiled in, and draw from an inlined
generator that is several times quicker than numba's own.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from benchmarks.plain_costs import fast

inline = njit(error_model="numpy", inline="always")


@inline
def random(state: np.ndarray) -> float:
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(state[0] >> np.uint64(11)) * 2.0**-53


@inline
def start(x: np.ndarray, low: np.ndarray, high: np.ndarray, state: np.ndarray) -> None:
    for j in range(len(low)):
        x[j] = low[j] + 0.001 * int(random(state) * (round((high[j] - low[j]) * 1000) + 1))


@inline
def moved(value: float, low: float, high: float, max_steps: int, state: np.ndarray) -> float:
    shift = int(random(state) * 2 * max_steps) - max_steps
    return min(max(value + 0.001 * (shift + (shift >= 0)), low), high)


def annealer(cost: Any) -> Callable[..., tuple[float, int]]:
    @fast
    def anneal(low, high, seed, temperature, alpha, chain, max_steps):
        state, x, best_x = np.array([seed], np.uint64), np.empty(len(low)), np.empty(len(low))
        start(x, low, high, state)
        now = best = cost(x)
        evaluations = 1
        while temperature > 1e-5:
            for _ in range(chain):
                j = int(random(state) * len(x))
                old = x[j]
                x[j] = moved(old, low[j], high[j], max_steps, state)
                new = cost(x)
                if new <= now or random(state) < math.exp((now - new) / temperature):
                    now = new
                    if new < best:
                        best = new
                        for k in range(len(x)):
                            best_x[k] = x[k]
                else:
                    x[j] = old
            evaluations += chain
            temperature *= alpha
        return best, evaluations

    return anneal


def evolver(cost: Any, width: int) -> Callable[..., tuple[float, int]]:
    @fast
    def evolve(low, high, seed, p_c, p_m, population, stall, max_steps):
        state, size, steps = np.array([seed], np.uint64), len(low), len(low) // width
        pool, chosen = np.empty((3 * population, size)), np.empty((3 * population, size))
        costs, chosen_costs, fresh = (
            np.empty(3 * population),
            np.empty(3 * population),
            np.zeros(3 * population, np.bool_),
        )
        weights = np.empty(3 * population)
        for m in range(population):
            start(pool[m], low, high, state)
            costs[m] = cost(pool[m])
        best, stalled, evaluations = costs[:population].min(), 0, population
        while stalled < stall:
            count = population
            for m in range(population):
                fresh[m] = False
                if random(state) < p_c:
                    other = int(random(state) * (population - 1))
                    other += other >= m
                    for j in range(size):
                        pool[count, j] = pool[m, j]
                    for j in range(size):
                        pool[count + 1, j] = pool[other, j]
                    for control in range(width):
                        first, last = 1 + int(random(state) * (steps - 1)), steps
                        if width == 1:
                            last = 1 + int(random(state) * (steps - 2))
                            last += last >= first
                        for step in range(min(first, last), max(first, last)):
                            j = step * width + control
                            pool[count, j], pool[count + 1, j] = pool[other, j], pool[m, j]
                    fresh[count] = fresh[count + 1] = True
                    count += 2
            fittest, total = 0, 0.0
            for m in range(count):
                if random(state) < p_m:
                    j = int(random(state) * size)
                    pool[m, j], fresh[m] = moved(pool[m, j], low[j], high[j], max_steps, state), True
                if fresh[m]:
                    costs[m] = cost(pool[m])
                    evaluations += 1
                fittest = m if costs[m] < costs[fittest] else fittest
                total += 1 / costs[m]
                weights[m] = total
            # Steps of 0.001 do not add up exactly, so rounding must not pass for progress.
            best, stalled = (costs[fittest], 0) if costs[fittest] < best * (1 - 1e-14) else (best, stalled + 1)
            gap = total / (population - 1)
            pointer, m = random(state) * gap, 0
            for slot in range(population):
                while slot and weights[m] < pointer and m < count - 1:
                    m += 1
                source, pointer = (m, pointer + gap) if slot else (fittest, pointer)
                for j in range(size):
                    chosen[slot, j] = pool[source, j]
                chosen_costs[slot] = costs[source]
            pool, chosen, costs, chosen_costs = chosen, pool, chosen_costs, costs
        return best, evaluations

    return evolve
