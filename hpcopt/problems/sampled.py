"""Discrete problems whose cost is an expectation, searched by `ce` on simulated costs."""

import functools
from abc import abstractmethod

import numpy as np

from hpcopt.problems.base import Facts, Outputs, Problem
from hpcopt.problems.objective import NoisyObjective, Objective
from hpcopt.problems.variables import Form, Variables
from hpcopt.usercode.arguments import Values


class SampledProblem(Problem):
    """Solutions are rows of whole numbers: an order of 1 to n, or one option for each of several choices."""

    form: Form
    control_names: tuple[str, ...] = ()

    def facts(self) -> Facts:
        return Facts({"control": list(self.control_names), "state": []}, details={"continuous": False})

    def objective(self, values: Values) -> NoisyObjective:
        def exact(rows: np.ndarray) -> np.ndarray:
            return np.array([self.exact_cost(values, row) for row in rows])

        options = self.options(values)
        variables = Variables(0 * options, options - 1, is_integer=True, form=self.form)
        return NoisyObjective(variables, exact, functools.partial(self.simulated_costs, values))

    def outputs(self, values: Values, objective: Objective, solutions: np.ndarray) -> Outputs:
        return {"best_controls": (("control", "step"), self.by_control(values, solutions[0].astype(int)))}

    @abstractmethod
    def options(self, values: Values) -> np.ndarray:
        """Return how many options each entry of a solution has."""

    @abstractmethod
    def simulated_costs(self, values: Values, solutions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a noisy cost for each row. All rows meet the same random trials, so they are easier to rank."""

    @abstractmethod
    def exact_cost(self, values: Values, solution: np.ndarray) -> float: ...

    def by_control(self, values: Values, solution: np.ndarray) -> np.ndarray:
        """Return the solution as it is stored, shaped (control, step)."""
        return solution[None]
