"""Reaching below the public functions, to test solvers on many runs at once."""

from dataclasses import replace

import numpy as np

from hpcopt.parameters import resolve
from hpcopt.problems.registry import as_problem, built_in
from hpcopt.solvers import driver
from hpcopt.solvers.base import FusedSearch
from hpcopt.solvers.driver import solver_named
from hpcopt.solvers.run import UNLIMITED, Assignment
from hpcopt.tasks.seeds import run_keys


class Case:
    """A problem with its parameters set."""

    def __init__(self, problem, **given):
        self.problem = built_in(problem, given) if isinstance(problem, str) else as_problem(problem, given)
        self.values = resolve(self.problem.parameters, given, "problem")
        self.objective = self.problem.objective(self.values)

    def cost(self, candidate):
        """By the scalar path."""
        return self.problem.cost(self.values, candidate)

    def solve(self, name, keys, targets=(), guess=None, budget=UNLIMITED, plain=False, **settings):
        """If `plain`, without the solver's fast path."""
        solver = solver_named(name)
        if plain and isinstance(solver.search, FusedSearch):
            solver = replace(solver, search=solver.search.plain)
        elif plain:
            solver = replace(solver, search=replace(solver.search, fast_path=None))
        settings = resolve(driver.own_settings(solver, self.problem), settings, "solver")
        assignment = Assignment(self.objective, settings, np.array(targets, float), guess, budget)
        return driver.solve(solver, assignment, keys)


def keys(count, seed=1):
    return run_keys(seed, np.arange(count))
