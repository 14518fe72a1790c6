"""The built-in solvers, by name."""

import importlib

from hpcopt.catalogue import SOLVERS
from hpcopt.problems.base import Problem
from hpcopt.solvers.base import Solver


def solver_named(name: str) -> Solver:
    solver: Solver = importlib.import_module(SOLVERS[name]).solver
    return solver


def names_for(problem: Problem) -> list[str]:
    return [name for name in SOLVERS if problem.form in solver_named(name).forms]
