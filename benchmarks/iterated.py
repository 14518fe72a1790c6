"""Fits by particle filters against iterated filtering (IF2) in numba, with equal time, where the optimum is known.

The model is an autoregression with noisy observations, so Kalman's filter gives its exact cost.
"""

import itertools
import time

import numba
import numpy as np
import pandas as pd
from scipy.optimize import minimize

import hpcopt
from benchmarks.harness import Row

FREE = {"a": (-1, 1.2), "c": (-2, 3), "q": (0.05, 3)}
MODEL = hpcopt.DiscreteModel(
    lambda state, p, rng: (p.a * state[0] + p.c + rng.normal(0, p.q),),
    states={"x": 0},
    parameters={"a": 0.8, "c": 0.5, "q": 0.7},
)
ROWS, SERIES, LAST_COOLING = 60, 5, 0.02
WALKS, PARTICLES = (0.01, 0.03), (2000, 8000)


def _exact_cost(parameters, observed) -> float:
    (a, c, q, sd), mean, variance, cost = parameters, 0.0, 0.0, 0.0
    for value in observed:
        mean, variance = a * mean + c, a * a * variance + q * q
        total = variance + sd * sd
        cost += 0.5 * np.log(2 * np.pi * total) + 0.5 * (value - mean) ** 2 / total
        mean, variance = mean + variance / total * (value - mean), variance * (1 - variance / total)
    return cost


@numba.njit
def _one_pass(rng, swarm, observed, walk):
    """Filter the data once. A particle is a, c, the logarithms of q and sd, and its state. Its parameters drift."""
    count, swarm[:, 4] = len(swarm), 0.0
    weights, chosen = np.empty(count), np.empty_like(swarm)
    for value in observed:
        for one in range(count):
            for entry in range(4):
                swarm[one, entry] += walk * rng.standard_normal()
            swarm[one, 4] = (
                swarm[one, 0] * swarm[one, 4] + swarm[one, 1] + np.exp(swarm[one, 2]) * rng.standard_normal()
            )
            weights[one] = -swarm[one, 3] - 0.5 * ((value - swarm[one, 4]) * np.exp(-swarm[one, 3])) ** 2
        sums, shift, parent = np.cumsum(np.exp(weights - weights.max())), rng.random(), 0
        for one in range(count):
            while parent < count - 1 and sums[parent] < (one + shift) / count * sums[-1]:
                parent += 1
            for entry in range(5):
                chosen[one, entry] = swarm[parent, entry]
        swarm, chosen = chosen, swarm
    return swarm


def _iterated(observed, start, seconds: float, walk: float, particles: int) -> np.ndarray:
    """The walk cools geometrically until the time is up."""
    swarm = np.tile([*start[:2], *np.log(start[2:]), 0.0], (particles, 1))
    rng, began = np.random.default_rng(1), time.perf_counter()
    while (share := (time.perf_counter() - began) / seconds) < 1:
        swarm = _one_pass(rng, swarm, observed, walk * LAST_COOLING**share)
    mean = swarm.mean(axis=0)
    return np.array([*mean[:2], *np.exp(mean[2:4])])


def measure() -> list[Row]:
    rows, times = [], np.arange(1, ROWS + 1)
    _one_pass(np.random.default_rng(1), np.zeros((2, 5)), np.zeros(1), 0.1)
    for seed in (0, *range(SERIES)):  # The first lap compiles.
        rng = np.random.default_rng(seed)
        states = itertools.accumulate(rng.normal(0.5, 0.7, ROWS), lambda state, shock: 0.8 * state + shock)
        observed = np.array(list(states)) + rng.normal(0, 0.7, ROWS)
        best = minimize(_exact_cost, [0.8, 0.5, 0.7, 0.7], (observed,), bounds=[*FREE.values(), (1e-3, 5)]).fun
        data, began = pd.DataFrame({"t": times, "y": observed}), time.perf_counter()
        fit = hpcopt.fit(MODEL, data, time="t", observe={"y": "x"}, free=FREE, intervals="none", processes=1)
        seconds, ours = time.perf_counter() - began, fit.estimates.estimate.to_numpy()
        rows.append({"series": seed, "s": seconds, "ours, cost above the least": _exact_cost(ours, observed) - best})
        for walk, particles in itertools.product(WALKS, PARTICLES) if len(rows) > 1 else ():
            found = _iterated(observed, np.array([0.1, 0.5, 1.0, 1.0]), seconds, walk, particles)
            rows[-1][f"IF2, walk {walk}, {particles} particles"] = _exact_cost(found, observed) - best
    return rows[1:]
