"""Small random models, many runs of them without a store, and exact values to set against those."""

import itertools
import math

import numpy as np
from many_runs import keys
from scipy import linalg, stats

import hpcopt
from hpcopt.parameters import resolve
from hpcopt.problems.kept import Kept
from hpcopt.problems.registry import as_problem
from hpcopt.problems.replicated import Replication

FLOWS = {
    "infection": ("S", "I", lambda x, p: p.beta * x.S * x.I / p.N),
    "recovery": ("I", "R", lambda x, p: p.gamma * x.I),
}
STATES = {"S": lambda p: p.N - p.I0, "I": "I0", "R": 0}
PARAMETERS = {"beta": 1, "gamma": 0.5, "N": 20, "I0": 1, "dt": 0.25, "duration": 400}
SIR = hpcopt.CompartmentModel(FLOWS, states=STATES, parameters=PARAMETERS, outputs={"seen": lambda x: 0.8 * x.I})


def runs(model, count, keep="final", controls=None, seed=1, **given):
    """Return what is kept of each run, by the name of the quantity, and any cost and violation."""
    problem = as_problem(model, given)
    values, replication = resolve(problem.parameters, given, "problem"), Replication(problem, Kept([keep]))
    replication.check(values)
    posed = replication.posed(values, problem.candidate(values, controls, "controls", False))
    outputs, failures, _ = replication.run([posed], [keys(count, seed)])
    assert not failures, next(iter(failures.values()))
    found = dict(zip(problem.quantities, np.moveaxis(outputs.pop(keep)[1], 1, 0), strict=True))
    return found | {name: data for name, (_, data) in outputs.items()}


def assert_mean(values, expected):
    """Allow four standard errors."""
    assert abs(np.mean(values) - expected) <= 4 * np.std(values) / math.sqrt(len(values)), np.mean(values)


def assert_moments(values, mean, sd):
    assert_mean(values, mean)
    assert_mean((values - mean) ** 2, sd**2)


def assert_follows(values, law):
    """Pearson's test on up to 100 bins, of which the outer ones hold only 50 values, so that the tails count."""
    edges = np.unique(law.ppf(np.linspace(50 / len(values), 1 - 50 / len(values), 99)))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(values)
    found = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    assert not found[expected == 0].any()
    assert stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue > 1e-4


def sir_chain(size, beta, gamma, dt=None):
    """Return every (S, I) of a population, and the chances of going from each to each in a unit of time."""
    states = [(s, i) for s in range(size + 1) for i in range(size + 1 - s)]
    place, matrix = {state: at for at, state in enumerate(states)}, np.zeros((len(states), len(states)))
    for (s, i), at in place.items():
        if dt:
            infected = stats.binom.pmf(range(s + 1), s, -math.expm1(-dt * beta * i / size))
            recovered = stats.binom.pmf(range(i + 1), i, -math.expm1(-dt * gamma))
            for new, gone in itertools.product(range(s + 1), range(i + 1)):
                matrix[at, place[s - new, i + new - gone]] += infected[new] * recovered[gone]
        elif i:
            matrix[at, place[s, i - 1]], matrix[at, at] = gamma * i, -gamma * i - beta * s * i / size
            matrix[at, place.get((s - 1, i + 1), 0)] += beta * s * i / size
    return states, np.linalg.matrix_power(matrix, round(1 / dt)) if dt else linalg.expm(matrix)
