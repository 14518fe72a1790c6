"""The built-in solvers, by name."""

import importlib

from hpcopt.catalogue import SOLVERS
from hpcopt.problems.base import Problem
from hpcopt.solvers.base import Solver


def solver_named(name: str) -> Solver:
    solver: Solver = importlib.import_module(SOLVERS[name]).solver
    return solver


def suits(solver: Solver, problem: Problem) -> bool:
    if solver.needs_likelihood and not problem.is_smooth_likelihood:
        return False
    return solver.finds_fronts == bool(problem.objectives) and problem.form in solver.forms


def names_for(problem: Problem) -> list[str]:
    return [name for name in SOLVERS if suits(solver_named(name), problem)]
