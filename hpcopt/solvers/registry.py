"""The single-objective solvers. Each is the module of that name, imported only when asked for."""

import importlib

from hpcopt.solvers.base import Solver

NAMES = ("sa", "ga", "ce", "lbfgs")


def solver_named(name: str) -> Solver:
    solver: Solver = importlib.import_module(f"hpcopt.solvers.{name}").solver
    return solver
