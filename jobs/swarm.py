"""A particle swarm as your own solver, and a problem with named, log-scaled and whole-number variables."""

import numpy as np

import hpcopt


def search(cost, low, high, rng, swarm=20, inertia=0.7, pull=1.5):
    x = rng.uniform(low, high, (swarm, len(low)))
    velocity, best, lowest = np.zeros_like(x), x.copy(), cost(x)
    while True:  # hpcopt ends it at max_evaluations
        own, social = pull * rng.random((2, *x.shape))
        velocity = inertia * velocity + own * (best - x) + social * (best[lowest.argmin()] - x)
        x = np.clip(x + velocity, low, high)
        costs = cost(x)
        best[costs < lowest], lowest = x[costs < lowest], np.minimum(costs, lowest)


def cases(rate, size, start):
    return size / (1 + (size - 1) * np.exp(-rate * np.maximum(np.arange(0.0, 120.0, 7.0) - start, 0)))


REPORTED = cases(0.18, 4200, 12)  # synthetic


def misfit(x):
    return np.sum(np.log(cases(x[0], x[1], x[2]) / REPORTED) ** 2)


bounds = {"rate": (0, 1), "size": hpcopt.Range(10, 1e8, scale="log"), "start": hpcopt.Range(0, 60, integer=True)}
problem = hpcopt.CostFunction(misfit, bounds, best_known=0)
